"""Moves between modes: independent draws from a mixture with a component for each known mode.

A mode may be a spike that no other move proposes, such as a shift just behind a heap of very young
nodes. Tempering does not lead there either: to a flatter likelihood it is a tiny range of ages.

A component has a number of events of each kind, and a t distribution for all coordinates that are
then in use, with the events in the order of their ages. A rate is on a softplus scale: logarithmic
where it is low and vague, and linear where it is high. A ridge of constant λ - μ is then straight.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln, ndtri, softmax

from .._support.caching import compiled
from ..likelihood.loop.history import AGE, MASS, SIZE
from .history import (
    ABOUT,
    COUNTER,
    HIGH,
    INTEGER,
    LOG_VALUE,
    LOW,
    N_FREE,
    OWNED,
    POSITION,
    SIGN,
    TYPICAL_RATE,
    Layout,
    age_axis,
    convert,
    count,
    log_prior,
    n_used,
    recount,
    shuffle,
    size_slot,
)

_FREEDOM = 6
_MOST_COMPONENTS = 32

# Modes whose log mass is further than this below the best are not worth a proposal.
_NEGLIGIBLE = 12.0

# A short chain understates the spread of its mode.
_WIDER = 1.15

# A chain's own draws are halved up to this many times, while each part has enough of them.
_HALVINGS = 3
_DRAWS_PER_DIMENSION = 10


class Mixture(NamedTuple):
    """A mixture of t distributions. Vectors and matrices are padded to the largest dimension.

    Attributes
    ----------
    counts : (component, history, kind)
    weights : (component, 2)
        The running sum of the weights, and the log of the weighted density at the centre.
    shapes : (component, 1 + 2 × dimension, dimension)
        The centre, the lower Cholesky factor of the scale matrix, and the inverse of that.
    """

    counts: NDArray[np.int64]
    weights: NDArray[np.float64]
    shapes: NDArray[np.float64]


@dataclass
class Mode:
    """Draws with the same numbers of events, and what a normal distribution makes of them.

    `vectors` are as from `to_vector`, and `point` is one of the draws in full.
    """

    counts: NDArray
    vectors: NDArray
    log_densities: NDArray
    point: NDArray
    times_found: int = 1

    def __post_init__(self) -> None:
        self.centre, dimension = self.vectors.mean(axis=0), self.vectors.shape[1]
        covariance = np.atleast_2d(np.cov(self.vectors.T))
        covariance += np.diag(1e-6 * np.diag(covariance) + 1e-14 * (1 + self.centre**2))
        self.root = np.linalg.cholesky(covariance)
        entropy = np.log(np.diag(self.root)).sum() + dimension / 2 * math.log(2 * math.pi * math.e)
        self.log_mass = self.log_densities.mean() + entropy

    def covers(self, other: "Mode") -> bool:
        if not np.array_equal(self.counts, other.counts):
            return False
        distance = np.linalg.solve(self.root, other.centre - self.centre)
        return bool(distance @ distance < len(distance))

    def joined(self, other: "Mode") -> "Mode":
        vectors = np.concatenate([self.vectors, other.vectors])
        log_densities = np.append(self.log_densities, other.log_densities)
        return Mode(self.counts, vectors, log_densities, self.point, self.times_found + 1)


def distinct(modes: Sequence[Mode]) -> list[Mode]:
    """The modes that matter, heaviest first, with the draws of each pooled."""
    kept: list[Mode] = []
    ranked = sorted(modes, key=lambda mode: -mode.log_mass)
    for mode in ranked:
        same = [index for index, other in enumerate(kept) if other.covers(mode)]
        if mode.log_mass < ranked[0].log_mass - _NEGLIGIBLE:
            break
        if same:
            kept[same[0]] = kept[same[0]].joined(mode)
        elif len(kept) < _MOST_COMPONENTS:
            kept.append(mode)
    return kept


def clusters(counts: NDArray, vectors: NDArray, known: Sequence[Mode]) -> list[Mode]:
    """Draws with the same numbers of events, in parts that a normal distribution each describes.

    They are shared out among the modes that are known, and the larger parts are halved.
    """
    fewest = _DRAWS_PER_DIMENSION * vectors.shape[1]
    parts = [mode for mode in known if np.array_equal(mode.counts, counts)]
    labels = _likeliest(parts, vectors) if parts else np.zeros(len(vectors))
    for turn in range(2 * _HALVINGS + 1):
        groups = [vectors[labels == label] for label in np.unique(labels)]
        if turn % 2:
            groups = [x for group in groups for x in _halves(group, fewest)]
        # A chain that stands still repeats its draw.
        groups = [x for x in groups if 2 * len(np.unique(x, axis=0)) >= fewest]
        parts = [Mode(counts, x, np.zeros(1), x[0]) for x in groups]
        if not parts:
            break
        labels = _likeliest(parts, vectors)
    return parts


def _likeliest(modes: Sequence[Mode], vectors: NDArray) -> NDArray:
    heights = [
        -(np.linalg.solve(x.root, (vectors - x.centre).T) ** 2).sum(axis=0) / 2
        - np.log(np.diag(x.root)).sum()
        for x in modes
    ]
    return np.argmax(heights, axis=0)


def _halves(vectors: NDArray, fewest: int) -> list[NDArray]:
    """Halve draws along the coordinate that is least like a normal one."""
    if len(vectors) < 2 * fewest:
        return [vectors]
    scores = (np.sort(vectors, axis=0) - vectors.mean(axis=0)) / (vectors.std(axis=0) + 1e-300)
    normal = ndtri((np.arange(len(vectors)) + 0.5) / len(vectors))
    axis = np.abs(scores - normal[:, None]).mean(axis=0).argmax()
    return np.array_split(vectors[vectors[:, axis].argsort()], 2)


def mixture_of(found: Sequence[Mode], visited: Sequence[Mode] = ()) -> Mixture:
    """Mix the modes of a search and the `clusters`, with weights flatter than their masses."""
    if not (modes := [*found, *visited]):
        return Mixture(np.empty((0, 0, 0), np.int64), np.empty((0, 2)), np.empty((0, 1, 0)))
    size = max(len(mode.centre) for mode in modes)
    parts = [[mode.log_mass / 2 for mode in found], [0.7 * np.log(len(x.vectors)) for x in visited]]
    shares = np.concatenate([x * softmax(y) for x, y in zip([1, 2], parts, strict=True) if y])
    shares /= shares.sum()
    weights = np.column_stack([shares.cumsum(), np.log(shares)])
    shapes = np.zeros((len(modes), 1 + 2 * size, size))
    for index, mode in enumerate(modes):
        n, root = len(mode.centre), _WIDER * mode.root
        shapes[index, 0, :n], shapes[index, 1 : 1 + n, :n] = mode.centre, root
        shapes[index, 1 + size : 1 + size + n, :n] = np.linalg.inv(root)
        weights[index, 1] += gammaln((_FREEDOM + n) / 2) - gammaln(_FREEDOM / 2)
        weights[index, 1] -= n / 2 * math.log(_FREEDOM * math.pi) + np.log(np.diag(root)).sum()
    return Mixture(np.array([mode.counts for mode in modes], dtype=np.int64), weights, shapes)


@compiled
def _flatten(layout: Layout, point: NDArray, histories: NDArray, axes: NDArray) -> int:
    """List the coordinates that are in use, in the histories' order, and return their number."""
    size = 0
    for which in range(len(histories)):
        history, places = histories[which], layout.places[which]
        for kind in range(layout.places.shape[1]):
            number = n_used(layout, point, which, kind)
            for rank in range(number if places[kind, ABOUT, OWNED] else 0):
                axes[size], size = age_axis(layout, history, which, kind, rank), size + 1
            for rank in range(number + count(layout.fixed[which], kind) + (kind != MASS)):
                axis = places[kind, SIZE, size_slot(layout, history, which, kind, rank)]
                if axis >= 0:
                    axes[size], size = axis, size + 1
    for axis in layout.others:
        axes[size], size = axis, size + 1
    return size


