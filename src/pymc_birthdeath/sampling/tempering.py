"""Parallel tempering: points under ever flatter powers of the likelihood, which swap places."""

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.random import Generator
from numpy.typing import NDArray

from .._support.caching import compiled, kept_on_disk
from ..likelihood.living.rough_kernel import TAPE_COLUMNS
from . import moves, surrogate
from .crossing import (
    NO_CROSSINGS,
    Crossings,
    cross,
    hold_still,
    in_same_parts,
    limit_units,
    part_of,
)
from .history import ABOUT, COUNTER, Layout, below, copy, read, write
from .modes import Mixture, log_of_unused, redraw, to_vector
from .nuts import N_ROWS, Target, drag, evaluate, n_halvings, nuts

# The columns of a plan's moves, and when each is made.
MOVE, WHICH, KIND, WHEN, DRAGGED = range(5)
ALWAYS, COLD, ONCE, IN_RUN = range(4)

# The columns of `Replicas.states`. The first three belong to the point, and go with it in a swap.
N_STATES = 8
PRIOR, LIKELIHOOD, FROM_FLATTEST, LOG_STEP, N_LEAPFROGS, N_MOMENTS, REJECTION, N_SWAPS = range(8)

# The rows of `Replicas.moments`.
UNITS, SUM, SQUARES, SQUARED_GRADIENT = range(4)

STATISTICS = (
    "tree_log_likelihood",
    "lp",
    "log_density_in_order",
    "age_jumps",
    "event_jumps",
    "event_swaps",
    "trade_rate",
    "round_trips",
    "evaluations",
    "surrogate_misfit",
    "acceptance_rate",
    "energy",
    "n_steps",
    "tree_depth",
    "diverging",
    "step_size",
)
_LIKELIHOOD, _POSTERIOR, _IN_ORDER, _AGE_JUMPS, _EVENT_JUMPS, _SWAPS, _SWAP_RATE = range(7)
_ROUND_TRIPS, _EVALUATIONS, _MISFIT, _OF_NUTS = range(7, 11)

# The flatter chains only lead to modes, and can do with longer steps.
_TEMPERED_ACCEPTANCE = 0.8

# A move under the surrogate counts as this share of an evaluation of the model.
_SURROGATE_COST = 0.2

# In tuning, a divergence shrinks the step by as much as this many perfect trajectories widen it.
_DIVERGENCE_COST = 200


class Replicas(NamedTuple):
    """A point for each power, from 1 down, with what has been learned of that temperature."""

    powers: NDArray[np.float64]
    points: NDArray[np.float64]
    states: NDArray[np.float64]
    moments: NDArray[np.float64]


class SweepPlan(NamedTuple):
    """What is done for each draw.

    Attributes
    ----------
    moves : (move, 5)
        One sweep. A move is made on a history and a kind of event, or else on a coordinate. For
        NUTS, those columns say whether its step is local and give the greatest depth. For a run,
        the kind is the number of moves that follow in it. For a crossing, they are the first of
        the gaps to choose from, and their number.
    new_events : (history, kind, ...)
        The tables from which the moves draw an event.
    sweeps
        Every point has this many for each draw. After each, neighbours may swap places.
    n_observations
        It sets the size of the finest steps.
    event_cost
        This much of the prior's penalty on each event of a scan is flattened with the likelihood.
        Otherwise the flatter chains would lose the modes that have more events.
    learning_rate
        Of the step sizes of NUTS. It is 0 after tuning.
    pinned
        The index of a gap that is not to be crossed, or -1.
    """

    moves: NDArray[np.int64]
    new_events: NDArray[np.float64]
    sweeps: int
    n_observations: float
    event_cost: float
    target_accept: float = 0.8
    learning_rate: float = 0.0
    crossings: Crossings = NO_CROSSINGS
    pinned: int = -1


class Draws(NamedTuple):
    """The untempered point at each draw, its histories, its vector, and `STATISTICS`.

    A vector is as from `to_vector`, and then has NaN.
    """

    points: NDArray[np.float64]
    histories: NDArray[np.float64]
    vectors: NDArray[np.float64]
    statistics: NDArray[np.float64]

    @classmethod
    def empty(cls, layout: Layout, number: int) -> "Draws":
        shape = number, len(layout.tables)
        histories = np.zeros((number, *layout.fixed.shape))
        statistics = np.zeros((number, len(STATISTICS)))
        return cls(np.empty(shape), histories, np.full(shape, np.nan), statistics)

    def vectors_of(self, rows: NDArray | slice) -> NDArray:
        """Take the vectors of draws that have the same numbers of events."""
        return self.vectors[rows][:, ~np.isnan(self.vectors[rows][0])]

    def statistic(self, name: str) -> NDArray:
        return self.statistics[..., STATISTICS.index(name)]


# Numba optimises a function again within each caller, so every level of calls adds to its time.
_inlined = njit(inline="always")


