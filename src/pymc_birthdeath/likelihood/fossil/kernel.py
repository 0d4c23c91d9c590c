"""The loop for a tree with fossils, in Numba. `fossil_timeline` has the mathematics.

With U + V = 1 at the young end of an epoch, at the offset u they are e^((c + q) u) times

    U = d S + g ((q + h) S + ψ E),      V = d E + g (μ S + (q - h) E),

where d = e^(-2qu) and g = (1 - d) / 2q. In those terms a lineage that spans u adds
-2qu - 2 ln(U + V) to the log density. So only S and E pass from epoch to epoch. A first pass
records them, and a second, from the origin to the present, sums the terms and their derivatives.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._support.caching import compiled
from ...process.fossil_timeline import LARGEST_DECAY
from ...process.logspace import LOG_ZERO, SMALLEST
from ..living.kernel import advance
from ..loop.history import (
    AGE,
    EXTINCTION,
    FOSSILIZATION,
    MASS,
    SIZE,
    SPECIATION,
    History,
    count_sizes,
    pack,
    unpack,
)
from . import table as layout
from .table import ANCESTORS, HEADER, SPLITS, TIPS

# The scalars are the origin age, the sampling probability and the removal probability.
_N_SCALARS, _N_KINDS = 3, 4
_ORIGIN, _SAMPLING, _REMOVAL = range(2 * _N_KINDS + _N_SCALARS, 2 * (_N_KINDS + _N_SCALARS))

# The tape has a row for each epoch, and one for the origin. It begins with the number of younger
# events of each kind. Then come the age, S, E and ln Ŝ at the young end.
_COLUMNS = 8
_YOUNG, _SAMPLED, _UNSAMPLED, _LOG_LIVING = range(_N_KINDS, _COLUMNS)

# The derivatives divide by q. So q² is raised by the square of this over the epoch's width, where
# it is less. That changes a term by 1e-14 at most, and leaves its derivatives eight digits.
_LEAST_CHANGE = 1e-7


class _Epoch(NamedTuple):
    """An epoch's rates, h, q, q + h and q - h, S and E at its young end, and multiples of g."""

    births: float
    deaths: float
    fossils: float
    half: float
    root: float
    plus: float
    minus: float
    sampled: float
    unsampled: float
    to_sampled: float
    to_unsampled: float


def evaluate(table_address: int, buffer_address: int, _n_wanted: int) -> float:
    """The log density. As a C function, this is all that a compiled graph knows of the loop."""
    table, buffer = carray(table_address, 1 << 40), carray(buffer_address, 1 << 40)
    origin_age, sampling, removal = buffer[_ORIGIN], buffer[_SAMPLING], buffer[_REMOVAL]
    n_sizes = count_sizes(buffer, _N_SCALARS, _N_KINDS)
    if n_sizes < 0:
        return np.nan
    history, tape = np.empty((_N_KINDS, 2, n_sizes)), np.empty((n_sizes + 1, _COLUMNS))
    valid = unpack(buffer, _N_SCALARS, n_sizes, history)
    valid &= table[layout.YOUNGEST_ORIGIN] <= origin_age <= table[layout.OLDEST_ORIGIN]
    buffer[_ORIGIN] = buffer[_SAMPLING] = buffer[_REMOVAL] = 0
    if not (valid and 0 <= sampling <= 1 and 0 <= removal <= 1):
        return -np.inf

    by_size = np.zeros((_N_KINDS, n_sizes))
    n_epochs = _record(table, history, origin_age, sampling, removal, tape)
    value, by_origin, by_sampling, by_removal = _sum(
        table, history, sampling, removal, tape[: n_epochs + 1], by_size
    )
    value += table[layout.CONSTANT]
    if not 1e-20 * LOG_ZERO < value < np.inf:
        return -np.inf
    buffer[_ORIGIN], buffer[_SAMPLING], buffer[_REMOVAL] = by_origin, by_sampling, by_removal
    pack(buffer, _N_SCALARS, n_sizes, by_size)
    return value


