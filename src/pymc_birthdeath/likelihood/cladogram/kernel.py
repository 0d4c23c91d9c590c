"""The loop for a cladogram, in Numba. docs/cladograms.md has the mathematics.

M(a) is the integral over all ages in a node's subtree, with the node younger than a. It is kept at
the points of each panel between the node's bounds, and in one more row for all older ages. It can
span thousands of powers of ten, so each row has an exponent of its own, to the base 2^64.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._support.caching import allocating, compiled
from ..loop.history import (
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
from . import grid as on
from . import table as layout
from .grid import BELOW, N_POINTS, RATIO, SAMPLED, UNSAMPLED, WEIGHTS, WIDTH, Grid
from .table import ANCESTOR, LEFT, ORIGIN, POSSIBLE_ANCESTOR, RIGHT, SPLIT, TIP

# The scalars are the origin age, the sampling probability and the removal probability.
_N_SCALARS, _N_KINDS = 3, 4
_ORIGIN, _SAMPLING, _REMOVAL = range(2 * _N_KINDS + _N_SCALARS, 2 * (_N_KINDS + _N_SCALARS))

_BASE, _OF_ZERO = 2.0**64, -(10**9)
_POWERS = np.r_[_BASE ** -np.arange(15.0), 0.0]

# The rates may add this many panels. Beyond that all grow wider, which the check of accuracy sees.
_MOST_ADDED = 500

# The columns of `Pass.spans`, and of `Pass.scales`.
FIRST, END, ROW = range(3)
CARRIED, OWN, OF_LEFT, OF_RIGHT, TOTAL = range(5)


class Pass(NamedTuple):
    """The result of a pass from the tips to the root.

    Attributes
    ----------
    factors : (factor, panel, point)
        What a node adds at each point, times the point's weight.
    spans : (node, 3)
        A node's first panel, the one after its last, and the row that it would have for panel 0.
    values : (row, point)
        M, without its exponent.
    scales : (row, 5)
        What brings to a row's exponent the integral so far, the node's own term, and the terms in
        which a child is an ancestor. Then the integral to the end of the panel.
    """

    grid: Grid
    nodes: NDArray[np.float64]
    factors: NDArray[np.float64]
    spans: NDArray[np.int64]
    values: NDArray[np.float64]
    scales: NDArray[np.float64]
    log_total: float


def evaluate(table_address: int, buffer_address: int) -> float:
    """The log density. As a C function, this is all that a compiled graph knows of the loop."""
    table, buffer = carray(table_address, 1 << 40), carray(buffer_address, 1 << 40)
    sampling, removal = buffer[_SAMPLING], buffer[_REMOVAL]
    history, is_valid = read_process(buffer)
    buffer[_ORIGIN] = buffer[_SAMPLING] = buffer[_REMOVAL] = 0
    if not is_valid or (table[layout.N_LIVING] and not sampling):
        return -np.inf
    found = integrate(table, history, sampling, removal)
    value = found.log_total + table[layout.CONSTANT]
    if not abs(value) < 1e100:
        return -np.inf

    by_size = np.zeros((_N_KINDS, history.shape[2]))
    by_sampling, by_removal = _derivatives(table, history, sampling, removal, found, by_size)
    if table[layout.N_LIVING]:
        value += table[layout.N_LIVING] * math.log(sampling)
        by_sampling += table[layout.N_LIVING] / sampling
    buffer[_SAMPLING], buffer[_REMOVAL] = by_sampling, by_removal
    pack(buffer, _N_SCALARS, history.shape[2], by_size)
    return value


@allocating
def read_process(buffer: NDArray) -> tuple[History, bool]:
    """The history in a buffer, and whether all is in range."""
    n_sizes = count_sizes(buffer, _N_SCALARS, _N_KINDS)
    history = np.empty((_N_KINDS, 2, max(n_sizes, 0)))
    is_valid = n_sizes >= 0 and unpack(buffer, _N_SCALARS, n_sizes, history)
    return history, is_valid and 0 <= buffer[_SAMPLING] <= 1 and 0 <= buffer[_REMOVAL] <= 1


@allocating
def integrate(table: NDArray, history: History, sampling: float, removal: float) -> Pass:
    """Integrate over all ages. The result lacks the constant and the living tips' ρ."""
    n_cuts, n_nodes = int(table[layout.N_CUTS]), int(table[layout.N_NODES])
    first = layout.HEADER + layout.CUT_COLUMNS * n_cuts
    nodes = table[first : first + layout.NODE_COLUMNS * n_nodes]
    nodes = nodes.reshape((n_nodes, layout.NODE_COLUMNS))
    fineness, needed = table[layout.RESOLUTION], _MOST_ADDED + table[layout.DEPTH]
    for cut in range(1, n_cuts):
        row = table[layout.HEADER + layout.CUT_COLUMNS * (cut - 1) :]
        width = row[layout.CUT_COLUMNS + layout.CUT_AGE] - row[layout.CUT_AGE]
        needed += width / row[layout.CUT_COLUMNS + layout.WIDEST]
    room = int(needed * fineness) + 2 * n_cuts + history.shape[2]
    panels, states = np.empty((room, on.PANEL_COLUMNS)), np.empty((2, room, N_POINTS + 1, 3))
    places, size = np.empty((n_cuts, 2), np.int64), -1
    while size < 0:
        size = on.lay_out(table, history, sampling, removal, fineness, Grid(panels, states, places))
        fineness /= 2
    grid = Grid(panels[:size], states, places)

    factors = np.empty((layout.N_FACTORS, size, N_POINTS))
    powers, spans = np.empty((layout.N_FACTORS, size), np.int64), np.zeros((n_nodes, 3), np.int64)
    _fill_factors(table, history, removal, grid, factors, powers)
    n_rows = 1
    for node in range(1, n_nodes):
        spans[node, FIRST] = places[int(nodes[node, layout.LOW]), 0]
        spans[node, END] = places[int(nodes[node, layout.HIGH]), 1]
        spans[node, ROW] = n_rows - spans[node, FIRST]
        n_rows += spans[node, END] - spans[node, FIRST] + 1
    values, scales = np.empty((n_rows, N_POINTS)), np.empty((n_rows, 5))
    found = Pass(grid, nodes, factors, spans, values, scales, 0.0)
    log_total = _upwards(found, powers, np.empty(n_rows, np.int64), np.empty(N_POINTS))
    return Pass(grid, nodes, factors, spans, values, scales, log_total)


