r"""A process that leaves fossils as plain tensors, and the chance that a lineage leaves a sample.

Fossils are found at the rate ψ. With S = U/F for the chance of any sample, E = V/F for that of
none, and F = U + V, the equation of E becomes linear:

    U' = (λ - μ) U + ψ V        V' = μ U - ψ V        U(0) = ρ,  V(0) = 1 - ρ

A mass extinction moves the share 1 - s of U to V. No term is negative, so neither S nor E needs a
subtraction. Constant rates multiply (U, V) by a matrix that has a closed form. Smooth rates are
taken in short panels, each as two constant halves, which is a Magnus method of the fourth order.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from . import polynomials
from .logspace import SMALLEST, safe_log
from .running_sums import sum_before
from .shapes import static_shape, take, with_last_axes
from .timeline import Timeline

# Each epoch of a smooth timeline has this many panels. The error falls with its fourth power.
PANELS = 8

# A panel's rates are taken at these shares of it. Each row of weights gives the rate of one half.
GAUSS = 0.5 + np.array([-1, 1]) / math.sqrt(12)
HALVES = 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(3)

# The decaying part of a solution is kept above e^-this, so that F cannot underflow to 0. That
# matters only where μ or ψ is exactly 0, and the other rates give hundreds of events in an epoch.
LARGEST_DECAY = 690.0


@dataclass(frozen=True, eq=False)
class FossilTimeline:
    """Epochs, youngest first, as in `Timeline`.

    Attributes
    ----------
    living
        The timeline of the living sample, to which a removed lineage is as one that died. It has
        the ends of the epochs, the speciation rates, and whether the parameters are in range.
    extinction, fossilization, removal : (..., epochs, points)
    log_survival : (..., epochs)
        That of the mass extinctions at the young end of each epoch.
    sampling : (...)
    """

    living: Timeline
    extinction: TensorVariable
    fossilization: TensorVariable
    removal: TensorVariable
    log_survival: TensorVariable
    sampling: TensorVariable

    # How many axes of the tensors beside those of `living` are not batch axes.
    CORE_AXES = 2, 2, 2, 1, 0

    @property
    def tensors(self) -> tuple[TensorVariable, ...]:
        return self.extinction, self.fossilization, self.removal, self.log_survival, self.sampling

    @property
    def ends(self) -> TensorVariable:
        return self.living.ends

    @property
    def smooth(self) -> bool:
        return self.living.smooth

    def requiring(self, condition: TensorVariable) -> "FossilTimeline":
        return replace(self, living=self.living.requiring(condition))

    def at(self, age: TensorVariable) -> "FossilPlace":
        """The process at ages that broadcast against the batch axes."""
        return FossilPlace(self, age)

    @property
    def n_panels(self) -> int:
        """The number in each epoch."""
        return PANELS if self.smooth else 1

    @cached_property
    def edges(self) -> "State":
        """The solution at the young end of each panel, past any mass extinction there."""
        size, kept = self.living.n_epochs * self.n_panels, self.sampling[..., None]
        first = State(pt.zeros_like(kept), kept, 1 - kept, pt.zeros_like(kept))
        firsts = np.arange(self.n_panels) == 0
        log_survival = self._flat(self.log_survival[..., None] * firsts)
        first = first.thinned(log_survival[..., :1])
        if size == 1:
            return first

        # The images of both unit vectors under each panel and the event at its old end.
        columns = np.eye(2).reshape(2, 2, *[1] * (self.living.batch_ndim + 1))
        zero = pt.constant(np.float64(0))
        state = State(zero, pt.constant(columns[0]), pt.constant(columns[1]), zero)
        widths = self._flat(self.living.widths[..., None] + np.zeros(self.n_panels))
        span = widths[..., :-1] / (2 * PANELS if self.smooth else 1)
        for rates in self._panel_rates():
            state = state.advanced([x[..., :-1] for x in rates], span)
        state = _running_products(state.thinned(log_survival[..., 1:]), size - 1)

        weights = pt.stack(pt.broadcast_arrays(first.sampled, first.unsampled, state.log_f[0])[:2])
        log_f, sampled, unsampled = _mixed(state[:3], weights)
        before = sum_before(pt.concatenate([state.growth, state.growth[..., :1]], axis=-1), size)
        pairs = zip(first[:3], (log_f, sampled, unsampled), strict=True)
        joined = (pt.concatenate([x + pt.zeros_like(y[..., :1]), y], axis=-1) for x, y in pairs)
        return State(*(with_last_axes(x, size) for x in (*joined, before)))

    @property
    def rates(self) -> tuple[TensorVariable, ...]:
        return self.living.speciation, self.extinction, self.fossilization

    def _panel_rates(self) -> list[list[TensorVariable]]:
        """λ, μ and ψ by panel: for the whole of it, or for each of its halves."""
        if not self.smooth:
            return [[x[..., 0] for x in self.rates]]
        shares = (np.arange(PANELS)[:, None] + GAUSS) / PANELS
        basis = (2 * shares[..., None] - 1) ** np.arange(polynomials.N_POINTS)
        to_halves = np.einsum("pc,ngc,hg->hpn", polynomials.TO_POLYNOMIAL, basis, HALVES)
        return [
            [self._flat(not_negative(pt.dot(x, to_half))) for x in self.rates]
            for to_half in to_halves
        ]

    def _flat(self, by_panel: TensorVariable) -> TensorVariable:
        size = self.living.n_epochs * self.n_panels
        return with_last_axes(by_panel.reshape((*static_shape(by_panel)[:-2], size)), size)


class State(NamedTuple):
    """ln F, S and E at some ages, and the integral W of λ - μ - ψ up to them."""

    log_f: TensorVariable
    sampled: TensorVariable
    unsampled: TensorVariable
    growth: TensorVariable

    def thinned(self, log_survival: TensorVariable) -> "State":
        """Past a mass extinction."""
        lost = -pt.expm1(log_survival) * self.sampled
        return self._replace(
            sampled=pt.exp(log_survival) * self.sampled, unsampled=self.unsampled + lost
        )

    def advanced(self, rates: Iterable[TensorVariable], span: TensorVariable) -> "State":
        """After a span in which λ, μ and ψ are constant.

        With c = (λ - μ - ψ)/2, h = (λ - μ + ψ)/2 and q² = h² + μψ, the matrix is e^(cu) times
        cosh(qu) I + sinh(qu)/q [[h, ψ], [μ, -h]]. Below qu = 1 those are series in q², which need
        no root. Above, the growing exponential is taken out, which leaves no negative term.
        """
        births, deaths, fossils = rates
        centre, half = (births - deaths - fossils) / 2, (births - deaths + fossils) / 2
        both = deaths * fossils
        square = half * half + both
        is_short = square * span * span < 1
        near = pt.switch(is_short, square * span * span, 0.0)
        cosh, sinh = (_series(near, first) for first in (0, 1))

        root = pt.sqrt(pt.switch(is_short, 1.0, square))
        decay = pt.exp(-pt.minimum(2 * root * span, LARGEST_DECAY))
        larger = root + pt.switch(half >= 0, half, -half)  # `abs` has no gradient at 0.
        smaller = both / larger
        mixing = pt.switch(is_short, sinh * span, (1 - decay) / (2 * root))
        own = pt.switch(is_short, cosh, decay)
        of_sampled = pt.switch(is_short, half, pt.switch(half >= 0, larger, smaller))
        of_unsampled = pt.switch(is_short, -half, pt.switch(half >= 0, smaller, larger))

        sampled = (own + of_sampled * mixing) * self.sampled + fossils * mixing * self.unsampled
        unsampled = (own + of_unsampled * mixing) * self.unsampled + deaths * mixing * self.sampled
        total = sampled + unsampled
        log_f = self.log_f + (centre + pt.switch(is_short, 0.0, root)) * span + pt.log(total)
        return State(log_f, sampled / total, unsampled / total, self.growth + 2 * centre * span)


class FossilPlace:
    """The process at some ages."""

    def __init__(self, timeline: FossilTimeline, age: TensorVariable) -> None:
        self.timeline, self.living = timeline, timeline.living.at(age)
        index: Any = self.living.index
        self._panel = index
        if timeline.smooth:
            width = self.living.pick(timeline.living.widths)
            self._share = self.living.offset / pt.switch(width > 0, width, 1.0)
            inner = pt.clip(disconnected_grad(self._share * PANELS).astype("int64"), 0, PANELS - 1)
            self._first_share, self._panel = inner / PANELS, index * PANELS + inner
            self._span = self.living.offset - self._first_share * width

    @cached_property
    def state(self) -> State:
        timeline, panel = self.timeline, self._panel
        state = State(*(x[..., 0] if panel is None else take(x, panel) for x in timeline.edges))
        if not timeline.smooth:
            return state.advanced(map(self.rate, timeline.rates), self.living.offset)
        shares = (self._first_share + x * (self._share - self._first_share) for x in GAUSS)
        young, old = ([self.rate(x, share) for x in timeline.rates] for share in shares)
        for first, second in HALVES:
            rates = (not_negative(first * x + second * y) for x, y in zip(young, old, strict=True))
            state = state.advanced(rates, self._span / 2)
        return state

    def rate(self, values: TensorVariable, share: TensorVariable | None = None) -> TensorVariable:
        """One of the timeline's rates at these ages, or at other shares of their epochs."""
        if not self.timeline.smooth:
            return self.living.pick(values[..., 0])
        # The first value is kept apart, so that a constant, such as a removal of 1, stays exact.
        changes = pt.dot(values - values[..., :1], polynomials.TO_POLYNOMIAL)
        powers = polynomials.powers(self._share if share is None else share)
        change = (take(changes, self.living.index, row_ndim=1) * powers).sum(axis=-1)
        return self.living.pick(values[..., 0]) + change


