r"""A process as plain tensors, and the two functions of age from which all else follows.

With speciation rate λ, extinction rate μ, and K(a) the probability that a lineage passes the
sampling and all mass extinctions younger than a:

    R(a) = ln K(a) + ∫₀ᵃ (λ - μ)        F(a) = 1 + ∫₀ᵃ λ e^R

Every term of F is positive, so λ = μ, λ < μ, μ = 0 and λ = 0 are no special cases.

Time is cut into epochs. Within one, the integrals have a closed form for the epoch's mean rates.
Rates that change within epochs add a polynomial correction to it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from . import polynomials
from .logspace import (
    LOG_ZERO,
    SMALLEST,
    log_add,
    log_one_plus,
    or_impossible,
    safe_log,
    scaled_exprel,
)
from .parameters import known_value
from .running_sums import log_sum_before, sum_before
from .shapes import count_below, length, prepend, take

# Where R changes by more than this within an epoch, the polynomial follows e^R worse than no
# correction does, and may even turn negative. Such an epoch keeps its mean rates, so that a sampler
# far out in the tails still sees the density of some process and not a spurious peak.
LARGEST_CHANGE = 12.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """Epochs, youngest first, with their rates. Leading axes are batch axes, and broadcast.

    Attributes
    ----------
    ends : (..., epochs)
        The age at the old end of each epoch, which belongs to it.
    speciation, extinction : (..., epochs, points)
        The rates: one for each epoch, or their values at `polynomials.POINTS`.
    log_kept : (..., epochs)
        ln K within each epoch.
    valid : (...)
        Whether the parameters behind these tensors are in range.
    """

    ends: TensorVariable
    speciation: TensorVariable
    extinction: TensorVariable
    log_kept: TensorVariable
    valid: TensorVariable

    # The signature of the tensors, and how many of their axes are not batch axes.
    SIGNATURE = "(e),(e,p),(e,p),(e),()"
    CORE_AXES = 1, 2, 2, 1, 0

    @property
    def tensors(self) -> tuple[TensorVariable, ...]:
        return self.ends, self.speciation, self.extinction, self.log_kept, self.valid

    @property
    def n_epochs(self) -> int:
        return length(self.ends)

    @property
    def smooth(self) -> bool:
        """Whether rates change within epochs."""
        return length(self.speciation) > 1

    @cached_property
    def batch_zeros(self) -> TensorVariable:
        """Zeros with the batch shape."""
        firsts = (self.ends[..., 0], self.speciation[..., 0, 0], self.extinction[..., 0, 0])
        return sum(
            pt.zeros_like(x, "float64") for x in (*firsts, self.log_kept[..., 0], self.valid)
        )

    @property
    def batch_ndim(self) -> int:
        return self.batch_zeros.ndim

    def at(self, age: TensorVariable) -> "Place":
        """The process at ages that broadcast against the batch axes."""
        index = None if self.n_epochs == 1 else count_below(self.ends[..., :-1], age)
        return Place(self, index, age - _pick(self.starts, index))

    def requiring(self, condition: TensorVariable) -> "Timeline":
        """Copy the timeline, to be valid only where the condition holds too."""
        known = known_value(condition)
        if known is not None and known.all():
            return self
        return replace(self, valid=self.valid & condition)

    def where_valid(self, value: TensorVariable, otherwise: float) -> TensorVariable:
        """The value with the full batch shape, replaced where a parameter is out of range."""
        return pt.switch(self.valid, value + self.batch_zeros, otherwise)

    def log_probability(self, value: TensorVariable) -> TensorVariable:
        """Give a value as PyMC expects: -inf if impossible, or if a parameter is out of range."""
        return or_impossible(value + self.batch_zeros, self.valid)

    @cached_property
    def starts(self) -> TensorVariable:
        return prepend(0.0, self.ends[..., :-1])

    @cached_property
    def widths(self) -> TensorVariable:
        """The span of each epoch, and 0 for a last one that never ends."""
        # The infinity goes before any arithmetic: JAX would multiply it by a gradient of 0.
        return pt.switch(self.ends < np.inf, self.ends, self.starts) - self.starts

    @cached_property
    def births(self) -> "_EpochRate":
        return _EpochRate(self, self.speciation)

    @cached_property
    def deaths(self) -> "_EpochRate":
        return _EpochRate(self, self.extinction)

    @cached_property
    def net_rate(self) -> TensorVariable:
        """The mean of λ - μ in each epoch."""
        return self.births.mean - self.deaths.mean

    @cached_property
    def log_growth(self) -> TensorVariable:
        """R at the young end of each epoch."""
        if self.n_epochs == 1:
            return self.log_kept
        return self.log_kept + sum_before(self.net_rate * self.widths, self.n_epochs)

    @cached_property
    def log_f(self) -> TensorVariable:
        """ln F at the young end of each epoch."""
        return log_sum_before(self.births.log_gains, self.n_epochs, first=0)

    @cached_property
    def log_lost(self) -> TensorVariable:
        """ln Σ (1 - s) e^R over the sampling and the mass extinctions up to each epoch."""
        log_survival = self.log_kept - prepend(0.0, self.log_kept[..., :-1])
        share = -pt.expm1(log_survival)
        terms = pt.switch(share > 0, safe_log(share) + self.log_growth - log_survival, LOG_ZERO)
        return log_add(terms, log_sum_before(terms, self.n_epochs))

    @cached_property
    def bend(self) -> "_Bend":
        return _Bend(self)


class _Bend:
    """How R departs, within each epoch of a smooth timeline, from a straight line."""

    def __init__(self, timeline: Timeline) -> None:
        widths = timeline.widths[..., None]
        deviation = timeline.speciation - timeline.extinction - timeline.net_rate[..., None]
        bend = widths * pt.dot(deviation, polynomials.TO_INTEGRALS)
        line = widths * timeline.net_rate[..., None] * polynomials.POINTS
        change = (pt.abs(line) + pt.abs(bend)).max(axis=-1, keepdims=True)
        self.resolved = change < LARGEST_CHANGE
        self.line = self.where_resolved(line)
        self.at_points = self.where_resolved(bend)
        self.mean_slope = pt.dot(self.where_resolved(deviation), polynomials.TO_RUNNING_MEAN)

    def where_resolved(self, x: TensorVariable) -> TensorVariable:
        return pt.switch(self.resolved, x, 0.0)


class _EpochRate:
    """λ or μ by epoch, and its integral against e^R."""

    def __init__(self, timeline: Timeline, values: TensorVariable) -> None:
        self.timeline = timeline
        self.values = values
        self.mean = (
            (values * polynomials.WEIGHTS).sum(axis=-1) if timeline.smooth else values[..., 0]
        )
        self.log_mean = safe_log(self.mean)

    @cached_property
    def log_integral(self) -> TensorVariable:
        """ln ∫ rate e^R from the present to the young end of each epoch."""
        return log_sum_before(self.log_gains, self.timeline.n_epochs)

    @cached_property
    def log_gains(self) -> TensorVariable:
        """ln ∫ rate e^R over each epoch."""
        return _WholeEpochs(self.timeline).log_gain(self)

    @cached_property
    def deviation(self) -> TensorVariable:
        """The polynomial of the rate less its mean."""
        values = self.timeline.bend.where_resolved(self.values - self.mean[..., None])
        return pt.dot(values, polynomials.TO_POLYNOMIAL)

    @cached_property
    def mean_excess(self) -> TensorVariable:
        """The running mean of what the mean rates miss of rate e^R, in units of its first value."""
        bend = self.timeline.bend
        relative = self.values / pt.switch(self.mean > SMALLEST, self.mean, 1.0)[..., None]
        excess = bend.where_resolved(pt.exp(bend.line) * (relative * pt.exp(bend.at_points) - 1))
        return pt.dot(excess, polynomials.TO_RUNNING_MEAN)


class Place:
    """The process at some ages, each given as an epoch and an offset from its young end."""

    def __init__(
        self, timeline: Timeline, index: TensorVariable | None, offset: TensorVariable
    ) -> None:
        self.timeline = timeline
        self.index = index
        self.offset = offset

    def pick(self, table: TensorVariable) -> TensorVariable:
        """The entries of a table by epoch that belong to these ages."""
        return _pick(table, self.index)

    def evaluate(self, coefficients: TensorVariable) -> TensorVariable:
        """The value of each epoch's polynomial at these ages."""
        return (take(coefficients, self.index, row_ndim=1) * self._powers).sum(axis=-1)

    @cached_property
    def log_growth(self) -> TensorVariable:
        """R."""
        value = self.pick(self.timeline.log_growth) + self._linear_change
        if self.timeline.smooth:
            value += self.offset * self.evaluate(self.timeline.bend.mean_slope)
        return value

    @cached_property
    def log_f_minus_one(self) -> TensorVariable:
        """ln(F - 1)."""
        return self._log_integral(self.timeline.births)

    @cached_property
    def log_f(self) -> TensorVariable:
        """ln F. Every node needs it, so it takes no more logarithms than it must."""
        timeline = self.timeline
        log_scale, span = self._span(timeline.births)
        log_start = timeline.births.log_mean + timeline.log_growth
        if self.index is None:
            return log_one_plus(self.pick(log_start) + log_scale, span)
        before = timeline.log_f
        return self.pick(before) + log_one_plus(self.pick(log_start - before) + log_scale, span)

    @cached_property
    def log_g(self) -> TensorVariable:
        """ln G, where G = 1 - 1/F."""
        return -log_add(-self.log_f_minus_one, 0.0)

    @cached_property
    def log_speciation(self) -> TensorVariable:
        """ln λ."""
        births = self.timeline.births
        if self.timeline.smooth:
            return safe_log(self.pick(births.mean) + self.evaluate(births.deviation))
        return self.pick(births.log_mean)

    @cached_property
    def log_survival(self) -> TensorVariable:
        """ln S = R - ln F: the chance that a lineage of this age has sampled descendants."""
        return self.log_growth - self.log_f

    @cached_property
    def log_extinction(self) -> TensorVariable:
        """ln(1 - S).

        Where S is near 1 the difference would cancel. There F - e^R is summed from its positive
        terms: ∫ μ e^R, and (1 - s) e^R for the sampling and each mass extinction.
        """
        lost = log_add(self._log_integral(self.timeline.deaths), self.pick(self.timeline.log_lost))
        unlikely = self.log_survival < -1
        direct = pt.log1p(-pt.exp(pt.switch(unlikely, self.log_survival, -1.0)))
        return pt.switch(unlikely, direct, lost - self.log_f)

    @cached_property
    def log_single(self) -> TensorVariable:
        """ln P1 = R - 2 ln F: the chance of exactly one sampled descendant."""
        return self.log_growth - 2 * self.log_f

    def log_gain(self, rate: _EpochRate) -> TensorVariable:
        """ln ∫ rate e^R from the young end of the epoch."""
        log_scale, span = self._span(rate)
        log_start = self.pick(rate.log_mean + self.timeline.log_growth)
        return pt.maximum(log_start + log_scale + safe_log(span), LOG_ZERO)

    def _span(self, rate: _EpochRate) -> tuple[TensorVariable, TensorVariable]:
        """Divide `_log_integral` by the mean rate and the first e^R: a log scale and a factor."""
        log_scale, shape = scaled_exprel(self._linear_change)
        if self.timeline.smooth:
            shape = pt.maximum(shape + self.evaluate(rate.mean_excess) * pt.exp(-log_scale), 0.0)
        return log_scale, shape * self.offset

    def _log_integral(self, rate: _EpochRate) -> TensorVariable:
        if self.index is None:
            return self.log_gain(rate)
        return log_add(self.pick(rate.log_integral), self.log_gain(rate))

    @cached_property
    def _linear_change(self) -> TensorVariable:
        return self.pick(self.timeline.net_rate) * self.offset

    @cached_property
    def _powers(self) -> TensorVariable:
        width = self.pick(self.timeline.widths)
        return polynomials.powers(self.offset / pt.switch(width > 0, width, np.float64(1)))


class _WholeEpochs(Place):
    """The old end of every epoch, on the last axis."""

    def __init__(self, timeline: Timeline) -> None:
        super().__init__(timeline, None, timeline.widths)

    def pick(self, table: TensorVariable) -> TensorVariable:
        return table

    def evaluate(self, coefficients: TensorVariable) -> TensorVariable:
        return coefficients.sum(axis=-1)


def _pick(table: TensorVariable, index: TensorVariable | None) -> TensorVariable:
    return table[..., 0] if index is None else take(table, index)
