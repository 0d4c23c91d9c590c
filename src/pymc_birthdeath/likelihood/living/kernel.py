"""The loop over epochs and weighted ages, in Numba.

It carries R and ln F from epoch to epoch. Within one, with net rate r, ln F depends only on r and
on its slope p = F'/F at the young end, since p' = p (r - p). That also gives all the derivatives of
ln F at an age from one exponential, and so its sum over a block of nodes from the block's moments.

For the gradient, each epoch leaves its own derivatives on a tape, which is then read backwards.
"""

import math

import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._support.caching import compiled, inlined
from ...process.logspace import LOG_ZERO, SMALLEST
from ..loop.history import (
    AGE,
    EXTINCTION,
    MASS,
    SIZE,
    SPECIATION,
    History,
    count_sizes,
    pack,
    unpack,
)
from . import table as layout
from .table import BLOCK, CENTRE, HEADER, LARGEST_RATE

# The tape has a row for each epoch. It begins with the number of younger events of each
# kind. Its derivatives are those of the epoch's own terms, and then those of the rise of ln F
# across it, by ln p and by r. A last row holds -1, and then ln F, r and p at the origin.
_COLUMNS = 10
_WIDTH, _COUNT, _BY_F, _BY_SLOPE, _BY_NET, _RISE_BY_SLOPE, _RISE_BY_NET = range(3, _COLUMNS)

# The scalars in the buffer of `evaluate` are the origin age and the sampling probability.
_N_SCALARS, _N_KINDS = 2, 3
_ORIGIN, _SAMPLING = range(2 * _N_KINDS + _N_SCALARS, 2 * (_N_KINDS + _N_SCALARS))

# Beyond this change of R within an epoch, e^R could overflow, and dwarfs what is added to it.
_LARGEST_CHANGE = 300.0


@compiled
def log_density(
    table: NDArray, history: History, origin_age: float, log_sampling: float, tape: NDArray
) -> float:
    """The log density without the table's constant, for parameters that are in range."""
    n_ages, n_g_ages = int(table[layout.N_AGES]), int(table[layout.N_G_AGES])
    g_index, g_stop = HEADER + 2 * n_ages, HEADER + 2 * n_ages + n_g_ages
    first_block, top = g_stop + n_g_ages, int(table[layout.TOP_LEVEL])
    young, growth, log_f, total = 0.0, log_sampling, 0.0, 0.0
    epoch = node = births = deaths = masses = 0
    while True:
        next_birth, next_death = history[SPECIATION, AGE, births], history[EXTINCTION, AGE, deaths]
        next_mass = history[MASS, AGE, masses]
        old = min(next_birth, next_death, next_mass, origin_age)
        speciation = history[SPECIATION, SIZE, births]
        net = speciation - history[EXTINCTION, SIZE, deaths]
        log_slope = (math.log(speciation) if speciation > SMALLEST else LOG_ZERO) + growth - log_f
        slope = latest = math.exp(log_slope)

        count = by_f = by_slope = by_net = 0.0
        level = 0
        while node < n_ages and table[HEADER + node] <= old:
            # p moves towards max(r, 0), so this bounds |r| + p in the rest of the epoch.
            rate = abs(net) + max(latest, net)
            while level < top and node & (1 << level) == 0:
                level += 1
            while level and not _fits(table, first_block, node, level, old, rate):
                level -= 1
            row = first_block + BLOCK * (node + (1 << level >> 1))
            offset = table[row + CENTRE if level else HEADER + node] - young
            weight = table[HEADER + n_ages + node] * (1 << level)
            rise, rise_by_slope, rise_by_net, latest = advance(slope, log_slope, net, offset)
            count += weight
            total += weight * (net * offset - 2 * rise)
            by_slope -= 2 * weight * rise_by_slope
            by_net += weight * (offset - 2 * rise_by_net)
            if level:
                at = row + 2
                moments = table[at], table[at + 1], table[at + 2], table[at + 3], table[at + 4]
                rest, rest_by_log, rest_by_net = series(moments, latest, net)
                total -= 2 * rest
                by_slope -= 2 * rest_by_log * (1 - rise_by_slope)
                by_net -= 2 * (rest_by_log * (offset - rise_by_net) + rest_by_net)
            node += 1 << level
        total += count * (log_slope - log_f)

        while g_index < g_stop and table[g_index] <= old:
            offset, weight = table[g_index] - young, table[g_index + n_g_ages]
            rise, rise_by_slope, rise_by_net, _ = advance(slope, log_slope, net, offset)
            total += weight * math.log(-math.expm1(-log_f - rise))
            weight /= math.expm1(log_f + rise)
            by_f += weight
            by_slope += weight * rise_by_slope
            by_net += weight * rise_by_net
            g_index += 1

        rise, rise_by_slope, rise_by_net, latest = advance(slope, log_slope, net, old - young)
        growth += net * (old - young)
        log_f += rise
        for column, value in enumerate((births, deaths, masses)):
            tape[epoch, column] = value
        for column, found in enumerate((old - young, count, by_f, by_slope, by_net)):
            tape[epoch, _WIDTH + column] = found
        tape[epoch, _RISE_BY_SLOPE], tape[epoch, _RISE_BY_NET] = rise_by_slope, rise_by_net
        if old >= origin_age:
            for column, found in enumerate((-1.0, log_f, net, latest)):
                tape[epoch + 1, column] = found
            return at_origin(table, total, growth, log_f)
        if old == next_mass:
            growth, masses = growth + math.log(history[MASS, SIZE, masses]), masses + 1
        births, deaths = births + (old == next_birth), deaths + (old == next_death)
        young, epoch = old, epoch + 1


