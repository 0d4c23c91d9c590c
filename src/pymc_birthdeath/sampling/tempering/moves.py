"""Proposals. Each changes a history in place, and returns the log of its Hastings ratio.

A tree fixes the net rate λ - μ far more tightly than either rate, so most moves have a form that
changes both by the same amount. Moves that leave the prior's range need no care: it rejects them.
"""

import math

import numpy as np
from numpy.random import Generator

from ...process.stepwise.kernel import AGE, EXTINCTION, MASS, SIZE, SPECIATION, History, compiled
from .history import Prior, count, insert, log_survival_prior, n_sizes, place, remove

# The last of these is in `modes`.
RESIZE, LIFT, SLIDE, JUMP, RELOCATE, SLIDE_PAIR, JUMP_PAIR, CONVERT, REDRAW = range(9)

# A third of the new ages are uniform. The others are uniform in ln(age + one of these shares of the
# oldest), since most nodes, and so most of what a tree can show, are young.
_YOUNG_SHARE = 0.01
YOUNGEST_SHARE = 1e-5


@compiled
def propose(
    move: int, kind: int, history: History, prior: Prior, finest: float, rng: Generator
) -> float:
    """Make a move on one kind of event. Steps are from `finest` to about 1, in relative terms."""
    if move == RESIZE:
        return _resize(history, kind, _step(finest, rng), rng)
    if move == LIFT:
        return _lift(history, prior, _step(finest, rng), rng)
    if move == SLIDE:
        return _slide(history, kind, _step(finest, rng), rng)
    if move == SLIDE_PAIR:
        return _slide_pair(history, kind, _step(finest, rng), rng)
    if move == CONVERT:
        return _convert(history, rng)
    if move == RELOCATE:
        removed = _remove_event(history, kind, prior, rng)
        return removed + _add_event(history, kind, prior, rng) if removed > -np.inf else removed
    adding = rng.random() < 0.5
    if move == JUMP:
        return (
            _add_event(history, kind, prior, rng)
            if adding
            else _remove_event(history, kind, prior, rng)
        )
    return _add_pair(history, prior, rng) if adding else _remove_pair(history, prior, rng)


@compiled
def _resize(history: History, kind: int, step: float, rng: Generator) -> float:
    """Multiply one rate or one chance of survival."""
    number = n_sizes(history, kind)
    if number == 0:
        return -np.inf
    history[kind, SIZE, _below(number, rng)] *= math.exp(step)
    return step


@compiled
def _lift(history: History, prior: Prior, step: float, rng: Generator) -> float:
    """Multiply one speciation rate, and add as much to both rates in a range of ages around it."""
    chosen = _below(n_sizes(history, SPECIATION), rng)
    change = history[SPECIATION, SIZE, chosen] * math.expm1(step)
    young, old = (
        _edge(history, SPECIATION, chosen, prior),
        _edge(history, SPECIATION, chosen + 1, prior),
    )
    if rng.random() < 0.5:
        young = 0.0
    if rng.random() < 0.5:
        old = prior.oldest
    for kind in range(MASS):
        for epoch in range(n_sizes(history, kind)):
            middle = (
                _edge(history, kind, epoch, prior) + _edge(history, kind, epoch + 1, prior)
            ) / 2
            if young < middle < old:
                history[kind, SIZE, epoch] += change
    return step


@compiled
def _slide(history: History, kind: int, step: float, rng: Generator) -> float:
    """Multiply one age. It cannot pass its neighbours."""
    number = count(history, kind)
    if number == 0:
        return -np.inf
    history[kind, AGE, _below(number, rng)] *= math.exp(step)
    return step


@compiled
def _slide_pair(history: History, kind: int, step: float, rng: Generator) -> float:
    """Multiply the age of a speciation shift, and that of an event of another kind."""
    return _slide(history, SPECIATION, step, rng) + _slide(history, kind, step, rng)


@compiled
def _add_event(history: History, kind: int, prior: Prior, rng: Generator) -> float:
    age = _draw_age(prior, rng)
    if kind == MASS:
        size = rng.beta(prior.alpha, prior.beta)
        _insert(history, kind, age, 0, size)
        _offset(history, prior, math.log(size), rng)
        log_size = log_survival_prior(prior, size)
    else:
        kept = _rate_at(history, kind, age)
        size = kept * math.exp(_draw_mixed(rng))
        _insert(history, kind, age, _below(2, rng), size)
        log_size = _log_new_rate(size, kept)
    return -math.log(count(history, kind)) - _log_new_age(prior, age) - log_size


