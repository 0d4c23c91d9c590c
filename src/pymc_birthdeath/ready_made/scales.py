"""The few numbers through which a ready-made model's priors depend on its tree."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..priors.fields import count_older
from ..process.origin import origin_of
from ..process.sampling import Scheme
from ..trees import DatedTree, FossilTree
from ..trees.fossil_tree import Tree
from .settings import Settings


@dataclass(frozen=True, eq=False)
class PriorScales:
    """Each is a number or an array, or else a shared variable that holds one tree's at a time.

    Attributes
    ----------
    typical_rate
        The rate at which one lineage would have grown into the clade, had nothing died.
    n_older
        As from `count_older`, for the models that have a grid.
    event_ages, shift_ages
        Those of the mass extinctions and the shifts that the settings fix.
    sampling
        A probability, or a scheme.
    typical_finds
        With fossils: one more than their number, over the length of all branches.
    """

    origin_age: Any
    typical_rate: Any
    n_older: Any
    event_ages: Any
    shift_ages: Any
    sampling: Any
    typical_finds: Any = None

    @classmethod
    def of(cls, tree: Tree, settings: Settings) -> "PriorScales":
        origin_age = origin_of(tree, settings.start)
        typical_rate = math.log(count_species(tree, origin_age, settings.sampling)) / origin_age
        n_older = count_older(tree, origin_age, settings.epochs or 1)
        events, shifts = np.array(settings.fixed_extinctions), np.array(settings.fixed_shifts)
        finds = None
        if isinstance(tree, FossilTree):
            finds = (tree.n_fossils + 1) / (tree.ages.sum() + origin_age - tree.fossil_ages.sum())
        return cls(origin_age, typical_rate, n_older, events, shifts, settings.sampling, finds)

    @property
    def medians(self) -> dict[str, Any]:
        """The prior median of each rate."""
        medians = {"speciation": self.typical_rate, "extinction": self.typical_rate / 2}
        return medians | (
            {} if self.typical_finds is None else {"fossilization": self.typical_finds}
        )


def count_species(tree: Tree, origin_age: float, sampling: float | Scheme) -> float:
    """The number of living species, or a ValueError if the scheme cannot have given the tree."""
    if not isinstance(tree, DatedTree):  # Here the fossil tips count too.
        assert not isinstance(sampling, Scheme)
        return max(tree.n_living / (sampling or 1) + len(tree.fossil_ages), 2)
    if not isinstance(sampling, Scheme):
        return tree.n_tips / sampling
    sampling._check_tree(tree.n_tips, origin_age)
    sampling._check_ages(tree)
    return sampling._count_species(tree.n_tips)
