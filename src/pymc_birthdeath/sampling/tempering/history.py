"""The prior of a history, which `process/stepwise/kernel.py` lays out, and changes to one."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...process.stepwise.kernel import (
    AGE,
    DATED,
    EXTINCTION,
    MASS,
    N_KINDS,
    SIZE,
    History,
    compiled,
)


class Prior(NamedTuple):
    """Independent events at uniform ages, log-normal rates, and beta chances of survival.

    Attributes
    ----------
    count_priors : (kind, number)
        The probability of each number of events.
    log_counts : (kind, number)
        Its log, plus the log density of the sorted ages.
    spans : (kind, 2)
        The range of the ages. `oldest` is the largest of all.
    medians, spreads : (2,)
        Of the speciation and the extinction rate. The second median is 0 where nothing dies.
    log_norms : (2,)
        ln(median · spread · √2π).
    log_beta
        ln B(alpha, beta).
    """

    count_priors: NDArray[np.float64]
    log_counts: NDArray[np.float64]
    spans: NDArray[np.float64]
    oldest: float
    dated_ages: NDArray[np.float64]
    medians: NDArray[np.float64]
    spreads: NDArray[np.float64]
    log_norms: NDArray[np.float64]
    alpha: float
    beta: float
    log_beta: float


@compiled
def count(history: History, kind: int) -> int:
    """The number of events of a kind."""
    return place(history, kind, np.inf)


@compiled
def n_sizes(history: History, kind: int) -> int:
    return count(history, kind) + (kind < MASS)


@compiled
def place(history: History, kind: int, age: float) -> int:
    """The number of events that are younger than an age."""
    index = 0
    while history[kind, AGE, index] < age:
        index += 1
    return index


@compiled
def insert(history: History, kind: int, row: int, index: int, value: float) -> None:
    for later in range(history.shape[2] - 1, index, -1):
        history[kind, row, later] = history[kind, row, later - 1]
    history[kind, row, index] = value


@compiled
def remove(history: History, kind: int, row: int, index: int) -> float:
    value = history[kind, row, index]
    for later in range(index, history.shape[2] - 1):
        history[kind, row, later] = history[kind, row, later + 1]
    return value


@compiled
def copy(source: History, target: History) -> None:
    for kind in range(N_KINDS):
        for row in range(2):
            for index in range(source.shape[2]):
                target[kind, row, index] = source[kind, row, index]


@compiled
def log_survival_prior(prior: Prior, chance: float) -> float:
    kernel = (prior.alpha - 1) * math.log(chance) + (prior.beta - 1) * math.log1p(-chance)
    return kernel - prior.log_beta


@compiled
def log_prior(prior: Prior, history: History) -> float:
    """The log density of the sorted ages and the sizes, as they stand in the array."""
    total = 0.0
    for kind in range(N_KINDS):
        number = count(history, kind)
        total += prior.log_counts[kind, number]
        last = prior.spans[kind, 0]
        for index in range(number if kind != DATED else 0):
            if not last < history[kind, AGE, index] < prior.spans[kind, 1]:
                return -np.inf
            last = history[kind, AGE, index]
        if kind == EXTINCTION and prior.medians[kind] == 0:
            continue
        for index in range(number + (kind < MASS)):
            size = history[kind, SIZE, index]
            if not 0 < size < (np.inf if kind < MASS else 1):
                return -np.inf
            if kind < MASS:
                log_ratio = math.log(size / prior.medians[kind])
                score = log_ratio / prior.spreads[kind]
                total -= score**2 / 2 + log_ratio + prior.log_norms[kind]
            else:
                total += log_survival_prior(prior, size)
    return total
