"""A point as histories of rates and events, in which moves are made, and the way back.

A coordinate that sets one age, rate or chance of survival has a table of that value. A history
holds those values for one process, with its ages in ascending order. Writing a changed history back
gives a new point, and the log ratio that accounts for the change of scale.
"""

import math
from typing import NamedTuple, cast

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from .._support.caching import compiled
from ..likelihood.loop.history import AGE, MASS, SIZE, History

# Numba would compile a function once for each Python int that it is passed.
POSITION, LOG_VALUE, CUMULATIVE, LOG_DENSITY = cast(list[int], np.arange(4))
LENGTH, SIGN, SCALE, LOW, HIGH, INTEGER, TYPICAL_RATE = range(7)
N_FREE, COUNTER, FOLLOWS, OWNED = range(4)
OLDEST, FIRST, ORIGIN_AGE, LOG_SAMPLING = range(4)
VALUE, LOG_VOLUME = range(2)

# The last row of a history says which slot has each of the free ages. That of `places` and of
# `fixed` describes the kind.
ORDER = ABOUT = cast(int, np.int64(2))


class Layout(NamedTuple):
    """What each coordinate of a model is.

    Attributes
    ----------
    tables : (coordinate, 4, point)
        Ascending values of the coordinate times its sign, the log of what it sets there, the
        distribution function of its prior, and the prior's log density in the second of these. All
        are taken as straight between the points.
    properties : (coordinate, 7)
        The length of its table, its sign, the spread of its prior, its bounds, whether it is a
        whole number, and for a rate one that is typical of its tree, or else 0.
    places : (history, kind, 3, slot)
        The coordinates of the free ages, and those of the sizes or else -1. The last row has the
        number of free ages, the coordinate that counts those in use or else -1, whether each size
        follows its own age, and whether the ages are owned, and not just those of another kind.
    fixed : (history, kind, 3, slot)
        The other ages and then infinities, the other sizes, and a row about the whole history:
        the oldest age of any event, where its tree begins in `trees` or else -1, the origin age,
        and the log of the sampling probability.
    others
        The coordinates that no history holds.
    trees
        Tables for the rough loop, one after another.
    """

    tables: NDArray[np.float64]
    properties: NDArray[np.float64]
    places: NDArray[np.int64]
    fixed: NDArray[np.float64]
    others: NDArray[np.int64]
    trees: NDArray[np.float64]


@compiled
def count(history: History, kind: int) -> int:
    """The number of events of a kind."""
    return place(history, kind, np.inf)


@compiled
def n_sizes(history: History, kind: int) -> int:
    return count(history, kind) + (kind != MASS)


@compiled
def place(history: History, kind: int, age: float) -> int:
    """The number of events that are younger than an age."""
    index = 0
    while history[kind, AGE, index] < age:
        index += 1
    return index


@compiled
def insert(history: History, kind: int, row: int, index: int, value: float) -> None:
    for later in range(history.shape[2] - 1, index, -1):
        history[kind, row, later] = history[kind, row, later - 1]
    history[kind, row, index] = value


@compiled
def remove(history: History, kind: int, row: int, index: int) -> float:
    value = history[kind, row, index]
    for later in range(index, history.shape[2] - 1):
        history[kind, row, later] = history[kind, row, later + 1]
    return value


@compiled
def copy(source: NDArray, target: NDArray) -> None:
    """Copy one contiguous array into another."""
    for index in range(source.size):
        target.flat[index] = source.flat[index]


@compiled
def below(number: int, rng: Generator) -> int:
    return int(rng.random() * number)


@compiled
def convert(
    layout: Layout, axis: int, given: int, value: float, wanted: int
) -> tuple[float, float]:
    """Interpolate from one row of a coordinate's table to another. The slope is 0 outside it."""
    table, low, high = layout.tables[axis], 0, int(layout.properties[axis, LENGTH]) - 1
    if not table[given, low] < value < table[given, high]:
        return table[wanted, high if value > table[given, low] else low], 0.0
    while high - low > 1:
        middle = (low + high) >> 1
        if table[given, middle] < value:
            low = middle
        else:
            high = middle
    slope = (table[wanted, high] - table[wanted, low]) / (table[given, high] - table[given, low])
    return table[wanted, low] + slope * (value - table[given, low]), slope


@compiled
def log_prior(layout: Layout, point: NDArray, axis: int) -> float:
    """The log density with which `draw_prior` gives this coordinate."""
    position = point[axis] * layout.properties[axis, SIGN]
    return math.log(convert(layout, axis, POSITION, position, CUMULATIVE)[1])


@compiled
def draw_prior(layout: Layout, point: NDArray, axis: int, rng: Generator) -> float:
    """Draw a coordinate from the table of its prior, and return the log density."""
    position, slope = convert(layout, axis, CUMULATIVE, rng.random(), POSITION)
    position *= layout.properties[axis, SIGN]
    point[axis] = np.rint(position) if layout.properties[axis, INTEGER] else position
    return -math.log(slope)


@compiled
def n_used(layout: Layout, point: NDArray, which: int, kind: int) -> int:
    """The number of free ages that have an effect. It serves as an index, whatever the point."""
    about = layout.places[which, kind, ABOUT]
    if about[COUNTER] < 0 or not point[about[COUNTER]] < about[N_FREE]:
        return about[N_FREE]
    return int(max(point[about[COUNTER]], 0.0))


@compiled
def age_axis(layout: Layout, history: History, which: int, kind: int, rank: int) -> int:
    return layout.places[which, kind, AGE, int(history[kind, ORDER, rank])]


