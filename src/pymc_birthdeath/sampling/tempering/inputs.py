"""A tree, the options of its density, and priors, as the compiled sampler takes them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, gammaln

from ...process.sampling import Scheme
from ...process.stepwise.kernel import DATED, N_KINDS
from ...process.stepwise.table import tree_table
from ...process.tree_density import TreeDensity
from .history import Prior

# The largest error of one block of nodes. `fit` measures that of the whole sum at its draws.
_BLOCK_ERROR = 2e-7


class Data(NamedTuple):
    """The arguments of the density, and the ages of the nodes below the origin."""

    table: NDArray[np.float64]
    origin_age: float
    log_sampling: float
    nodes: NDArray[np.float64]


def data_of(
    ages: NDArray, origin_age: float, kept: float, scheme: Scheme, density: TreeDensity
) -> Data:
    """From all node ages, the sampling probability, and a scheme that holds plain numbers."""
    table = tree_table(density, scheme, ages, None, _BLOCK_ERROR)
    return Data(table, float(origin_age), math.log(kept), np.array(density.below_origin(ages)))


def prior_of(
    events: Mapping[int, tuple[Sequence[float], tuple[float, float]]],
    medians: Sequence[float],
    spreads: Sequence[float],
    survival: tuple[float, float] | None,
    dated_ages: Sequence[float] = (),
) -> Prior:
    """`events` has the probability of each number of events, and their span, for the kinds given.

    A median extinction rate of 0 means that nothing dies. Survival is uniform by default.
    """
    oldest = max(span[1] for _, span in events.values())
    events = {DATED: (exactly(len(dated_ages)), (0, oldest)), **events}
    # With room for one event too many, and an infinite age after it.
    numbers = np.arange(max(len(row) for row, _ in events.values()) + 1)
    count_priors, spans = np.zeros((N_KINDS, len(numbers))), np.empty((N_KINDS, 2))
    for kind in range(N_KINDS):
        row, spans[kind] = events.get(kind, (exactly(0), (0, oldest)))
        count_priors[kind, : len(row)] = row
    rates = np.array([medians, spreads], dtype=np.float64)
    with np.errstate(divide="ignore"):
        log_counts = np.log(count_priors) + gammaln(numbers + 1) - numbers * np.log(np.diff(spans))
        log_norms = np.log(rates.prod(axis=0) * math.sqrt(2 * math.pi))
    alpha, beta = map(float, survival or (1, 1))
    ages = spans, float(oldest), np.array(dated_ages, dtype=np.float64)
    sizes: tuple = rates[0], rates[1], log_norms, alpha, beta, float(betaln(alpha, beta))
    return Prior(count_priors, log_counts, *ages, *sizes)


def exactly(number: int) -> list[float]:
    """The probabilities of a number of events that is known."""
    return [0.0] * number + [1.0]