@inlined
def at_origin(table: NDArray, total: float, growth: float, log_f: float) -> float:
    """Add the terms of the origin, where R and ln F have these values, to all the others."""
    total += table[layout.OF_GROWTH] * growth + table[layout.OF_F] * log_f
    if table[layout.OF_G]:
        total += table[layout.OF_G] * math.log(-math.expm1(-log_f))
    return total if 1e-20 * LOG_ZERO < total < np.inf else -np.inf


@compiled
def _fits(table: NDArray, first_block: int, node: int, level: int, old: float, rate: float) -> bool:
    last = node + (1 << level) - 1
    if last >= table[layout.N_AGES] or table[HEADER + last] > old:
        return False
    return rate <= table[first_block + BLOCK * (node + (1 << level >> 1)) + LARGEST_RATE]


@inlined
def advance(slope: float, log_slope: float, net: float, offset: float) -> tuple[float, ...]:
    """The rise of ln F over an offset, its derivatives by ln p and by r, and the slope there."""
    x = net * offset
    if x > _LARGEST_CHANGE:
        log_gain = log_slope + x - math.log(net)
        rise = max(log_gain, 0.0) + math.log1p(math.exp(-abs(log_gain)))
        share = -math.expm1(-rise)
        return rise, share, share * (offset - 1 / net), share * net
    growth = math.exp(x)
    if abs(x) > 1e-2:  # The span is ∫ e^(r u) du, and `moment` its derivative by r.
        span = (growth - 1) / net
        moment = (offset * growth - span) / net
    else:
        span = offset * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
        moment = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x * (1 / 144 + x / 840))))
        moment *= offset * offset
    gain = slope * span
    scale = slope / (1 + gain)
    # Adding what the sum has rounded away is as exact as log1p, and faster.
    rise = math.log(1 + gain) + (gain - ((1 + gain) - 1) if gain < 1 else 0.0)
    return rise, scale * span, scale * moment, scale * growth


