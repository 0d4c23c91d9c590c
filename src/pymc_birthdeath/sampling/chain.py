"""One chain: its tempered replicas, and all that it learns while tuning."""

import math

import numpy as np
from numpy.typing import NDArray

from .._support.compat import bulk_size
from ..likelihood.loop.history import AGE, MASS, SIZE
from .gaps import crossings_of
from .history import ABOUT, SCALE
from .modes import Mode, clusters, mixture_of
from .moves import RUN
from .new_events import learned_tables
from .sampler import Sampler
from .search import Search
from .survey import Survey
from .tempering import (
    FROM_FLATTEST,
    LOG_STEP,
    MOVE,
    N_MOMENTS,
    N_SWAPS,
    PRIOR,
    REJECTION,
    SQUARED_GRADIENT,
    SQUARES,
    SUM,
    UNITS,
    Draws,
    Replicas,
)

# Tuning takes stock after these many draws, and searches for modes after the shortest warm-up.
_STOPS = (10, 20, 40, 70, 100, 200, 350, 550, 800, *(1200 * 2**k for k in range(20)))
_SETTLING, SHORTEST_WARM_UP = 40, 100

# After these many, it tries the parts of the prior that the chain does not visit.
_SURVEYS = (SHORTEST_WARM_UP, 350)

# Sweeps are added to a draw only while it costs fewer evaluations of the density than this.
MOST_EVALUATIONS = 6000

# The surrogate is given up if the model rejects more than this share of its runs.
_LARGEST_MISFIT = 0.3

# Where the modes could not be mapped, tempering must bring this many points in a thousand draws
# from the flattest power to the posterior. And this share of the draws must be effective.
_FEWEST_ROUND_TRIPS = 10
_SMALLEST_SHARE = 0.01


