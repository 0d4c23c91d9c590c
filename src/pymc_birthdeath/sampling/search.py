"""The search for modes: short chains from random events, each of which describes where it ends."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ..likelihood.loop.history import AGE, EXTINCTION, MASS, SIZE
from .history import ABOUT, CUMULATIVE, INTEGER, LENGTH, LOG_VALUE, OLDEST, POSITION, SIGN
from .modes import Mode, distinct
from .new_events import YOUNGEST_SHARE
from .sampler import Sampler
from .schedule import Move
from .tempering import Draws

# A round starts this many chains for each event that the prior expects, or discrete coordinate.
_STARTS_PER_EVENT = 16
_MOST_STARTS = 160

# Where a shrinking clade may fit as well as a growing one, this many more start from the prior.
_PRIOR_STARTS = 48

# There are up to this many rounds, until the heaviest mode has been found twice.
_ROUNDS = 3

# A chain has this many sweeps to fit its rates, then to move its ages too, then to describe a mode.
_FITTING, _CLIMBING, _DESCRIBING = 30, 60, 160

# A mode may be narrower than the finest step, as under a tight hierarchical prior. Its spread, and
# so its mass, would then seem to be nil. So while some coordinate has moved fewer times than this,
# the description is repeated with steps down to these shares of the finest.
_FEWEST_MOVES, _FINER = 8, (1.0, 0.03, 0.001)

# With a gradient, an optimiser fits the smooth coordinates instead, this many times on the way.
_TURNS = 4

# One that has climbed to no nearer than this to the best log density is given up.
_HOPELESS = 20.0


class Search:
    """The modes of one chain's model."""

    def __init__(self, sampler: Sampler, surrogate: bool, rng: np.random.Generator) -> None:
        self._sampler, self._surrogate, self._rng = sampler, surrogate, rng
        self._layout, self._schedule = sampler.layout, sampler.schedule

    def run(self, visited: Draws, held: NDArray) -> list[Mode]:
        """Search from random events, a chain's draws and the points that it holds.

        The heaviest mode comes first.
        """
        n_events = max(1, int(self._sampler.typical.sum()) + len(self._schedule.rough))
        number, best = min(_STARTS_PER_EVENT * n_events, _MOST_STARTS), -np.inf
        found, modes = list[Mode](), list[Mode]()
        for _ in range(_ROUNDS):
            rows = self._rng.integers(len(visited.points), size=number)
            # In a Latin hypercube, no wide range of an age is left out by chance.
            strata = self._rng.random((number, held.shape[1])).argsort(axis=0)
            levels = (strata + self._rng.random(strata.shape)) / number
            starts = list(map(self._start, visited.points[rows], visited.histories[rows], levels))
            if self._sampler.may_have_mirror:
                starts += [self._from_prior(starts[k % number]) for k in range(_PRIOR_STARTS)]
            starts += [*visited.points[rows[: number // 4]], *held[: len(held) * (not found)]]
            climbed = [self._climb(x) for x in starts]
            best = max(best, *(height for height, _ in climbed))
            found += [self._describe(x) for height, x in climbed if height > best - _HOPELESS]
            modes = distinct([mode for mode in found if np.isfinite(mode.log_mass)])
            if modes and modes[0].times_found > 1:
                break
        return modes

    def _climb(self, point: NDArray) -> tuple[float, NDArray]:
        counts = self._sampler.counts_at(point)
        sizes = list(self._schedule.of_sizes(counts))
        both = [*sizes, *self._schedule.of_ages(counts, True)]
        if self._schedule.needs_gradient:  # Random walks alone would not fit these in time.
            for _ in range(_TURNS):
                point = self._sampler.optimised(point)
                [point] = self._advance(point, both, _CLIMBING // 2, 1).points
            near = [*sizes, *self._schedule.of_ages(counts, False)]
            end = self._advance(point, near, _DESCRIBING, 1, _FINER[-1])  # Into a narrow mode.
        else:
            [point] = self._advance(point, sizes, _FITTING, 1).points
            end = self._advance(point, both, _CLIMBING, 1)
        height = end.statistic("log_density_in_order")[0]
        return (height if np.isfinite(height) else -np.inf), end.points[0]

    def _describe(self, point: NDArray) -> Mode:
        counts = self._sampler.counts_at(point)
        rows = [*self._schedule.of_sizes(counts), *self._schedule.of_ages(counts, False)]
        for finer in _FINER:
            draws = self._advance(point, rows, 2, _DESCRIBING // 2, finer)
            vectors, point = draws.vectors_of(slice(None)), draws.points[-1]
            if (np.count_nonzero(np.diff(vectors, axis=0), axis=0) >= _FEWEST_MOVES).all():
                break
        return Mode(counts, vectors, draws.statistic("log_density_in_order"), point)

    def _advance(
        self, point: NDArray, rows: Iterable[Move], sweeps: int, number: int, finer: float = 1.0
    ) -> Draws:
        sampler, moves = self._sampler, self._schedule.table(rows, self._surrogate)
        plan = sampler.plan._replace(moves=moves, sweeps=sweeps)
        if finer < 1:  # The finest step falls with the root of this number.
            plan = plan._replace(n_observations=(1 + plan.n_observations) / finer**2)
        return sampler.advance(plan, sampler.replicas(np.ones(1), point), number, self._rng)

    def _start(self, point: NDArray, histories: NDArray, levels: NDArray) -> NDArray:
        """A draw with new events, which the `levels` place, and one age's rates at all ages."""
        point, rng, layout = point.copy(), self._rng, self._layout
        for axis, prior in self._sampler.count_priors.items():
            # From a flatter prior, since the modes that are hard to reach have many events.
            point[axis] = rng.choice(len(prior), p=np.sqrt(prior) / np.sqrt(prior).sum())
        for axis in self._schedule.rough:
            point[axis] = self._coordinate(axis, CUMULATIVE, levels[axis])
        for places, fixed, history in zip(layout.places, layout.fixed, histories, strict=True):
            oldest = fixed[0, ABOUT, OLDEST]
            some_age = oldest * 30 ** -rng.uniform(0.3, 1.3)
            rates = np.array([x[SIZE, (x[AGE] < some_age).sum()] for x in history])
            # A mode with a high turnover is out of reach of a short chain from a low one.
            if places[EXTINCTION, SIZE, 0] >= 0 and rng.random() < 0.4:
                both = rates[:MASS]
                both[:] = both - both.min() + both.max() * 30 ** rng.random()
            for kind, (ages, sizes, _) in enumerate(places):
                for axis in ages[ages >= 0]:
                    from_prior, level = divmod(2 * levels[axis], 1)
                    young = LOG_VALUE, np.log(oldest * YOUNGEST_SHARE**level)
                    given = (CUMULATIVE, level) if from_prior else young
                    point[axis] = self._coordinate(axis, *given)
                for axis in sizes[sizes >= 0]:
                    level = rng.random() if kind == MASS else np.log(rates[kind])
                    row = CUMULATIVE if kind == MASS else LOG_VALUE
                    point[axis] = self._coordinate(axis, row, level)
        if gaps := self._sampler.prior.gaps:  # Their coordinates are probable only together.
            moved = np.any([gap.moved for gap in gaps], axis=0)
            point[moved] = rng.choice(self._sampler.prior.points)[moved]
        return point

    def _from_prior(self, start: NDArray) -> NDArray:
        """Copy a start with new smooth coordinates, from the bulk of their priors."""
        point = start.copy()
        for axis in range(self._sampler.density.n_smooth):
            point[axis] = self._coordinate(axis, CUMULATIVE, self._rng.uniform(0.05, 0.95))
        return point

    def _coordinate(self, axis: int, row: int, value: float) -> float:
        """Where a row of its table has that value, or else a draw from its prior."""
        properties = self._layout.properties[axis]
        own = self._layout.tables[axis, :, : int(properties[LENGTH])]
        level = np.interp(value, own[row], own[CUMULATIVE])
        if not 1e-6 < level < 1 - 1e-6:
            row, value = CUMULATIVE, self._rng.random()
        found = properties[SIGN] * np.interp(value, own[row], own[POSITION])
        return np.rint(found) if properties[INTEGER] else found