@kept_on_disk
def advance(
    target: Target,
    layout: Layout,
    plan: SweepPlan,
    mixture: Mixture,
    replicas: Replicas,
    rng: Generator,
    draws: Draws,
) -> None:
    """Move the replicas, and fill the draws."""
    powers, points, states, _ = replicas
    space, axes = np.empty((N_ROWS + 3, points.shape[1])), np.empty(points.shape[1], np.int64)
    spare, trial = np.empty_like(layout.fixed), np.empty(layout.fixed.shape[1:])
    units, tapes = np.empty(replicas.moments.shape[2]), np.empty((2, trial.size, TAPE_COLUMNS))
    room = trial, np.full((len(spare), 2, *trial.shape, 2), np.nan), tapes
    for chain in range(len(powers)):
        found = evaluate(target, target.value, points[chain], 0.0)
        states[chain, PRIOR], states[chain, LIKELIHOOD] = found
    for draw in range(len(draws.points)):
        histories, statistics = draws.histories[draw], draws.statistics[draw]
        for sweep in range(plan.sweeps):
            for chain in range(len(powers)):
                latest = ALWAYS if chain else ONCE if sweep == plan.sweeps - 1 else COLD
                work = histories, spare, room, axes, space, units, statistics
                _sweep(target, layout, plan, mixture, replicas, chain, latest, work, rng)
            # Even pairs and then odd ones, so that a point keeps its direction among the powers.
            for first in range(2):
                for chain in range(first, len(powers) - 1, 2):
                    swapped = _swap(layout, plan, replicas, chain, rng)
                    statistics[_SWAP_RATE] += swapped / (plan.sweeps * (len(powers) - 1))
                    statistics[_SWAPS] += swapped and chain == 0
                states[-1, FROM_FLATTEST] = 1
                statistics[_ROUND_TRIPS] += states[0, FROM_FLATTEST]
                states[0, FROM_FLATTEST] = 0

        copy(points[0], draws.points[draw])
        read(layout, points[0], histories, space[N_ROWS + 1 :])
        log_volume = to_vector(layout, points[0], histories, axes, draws.vectors[draw], rng)[1]
        statistics[_LIKELIHOOD] = states[0, LIKELIHOOD]
        statistics[_POSTERIOR] = states[0, PRIOR] + states[0, LIKELIHOOD]
        unused = log_of_unused(layout, points[0])
        statistics[_IN_ORDER] = statistics[_POSTERIOR] + log_volume - unused


@_inlined
def _sweep(
    target: Target,
    layout: Layout,
    plan: SweepPlan,
    mixture: Mixture,
    replicas: Replicas,
    chain: int,
    latest: int,
    work: tuple,
    rng: Generator,
) -> None:
    histories, spare, room, axes, space, units, statistics = work
    power, point, state = replicas.powers[chain], replicas.points[chain], replicas.states[chain]
    proposal, held, is_read = space[N_ROWS], space[N_ROWS + 1 :], False
    finest = 0.3 / math.sqrt(1 + power * plan.n_observations)
    for index in range(len(plan.moves)):
        move, which = plan.moves[index, MOVE], plan.moves[index, WHICH]
        kind = plan.moves[index, KIND]
        if plan.moves[index, WHEN] > latest:
            continue
        if move == moves.NUTS:
            _nuts(target, plan, replicas, chain, which, kind, space, units, statistics, rng)
            is_read = False
            continue
        if move <= moves.REDRAW and not is_read:
            read(layout, point, histories, held)
            is_read = True

        copy(point, proposal)
        dragged = plan.moves[index, DRAGGED]
        if move == moves.REDRAW:
            copy(histories, spare)
            log_ratio = redraw(layout, mixture, proposal, spare, axes, space, rng)
        elif move < moves.REDRAW:
            history, tables = spare[which], plan.new_events[which]
            copy(histories[which], history)
            if move == moves.RUN:
                rows, bonus = plan.moves[index + 1 : index + 1 + kind], plan.event_cost
                log_ratio = surrogate.run(
                    layout, which, rows, tables, power, bonus, finest, history, room, rng
                )
                statistics[_EVALUATIONS] += kind * _SURROGATE_COST
            else:
                log_ratio = moves.in_history(
                    move, kind, layout, which, history, tables, finest, rng
                )
            if log_ratio > -np.inf:
                log_ratio += write(layout, history, which, proposal, held, rng)
        elif move == moves.CROSS:
            log_ratio = cross(plan.crossings, which + below(kind, rng), layout, proposal, rng)
        else:
            log_ratio = moves.in_point(move, layout, which, kind, proposal, finest, rng)
        if plan.pinned >= 0 and (
            part_of(plan.crossings, plan.pinned, proposal)
            != part_of(plan.crossings, plan.pinned, point)
        ):
            continue
        if dragged and log_ratio > -np.inf:
            copy(replicas.moments[chain, UNITS], units)
            hold_still(plan.crossings, point, proposal, units)
            step, n_steps = math.exp(state[LOG_STEP]), 1 + int(min(state[N_LEAPFROGS], dragged))
            log_ratio += drag(target, point, proposal, power, units, step, n_steps, space, rng)
            statistics[_EVALUATIONS] += 2 * n_steps
        if not abs(log_ratio) < np.inf:
            statistics[_MISFIT] += move == moves.RUN
            continue

        prior, likelihood = evaluate(target, target.value, proposal, 0.0)
        statistics[_EVALUATIONS] += 1
        added = _n_scanned(layout, proposal) - _n_scanned(layout, point)
        gain = prior - state[PRIOR] + power * (likelihood - state[LIKELIHOOD])
        gain += (1 - power) * plan.event_cost * added + log_ratio
        if not gain > math.log(rng.random()):
            statistics[_MISFIT] += move == moves.RUN
        else:
            copy(proposal, point)
            state[PRIOR], state[LIKELIHOOD], is_read = prior, likelihood, False
            if chain == 0:
                statistics[_EVENT_JUMPS] += abs(added)
                statistics[_AGE_JUMPS] += moves.is_far(move)


