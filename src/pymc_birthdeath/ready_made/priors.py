"""The priors from which the ready-made models are built. They scale with the tree's time unit."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform, log_exp_m1
from pytensor.tensor import TensorVariable

from ..modelling import BirthDeath, MassExtinctions
from ..priors.events import YOUNGEST_SHARE, add_extinctions, add_shifts, poisson_counts
from ..priors.fields import add_field, global_scale
from ..process.events import sort_ages
from ..process.rates import Rate
from ..sampling.steps.slots import Slots
from ..trees import Covariate
from .entries import MODELS
from .scales import PriorScales
from .settings import Settings

# The standard deviation of a log rate: 95% of the prior is within a factor of 50 of its median.
SPREAD = 2.0

# Rates that shift an unknown number of times are recorded at the middles of this many spans.
RECORDED_SPANS = 20


class Priors:
    """A new PyMC model with no data, to which an entry adds its variables through these methods.

    Saved fits rebuild their model from its settings, so an existing prior must never change.

    Attributes
    ----------
    parameters
        The meaning and the prior, in words, of each parameter that a fit reports.
    process
        The process that the variables govern.
    """

    def __init__(self, settings: Settings, scales: PriorScales) -> None:
        self._settings, self.options, self.scales = settings, settings.options, scales
        self.spread = SPREAD
        self.parameters: dict[str, tuple[str, str]] = {}
        with pm.Model(model=None) as self.model:
            self.process = MODELS[settings.model].build(self)

    def birth_death(
        self, speciation: Any, extinction: Any, scan: MassExtinctions | None = None
    ) -> BirthDeath:
        """The process with these rates, and the sampling and mass extinctions of the settings."""
        return BirthDeath(
            speciation,
            extinction,
            mass_extinctions=scan or self._listed_extinctions(),
            sampling=self.scales.sampling,
            resolution=self._settings.resolution,
        )

    def fixed(self, name: str, value: float) -> float:
        """A value that is not estimated, but is recorded with the draws."""
        pm.Deterministic(name, pt.constant(np.float64(value)))
        return value

    def rate(self, name: str, meaning: str = "", epochs: int | None = None) -> TensorVariable:
        """The log-normal "speciation" or "extinction" rate, or one for each epoch."""
        self.parameters[name] = meaning or f"{name} rate", self._log_normal(name)
        dims = None if epochs is None else self._dimension("epoch", epochs)
        centre, scale = np.log(self.scales.medians[name]), _SoftplusScale()
        return pm.LogNormal(name, centre, SPREAD, shape=epochs, dims=dims, default_transform=scale)

    def normal(self, name: str, sigma: Any, meaning: str) -> TensorVariable:
        """A parameter with mean 0. The sampler gets it in units of sigma, as it starts near 1."""
        self.parameters[name] = meaning, f"Normal(0, sigma {_shown(sigma, '.3g')})"
        return pm.Deterministic(name, sigma * pm.Normal(f"{name}_standardized"))

    def effect(self, name: str, covariate: Covariate, meaning: str) -> TensorVariable:
        """A covariate's effect, whose standard deviation is one over its root mean square."""
        grid = np.linspace(covariate.ages[0], covariate.ages[-1], 1001)
        size = math.sqrt(np.mean(np.interp(grid, covariate.ages, covariate.values) ** 2))
        return self.normal(name, 1 / (size or 1), meaning)

    def unknown_ages(self, name: str, dims: str, number: int, meaning: str) -> TensorVariable:
        """Uniform ages, youngest first. They are sampled unsorted, so one can pass the others."""
        oldest = self.scales.origin_age
        self.parameters[name] = meaning, f"Uniform(0, {_shown(oldest, '.6g')}) each, then sorted"
        unsorted = pm.Uniform(f"{name}_unsorted", 0, oldest, shape=number)
        return pm.Deterministic(name, sort_ages(unsorted), dims=self._dimension(dims, number))

    def fields(self, kind: str) -> tuple[Rate, Rate]:
        """Both rates as a "horseshoe" or "random-walk" field."""
        return self._field("speciation", kind), self._field("extinction", kind)

    def shifting(self, name: str) -> Rate:
        """A rate that shifts an unknown number of times."""
        self.parameters[name] = (
            f"{name} rate at the middles of {RECORDED_SPANS} equal spans, youngest first",
            f"{self._log_normal(name)} between shifts, each independent",
        )
        slots = self._slots(f"{name}_shift", 0, None, f"number of shifts of the {name} rate")
        rate = add_shifts(slots, self.scales.medians[name], SPREAD)
        ages = self.scales.origin_age * ((np.arange(RECORDED_SPANS) + 0.5) / RECORDED_SPANS)
        dims = self._dimension("epoch", RECORDED_SPANS)
        pm.Deterministic(name, rate._at(pt.as_tensor(ages)), dims=dims)
        return rate

    def extinction_scan(self) -> MassExtinctions:
        """An unknown number of mass extinctions."""
        youngest, survival = self.scales.origin_age * YOUNGEST_SHARE, self.options["survival_prior"]
        meaning = "number of mass extinctions"
        return add_extinctions(self._slots("mass_extinction", youngest, survival, meaning))

    def _field(self, name: str, kind: str) -> Rate:
        epochs, slab, scales = self.options["epochs"], self.options["slab"], self.scales
        local_scales = kind == "horseshoe"
        self.parameters[name] = (
            f"{name} rate in {epochs} equal epochs, youngest first",
            f"{self._log_normal(name)} at the present, then a {kind} field with global scale "
            f"{global_scale(epochs, slab, local_scales):.3g} and slab {slab:g}",
        )
        scale = {"default_transform": _SoftplusScale()} if name == "extinction" else {}
        present = scales.medians[name] * pm.LogNormal(f"{name}_relative", 0, SPREAD, **scale)
        grid = scales.origin_age, scales.n_older, epochs
        return add_field(name, present, *grid, slab, "epoch", local_scales)

    def _slots(
        self, name: str, youngest: Any, survival: tuple[float, float] | None, meaning: str
    ) -> Slots:
        expected, span = self.options["expected_events"], (youngest, self.scales.origin_age)
        slots = Slots(name, span, poisson_counts(expected), survival)
        young, old = (_shown(age, ".6g") for age in span)
        prior = f"Poisson({expected:g}), at ages Uniform({young}, {old})"
        if survival:
            prior += ", each with survival Beta({:g}, {:g})".format(*survival)
        self.parameters[slots.count] = meaning, prior
        return slots

    def _listed_extinctions(self) -> MassExtinctions | None:
        given = self._settings.mass_extinctions
        if not given:
            return None
        ages = self.scales.event_ages
        if n_unknown := given.count("unknown"):
            meaning = "age of each mass extinction of unknown age, youngest first"
            unknown = self.unknown_ages("mass_extinction_age", "unknown_event", n_unknown, meaning)
            ages = pt.concatenate([ages, unknown]) if n_unknown < len(given) else unknown
        listed = ", ".join(x if x == "unknown" else f"{x:g}" for x in given)
        meaning = f"chance of surviving each mass extinction (ages: {listed})"
        self.parameters["survival"] = meaning, "Uniform(0, 1)"
        dims = self._dimension("event", len(given))
        return MassExtinctions(ages, pm.Uniform("survival", 0, 1, shape=len(given), dims=dims))

    def _dimension(self, name: str, length: int) -> str:
        self.model.add_coord(name, range(length))
        return name

    def _log_normal(self, name: str) -> str:
        return f"LogNormal(median {_shown(self.scales.medians[name], '.3g')}, sigma {SPREAD:g})"


def _shown(scale: Any, style: str) -> str:
    """A number in words. In a model that serves many trees it is a variable, and has none."""
    return "by tree" if isinstance(scale, TensorVariable) else format(scale, style)


class _SoftplusScale(Transform):
    """The sampler's scale for a log-normal rate: logarithmic only below about its prior median.

    A low extinction rate is vague over orders of magnitude, and a high one meets a wall. On a
    logarithmic scale NUTS would diverge there, in most fits of a small tree. With both rates on
    this scale, the ridge along which λ - μ is constant is straight too.
    """

    name = "softplus"
    ndim_supp = 0

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return log_exp_m1.forward(value / pt.exp(inputs[-2]))

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.exp(inputs[-2]) * pt.softplus(value)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return inputs[-2] - pt.softplus(-value)
