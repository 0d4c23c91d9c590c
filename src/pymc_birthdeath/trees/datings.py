"""Many datings of one cladogram, as dated trees and as a table of its nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Flags, Floats, contract
from .cladogram import Cladogram
from .dated_tree import from_topology
from .fossil_tree import Tree, from_fossil_topology
from .topology import Topology


@dataclass(frozen=True, eq=False)
class Datings:
    """Draws of a cladogram's ages. Indexing gives one as a dated tree.

    Attributes
    ----------
    ages, is_ancestor : (draw, node)
        A tip that is the ancestor of its sister has the age of its parent.
    with_fossils
        Whether the trees are of the class `FossilTree`, even if they have no fossil.
    """

    cladogram: Cladogram
    ages: Floats
    is_ancestor: Flags
    with_fossils: bool

    def __iter__(self) -> Iterator[Tree]:
        return map(self.__getitem__, range(len(self.ages)))

    def __getitem__(self, draw: int) -> Tree:
        tree, ancestors = self.cladogram, self.is_ancestor[draw]
        parents, labels = tree._topology.parents, np.array(tree._topology.labels, dtype=object)
        labels[parents[ancestors]], kept = labels[ancestors], ~ancestors
        nodes = Topology(contract(parents, kept), self.ages[draw, kept], tuple(labels[kept]))
        if self.with_fossils or tree.n_fossils:
            return from_fossil_topology(nodes, tree._living[kept], tree.stem_age)
        return from_topology(nodes, tree.stem_age)

    def as_fossil_trees(self) -> "Datings":
        return replace(self, with_fossils=True)

    def columns(self) -> dict[str, Any]:
        """Describe every node, in the order of the Newick text's opening brackets and tips."""
        tree, nodes = self.cladogram, self.cladogram._topology
        kinds = np.select([tree._living, nodes.n_children < 2], ["living", "fossil"], "branching")
        first, last = nodes.outer_tips
        labels = np.array(nodes.labels, dtype=object)
        lower, median, upper = np.quantile(self.ages, [0.025, 0.5, 0.975], axis=0)
        ancestor = np.where(nodes.n_children == 1, 1.0, self.is_ancestor.mean(axis=0))
        return {
            "parent": nodes.parents,
            "kind": kinds.astype(object),
            "label": labels,
            "first_tip": labels[first],
            "last_tip": labels[last],
            "youngest": tree._bounds[:, 0],
            "oldest": tree._bounds[:, 1],
            "mean": self.ages.mean(axis=0),
            "lower": lower,
            "median": median,
            "upper": upper,
            "ancestor": np.where(kinds == "fossil", ancestor, np.nan),
        }
