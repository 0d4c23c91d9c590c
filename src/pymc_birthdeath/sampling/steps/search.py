"""Finding the modes of a model with several unknown ages."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from .slicing import slice_move
from .survey import profile
from .target import Target, Vector

_RESTARTS = 8


def exchangeable_groups(target: Target, vector: Vector) -> list[list[int]]:
    """The sets of ages whose order does not matter, such as those of one rate's shifts."""
    value = target(vector)
    groups = [[axis] for axis in range(target.n_ages)]
    for first, second in combinations(range(target.n_ages), 2):
        swapped = vector.copy()
        swapped[[first, second]] = vector[[second, first]]
        if groups[first] and groups[second] and abs(target(swapped) - value) < 1e-7:
            groups[first] += groups[second]
            groups[second] = []
    return [group for group in groups if len(group) > 1]


def find_modes(
    target: Target, start: Vector, stations: NDArray, scale: Vector, rng: np.random.Generator
) -> list[Vector]:
    """Peaks reached from random ages, and from the best of those with two events exchanged.

    The exchange matters because a shift and a mass extinction can each imitate the other.
    """
    n_ages = target.n_ages

    def polish(vector: Vector) -> tuple[Vector, float]:
        vector, value = target.optimise_rest(vector, scale, effort=40)
        for _ in range(3):
            for axis in np.tile(np.arange(n_ages), 3):
                vector, value = slice_move(target, vector, value, axis, stations[axis], rng)
            vector, value = target.optimise_rest(vector, scale, effort=20)
        return vector, value

    def restart() -> tuple[Vector, float]:
        vector = start.copy()
        vector[:n_ages] = [rng.choice(row[1:-1]) for row in stations]
        for axis in np.tile(rng.permutation(n_ages), 2):
            points, values = profile(target, vector, axis, stations[axis], scale)
            vector = points[values.argmax()]
        return polish(vector)

    def exchange(vector: Vector, first: int, second: int) -> tuple[Vector, float]:
        swapped = start.copy()
        swapped[:n_ages] = vector[:n_ages]
        for one, other in (first, second), (second, first):
            swapped[one] = np.interp(vector[other], stations[other], stations[one])
        return polish(swapped)

    found = [polish(start), *(restart() for _ in range(_RESTARTS))]
    pairs = rng.permutation(list(combinations(range(n_ages), 2)))[:10]
    for _ in range(2):
        found.sort(key=lambda peak: -peak[1])
        found += [exchange(vector, *pair) for vector, _ in found[:3] for pair in pairs]
    return [vector for vector, _ in found]