@compiled
def to_vector(
    layout: Layout,
    point: NDArray,
    histories: NDArray,
    axes: NDArray,
    vector: NDArray,
    rng: Generator,
) -> tuple[int, float]:
    """Fill a vector as the mixture has it. Return its length, and ln |dx / dz|.

    An integer is spread evenly over the unit interval around it.
    """
    size, log_volume = _flatten(layout, point, histories, axes), 0.0
    for index in range(size):
        axis, properties = axes[index], layout.properties[axes[index]]
        vector[index] = point[axis] + (rng.random() - 0.5 if properties[INTEGER] else 0.0)
        if properties[TYPICAL_RATE]:
            position = point[axis] * properties[SIGN]
            log_rate, slope = convert(layout, axis, POSITION, position, LOG_VALUE)
            ratio = math.exp(log_rate) / properties[TYPICAL_RATE]
            vector[index] = ratio + math.log(-math.expm1(-ratio))
            log_volume += math.log(-math.expm1(-ratio) / (ratio * slope))
    return size, log_volume


@compiled
def _from_vector(layout: Layout, point: NDArray, axis: int, value: float) -> float:
    """Undo `to_vector` for one coordinate, and return ln |dx / dz|."""
    properties = layout.properties[axis]
    if not properties[TYPICAL_RATE]:
        point[axis] = np.rint(value) if properties[INTEGER] else value
        return 0.0 if properties[LOW] <= point[axis] <= properties[HIGH] else -np.inf
    ratio = max(value, 0.0) + math.log1p(math.exp(-abs(value)))
    log_rate = math.log(ratio * properties[TYPICAL_RATE])
    position, slope = convert(layout, axis, LOG_VALUE, log_rate, POSITION)
    point[axis] = position * properties[SIGN]
    return math.log(-math.expm1(-ratio) * slope / ratio)