@inlined
def series(moments: tuple[float, ...], slope: float, net: float) -> tuple[float, ...]:
    """Σ ln F over a block, less its value at the centre, with the derivatives by ln p and by r.

    With q = p (r - p) and b = r - 2p, the second to sixth derivatives of ln F are q times 1, b,
    b² - 2q, b³ - 8qb and b⁴ - 22qb² + 16q².
    """
    second, third, fourth, fifth, sixth = moments
    q, b = slope * (net - slope), net - 2 * slope
    plain = second + b * (third + b * (fourth + b * (fifth + b * sixth)))
    with_q = 2 * fourth + b * (8 * fifth + 22 * b * sixth)
    by_q = plain - q * (2 * with_q - 48 * q * sixth)
    by_b = third + b * (2 * fourth + b * (3 * fifth + 4 * b * sixth))
    by_b = q * (by_b - q * (8 * fifth + 44 * b * sixth))
    value = q * (plain - q * (with_q - 16 * q * sixth))
    return value, slope * (by_q * b - 2 * by_b), by_q * slope + by_b


@compiled
def _pull_back(table: NDArray, history: History, tape: NDArray) -> tuple[float, float]:
    """Replace each age of the history by the derivative by the size in the same place.

    Return the derivatives by the origin age and by the log of the sampling probability.
    """
    n_epochs = 0
    while tape[n_epochs, 0] >= 0:
        n_epochs += 1
    for kind in range(_N_KINDS):
        for index in range(history.shape[2]):
            history[kind, AGE, index] = 0

    by_growth, by_f = table[layout.OF_GROWTH], table[layout.OF_F]
    if table[layout.OF_G]:
        by_f += table[layout.OF_G] / math.expm1(tape[n_epochs, 1])
    by_origin = by_growth * tape[n_epochs, 2] + by_f * tape[n_epochs, 3]
    for epoch in range(n_epochs - 1, -1, -1):
        births, deaths, masses = int(tape[epoch, 0]), int(tape[epoch, 1]), int(tape[epoch, 2])
        if epoch + 1 < n_epochs and tape[epoch + 1, 2] > masses:
            history[MASS, AGE, masses] = by_growth / history[MASS, SIZE, masses]
        count = tape[epoch, _COUNT]
        by_slope = count + tape[epoch, _BY_SLOPE] + by_f * tape[epoch, _RISE_BY_SLOPE]
        by_net = tape[epoch, _BY_NET] + by_f * tape[epoch, _RISE_BY_NET]
        by_net += by_growth * tape[epoch, _WIDTH]
        speciation = history[SPECIATION, SIZE, births]
        by_speciation = by_slope / speciation if speciation > SMALLEST else 0.0
        history[SPECIATION, AGE, births] += by_speciation + by_net
        history[EXTINCTION, AGE, deaths] -= by_net
        by_growth += by_slope
        by_f += tape[epoch, _BY_F] - count - by_slope
    return by_origin, by_growth


def evaluate(table_address: int, buffer_address: int, _n_wanted: int) -> float:
    """The log density. As a C function, this is all that a compiled graph knows of the loop."""
    table, buffer = carray(table_address, 1 << 40), carray(buffer_address, 1 << 40)
    origin_age, sampling = buffer[_ORIGIN], buffer[_SAMPLING]
    n_sizes = count_sizes(buffer, _N_SCALARS, _N_KINDS)
    if n_sizes < 0:
        return np.nan
    history, tape = np.empty((_N_KINDS, 2, n_sizes + 1)), np.empty((n_sizes + 1, _COLUMNS))
    valid = unpack(buffer, _N_SCALARS, n_sizes, history)
    valid &= table[layout.YOUNGEST_ORIGIN] <= origin_age <= table[layout.OLDEST_ORIGIN]
    buffer[_ORIGIN] = buffer[_SAMPLING] = 0
    if not (valid and 0 < sampling <= 1):
        return -np.inf
    value = log_density(table, history, origin_age, math.log(sampling), tape)
    if value == -np.inf:
        return value
    buffer[_ORIGIN], by_log_sampling = _pull_back(table, history, tape)
    buffer[_SAMPLING] = by_log_sampling / sampling
    pack(buffer, _N_SCALARS, n_sizes, history[:, AGE])
    return value + table[layout.CONSTANT]