class Chain:
    """A chain of tempered replicas, tuned so that the `wanted` share of its draws is effective."""

    def __init__(
        self, sampler: Sampler, start: NDArray, rng: np.random.Generator, wanted: float
    ) -> None:
        self._sampler, self._rng, self._wanted = sampler, rng, wanted
        start = start.copy()
        # Rates that start far too high could otherwise be offset by a heap of mass extinctions.
        for axis, prior in sampler.count_priors.items():
            start[axis] = (prior > 0).argmax()
        self.replicas = sampler.replicas(sampler.first_powers(), start)
        scales = sampler.layout.properties[: sampler.density.n_smooth, SCALE]
        self.replicas.moments[:, UNITS] = 0.05 * scales
        self.plan, self.survey = sampler.plan, Survey(sampler, rng)
        self._use_surrogate(True)
        self._modes: list[Mode] = []
        self._mixture = mixture_of([])
        self._window: list[Draws] = []
        self._visited: list[Draws] = []
        self._latest: list[Draws] = []
        self._n_tuned = self._n_learned = 0
        self._share, self._n_round_trips, self._n_sweeps = 1.0, 0.0, 0

    def tune(self, number: int) -> Draws:
        """Make a `number` of draws of the warm-up."""
        parts, stop = [], self._n_tuned + number
        while self._n_tuned < stop:
            self._take_stock()
            size = min(stop, *(x for x in _STOPS if x > self._n_tuned), self._n_tuned + 10)
            size -= self._n_tuned
            rate = 0.15 / math.sqrt(1 + self._n_tuned * self.plan.sweeps / 3)
            parts.append(self._advance(size, rate * (1 + 20 / (1 + self._n_tuned / 3))))
            self._window.append(parts[-1])
            self._n_tuned += size
            self._n_sweeps += size * self.plan.sweeps
            self._n_round_trips += parts[-1].statistic("round_trips").sum()
        return joined(parts)

    def stop_tuning(self) -> list[str]:
        """Finish a warm-up that was very short. Return any doubts about the modes, in words."""
        if self._n_tuned <= SHORTEST_WARM_UP:
            self.tune(SHORTEST_WARM_UP + 10 - self._n_tuned)
        if self.replicas.states[0, PRIOR] == -np.inf:
            raise ValueError("The data are impossible at every point tried. See model.debug().")
        if latest := self._latest + self._window:
            self.survey.review(self.plan, self.replicas, joined(latest), self._mixture)
        self._window, self._visited, self._latest = [], [], []
        doubts = self.survey.doubts
        if self._lack_of_round_trips() > 1:
            why = (
                "did not find the best twice" if self._modes else "cannot run in so many dimensions"
            )
            doubts.append(
                f"The sampler cannot vouch for this model's modes: a search for them {why}, and "
                "the tempered chains seldom reach the posterior."
            )
        elif self._share < _SMALLEST_SHARE:
            doubts.append(
                "The sampler cannot vouch for the weights of this model's modes, since it seldom "
                "passes between them."
            )
        advice = " Compare several seeds, with more tuning and draws, or simplify the model."
        return [words + advice for words in doubts]

    def draw(self, number: int) -> Draws:
        """Make a `number` of draws, from which nothing is learned."""
        return self._advance(number, 0.0)

    def _lack_of_round_trips(self) -> float:
        """The ratio of needed round trips to those made. A successful search needs none."""
        if self._modes and self._modes[0].times_found > 1:
            return 0.0
        in_a_thousand = 1000 * self.plan.sweeps * (self._n_round_trips + 0.1) / self._n_sweeps
        return _FEWEST_ROUND_TRIPS / in_a_thousand

    def _advance(self, number: int, learning_rate: float) -> Draws:
        plan = self.plan._replace(learning_rate=learning_rate)
        return self._sampler.advance(plan, self.replicas, number, self._rng, self._mixture)

    def _take_stock(self) -> None:
        if self._n_tuned not in _STOPS or self._n_learned == self._n_tuned:
            return
        draws, self._window, self._n_learned = joined(self._window), [], self._n_tuned
        self._latest = [draws]
        self._learn_units()
        if self._n_tuned <= _SETTLING:  # Until then the replicas are alike, and swap freely.
            self._n_round_trips = self._n_sweeps = 0
            self.replicas.states[:, FROM_FLATTEST] = 0
        n_runs = (self.plan.moves[:, MOVE] == RUN).sum() * len(self.replicas.powers)
        if draws.statistic("surrogate_misfit").mean() > _LARGEST_MISFIT * n_runs * self.plan.sweeps:
            self._use_surrogate(False)
        if self._n_tuned == SHORTEST_WARM_UP and not self._sampler.schedule.wide:
            self._find_modes(draws)
        elif self._n_tuned > SHORTEST_WARM_UP:
            self._learn_sweeps(draws)
            self._visited.append(draws)
            self._learn_proposals(joined(self._visited))
            self._learn_powers()
        if self._n_tuned in _SURVEYS:
            self.survey.explore(self.plan, self.replicas, draws, self._mixture)
            self._use_surrogate(self._surrogate)
        self.replicas.states[:, [N_MOMENTS, REJECTION, N_SWAPS]] = 0

    def _use_surrogate(self, wanted: bool) -> None:
        moves = self._sampler.schedule.table([*self._sampler.sweep, *self.survey.moves], wanted)
        crossings = crossings_of(self.survey.crossings)
        self._surrogate, self.plan = wanted, self.plan._replace(moves=moves, crossings=crossings)

    def _learn_units(self) -> None:
        """The geometric mean of a coordinate's spread and the inverse of its gradient's."""
        for state, moments in zip(self.replicas.states, self.replicas.moments, strict=True):
            if number := state[N_MOMENTS]:
                with np.errstate(all="ignore"):
                    variance = moments[SQUARES] / number - (moments[SUM] / number) ** 2
                    units = (variance * number / moments[SQUARED_GRADIENT]) ** 0.25
                units = np.where((units > 0) & (units < np.inf), units, moments[UNITS])
                # Where there is no gradient, NUTS has nothing to follow.
                units *= moments[SQUARED_GRADIENT] != 0
                if self._n_tuned == _STOPS[0]:
                    state[LOG_STEP] = math.log(0.2)
                moments[UNITS], moments[SUM:] = units, 0

    def _find_modes(self, draws: Draws) -> None:
        """Search for modes, and go on from those.

        Every replica does: on its way from the start, one may have fallen into a mode of no mass
        which it cannot leave. With a high likelihood, that would then be swapped to the posterior.
        """
        points = self.replicas.points
        if modes := Search(self._sampler, self._surrogate, self._rng).run(draws, points):
            self._modes, self._mixture = modes, mixture_of(modes)
            noise = self._rng.gumbel(size=(len(points), len(modes)))
            points[:] = [modes[x].point for x in (noise + [x.log_mass for x in modes]).argmax(1)]

    def _learn_proposals(self, draws: Draws) -> None:
        """Aim them at where the chain has been, which the modes describe only roughly."""
        tables = learned_tables(self._sampler.layout, draws.histories)
        self.plan, visited = self.plan._replace(new_events=tables), []
        if not self._modes:
            return
        found = np.unique(self._sampler.counts_at(draws.points), axis=0, return_inverse=True)
        for label, counts in enumerate(found[0]):
            visited += clusters(counts, draws.vectors_of(found[1].ravel() == label), self._modes)
        self._mixture = mixture_of(self._modes, visited)

    def _learn_sweeps(self, draws: Draws) -> None:
        share = effective_share(self._sampler, Draws._make(x[None] for x in draws))
        most = MOST_EVALUATIONS / max(draws.statistic("evaluations").mean(), 1)
        factor = min(max(self._wanted / share, 2 * self._lack_of_round_trips()), 4, most)
        # The first mixture is only that of the search, and a short run understates the share.
        factor = factor ** (0.5 if self._n_tuned == 2 * SHORTEST_WARM_UP else 1)
        sweeps = max(self._sampler.plan.sweeps, round(self.plan.sweeps * max(factor, 0.7)))
        self._share = share * sweeps / self.plan.sweeps
        self.plan = self.plan._replace(sweeps=sweeps)

    def _learn_powers(self) -> None:
        """Space the powers so that about half of all swaps are rejected (Syed et al. 2022)."""
        powers, points, states, moments = self.replicas
        rejections = states[:-1, REJECTION] / states[:-1, N_SWAPS]
        barrier = np.r_[0, np.cumsum(rejections + 1e-3)]
        if rejections.max() < 0.7 and (rejections.mean() > 0.3 or len(powers) == 2):
            return
        levels = np.linspace(0, barrier[-1], 1 + math.ceil(barrier[-1] / 0.5))
        nearest = np.interp(levels, barrier, np.arange(len(powers))).round().astype(int)
        powers = np.exp(np.interp(levels, barrier, np.log(powers)))
        self.replicas = Replicas(powers, points[nearest], states[nearest], moments[nearest])
        self.replicas.states[:, FROM_FLATTEST] = 0