@compiled
def _rescaling(size: float) -> tuple[float, int]:
    """The multiple of the base that brings a number near 1, and the exponent that it then has."""
    multiple, exponent = 1.0, 0
    while abs(size * multiple) < 1 / _BASE and exponent > -14:
        multiple, exponent = multiple * _BASE, exponent - 1
    while abs(size * multiple) > _BASE and exponent < 14:
        multiple, exponent = multiple / _BASE, exponent + 1
    return multiple, exponent


@compiled
def _condition(table: NDArray, sampled: float, living: float) -> tuple[float, float, float]:
    """The log chance of the condition, and its derivatives by S and by Ŝ."""
    value = by_sampled = by_living = 0.0
    if table[layout.OF_ANY]:
        value, by_sampled = table[layout.OF_ANY] * math.log(sampled), table[layout.OF_ANY] / sampled
    if table[layout.OF_LIVING]:
        value += table[layout.OF_LIVING] * math.log(living)
        by_living = table[layout.OF_LIVING] / living
    if table[layout.OF_EITHER]:
        either = 2 * sampled - living
        return value + math.log(either), 2 / either, by_living - 1 / either
    return value, by_sampled, by_living


@compiled
def _fill_factors(
    table: NDArray, history: History, removal: float, grid: Grid, factors: NDArray, powers: NDArray
) -> None:
    panels, states, _ = grid
    log_d, events, founders = 0.0, 0, table[layout.FOUNDERS]
    for index in range(len(panels)):
        panel, state = panels[index], states[0, index]
        while events < panel[MASS]:
            log_d += math.log(max(history[MASS, SIZE, events], on.LEAST_SURVIVAL))
            events += 1
        birth, _, fossil = on.rates_in(history, panel)
        power = math.floor(log_d / math.log(_BASE)) if abs(log_d) < 1e9 else 0
        at_start = math.exp(log_d - power * math.log(_BASE))
        for point in range(N_POINTS):
            weight = panel[WIDTH] * WEIGHTS[point] if panel[WIDTH] else 1.0 * (point == 0)
            sampled, lineage = state[point, SAMPLED], at_start * state[point, RATIO]
            ending = removal * sampled + state[point, UNSAMPLED]
            factors[SPLIT, index, point] = weight * 2 * birth * lineage
            factors[TIP, index, point] = weight * fossil * ending / lineage
            factors[ANCESTOR, index, point] = weight * fossil * (1 - removal)
            # An ancestor must be older than its sister, which the second point of an atom knows.
            beside = weight if panel[WIDTH] else 1.0 * (point == 1)
            factors[POSSIBLE_ANCESTOR, index, point] = beside * fossil * (1 - removal)
            log_chance = _condition(table, sampled, states[1, index, point, SAMPLED])[0]
            origin = founders * (lineage * lineage if founders == 2 else lineage)
            is_possible = log_chance > -600 and weight
            factors[ORIGIN, index, point] = (
                weight * origin / math.exp(log_chance) if is_possible else 0
            )
        powers[SPLIT, index], powers[TIP, index] = power, -power
        powers[ANCESTOR, index] = powers[POSSIBLE_ANCESTOR, index] = 0
        powers[ORIGIN, index] = int(founders) * power
        for factor in range(len(factors)):
            total = 0.0
            for point in range(N_POINTS):
                total += factors[factor, index, point]
            multiple, exponent = _rescaling(total) if total else (0.0, _OF_ZERO)
            powers[factor, index] += exponent
            for point in range(N_POINTS):
                factors[factor, index, point] *= multiple
        log_d += math.log(state[N_POINTS, RATIO])


