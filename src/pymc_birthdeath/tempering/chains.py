"""Running several ladders side by side, with as much work between draws as they need."""

import math
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import track

from .history import AGE, MASS, SIZE, Prior
from .ladder import Plan, advance
from .likelihood import Data

# Chains go on for as long again, and keep every second draw, until this share of the draws is
# effective or each would cost this many moves. Each time, the warm-up grows by the first draws.
_EFFECTIVE_SHARE = 1 / 8
_MOST_MOVES = 15_000
_DROPPED_SHARE = 0.1

# Python regains control, for the progress bar and for interrupts, after about this many moves.
_MOVES_AT_A_TIME = 50_000


class Chains:
    """Independent ladders. Making this compiles the sampler, unless Numba's cache has it."""

    def __init__(
        self,
        data: Data,
        prior: Prior,
        plan: Plan,
        ladders: Sequence[NDArray],
        generators: Sequence[np.random.Generator],
        cores: int | None,
        progressbar: bool,
    ) -> None:
        self._data, self._prior, self._plan = data, prior, plan
        self._ladders, self._generators = ladders, generators
        self._threads = min(len(ladders), cores or os.cpu_count() or 1)
        self._progressbar = progressbar
        self._moves_per_sweep = len(plan.powers) * len(plan.moves)
        self._advance(*self._space(0), slice(None), 0)

    def sample(self, tune: int, draws: int) -> tuple[NDArray, dict[str, NDArray]]:
        """Histories and the sampler's statistics, by chain and draw."""
        self._draw(tune, "Warming up")
        histories, statistics = self._draw(draws, "Sampling")
        while (
            self._plan.sweeps * self._moves_per_sweep < _MOST_MOVES / 2
            and _effective_share(histories, self._prior.oldest) < _EFFECTIVE_SHARE
        ):
            self._plan = self._plan._replace(sweeps=2 * self._plan.sweeps)
            kept = np.arange(draws - 1, int(draws * _DROPPED_SHARE), -2)[::-1]
            more = self._draw(draws - len(kept), f"Going on, {self._plan.sweeps} sweeps a draw")
            histories, statistics = (
                np.concatenate([old[:, kept], new], axis=1)
                for old, new in zip((histories, statistics), more, strict=True)
            )
        return histories, {
            "tree_log_likelihood": statistics[..., 0],
            "trade_rate": statistics[..., 1],
            "sweeps": np.full(statistics.shape[:2], self._plan.sweeps),
        }

    def _draw(self, number: int, description: str) -> tuple[NDArray, NDArray]:
        histories, statistics = self._space(number)
        size = math.ceil(_MOVES_AT_A_TIME / (self._moves_per_sweep * self._plan.sweeps))
        firsts: Iterable[int] = range(0, number, size)
        if self._progressbar:
            firsts = track(firsts, description, console=Console(stderr=True))
        with ThreadPoolExecutor(self._threads) as pool:
            for first in firsts:
                part = partial(self._advance, histories, statistics, slice(first, first + size))
                list(pool.map(part, range(len(self._ladders))))
        return histories, statistics

    def _space(self, number: int) -> tuple[NDArray, NDArray]:
        shape = len(self._ladders), number
        return np.empty((*shape, *self._ladders[0].shape[1:])), np.empty((*shape, 2))

    def _advance(self, histories: NDArray, statistics: NDArray, part: slice, chain: int) -> None:
        state = self._ladders[chain], self._generators[chain]
        outputs = histories[chain, part], statistics[chain, part]
        advance(self._data, self._prior, self._plan, *state, *outputs)


def _effective_share(histories: NDArray, oldest_age: float) -> float:
    """The smallest among the rates at several ages, and the number and total age of the events."""
    if histories.shape[1] < 4:
        return 1.0
    ages, sizes = histories[..., AGE, :], histories[..., SIZE, :]
    asked = oldest_age * np.array([0, 0.025, 0.075, 0.2, 0.5, 0.9])
    epochs = (ages[..., :MASS, None, :] < asked[:, None]).sum(axis=-1)
    rates = np.take_along_axis(sizes[..., :MASS, :], epochs, axis=-1)
    used = np.isfinite(ages)
    watched = [*np.moveaxis(rates, 2, 0), used.sum(axis=-1), ages.sum(axis=-1, where=used)]
    columns = np.moveaxis(np.concatenate(watched, axis=-1), -1, 0)
    return min(float(az.ess(x)) for x in columns if np.ptp(x)) / columns[0].size