@compiled
def _nuts(
    target: Target,
    plan: SweepPlan,
    replicas: Replicas,
    chain: int,
    is_local: int,
    deepest: int,
    space: NDArray,
    units: NDArray,
    statistics: NDArray,
    rng: Generator,
) -> None:
    """A transition, from which the step size and the units are learned while tuning.

    A local step is halved as often as the curvature asks, since a rare mode may be far narrower
    than the one in which it was learned. The transition then stands only if the same step would be
    chosen at its end, which keeps it reversible. Likewise it must not cross a gap in the prior,
    since the units differ between its sides.
    """
    power, point, state = replicas.powers[chain], replicas.points[chain], replicas.states[chain]
    moments, longest, start = replicas.moments[chain], math.exp(state[LOG_STEP]), space[N_ROWS]
    copy(point, start)
    copy(moments[UNITS], units)
    limit_units(plan.crossings, point, units)
    halvings = n_halvings(target, point, power, units, longest, space) if is_local else 0
    step = longest / 2**halvings
    info = nuts(target, point, power, units, step, deepest, space, rng)
    accepted, n_steps, diverged = info.acceptance_rate, info.n_steps, info.diverging
    if not in_same_parts(plan.crossings, start, point) or (
        is_local and n_halvings(target, point, power, units, longest, space) != halvings
    ):
        copy(start, point)
    address = target.gradient if plan.learning_rate else target.value
    state[PRIOR], state[LIKELIHOOD] = evaluate(target, address, point, power)
    statistics[_EVALUATIONS] += n_steps + 2 + 2 * is_local * (len(units) + 1)
    if chain == 0:
        depth = float(info.tree_depth)
        numbers = accepted, info.energy, float(n_steps), depth, 1.0 * diverged, step
        for index, number in enumerate(numbers):
            statistics[_OF_NUTS + index] = number
    if not plan.learning_rate:
        return
    wanted = _TEMPERED_ACCEPTANCE if chain else plan.target_accept
    change = (accepted - wanted) / (1 - wanted) - _DIVERGENCE_COST * (diverged and chain == 0)
    if halvings:  # Its success says nothing for the longer step.
        change = min(change, 0.0)
    state[LOG_STEP] = min(state[LOG_STEP] + max(plan.learning_rate * change, -0.5), 1.0)
    state[N_LEAPFROGS] += (n_steps - state[N_LEAPFROGS]) / 20
    state[N_MOMENTS] += 1
    for index in range(moments.shape[1]):
        moments[SUM, index] += point[index]
        moments[SQUARES, index] += point[index] ** 2
        moments[SQUARED_GRADIENT, index] += target.results[2 + index] ** 2


@compiled
def _n_scanned(layout: Layout, point: NDArray) -> float:
    total = 0.0
    for which in range(len(layout.places)):
        for kind in range(layout.places.shape[1]):
            counter = layout.places[which, kind, ABOUT, COUNTER]
            if counter >= 0:
                total += point[counter]
    return total


@compiled
def _swap(layout: Layout, plan: SweepPlan, replicas: Replicas, chain: int, rng: Generator) -> bool:
    powers, points, states, _ = replicas
    other = chain + 1
    added = _n_scanned(layout, points[other]) - _n_scanned(layout, points[chain])
    gain = states[other, LIKELIHOOD] - states[chain, LIKELIHOOD] - plan.event_cost * added
    chance = math.exp(min((powers[chain] - powers[other]) * gain, 0.0))
    states[chain, REJECTION] += 1 - chance
    states[chain, N_SWAPS] += 1
    if not rng.random() < chance:
        return False
    for index in range(points.shape[1]):
        points[chain, index], points[other, index] = points[other, index], points[chain, index]
    for index in range(LOG_STEP):
        states[chain, index], states[other, index] = states[other, index], states[chain, index]
    return True