def joined(parts: list[Draws]) -> Draws:
    return parts[0] if len(parts) == 1 else Draws(*map(np.concatenate, zip(*parts, strict=True)))


def effective_share(sampler: Sampler, draws: Draws) -> float:
    """Find the least effective share of draws by chain, among rates, events and their ages."""
    if draws.points.shape[1] < 4:
        return 1.0
    return min([1.0, *(bulk_size(x) / x.size for x in watched(sampler, draws))])


def watched(sampler: Sampler, draws: Draws) -> list[NDArray]:
    """List the quantities by which mixing is judged, each by chain and draw."""
    ages, sizes = draws.histories[..., AGE, :], draws.histories[..., SIZE, :]
    shares = np.array([0, 0.025, 0.075, 0.2, 0.5, 0.9])
    rates = np.arange(ages.shape[-2]) != MASS
    asked = sampler.layout.fixed[:, :, ABOUT, :1][:, rates] * shares
    epochs = (ages[..., rates, :][..., None, :] < asked[..., None]).sum(axis=-1)
    used, layout = np.isfinite(ages), sampler.layout
    others = layout.others[layout.others >= sampler.density.n_smooth * sampler.schedule.wide]
    parts = [
        np.take_along_axis(sizes[..., rates, :], epochs, axis=-1),
        used.sum(axis=-1),
        ages.sum(axis=-1, where=used),
        ages[..., 0],
        draws.points[..., others],
        draws.statistic("tree_log_likelihood"),
        *(gap.parts_of(draws.points) for gap in sampler.prior.gaps),
    ]
    table = np.concatenate([x.reshape(*ages.shape[:2], -1) for x in parts], axis=-1)
    columns = {x.tobytes(): x for x in np.moveaxis(table.clip(max=1e300), -1, 0) if np.ptp(x)}
    return list(columns.values())
