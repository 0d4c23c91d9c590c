"""Read a topology, and join it to the ranges of its ages."""

import math
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal

import numpy as np

from ..geology.units import TimeUnit
from ..trees.arrays import Flags, Floats
from ..trees.cladogram import Cladogram, checked_range, fill_ranges, ranges_by_node
from ..trees.errors import TreeError, first_few, plural, quote
from ..trees.topology import Topology
from .range_table import Row, read_ranges
from .reading import thinned
from .topologies import resolved, topologies

_MOST_RESOLVED = 10_000


def read_cladogram(
    source: Any,
    ranges: Any = None,
    *,
    root_age: Any = None,
    stem_age: float | None = None,
    living: Iterable[str] | None = None,
    ancestors: bool = True,
    calibrations: Mapping[Any, Any] | None = None,
    appearance: Literal["first", "last"] | None = None,
    time_unit: TimeUnit | None = None,
    index: int | None = None,
) -> Cladogram:
    """Read a topology whose ages are not known, with the ranges in which they lie.

    Parameters
    ----------
    source
        A rooted and fully resolved tree, as for `read_tree`. Its branch lengths are ignored.
    ranges : dict, or a table as a path, text, file or pandas.DataFrame
        A dict leads from a tip, an inner node's label or a tuple of tips to ``(youngest, oldest)``,
        an exact age or the name of a geological interval. An inner node may have a density, such as
        ``pm.LogNormal.dist(1, 0.5) + 20``. A tip that the dict lacks is living. A table has a
        column of taxa and two of ages, in either order, or one or two of intervals. Its tips are
        living if both ages are 0, or if their status is "extant".
    root_age : optional
        The age of the crown, in any form that a dict takes. It needs an upper bound or a density,
        unless there is a stem age.
    stem_age : float, optional
    living : iterable of str, optional
        All the living tips, whose ranges are then ignored. It is needed if a table has a range that
        only begins at 0, or lacks a living tip.
    ancestors : bool
        Whether each fossil may be a sampled ancestor.
    calibrations : dict, optional
        Further ranges and densities, beside a table of the fossils.
    appearance : {"first", "last"}, optional
        Which fossil of each species to take, from a table that has several.
    time_unit : {"Ma", "ka", "Ga", "years"} or float, optional
        The unit of the ages, as in `fit`. Names such as "Maastrichtian" need it.
    index : int, optional
        Which of a file's trees to read, counted from 0.

    Raises
    ------
    TreeError
        If names do not match, or no dating satisfies the ranges. The message names the tips.

    Examples
    --------
    >>> table = "taxon,min_age,max_age\\nA,0,0\\nB,0,0\\nF,2.5,4\\n"
    >>> bd.read_cladogram("((A,F),B);", table, root_age=(0, 12))
    <Cladogram: 2 living tips, 1 fossil, crown age 2.5 to 12>
    >>> bd.read_cladogram("((A,F),B);", {"F": "Danian"}, root_age=(0, 90), time_unit="Ma")
    <Cladogram: 2 living tips, 1 fossil, crown age 61.66 to 90>
    """
    ages = _Ages(ranges, root_age, stem_age, living, ancestors, calibrations, appearance, time_unit)
    with topologies(source) as (name, number, load):
        if index is None and number > 1:
            raise TreeError(
                f"{name}: holds {number:,} trees. Choose one with index=, or use read_cladograms."
            )
        if not (index is None or (isinstance(index, Integral) and -number <= index < number)):
            raise TreeError(f"{name}: there is no tree {index!r} among {plural(number, 'tree')}")
        nodes = load((index or 0) % number)
    return Cladogram(nodes, *ages.of(nodes))


def read_cladograms(
    source: Any,
    ranges: Any = None,
    *,
    resolve: int | None = None,
    random_seed: int | None = 0,
    burn_in: float = 0,
    thin: int = 1,
    **options: Any,
) -> list[Cladogram]:
    """Read a sample of topologies, or resolve polytomies at random. `fit` pools the cladograms.

    Parameters
    ----------
    source
        One tree or several, as for `read_trees`.
    ranges, **options
        As in `read_cladogram`, for every tree.
    resolve : int, optional
        Make this many cladograms of each tree, by joining the branches of every polytomy in random
        pairs. A polytomy's range goes to its oldest branching. Without it, polytomies are refused.
    random_seed : int, optional
        For those. It is fixed by default, so that a run on many trees can be resumed.
    burn_in, thin
        As in `read_trees`.

    Examples
    --------
    >>> len(bd.read_cladograms("((A,B,C),D);", root_age=(4, 9), resolve=5))
    5
    """
    if not (
        resolve is None
        or (
            isinstance(resolve, Integral) and 1 <= resolve <= _MOST_RESOLVED and resolve is not True
        )
    ):
        raise TreeError(
            f"resolve must be a number of cladograms up to {_MOST_RESOLVED:,}, not {resolve!r}"
        )
    if unknown := options.keys() - {field.name for field in fields(_Ages)}:
        raise TypeError(f"read_cladograms has no argument {min(unknown)!r}.")
    ages, rng, found = _Ages(ranges, **options), np.random.default_rng(random_seed), []
    with topologies(source) as (name, number, load):
        for index in thinned(range(number), burn_in, thin, name):
            nodes = load(index)
            try:
                parts = ages.of(nodes)
                found += [
                    resolved(nodes, rng, *parts) if resolve else Cladogram(nodes, *parts)
                    for _ in range(resolve or 1)
                ]
            except TreeError as error:
                raise TreeError(
                    f"{name}, tree at index {index}: " * (number > 1) + str(error)
                ) from None
    return found