@compiled
def size_slot(layout: Layout, history: History, which: int, kind: int, rank: int) -> int:
    """A rate that follows its age is the one on the old side of it."""
    first = int(kind != MASS)
    if rank < first or not layout.places[which, kind, ABOUT, FOLLOWS]:
        return rank
    return first + int(history[kind, ORDER, rank - first])


@compiled
def read(layout: Layout, point: NDArray, histories: NDArray, held: NDArray) -> None:
    """Fill the histories. `held` gets the value of each of their coordinates, and ln |dx / dv|."""
    for which in range(len(histories)):
        history, places, fixed = histories[which], layout.places[which], layout.fixed[which]
        for kind in range(len(history)):
            number = n_used(layout, point, which, kind)
            for index in range(history.shape[2]):
                history[kind, AGE, index] = np.inf
            for slot in range(number):
                age = _hold(layout, point, places[kind, AGE, slot], held)
                rank = place(history, kind, age)
                insert(history, kind, AGE, rank, age)
                insert(history, kind, ORDER, rank, float(slot))
            for index in range(count(fixed, kind)):
                age = fixed[kind, AGE, index]
                insert(history, kind, AGE, place(history, kind, age), age)
            for rank in range(n_sizes(history, kind)):
                slot = size_slot(layout, history, which, kind, rank)
                axis, size = places[kind, SIZE, slot], fixed[kind, SIZE, slot]
                history[kind, SIZE, rank] = size if axis < 0 else _hold(layout, point, axis, held)


@compiled
def _hold(layout: Layout, point: NDArray, axis: int, held: NDArray) -> float:
    position = point[axis] * layout.properties[axis, SIGN]
    log_value, slope = convert(layout, axis, POSITION, position, LOG_VALUE)
    held[VALUE, axis], held[LOG_VOLUME, axis] = math.exp(log_value), -log_value - math.log(slope)
    return held[VALUE, axis]


@compiled
def write(
    layout: Layout, history: History, which: int, point: NDArray, held: NDArray, rng: Generator
) -> float:
    """Change the point that was `read` to have this history. Return the log Hastings ratio."""
    places, fixed, total = layout.places[which], layout.fixed[which], 0.0
    for kind in range(len(history)):
        n_events, n_fixed = count(history, kind), count(fixed, kind)
        number, before = n_events - n_fixed, n_used(layout, point, which, kind)
        if number != before:
            total += recount(layout, history, which, kind, number, point, rng)
            if not total > -np.inf:
                return -np.inf
            for slot in range(number, before):
                total -= held[LOG_VOLUME, places[kind, AGE, slot]]
                total -= held[LOG_VOLUME, places[kind, SIZE, slot + (kind != MASS)]]

        rank = 0
        for index in range(n_events if places[kind, ABOUT, OWNED] else 0):
            age = history[kind, AGE, index]
            if not age < history[kind, AGE, index + 1]:
                return -np.inf
            if age == fixed[kind, AGE, index - rank]:
                continue
            if rank == number:
                return -np.inf
            axis = age_axis(layout, history, which, kind, rank)
            was_used = history[kind, ORDER, rank] < before
            total += _assign(layout, point, axis, age, held, was_used)
            rank += 1
        for rank in range(n_sizes(history, kind)):
            slot, size = size_slot(layout, history, which, kind, rank), history[kind, SIZE, rank]
            if places[kind, SIZE, slot] >= 0:
                was_used = slot < before + n_fixed + (kind != MASS)
                total += _assign(layout, point, places[kind, SIZE, slot], size, held, was_used)
            elif size != fixed[kind, SIZE, slot]:
                return -np.inf
    return total


@compiled
def _assign(
    layout: Layout, point: NDArray, axis: int, value: float, held: NDArray, was_used: bool
) -> float:
    if was_used and value == held[VALUE, axis]:
        return 0.0
    log_value = math.log(value)
    position, slope = convert(layout, axis, LOG_VALUE, log_value, POSITION)
    point[axis] = position * layout.properties[axis, SIGN]
    return math.log(slope) - log_value - (held[LOG_VOLUME, axis] if was_used else 0.0)


@compiled
def recount(
    layout: Layout,
    history: History,
    which: int,
    kind: int,
    number: int,
    point: NDArray,
    rng: Generator,
) -> float:
    """The reversible jump to another number of events, which get their slots in a random order.

    A slot that falls out of use is drawn from its prior. Return the log Hastings ratio of that.
    """
    places, before = layout.places[which, kind], n_used(layout, point, which, kind)
    if places[ABOUT, COUNTER] < 0 or not 0 <= number <= places[ABOUT, N_FREE]:
        return -np.inf
    point[places[ABOUT, COUNTER]], total = number, 0.0
    for slot in range(min(number, before), max(number, before)):
        for axis in places[AGE, slot], places[SIZE, slot + (kind != MASS)]:
            if number > before:
                total += log_prior(layout, point, axis)
            else:
                total -= draw_prior(layout, point, axis, rng)
    shuffle(history, kind, number, rng)
    return total + math.lgamma(number + 1) - math.lgamma(before + 1)


@compiled
def shuffle(history: History, kind: int, number: int, rng: Generator) -> None:
    """Give the ages of a kind their slots in a new random order."""
    for rank in range(number):
        other = below(rank + 1, rng)
        history[kind, ORDER, rank] = history[kind, ORDER, other]
        history[kind, ORDER, other] = rank
