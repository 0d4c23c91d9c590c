"""One chain: its histories, what is done to them for each draw, and its search for modes."""

import math

import numpy as np
from numpy.typing import NDArray

from ...process.stepwise.kernel import AGE, DATED, EXTINCTION, MASS, SIZE, SPECIATION, History
from . import moves
from .history import Prior
from .inputs import Data
from .modes import Mode, coordinates, distinct, mixture_of
from .sweeps import LOG_POSTERIOR, N_STATISTICS, Plan, advance

# The flattest likelihood is as informative as a tree of this many nodes, or a third of the tree.
_FLATTEST_NODES = 150

# The search for modes starts this many short chains for each event that the prior expects.
_STARTS_PER_EVENT = 16

# Each has this many sweeps to fit its rates, then to move its ages too, then to describe a mode.
_FITTING, _CLIMBING, _DESCRIBING = 40, 80, 200

# One that has climbed to no nearer than this to the best log posterior is given up.
_HOPELESS = 30.0


class Ladder:
    """Histories under ever flatter powers of the likelihood. The first follows the posterior."""

    def __init__(self, data: Data, prior: Prior, rng: np.random.Generator) -> None:
        self._data, self._prior, self._rng = data, prior, rng
        self._dies = prior.medians[EXTINCTION] > 0
        means = prior.count_priors @ np.arange(prior.count_priors.shape[1])
        self._typical = np.maximum(means.round(), means > 0).astype(int)
        self.n_likely_events = int(self._typical[:DATED].sum())
        self._mixture = mixture_of([])
        self.plan = Plan(self._powers(), self._all_moves())
        fewest = (prior.count_priors > 0).argmax(axis=1)
        self.histories = np.array(
            [
                self._history(fewest, prior.medians * np.exp(rng.uniform(-1, 1, 2)), young=False)
                for _ in self.plan.powers
            ]
        )

    @property
    def moves_per_sweep(self) -> int:
        return len(self.plan.powers) * len(self.plan.moves)

    def run(self, draws: int) -> tuple[NDArray, NDArray]:
        """That many draws of the first history, and their statistics as from `advance`."""
        return self._advance(self.plan, self.histories, draws)

    def log_posterior(self, history: History) -> float:
        """Less a constant."""
        return self._advance(_single([]), history[None].copy(), 1)[1][0, LOG_POSTERIOR]

    def search(self, visited: NDArray) -> None:
        """Learn the modes, from random events and from some histories of the chain so far.

        The chain goes on from one of the modes, so this belongs to the warm-up.
        """
        n_starts = _STARTS_PER_EVENT * self.n_likely_events
        middle = np.median(self._data.nodes) if len(self._data.nodes) else 0.0
        first = self.histories[0]
        rates = first[range(MASS), SIZE, (first[:MASS, AGE] < middle).sum(axis=1)]
        starts = [self._history(self._some_counts(), rates, young=True) for _ in range(n_starts)]
        starts += list(self._rng.choice(visited, n_starts // 4))

        climbed = [(self._climb(history), history) for history in starts]
        best = max(height for height, _ in climbed)
        found = [self._describe(x) for height, x in climbed if height > best - _HOPELESS]
        if found:
            modes = distinct(found)
            self._mixture = mixture_of(modes)
            log_masses = [mode.log_mass for mode in modes] + self._rng.gumbel(size=len(modes))
            self.histories[0] = modes[log_masses.argmax()].histories[-1]

    def _climb(self, history: History) -> float:
        """Move it in place. Return its log posterior on log scales, which has no time unit."""
        counts = np.isfinite(history[:, AGE]).sum(axis=1)
        self._advance(_single(self._size_moves(counts), _FITTING), history[None], 1)
        plan = _single(self._size_moves(counts) + self._age_moves(counts, far=True), _CLIMBING)
        draws, statistics = self._advance(plan, history[None], 1)
        return statistics[0, LOG_POSTERIOR] + coordinates(draws, self._dies).sum()

    def _describe(self, history: History) -> Mode:
        counts = np.isfinite(history[:, AGE]).sum(axis=1)
        plan = _single(self._size_moves(counts) + self._age_moves(counts, far=False), 2)
        draws, statistics = self._advance(plan, history[None], _DESCRIBING // 2)
        return Mode(draws, statistics[:, LOG_POSTERIOR], self._dies)

    def _advance(self, plan: Plan, histories: NDArray, number: int) -> tuple[NDArray, NDArray]:
        outputs = np.empty((number, *histories.shape[1:])), np.empty((number, N_STATISTICS))
        advance(self._data, self._prior, plan, self._mixture, histories, self._rng, *outputs)
        return outputs

    def _powers(self) -> NDArray:
        # Neighbours trade about half of the time if their powers differ by e^(1.5 / √dimension).
        dimension = 2 + 2 * self._typical.sum()
        depth = math.log(max(len(self._data.nodes) / _FLATTEST_NODES, 3))
        return np.exp(-np.linspace(0, depth, 1 + math.ceil(depth * math.sqrt(dimension) / 1.5)))

    def _all_moves(self) -> NDArray:
        varies = (self._prior.count_priors > 0).sum(axis=1) > 1
        sweep = self._size_moves(self._typical) + self._age_moves(self._typical, far=True)
        sweep += [(moves.JUMP, kind) for kind in np.flatnonzero(varies).tolist()] * 2
        if varies[SPECIATION] and varies[EXTINCTION]:
            sweep += [(moves.JUMP_PAIR, SPECIATION), (moves.CONVERT, SPECIATION)] * 2
        return np.array(sweep + [(moves.REDRAW, SPECIATION)] * 2, dtype=np.int64)

    def _size_moves(self, counts: NDArray) -> list[tuple[int, int]]:
        sweep = [(moves.LIFT, SPECIATION)] * (self._dies * (2 + counts[SPECIATION]))
        for kind, number in enumerate(counts + np.array([1, self._dies, 0, 0])):
            sweep += [(moves.RESIZE, kind)] * number
        return sweep

    def _age_moves(self, counts: NDArray, far: bool) -> list[tuple[int, int]]:
        sweep: list[tuple[int, int]] = []
        for kind in np.flatnonzero(counts[:DATED]).tolist():
            sweep += [(moves.SLIDE, kind)] * counts[kind] + [(moves.RELOCATE, kind)] * far
            sweep += [(moves.SLIDE_PAIR, kind)] * bool(kind and counts[SPECIATION])
        return sweep

    def _some_counts(self) -> NDArray:
        """From a flatter prior, since the modes that are hard to reach have many events."""
        weights = np.sqrt(self._prior.count_priors)
        return np.array([self._rng.choice(len(row), p=row / row.sum()) for row in weights])

    def _history(self, counts: NDArray, rates: NDArray, young: bool) -> History:
        """With constant rates. If `young`, half of the ages are even in their logarithm."""
        prior, rng = self._prior, self._rng
        history = np.full((len(counts), 2, prior.count_priors.shape[1]), np.inf)
        for kind, (youngest, oldest) in enumerate(prior.spans[:DATED]):
            shares = 1 - rng.random(counts[kind])
            even = young & (rng.random(len(shares)) < 0.5)
            shares = np.where(even, moves.YOUNGEST_SHARE**shares, shares)
            history[kind, AGE, : len(shares)] = youngest + (oldest - youngest) * np.sort(shares)
        history[DATED, AGE, : counts[DATED]] = prior.dated_ages
        history[:MASS, SIZE] = rates[:, None]
        history[MASS:, SIZE] = rng.uniform(0.3, 0.9, history[MASS:, SIZE].shape)
        return history


def _single(sweep: list[tuple[int, int]], sweeps: int = 1) -> Plan:
    """The plan of a chain without flatter rungs."""
    return Plan(np.ones(1), np.array(sweep, dtype=np.int64).reshape(-1, 2), sweeps)