def _series(square: TensorVariable, first: int) -> TensorVariable:
    """cosh x, or with `first` = 1 sinh(x)/x, from x² below 1."""
    total: Any = 0.0
    for order in range(first + 18, -1, -2):
        total = 1 / math.factorial(order) + square * total
    return total


def not_negative(rate: TensorVariable) -> TensorVariable:
    """A half's rate is negative only where the rate changes 14-fold in a panel."""
    return pt.switch(rate < 0, 0.0, rate)


def _running_products(steps: State, size: int) -> State:
    """From the images of the unit vectors (first axis) under each step, to those under all so far.

    The matrices do not commute, so the number of steps that each one covers is doubled in turn.
    """
    log_f, sampled, unsampled = pt.broadcast_arrays(*steps[:3])
    stacked, places = pt.stack([log_f, sampled, unsampled]), np.arange(size)
    for level in range((size - 1).bit_length()):
        earlier = stacked[..., np.maximum(places - 2**level, 0)]
        later = [stacked[row][:, None] for row in range(3)]
        log_f, sampled, unsampled = _mixed(later, earlier[1:])
        product = pt.stack([earlier[0] + log_f, sampled, unsampled])
        stacked = pt.switch(places < 2**level, stacked, product)
    return State(stacked[0], stacked[1], stacked[2], steps.growth)


def _mixed(images: Sequence[TensorVariable], weights: TensorVariable) -> tuple[TensorVariable, ...]:
    """From ln F, S and E of both unit vectors (first axis), those of their weighted sum."""
    shift = disconnected_grad((images[0] + safe_log(weights)).max(axis=0))
    parts = weights * pt.exp(pt.minimum(images[0] - shift, LARGEST_DECAY))
    total = parts.sum(axis=0) + SMALLEST
    sampled, unsampled = ((parts * x).sum(axis=0) / total for x in images[1:3])
    return shift + pt.log(total), sampled, unsampled
