"""The priors from which the ready-made models are built. They scale with the tree's time unit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform, log_exp_m1
from pytensor.tensor import TensorVariable

from ..birth_death import BirthDeath
from ..priors.events import YOUNGEST_SHARE, add_extinctions, add_shifts, poisson_counts
from ..priors.fields import add_field, global_scale, half_cauchy
from ..priors.slots import Slots
from ..process.core import Shift, as_process
from ..process.events import MassExtinctions, sort_ages
from ..process.parameters import known_value
from ..process.smooth_rates import CovariateRate
from ..trees import Covariate
from ..trees.parts import BACKBONE
from .covariates import EFFECTS, by_name
from .entries import MODELS
from .levels import Field
from .replacements import NEGLIGIBLE, Kind, PriorError, Replacement
from .scales import PriorScales
from .settings import EventAge, Settings

# The standard deviation of a log rate: 95% of the prior is within a factor of 50 of its median.
SPREAD = 2.0

# Rates that shift an unknown number of times are recorded at the middles of this many spans.
RECORDED_SPANS = 20


class Priors:
    """A new PyMC model with no data, to which an entry adds its variables through these methods.

    Each adds what the settings' `priors` have under its name, or else its own. Saved fits rebuild
    their model from its settings, so an existing prior must never change. With `by_means`, the
    sampler is to get the fields by their `levels`.

    Attributes
    ----------
    parameters
        The meaning and the prior, in words, of each parameter that a fit reports.
    others
        The same for what the settings fix or replace, but a fit does not report.
    levels
        The random fields, by part and rate.
    process, whole
        The process that the variables govern, and the same with the shifts of any clades. The
        names of a clade's variables begin with its own.
    """

    def __init__(self, settings: Settings, scales: PriorScales, by_means: bool = False) -> None:
        self._settings, self.options, self.scales = settings, settings.options, scales
        self.spread, self._by_means = SPREAD, by_means
        self.parameters: dict[str, tuple[str, str]] = {}
        self.others: dict[str, tuple[str, str]] = {}
        self.levels: dict[str, dict[str, Field]] = {}
        self._given, self._names = {x.name: x for x in settings.priors}, list[str]()
        with pm.Model(model=None) as self.model:
            self.process = self._part("", scales)
            shifts = {name: self._shift(name, own) for name, own in scales.clades.items()}
        self.whole = as_process(self.process)
        self.whole = self.whole.with_clades(shifts) if shifts else self.whole
        if unknown := sorted(self._given.keys() - self._names):
            raise PriorError(
                f"The model {settings.model!r} has no prior named {unknown[0]!r}. Choose from "
                f"{', '.join(map(repr, dict.fromkeys(self._names)))}."
            )
        if not self.parameters:
            raise PriorError("priors fixes every parameter, so there is nothing to sample.")

    def _part(self, clade: str, scales: PriorScales) -> BirthDeath:
        self._clade, self.scales = clade, scales
        return MODELS[self._settings.model].build(self)

    def _shift(self, clade: str, scales: PriorScales) -> Shift:
        process, crown, stem = self._part(clade, scales), scales.crown_age, scales.origin_age
        age = {"stem": stem, "crown": crown}.get(str(self._settings.clades_at))
        if age is None:
            uniform = f"Uniform({_shown(crown, '.6g')}, {_shown(stem, '.6g')})"
            self._describe("origin_age", "age at which the rates shift", uniform, None)
            age = crown + (stem - crown) * pm.Uniform(self._named("origin_share"))
            age = pm.Deterministic(self._named("origin_age"), pt.minimum(age, stem))
        age = pt.as_tensor(age, dtype="float64")
        return Shift(as_process(process), age, float(known_value(age) or 0) or stem)

    def _named(self, name: str) -> str:
        """The name of a variable of the part that is being built."""
        return f"{self._clade}_{name}" if self._clade else name

    def birth_death(
        self, speciation: Any, extinction: Any, *others: Any, scan: MassExtinctions | None = None
    ) -> BirthDeath:
        """The process with these rates, and the sampling and mass extinctions of the settings.

        With fossils, the fossilization rate is constant unless it is given as a third.
        """
        fossils: dict[str, Any] = {}
        if self._settings.fossils:
            fossils["fossilization"] = others[0] if others else self.rate("fossilization")
            fossils["removal"] = self._removal
        return BirthDeath(
            speciation,
            extinction,
            mass_extinctions=scan or self._listed_extinctions(),
            sampling=self.scales.sampling,
            resolution=self._settings.resolution,
            **fossils,
        )

    def fixed(self, name: str, value: float) -> float:
        """A value that is not estimated, but is recorded with the draws."""
        pm.Deterministic(self._named(name), pt.constant(np.float64(value)))
        return value

    def rate(self, name: str, meaning: str = "", epochs: int | None = None) -> TensorVariable:
        """A log-normal rate that has a name in `PriorScales.medians`, or one for each epoch."""
        given = self._replacement(name, "rate", epochs)
        self._describe(name, meaning or f"{name} rate", self._log_normal(name), given)
        dims = None if epochs is None else self._dimension("epoch", epochs)
        if given:
            return given.variable(self._named(name), epochs, dims)
        centre, scale = np.log(self.scales.medians[name]), _SoftplusScale()
        return pm.LogNormal(
            self._named(name), centre, SPREAD, shape=epochs, dims=dims, default_transform=scale
        )

    def normal(self, name: str, sigma: Any, meaning: str) -> TensorVariable:
        """A parameter with mean 0. The sampler gets it in units of sigma, as it starts near 1."""
        given = self._replacement(name, "real")
        self._describe(name, meaning, f"Normal(0, sigma {_shown(sigma, '.3g')})", given)
        name = self._named(name)
        if given:
            return given.variable(name, None, None)
        return pm.Deterministic(name, sigma * pm.Normal(f"{name}_standardized"))

    def following(self, name: str) -> CovariateRate:
        """A rate that depends on each covariate of the settings."""
        covariates = by_name(self.options["covariate"])
        which = "the covariate is" if len(covariates) == 1 else "all covariates are"
        base = self.rate(name, f"{name} rate where {which} 0")
        effects = [self._effect(name, *pair) for pair in covariates.items()]
        curves = list(covariates.values())
        if len(curves) == 1:
            return CovariateRate(curves[0], base, effects[0])
        return CovariateRate(curves, base, effects)

    def ages(self, name: str, dims: str, listed: Sequence[EventAge], meaning: str) -> Any:
        """The fixed ages of shifts or mass extinctions, and then any uniform ones, youngest first.

        Those are sampled unsorted, so that one can pass the others.
        """
        known = self.scales.shift_ages if name == "shift_age" else self.scales.event_ages
        if name == "shift_age" and (fixed := self._settings.fixed_shifts):
            words = "fixed at " + ", ".join(f"{x:g}" for x in fixed)
            self.others["known_shift_age"] = "age of each shift that is given", words
        if not (number := listed.count("unknown")):
            return known
        oldest, given = self.scales.origin_age, self._replacement(name, "age", number)
        uniform = f"Uniform(0, {_shown(oldest, '.6g')})"
        self._describe(name, meaning, uniform, given, " each, then sorted")
        is_shift, name = name == "shift_age", self._named(name)
        if given and given.is_fixed:
            ages = pt.constant(np.sort(np.broadcast_to(given.given, number)))
        elif given:
            self._check_span(given, 1 - NEGLIGIBLE)
            ages = sort_ages(given.variable(f"{name}_unsorted", number, None).astype("float64"))
        else:
            ages = sort_ages(pm.Uniform(f"{name}_unsorted", 0, oldest, shape=number))
        ages = pm.Deterministic(name, ages, dims=self._dimension(dims, number))
        if number < len(listed):
            ages = pt.concatenate([known, ages])
            return sort_ages(ages) if is_shift and known_value(ages) is not None else ages
        return ages

    def fields(self, kind: str) -> list[Any]:
        """Each rate as a "horseshoe" or "random-walk" field, unless it is fixed."""
        return [self._field(name, kind) for name in self.scales.medians]

    def shifting(self, name: str) -> Any:
        """A rate that shifts an unknown number of times, unless it is fixed."""
        if (given := self._replacement(name, "rate")) and given.is_fixed:
            return self.rate(name)
        meaning = f"{name} rate at the middles of {RECORDED_SPANS} equal spans, youngest first"
        after = " between shifts, each independent"
        self._describe(name, meaning, self._log_normal(name), given, after)
        slots, ages = self._slots(f"{name}_shift", 0, None, f"number of shifts of the {name} rate")
        rates = given and given.variable(slots.sizes, slots.most + 1, None)
        rate = add_shifts(slots, self.scales.medians[name], SPREAD, ages, rates)
        ages = self.scales.origin_age * ((np.arange(RECORDED_SPANS) + 0.5) / RECORDED_SPANS)
        dims = self._dimension("epoch", RECORDED_SPANS)
        pm.Deterministic(self._named(name), rate._at(pt.as_tensor(ages)), dims=dims)
        return rate

    def extinction_scan(self) -> MassExtinctions:
        """An unknown number of mass extinctions."""
        youngest, beta = self.scales.origin_age * YOUNGEST_SHARE, self.options["survival_prior"]
        given = self._replacement("survival", "survival")
        words = f", each with survival {given.words if given else 'Beta({:g}, {:g})'.format(*beta)}"
        meaning = "number of mass extinctions"
        slots, ages = self._slots("mass_extinction", youngest, beta, meaning, words)
        return add_extinctions(slots, ages, given and given.variable(slots.sizes, slots.most, None))

    @cached_property
    def _removal(self) -> Any:
        given, meaning = (
            self._replacement("removal", "chance"),
            "chance that a find ends its lineage",
        )
        if not given:
            self.others["removal"] = meaning, "fixed at 0"
            return 0.0
        self._describe("removal", meaning, "", given)
        return given.variable("removal", None, None)

    def _effect(self, rate: str, label: str, covariate: Covariate) -> TensorVariable:
        """Add a covariate's effect, whose standard deviation is one over its root mean square."""
        grid = np.linspace(covariate.ages[0], covariate.ages[-1], 1001)
        size = math.sqrt(np.mean(np.interp(grid, covariate.ages, covariate.values) ** 2))
        meaning = (
            f"change of the log {rate} rate per unit of {label or 'the covariate'}, which is "
            f"(value - {covariate.center:.4g}) / {covariate.scale:.4g}"
        )
        return self.normal(EFFECTS[rate] + f"_{label}" * bool(label), 1 / (size or 1), meaning)

    def _field(self, name: str, kind: str) -> Any:
        if (given := self._replacement(name, "rate")) and given.is_fixed:
            return self.rate(name)
        epochs, slab, scales = self.options["epochs"], self.options["slab"], self.scales
        local_scales = kind == "horseshoe"
        self._describe(
            name,
            f"{name} rate in {epochs} equal epochs, youngest first",
            self._log_normal(name),
            given,
            f" at the present, then a {kind} field with global scale "
            f"{global_scale(epochs, slab, local_scales):.3g} and slab {slab:g}",
        )
        full = self._named(name)
        if given:
            level, multiple = given.variable(f"{full}_present", None, None), 1.0
        else:
            scale = {"default_transform": _SoftplusScale()} if name == "extinction" else {}
            level, multiple = (
                pm.LogNormal(f"{full}_relative", 0, SPREAD, **scale),
                scales.medians[name],
            )
        present = level if given else multiple * level
        grid = scales.origin_age, scales.n_older, epochs
        # Only with fossils may the youngest epochs be all but empty.
        is_sparse = self._by_means and self._settings.fossils
        younger = scales.n_tips - scales.n_older if is_sparse else None
        field = add_field(full, present, *grid, slab, "epoch", local_scales, self._scale, younger)
        if level in self.model.free_RVs:
            older = pt.concatenate(
                [pt.as_tensor(scales.n_tips, dtype="float64")[None], scales.n_older, [0.0]]
            )
            weights, unit = (older[:-1] - older[1:]) / older[0], scales.medians[name]
            unit = unit if name == "fossilization" else scales.medians["extinction"]
            own = Field(field.values, level, multiple, weights, unit)
            self.levels.setdefault(self._clade, {})[name] = own
        return field

    def _scale(self, name: str, length: int | None) -> TensorVariable:
        if not (given := self._replacement(name.removeprefix(self._named("")), "scale", length)):
            return half_cauchy(name, length)
        self.others[name] = "scale of the field's steps", given.words
        return given.variable(name, length, None)

    def _slots(
        self, name: str, youngest: Any, beta: Any, meaning: str, after: str = ""
    ) -> tuple[Slots, TensorVariable | None]:
        """With the variable of their ages, if its prior is replaced."""
        expected, oldest = self.options["expected_events"], self.scales.origin_age
        count = self._replacement(f"{name}_count", "count")
        age = self._replacement(f"{name}_age", "age")
        prior = count.count_prior() if count else poisson_counts(expected)
        slots, ages = Slots(self._named(name), (youngest, oldest), prior, beta), None
        where = f"Uniform({_shown(youngest, '.6g')}, {_shown(oldest, '.6g')})"
        if age:
            levels = age.levels_up_to(None if isinstance(oldest, TensorVariable) else oldest)
            self._check_span(age, NEGLIGIBLE)
            slots, where = replace(slots, span=(0, oldest), age_levels=levels), age.words
            ages = age.variable(slots.ages, slots.most, None)
        words = f"{count.words if count else f'Poisson({expected:g})'}, at ages {where}{after}"
        (self.others if count and count.is_fixed else self.parameters)[slots.count] = (
            self._within(meaning),
            words,
        )
        return slots, ages

    def _listed_extinctions(self) -> MassExtinctions | None:
        if not (listed := self._settings.mass_extinctions):
            return None
        meaning = "age of each mass extinction of unknown age, youngest first"
        ages = self.ages("mass_extinction_age", "unknown_event", listed, meaning)
        shown = ", ".join(x if x == "unknown" else f"{x:g}" for x in listed)
        kind: Kind = "chance" if self._settings.fossils else "survival"  # The first may be 0.
        given = self._replacement("survival", kind, len(listed))
        meaning = f"chance of surviving each mass extinction (ages: {shown})"
        self._describe("survival", meaning, "Uniform(0, 1)", given)
        dims = self._dimension("event", len(listed))
        if given:
            return MassExtinctions(ages, given.variable(self._named("survival"), len(listed), dims))
        return MassExtinctions(
            ages, pm.Uniform(self._named("survival"), 0, 1, shape=len(listed), dims=dims)
        )

    def _replacement(self, name: str, kind: Kind, length: int | None = None) -> Replacement | None:
        """A prior by a plain name is that of every part which has none by its own name."""
        names = [f"{self._clade or BACKBONE}_{name}"] * bool(self._settings.clades) + [name]
        self._names += names[::-1]
        if given := next(filter(None, map(self._given.get, names)), None):
            given.check(kind, length)
        return given

    def _describe(
        self, name: str, meaning: str, prior: str, given: Replacement | None, after: str = ""
    ) -> None:
        name, meaning = self._named(name), self._within(meaning)
        if given and given.is_fixed:
            self.others[name] = meaning, given.words
        else:
            self.parameters[name] = meaning, (given.words if given else prior) + after

    def _within(self, meaning: str) -> str:
        return f"{self._clade or BACKBONE}: {meaning}" if self._settings.clades else meaning

    def _check_span(self, given: Replacement, allowed: float) -> None:
        """Refuse a prior that has more than that share of its ages before the origin."""
        oldest = self.scales.origin_age
        if isinstance(oldest, TensorVariable):
            return
        if (share := 1 - given.share_below(np.array([oldest])).min()) > allowed:
            raise ValueError(
                f"The prior {given.words} puts {share:.1%} of {given.name} before the tree's "
                f"origin at {oldest:g}. Check the time unit, or cut it there with Truncated."
            )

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
