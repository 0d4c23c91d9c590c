"""Proposals. Each changes a history or a point in place, and returns its log Hastings ratio.

A tree fixes the net rate λ - μ far more tightly than either rate, so most moves in a history have a
form that changes both by the same amount. Those that add or remove events are the reversible jumps
of Green (1995). A move that leaves the prior's range needs no care, since it is rejected.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from .._support.caching import compiled
from ..likelihood.loop.history import (
    AGE,
    EXTINCTION,
    FOSSILIZATION,
    MASS,
    SIZE,
    SPECIATION,
    History,
)
from .history import (
    ABOUT,
    CUMULATIVE,
    HIGH,
    INTEGER,
    LOG_VALUE,
    LOW,
    OLDEST,
    SCALE,
    Layout,
    below,
    convert,
    count,
    draw_prior,
    insert,
    log_prior,
    n_sizes,
    place,
    remove,
    shuffle,
)
from .new_events import draw_age, draw_rate, log_of_age, log_of_rate

# The moves in a history, a run of those under the surrogate, the move between modes, the moves of
# one coordinate, NUTS, and the move across a gap in the prior.
RESIZE, LIFT, LIFT_PAIR, SLIDE, SLIDE_PAIR, DISPLACE, RELOCATE, SHUFFLE = range(8)
JUMP, PLAIN_JUMP, JUMP_PAIR, CONVERT, RUN, REDRAW, WALK, HOP, REFILL, NUTS, CROSS = range(8, 19)


@compiled
def is_far(move: int) -> bool:
    """Whether a move can take an age anywhere in its range."""
    return move in (DISPLACE, RELOCATE, RUN, REDRAW, HOP, CROSS)


@compiled
def in_point(
    move: int,
    layout: Layout,
    first: int,
    number: int,
    point: NDArray,
    finest: float,
    rng: Generator,
) -> float:
    """Move one of a `number` of coordinates: by a random walk, or to a draw from its prior."""
    axis = first + below(number, rng)
    old, properties = point[axis], layout.properties[axis]
    if move != WALK:
        log_ratio = log_prior(layout, point, axis) - draw_prior(layout, point, axis, rng)
    else:
        step, log_ratio = properties[SCALE] * _step(finest / 5, rng), 0.0
        point[axis] += math.copysign(math.ceil(abs(step)), step) if properties[INTEGER] else step
    if move != WALK and point[axis] == old:
        return -np.inf
    return log_ratio if properties[LOW] <= point[axis] <= properties[HIGH] else -np.inf


@compiled
def in_history(
    move: int,
    kind: int,
    layout: Layout,
    which: int,
    history: History,
    tables: NDArray,
    finest: float,
    rng: Generator,
) -> float:
    """Make a move on one kind of event. Steps are from `finest` to about 1, in relative terms.

    New events come from `tables`, which has one of `new_events` for each kind.
    """
    oldest, table = layout.fixed[which, kind, ABOUT, OLDEST], tables[kind]
    step = _step(finest, rng) if move <= SLIDE_PAIR else 0.0
    if move == RESIZE:
        return _multiply(history, kind, SIZE, step, rng)
    if move == LIFT:
        fossils = len(history) > FOSSILIZATION and layout.places[which, FOSSILIZATION, SIZE, 0] >= 0
        return _lift(history, oldest, step, fossils and rng.random() < 0.5, rng)
    if move == LIFT_PAIR:
        return _lift_pair(history, oldest, step, rng)
    if move in (SLIDE, SLIDE_PAIR):
        other = _multiply(history, SPECIATION, AGE, step, rng) if move == SLIDE_PAIR else 0.0
        return other + _multiply(history, kind, AGE, step, rng)
    if move == DISPLACE:
        return _displace(history, kind, table, oldest, rng)
    if move == SHUFFLE:
        shuffle(history, kind, count(history, kind) - count(layout.fixed[which], kind), rng)
        return 0.0
    if move == CONVERT:
        return _convert(history, rng)
    adding, total = rng.random() < 0.5, 0.0
    if move == JUMP_PAIR and adding:
        return _add_pair(history, tables[SPECIATION], oldest, rng)
    if move == JUMP_PAIR:
        return _remove_pair(history, tables[SPECIATION], oldest, rng)
    offset = move != PLAIN_JUMP and layout.places[which, EXTINCTION, SIZE, 0] >= 0
    axis = layout.places[which, kind, SIZE, 0]
    if move == RELOCATE or not adding:
        total += _remove_event(history, kind, layout, axis, table, oldest, offset, rng)
    if (move == RELOCATE or adding) and total > -np.inf:
        total += _add_event(history, kind, layout, axis, table, oldest, offset, rng)
    return total


@compiled
def _multiply(history: History, kind: int, row: int, step: float, rng: Generator) -> float:
    """Multiply one size, or one age, which cannot pass its neighbours."""
    number = count(history, kind) if row == AGE else n_sizes(history, kind)
    if number == 0:
        return -np.inf
    history[kind, row, below(number, rng)] *= math.exp(step)
    return step


@compiled
def _lift(history: History, oldest: float, step: float, fossils: bool, rng: Generator) -> float:
    """Multiply one speciation rate, and add as much to both rates in a range of ages around it.

    With `fossils`, the fossilization rates there are divided by that factor: a tree fixes λψ too.
    """
    chosen = below(n_sizes(history, SPECIATION), rng)
    change = history[SPECIATION, SIZE, chosen] * math.expm1(step)
    young = 0.0 if rng.random() < 0.5 else _edge(history, SPECIATION, chosen, oldest)
    old = oldest if rng.random() < 0.5 else _edge(history, SPECIATION, chosen + 1, oldest)
    log_ratio = step
    for kind in SPECIATION, EXTINCTION, FOSSILIZATION:
        for epoch in range(n_sizes(history, kind) if fossils or kind != FOSSILIZATION else 0):
            middle = _middle(history, kind, epoch, oldest)
            if young < middle < old and kind == FOSSILIZATION:
                history[kind, SIZE, epoch] *= math.exp(-step)
                log_ratio -= step
            elif young < middle < old:
                history[kind, SIZE, epoch] += change
    return log_ratio


@compiled
def _lift_pair(history: History, oldest: float, step: float, rng: Generator) -> float:
    """Add as much to both rates on the old sides of a shift of each, and move that of extinction.

    Between the two shifts only one rate has changed. The new age makes that span offset the change
    in ln λ, so that the older nodes have much the same density: the histories are nearly congruent.
    """
    if count(history, SPECIATION) == 0 or count(history, EXTINCTION) == 0:
        return -np.inf
    birth, death = below(count(history, SPECIATION), rng), below(count(history, EXTINCTION), rng)
    change = history[SPECIATION, SIZE, birth + 1] * math.expm1(step)
    old = oldest if rng.random() < 0.5 else _edge(history, SPECIATION, birth + 2, oldest)
    jump = history[EXTINCTION, SIZE, death + 1] - history[EXTINCTION, SIZE, death]
    for kind, shift in (SPECIATION, birth), (EXTINCTION, death):
        history[kind, SIZE, shift + 1] += change
        for epoch in range(shift + 2, n_sizes(history, kind)):
            history[kind, SIZE, epoch] += change * (_middle(history, kind, epoch, oldest) < old)
    age = history[SPECIATION, AGE, birth]
    lead = age - history[EXTINCTION, AGE, death]
    history[EXTINCTION, AGE, death] = age - (jump * lead + step) / (jump + change)
    return step + math.log(abs(jump / (jump + change)))


@compiled
def _displace(history: History, kind: int, table: NDArray, oldest: float, rng: Generator) -> float:
    """Give one event a new age, and leave the sizes as they are."""
    number = count(history, kind)
    if number == 0:
        return -np.inf
    old, new = remove(history, kind, AGE, below(number, rng)), draw_age(table, oldest, rng)
    insert(history, kind, AGE, place(history, kind, new), new)
    return log_of_age(table, oldest, old) - log_of_age(table, oldest, new)


@compiled
def _add_event(
    history: History,
    kind: int,
    layout: Layout,
    axis: int,
    table: NDArray,
    oldest: float,
    offset: bool,
    rng: Generator,
) -> float:
    """A new chance of survival is drawn from the prior of the coordinate `axis`."""
    age = draw_age(table, oldest, rng)
    if kind == MASS:
        size = math.exp(convert(layout, axis, CUMULATIVE, rng.random(), LOG_VALUE)[0])
        _insert(history, kind, age, np.int64(0), size)
        _offset(history, offset * math.log(size) / oldest, rng)
        log_size = _log_new_survival(layout, axis, size)
    else:
        kept, side = _rate_at(history, kind, age), _side(rng)
        size = draw_rate(table, oldest, age, kept, side, rng)
        _insert(history, kind, age, side, size)
        log_size = log_of_rate(table, oldest, age, kept, side, size)
    return -math.log(count(history, kind)) - log_of_age(table, oldest, age) - log_size


@compiled
def _remove_event(
    history: History,
    kind: int,
    layout: Layout,
    axis: int,
    table: NDArray,
    oldest: float,
    offset: bool,
    rng: Generator,
) -> float:
    number = count(history, kind)
    if number == 0:
        return -np.inf
    side = 0 if kind == MASS else _side(rng)
    age, size = _remove(history, kind, side, rng)
    if kind == MASS:
        _offset(history, -1.0 * offset * math.log(size) / oldest, rng)
        log_size = _log_new_survival(layout, axis, size)
    else:
        log_size = log_of_rate(table, oldest, age, _rate_at(history, kind, age), side, size)
    return math.log(number) + log_of_age(table, oldest, age) + log_size


@compiled
def _offset(history: History, mean_change: float, rng: Generator) -> None:
    """Half of the time, let less extinction make up for a new mass extinction, or the reverse."""
    if rng.random() < 0.5:
        change = 2 * rng.random() * mean_change
        for epoch in range(n_sizes(history, EXTINCTION)):
            history[EXTINCTION, SIZE, epoch] += change


@compiled
def _log_new_survival(layout: Layout, axis: int, size: float) -> float:
    return math.log(convert(layout, axis, LOG_VALUE, math.log(size), CUMULATIVE)[1] / size)


@compiled
def _add_pair(history: History, table: NDArray, oldest: float, rng: Generator) -> float:
    """Add shifts of both rates, of about one size: at about one age, or `_lead` apart."""
    side, age = _side(rng), draw_age(table, oldest, rng)
    kept = _rate_at(history, SPECIATION, age)
    size, miss = draw_rate(table, oldest, age, kept, side, rng), kept * _draw_mixed(rng) / 4
    lead = _lead(kept, size)
    other_age = (age - lead * (lead < age) * _side(rng)) * math.exp(_draw_mixed(rng) / 4)
    other_size = _rate_at(history, EXTINCTION, other_age) + size - kept + miss
    _insert(history, SPECIATION, age, side, size)
    _insert(history, EXTINCTION, other_age, side, other_size)
    choices = count(history, SPECIATION) * count(history, EXTINCTION)
    first = log_of_age(table, oldest, age) + log_of_rate(table, oldest, age, kept, side, size)
    return -math.log(choices) - first - _log_partner(age, other_age, kept, size, miss)


@compiled
def _remove_pair(history: History, table: NDArray, oldest: float, rng: Generator) -> float:
    side, choices = _side(rng), count(history, SPECIATION) * count(history, EXTINCTION)
    if choices == 0:
        return -np.inf
    age, size = _remove(history, SPECIATION, side, rng)
    other_age, other_size = _remove(history, EXTINCTION, side, rng)
    kept = _rate_at(history, SPECIATION, age)
    miss = other_size - _rate_at(history, EXTINCTION, other_age) - size + kept
    first = log_of_age(table, oldest, age) + log_of_rate(table, oldest, age, kept, side, size)
    return math.log(choices) + first + _log_partner(age, other_age, kept, size, miss)


@compiled
def _log_partner(age: float, other_age: float, kept: float, size: float, miss: float) -> float:
    """The log density with which `_add_pair` gives the shift of extinction."""
    lead, either = _lead(kept, size), 0.0
    for centre in age, age - lead * (lead < age):
        either += _mixed(4 * math.log(other_age / centre)) / 2
    return math.log(either * _mixed(4 * miss / kept) * 16 / (other_age * kept))


@compiled
def _lead(first: float, second: float) -> float:
    """How much younger an equal shift of extinction must be, to offset one between these λ."""
    return math.log(second / first) / (second - first)


@compiled
def _convert(history: History, rng: Generator) -> float:
    """Replace a shift of one rate by the opposite shift of the other, at about the same age."""
    kind, side, step = _side(rng), _side(rng), _draw_mixed(rng)
    other, number = 1 - kind, count(history, kind)
    if number == 0:
        return -np.inf
    age, size = _remove(history, kind, side, rng)
    new_age = age * math.exp(step)
    new_size = _rate_at(history, other, new_age) + _rate_at(history, kind, age) - size
    _insert(history, other, new_age, side, new_size)
    return step + math.log(number / count(history, other))


@compiled
def _insert(history: History, kind: int, age: float, side: int, size: float) -> None:
    """Add an event. A new rate holds on its young side (0) or on its old side (1)."""
    index = place(history, kind, age)
    insert(history, kind, AGE, index, age)
    insert(history, kind, SIZE, index + side, size)


@compiled
def _remove(history: History, kind: int, side: int, rng: Generator) -> tuple[float, float]:
    """Undo `_insert` for any one event. Return its age and size."""
    index = below(count(history, kind), rng)
    return remove(history, kind, AGE, index), remove(history, kind, SIZE, index + side)


@compiled
def _rate_at(history: History, kind: int, age: float) -> float:
    return history[kind, SIZE, place(history, kind, age)]


@compiled
def _edge(history: History, kind: int, epoch: int, oldest: float) -> float:
    """The young end of an epoch."""
    return min(history[kind, AGE, epoch - 1], oldest) if epoch else 0.0


@compiled
def _middle(history: History, kind: int, epoch: int, oldest: float) -> float:
    return (_edge(history, kind, epoch, oldest) + _edge(history, kind, epoch + 1, oldest)) / 2


@compiled
def _side(rng: Generator) -> int:
    return int(rng.random() < 0.5)


@compiled
def _step(finest: float, rng: Generator) -> float:
    return rng.standard_normal() * 1.5 * math.exp(math.log(finest) * rng.random())


@compiled
def _draw_mixed(rng: Generator) -> float:
    """Draw from normal distributions with standard deviations 2, 1/2, 1/8 and 1/32."""
    return rng.standard_normal() * 2 / 4 ** int(4 * rng.random())


@compiled
def _mixed(value: float) -> float:
    """The density of `_draw_mixed`."""
    total = 0.0
    for index in range(4):
        precision = 4**index / 2
        total += precision * math.exp(-((precision * value) ** 2) / 2)
    return total / (4 * math.sqrt(2 * math.pi))
