"""The data of every analysis: the node ages of a reconstructed tree."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, Indices, finite_vector, read_only
from .base import Dated, topology_of
from .errors import TreeError
from .topology import Topology


@dataclass(frozen=True, init=False, repr=False, eq=False)
class DatedTree(Dated):
    """An immutable dated tree of living species.

    A birth-death density depends on a tree only through its node ages, so those are enough to
    make one. A tree from :func:`read_tree` also knows its topology and labels.

    Parameters
    ----------
    ages : array_like
        The n - 1 node ages of a tree with n tips, in any order, the crown included.
    stem_age : float, optional
        When the lineage that leads to the crown began.

    Attributes
    ----------
    ages : numpy.ndarray
        The node ages, youngest first; read-only.
    stem_age : float or None

    Examples
    --------
    >>> tree = DatedTree([4.0, 1.0, 2.5], stem_age=6)
    >>> tree.n_tips, tree.crown_age
    (4, 4.0)
    """

    ages: Floats
    stem_age: float | None
    _topology: Topology | None

    def __init__(self, ages: ArrayLike, *, stem_age: float | None = None) -> None:
        ordered = np.sort(finite_vector(ages, "ages"))
        if not ordered.size:
            raise TreeError("ages is empty: a tree needs at least two tips, and so one node age")
        if ordered[0] < 0:
            raise TreeError(
                f"ages must not be negative, got {ordered[0]}: give times before the present"
            )
        if ordered[-1] == 0:
            raise TreeError("the crown age must be positive, but every age is 0")
        object.__setattr__(self, "ages", read_only(ordered))
        object.__setattr__(self, "stem_age", checked_stem_age(stem_age, ordered[-1]))
        object.__setattr__(self, "_topology", None)

    def with_stem_age(self, age: float | None) -> "DatedTree":
        """Return the same tree with another stem age, or with none.

        Examples
        --------
        >>> DatedTree([1, 2]).with_stem_age(3).stem_age
        3.0
        """
        return _assemble(self.ages, age, self._topology)

    def clade(self, tips: Iterable[str]) -> "DatedTree":
        """Return everything that descends from the common ancestor of some tips.

        Parameters
        ----------
        tips : iterable of str
            Two or more tip labels.

        Returns
        -------
        DatedTree
            Its stem age is that of the split from its sister group, or None if a negative
            branch makes that younger than the clade.

        Examples
        --------
        >>> bd.read_tree("(((A:1,B:1):1,C:2):3,D:5);").clade(["A", "C"])
        <DatedTree: 3 tips, crown age 2, stem age 5>
        """
        topology = topology_of(self, "clade")
        node = topology.common_ancestor(topology.find_tips(tips))
        if node == 0:
            return self
        clade = topology.below(node)
        if clade.ages.max() > clade.ages[0]:
            raise _older_than_crown(clade)
        stem_age = float(topology.ages[topology.parents[node]])
        return from_topology(clade, stem_age if stem_age >= clade.ages[0] else None)

    def prune(self, tips: Iterable[str]) -> "DatedTree":
        """Return the tree of the given tips alone. Node ages and the stem age do not change.

        Parameters
        ----------
        tips : iterable of str
            The labels of the two or more tips to keep.

        Examples
        --------
        >>> bd.read_tree("(((A:1,B:1):1,C:2):3,D:5);").prune(["A", "C", "D"]).ages
        array([2., 5.])
        """
        topology = topology_of(self, "prune")
        pruned = topology.spanning(topology.find_tips(tips))
        if pruned.ages.max() > pruned.ages[0]:
            raise _older_than_crown(pruned)
        return from_topology(pruned, self.stem_age)

    def gamma(self) -> float:
        r"""Compute the gamma statistic of Pybus and Harvey (2000).

        It is close to standard normal under pure birth with every species sampled, and negative
        when the nodes lie nearer the root than that. With :math:`T_k` the total branch length
        up to the end of the interval with :math:`k` lineages,

        .. math:: \gamma = \sqrt{12 (n - 2)} \left(
            \frac{1}{n - 2} \sum_{k=2}^{n-1} \frac{T_k}{T_n} - \frac{1}{2} \right)

        Examples
        --------
        >>> round(DatedTree([3, 4]).gamma(), 3)
        -1.102
        """
        if self.n_tips < 3:
            raise TreeError(f"gamma needs at least three tips, got {self.n_tips}")
        intervals = np.diff(self.ages / self.crown_age, prepend=0)[::-1]
        totals = np.cumsum(np.arange(2, self.n_tips + 1) * intervals)
        return float((totals[:-1].mean() / totals[-1] - 0.5) * math.sqrt(12 * (self.n_tips - 2)))

    def _count_lineages(self, ages: Any, side: Any) -> Indices:
        return self.n_tips - self.ages.searchsorted(ages, side)

    def __reduce__(self) -> tuple[Any, ...]:
        return _assemble, (self.ages, self.stem_age, self._topology)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DatedTree):
            return NotImplemented
        return (
            self.stem_age == other.stem_age
            and np.array_equal(self.ages, other.ages)
            and self._topology == other._topology
        )

    def __hash__(self) -> int:
        return hash((self.n_tips, self.crown_age, self.stem_age, float(self.ages.sum())))

    def __repr__(self) -> str:
        stem = "" if self.stem_age is None else f", stem age {self.stem_age:g}"
        return f"<DatedTree: {self.n_tips:,} tips, crown age {self.crown_age:g}{stem}>"


def from_topology(topology: Topology, stem_age: float | None) -> DatedTree:
    """Make the tree that a topology describes."""
    return _assemble(topology.branching_ages(), stem_age, topology)


def _assemble(ages: Floats, stem_age: float | None, topology: Topology | None) -> DatedTree:
    tree = DatedTree(ages, stem_age=stem_age)
    object.__setattr__(tree, "_topology", topology)
    return tree


def checked_stem_age(stem_age: float | None, crown_age: float) -> float | None:
    if stem_age is None:
        return None
    try:
        age = float(stem_age)
    except (TypeError, ValueError):
        raise TreeError(f"stem_age must be a number, got {stem_age!r}") from None
    if not math.isfinite(age):
        raise TreeError(f"stem_age must be finite, got {age}")
    if age < crown_age:
        raise TreeError(
            f"stem_age {age} is younger than the crown age {crown_age}: give the age at which "
            "the stem begins, not its length"
        )
    return age


def _older_than_crown(topology: Topology) -> TreeError:
    return TreeError(
        f"negative branches put a node at age {topology.ages.max():g}, older than the common "
        f"ancestor of these tips ({topology.ages[0]:g}). Choose a wider group or repair the tree."
    )
