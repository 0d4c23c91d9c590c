"""Read a topology, and join it to the ranges of its ages."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np

from ..trees.arrays import Flags, contract, count_children, preorder_positions
from ..trees.base import Dated, topology_of
from ..trees.cladogram import Cladogram, checked_range, ranges_by_node
from ..trees.errors import TreeError, first_few, plural, quote
from ..trees.topology import Topology
from .cells import is_number
from .ete import ete_package, from_ete
from .formats import Format, recognise
from .range_table import Row, read_ranges
from .sources import as_source
from .tree_file import TreeFile


def read_cladogram(
    source: Any,
    ranges: Any = None,
    *,
    root_age: float | tuple[float, float] | None = None,
    stem_age: float | None = None,
    living: Iterable[str] | None = None,
    ancestors: bool = True,
    appearance: Literal["first", "last"] | None = None,
) -> Cladogram:
    """Read a topology whose ages are not known, with the ranges in which they lie.

    Parameters
    ----------
    source
        One rooted and fully resolved tree, as for `read_tree`. Its branch lengths are ignored.
    ranges : dict, or a table as a path, text, file or pandas.DataFrame
        A dict leads from a tip, an inner node's label or a tuple of tips to ``(youngest, oldest)``
        or an exact age. A tip without a range is then living. A table has a column of taxa and two
        of ages, in either order. Its tips are living if both are 0, or if their status is "extant".
    root_age : float or (youngest, oldest), optional
        The age of the crown. It needs an upper bound, unless there is a stem age.
    stem_age : float, optional
    living : iterable of str, optional
        All the living tips, whose ranges are then ignored. It is needed if a table has a range that
        only begins at 0, or lacks a living tip.
    ancestors : bool
        Whether each fossil may be a sampled ancestor.
    appearance : {"first", "last"}, optional
        Which fossil of each species to take, from a table that has several.

    Raises
    ------
    TreeError
        If names do not match, or no dating satisfies the ranges. The message names the tips.

    Examples
    --------
    >>> table = "taxon,min_age,max_age\\nA,0,0\\nB,0,0\\nF,2.5,4\\n"
    >>> bd.read_cladogram("((A,F),B);", table, root_age=(0, 12))
    <Cladogram: 2 living tips, 1 fossil, crown age 2.5 to 12>
    """
    if appearance not in (None, "first", "last"):
        raise TreeError(f"appearance must be 'first' or 'last', got {appearance!r}")
    nodes = _read_topology(source)
    is_tip, named = nodes.n_children == 0, None
    if living is not None:
        named = np.zeros(len(is_tip), dtype=bool)
        labels = [living] if isinstance(living, str) else living
        named[[nodes.find(str(label), tip=True) for label in labels]] = True
    if ranges is None or isinstance(ranges, Mapping):
        given = ranges_by_node(nodes, ranges or {})
    else:
        given = _from_table(nodes, read_ranges(ranges, appearance), named, appearance)
    if root_age is not None:
        if 0 in given:
            raise TreeError("the root has a range already, so leave root_age out")
        given[0] = checked_range(root_age, "root_age")

    table = np.where(is_tip[:, None], 0.0, [0.0, np.inf])
    table[list(given)] = np.reshape(list(given.values()), (-1, 2))
    is_living = is_tip & (table[:, 1] == 0)
    if named is not None:
        _refuse(nodes, is_living & ~named, "no age above 0, but not among the living")
        table[named], is_living = 0.0, named
    return Cladogram(nodes, table, is_living, stem_age, bool(ancestors))


def _read_topology(source: Any) -> Topology:
    if isinstance(source, Dated | Cladogram):
        return _with_fossils_as_tips(topology_of(source, "read_cladogram"))
    if ete_package(source):
        return _with_fossils_as_tips(from_ete(source)[0])
    content = as_source(source)
    with content.placing_errors():
        if (kind := recognise(content)) is Format.TABLE:
            raise TreeError("this is no tree in Newick or NEXUS. The ranges come second.")
    file = TreeFile(content, kind, (0.0, False, None))
    if len(file) > 1:
        raise TreeError(f"{file.name}: holds {len(file):,} trees, and a cladogram is one.")
    nodes, _ = file.built(0, lambda branches: (_with_fossils_as_tips(branches), []))
    file.close()
    return nodes


def _with_fossils_as_tips(branches: Any) -> Topology:
    """Make the topology. A node with one child gets a new tip if it has a name, or else goes."""
    parents, labels = branches.parents, np.array(branches.labels, dtype=object)
    single = count_children(parents) == 1
    fossils = [k for k in np.flatnonzero(single) if labels[k] and not is_number(labels[k])]
    parents, labels = (
        np.append(parents, fossils).astype(np.intp),
        np.append(labels, labels[fossils]),
    )
    labels[fossils] = ""
    kept = count_children(parents) != 1
    parents, labels = contract(parents, kept), labels[kept]
    order = np.argsort(places := preorder_positions(parents))
    nodes = Topology(np.append(places, -1)[parents][order], np.zeros(len(order)), (*labels[order],))
    for label in nodes.tip_labels:
        if not label:
            raise TreeError("a tip has no label. Every tip of a cladogram needs its own.")
        nodes.find(label, tip=True)  # It refuses a duplicate.
    return nodes


def _from_table(
    nodes: Topology, rows: dict[str, list[Row]], named: Flags | None, appearance: str | None
) -> dict[int, tuple[float, float]]:
    """The range of each fossil. Rows of other taxa are ignored."""
    by_tip: dict[int, list[Row]] = {}
    for taxon, own in rows.items():
        for tip in nodes.matches(taxon, tip=True):
            by_tip.setdefault(tip, []).extend(own)
    lacking, several, doubtful = np.zeros((3, len(nodes.labels)), dtype=bool)
    found = {}
    for tip in np.flatnonzero(nodes.n_children == 0).tolist():
        own = by_tip.get(tip, [])
        if named[tip] if named is not None else any(x.living for x in own):
            continue
        if not (own := sorted({x for x in own if not math.isnan(x.oldest)}, key=_middle)):
            lacking[tip] = True
            continue
        row = own[-1 if appearance == "first" else 0]
        several[tip] = len(own) > 1 and appearance is None
        doubtful[tip] = named is None and row.living is None and row.youngest == 0 < row.oldest
        found[tip] = row.youngest, row.oldest
        if row.living is False and row.oldest == 0:
            raise TreeError(
                f"{quote(nodes.labels[tip])} is extinct, but has the age 0. Correct it."
            )
    _refuse(nodes, lacking, "no range in the table. Check the spelling, or name them in living=")
    _refuse(nodes, several, "several ranges. Choose one with appearance='first' or 'last'")
    advice = "That may be a living species or a young fossil, so name all the living in living="
    _refuse(nodes, doubtful, f"a range that begins at 0. {advice}")
    return found


def _middle(row: Row) -> tuple[float, float]:
    return row.youngest + row.oldest, row.oldest


def _refuse(nodes: Topology, flags: Flags, problem: str) -> None:
    if labels := [quote(nodes.labels[node]) for node in np.flatnonzero(flags)]:
        raise TreeError(f"{plural(len(labels), 'tip')} ({first_few(labels)}) with {problem}.")