@compiled
def _record(
    table: NDArray,
    history: History,
    origin_age: float,
    sampling: float,
    removal: float,
    tape: NDArray,
) -> int:
    """Fill the tape, and return the number of epochs."""
    for column in range(_YOUNG + 1):
        tape[0, column] = 0
    tape[0, _SAMPLED], tape[0, _UNSAMPLED] = sampling, 1 - sampling
    tape[0, _LOG_LIVING], index = _log(sampling), 0
    while True:
        row, after, old = tape[index], tape[index + 1], origin_age
        for kind in range(_N_KINDS):
            old = min(old, history[kind, AGE, int(row[kind])])
        width, index = old - row[_YOUNG], index + 1
        epoch = _epoch(history, row, width)
        sampled, unsampled = _solve(epoch, width)[:2]
        sampled, unsampled = sampled / (sampled + unsampled), unsampled / (sampled + unsampled)
        log_living = row[_LOG_LIVING]
        if table[layout.OF_LIVING]:
            net = epoch.births - epoch.deaths - removal * epoch.fossils
            log_living += net * width - _rise(epoch, net, log_living, width)[0]

        for kind in range(_N_KINDS):
            after[kind] = row[kind] + (origin_age > old == history[kind, AGE, int(row[kind])])
        if after[MASS] > row[MASS]:
            survival = history[MASS, SIZE, int(row[MASS])]
            sampled, unsampled = survival * sampled, unsampled + (1 - survival) * sampled
            log_living += _log(survival)
        after[_YOUNG], after[_LOG_LIVING] = old, log_living
        after[_SAMPLED], after[_UNSAMPLED] = sampled, unsampled
        if old >= origin_age:
            return index


