"""The proposal for a new event: its age, and by what factor it changes a rate.

A posterior may hold an event that a broad proposal all but never hits, such as a fall of
speciation just after the youngest node. So a chain adds a histogram of the events that it has held
while tuning. A table has a row for each cell of ages, and one more. Its first column is the
distribution function of the age at the cells' edges, and the others are that of the factor there.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, special

from .._support.caching import compiled
from ..likelihood.loop.history import AGE, MASS, SIZE
from .history import ABOUT, OLDEST, Layout

# The cells of ages are even in ln(age + this share of the oldest), since most nodes, and so most of
# what a tree can show, are young.
YOUNGEST_SHARE, _N_AGES = 1e-5, 256
_AGE_CELL = math.log1p(1 / YOUNGEST_SHARE) / _N_AGES

# Those of the factor are even in asinh(ln(young rate / old rate) / unit).
_UNIT, _N_FACTORS, _FACTOR_CELL = 0.03, 32, 0.42

# The histogram gets this share of the proposal. A cell's factors get half from this many events.
_LEARNED_SHARE, _TRUSTED = 0.6, 2.0


def broad_tables(layout: Layout) -> NDArray:
    """Build the tables, by history and kind, of a chain that has learned nothing."""
    return np.tile(_table(*_broad()), (*layout.fixed.shape[:2], 1, 1))


def learned_tables(layout: Layout, histories: NDArray) -> NDArray:
    """Build the tables from the histories of some draws."""
    tables, (broad_ages, broad_factors) = broad_tables(layout), _broad()
    for which, kind in np.ndindex(layout.fixed.shape[:2]):
        ages, sizes = histories[:, which, kind, AGE, :-1], histories[:, which, kind, SIZE]
        fixed = layout.fixed[which, kind]
        held = np.isfinite(ages) & ~np.isin(ages, fixed[AGE])
        with np.errstate(all="ignore"):
            changes = np.log(sizes[:, :-1] / sizes[:, 1:])[held] * (kind != MASS)
        cells = (
            np.log1p(ages[held] / (fixed[ABOUT, OLDEST] * YOUNGEST_SHARE)) / _AGE_CELL,
            np.arcsinh(np.nan_to_num(changes, posinf=0, neginf=0) / _UNIT) / _FACTOR_CELL,
        )
        edges = np.arange(_N_AGES + 1), np.arange(_N_FACTORS + 1) - _N_FACTORS / 2
        if not (counts := np.histogram2d(*cells, edges)[0]).any():
            continue
        # The root favours the events that are rare, which are the ones that mix slowly.
        by_age = np.sqrt(ndimage.gaussian_filter1d(counts.sum(axis=1), 1))
        by_age = broad_ages + _LEARNED_SHARE * (by_age / by_age.sum() - broad_ages)
        counts = ndimage.gaussian_filter(counts, (2, 0.7)) + _TRUSTED * broad_factors
        by_factor = counts / counts.sum(axis=1, keepdims=True)
        by_factor = broad_factors + _LEARNED_SHARE * (by_factor - broad_factors)
        tables[which, kind] = _table(by_age, by_factor)
    return tables


def _broad() -> tuple[NDArray, NDArray]:
    """The cells' probabilities. A third of the ages are uniform, and the factors have 4 scales."""
    shares = YOUNGEST_SHARE * np.expm1(_AGE_CELL * np.arange(_N_AGES + 1))
    ages = shares + sum(np.log1p(shares / x) / math.log1p(1 / x) for x in (0.01, YOUNGEST_SHARE))
    changes = _UNIT * np.sinh(_FACTOR_CELL * (np.arange(_N_FACTORS + 1) - _N_FACTORS / 2))
    factors = np.diff(sum(special.ndtr(changes * 4**index / 2) for index in range(4)))
    return np.diff(ages) / ages[-1], factors / factors.sum()


def _table(by_age: NDArray, by_factor: NDArray) -> NDArray:
    table = np.zeros((_N_AGES + 1, _N_FACTORS + 2))
    table[1:, 0], table[:-1, 2:] = by_age.cumsum(), by_factor.cumsum(axis=-1)
    return table


@compiled
def draw_age(table: NDArray, oldest: float, rng: Generator) -> float:
    return oldest * YOUNGEST_SHARE * math.expm1(_AGE_CELL * _position(table[:, 0], rng))


@compiled
def log_of_age(table: NDArray, oldest: float, age: float) -> float:
    """The log density with which `draw_age` gives an age."""
    if not 0 <= age < oldest:
        return -np.inf
    cell = _cell(oldest, age)
    width = _AGE_CELL * (age + oldest * YOUNGEST_SHARE)
    return math.log((table[cell + 1, 0] - table[cell, 0]) / width)


@compiled
def draw_rate(
    table: NDArray, oldest: float, age: float, kept: float, side: int, rng: Generator
) -> float:
    """Draw the rate on the young (0) or old (1) side of a new shift, beside the `kept` one."""
    position = _position(table[_cell(oldest, age), 1:], rng) - _N_FACTORS / 2
    return kept * math.exp((1 - 2 * side) * _UNIT * math.sinh(_FACTOR_CELL * position))


@compiled
def log_of_rate(
    table: NDArray, oldest: float, age: float, kept: float, side: int, rate: float
) -> float:
    """The log density with which `draw_rate` gives a rate."""
    change = (1 - 2 * side) * math.log(rate / kept)
    position = math.asinh(change / _UNIT) / _FACTOR_CELL + _N_FACTORS / 2
    if not (0 <= position < _N_FACTORS and 0 <= age < oldest):
        return -np.inf
    row, column = _cell(oldest, age), 1 + int(position)
    width = _FACTOR_CELL * math.sqrt(change**2 + _UNIT**2) * rate
    return math.log((table[row, column + 1] - table[row, column]) / width)


@compiled
def _cell(oldest: float, age: float) -> int:
    return min(int(math.log1p(age / (oldest * YOUNGEST_SHARE)) / _AGE_CELL), _N_AGES - 1)


@compiled
def _position(cumulative: NDArray, rng: Generator) -> float:
    """Draw from a distribution function that is straight between 0, 1, 2, ..."""
    low, high = 0, len(cumulative) - 1
    level = rng.random() * cumulative[high]
    while high - low > 1:
        middle = (low + high) >> 1
        if cumulative[middle] <= level:
            low = middle
        else:
            high = middle
    return low + (level - cumulative[low]) / (cumulative[high] - cumulative[low])
