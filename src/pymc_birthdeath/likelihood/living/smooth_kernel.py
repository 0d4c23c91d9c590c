"""The loop for smooth rates, in Numba. It takes a smooth `Timeline`, and does its arithmetic.

Each epoch has the closed form of its mean rates, and three polynomials that correct it. A first
pass fits those and carries R and ln F from epoch to epoch. A second, from the origin to the
present, sums the terms and their derivatives.
"""

import math

import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._support.caching import compiled
from ...process.logspace import LOG_ZERO, SMALLEST
from ...process.polynomials import (
    N_POINTS,
    POINTS,
    TO_INTEGRALS,
    TO_POLYNOMIAL,
    TO_RUNNING_MEAN,
    WEIGHTS,
)
from ...process.timeline import LARGEST_CHANGE
from . import table as layout
from .kernel import advance
from .table import HEADER

# The buffer has eight lengths, the origin age, an unused scalar, λ, μ, ln K and the epochs' ends.
_N_EPOCHS, _ORIGIN, _FIRST = 4, 8, 10

# An epoch's rows: the polynomials of the deviation of λ, of the mean slope of R, and of the excess
# of λe^R. Then e^R at the points, without and with its bend, and the epoch's own numbers.
_N_ROWS = 6
_DEVIATION, _SLOPE, _EXCESS, _STRAIGHT, _BENT, _OWN = range(_N_ROWS)
_YOUNG, _WIDTH, _MEAN, _NET, _GROWTH, _LOG_F, _IS_RESOLVED = range(7)

_MATRICES = np.array([TO_POLYNOMIAL, TO_RUNNING_MEAN, TO_INTEGRALS])
_POLYNOMIAL, _RUNNING_MEAN, _INTEGRALS = range(3)


def evaluate(table_address: int, buffer_address: int, _n_wanted: int) -> float:
    """The log density. The derivatives by λ, μ and ln K take their places. The rest have none."""
    table, buffer = carray(table_address, 1 << 40), carray(buffer_address, 1 << 40)
    n_epochs, origin_age = int(buffer[_N_EPOCHS]), buffer[_ORIGIN]
    size, buffer[_ORIGIN] = n_epochs * N_POINTS, 0.0
    births, deaths = buffer[_FIRST:], buffer[_FIRST + size :]
    log_kept, ends = buffer[_FIRST + 2 * size :], buffer[_FIRST + 2 * size + n_epochs :]
    if not table[layout.YOUNGEST_ORIGIN] <= origin_age <= table[layout.OLDEST_ORIGIN]:
        return -np.inf
    epochs = np.empty((n_epochs + 2, _N_ROWS, N_POINTS))
    last = _fit_epochs(births, deaths, log_kept, ends, n_epochs, origin_age, epochs)
    value = _sum(table, births, deaths, log_kept, n_epochs, last, epochs)
    return value + table[layout.CONSTANT] if 1e-20 * LOG_ZERO < value < np.inf else -np.inf


@compiled
def _times(values: NDArray, matrix: int, result: NDArray) -> None:
    for column in range(N_POINTS):
        result[column] = 0
    for row in range(N_POINTS):
        for column in range(N_POINTS):
            result[column] += values[row] * _MATRICES[matrix, row, column]


@compiled
def _back(by_result: NDArray, matrix: int, row: int) -> float:
    """The derivative by one of the values of `_times`."""
    total = 0.0
    for column in range(N_POINTS):
        total += _MATRICES[matrix, row, column] * by_result[column]
    return total


