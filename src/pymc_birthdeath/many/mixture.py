"""The equal mixture of many posteriors, gathered one at a time in a fixed amount of memory.

Each works on several quantities at once. A quantity that a tree lacks, such as a rate at an age
beyond its origin, is the mixture over the other trees.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..analysis.convergence import LEVEL, levels_of
from .record import N_QUANTILES, POOLED_DRAWS

# The fractional parts of its multiples spread evenly, however many are taken.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Moments:
    """Means and variances, by Welford's updates. They are NaN for a quantity that no tree has."""

    def __init__(self, size: int) -> None:
        self.count = np.zeros(size, dtype=int)
        self._mean, self._squares, self._within, self._noise = np.zeros((4, size))

    def add(self, where: NDArray, mean: NDArray, variance: NDArray, noise: NDArray) -> None:
        """One tree's posterior of the quantities `where`. `noise` is its mean's error variance."""
        self.count[where] += 1
        step = mean - self._mean[where]
        self._mean[where] += step / self.count[where]
        self._squares[where] += step * (mean - self._mean[where])
        self._within[where] += variance
        self._noise[where] += noise

    @property
    def mean(self) -> NDArray:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def sd(self) -> NDArray:
        return np.sqrt((self._within + self._squares) / self.count)

    @property
    def mean_error(self) -> NDArray:
        """From having only so many trees and draws, and no less than from the draws alone."""
        return np.sqrt(np.fmax(self._scatter, self._noise / self.count) / self.count)

    @property
    def share_between(self) -> NDArray:
        """Var E(x | tree) / Var x. It is NaN for a single tree, or for a constant.

        Monte Carlo noise adds to the scatter of the trees' means, and is missing to the same
        amount from the variance of each tree's draws about their own mean.
        """
        noise = self._noise / self.count
        between = np.maximum(self._scatter - noise, 0)
        return between / (between + self._within / self.count + noise)

    @property
    def _scatter(self) -> NDArray:
        return np.where(self.count > 1, self._squares / np.maximum(self.count - 1, 1), np.nan)


class Quantiles:
    """Quantiles, from an equal number of evenly spaced values of each tree's posterior.

    The fewer the trees that have a quantity, the more values each gives. `counts` says in advance
    how many will.
    """

    def __init__(self, counts: NDArray) -> None:
        self._each, self._stride = allowance(np.maximum(counts, 1), N_QUANTILES)
        rows = (self._each * -(-counts // self._stride)).max()
        self._values = np.empty((len(counts), rows), dtype=np.float32)
        self._seen, self._filled = np.zeros((2, len(counts)), dtype=int)

    def add(self, where: NDArray, quantiles: NDArray) -> None:
        """One tree's `N_QUANTILES` values for each of the quantities `where`."""
        seen, each, stride = self._seen[where], self._each[where], self._stride[where]
        taken = each * (seen % stride == 0)
        row, nth = np.nonzero(np.arange(N_QUANTILES) < taken[:, None])
        places = spread(nth, each[row], N_QUANTILES, (seen // stride)[row])
        self._values[where[row], self._filled[where[row]] + nth] = quantiles[row, places]
        self._seen[where] += 1
        self._filled[where] += taken

    def result(self, level: float = LEVEL) -> NDArray:
        """By quantity, as from `interval`."""
        rows = zip(self._values, self._filled, strict=True)
        return np.array([interval(row[:n], level) if n else np.full(3, np.nan) for row, n in rows])


def interval(values: NDArray, level: float = LEVEL) -> NDArray:
    """The lower, median and upper points, on the last axis, of values with equal weights."""
    found = np.quantile(values.astype(np.float64), levels_of(level), axis=-1, method="hazen")
    return np.moveaxis(found, 0, -1)


def allowance(n_trees: NDArray | int, available: int) -> tuple[NDArray, NDArray]:
    """How many of its values a tree gives, and every how-manyth tree gives any."""
    return np.clip(POOLED_DRAWS // n_trees, 1, available), -(-np.asarray(n_trees) // POOLED_DRAWS)


def spread(nth: NDArray, taken: NDArray, available: int, turn: NDArray | int) -> NDArray:
    """The place of the `nth` of `taken` evenly spaced values. Each turn has another offset."""
    return ((nth + (0.5 + turn * _GOLDEN_RATIO) % 1) * available / taken).astype(int)
