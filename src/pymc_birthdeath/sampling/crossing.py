"""The move across a gap in the prior, which flattening the likelihood does nothing to close.

A gap divides the points into parts: by the value of a discrete variable, or by the side of a valley
on which a coordinate lies. The move goes to another part, and takes along every coordinate that the
two parts place differently, keeping its distance from the part's centre in units of its spread.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from .._support.caching import compiled
from .history import HIGH, LOW, Layout, below

# The rows of `Crossings.shapes`.
CENTRE, SPREAD, LONGEST_UNIT = range(3)


class Crossings(NamedTuple):
    """The gaps of a model, as the compiled loop takes them. Their parts follow one another.

    Attributes
    ----------
    firsts : (gap + 1)
        The index of each gap's first part.
    weights : (gap, coordinate)
        A point's part follows from the sum of its coordinates with these weights.
    cuts : (part)
        The greatest such sum in each part.
    shapes : (part, 3, coordinate)
        A centre and a spread, and the longest unit in which NUTS is stable there.
    """

    firsts: NDArray[np.int64]
    weights: NDArray[np.float64]
    cuts: NDArray[np.float64]
    shapes: NDArray[np.float64]


NO_CROSSINGS = Crossings(np.zeros(1, np.int64), np.empty((0, 0)), np.empty(0), np.empty((0, 3, 0)))


@compiled
def part_of(crossings: Crossings, gap: int, point: NDArray) -> int:
    """The index, among those of all gaps, of the part in which a point lies."""
    total, part = 0.0, crossings.firsts[gap]
    for axis in range(len(point)):
        total += crossings.weights[gap, axis] * point[axis]
    while part < crossings.firsts[gap + 1] - 1 and crossings.cuts[part] < total:
        part += 1
    return part


@compiled
def in_same_parts(crossings: Crossings, first: NDArray, second: NDArray) -> bool:
    for gap in range(len(crossings.weights)):
        if part_of(crossings, gap, first) != part_of(crossings, gap, second):
            return False
    return True


@compiled
def cross(crossings: Crossings, gap: int, layout: Layout, point: NDArray, rng: Generator) -> float:
    """Move the point to another part, in place, and return the log Hastings ratio."""
    first, number = crossings.firsts[gap], crossings.firsts[gap + 1] - crossings.firsts[gap]
    old, choice, log_ratio = part_of(crossings, gap, point), rng.random(), 0.0
    step = 1 if choice < 0.25 else number - 1 if choice < 0.5 else 1 + below(number - 1, rng)
    new = first + (old - first + step) % number
    here, there = crossings.shapes[old], crossings.shapes[new]
    for axis in range(len(point)):
        ratio = there[SPREAD, axis] / here[SPREAD, axis]
        point[axis] = there[CENTRE, axis] + ratio * (point[axis] - here[CENTRE, axis])
        log_ratio += math.log(ratio)
        if not layout.properties[axis, LOW] <= point[axis] <= layout.properties[axis, HIGH]:
            return -np.inf
    return log_ratio if part_of(crossings, gap, point) == new else -np.inf


@compiled
def limit_units(crossings: Crossings, point: NDArray, units: NDArray) -> None:
    """Shorten the units of NUTS, which were learned across all parts, to suit those of a point."""
    for gap in range(len(crossings.weights)):
        shape = crossings.shapes[part_of(crossings, gap, point)]
        for axis in range(len(units)):
            units[axis] = min(units[axis], shape[LONGEST_UNIT, axis])


@compiled
def hold_still(crossings: Crossings, point: NDArray, proposal: NDArray, units: NDArray) -> None:
    """Set the units for dragging a jump between two points, alike in both directions.

    Coordinates stay where they are if they decide a part, or if the jump stretches them.
    """
    limit_units(crossings, point, units)
    limit_units(crossings, proposal, units)
    for gap in range(len(crossings.weights)):
        here = crossings.shapes[part_of(crossings, gap, point)]
        there = crossings.shapes[part_of(crossings, gap, proposal)]
        for axis in range(len(units)):
            if crossings.weights[gap, axis] or here[SPREAD, axis] != there[SPREAD, axis]:
                units[axis] = 0.0