@compiled
def log_of_unused(layout: Layout, point: NDArray) -> float:
    """What to take from a point's log density to get that of its events in order, and no others."""
    total = 0.0
    for which in range(len(layout.places)):
        for kind in range(layout.places.shape[1]):
            places, number = layout.places[which, kind], n_used(layout, point, which, kind)
            total -= math.lgamma(number + 1)
            for slot in range(number, places[ABOUT, N_FREE]):
                for axis in places[AGE, slot], places[SIZE, slot + (kind != MASS)]:
                    total += log_prior(layout, point, axis)
    return total


@compiled
def redraw(
    layout: Layout,
    mixture: Mixture,
    point: NDArray,
    histories: NDArray,
    axes: NDArray,
    space: NDArray,
    rng: Generator,
) -> float:
    """Replace the point by a draw from the mixture, and return the log Hastings ratio."""
    vector, noise = space[0], space[1]
    size, log_volume = to_vector(layout, point, histories, axes, vector, rng)
    total = _log_density(layout, mixture, point, vector, size) - log_volume
    if not total > -np.inf:
        return -np.inf

    chosen, share, squares = 0, rng.random(), 0.0
    while chosen < len(mixture.weights) - 1 and mixture.weights[chosen, 0] < share:
        chosen += 1
    for which in range(len(histories)):
        for kind in range(layout.places.shape[1]):
            number = mixture.counts[chosen, which, kind]
            if layout.places[which, kind, ABOUT, COUNTER] >= 0:
                total += recount(layout, histories[which], which, kind, number, point, rng)
            elif rng.random() < 0.25:  # Ages with different priors may have changed places.
                shuffle(histories[which], kind, number, rng)
    for _ in range(_FREEDOM):
        squares += rng.standard_normal() ** 2
    size, shape = _flatten(layout, point, histories, axes), mixture.shapes[chosen]
    for index in range(size):
        noise[index] = rng.standard_normal() * math.sqrt(_FREEDOM / squares)
        vector[index] = shape[0, index]
        for other in range(index + 1):
            vector[index] += shape[1 + index, other] * noise[other]
        total += _from_vector(layout, point, axes[index], vector[index])
    if not (total > -np.inf and _in_order(layout, point, histories)):
        return -np.inf
    return total - _log_density(layout, mixture, point, vector, size)


@compiled
def _in_order(layout: Layout, point: NDArray, histories: NDArray) -> bool:
    for which in range(len(histories)):
        for kind in range(layout.places.shape[1]):
            last, owned = -np.inf, layout.places[which, kind, ABOUT, OWNED]
            for rank in range(n_used(layout, point, which, kind) if owned else 0):
                axis = age_axis(layout, histories[which], which, kind, rank)
                position = point[axis] * layout.properties[axis, SIGN]
                log_age = convert(layout, axis, POSITION, position, LOG_VALUE)[0]
                if not log_age > last:
                    return False
                last = log_age
    return True


@compiled
def _log_density(
    layout: Layout, mixture: Mixture, point: NDArray, vector: NDArray, size: int
) -> float:
    total, widest = 0.0, mixture.shapes.shape[2]
    for component in range(len(mixture.counts)):
        same, shape, squares = True, mixture.shapes[component], 0.0
        for which in range(len(layout.places)):
            for kind in range(layout.places.shape[1]):
                same &= mixture.counts[component, which, kind] == n_used(layout, point, which, kind)
        if not same:
            continue
        for index in range(size):
            score = 0.0
            for other in range(index + 1):
                score += shape[1 + widest + index, other] * (vector[other] - shape[0, other])
            squares += score**2
        fall = (_FREEDOM + size) / 2 * math.log1p(squares / _FREEDOM)
        total += math.exp(mixture.weights[component, 1] - fall)
    return math.log(total)
