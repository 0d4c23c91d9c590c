"""The data of an analysis with fossils: the ages of a tree's branchings and of its fossils."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Flags, Floats, Indices, finite_vector, read_only
from .dated_tree import DatedTree, checked_stem_age, from_topology, topology_of
from .errors import TreeError, plural
from .summary import fossil_figures, summary_html
from .topology import Topology
from .writing import to_ete3, write_newick


@dataclass(frozen=True, init=False, repr=False, eq=False)
class FossilTree:
    """An immutable dated tree whose samples may be fossils.

    A fossil either ends its lineage, as a fossil tip, or lies on a branch, as a sampled ancestor.
    The density depends only on the ages, so those are enough to make a tree. One from
    ``read_tree(source, fossils=True)`` also knows its topology and labels.

    Parameters
    ----------
    ages : array_like
        The age of every branching, in any order, the crown included. With a stem age there may be
        none.
    fossil_ages, ancestor_ages : array_like
        The ages of the fossil tips, and of the sampled ancestors. All other tips are living.
    stem_age : float, optional
        When the lineage that leads to the crown began.

    Attributes
    ----------
    ages, fossil_ages, ancestor_ages : numpy.ndarray
        Each youngest first; read-only.
    stem_age : float or None

    Examples
    --------
    >>> tree = FossilTree([4.0, 1.0, 2.5], fossil_ages=[2.0], ancestor_ages=[0.5, 3.0])
    >>> tree
    <FossilTree: 3 living tips, 1 fossil tip, 2 sampled ancestors, crown age 4>
    """

    ages: Floats
    fossil_ages: Floats
    ancestor_ages: Floats
    stem_age: float | None
    _topology: Topology | None
    _living: Flags | None

    def __init__(
        self,
        ages: ArrayLike,
        *,
        fossil_ages: ArrayLike = (),
        ancestor_ages: ArrayLike = (),
        stem_age: float | None = None,
    ) -> None:
        given = {"ages": ages, "fossil_ages": fossil_ages, "ancestor_ages": ancestor_ages}
        for name, values in given.items():
            ordered = np.sort(finite_vector(values, name))
            if ordered.size and ordered[0] < 0:
                raise TreeError(
                    f"{name} must not be negative, got {ordered[0]}: give times before the present"
                )
            object.__setattr__(self, name, read_only(ordered))
        self._check_lineages()
        stem_age = checked_stem_age(stem_age, self.ages.max(initial=0.0))
        if stem_age is None and not self.ages.size:
            raise TreeError("ages is empty: a tree with no branching needs a stem age")
        if stem_age is not None and stem_age < (oldest := self._all_ages.max(initial=0.0)):
            raise TreeError(f"stem_age {stem_age} is younger than a fossil of age {oldest}")
        if not (stem_age or self.ages.any()):
            raise TreeError("the origin must have a positive age, but every age is 0")
        for name, value in ("stem_age", stem_age), ("_topology", None), ("_living", None):
            object.__setattr__(self, name, value)

    @property
    def n_tips(self) -> int:
        """The number of living and fossil tips. Sampled ancestors are not tips."""
        return self.ages.size + 1

    @property
    def n_living(self) -> int:
        """The number of living tips."""
        return self.n_tips - self.fossil_ages.size

    @property
    def n_fossils(self) -> int:
        """The number of fossil tips and sampled ancestors."""
        return self.fossil_ages.size + self.ancestor_ages.size

    @property
    def crown_age(self) -> float:
        """The age of the oldest branching, whether or not both of its sides have living tips."""
        if not self.ages.size:
            raise TreeError("this tree has no branching, and so no crown: use start='stem'")
        return float(self.ages[-1])

    @property
    def tip_labels(self) -> tuple[str, ...] | None:
        """Those of the living and the fossil tips, or None for a tree made from ages."""
        return None if self._topology is None else self._topology.tip_labels

    @property
    def living_labels(self) -> tuple[str, ...] | None:
        """Those of the living tips, or None for a tree made from ages."""
        if self._topology is None:
            return None
        return tuple(compress(self._topology.labels, living_nodes(self).tolist()))

    @property
    def ancestor_labels(self) -> tuple[str, ...] | None:
        """Those of the sampled ancestors, or None for a tree made from ages."""
        if self._topology is None:
            return None
        return tuple(compress(self._topology.labels, (self._topology.n_children == 1).tolist()))

    def with_stem_age(self, age: float | None) -> "FossilTree":
        """Return the same tree with another stem age, or with none.

        Examples
        --------
        >>> FossilTree([1, 2], fossil_ages=[0.5]).with_stem_age(3).stem_age
        3.0
        """
        return _assemble(*self._arrays, age, self._topology, self._living)

    def without_fossils(self) -> DatedTree:
        """Return the tree of the living tips alone, which needs a topology.

        Its stem age is this tree's, or this tree's crown age if only one side of that lives.

        Examples
        --------
        >>> text = "(((A:1,B:1):1,F:0.5):1,C:3);"
        >>> bd.read_tree(text, fossils=True).without_fossils().ages
        array([1., 3.])
        """
        topology = topology_of(self, "without_fossils")
        if self.n_living < 2:
            raise TreeError(f"a tree of living species needs two tips, got {self.n_living}")
        living = topology.spanning(np.flatnonzero(living_nodes(self)).tolist())
        lost_root = self.crown_age if living.ages[0] < self.crown_age else None
        return from_topology(living, self.stem_age or lost_root)

    def lineages_through_time(self, ages: ArrayLike) -> Indices:
        """Count the tree's lineages at the given ages, those that end in a fossil included.

        A lineage counts at the age of its fossil tip, and both count at the age of their split.

        Examples
        --------
        >>> FossilTree([1, 2, 4], fossil_ages=[1.5]).lineages_through_time([0, 1.2, 1.5, 9])
        array([3, 2, 3, 1])
        """
        when = finite_vector(np.ravel(ages), "ages").reshape(np.shape(ages))
        if (when < 0).any():
            raise TreeError(f"ages must not be negative, got {when.min()}")
        counts = self._count_lineages(when, "left")
        return counts if self.stem_age is None else counts * (when <= self.stem_age)

    def to_newick(self) -> str:
        """Write the tree as Newick at full precision, with the stem as the root edge.

        A sampled ancestor is a tip of length 0, as in BEAST 2. Newick says neither which tips are
        living nor how old the youngest is: give ``living=`` or ``youngest_age=`` to read it back.

        Examples
        --------
        >>> from pymc_birthdeath import read_tree
        >>> read_tree("((A:1)F:1,B:2);", fossils=True).to_newick()
        '((A:1.0,F:0.0):1.0,B:2.0);'
        """
        return write_newick(topology_of(self, "to_newick"), self.stem_age)

    def to_ete3(self) -> Any:
        """Build a new ``ete3.Tree`` of the same form as :meth:`to_newick` writes.

        Examples
        --------
        >>> from pymc_birthdeath import read_tree
        >>> read_tree("((A:1)F:1,B:2);", fossils=True).to_ete3().get_leaf_names()
        ['A', 'F', 'B']
        """
        return to_ete3(topology_of(self, "to_ete3"), self.stem_age)

    @property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.ages, self.fossil_ages, self.ancestor_ages

    @property
    def _all_ages(self) -> Floats:
        """The branchings, then the fossil tips, then the sampled ancestors."""
        return np.concatenate(self._arrays)

    def _count_lineages(self, ages: Any, side: Any) -> Indices:
        """With the side "left", branchings at these very ages have happened."""
        ended = self.fossil_ages.searchsorted(ages, "right")
        return self.n_living + ended - self.ages.searchsorted(ages, side)

    def _lineages_before(self) -> Indices:
        """The number just before each of `_all_ages`. Of tied ages, the tips come last."""
        splits, tips, ancestors = self._arrays
        ended, ranks = tips.searchsorted(splits, "right"), np.arange(1, self.n_tips + 1)
        return np.r_[
            self.n_living + ended - ranks[:-1],
            self.n_living + ranks[: tips.size] - splits.searchsorted(tips),
            self._count_lineages(ancestors, "left"),
        ]

    def _check_lineages(self) -> None:
        if self.n_living < 0:
            raise TreeError(
                f"a tree with {plural(self.ages.size, 'branching')} has "
                f"{plural(self.n_tips, 'tip')}, but fossil_ages has {self.fossil_ages.size:,}. "
                "Sampled ancestors belong in ancestor_ages, and the crown belongs in ages."
            )
        if (orphans := self._all_ages[self._lineages_before() < 1]).size:
            raise TreeError(
                f"no tree has these ages: every lineage has ended in a fossil tip before the age "
                f"{orphans.max():g}. Are the ages times before the present, all in one unit?"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble, (*self._arrays, self.stem_age, self._topology, self._living)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FossilTree):
            return NotImplemented
        return (
            self.stem_age == other.stem_age
            and all(map(np.array_equal, self._arrays, other._arrays))
            and self._topology == other._topology
        )

    def __hash__(self) -> int:
        return hash((self.n_living, self.n_fossils, self.stem_age, float(self._all_ages.sum())))

    def __repr__(self) -> str:
        parts = [
            plural(self.n_living, "living tip"),
            plural(self.fossil_ages.size, "fossil tip"),
            plural(self.ancestor_ages.size, "sampled ancestor"),
        ]
        parts += [f"crown age {self.crown_age:g}"] if self.ages.size else []
        parts += [] if self.stem_age is None else [f"stem age {self.stem_age:g}"]
        return f"<FossilTree: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return summary_html(self, fossil_figures(self), self.stem_age or self._all_ages.max())


Tree: TypeAlias = DatedTree | FossilTree


def from_fossil_topology(topology: Topology, living: Flags, stem_age: float | None) -> FossilTree:
    """Make the tree in which each node with one child is a sampled ancestor.

    `living` has a flag for each node. The tips without one are fossils, even those of age 0.
    """
    fossil_tips = topology.ages[(topology.n_children == 0) & ~living]
    ancestors = topology.ages[topology.n_children == 1]
    return _assemble(topology.branching_ages(), fossil_tips, ancestors, stem_age, topology, living)


def living_nodes(tree: FossilTree) -> Flags:
    """Flag the living tips among the nodes of a tree's topology."""
    return (topology_of(tree, "finding the living tips").n_children == 0) & tree._living


