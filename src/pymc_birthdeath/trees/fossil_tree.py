"""The data of an analysis with fossils: the ages of a tree's branchings and of its fossils."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Flags, Floats, Indices, finite_vector, read_only
from .base import Dated, topology_of
from .dated_tree import DatedTree, checked_stem_age, from_topology
from .errors import TreeError, plural
from .topology import Topology


@dataclass(frozen=True, init=False, repr=False, eq=False)
class FossilTree(Dated):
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
    def n_living(self) -> int:
        """The number of living tips."""
        return self.n_tips - self.fossil_ages.size

    @property
    def n_fossils(self) -> int:
        """The number of fossil tips and sampled ancestors."""
        return self.fossil_ages.size + self.ancestor_ages.size

    @property
    def living_labels(self) -> tuple[str, ...] | None:
        """The labels of the living tips, or None for a tree made from ages."""
        if self._topology is None:
            return None
        return tuple(compress(self._topology.labels, living_nodes(self).tolist()))

    @property
    def ancestor_labels(self) -> tuple[str, ...] | None:
        """The labels of the sampled ancestors, or None for a tree made from ages."""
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

    @property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.ages, self.fossil_ages, self.ancestor_ages

    @property
    def _all_ages(self) -> Floats:
        return np.concatenate(self._arrays)

    def _count_lineages(self, ages: Any, side: Any) -> Indices:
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


Tree: TypeAlias = DatedTree | FossilTree


def from_fossil_topology(topology: Topology, living: Flags, stem_age: float | None) -> FossilTree:
    """Make the tree in which each node with one child is a sampled ancestor.

    `living` has a flag for each node. The tips without one are fossils, even those of age 0.
    """
    fossil_tips = topology.ages[(topology.n_children == 0) & ~living]
    ancestors = topology.ages[topology.n_children == 1]
    return _assemble(topology.branching_ages(), fossil_tips, ancestors, stem_age, topology, living)


def from_crown(tree: Any) -> tuple[Any, int]:
    """Leave out any sampled ancestors that are older than the crown, and count them."""
    if not (isinstance(tree, FossilTree) and tree.ages.size):
        return tree, 0
    if not (number := int((tree.ancestor_ages > tree.crown_age).sum())):
        return tree, 0
    if (topology := tree._topology) is None:
        ancestors = tree.ancestor_ages[:-number]
        return _assemble(tree.ages, tree.fossil_ages, ancestors, tree.stem_age, None, None), number
    kept = topology.ages <= tree.crown_age
    return from_fossil_topology(
        topology.select(kept), living_nodes(tree)[kept], tree.stem_age
    ), number


def living_nodes(tree: FossilTree) -> Flags:
    """Flag the living tips among the nodes of a tree's topology."""
    return (topology_of(tree, "finding the living tips").n_children == 0) & tree._living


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
