"""A quick and rough form of the stepwise loop, for the sampler's surrogate. It has no gradient.

It saves time in two ways. Running sums of the powers of the node ages give the moments of any run
of nodes, so an epoch needs only a few series. And a move leaves the younger epochs as they were, so
their results are copied from the tape of an earlier history.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..._support.caching import compiled, inlined
from ...process.logspace import LOG_ZERO, SMALLEST
from ..loop.history import AGE, EXTINCTION, MASS, SIZE, SPECIATION, History
from . import table as layout
from .kernel import advance, at_origin, series
from .table import HEADER

# The table ends with the reach, and then a row of the sums of w x^0 to w x^6 before each node.
_POWERS = 7

# A series spans this share of its radius of convergence, over the seventh root of the tree's size.
_REACH = 2.4

# Where the sum of (rate × age)^6 exceeds the first number, rounding spoils the higher moments. A
# series then ends with its second term, and its span is shorter by the other factor.
_LARGEST_SUM, _SHORTER = 1e11, 16

# A tape has a row for each epoch: its old end, λ, μ and the chance of surviving that end, and then
# R, ln F, S, the sum so far, and the places of the next node and of the next age of a ln G.
TAPE_COLUMNS = 10
_GROWTH, _LOG_F, _SAMPLED, _TOTAL, _NODE, _G_INDEX = range(4, TAPE_COLUMNS)


def rough_table(table: NDArray) -> NDArray:
    """Replace any blocks of a `tree_table` by what this loop needs."""
    n_ages, n_g_ages = table[[layout.N_AGES, layout.N_G_AGES]].astype(int)
    nodes, weights = table[HEADER : HEADER + 2 * n_ages].reshape(2, n_ages, 1)
    sums = np.zeros((n_ages + 1, _POWERS))
    sums[1:] = weights * nodes ** np.arange(_POWERS)
    reach = _REACH * (1 + sums[:, 0].sum()) ** (-1 / _POWERS)
    return np.r_[table[: HEADER + 2 * (n_ages + n_g_ages)], reach, sums.cumsum(axis=0).ravel()]


@compiled
def rough_log_density(
    table: NDArray,
    history: History,
    origin_age: float,
    log_sampling: float,
    earlier: NDArray,
    tape: NDArray,
) -> float:
    """Approximate `kernel.log_density`, and fill the tape.

    `earlier` is the tape of any history of this tree, or else begins with NaN.
    """
    n_ages, n_g_ages = int(table[layout.N_AGES]), int(table[layout.N_G_AGES])
    g_index, g_stop = HEADER + 2 * n_ages, HEADER + 2 * n_ages + n_g_ages
    young, growth, log_f, total, is_same = 0.0, log_sampling, 0.0, 0.0, True
    sampled = math.exp(log_sampling)
    epoch = node = births = deaths = masses = 0
    while True:
        next_birth, next_death = history[SPECIATION, AGE, births], history[EXTINCTION, AGE, deaths]
        next_mass = history[MASS, AGE, masses]
        old = min(next_birth, next_death, next_mass, origin_age)
        birth, death = history[SPECIATION, SIZE, births], history[EXTINCTION, SIZE, deaths]
        survival = history[MASS, SIZE, masses] if origin_age > old == next_mass else 1.0
        for column, value in enumerate((old, birth, death, survival)):
            is_same &= earlier[epoch, column] == value
            tape[epoch, column] = value
        if is_same:
            growth, log_f = earlier[epoch, _GROWTH], earlier[epoch, _LOG_F]
            total, node = earlier[epoch, _TOTAL], int(earlier[epoch, _NODE])
            sampled, g_index = earlier[epoch, _SAMPLED], int(earlier[epoch, _G_INDEX])
        else:
            log_slope = (math.log(birth) if birth > SMALLEST else LOG_ZERO) + growth - log_f
            slope, net = birth * sampled, birth - death
            node, count, found = _sum_nodes(table, node, young, old, slope, log_slope, net)
            total += found + count * (log_slope - log_f)
            while g_index < g_stop and table[g_index] <= old:
                rise = advance(slope, log_slope, net, table[g_index] - young)[0]
                total += table[g_index + n_g_ages] * math.log(-math.expm1(-log_f - rise))
                g_index += 1
            rise, _, _, slope = advance(slope, log_slope, net, old - young)
            log_f += rise
            growth += net * (old - young) + (math.log(survival) if survival != 1 else 0.0)
            sampled = slope * (survival / birth) if slope > 1e-100 else math.exp(growth - log_f)
        for column, value in enumerate((growth, log_f, sampled, total, 1.0 * node, 1.0 * g_index)):
            tape[epoch, _GROWTH + column] = value
        if old >= origin_age:
            return at_origin(table, total, growth, log_f)
        births, deaths = births + (old == next_birth), deaths + (old == next_death)
        young, epoch, masses = old, epoch + 1, masses + (old == next_mass)


@inlined
def _sum_nodes(
    table: NDArray, node: int, young: float, old: float, slope: float, log_slope: float, net: float
) -> tuple[int, float, float]:
    """The first node beyond an epoch, its nodes' weight, and their rises of R - 2 ln F."""
    n_ages = int(table[layout.N_AGES])
    first_row = HEADER + 2 * (n_ages + int(table[layout.N_G_AGES])) + 1
    count, total, latest = 0.0, 0.0, slope
    while node < n_ages and table[HEADER + node] <= old:
        # About the inverse of the distance to the nearest singularity of ln F.
        rate = max(latest - net / 2, abs(net) / 2.5)
        age, span = table[HEADER + node], table[first_row - 1] / rate
        stop = _first_beyond(table, node, n_ages, min(old, age + span))
        is_precise = table[first_row + _POWERS * stop + _POWERS - 1] * rate**6 < _LARGEST_SUM
        if not is_precise:
            stop = _first_beyond(table, node, stop, min(old, age + span / _SHORTER))
        low, high = first_row + _POWERS * node, first_row + _POWERS * stop
        weight = table[high] - table[low]
        centre = (table[high + 1] - table[low + 1]) / weight if stop > node + 1 else age
        rise, _, _, latest = advance(slope, log_slope, net, centre - young)
        total += weight * (net * (centre - young) - 2 * rise)
        if stop > node + 1:
            moments = _moments(table, low, high, centre)
            second = moments[0], 0.0, 0.0, 0.0, 0.0
            total -= 2 * series(moments if is_precise else second, latest, net)[0]
        node, count = stop, count + weight
    return node, count, total


