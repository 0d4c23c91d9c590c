"""Running several ladders side by side, with as much work between draws as they need."""

import math
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import arviz as az
import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import track

from ...process.stepwise.kernel import AGE, MASS, SIZE
from .ladder import Ladder
from .sweeps import LOG_LIKELIHOOD, TRADE_RATE

# If the effective sample size is below this share of the draws, the run is doubled and thinned by
# two, until a draw would cost this many moves. Each time, the first draws join the warm-up.
_EFFECTIVE_SHARE = 1 / 8
_MOST_MOVES = 15_000
_DROPPED_SHARE = 0.1

# Python regains control, for the progress bar and for interrupts, after about this many moves.
_MOVES_AT_A_TIME = 50_000


class Chains:
    """Independent ladders. Making this compiles the sampler, unless Numba's cache has it."""

    def __init__(
        self, ladders: Sequence[Ladder], oldest_age: float, cores: int | None, progressbar: bool
    ) -> None:
        self._ladders, self._oldest_age = ladders, oldest_age
        self._threads = min(len(ladders), cores or os.cpu_count() or 1)
        self._progressbar = progressbar
        ladders[0].run(0)

    def sample(self, tune: int, draws: int) -> tuple[NDArray, dict[str, NDArray]]:
        """Histories and the sampler's statistics, by chain and draw."""
        visited, _ = self._draw(math.ceil(tune / 2), "Warming up")
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(Ladder.search, self._ladders, visited))
        self._draw(math.ceil(tune / 2), "Settling")
        histories, statistics = self._draw(draws, "Sampling")
        while (
            self._moves_per_draw < _MOST_MOVES / 2
            and _effective_share(histories, self._oldest_age) < _EFFECTIVE_SHARE
        ):
            for ladder in self._ladders:
                ladder.plan = ladder.plan._replace(sweeps=2 * ladder.plan.sweeps)
            kept = np.arange(draws - 1, int(draws * _DROPPED_SHARE), -2)[::-1]
            more = self._draw(draws - len(kept), f"Going on, {self._sweeps} sweeps a draw")
            histories, statistics = (
                np.concatenate([old[:, kept], new], axis=1)
                for old, new in zip((histories, statistics), more, strict=True)
            )
        return histories, {
            "tree_log_likelihood": statistics[..., LOG_LIKELIHOOD],
            "trade_rate": statistics[..., TRADE_RATE],
            "sweeps": np.full(statistics.shape[:2], self._sweeps),
        }

    @property
    def _sweeps(self) -> int:
        return self._ladders[0].plan.sweeps

    @property
    def _moves_per_draw(self) -> int:
        return self._sweeps * self._ladders[0].moves_per_sweep

    def _draw(self, number: int, description: str) -> tuple[NDArray, NDArray]:
        size = math.ceil(_MOVES_AT_A_TIME / self._moves_per_draw)
        sizes: Iterable[int] = np.diff([*range(0, number, size), number])
        if self._progressbar:
            sizes = track(sizes, description, console=Console(stderr=True))
        with ThreadPoolExecutor(self._threads) as pool:
            parts = [list(pool.map(Ladder.run, self._ladders, repeat(size))) for size in sizes]
        histories, statistics = (
            np.concatenate([[chain[which] for chain in part] for part in parts], axis=1)
            for which in range(2)
        )
        return histories, statistics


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
