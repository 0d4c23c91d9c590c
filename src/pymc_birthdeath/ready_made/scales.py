"""The few numbers through which a ready-made model's priors depend on its tree."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..likelihood.kinds import kind_of
from ..likelihood.origin import origin_of
from ..priors.fields import count_older
from ..process.sampling import Scheme
from ..trees.fossil_tree import Tree
from .clades import parts_for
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
    n_tips
        One more than the number of branchings, as `n_older` would be at the present.
    crown_age
        For a clade, whose `origin_age` is that of its stem.
    clades
        The scales of each clade, whose typical rate is the whole tree's.
    """

    origin_age: Any
    typical_rate: Any
    n_older: Any
    event_ages: Any
    shift_ages: Any
    sampling: Any
    typical_fossilization: Any = None
    n_tips: Any = None
    crown_age: Any = None
    clades: Mapping[str, "PriorScales"] = field(default_factory=dict)

    @classmethod
    def of(cls, tree: Tree, settings: Settings) -> "PriorScales":
        origin_age = origin_of(tree, settings.start)
        n_species, fossilization = kind_of(tree).prior_scales(tree, origin_age, settings.sampling)
        n_older = count_older(kind_of(tree).branching_ages(tree), origin_age, settings.epochs or 1)
        events, shifts = np.array(settings.fixed_extinctions), np.array(settings.fixed_shifts)
        rate = math.log(n_species) / origin_age
        scales = cls(origin_age, rate, n_older, events, shifts, settings.sampling, fossilization)
        scales = replace(scales, n_tips=tree.n_tips)
        return scales._with_clades(tree, settings) if settings.clades else scales

    def _with_clades(self, tree: Tree, settings: Settings) -> "PriorScales":
        parts, clades = parts_for(tree, settings.clades), {}
        sampling = [self.sampling, *(x.sampling for x in settings.clades if x.is_free)]
        whole = replace(
            self, typical_rate=math.log((parts.n_tips / sampling).sum()) / self.origin_age
        )

        def n_older(part: int, oldest: float) -> np.ndarray:
            return count_older(parts.ages(part), oldest, settings.epochs or 1)

        for part, name in enumerate(parts.names[1:], 1):
            crown, stem = parts.stem(part)
            own: dict[str, Any] = {
                "origin_age": stem,
                "crown_age": crown,
                "sampling": sampling[part],
            }
            own["n_tips"] = len(parts.ages(part)) + 1
            clades[name] = replace(whole, **own, n_older=n_older(part, stem))
        own = {"n_older": n_older(0, self.origin_age), "n_tips": len(parts.ages(0)) + 1}
        return replace(whole, **own, clades=clades)

    def numbers(self, prefix: str = "") -> dict[str, Any]:
        """All that differs between the models of one template, but for the node ages."""
        found = {k: x for k, x in vars(self).items() if x is not None and k != "clades"}
        sampling = found.pop("sampling")
        parts = sampling._numbers() if isinstance(sampling, Scheme) else [sampling]
        found |= {f"sampling_{index}": part for index, part in enumerate(parts)}
        numbers = {prefix + name: np.array(x, dtype=np.float64) for name, x in found.items()}
        for name, scales in self.clades.items():
            numbers |= scales.numbers(f"{name}/")
        return numbers

    def holding(self, data: Mapping[str, Any], prefix: str = "") -> "PriorScales":
        """Copy the scales with the tensors that hold their `numbers`."""
        own = {name: data[prefix + name] for name in vars(self) if prefix + name in data}
        sampling = [
            x
            for name, x in data.items()
            if name.startswith(f"{prefix}sampling_") and "/" not in name[len(prefix) :]
        ]
        is_scheme = isinstance(self.sampling, Scheme)
        own["sampling"] = type(self.sampling)(*sampling) if is_scheme else sampling[0]
        clades = {name: x.holding(data, f"{name}/") for name, x in self.clades.items()}
        return replace(self, **own, clades=clades)

    @property
    def medians(self) -> dict[str, Any]:
        """The prior median of each rate."""
        medians = {"speciation": self.typical_rate, "extinction": self.typical_rate / 2}
        medians["fossilization"] = self.typical_fossilization
        return {name: x for name, x in medians.items() if x is not None}
