"""What a node adds at each point of the grid, and the derivatives that follow from where nodes lie.

A factor can span thousands of powers of ten, so each panel's has an exponent, to the base 2^64.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..._support.caching import allocating, compiled
from ..loop.history import AGE, EXTINCTION, FOSSILIZATION, MASS, SIZE, SPECIATION, History
from . import grid as on
from . import table as layout
from .grid import N_POINTS, POINTS, RATIO, SAMPLED, UNSAMPLED, WEIGHTS, WIDTH, YOUNG, Grid
from .table import ANCESTOR, ORIGIN, POSSIBLE_ANCESTOR, SPLIT, TIP

BASE = 2.0**64

# The exponent of 0, and how many powers of the base a float can hold on either side of 1.
OF_ZERO, REACH = -(10**9), 14


@compiled
def rescaling(size: float) -> tuple[float, int]:
    """The multiple of the base that brings a number near 1, and the exponent that it then has."""
    multiple, exponent = 1.0, 0
    while abs(size * multiple) < 1 / BASE and exponent > -REACH:
        multiple, exponent = multiple * BASE, exponent - 1
    while abs(size * multiple) > BASE and exponent < REACH:
        multiple, exponent = multiple / BASE, exponent + 1
    return multiple, exponent


@compiled
def fill_factors(
    table: NDArray, history: History, removal: float, grid: Grid, factors: NDArray, powers: NDArray
) -> None:
    """Fill the factors of nodes without a calibration density, each times its point's weight."""
    panels, states, _ = grid
    log_d, events, founders = 0.0, 0, table[layout.FOUNDERS]
    for index in range(len(panels)):
        panel, state = panels[index], states[0, index]
        while events < panel[MASS]:
            log_d += math.log(max(history[MASS, SIZE, events], on.LEAST_SURVIVAL))
            events += 1
        birth, _, fossil = on.rates_in(history, panel)
        power = math.floor(log_d / math.log(BASE)) if abs(log_d) < 1e9 else 0
        at_start = math.exp(log_d - power * math.log(BASE))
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
            chance = _condition(table, sampled, states[1, index, point, SAMPLED])[0]
            origin = weight * founders * (lineage * lineage if founders == 2 else lineage)
            factors[ORIGIN, index, point] = origin / chance if chance > 1e-260 else 0.0
        powers[SPLIT, index], powers[TIP, index] = power, -power
        powers[ANCESTOR, index] = powers[POSSIBLE_ANCESTOR, index] = 0
        powers[ORIGIN, index] = int(founders) * power
        for factor in range(layout.N_FACTORS):
            powers[factor, index] += _normalise(factors[factor, index])
        log_d += math.log(state[N_POINTS, RATIO])


@compiled
def calibrate(
    pieces: NDArray, panels: NDArray, factors: NDArray, powers: NDArray, source: int, target: int
) -> None:
    """Fill one factor with another times a calibration density, which `pieces` tabulates."""
    first = 0
    for index in range(len(panels)):
        young, width = panels[index, YOUNG], panels[index, WIDTH]
        while pieces[first + 1] < young + width / 2 and first + layout.PIECE_COLUMNS < len(pieces):
            first += layout.PIECE_COLUMNS
        low, high = pieces[first], pieces[first + 1]
        for point in range(N_POINTS):
            place = 2 * (young + width * POINTS[point] - low) / (high - low) - 1
            log_weight = 0.0
            for column in range(layout.PIECE_COLUMNS - 1, 1, -1):
                log_weight = pieces[first + column] + log_weight * place
            weight = math.exp(log_weight) if abs(place) < 1.000001 else 0.0
            factors[target, index, point] = weight * factors[source, index, point]
        powers[target, index] = powers[source, index] + _normalise(factors[target, index])


@compiled
def _normalise(values: NDArray) -> int:
    """Bring a panel's factor near 1, and return the exponent that this gives it."""
    total = 0.0
    for point in range(N_POINTS):
        total += values[point]
    multiple, exponent = rescaling(total) if total else (0.0, OF_ZERO)
    for point in range(N_POINTS):
        values[point] *= multiple
    return exponent


@compiled
def _condition(table: NDArray, sampled: float, living: float) -> tuple[float, float, float]:
    """The chance of the condition, and the derivatives of its logarithm by S and by Ŝ."""
    chance, by_sampled, by_living = 1.0, 0.0, 0.0
    for _ in range(int(table[layout.OF_ANY])):
        chance, by_sampled = chance * sampled, by_sampled + 1 / sampled
    for _ in range(int(table[layout.OF_LIVING])):
        chance, by_living = chance * living, by_living + 1 / living
    if table[layout.OF_EITHER]:
        either = 2 * sampled - living
        return chance * either, 2 / either, by_living - 1 / either
    return chance, by_sampled, by_living


@allocating
def derivatives(
    table: NDArray,
    history: History,
    sampling: float,
    removal: float,
    grid: Grid,
    masses: NDArray,
    by_history: NDArray,
) -> tuple[float, float]:
    """Fill the derivatives by the history, and return those by the sampling and the removal.

    `masses` has the expected number of nodes with each factor at each point.
    """
    panels, states, _ = grid
    by_size, by_removal = by_history[:, SIZE], 0.0
    by_state, by_rate = np.zeros((2, len(panels), N_POINTS, 3)), np.zeros((2, len(panels), 3))
    # The derivative by the log of each panel's width, as if more time were put in there.
    by_time = np.zeros(len(panels))
    for index in range(len(panels)):
        birth, _, fossil = on.rates_in(history, panels[index])
        for point in range(N_POINTS):
            splits, tips = masses[SPLIT, index, point], masses[TIP, index, point]
            ancestors = masses[ANCESTOR, index, point] + masses[POSSIBLE_ANCESTOR, index, point]
            origin, sampled = masses[ORIGIN, index, point], states[0, index, point, SAMPLED]
            by_state[0, index, point, RATIO] = splits - tips + table[layout.FOUNDERS] * origin
            by_time[index] += splits + tips + ancestors + origin
            if splits:
                by_size[SPECIATION, int(panels[index, SPECIATION])] += splits / birth
            if tips or ancestors:
                epoch = int(panels[index, FOSSILIZATION])
                by_size[FOSSILIZATION, epoch] += (tips + ancestors) / fossil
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
        birth, death, fossil = on.rates_in(history, panel)
        by_birth, by_death = of_all[0] + of_living[0], of_all[1] + of_living[1]
        by_fossil = of_all[2] + removal * of_living[1]
        by_size[SPECIATION, int(panel[SPECIATION])] += by_birth
        by_size[EXTINCTION, int(panel[EXTINCTION])] += by_death
        by_size[FOSSILIZATION, int(panel[FOSSILIZATION])] += by_fossil
        by_removal += fossil * of_living[1]
        by_time[index] += birth * by_birth + death * by_death + fossil * by_fossil

        # To move an event is to put in time on its young side, and take it out on the old one. Of
        # several events at one age the first has the derivative, as if they moved as one.
        if panel[on.PROBE] == on.AFTER:
            kind = 0
            while panel[kind] == panels[index - 1, kind]:
                kind += 1
            change = (by_time[index - 1] - by_time[index]) / panel[WIDTH]
            by_history[kind, AGE, int(panels[index - 1, kind])] = change
    return by_sampling, by_removal