@inlined
def _first_beyond(table: NDArray, node: int, stop: int, age: float) -> int:
    """Find the first node after this one that is older than an age, without a branch to predict."""
    number = stop - node
    while number > 1:
        half = number >> 1
        node += half * (table[HEADER + node + half] <= age)
        number -= half
    return node + 1


@inlined
def _moments(table: NDArray, low: int, high: int, centre: float) -> tuple[float, ...]:
    """The second to sixth moments about their mean of the nodes between two rows, as in a block."""
    c, s1, s2 = -centre, table[high + 1] - table[low + 1], table[high + 2] - table[low + 2]
    s3, s4 = table[high + 3] - table[low + 3], table[high + 4] - table[low + 4]
    s5, s6 = table[high + 5] - table[low + 5], table[high + 6] - table[low + 6]
    first = c * s1
    return (
        (s2 + first) * (1 / 2),
        (s3 + c * (3 * s2 + 2 * first)) * (1 / 6),
        (s4 + c * (4 * s3 + c * (6 * s2 + 3 * first))) * (1 / 24),
        (s5 + c * (5 * s4 + c * (10 * s3 + c * (10 * s2 + 4 * first)))) * (1 / 120),
        (s6 + c * (6 * s5 + c * (15 * s4 + c * (20 * s3 + c * (15 * s2 + 5 * first))))) * (1 / 720),
    )
