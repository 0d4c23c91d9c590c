"""Parallel tempering: histories under ever flatter powers of the likelihood, which trade places."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.random import Generator
from numpy.typing import NDArray

from ...caching import kept_on_disk
from ...process.stepwise.kernel import EXTINCTION, MASS, SPECIATION, compiled, log_density
from . import moves
from .history import Prior, copy, count, log_prior
from .inputs import Data
from .modes import Mixture, redraw

_FIXED, _TEMPERED = range(2)

N_STATISTICS = 3
LOG_LIKELIHOOD, LOG_POSTERIOR, TRADE_RATE = range(N_STATISTICS)


class Plan(NamedTuple):
    """What is done for each draw.

    Attributes
    ----------
    powers
        Of the likelihood, from 1 down.
    moves : (move, 2)
        One sweep: each move, and the kind of event that it is made on.
    sweeps
        Every history has this many for each draw. After each, neighbours may trade places.
    event_cost
        This much of the prior's penalty on each event is flattened with the likelihood. Otherwise
        the flatter rungs would lose the modes that have more events, and could not lead to them.
    """

    powers: NDArray[np.float64]
    moves: NDArray[np.int64]
    sweeps: int = 3
    event_cost: float = 2.0


@kept_on_disk
@njit(nogil=True, no_cfunc_wrapper=True, error_model="numpy")
def advance(
    data: Data,
    prior: Prior,
    plan: Plan,
    mixture: Mixture,
    histories: NDArray,
    rng: Generator,
    draws: NDArray,
    statistics: NDArray,
) -> None:
    """Move the histories, one for each power, and fill `draws` from the first.

    `statistics` gets each draw's log likelihood and log posterior, and its share of good trades.
    """
    n_powers, spare = len(plan.powers), np.empty_like(histories[0])
    values = np.empty((n_powers, 2))
    for rung in range(n_powers):
        values[rung, _FIXED], values[rung, _TEMPERED] = _parts(data, prior, plan, histories[rung])
    for draw in range(len(draws)):
        trades = 0
        for _ in range(plan.sweeps):
            for rung in range(n_powers):
                _sweep(data, prior, plan, mixture, rung, histories[rung], values, spare, rng)
            # Even pairs and then odd ones, so that a history keeps its direction along the ladder.
            for first in range(2):
                for rung in range(first, n_powers - 1, 2):
                    trades += _trade(plan, rung, histories, values, spare, rng)
        copy(histories[0], draws[draw])
        statistics[draw, LOG_LIKELIHOOD] = log_likelihood(data, histories[0])
        statistics[draw, LOG_POSTERIOR] = values[0, _FIXED] + values[0, _TEMPERED]
        statistics[draw, TRADE_RATE] = trades / (plan.sweeps * max(n_powers - 1, 1))


@compiled
def log_likelihood(data: Data, history: NDArray) -> float:
    return log_density(data.table, history, data.origin_age, data.log_sampling, None)


@compiled
def _parts(data: Data, prior: Prior, plan: Plan, history: NDArray) -> tuple[float, float]:
    """The log posterior: the part that every rung has in full, and the part that has a power."""
    fixed = log_prior(prior, history)
    if not fixed > -np.inf:
        return -np.inf, 0.0
    cost = plan.event_cost * (
        count(history, SPECIATION) + count(history, EXTINCTION) + count(history, MASS)
    )
    return fixed + cost, log_likelihood(data, history) - cost


@compiled
def _sweep(
    data: Data,
    prior: Prior,
    plan: Plan,
    mixture: Mixture,
    rung: int,
    history: NDArray,
    values: NDArray,
    proposal: NDArray,
    rng: Generator,
) -> None:
    power = plan.powers[rung]
    finest = 0.3 / math.sqrt(1 + power * len(data.nodes))
    for index in range(len(plan.moves)):
        move, kind = plan.moves[index, 0], plan.moves[index, 1]
        if move == moves.REDRAW and power != plan.powers[0]:
            continue  # The mixture is far too narrow for the flatter rungs.
        copy(history, proposal)
        if move == moves.REDRAW:
            log_ratio = redraw(proposal, mixture, prior, rng)
        else:
            log_ratio = moves.propose(move, kind, proposal, prior, finest, rng)
        if not log_ratio > -np.inf:
            continue
        fixed, tempered = _parts(data, prior, plan, proposal)
        gain = fixed - values[rung, _FIXED] + power * (tempered - values[rung, _TEMPERED])
        if gain + log_ratio > -rng.standard_exponential():
            copy(proposal, history)
            values[rung, _FIXED], values[rung, _TEMPERED] = fixed, tempered


@compiled
def _trade(
    plan: Plan, rung: int, histories: NDArray, values: NDArray, spare: NDArray, rng: Generator
) -> bool:
    other = rung + 1
    difference = values[other, _TEMPERED] - values[rung, _TEMPERED]
    if not (plan.powers[rung] - plan.powers[other]) * difference > -rng.standard_exponential():
        return False
    copy(histories[rung], spare)
    copy(histories[other], histories[rung])
    copy(spare, histories[other])
    for part in range(2):
        values[rung, part], values[other, part] = values[other, part], values[rung, part]
    return True
