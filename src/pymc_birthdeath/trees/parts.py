"""A dated tree in parts: a backbone, and named clades that may be nested."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Floats, Indices
from .errors import TreeError, first_few, plural, quote
from .topology import Topology

BACKBONE, TOTAL = "backbone", "total"


def check_name(name: Any) -> None:
    if not isinstance(name, str) or not name or name in (BACKBONE, TOTAL):
        raise ValueError(
            f"A clade's name must be text, and not {BACKBONE!r} or {TOTAL!r}: {name!r}."
        )


def find_clade(nodes: Topology, tips: Sequence[str] | str | None, name: str) -> int:
    """The common ancestor of some tips, which may be just one, or the node with a label."""
    try:
        if isinstance(tips, str):
            return nodes.find(tips, tip=not nodes.matches(tips, tip=False))
        if not tips:
            raise TreeError("it names no tip")
        return nodes.common_ancestor([nodes.find(label, tip=True) for label in tips])
    except TreeError as error:
        raise TreeError(f"the clade {name!r}: {error}") from None


@dataclass(frozen=True, eq=False)
class Parts:
    """The parts of a topology, in the order of their `names`. The backbone comes first.

    `roots` has the crown node of each, and 0 for the backbone.
    """

    nodes: Topology
    names: tuple[str, ...]
    roots: tuple[int, ...]

    @classmethod
    def of(cls, nodes: Topology, clades: Mapping[str, Any]) -> "Parts":
        """Find the clades by their tips or labels, and refuse any that are no separate part."""
        found = {0: BACKBONE}
        for name, tips in clades.items():
            if (node := find_clade(nodes, tips, name)) == 0:
                raise TreeError(
                    f"the clade {name!r} is the whole tree, whose process is the backbone's. Check "
                    "its tips: one may lie on the other side of the root."
                )
            if node in found:
                raise TreeError(f"{found[node]!r} and {name!r} are the same clade. Keep one.")
            if not nodes.ages[node] <= nodes.ages[nodes.parents[node]] > 0:
                raise TreeError(f"the clade {name!r} has no stem of its own. Choose a wider group.")
            found[node] = name
        return cls(nodes, tuple(found.values()), tuple(found))

    @cached_property
    def of_node(self) -> Indices:
        """The part to which each node belongs."""
        parts = np.zeros(len(self.nodes.parents), dtype=np.intp)
        for part in np.argsort(self.roots):  # A clade comes before those within it.
            parts[self.roots[part] : self.nodes.outer_tips[1][self.roots[part]] + 1] = part
        return parts

    @property
    def enclosing(self) -> list[int]:
        """For each clade, the part from which it shifts."""
        return self.of_node[self.nodes.parents[list(self.roots[1:])]].tolist()

    @property
    def n_tips(self) -> Indices:
        return np.bincount(self.of_node[self.nodes.n_children == 0], minlength=len(self.roots))

    def ages(self, part: int) -> Floats:
        """The ascending ages of a part's own branchings."""
        splits = np.maximum(self.nodes.n_children - 1, 0) * (self.of_node == part)
        return np.sort(np.repeat(self.nodes.ages, splits))

    def stem(self, part: int) -> tuple[float, float]:
        """The ages at the young and the old end of a clade's stem."""
        root = self.roots[part]
        return float(self.nodes.ages[root]), float(self.nodes.ages[self.nodes.parents[root]])

    def check_groups(self, groups: Mapping[str, Sequence[str]]) -> None:
        """Refuse a clade that holds a tip which a table puts into another group."""
        for name, tips in groups.items():
            own = self.names.index(name) if name in self.names else 0
            for label in tips:
                if (part := self.of_node[self.nodes.find(label, tip=True)]) != own:
                    raise TreeError(self._mixed(part, name, tips))

    def _mixed(self, part: int, name: str, tips: Sequence[str]) -> str:
        inside = [quote(x) for x in tips if self.of_node[self.nodes.find(x, tip=True)] == part]
        return (
            f"{self.names[part]!r} is no clade of this tree: the smallest clade with its tips also "
            f"holds {plural(len(inside), 'tip')} of {name!r} ({first_few(inside)}). Merge the two "
            "groups, move those species, or leave one group out of the table."
        )


@dataclass(frozen=True, eq=False)
class Lineages:
    """The lineages of one part, as `past_diversity` takes those of a tree.

    `founders` start at the `origin`, split at the `splits`, and leave at the `shifts`.
    """

    origin: float
    founders: int
    splits: Floats
    shifts: Floats

    fossil_ages = np.zeros(0)

    @property
    def ages(self) -> Floats:
        """All ages at which their number changes."""
        return np.r_[self.splits, self.shifts, self.origin]

    @property
    def crown_age(self) -> float:
        return self.origin

    def _count_lineages(self, ages: Any, side: Any) -> Indices:
        """Count them at these ages. With the side "left", what lies exactly there has happened."""
        started, split, left = (
            len(x) - np.sort(x).searchsorted(ages, side)
            for x in ([self.origin], self.splits, self.shifts)
        )
        return self.founders * started + split - left