@compiled
def _sum(
    table: NDArray,
    history: History,
    sampling: float,
    removal: float,
    tape: NDArray,
    by_size: NDArray,
) -> tuple[float, float, float, float]:
    """The log density, and its derivatives by the scalars. Those by the sizes go to `by_size`.

    `by_sampled` is the derivative of all older terms by S, as E falls with it.
    """
    total, by_sampled, by_living = _condition(table, tape[-1])
    lineages, by_origin, by_removal = table[layout.FOUNDERS], 0.0, 0.0
    splits, tips, ancestors = int(table[SPLITS]), int(table[TIPS]), int(table[ANCESTORS])
    first_tip = HEADER + 2 * splits
    first_ancestor = first_tip + 2 * tips
    split_ages, split_weights = table[HEADER:], table[HEADER + splits :]
    tip_ages, tip_weights = table[first_tip:], table[first_tip + tips :]
    ancestor_ages, ancestor_totals = table[first_ancestor:], table[first_ancestor + ancestors :]

    for index in range(len(tape) - 2, -1, -1):
        row, after = tape[index], tape[index + 1]
        young, width = row[_YOUNG], after[_YOUNG] - row[_YOUNG]
        epoch, edge = _epoch(history, row, width), young if index else -1.0
        solution = _solve(epoch, width)
        size = solution[0] + solution[1]
        sampled, unsampled = solution[0] / size, solution[1] / size
        net = epoch.births - epoch.deaths - removal * epoch.fossils
        if after[MASS] > row[MASS]:
            survival, crossing = history[MASS, SIZE, int(row[MASS])], np.rint(lineages)
            total += crossing * _log(survival)
            by_size[MASS, int(row[MASS])] = by_sampled * sampled
            by_size[MASS, int(row[MASS])] += _over(crossing + by_living, survival)
            by_sampled *= survival
        if index == len(tape) - 2:
            growth = epoch.births * unsampled - epoch.deaths
            by_origin = lineages * (growth - epoch.fossils - epoch.births * sampled)
            by_origin += by_sampled * (epoch.fossils * unsampled + growth * sampled)
            by_origin += by_living * (net - epoch.births * math.exp(after[_LOG_LIVING]))

        # The lineages at the old end, and then those that split or end within the epoch.
        total -= 2 * lineages * (epoch.root * width + math.log(size))
        by_u = (by_sampled * unsampled - 2 * lineages) / size
        by_v = (-by_sampled * sampled - 2 * lineages) / size
        sums = _added((0.0, 0.0, 0.0, 0.0, 0.0), epoch, width, solution, -lineages, by_u, by_v)
        n_splits = n_tips = n_ancestors = 0.0
        while splits and split_ages[splits - 1] > edge:
            splits -= 1
            offset, weight = split_ages[splits] - young, split_weights[splits]
            solution = _solve(epoch, offset)
            size = solution[0] + solution[1]
            total -= 2 * weight * (epoch.root * offset + math.log(size))
            by_u = -2 * weight / size
            sums = _added(sums, epoch, offset, solution, -weight, by_u, by_u)
            n_splits += weight
        while tips and tip_ages[tips - 1] > edge:
            tips -= 1
            offset, weight = tip_ages[tips] - young, tip_weights[tips]
            solution = _solve(epoch, offset)
            size, ended = solution[0] + solution[1], removal * solution[0] + solution[1]
            total += weight * (2 * epoch.root * offset + _log_product(size, ended))
            by_size_there, by_ended = weight / size, weight / ended
            by_u, by_v = by_size_there + removal * by_ended, by_size_there + by_ended
            sums = _added(sums, epoch, offset, solution, weight, by_u, by_v)
            by_removal += by_ended * solution[0]
            n_tips += weight
        if ancestors and ancestor_ages[ancestors - 1] > edge:
            n_ancestors = ancestor_totals[ancestors - 1]
            ancestors = _count_up_to(ancestor_ages, ancestors, edge)
            n_ancestors -= ancestor_totals[ancestors - 1] if ancestors else 0.0
            total += n_ancestors * _log(1 - removal)
            by_removal -= _over(n_ancestors, 1 - removal)
        lineages += n_splits - n_tips

        by_sampled, by_births, by_deaths, by_fossils = _by_rates(epoch, sums)
        if n_splits:
            total += n_splits * _log(epoch.births)
            by_births += _over(n_splits, epoch.births)
        if n_tips + n_ancestors:
            total += (n_tips + n_ancestors) * _log(epoch.fossils)
            by_fossils += _over(n_tips + n_ancestors, epoch.fossils)
        if by_living:
            _, by_slope, by_net, _ = _rise(epoch, net, row[_LOG_LIVING], width)
            by_net = by_living * (width - by_net)
            by_births += by_net - _over(by_living * by_slope, epoch.births)
            by_deaths, by_fossils = by_deaths - by_net, by_fossils - removal * by_net
            by_removal -= epoch.fossils * by_net
            by_living *= 1 - by_slope
        by_size[SPECIATION, int(row[SPECIATION])] += by_births
        by_size[EXTINCTION, int(row[EXTINCTION])] += by_deaths
        by_size[FOSSILIZATION, int(row[FOSSILIZATION])] += by_fossils

    total += table[layout.N_LIVING] * _log(sampling)
    by_sampling = by_sampled + _over(table[layout.N_LIVING] + by_living, sampling)
    return total, by_origin, by_sampling, by_removal


@compiled
def _condition(table: NDArray, row: NDArray) -> tuple[float, float, float]:
    """The condition's term and its derivatives by S and ln Ŝ. The tree rules out a chance 0."""
    sampled, log_living = row[_SAMPLED] + SMALLEST, row[_LOG_LIVING]
    value, by_sampled = -table[layout.OF_ANY] * math.log(sampled), -table[layout.OF_ANY] / sampled
    by_living = -table[layout.OF_LIVING]
    value += by_living * log_living if log_living > 1e-20 * LOG_ZERO else 0.0
    if table[layout.OF_EITHER]:
        living = min(math.exp(log_living), sampled)
        either = 2 * sampled - living
        return value - math.log(either), by_sampled - 2 / either, by_living + living / either
    return value, by_sampled, by_living


@compiled
def _epoch(history: History, row: NDArray, width: float) -> _Epoch:
    births = history[SPECIATION, SIZE, int(row[SPECIATION])]
    deaths = history[EXTINCTION, SIZE, int(row[EXTINCTION])]
    fossils = history[FOSSILIZATION, SIZE, int(row[FOSSILIZATION])]
    half, product = (births - deaths + fossils) / 2, deaths * fossils
    least = min(_LEAST_CHANGE / width, 1e100) ** 2
    if half * half + product < least:
        product += least
    root = math.sqrt(half * half + product)
    larger = root + abs(half)
    plus, minus = (larger, product / larger) if half >= 0 else (product / larger, larger)
    sampled, unsampled = row[_SAMPLED], row[_UNSAMPLED]
    first, second = plus * sampled + fossils * unsampled, deaths * sampled + minus * unsampled
    rates = births, deaths, fossils
    return _Epoch(*rates, half, root, plus, minus, sampled, unsampled, first, second)


