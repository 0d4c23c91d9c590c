"""Who descends from whom: the part of a dated tree that its sorted ages leave out."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from . import arrays
from .arrays import Flags, Floats, Indices
from .errors import TreeError, quote


@dataclass(frozen=True, eq=False)
class Topology:
    """Nodes in preorder, so the root is node 0 and every clade is a run of nodes.

    An absent label is ``""``. Inner nodes have two or more children and tips have age 0, except
    in a tree with fossils, where a node with one child is a sampled ancestor.
    """

    parents: Indices
    ages: Floats
    labels: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return Topology, (self.parents, self.ages, self.labels)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Topology)
            and np.array_equal(self.parents, other.parents)
            and np.array_equal(self.ages, other.ages)
            and self.labels == other.labels
        )

    @cached_property
    def n_children(self) -> Indices:
        return arrays.count_children(self.parents)

    @cached_property
    def tip_labels(self) -> tuple[str, ...]:
        return tuple(compress(self.labels, (self.n_children == 0).tolist()))

    @cached_property
    def n_tips_below(self) -> Indices:
        return arrays.count_below(self.parents, self.n_children == 0)

    @cached_property
    def outer_tips(self) -> tuple[Indices, Indices]:
        """The first and the last tip below each node. A branching is their common ancestor."""
        tips = np.flatnonzero(self.n_children == 0)
        first = tips.searchsorted(np.arange(len(self.parents)))
        return tips[first], tips[first + self.n_tips_below - 1]

    def branching_ages(self) -> Floats:
        """One age for each split; a node with k children counts k - 1 times."""
        return np.repeat(self.ages, np.maximum(self.n_children - 1, 0))

    def branch_lengths(self, stem_age: float | None) -> Floats:
        """The length above each node; 0 above the root if there is no stem."""
        origin = self.ages[0] if stem_age is None else stem_age
        return np.append(self.ages, origin)[self.parents] - self.ages

    def select(self, kept: Flags) -> "Topology":
        """Keep the flagged nodes, each joined to its nearest kept ancestor."""
        if kept.all():
            return self
        labels = tuple(compress(self.labels, kept.tolist()))
        return Topology(arrays.contract(self.parents, kept), self.ages[kept], labels)

    def below(self, node: int) -> "Topology":
        """The clade that a node founds."""
        outside = np.flatnonzero(self.parents[node + 1 :] < node)
        run = slice(node, node + 1 + int(outside[0]) if outside.size else None)
        parents = np.maximum(self.parents[run] - node, -1)
        return Topology(parents, self.ages[run].copy(), self.labels[run])

    def spanning(self, tips: Sequence[int]) -> "Topology":
        """The tree that joins the given tips."""
        chosen = np.zeros(self.parents.size, dtype=bool)
        chosen[list(tips)] = True
        return self.select(arrays.spanning_nodes(self.parents, chosen))

    def common_ancestor(self, nodes: Sequence[int]) -> int:
        first, node = min(nodes), max(nodes)
        while node > first:
            node = int(self.parents[node])
        return node

    @cached_property
    def _nodes_by_label(self) -> dict[str, list[int]]:
        index: dict[str, list[int]] = {}
        for node, label in enumerate(self.labels):
            if label:
                index.setdefault(_loose(label), []).append(node)
        return index

    def matches(self, label: str, *, tip: bool) -> list[int]:
        """The tips, or inner nodes, with a label. Failing that, spaces match underscores."""
        alike = self._nodes_by_label.get(_loose(label), [])
        alike = [node for node in alike if (self.n_children[node] == 0) == tip]
        return [node for node in alike if self.labels[node] == label] or alike

    def find(self, label: str, *, tip: bool) -> int:
        """The one tip, or inner node, with a label."""
        kind = "tip" if tip else "inner node"
        found = self.matches(label, tip=tip)
        if len(found) > 1:
            raise TreeError(
                f"the label {quote(label)} is a duplicate: {len(found)} {kind}s have it. "
                "Rename them, or name the clade by other tips."
            )
        if not found:
            pool = compress(self.labels, ((self.n_children == 0) == tip).tolist())
            advice = spelling_advice(label, pool)
            raise TreeError(f"the tree has no {kind} labelled {quote(label)}. {advice}")
        return found[0]

    def find_tips(self, labels: Iterable[str]) -> list[int]:
        """The two or more tips with the given labels."""
        names = [labels] if isinstance(labels, str) else [str(label) for label in labels]
        tips = sorted({self.find(name, tip=True) for name in names})
        if len(tips) < 2:
            raise TreeError(f"two or more different tips are needed, got {names[:5]}")
        return tips


def spelling_advice(label: str, labels: Iterable[str]) -> str:
    """Suggest the label that may have been meant."""
    near = [name for name in labels if name[:2].lower() == label[:2].lower()]
    close = difflib.get_close_matches(label[:100], near[:5000], n=1)
    return f"Did you mean {quote(close[0])}?" if close else "Check its spelling."


def _loose(label: str) -> str:
    """Even out what programs change unasked: spaces to underscores, and how accents are stored."""
    return unicodedata.normalize("NFKC", label).replace(" ", "_")
