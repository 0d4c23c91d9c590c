"""A mixture with a component for each known mode, and independent draws from it as a move.

A mode may be a spike that no other move proposes, such as a shift just behind a heap of very young
nodes. The flatter rungs do not lead there either: to them it is only a tiny range of ages.

A component has a number of events of each kind, and a t distribution for the logarithms of their
unknown ages and their sizes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln, softmax

from ...process.stepwise.kernel import (
    AGE,
    DATED,
    EXTINCTION,
    MASS,
    N_KINDS,
    SIZE,
    SPECIATION,
    History,
    compiled,
)
from .history import Prior, count

_FREEDOM = 6
_MOST_COMPONENTS = 32

# Modes whose log mass is further than this below the best are not worth a proposal.
_NEGLIGIBLE = 12.0

# A short chain understates the spread of its mode.
_WIDER = 1.15


class Mixture(NamedTuple):
    """By component. Vectors and matrices are padded to the largest dimension.

    Attributes
    ----------
    cumulative
        The running sum of the weights.
    log_heights
        The log of the weighted density at the centre.
    roots, inverse_roots
        The lower Cholesky factor of the scale matrix, and its inverse.
    space
        Room for one vector of coordinates.
    """

    counts: NDArray[np.int64]
    cumulative: NDArray[np.float64]
    log_heights: NDArray[np.float64]
    centres: NDArray[np.float64]
    roots: NDArray[np.float64]
    inverse_roots: NDArray[np.float64]
    space: NDArray[np.float64]


@dataclass
class Mode:
    """Draws with the same numbers of events, and what a normal distribution makes of them."""

    histories: NDArray
    log_posteriors: NDArray
    dies: bool

    def __post_init__(self) -> None:
        self.counts = np.isfinite(self.histories[0, :, AGE]).sum(axis=-1)
        points = coordinates(self.histories, self.dies)
        self.centre, dimension = points.mean(axis=0), points.shape[1]
        self.root = np.linalg.cholesky(np.cov(points.T) + 1e-10 * np.eye(dimension))
        entropy = np.log(np.diag(self.root)).sum() + dimension / 2 * math.log(2 * math.pi * math.e)
        self.log_mass = self.log_posteriors.mean() + self.centre.sum() + entropy

    def covers(self, other: "Mode") -> bool:
        if not np.array_equal(self.counts, other.counts):
            return False
        distance = np.linalg.solve(self.root, other.centre - self.centre)
        return bool(distance @ distance < len(distance))

    def joined(self, other: "Mode") -> "Mode":
        histories = np.concatenate([self.histories, other.histories])
        return Mode(histories, np.append(self.log_posteriors, other.log_posteriors), self.dies)


def coordinates(histories: NDArray, dies: bool) -> NDArray:
    """The logs of what is unknown in each of some histories with the same numbers of events."""
    counts = np.isfinite(histories[0, :, AGE]).sum(axis=-1)
    lengths = np.array([_lengths.py_func(kind, number, dies) for kind, number in enumerate(counts)])
    return np.log(histories[:, np.arange(histories.shape[-1]) < lengths[..., None]])


def distinct(modes: Sequence[Mode]) -> list[Mode]:
    """The modes that matter, with the draws of each pooled."""
    kept: list[Mode] = []
    best = max(mode.log_mass for mode in modes)
    for mode in sorted(modes, key=lambda mode: -mode.log_mass):
        same = [index for index, other in enumerate(kept) if other.covers(mode)]
        if mode.log_mass < best - _NEGLIGIBLE:
            break
        if same:
            kept[same[0]] = kept[same[0]].joined(mode)
        elif len(kept) < _MOST_COMPONENTS:
            kept.append(mode)
    return kept


def mixture_of(modes: Sequence[Mode]) -> Mixture:
    """Its weights are flatter than the masses, which are only estimates."""
    number, size = len(modes), max((len(mode.centre) for mode in modes), default=0)
    log_heights = np.log(softmax([mode.log_mass / 2 for mode in modes])) if modes else np.empty(0)
    cumulative = np.exp(log_heights).cumsum()
    centres, (roots, inverses) = np.zeros((number, size)), np.zeros((2, number, size, size))
    for index, mode in enumerate(modes):
        n, root = len(mode.centre), _WIDER * mode.root
        centres[index, :n], roots[index, :n, :n] = mode.centre, root
        inverses[index, :n, :n] = np.linalg.inv(root)
        log_heights[index] += gammaln((_FREEDOM + n) / 2) - gammaln(_FREEDOM / 2)
        log_heights[index] -= n / 2 * math.log(_FREEDOM * math.pi) + np.log(np.diag(root)).sum()
    counts = np.array([mode.counts for mode in modes], dtype=np.int64).reshape(number, N_KINDS)
    return Mixture(counts, cumulative, log_heights, centres, roots, inverses, np.empty(size))


@compiled
def redraw(history: History, mixture: Mixture, prior: Prior, rng: Generator) -> float:
    """Replace the history by a draw from the mixture. Return the log of the Hastings ratio."""
    dies = prior.medians[EXTINCTION] > 0
    back = _log_density(history, mixture, dies)
    if not back > -np.inf:
        return -np.inf
    chosen, share, squares = 0, rng.random(), 0.0
    while chosen < len(mixture.cumulative) - 1 and mixture.cumulative[chosen] < share:
        chosen += 1
    for _ in range(_FREEDOM):
        squares += rng.standard_normal() ** 2
    axis = 0
    for kind in range(N_KINDS):
        number = mixture.counts[chosen, kind]
        for index in range(number, history.shape[2]):
            history[kind, AGE, index] = np.inf
        n_ages, n_sizes = _lengths(kind, number, dies)
        for index in range(n_ages + n_sizes):
            mixture.space[axis] = rng.standard_normal() * math.sqrt(_FREEDOM / squares)
            value = mixture.centres[chosen, axis]
            for other in range(axis + 1):
                value += mixture.roots[chosen, axis, other] * mixture.space[other]
            if abs(value) > 500:  # An infinite age would count as no event.
                return -np.inf
            row, place = (AGE, index) if index < n_ages else (SIZE, index - n_ages)
            history[kind, row, place] = math.exp(value)
            axis += 1
    return back - _log_density(history, mixture, dies)


@compiled
def _lengths(kind: int, number: int, dies: bool) -> tuple[int, int]:
    """How many of a kind's ages, and of its sizes, are unknown."""
    n_sizes = number + (kind < MASS) if dies or kind != EXTINCTION else 0
    return (number if kind != DATED else 0), n_sizes


@compiled
def _log_density(history: History, mixture: Mixture, dies: bool) -> float:
    total, log_volume, size = 0.0, 0.0, 0
    counts = count(history, SPECIATION), count(history, EXTINCTION), count(history, MASS)
    for component in range(len(mixture.counts)):
        own = mixture.counts[component]
        if (own[0], own[1], own[2]) != counts:
            continue
        for kind in range(0 if size else N_KINDS):
            n_ages, n_sizes = _lengths(kind, own[kind], dies)
            for index in range(n_ages + n_sizes):
                row, place = (AGE, index) if index < n_ages else (SIZE, index - n_ages)
                mixture.space[size] = math.log(history[kind, row, place])
                log_volume += mixture.space[size]
                size += 1
        squares = 0.0
        for axis in range(size):
            score = 0.0
            for other in range(axis + 1):
                distance = mixture.space[other] - mixture.centres[component, other]
                score += mixture.inverse_roots[component, axis, other] * distance
            squares += score**2
        fall = (_FREEDOM + size) / 2 * math.log1p(squares / _FREEDOM)
        total += math.exp(mixture.log_heights[component] - fall)
    return math.log(total) - log_volume