@compiled
def _solve(epoch: _Epoch, offset: float) -> tuple[float, float, float, float, float]:
    """U, V, d and g at an offset, and the derivative of g by q."""
    x = 2 * epoch.root * offset
    decay = math.exp(-min(x, LARGEST_DECAY))
    if x > 1e-2:
        span = (1 - decay) * (0.5 / epoch.root)
        moment = (offset * decay - span) * (1 / epoch.root)
    else:
        span = offset * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x / 720)))))
        moment = 1 / 2 - x * (1 / 3 - x * (1 / 8 - x * (1 / 30 - x * (1 / 144 - x / 840))))
        moment *= -2 * offset * offset
    sampled = decay * epoch.sampled + span * epoch.to_sampled
    return sampled, decay * epoch.unsampled + span * epoch.to_unsampled, decay, span, moment


@compiled
def _added(
    sums: tuple,
    epoch: _Epoch,
    offset: float,
    solution: tuple,
    by_x: float,
    by_u: float,
    by_v: float,
) -> tuple[float, float, float, float, float]:
    """Add a term with these derivatives by 2qu, U and V.

    The sums are those by q, by S and by E where they multiply d, and by the two multiples of g.
    """
    _, _, decay, span, moment = solution
    by_root = 2 * offset * (by_x - decay * (by_u * epoch.sampled + by_v * epoch.unsampled))
    by_root += moment * (by_u * epoch.to_sampled + by_v * epoch.to_unsampled)
    return (
        sums[0] + by_root,
        sums[1] + by_u * decay,
        sums[2] + by_v * decay,
        sums[3] + by_u * span,
        sums[4] + by_v * span,
    )


@compiled
def _by_rates(epoch: _Epoch, sums: tuple) -> tuple[float, float, float, float]:
    """From an epoch's sums, the derivatives by S, λ, μ and ψ."""
    by_root, by_sampled, by_unsampled, by_first, by_second = sums
    by_sampled += by_first * epoch.plus + by_second * epoch.deaths
    by_unsampled += by_first * epoch.fossils + by_second * epoch.minus
    by_plus, by_minus = by_first * epoch.sampled, by_second * epoch.unsampled
    by_net = (by_root * epoch.half + by_plus * epoch.plus - by_minus * epoch.minus) / 2 / epoch.root
    by_product = (by_root + by_plus + by_minus) / 2 / epoch.root
    by_deaths = by_second * epoch.sampled - by_net + by_product * epoch.fossils
    by_fossils = by_first * epoch.unsampled + by_net + by_product * epoch.deaths
    return by_sampled - by_unsampled, by_net, by_deaths, by_fossils


@compiled
def _rise(epoch: _Epoch, net: float, log_living: float, width: float) -> tuple[float, ...]:
    """`advance` for the living sample, whose ln F has the slope λŜ."""
    log_slope = _log(epoch.births) + log_living
    return advance(math.exp(log_slope), log_slope, net, width)


@compiled
def _count_up_to(ages: NDArray, number: int, age: float) -> int:
    """How many of the first ages are no older."""
    low = 0
    while low < number:
        middle = (low + number) >> 1
        low, number = (middle + 1, number) if ages[middle] <= age else (low, middle)
    return low


@compiled
def _log(x: float) -> float:
    return math.log(x) if x > SMALLEST else LOG_ZERO


@compiled
def _log_product(first: float, second: float) -> float:
    """One logarithm is faster than two."""
    product = first * second
    return math.log(product) if product > SMALLEST else math.log(first) + math.log(second)


@compiled
def _over(count: float, x: float) -> float:
    """The derivative of count times `_log` (x)."""
    return count / x if x > SMALLEST else 0.0