@compiled
def row_at(spans: NDArray, node: int, panel: int) -> int:
    """The row that has a node's M in a panel, which must not be below the node's first."""
    return spans[node, ROW] + min(panel, spans[node, END])


@compiled
def _upwards(found: Pass, powers: NDArray, exponents: NDArray, terms: NDArray) -> float:
    """Fill the values and the scales, and return the log of the last node's integral."""
    grid, nodes, factors, spans, values, scales, _ = found
    panels, total, exponent = grid.panels, 1.0, 0
    for node in range(len(nodes)):
        factor, left, right = int(nodes[node, 0]), int(nodes[node, LEFT]), int(nodes[node, RIGHT])
        is_exact = nodes[node, layout.IS_EXACT] > 0
        # A child may be an ancestor in the panels up to the end of its range that are of its kind.
        left_end = spans[left, END] if nodes[node, layout.LEFT_MAY] else 0
        right_end = spans[right, END] if nodes[node, layout.RIGHT_MAY] else 0
        if node:
            total, exponent = 0.0, _OF_ZERO
        for panel in range(spans[node, FIRST], spans[node, END]):
            row, is_atom = spans[node, ROW] + panel, panels[panel, WIDTH] == 0
            first, second = row_at(spans, left, panel), row_at(spans, right, panel)
            own = of_left = of_right = 4 * _OF_ZERO
            if is_atom == is_exact:
                own = powers[factor, panel] + exponents[first] + exponents[second]
            if panel < left_end and is_atom == (nodes[left, layout.IS_EXACT] > 0):
                of_left = powers[POSSIBLE_ANCESTOR, panel] + exponents[second]
            if panel < right_end and is_atom == (nodes[right, layout.IS_EXACT] > 0):
                of_right = powers[POSSIBLE_ANCESTOR, panel] + exponents[first]
            top = max(exponent, own, of_left, of_right)
            carried, by_own = _POWERS[min(top - exponent, 15)], _POWERS[min(top - own, 15)]
            by_left, by_right = _POWERS[min(top - of_left, 15)], _POWERS[min(top - of_right, 15)]

            before = total = total * carried
            for point in range(N_POINTS):
                one, other = values[first, point], values[second, point]
                terms[point] = by_own * factors[factor, panel, point] * one * other
                ancestor = factors[POSSIBLE_ANCESTOR, panel, point]
                terms[point] += ancestor * (by_left * other + by_right * one)
                total += terms[point]
            multiple, exponent = 1.0, top
            if not 1 / _BASE <= abs(total) <= _BASE:
                multiple, exponent = _rescaling(total) if total else (0.0, _OF_ZERO - top)
                total, exponent = total * multiple, exponent + top
            for point in range(N_POINTS):
                value = before
                for each in range(N_POINTS):
                    value += BELOW[int(is_atom), point, each] * terms[each]
                values[row, point] = value * multiple
            exponents[row], scales[row, TOTAL] = exponent, total
            scales[row, CARRIED], scales[row, OWN] = carried * multiple, by_own * multiple
            scales[row, OF_LEFT], scales[row, OF_RIGHT] = by_left * multiple, by_right * multiple
        row = spans[node, ROW] + spans[node, END]
        exponents[row] = exponent
        for point in range(N_POINTS):
            values[row, point] = total
    return math.log(total) + exponent * math.log(_BASE) if total > 0 else -np.inf


