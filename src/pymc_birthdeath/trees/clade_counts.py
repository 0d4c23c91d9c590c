"""How many species the named clades of a tree lack."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import arrays
from .arrays import Floats, Indices
from .base import topology_of
from .dated_tree import DatedTree
from .errors import TreeError, first_few, plural, quote
from .topology import Topology, spelling_advice

# Ages copied from another program differ by about as much as the tips of a rounded tree do.
_AGE_SLACK = 1e-4


@dataclass(frozen=True)
class CladeRow:
    """One row of the table. ``age_rounding`` is half a unit in the last digit of ``age``."""

    line: int
    label: str
    tips: tuple[str, ...]
    age: float | None
    age_rounding: float
    missing: int | None
    total: int | None

    @property
    def name(self) -> str:
        return self.label or " + ".join(self.tips) or f"age {self.age:g}"


class ResolvedClades(NamedTuple):
    """The age of each clade and the species it lacks, in the order of the table's rows.

    A clade with one tip has no crown in the tree, so its entry in `crown_ages` is its stem age.
    """

    crown_ages: Floats
    missing: Indices


@dataclass(frozen=True, repr=False)
class CladeCounts:
    r"""Species counts by clade, from :func:`read_clade_counts`, not yet tied to a tree.

    Examples
    --------
    >>> len(bd.read_clade_counts("clade,missing\nPinus,12\nAbies,3\n"))
    2
    """

    _source: str
    _rows: tuple[CladeRow, ...]

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<CladeCounts: {plural(len(self), 'clade')} from {self._source}>"

    def resolve(self, tree: DatedTree) -> ResolvedClades:
        r"""Find the clades in a tree.

        Where clades are nested, each missing species belongs to one row. A count of missing
        species is taken as written, for its own row. A total covers the whole clade, so its tips
        and the species missing from the clades within it are subtracted.

        Parameters
        ----------
        tree : DatedTree

        Returns
        -------
        crown_ages, missing : numpy.ndarray
            One entry for each row, as a named tuple. A clade with one tip has its stem age, below
            which all its species split.

        Examples
        --------
        >>> counts = bd.read_clade_counts("tips,total\nA B,5\nA C,10\n")
        >>> counts.resolve(bd.read_tree("((A:1,B:1):1,C:2);"))
        ResolvedClades(crown_ages=array([1., 2.]), missing=array([3, 4]))
        >>> bd.read_clade_counts("clade,total\nC,35\n").resolve(bd.read_tree("((A:1,B:1):1,C:2);"))
        ResolvedClades(crown_ages=array([2.]), missing=array([34]))
        """
        ages = []
        rows_by_node: dict[int, int] = {}
        for index, row in enumerate(self._rows):
            try:
                node, age = _locate(row, tree)
            except TreeError as error:
                raise self._error(index, str(error)) from None
            if node in rows_by_node:
                line = self._rows[rows_by_node[node]].line
                raise self._error(index, f"this is the same clade as on line {line}. Merge them.")
            if node is not None:
                rows_by_node[node] = index
            ages.append(age)

        missing = np.array([row.missing or 0 for row in self._rows], dtype=np.intp)
        if any(row.total is not None for row in self._rows):
            self._apply_totals(topology_of(tree, "a total of species"), rows_by_node, missing)
        return ResolvedClades(np.array(ages), missing)

    def _missing_by_node(self, tree: DatedTree) -> dict[int, int]:
        """The species that each row's clade lacks, by its crown node."""
        found, missing = [_locate(row, tree)[0] for row in self._rows], self.resolve(tree).missing
        if None in found:
            raise self._error(
                found.index(None), "several nodes have that age. Name it by its tips."
            )
        return dict(zip(found, missing.tolist(), strict=True))  # type: ignore[arg-type]

    def _apply_totals(self, topology: Topology, rows: dict[int, int], missing: Indices) -> None:
        """Fill in or check the missing counts, working outwards from the innermost clades."""
        nodes = sorted(rows)
        named = np.zeros(topology.parents.size, dtype=bool)
        named[nodes] = True
        enclosing = arrays.contract(topology.parents, named)
        within = np.zeros(len(nodes) + 1, dtype=np.intp)  # The last is for the outermost.
        for position, node in reversed(list(enumerate(nodes))):
            index, row = rows[node], self._rows[rows[node]]
            if row.total is not None:
                n_tips = topology.n_tips_below[node]
                missing[index] = row.total - n_tips - within[position]
                if missing[index] < 0 or row.missing not in (None, missing[index]):
                    own = "" if row.missing is None else f" and {row.missing} on this row"
                    raise self._error(
                        index,
                        f"a total of {row.total} species does not fit the clade's "
                        f"{plural(n_tips, 'tip')}, with {within[position]} missing from clades "
                        f"within it{own}. Correct the count, or check that the clade is a group "
                        "in this tree.",
                    )
            within[enclosing[position]] += within[position] + missing[index]

    def _error(self, index: int, problem: str) -> TreeError:
        row = self._rows[index]
        return TreeError(f"{self._source}: line {row.line}, clade {quote(row.name)}: {problem}")