@dataclass
class _Ages:
    """The arguments that say when nodes lived. A table and the densities are read only once."""

    ranges: Any = None
    root_age: Any = None
    stem_age: float | None = None
    living: Any = None
    ancestors: bool = True
    calibrations: Any = None
    appearance: str | None = None
    time_unit: TimeUnit | None = None

    def __post_init__(self) -> None:
        if self.appearance not in (None, "first", "last"):
            raise TreeError(f"appearance must be 'first' or 'last', got {self.appearance!r}")
        if not isinstance(self.calibrations, Mapping | None):
            raise TypeError(f"calibrations must be a dict, not {self.calibrations!r}.")
        if self.living is not None:
            self.living = [self.living] if isinstance(self.living, str) else list(self.living)
        listed, self._rows = [self.calibrations or {}], None
        if isinstance(self.ranges, Mapping | None):
            listed.append(self.ranges or {})
        else:
            self._rows = read_ranges(self.ranges, self.appearance, self.time_unit)
        unit = self.time_unit
        self._listed = [{k: checked_range(x, repr(k), unit) for k, x in y.items()} for y in listed]
        if self.root_age is not None:
            self.root_age = checked_range(self.root_age, "root_age", unit)

    def of(self, nodes: Topology) -> tuple[Any, ...]:
        """The fields of a `Cladogram` that follow its topology."""
        is_tip, named = nodes.n_children == 0, None
        if self.living is not None:
            named = np.zeros(len(is_tip), dtype=bool)
            named[[nodes.find(str(label), tip=True) for label in self.living]] = True
        parts = [ranges_by_node(nodes, x) for x in self._listed]
        parts.append({} if self.root_age is None else {0: ("the root", self.root_age)})
        given: dict[int, tuple[str, Any]] = {}
        for node, (name, value) in (pair for part in parts for pair in part.items()):
            if node in given:
                raise TreeError(
                    f"{name} has a range already, as {given[node][0]}. Give it only one."
                )
            given[node] = name, value
        table = np.where(is_tip[:, None], 0.0, [0.0, np.inf])
        if self._rows is not None:
            _fill_from_rows(nodes, table, self._rows, named, given, self.appearance)
        densities = fill_ranges(nodes, table, given, None)
        is_living = is_tip & (table[:, 1] == 0)
        if named is not None:
            _refuse(nodes, is_living & ~named, "no age above 0, but not among the living")
            table[named], is_living = 0.0, named
        return table, is_living, self.stem_age, bool(self.ancestors), densities


def _fill_from_rows(
    nodes: Topology,
    table: Floats,
    rows: dict[str, list[Row]],
    named: Flags | None,
    given: Container[int],
    appearance: str | None,
) -> None:
    """Fill the range of each fossil that is not `given`. Rows of other taxa are ignored."""
    by_tip: dict[int, list[Row]] = {}
    for taxon, own in rows.items():
        for tip in nodes.matches(taxon, tip=True):
            by_tip.setdefault(tip, []).extend(own)
    lacking, several, doubtful = np.zeros((3, len(nodes.labels)), dtype=bool)
    for tip in np.flatnonzero(nodes.n_children == 0).tolist():
        own = by_tip.get(tip, [])
        if tip in given or (named[tip] if named is not None else any(x.living for x in own)):
            continue
        if not (own := sorted({x for x in own if not math.isnan(x.oldest)}, key=_middle)):
            lacking[tip] = True
            continue
        row = own[-1 if appearance == "first" else 0]
        several[tip] = len(own) > 1 and appearance is None
        doubtful[tip] = named is None and row.living is None and row.youngest == 0 < row.oldest
        table[tip] = row.youngest, row.oldest
        if row.living is False and row.oldest == 0:
            raise TreeError(
                f"{quote(nodes.labels[tip])} is extinct, but has the age 0. Correct it."
            )
    _refuse(nodes, lacking, "no range in the table. Check the spelling, or name them in living=")
    _refuse(nodes, several, "several ranges. Choose one with appearance='first' or 'last'")
    advice = "That may be a living species or a young fossil, so name all the living in living="
    _refuse(nodes, doubtful, f"a range that begins at 0. {advice}")


def _middle(row: Row) -> tuple[float, float]:
    return row.youngest + row.oldest, row.oldest


def _refuse(nodes: Topology, flags: Flags, problem: str) -> None:
    if labels := [quote(nodes.labels[node]) for node in np.flatnonzero(flags)]:
        raise TreeError(f"{plural(len(labels), 'tip')} ({first_few(labels)}) with {problem}.")