@compiled
def _downwards(found: Pass, by_value: NDArray, masses: NDArray) -> None:
    """Add to the `masses` the expected number of nodes with each factor at each point."""
    grid, nodes, factors, spans, values, scales, _ = found
    panels = grid.panels
    by_value[-1, 0] = 1 / values[-1, 0]
    for node in range(len(nodes) - 1, 0, -1):
        factor, left, right = int(nodes[node, 0]), int(nodes[node, LEFT]), int(nodes[node, RIGHT])
        by_total = 0.0
        for point in range(N_POINTS):
            by_total += by_value[spans[node, ROW] + spans[node, END], point]
        for panel in range(spans[node, END] - 1, spans[node, FIRST] - 1, -1):
            row, is_atom = spans[node, ROW] + panel, panels[panel, WIDTH] == 0
            first, second = row_at(spans, left, panel), row_at(spans, right, panel)
            by_left, by_right, by_before = scales[row, OF_LEFT], scales[row, OF_RIGHT], by_total
            for point in range(N_POINTS):
                by_term = by_total
                for each in range(N_POINTS):
                    by_term += BELOW[int(is_atom), each, point] * by_value[row, each]
                by_before += by_value[row, point]
                one, other = values[first, point], values[second, point]
                own = by_term * scales[row, OWN] * factors[factor, panel, point]
                ancestor = by_term * factors[POSSIBLE_ANCESTOR, panel, point]
                by_value[first, point] += own * other + ancestor * by_right
                by_value[second, point] += own * one + ancestor * by_left
                masses[factor, panel, point] += own * one * other
                masses[POSSIBLE_ANCESTOR, panel, point] += ancestor * (
                    by_left * other + by_right * one
                )
            by_total = by_before * scales[row, CARRIED]


@allocating
def _derivatives(
    table: NDArray, history: History, sampling: float, removal: float, found: Pass, by_size: NDArray
) -> tuple[float, float]:
    """Fill the derivatives by the sizes, and return those by the sampling and the removal."""
    panels, states, _ = found.grid
    masses, by_removal = np.zeros(found.factors.shape), 0.0
    _downwards(found, np.zeros(found.values.shape), masses)
    by_state, by_rate = np.zeros((2, len(panels), N_POINTS, 3)), np.zeros((2, len(panels), 3))
    for index in range(len(panels)):
        birth, _, fossil = on.rates_in(history, panels[index])
        for point in range(N_POINTS):
            splits, tips = masses[SPLIT, index, point], masses[TIP, index, point]
            ancestors = masses[ANCESTOR, index, point] + masses[POSSIBLE_ANCESTOR, index, point]
            origin, sampled = masses[ORIGIN, index, point], states[0, index, point, SAMPLED]
            by_state[0, index, point, RATIO] = splits - tips + table[layout.FOUNDERS] * origin
            if splits:
                by_size[SPECIATION, int(panels[index, SPECIATION])] += splits / birth
            if tips or ancestors:
                by_size[FOSSILIZATION, int(panels[index, FOSSILIZATION])] += (
                    tips + ancestors
                ) / fossil
                by_removal -= ancestors / (1 - removal) if ancestors else 0.0
            if tips:
                ending = removal * sampled + states[0, index, point, UNSAMPLED]
                by_state[0, index, point, SAMPLED] = tips * (removal - 1) / ending
                by_removal += tips * sampled / ending
            if origin:
                _, by_any, by_living = _condition(table, sampled, states[1, index, point, SAMPLED])
                by_state[0, index, point, SAMPLED] -= origin * by_any
                by_state[1, index, point, SAMPLED] = -origin * by_living

    by_sampling = 0.0
    for part in range(2 if table[layout.OF_LIVING] else 1):
        given, wanted = by_state[part], by_rate[part]
        by_sampling += on.pull_back(history, panels, states[part], sampling, given, wanted, by_size)
    for index in range(len(panels)):
        # To the living sample, a removed lineage is as one that died.
        panel, of_all, of_living = panels[index], by_rate[0, index], by_rate[1, index]
        by_size[SPECIATION, int(panel[SPECIATION])] += of_all[0] + of_living[0]
        by_size[EXTINCTION, int(panel[EXTINCTION])] += of_all[1] + of_living[1]
        by_size[FOSSILIZATION, int(panel[FOSSILIZATION])] += of_all[2] + removal * of_living[1]
        by_removal += on.rates_in(history, panel)[2] * of_living[1]
    return by_sampling, by_removal
