"""The few numbers through which a ready-made model's priors depend on its tree."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..priors.fields import count_older
from ..process.origin import origin_of
from ..process.sampling import Scheme
from ..trees import DatedTree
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
    """

    origin_age: Any
    typical_rate: Any
    n_older: Any
    event_ages: Any
    shift_ages: Any
    sampling: Any

    @classmethod
    def of(cls, tree: DatedTree, settings: Settings) -> "PriorScales":
        origin_age = origin_of(tree, settings.start)
        typical_rate = math.log(count_species(tree, origin_age, settings.sampling)) / origin_age
        n_older = count_older(tree, origin_age, settings.epochs or 1)
        events, shifts = np.array(settings.fixed_extinctions), np.array(settings.fixed_shifts)
        return cls(origin_age, typical_rate, n_older, events, shifts, settings.sampling)

    @property
    def medians(self) -> dict[str, Any]:
        """The prior median of each rate."""
        return {"speciation": self.typical_rate, "extinction": self.typical_rate / 2}


def count_species(tree: DatedTree, origin_age: float, sampling: float | Scheme) -> float:
    """The number of living species, or a ValueError if the scheme cannot have given the tree."""
    if not isinstance(sampling, Scheme):
        return tree.n_tips / sampling
    sampling._check_tree(tree.n_tips, origin_age)
    sampling._check_ages(tree)
    return sampling._count_species(tree.n_tips)
