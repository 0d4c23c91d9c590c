"""A simulated tree with all its lineages, living or not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..process.parameters import whole_number
from ..trees import FossilTree, TreeError
from ..trees.arrays import (
    Flags,
    Floats,
    Indices,
    count_below,
    count_children,
    read_only,
    spanning_nodes,
)
from ..trees.dated_tree import from_topology
from ..trees.errors import plural
from ..trees.fossil_tree import from_fossil_topology
from ..trees.topology import Topology
from ..trees.writing import to_ete3, write_newick


@dataclass(frozen=True, repr=False, eq=False)
class CompleteTree:
    """A tree with its extinct and unsampled lineages, from `simulate_complete`.

    The arrays are read-only and have one entry for each node, tips included. Nodes are in
    preorder: node 0 is the root, and each clade is a run of nodes. Every inner node has two
    children, unless it is a fossil, which has one. A stem lineage to which nothing happened is a
    tree of one node.

    Attributes
    ----------
    parents : numpy.ndarray
        The number of each node's parent, and -1 for the root.
    ages : numpy.ndarray
        The age of each split, extinction or fossil, and 0 for living species.
    is_living : numpy.ndarray
        Whether a node is a living species. Other tips are extinct.
    is_sampled : numpy.ndarray
        Whether it is a living species that was sampled.
    stem_age : float or None
        Where the branch above the root begins; None if the process started at the root.
    mass_extinction_ages : numpy.ndarray
        The ages of the mass extinctions since the origin, youngest first.
    is_fossil : numpy.ndarray or None
        Whether a node is a fossil, which is a tip only if the find removed its lineage. None if the
        process leaves no fossils.

    Examples
    --------
    >>> process = bd.BirthDeath(speciation=0.3, extinction=0.2, sampling=0.5)
    >>> [tree] = bd.simulate_complete(process, crown_age=20, random_seed=1)
    >>> tree.reconstructed().n_tips == int(tree.is_sampled.sum())
    True
    """

    parents: Indices
    ages: Floats
    is_living: Flags
    is_sampled: Flags
    stem_age: float | None
    mass_extinction_ages: Floats
    is_fossil: Flags | None = None

    def __post_init__(self) -> None:
        for name in (
            "parents",
            "ages",
            "is_living",
            "is_sampled",
            "mass_extinction_ages",
            "is_fossil",
        ):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, read_only(np.asarray(values)))

    @property
    def is_tip(self) -> Flags:
        """Whether each node is a tip, living or extinct."""
        return count_children(self.parents) == 0

    @property
    def origin_age(self) -> float:
        """The age at which the process started."""
        return float(self.ages[0]) if self.stem_age is None else self.stem_age

    @property
    def labels(self) -> tuple[str, ...]:
        """Each node's name: t1, ... if sampled, u1 if unsampled, x1 if extinct, f1 if a fossil."""
        names = np.full(len(self.ages), "", dtype=object)
        kinds = self.is_sampled, self.is_living & ~self.is_sampled, self.is_tip & ~self.is_living
        fossils = np.zeros_like(self.is_living) if self.is_fossil is None else self.is_fossil
        for letter, kind in zip("tuxf", (*kinds, fossils), strict=True):
            flags = kind if letter == "f" else kind & ~fossils
            names[flags] = [f"{letter}{number + 1}" for number in range(np.count_nonzero(flags))]
        return tuple(names)

    def reconstructed(self, *, n_tips: int | None = None) -> Any:
        """Prune every lineage that has no sampled descendants.

        Parameters
        ----------
        n_tips : int, optional
            Keep only the oldest splits, with one species below each of the `n_tips` lineages that
            they make. This is diversified sampling, which cannot be combined with fossils.

        Returns
        -------
        DatedTree, or FossilTree if the process leaves fossils
            Its stem age is the origin, unless its crown is.

        Examples
        --------
        >>> [tree] = bd.simulate_complete(bd.BirthDeath(0.3), crown_age=20, random_seed=1)
        >>> tree.reconstructed(n_tips=5)
        <DatedTree: 5 tips, crown age 20>
        """
        if self.is_fossil is not None:
            if n_tips is not None:
                raise ValueError("n_tips is for diversified sampling, which fossils rule out.")
            return self._with_fossils(self.is_fossil | self.is_sampled)
        n_sampled = int(self.is_sampled.sum())
        needed = 2 if n_tips is None else whole_number(n_tips, "n_tips", 2)
        if n_sampled < needed:
            raise TreeError(
                f"This tree has {n_sampled} sampled species, too few for a reconstructed tree of "
                f"{needed} tips. tree.is_sampled.sum() counts them."
            )
        kept = spanning_nodes(self.parents, self.is_sampled)
        topology = self._topology().select(kept)
        if n_tips is not None:
            topology = _oldest_splits(topology, n_tips)
        return from_topology(topology, self.stem_age if kept[0] else self.origin_age)

    def to_newick(self) -> str:
        """Write the whole tree as Newick, with the stem as the root edge.

        Examples
        --------
        >>> bd.simulate_complete(bd.BirthDeath(0), crown_age=2)[0].to_newick()
        '(t1:2.0,t2:2.0);'
        """
        if len(self.ages) == 1:
            return f"{self.labels[0]}:{self.origin_age - float(self.ages[0])!r};"
        return write_newick(self._topology(), self.stem_age)

    def to_ete3(self) -> Any:
        """Build a new ``ete3.Tree`` of the whole tree, with the stem as the root's ``dist``.

        Examples
        --------
        >>> bd.simulate_complete(bd.BirthDeath(0), crown_age=2)[0].to_ete3().get_leaf_names()
        ['t1', 't2']
        """
        return to_ete3(self._topology(), self.stem_age)

    def _with_fossils(self, samples: Flags) -> FossilTree:
        if not samples.any():
            raise TreeError(
                "This tree has no fossil and no sampled species, and so no reconstructed tree. "
                "(tree.is_fossil | tree.is_sampled).sum() counts its samples."
            )
        seen = count_below(self.parents, samples) > 0
        kept = samples | (np.bincount(self.parents[1:][seen[1:]], minlength=len(seen)) == 2)
        stem_age = self.stem_age if kept[0] else self.origin_age
        return from_fossil_topology(self._topology().select(kept), self.is_sampled[kept], stem_age)

    def _topology(self) -> Topology:
        return Topology(self.parents, self.ages, self.labels)

    def __repr__(self) -> str:
        living, tips = int(self.is_living.sum()), int(self.is_tip.sum())
        start = "crown" if self.stem_age is None else "stem"
        fossils = (
            "" if self.is_fossil is None else f"{plural(int(self.is_fossil.sum()), 'fossil')}, "
        )
        return (
            f"<CompleteTree: {plural(tips, 'tip')}, {living:,} living, "
            f"{int(self.is_sampled.sum()):,} sampled, {fossils}{start} age {self.origin_age:g}>"
        )


def _oldest_splits(topology: Topology, n_tips: int) -> Topology:
    is_tip = topology.n_children == 0
    oldest = np.zeros(len(is_tip), dtype=bool)
    oldest[np.argsort(-topology.ages, kind="stable")[: n_tips - 1]] = True
    lineages = np.flatnonzero(~oldest & oldest[topology.parents])
    # In preorder, the first tip at or after a node descends from it.
    tips = np.flatnonzero(is_tip)
    return topology.spanning(tips[np.searchsorted(tips, lineages)].tolist())
