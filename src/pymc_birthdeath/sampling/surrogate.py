"""Runs of moves under a surrogate, which the model then accepts or rejects whole (Liu 2001).

The surrogate of a history is the rough form of the stepwise loop, times a prior for each age and
size from its table. It costs a fraction of the model's density. With independent priors the two are
all but equal. A chain stops using it where they are not. A tree with fossils has none.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from .._support.caching import compiled, inlined
from ..likelihood.living.rough_kernel import rough_log_density
from ..likelihood.loop.history import AGE, MASS, SIZE, History
from .history import (
    ABOUT,
    COUNTER,
    FIRST,
    LENGTH,
    LOG_DENSITY,
    LOG_SAMPLING,
    LOG_VALUE,
    N_FREE,
    ORIGIN_AGE,
    POSITION,
    Layout,
    convert,
    copy,
    count,
    place,
)
from .moves import in_history

_VALUE, _PRIOR = range(2)


@compiled
def run(
    layout: Layout,
    which: int,
    moves: NDArray,
    tables: NDArray,
    power: float,
    event_cost: float,
    finest: float,
    history: History,
    room: tuple[History, NDArray, NDArray],
    rng: Generator,
) -> float:
    """Make the moves, which are rows of a plan, in place. Return the log Hastings ratio.

    They are made forwards or backwards at random, so that the whole run is reversible. The `room`
    has a spare history, two arrays for `_log_prior` and two tapes. Of each pair, one is `held` for
    the history while the other is filled for a proposal.
    """
    proposal, known, tapes = room
    first = value = 0.0
    about, held, tapes[0, 0, 0] = layout.fixed[which, 0, ABOUT], 0, np.nan
    table, origin_age = layout.trees[int(about[FIRST]) :], about[ORIGIN_AGE]
    backwards = rng.random() < 0.5
    for step in range(-1, len(moves)):
        copy(history, proposal)
        log_ratio = 0.0
        if step >= 0:
            row = moves[len(moves) - 1 - step if backwards else step]
            log_ratio = in_history(row[0], row[2], layout, which, proposal, tables, finest, rng)
            if not abs(log_ratio) < np.inf:
                continue
        bonus = (1 - power) * event_cost
        found = _log_prior(
            layout, which, proposal, bonus, known[which, held], known[which, 1 - held]
        )
        if abs(found + log_ratio) < np.inf:
            found += power * rough_log_density(
                table, proposal, origin_age, about[LOG_SAMPLING], tapes[held], tapes[1 - held]
            )
        if step < 0:
            first, value, held = found, found, 1
            if not abs(found) < np.inf:
                return np.nan
        elif abs(found + log_ratio) < np.inf and found - value + log_ratio > math.log(rng.random()):
            copy(proposal, history)
            value, held = found, 1 - held
    return first - value


@compiled
def _log_prior(
    layout: Layout, which: int, history: History, bonus: float, earlier: NDArray, known: NDArray
) -> float:
    """Every age of a kind has the prior of its first. Each event of a scan adds the `bonus`.

    `known` gets each entry's value and log prior. That is copied from `earlier` if it is there.
    """
    places, fixed, total = layout.places[which], layout.fixed[which], 0.0
    for kind in range(len(history)):
        number, n_fixed = count(history, kind), count(fixed, kind)
        if number - n_fixed > places[kind, ABOUT, N_FREE]:
            return -np.inf
        counter = places[kind, ABOUT, COUNTER]
        if counter >= 0:
            own = known[kind, ABOUT, number]
            if own[_VALUE] != number:  # An integer's table has a point half-way to the next.
                prior = convert(layout, counter, POSITION, number + 0.5, LOG_DENSITY)[0]
                own[_VALUE], own[_PRIOR] = number, prior + math.lgamma(number + 1)
            total += own[_PRIOR] + bonus * number
        for index in range(n_fixed):
            age = fixed[kind, AGE, index]
            if history[kind, AGE, place(history, kind, age)] != age:
                return -np.inf
        before = 0  # A new event moves the older ages on by one place.
        for index in range(number if number > n_fixed else 0):
            if not history[kind, AGE, index] < history[kind, AGE, index + 1]:
                return -np.inf
            age = history[kind, AGE, index]
            while before < number and earlier[kind, AGE, before, _VALUE] < age:
                before += 1
            old, new = earlier[kind, AGE, before], known[kind, AGE, index]
            total += _log_prior_of(layout, places[kind, AGE, 0], age, old, new)
        for index in range(number + (kind != MASS)):
            axis, size = places[kind, SIZE, index], history[kind, SIZE, index]
            if axis >= 0:
                old, new = earlier[kind, SIZE, index], known[kind, SIZE, index]
                total += _log_prior_of(layout, axis, size, old, new)
            elif size != fixed[kind, SIZE, index]:
                return -np.inf
    return total


@inlined
def _log_prior_of(layout: Layout, axis: int, value: float, old: NDArray, new: NDArray) -> float:
    new[_VALUE], new[_PRIOR] = value, old[_PRIOR]
    if old[_VALUE] != value:
        log_value = math.log(value)
        density = convert(layout, axis, LOG_VALUE, log_value, LOG_DENSITY)[0]
        row, last = layout.tables[axis, LOG_VALUE], int(layout.properties[axis, LENGTH]) - 1
        inside = row[0] < log_value < row[last]
        new[_PRIOR] = density - log_value if inside else -np.inf
    return new[_PRIOR]
