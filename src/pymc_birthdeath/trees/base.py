"""What dated trees with and without fossils share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..geology.units import TimeUnit
from .arrays import Floats, Indices, finite_vector
from .cladogram import Cladogram, loosened
from .errors import TreeError
from .summary import summary_html
from .topology import Topology
from .writing import to_ete3, write_newick


class Dated(ABC):
    ages: Floats
    stem_age: float | None
    _topology: Topology | None

    @property
    def n_tips(self) -> int:
        """The number of tips, living or fossil. Sampled ancestors are not tips."""
        return self.ages.size + 1

    @property
    def crown_age(self) -> float:
        """The age of the oldest branching, whether or not both of its sides have living tips."""
        if not self.ages.size:
            raise TreeError("this tree has no branching, and so no crown: use start='stem'")
        return float(self.ages[-1])

    @property
    def tip_labels(self) -> tuple[str, ...] | None:
        """The labels in the order of the Newick text, or None for a tree made from ages."""
        return None if self._topology is None else self._topology.tip_labels

    def lineages_through_time(self, ages: ArrayLike) -> Indices:
        """Count the tree's lineages at the given ages.

        At the age of a node its split has happened, so there are two lineages at the crown age.
        Before it there is one, and none before the stem age if that is known. A lineage that ends
        in a fossil tip counts up to and at that age.

        Parameters
        ----------
        ages : array_like
            Times before the present, of any shape; ``tree.ages`` gives the corners of the curve.

        Examples
        --------
        >>> bd.DatedTree([1, 2, 4]).lineages_through_time([0, 1.5, 4, 9])
        array([4, 3, 2, 1])
        >>> bd.FossilTree([1, 2, 4], fossil_ages=[1.5]).lineages_through_time([0, 1.2, 1.5, 9])
        array([3, 2, 3, 1])
        """
        when = finite_vector(np.ravel(ages), "ages").reshape(np.shape(ages))
        if (when < 0).any():
            raise TreeError(f"ages must not be negative, got {when.min()}")
        counts = self._count_lineages(when, "left")
        return counts if self.stem_age is None else counts * (when <= self.stem_age)

    def to_newick(self) -> str:
        """Write the tree as Newick at full precision, with the stem as the root edge.

        A sampled ancestor is a tip of length 0, as in BEAST 2. With fossils, Newick says neither
        which tips are living nor how old the youngest is: give ``living=`` or ``youngest_age=`` to
        read it back.

        Examples
        --------
        >>> bd.read_tree("((A:1)F:1,B:2);", fossils=True).to_newick()
        '((A:1.0,F:0.0):1.0,B:2.0);'
        """
        return write_newick(topology_of(self, "to_newick"), self.stem_age)

    def to_ete3(self) -> Any:
        """Build a new ``ete3.Tree`` of the same form as :meth:`to_newick` writes.

        Examples
        --------
        >>> bd.read_tree("((A:1)F:1,B:2);", fossils=True).to_ete3().get_leaf_names()
        ['A', 'F', 'B']
        """
        return to_ete3(topology_of(self, "to_ete3"), self.stem_age)

    def with_ranges(
        self, ranges: Mapping[Any, Any], *, time_unit: TimeUnit | None = None
    ) -> Cladogram:
        """Return the `Cladogram` in which these ages have ranges, and all others stay exact.

        Parameters
        ----------
        ranges : dict
            From a fossil, an inner node's label or a tuple of tips to a range, as for
            `read_cladogram`.
        time_unit : str or float, optional
            That of the tree's ages, for ranges that are names.

        Examples
        --------
        >>> tree = bd.read_tree("((A:3,F:1):2,B:5);", fossils=True)
        >>> tree.with_ranges({"F": (1, 2.5), ("A", "B"): (4, 8)})
        <Cladogram: 2 living tips, 1 fossil, crown age 4 to 8>
        """
        nodes = topology_of(self, "with_ranges")
        living = (nodes.n_children == 0) & getattr(self, "_living", True)
        return loosened(nodes, living, self.stem_age, ranges, time_unit)

    @property
    def _all_ages(self) -> Floats:
        """The branchings, then any fossil tips, then any sampled ancestors."""
        return self.ages

    @abstractmethod
    def _count_lineages(self, ages: Any, side: Any) -> Indices:
        """Count them at these ages. With the side "left", branchings there have happened."""

    def _repr_html_(self) -> str:
        return summary_html(self, self.stem_age or self._all_ages.max())


def topology_of(tree: Any, purpose: str) -> Topology:
    """The topology of either kind of tree, or a TreeError that says what needed it."""
    if tree._topology is None:
        raise TreeError(
            f"{purpose} needs a topology, but this tree was made from node ages alone. "
            "Read it from Newick or NEXUS instead."
        )
    return tree._topology