@compiled
def _remove_event(history: History, kind: int, prior: Prior, rng: Generator) -> float:
    number = count(history, kind)
    if number == 0:
        return -np.inf
    age, size = _remove(history, kind, 0 if kind == MASS else _below(2, rng), rng)
    if kind == MASS:
        _offset(history, prior, -math.log(size), rng)
        log_size = log_survival_prior(prior, size)
    else:
        log_size = _log_new_rate(size, _rate_at(history, kind, age))
    return math.log(number) + _log_new_age(prior, age) + log_size


@compiled
def _offset(history: History, prior: Prior, log_survival: float, rng: Generator) -> None:
    """Half of the time, let less extinction make up for a new mass extinction, or the reverse."""
    if prior.medians[EXTINCTION] > 0 and rng.random() < 0.5:
        change = 2 * rng.random() * log_survival / prior.oldest
        for epoch in range(n_sizes(history, EXTINCTION)):
            history[EXTINCTION, SIZE, epoch] += change


@compiled
def _add_pair(history: History, prior: Prior, rng: Generator) -> float:
    """Add shifts of both rates, at about one age and of about one size."""
    side, age = _below(2, rng), _draw_age(prior, rng)
    kept, other_age = _rate_at(history, SPECIATION, age), age * math.exp(_draw_mixed(rng) / 4)
    size, miss = kept * math.exp(_draw_mixed(rng)), kept * _draw_mixed(rng) / 4
    other_size = _rate_at(history, EXTINCTION, other_age) + size - kept + miss
    _insert(history, SPECIATION, age, side, size)
    _insert(history, EXTINCTION, other_age, side, other_size)
    choices = count(history, SPECIATION) * count(history, EXTINCTION)
    return -math.log(choices) - _log_new_pair(prior, age, other_age, kept, size, miss)


@compiled
def _remove_pair(history: History, prior: Prior, rng: Generator) -> float:
    side, choices = _below(2, rng), count(history, SPECIATION) * count(history, EXTINCTION)
    if choices == 0:
        return -np.inf
    age, size = _remove(history, SPECIATION, side, rng)
    other_age, other_size = _remove(history, EXTINCTION, side, rng)
    kept = _rate_at(history, SPECIATION, age)
    miss = other_size - _rate_at(history, EXTINCTION, other_age) - size + kept
    return math.log(choices) + _log_new_pair(prior, age, other_age, kept, size, miss)


@compiled
def _log_new_pair(
    prior: Prior, age: float, other_age: float, kept: float, size: float, miss: float
) -> float:
    ages = _log_new_age(prior, age) + _log_mixed(4 * math.log(other_age / age))
    sizes = _log_new_rate(size, kept) + _log_mixed(4 * miss / kept)
    return ages + sizes + math.log(16 / (other_age * kept))


@compiled
def _convert(history: History, rng: Generator) -> float:
    """Replace a shift of one rate by the opposite shift of the other, at about the same age."""
    kind, side, step = _below(2, rng), _below(2, rng), _draw_mixed(rng)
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
    index = _below(count(history, kind), rng)
    return remove(history, kind, AGE, index), remove(history, kind, SIZE, index + side)


@compiled
def _rate_at(history: History, kind: int, age: float) -> float:
    return history[kind, SIZE, place(history, kind, age)]


@compiled
def _edge(history: History, kind: int, epoch: int, prior: Prior) -> float:
    """The young end of an epoch."""
    return min(history[kind, AGE, epoch - 1], prior.oldest) if epoch else 0.0


@compiled
def _below(number: int, rng: Generator) -> int:
    return int(rng.random() * number)


@compiled
def _step(finest: float, rng: Generator) -> float:
    return rng.standard_normal() * 1.5 * finest ** rng.random()


@compiled
def _draw_age(prior: Prior, rng: Generator) -> float:
    choice, level = _below(3, rng), 1 - rng.random()
    share = _YOUNG_SHARE if choice == 1 else YOUNGEST_SHARE
    return prior.oldest * (share * ((1 + 1 / share) ** level - 1) if choice else level)


@compiled
def _log_new_age(prior: Prior, age: float) -> float:
    total = 1.0
    for share in _YOUNG_SHARE, YOUNGEST_SHARE:
        total += 1 / ((age / prior.oldest + share) * math.log(1 + 1 / share))
    return math.log(total / (3 * prior.oldest))


@compiled
def _log_new_rate(size: float, kept: float) -> float:
    return _log_mixed(math.log(size / kept)) - math.log(size)


@compiled
def _draw_mixed(rng: Generator) -> float:
    """From normal distributions with standard deviations 2, 1/2, 1/8 and 1/32."""
    return rng.standard_normal() * 2 / 4 ** _below(4, rng)


@compiled
def _log_mixed(value: float) -> float:
    total = 0.0
    for index in range(4):
        precision = 4**index / 2
        total += precision * math.exp(-((precision * value) ** 2) / 2)
    return math.log(total / (4 * math.sqrt(2 * math.pi)))
