"""A model made ready for sampling: what all of its chains share."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ..likelihood.loop.history import MASS
from .density import ModelDensity
from .gaps import PriorMap, crossings_of
from .history import SCALE, Layout
from .layout import find_layout
from .modes import Mixture, mixture_of
from .new_events import broad_tables
from .nuts import DEEPEST, Target
from .schedule import Schedule
from .tempering import N_STATES, UNITS, Draws, Replicas, SweepPlan, advance

# The flattest likelihood is as informative as this many observations, or else a third of them. A
# small tree is nearly flat as it is.
_FLATTEST_OBSERVATIONS = 150

# In place of a start that the prior rules out, this many of its draws are tried.
_TRIED = 100

# `SweepPlan.event_cost`. Shifts that change little are cheap already, so with the higher figure the
# flatter chains fill up with them, and seldom swap with the posterior.
_EVENT_COST, _SHIFT_COST = 2.0, 0.7

_OPTIMISER_STEPS = 30
_NO_MIXTURE = mixture_of([])


class Sampler:
    """The compiled density, its layout around the `start`, and the plan of a sweep.

    Parameters
    ----------
    n_observations
        The number of node ages and other values in the likelihood.
    always_nuts
        Otherwise NUTS is left out where the other moves serve every coordinate.
    may_have_mirror
        Whether the search for modes must also start from the prior of the rates.
    prior
        The map of the prior around this start, if there is one already.

    Attributes
    ----------
    count_priors
        For the coordinate of each scan's number of events, the prior of 0, 1, 2, ... events.
    typical
        The number of free ages that the prior expects, by history and kind.
    """

    def __init__(
        self,
        density: ModelDensity,
        start: NDArray,
        n_observations: int,
        *,
        target_accept: float = 0.8,
        max_treedepth: int = 10,
        always_nuts: bool = False,
        may_have_mirror: bool = False,
        prior: PriorMap | None = None,
    ) -> None:
        self.may_have_mirror = may_have_mirror
        self.density, self.start, self._data = density, start, density.data()
        self.prior = prior = prior or PriorMap(density, start)
        # PyMC starts a mixture at its mean, which may lie in a gap.
        if prior.gaps or not np.isfinite(self.evaluate(start[None])[0, 0]):
            starts = np.vstack([start, prior.points[:_TRIED]])
            heights = np.nan_to_num(self.evaluate(starts)[:, 0], nan=-np.inf, neginf=-np.inf)
            if heights.max() == -np.inf:
                raise ValueError("The prior density is 0 at the starting point. See model.debug().")
            self.start = start = starts[heights.argmax()]
        self.layout: Layout = find_layout(density, self._data, start, prior)
        self.schedule = schedule = Schedule(self.layout, density.n_smooth, prior)
        self.count_priors: dict[int, NDArray] = {}
        self.typical = schedule.slots * schedule.owned
        for place in map(tuple, np.argwhere(schedule.counters >= 0)):
            axis, numbers = schedule.counters[place], np.arange(schedule.slots[place] + 1)
            points = np.tile(start, (len(numbers), 1))
            points[:, axis] = numbers
            heights = self.evaluate(points)[:, 0]
            weights = np.nan_to_num(np.exp(heights - np.nanmax(heights)))
            self.count_priors[axis] = weights / weights.sum()
            self.typical[place] = max(round(numbers @ self.count_priors[axis]), 1)

        self.uses_nuts = density.n_smooth > 0 and (always_nuts or schedule.needs_gradient)
        self.sweep = schedule.sweep(self.typical, min(max_treedepth, DEEPEST) * self.uses_nuts)
        # With several events a chain may look well mixed only as it has not left its mode yet.
        sweeps = 1 if schedule.wide or self.typical.sum() < 2 else 3
        self.plan = SweepPlan(
            schedule.table([], False),
            broad_tables(self.layout),
            sweeps,
            float(n_observations or 3 * _FLATTEST_OBSERVATIONS),
            event_cost=_SHIFT_COST if self._scans_rates else _EVENT_COST,
            target_accept=float(target_accept),
            crossings=crossings_of(prior.gaps),
        )
        # Compile here, and not in the process of each chain.
        self.advance(self.plan, self.replicas(np.ones(1), start), 0, np.random.default_rng(0))

    @property
    def has_present_data(self) -> bool:
        return np.array_equal(self._data, self.density.data(), equal_nan=True)

    @property
    def seeks_mirror(self) -> bool:
        """Whether there is a search for modes, and its starts from the prior cover every rate."""
        return self.may_have_mirror and not self.schedule.wide and not self._scans_rates

    @property
    def _scans_rates(self) -> bool:
        return bool((np.delete(self.schedule.counters, MASS, axis=1) >= 0).any())

    def evaluate(self, points: NDArray) -> NDArray:
        """The log prior and the log likelihood of each row."""
        return self.density.evaluator(self._data)(points)[:, :2]

    def log_density(self, points: NDArray) -> NDArray:
        """The log posterior density of each row, up to a constant."""
        return self.evaluate(points).sum(axis=1)

    def first_point(self, rng: np.random.Generator, apart: bool) -> NDArray:
        """Where a chain starts: anywhere in the prior if they start `apart`, or near `start`."""
        if apart and (drawn := self.prior.scattered(self.log_density, rng)) is not None:
            return drawn
        change = np.minimum(self.layout.properties[:, SCALE], 1) * ~self.density.integer
        change = change * rng.uniform(-1, 1, len(change))
        points = self.start + np.outer([1, 0.3, 0.1, 0], change)
        possible = np.isfinite(self.log_density(points))
        if not possible.any():
            raise ValueError("The data are impossible at the starting point. See model.debug().")
        return points[possible.argmax()]

    def optimised(self, point: NDArray) -> NDArray:
        """The point with its smooth coordinates near where they fit its others best."""
        evaluate, size = self.density.evaluator(self._data, gradient=True), self.density.n_smooth
        scales, best, lowest = self.layout.properties[:size, SCALE], point, np.inf

        def loss(steps: NDArray) -> tuple[float, NDArray]:
            nonlocal best, lowest
            moved = np.r_[point[:size] + scales * steps, point[size:]]
            [results] = evaluate(moved[None])[:, : 2 + size]
            if not np.isfinite(results).all():
                return 1e100, np.zeros(size)
            if (value := -results[0] - results[1]) < lowest:
                best, lowest = moved, value
            return value, -results[2:] * scales

        options = {"maxfun": _OPTIMISER_STEPS, "gtol": 0.05}
        minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
        return best

    def counts_at(self, points: NDArray) -> NDArray:
        """The numbers of free ages in use, by history and kind."""
        slots, counters = self.schedule.slots, self.schedule.counters
        return np.where(counters < 0, slots, points[..., counters]).astype(int)

    def advance(
        self,
        plan: SweepPlan,
        replicas: Replicas,
        number: int,
        rng: np.random.Generator,
        mixture: Mixture | None = None,
    ) -> Draws:
        """Move the replicas in place, for that many draws."""
        density, draws = self.density, Draws.empty(self.layout, number)
        addresses = density.value[0], density.gradient[0] if self.uses_nuts else 0
        target = Target(*addresses, self._data, np.empty(density.n_results))
        advance(target, self.layout, plan, mixture or _NO_MIXTURE, replicas, rng, draws)
        density.raise_errors()
        return draws

    def replicas(self, powers: NDArray, point: NDArray) -> Replicas:
        """Make new replicas, all at one point."""
        moments = np.zeros((len(powers), 4, self.density.n_smooth))
        moments[:, UNITS] = 0.01
        points = np.tile(point, (len(powers), 1))
        return Replicas(powers, points, np.zeros((len(powers), N_STATES)), moments)

    def first_powers(self) -> NDArray:
        """Neighbours swap about half of the time if they differ by e^(1.5 / √dimension)."""
        dimension = 2 + 2 * self.typical.sum() + min(len(self.layout.others), 8)
        number = self.plan.n_observations
        depth = math.log(max(number / _FLATTEST_OBSERVATIONS, min(1.2 + number / 80, 3)))
        return np.exp(-np.linspace(0, depth, 1 + math.ceil(depth * math.sqrt(dimension) / 1.5)))
