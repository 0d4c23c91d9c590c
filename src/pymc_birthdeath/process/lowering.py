"""From the parts of a process to a `Timeline`, or to a `FossilTimeline`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import equal_computations
from pytensor.tensor import TensorVariable

from . import polynomials
from .events import MassExtinctions, sort_ages
from .fossil_timeline import FossilTimeline
from .logspace import safe_log
from .parameters import LEVEL, NOT_NEGATIVE, PROBABILITY, known_value, present_value
from .rates import Rate
from .running_sums import sum_before
from .shapes import append, concatenate, length, prepend, static_shape, with_last_axes
from .timeline import Timeline

# Smooth rates are integrated over these shares of the oldest age, cut again at every break. The
# error stays below 1e-8 while R and ln(rate) change by less than about 4 in each, or 100 in all.
_GRID = np.concatenate([[1 / 192, 1 / 96, 1 / 48], np.arange(1, 25) / 24])


def lower(
    speciation: Rate,
    extinction: Rate,
    events: MassExtinctions | None,
    sampling: TensorVariable,
    oldest_age: TensorVariable,
    resolution: int,
    cuts: Sequence[TensorVariable] = (),
) -> Timeline:
    """The timeline of a process, good from the present back to `oldest_age`."""
    grid = _Grid([speciation, extinction], events, oldest_age, resolution, cuts)
    births, deaths = speciation._at(grid.ages), extinction._at(grid.ages)
    valid = speciation._valid & extinction._valid & PROBABILITY.contains(sampling)
    for rates in births, deaths:
        valid &= NOT_NEGATIVE.contains(rates).all(axis=-1)
    log_kept = pt.log(sampling)[..., None] + np.zeros(length(grid.ends))
    if events is not None:
        valid &= events._is_valid(PROBABILITY)
        deaths = deaths + events._extra_extinction(grid.ages)
        log_kept = log_kept + events._log_survival(grid.ends)
    log_kept = with_last_axes(log_kept, length(grid.ends))
    return Timeline(grid.ends, grid.by_epoch(births), grid.by_epoch(deaths), log_kept, valid)


def lower_with_fossils(
    rates: Sequence[Rate],
    events: MassExtinctions | None,
    sampling: TensorVariable,
    oldest_age: TensorVariable,
    resolution: int,
    cuts: Sequence[TensorVariable] = (),
) -> FossilTimeline:
    """Build a timeline from the rates of speciation, extinction, fossilization and removal."""
    grid = _Grid(rates, events, oldest_age, resolution, cuts)
    size, valid = length(grid.ends), LEVEL.contains(sampling)
    births, deaths, fossils, removal = (rate._at(grid.ages) for rate in rates)
    for rate, values in zip(rates, (births, deaths, fossils, removal), strict=True):
        valid &= rate._valid & NOT_NEGATIVE.contains(values).all(axis=-1)
    valid &= (removal <= 1).all(axis=-1)
    log_survival = pt.constant(np.zeros(size))
    if events is not None:
        valid &= events._is_valid(LEVEL if events._timing.duration is None else PROBABILITY)
        deaths = deaths + events._extra_extinction(grid.ages)
        log_survival = with_last_axes(log_survival + events._log_survival_between(grid.ends), size)
    births, deaths, fossils, removal = map(grid.by_epoch, (births, deaths, fossils, removal))
    log_kept = safe_log(sampling)[..., None] + log_survival + sum_before(log_survival, size)
    living = Timeline(
        grid.ends, births, deaths + removal * fossils, with_last_axes(log_kept, size), valid
    )
    return FossilTimeline(living, deaths, fossils, removal, log_survival, sampling)


class _Grid:
    """The `ends` of the epochs, and the `ages` at which the rates are taken."""

    def __init__(self, rates: Sequence[Rate], *arguments: Any) -> None:
        self.ends = self.ages = epoch_ends(rates, *arguments)
        self._smooth = not all(rate._stepwise for rate in rates)
        if self._smooth:
            self.ages = subdivide(self.ends, polynomials.POINTS)

    def by_epoch(self, rates: TensorVariable) -> TensorVariable:
        rates = with_last_axes(rates + np.zeros(length(self.ages)), length(self.ages))
        if not self._smooth:
            return rates[..., None]
        shape = (length(self.ends), polynomials.N_POINTS)
        return with_last_axes(rates.reshape((*static_shape(rates)[:-1], *shape)), *shape)


def epoch_ends(
    rates: Sequence[Rate],
    events: MassExtinctions | None,
    oldest_age: TensorVariable,
    resolution: int,
    cuts: Sequence[TensorVariable] = (),
) -> TensorVariable:
    """The breaks of stepwise rates. Smooth ones have the grid too, and any further `cuts`."""
    breaks = [x for rate in rates for x in rate._breaks] + (events._timing.breaks if events else [])
    breaks = _distinct([vector for vector in breaks if length(vector)])
    if all(rate._stepwise for rate in rates):
        return append(_merge(breaks, np.inf), np.inf)
    horizon = horizon_of(oldest_age)
    if (oldest := present_value(horizon)) is not None:
        for rate in rates:
            rate._check_span(float(oldest))

    def up_to_horizon(*inner: TensorVariable) -> TensorVariable:
        return folded(concatenate([_merge(inner, horizon), horizon[None]]))

    if resolution == 1:
        return up_to_horizon(*breaks, horizon * _GRID[:-1], *cuts)
    shares = np.arange(1, resolution + 1) / resolution
    ends = subdivide(up_to_horizon(*breaks, horizon * _GRID[:-1]), shares)
    return up_to_horizon(ends[..., :-1], *cuts) if cuts else ends


def _distinct(breaks: list[TensorVariable]) -> list[TensorVariable]:
    """Without repeats, as where both rates shift at the same ages."""
    return [
        vector
        for index, vector in enumerate(breaks)
        if not any(equal_computations([vector], [other]) for other in breaks[:index])
    ]


def horizon_of(oldest_age: TensorVariable) -> TensorVariable:
    """A scalar that no age exceeds. It places the grid, and so needs no gradient."""
    known = known_value(oldest_age)
    if known is not None:
        return pt.constant(np.float64(known.max(initial=0.0)))
    return disconnected_grad(oldest_age.max())


def _merge(breaks: Sequence[TensorVariable], limit: TensorVariable | float) -> TensorVariable:
    """All breaks in ascending order, kept between the present and the limit."""
    if not breaks:
        return pt.constant(np.zeros(0))
    ages = pt.clip(concatenate(list(breaks)), 0.0, limit)
    known = known_value(ages)
    if known is None:
        return sort_ages(ages)
    if known.ndim > 1:
        return pt.constant(np.sort(known, axis=-1))
    return pt.constant(np.unique(known[known < np.asarray(known_value(pt.as_tensor(limit)))]))


def subdivide(ends: TensorVariable, shares: np.ndarray) -> TensorVariable:
    """The ages at the given shares of each epoch, as one vector."""
    starts = prepend(0.0, ends[..., :-1])[..., None]
    # Measured from the old end, so that a share of 1 gives back exactly that age.
    ages = ends[..., None] - (ends[..., None] - starts) * (1 - shares)
    size = length(ends) * len(shares)
    return folded(with_last_axes(ages.reshape((*static_shape(ends)[:-1], size)), size))


def folded(ages: TensorVariable) -> TensorVariable:
    """Make ages a constant, if they can never change."""
    known = known_value(ages)
    return ages if known is None else pt.constant(known)
