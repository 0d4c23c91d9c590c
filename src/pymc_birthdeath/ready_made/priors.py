"""The priors of the ready-made models. They scale with the tree's time unit."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform, log_exp_m1
from pytensor.tensor import TensorVariable

from ..modelling import BirthDeath, CovariateRate, ExponentialRate, MassExtinctions, Piecewise
from ..priors.events import add_extinctions, add_shifts
from ..priors.fields import add_field
from ..process.events import sort_ages
from ..process.rates import Rate
from ..trees import Covariate
from .scales import TreeFacts
from .settings import Settings

# The standard deviation of a log rate: 95% of the prior is within a factor of 50 of its median.
SPREAD = 2.0

# Rates that shift an unknown number of times are recorded at the middles of this many spans.
RECORDED_SPANS = 20


class Priors:
    """A new PyMC model with these priors and no data, and the process that they govern."""

    def __init__(self, settings: Settings, facts: TreeFacts) -> None:
        self._settings, self._facts, self._scans = settings, facts, facts.scans(settings)
        with pm.Model(model=None) as self.model:
            self.process = BirthDeath(
                *self._rates(),
                mass_extinctions=self._mass_extinctions(),
                sampling=facts.sampling,
                resolution=settings.resolution,
            )

    def _rates(self) -> list[TensorVariable | Rate | float]:
        medians = self._facts.medians
        if self._settings.on_grid:
            return [self._field(name) for name in medians]
        if self._settings.rates == "rate-shifts":
            return [self._shifting(name) for name in medians]
        if self._settings.rates == "yule":
            pm.Deterministic("extinction", pt.constant(np.float64(0)))
            return [self._speciation(), 0.0]
        return [self._speciation(), self._rate("extinction")]

    def _field(self, name: str) -> Rate:
        settings, facts = self._settings, self._facts
        assert settings.epochs is not None
        assert settings.slab is not None
        grid = facts.origin_age, facts.n_older, settings.epochs
        local_scales = settings.rates == "horseshoe"
        return add_field(name, self._relative(name), *grid, settings.slab, "epoch", local_scales)

    def _shifting(self, name: str) -> Rate:
        rate = add_shifts(self._scans[f"{name}_shift"], self._facts.medians[name], SPREAD)
        self.model.add_coord("epoch", range(RECORDED_SPANS))
        ages = self._facts.origin_age * ((np.arange(RECORDED_SPANS) + 0.5) / RECORDED_SPANS)
        pm.Deterministic(name, rate._at(pt.as_tensor(ages)), dims="epoch")
        return rate

    def _speciation(self) -> TensorVariable | Rate:
        settings = self._settings
        if settings.model == "exponential":
            present = self._rate("speciation")
            return ExponentialRate(present, _normal("slope", SPREAD / self._facts.origin_age))
        if settings.shifts is not None:
            self.model.add_coord("epoch", range(settings.shifts + 1))
            rates = self._rate("speciation", "epoch")
            return Piecewise(rates, self._unknown_ages("shift_age", "shift", settings.shifts))
        if (covariate := settings.covariate) is not None:
            base = self._rate("speciation")
            return CovariateRate(covariate, base, _normal("effect", effect_scale(covariate)))
        return self._rate("speciation")

    def _mass_extinctions(self) -> MassExtinctions | None:
        if "mass_extinction" in self._scans:
            return add_extinctions(self._scans["mass_extinction"])
        given = self._settings.mass_extinctions
        if not given:
            return None
        ages: list[Any] = list(self._settings.fixed_extinctions)
        if n_unknown := len(given) - len(ages):
            unknown = self._unknown_ages("mass_extinction_age", "unknown_event", n_unknown)
            ages += [unknown[index] for index in range(n_unknown)]
        self.model.add_coord("event", range(len(given)))
        return MassExtinctions(ages, pm.Uniform("survival", 0, 1, shape=len(given), dims="event"))

    def _rate(self, name: str, dims: str | None = None) -> TensorVariable:
        shape = len(self.model.coords[dims]) if dims else None
        centre = np.log(self._facts.medians[name])
        scale = _SoftplusScale()
        return pm.LogNormal(name, centre, SPREAD, shape=shape, dims=dims, default_transform=scale)

    def _relative(self, name: str) -> TensorVariable:
        """The present rate of a field."""
        scale = {"default_transform": _SoftplusScale()} if name == "extinction" else {}
        return self._facts.medians[name] * pm.LogNormal(f"{name}_relative", 0, SPREAD, **scale)

    def _unknown_ages(self, name: str, dims: str, number: int) -> TensorVariable:
        # Unsorted, an age can jump past the others. Only the sorted ages mean anything.
        self.model.add_coord(dims, range(number))
        unsorted = pm.Uniform(f"{name}_unsorted", 0, self._facts.origin_age, shape=number)
        return pm.Deterministic(name, sort_ages(unsorted), dims=dims)


def effect_scale(covariate: Covariate) -> float:
    """The prior standard deviation of a covariate's effect: one over its root mean square."""
    grid = np.linspace(covariate.ages[0], covariate.ages[-1], 1001)
    return 1 / (math.sqrt(np.mean(np.interp(grid, covariate.ages, covariate.values) ** 2)) or 1)


def _normal(name: str, sigma: Any) -> TensorVariable:
    # The sampler starts a unit or so from 0, so it is given the value in units of sigma.
    return pm.Deterministic(name, sigma * pm.Normal(f"{name}_standardized"))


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