def all_ages(tree: Tree) -> Floats:
    """What a model observes of either kind of tree, as one vector."""
    return tree._all_ages if isinstance(tree, FossilTree) else tree.ages


def fossil_counts(tree: Tree) -> tuple[int, int] | None:
    """The numbers of fossil tips and of sampled ancestors, or None for a `DatedTree`."""
    if not isinstance(tree, FossilTree):
        return None
    return tree.fossil_ages.size, tree.ancestor_ages.size


def tree_from(values: Floats, counts: Any, stem_age: float | None = None) -> Tree:
    """The tree that has these `all_ages` and `fossil_counts`, without a topology."""
    if counts is None:
        return DatedTree(values, stem_age=stem_age)
    splits, tips, ancestors = np.split(values, len(values) - np.cumsum(counts[::-1])[::-1])
    return FossilTree(splits, fossil_ages=tips, ancestor_ages=ancestors, stem_age=stem_age)


def _assemble(
    ages: Floats,
    fossil_ages: Floats,
    ancestor_ages: Floats,
    stem_age: float | None,
    topology: Topology | None,
    living: Flags | None,
) -> FossilTree:
    tree = FossilTree(ages, fossil_ages=fossil_ages, ancestor_ages=ancestor_ages, stem_age=stem_age)
    object.__setattr__(tree, "_topology", topology)
    object.__setattr__(tree, "_living", living)
    return tree