@compiled
def _fit_epochs(
    births: NDArray,
    deaths: NDArray,
    log_kept: NDArray,
    ends: NDArray,
    n_epochs: int,
    origin_age: float,
    epochs: NDArray,
) -> int:
    """Fill the epochs up to that of the origin, and return its index. The last two are spare."""
    young = growth = log_f = 0.0
    spare = epochs[-1, 0]
    for index in range(n_epochs):
        epoch, own, width = epochs[index], epochs[index, _OWN], ends[index] - young
        birth, death, mean, net = births[index * N_POINTS :], deaths[index * N_POINTS :], 0.0, 0.0
        for point in range(N_POINTS):
            mean += WEIGHTS[point] * birth[point]
            net += WEIGHTS[point] * (birth[point] - death[point])
        for point in range(N_POINTS):
            spare[point] = birth[point] - death[point] - net
        _times(spare, _INTEGRALS, epoch[_BENT])
        change = 0.0
        for point in range(N_POINTS):
            change = max(change, width * (abs(net) * POINTS[point] + abs(epoch[_BENT, point])))
        is_resolved = change < LARGEST_CHANGE
        if is_resolved:
            _times(spare, _RUNNING_MEAN, epoch[_SLOPE])
            for point in range(N_POINTS):
                straight = epoch[_STRAIGHT, point] = math.exp(width * net * POINTS[point])
                epoch[_BENT, point] = straight * math.exp(width * epoch[_BENT, point])
                spare[point] = birth[point] * epoch[_BENT, point] - mean * straight
            _times(spare, _RUNNING_MEAN, epoch[_EXCESS])
            for point in range(N_POINTS):
                spare[point] = birth[point] - mean
            _times(spare, _POLYNOMIAL, epoch[_DEVIATION])
        for row in range(0 if is_resolved else _OWN):
            for point in range(N_POINTS):
                epoch[row, point] = 0
        own[_YOUNG], own[_WIDTH], own[_MEAN], own[_NET] = young, width, mean, net
        own[_GROWTH], own[_LOG_F], own[_IS_RESOLVED] = growth + log_kept[index], log_f, is_resolved
        if ends[index] >= origin_age or index == n_epochs - 1:
            epochs[-1, _OWN, _YOUNG] = origin_age
            return index
        log_f += _at(epoch, width, _slopes(own))[2]
        young, growth = ends[index], growth + net * width
    return 0


@compiled
def _slopes(own: NDArray) -> tuple[float, float, float]:
    """S at an epoch's young end, and the slope of ln F there under the mean rate, with its log."""
    log_survival = own[_GROWTH] - own[_LOG_F]
    survival, log_mean = math.exp(log_survival), _log(own[_MEAN])
    return survival, survival * own[_MEAN], log_mean + log_survival


@compiled
def _at(epoch: NDArray, offset: float, slopes: tuple) -> tuple[float, ...]:
    """λ and the rises of R and ln F at an offset, and then what the derivatives need.

    Those are of ln F: by ln S, by the mean of λ, by the net rate and by the excess. Last comes the
    place at which the polynomials are taken.
    """
    own, (survival, slope, log_slope) = epoch[_OWN], slopes
    place = 2 * offset / own[_WIDTH] - 1 if own[_WIDTH] > 0 else -1.0
    deviation = bend = excess = 0.0
    for order in range(N_POINTS - 1, -1, -1):
        deviation = deviation * place + epoch[_DEVIATION, order]
        bend, excess = bend * place + epoch[_SLOPE, order], excess * place + epoch[_EXCESS, order]
    rise, by_slope, by_net, _ = advance(slope, log_slope, own[_NET], offset)
    by_excess = survival * offset * math.exp(-rise)
    share = 1 / (1 + by_excess * excess)
    rise += math.log1p(by_excess * excess)
    by_mean = share * by_slope / own[_MEAN] if own[_MEAN] > SMALLEST else 0.0
    by_survival, growth = share * (by_slope + by_excess * excess), offset * (own[_NET] + bend)
    rate = own[_MEAN] + deviation
    return rate, growth, rise, by_survival, by_mean, share * by_net, share * by_excess, place


@compiled
def _add(
    by: NDArray, found: tuple, offset: float, of_rate: float, of_growth: float, of_f: float
) -> None:
    """Add the derivatives of these multiples of λ, R and ln F at an offset to those by an epoch."""
    _, _, _, by_survival, by_mean, by_net, by_excess, place = found
    power, own = 1.0, by[_OWN]
    for order in range(N_POINTS):
        by[_DEVIATION, order] += of_rate * power
        by[_SLOPE, order] += of_growth * offset * power
        by[_EXCESS, order] += of_f * by_excess * power
        power *= place
    own[_MEAN] += of_rate + of_f * by_mean
    own[_NET] += of_growth * offset + of_f * by_net
    own[_GROWTH] += of_growth + of_f * by_survival
    own[_LOG_F] += of_f * (1 - by_survival)


