"""The few numbers through which a ready-made model's priors depend on its tree."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..likelihood.kinds import kind_of
from ..likelihood.origin import origin_of
from ..priors.fields import count_older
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
    typical_fossilization
        With fossils: one more than their number, over the length of all branches.
    """

    origin_age: Any
    typical_rate: Any
    n_older: Any
    event_ages: Any
    shift_ages: Any
    sampling: Any
    typical_fossilization: Any = None

    @classmethod
    def of(cls, tree: Tree, settings: Settings) -> "PriorScales":
        origin_age = origin_of(tree, settings.start)
        n_species, fossilization = kind_of(tree).prior_scales(tree, origin_age, settings.sampling)
        n_older = count_older(tree, origin_age, settings.epochs or 1)
        events, shifts = np.array(settings.fixed_extinctions), np.array(settings.fixed_shifts)
        rate = math.log(n_species) / origin_age
        return cls(origin_age, rate, n_older, events, shifts, settings.sampling, fossilization)

    @property
    def medians(self) -> dict[str, Any]:
        """The prior median of each rate."""
        medians = {"speciation": self.typical_rate, "extinction": self.typical_rate / 2}
        medians["fossilization"] = self.typical_fossilization
        return {name: x for name, x in medians.items() if x is not None}