def _locate(row: CladeRow, tree: DatedTree) -> tuple[int | None, float]:
    """Give a row's node, where one can be singled out, and the age of its clade."""
    topology = tree._topology
    slack = row.age_rounding + _AGE_SLACK * tree.crown_age
    labelled = topology is not None and any(
        topology.matches(row.label, tip=x) for x in (False, True)
    )
    if row.age is not None and (topology is None or not (row.tips or labelled)):
        return _at_age(row, row.age, slack, tree)

    topology = topology_of(tree, "finding a clade by its labels")
    node = _by_labels(row, topology)
    kind = "crown" if topology.n_children[node] else "stem"
    age = float(topology.ages[node if kind == "crown" else topology.parents[node]])
    if row.age is not None and abs(row.age - age) > slack:
        raise TreeError(
            f"its {kind} age in this tree is {age:g}, not {row.age:g}. Correct the age or drop "
            "that column."
        )
    if age == 0 and kind == "stem":
        raise TreeError(
            "its one tip has a branch of length 0, which leaves no time for other species. Count "
            "them in a wider clade, or remove the row if there are none."
        )
    return node, age


def _by_labels(row: CladeRow, topology: Topology) -> int:
    if not row.tips and topology.matches(row.label, tip=False):
        return topology.find(row.label, tip=False)
    tips = [tip for cell in row.tips or [row.label] for tip in _tip_labels(cell, topology)]
    if not row.tips and not any(topology.matches(tip, tip=True) for tip in tips):
        raise _unknown_clade(row.label, topology)
    if not tips:
        raise TreeError("the row names no tip. Name the tips of the clade.")
    return topology.common_ancestor([topology.find(tip, tip=True) for tip in tips])


def _unknown_clade(label: str, topology: Topology) -> TreeError:
    genus = [tip for tip in topology.tip_labels if re.split("[_ ]", tip)[0] == label]
    if genus:
        advice = f"If it is the genus of {first_few([quote(x) for x in genus], most=2)}, list its "
        advice += "tips in a column 'tips'."
    else:
        advice = spelling_advice(label, topology.labels)
    return TreeError(f"the tree has no inner node or tip labelled {quote(label)}. {advice}")


def _tip_labels(cell: str, topology: Topology) -> list[str]:
    if topology.matches(cell, tip=True):
        return [cell]
    parts = re.split(r"[,;|+]", cell)
    if len(parts) == 1 and any(topology.matches(word, tip=True) for word in cell.split()):
        parts = cell.split()
    return [part.strip() for part in parts if part.strip()]


def _at_age(row: CladeRow, age: float, slack: float, tree: DatedTree) -> tuple[int | None, float]:
    nearest = float(tree.ages[np.abs(tree.ages - age).argmin()])
    if abs(nearest - age) > slack:
        raise TreeError(
            f"no node has the crown age {age:g}; the nearest is {nearest:g}. Check the time "
            "unit, or name the clade by its tips."
        )
    topology = tree._topology
    if topology is None:
        return None, nearest
    # An age given to its full precision is not confused by neighbours within the slack.
    for reach in (row.age_rounding, slack):
        nodes = np.flatnonzero((np.abs(topology.ages - age) <= reach) & (topology.n_children > 0))
        if nodes.size == 1:
            return int(nodes[0]), nearest
    if row.total is not None:
        raise TreeError(
            f"{nodes.size} nodes have about this age, so its tips cannot be counted. Give more "
            "digits, or name the clade by its tips."
        )
    return None, nearest