@compiled
def _sum(
    table: NDArray,
    births: NDArray,
    deaths: NDArray,
    log_kept: NDArray,
    n_epochs: int,
    last: int,
    epochs: NDArray,
) -> float:
    """Sum the terms, and replace the rates and ln K by the derivatives by them."""
    n_ages, n_g_ages = int(table[layout.N_AGES]), int(table[layout.N_G_AGES])
    node, g_first = n_ages, HEADER + 2 * n_ages
    g_index, by, origin_age = n_g_ages, epochs[-2], epochs[-1, _OWN, _YOUNG]
    total = by_growth = by_f = 0.0
    for index in range(n_epochs - 1, -1, -1):
        birth, death = births[index * N_POINTS :], deaths[index * N_POINTS :]
        if index > last:
            for point in range(N_POINTS):
                birth[point] = death[point] = log_kept[index] = 0.0
            continue
        for row in range(_N_ROWS):
            for point in range(N_POINTS):
                by[row, point] = 0
        epoch, own = epochs[index], epochs[index, _OWN]
        slopes, edge = _slopes(own), own[_YOUNG] if index else -1.0
        offset = origin_age - own[_YOUNG] if index == last else own[_WIDTH]
        found = _at(epoch, offset, slopes)
        if index == last:
            of_growth, of_f, log_f = (
                table[layout.OF_GROWTH],
                table[layout.OF_F],
                own[_LOG_F] + found[2],
            )
            total += of_growth * (own[_GROWTH] + found[1]) + of_f * log_f
            if table[layout.OF_G]:
                total += table[layout.OF_G] * math.log(-math.expm1(-log_f))
                of_f += table[layout.OF_G] / math.expm1(log_f)
            _add(by, found, offset, 0.0, of_growth, of_f)
        else:
            _add(by, found, offset, 0.0, 0.0, by_f)
            by[_OWN, _NET] += by_growth * own[_WIDTH]
        while node and table[HEADER + node - 1] > edge:
            node -= 1
            offset, weight = table[HEADER + node] - own[_YOUNG], table[HEADER + n_ages + node]
            found = _at(epoch, offset, slopes)
            total += weight * (
                _log(found[0]) + own[_GROWTH] + found[1] - 2 * (own[_LOG_F] + found[2])
            )
            _add(by, found, offset, weight / max(found[0], SMALLEST), weight, -2 * weight)
        while g_index and table[g_first + g_index - 1] > edge:
            g_index -= 1
            offset, weight = (
                table[g_first + g_index] - own[_YOUNG],
                table[g_first + n_g_ages + g_index],
            )
            found = _at(epoch, offset, slopes)
            total += weight * math.log(-math.expm1(-own[_LOG_F] - found[2]))
            _add(by, found, offset, 0.0, 0.0, weight / math.expm1(own[_LOG_F] + found[2]))
        log_kept[index], by_f = by[_OWN, _GROWTH], by[_OWN, _LOG_F]
        by_growth += by[_OWN, _GROWTH]
        _pull_back(epoch, by, birth, death)
    return total


@compiled
def _pull_back(epoch: NDArray, by: NDArray, birth: NDArray, death: NDArray) -> None:
    """From the derivatives by an epoch's polynomials and means, write those by its rates."""
    own, by_mean, by_net = epoch[_OWN], by[_OWN, _MEAN], by[_OWN, _NET]
    by_bend, is_resolved = by[_BENT], own[_IS_RESOLVED] > 0
    for point in range(N_POINTS):
        by_excess = _back(by[_EXCESS], _RUNNING_MEAN, point) if is_resolved else 0.0
        by_deviation = _back(by[_DEVIATION], _POLYNOMIAL, point) if is_resolved else 0.0
        bent, straight = birth[point] * epoch[_BENT, point], epoch[_STRAIGHT, point]
        by_bend[point] = by_excess * bent * own[_WIDTH]
        by_net += by_excess * (bent - own[_MEAN] * straight) * own[_WIDTH] * POINTS[point]
        by_mean -= by_excess * straight + by_deviation
        birth[point] = by_excess * epoch[_BENT, point] + by_deviation
    for point in range(N_POINTS):
        by_own = _back(by_bend, _INTEGRALS, point) + _back(by[_SLOPE], _RUNNING_MEAN, point)
        death[point] = by_own if is_resolved else 0.0
        by_net -= death[point]
    for point in range(N_POINTS):
        by_difference = death[point] + WEIGHTS[point] * by_net
        birth[point] += by_difference + WEIGHTS[point] * by_mean
        death[point] = -by_difference


@compiled
def _log(x: float) -> float:
    return math.log(x) if x > SMALLEST else LOG_ZERO
