"""Moves along the gradient of the smooth coordinates: NUTS, and dragging them after a jump."""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.random import Generator
from numpy.typing import NDArray

from .._support.caching import compiled
from .history import copy

DEEPEST = 12
_DIVERGENT = 1000.0
_NUDGE, _STIFFEST, _MOST_HALVINGS = 1e-2, 3.0, 10

# The rows of the working space. An end of a trajectory has a point, a momentum and a gradient. The
# last rows hold, for each depth, the momentum and the sum of the momenta where a subtree began.
_CANDIDATE, _SUM, _BEGUN = 6, 7, 8
N_ROWS = _BEGUN + 2 * DEEPEST


class Target(NamedTuple):
    """The addresses of the functions of a `ModelDensity`, their data, and room for results."""

    value: int
    gradient: int
    data: NDArray[np.float64]
    results: NDArray[np.float64]


class NutsInfo(NamedTuple):
    """The statistics of one transition, under PyMC's names."""

    acceptance_rate: float
    energy: float
    n_steps: int
    tree_depth: int
    diverging: bool


@intrinsic
def call_density(_: Any, address: Any, point: Any, data: Any, power: Any, results: Any) -> Any:
    """Call a C function by its address, which so does not become a part of the compiled code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = [
            context.make_array(kind)(context, builder, x).data if hasattr(kind, "ndim") else x
            for kind, x in zip(signature.args[1:], arguments[1:], strict=True)
        ]
        # Numba's wrapper for C returns a pointer in place of nothing.
        kind = ir.FunctionType(ir.VoidType(), [x.type for x in values])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)

    return numba.void(address, point, data, numba.float64, results), generate


@compiled
def evaluate(target: Target, address: int, point: NDArray, power: float) -> tuple[float, float]:
    """The log prior and the log likelihood, or -inf and 0 where there is no finite density."""
    call_density(address, point, target.data, power, target.results)
    prior, likelihood = target.results[0], target.results[1]
    return (prior, likelihood) if abs(prior + likelihood) < np.inf else (-np.inf, 0.0)


@compiled
def nuts(
    target: Target,
    point: NDArray,
    power: float,
    units: NDArray,
    step: float,
    deepest: int,
    space: NDArray,
    rng: Generator,
) -> NutsInfo:
    """Move the first ``len(units)`` coordinates in place, by multinomial NUTS (Betancourt 2017)."""
    size, momenta, candidate = len(units), space[_SUM], space[_CANDIDATE]
    prior, likelihood = evaluate(target, target.gradient, point, power)
    first = -prior - power * likelihood
    for index in range(size):
        momenta[index] = rng.standard_normal() if units[index] else 0.0
        first += momenta[index] ** 2 / 2
    for end in 0, 3:
        copy(point, space[end])
        for index in range(size):
            space[end + 1, index], space[end + 2, index] = momenta[index], target.results[2 + index]

    weight, accepted, energy, n_steps = 0.0, 0.0, first, 0
    for depth in range(deepest):
        end = 3 * int(rng.random() < 0.5)
        there, momentum, gradient = space[end], space[end + 1], space[end + 2]
        half, new_weight, new_energy = (step if end else -step) / 2, -np.inf, first
        for leaf in range(1 << depth):
            for index in range(size):
                momentum[index] += half * units[index] * gradient[index]
                there[index] += 2 * half * units[index] * momentum[index]
            prior, likelihood = evaluate(target, target.gradient, there, power)
            error = -prior - power * likelihood - first
            for index in range(size):
                gradient[index] = target.results[2 + index]
                momentum[index] += half * units[index] * gradient[index]
                error += momentum[index] ** 2 / 2
            n_steps += 1
            if not error < _DIVERGENT:
                return NutsInfo(accepted / n_steps, energy, n_steps, depth + 1, True)
            accepted += math.exp(-max(error, 0.0))
            new_weight = _log_add(new_weight, -error)
            if rng.random() < math.exp(-error - new_weight):
                copy(there, candidate)
                new_energy = first + error
            if _subtree_turns(space, momentum, size, leaf, depth):
                return NutsInfo(accepted / n_steps, energy, n_steps, depth + 1, False)
        if rng.random() < math.exp(new_weight - weight):
            copy(candidate, point)
            energy = new_energy
        weight, left, right = _log_add(weight, new_weight), 0.0, 0.0
        for index in range(size):
            left += momenta[index] * space[1, index]
            right += momenta[index] * space[4, index]
        if not (left > 0 and right > 0):
            return NutsInfo(accepted / n_steps, energy, n_steps, depth + 1, False)
    return NutsInfo(accepted / n_steps, energy, n_steps, deepest, False)


@compiled
def n_halvings(
    target: Target, point: NDArray, power: float, units: NDArray, step: float, space: NDArray
) -> int:
    """How often the step must be halved for leapfrog steps to be stable at this point.

    They are while step² × the largest curvature is below 4. The Hessian's norm bounds that.
    """
    moved, gradient, total = space[0], space[1], 0.0
    evaluate(target, target.gradient, point, power)
    for index in range(len(units)):
        gradient[index] = target.results[2 + index]
    for axis in range(len(units)):
        copy(point, moved)
        moved[axis] += _NUDGE * units[axis]
        if evaluate(target, target.gradient, moved, power)[0] > -np.inf:
            for index in range(len(units)):
                total += ((target.results[2 + index] - gradient[index]) * units[index]) ** 2
    number, stiffness = 0, step**2 * math.sqrt(total) / _NUDGE
    while stiffness > _STIFFEST and number < _MOST_HALVINGS:
        number, stiffness = number + 1, stiffness / 4
    return number


@compiled
def _subtree_turns(space: NDArray, momentum: NDArray, size: int, leaf: int, depth: int) -> bool:
    """Add a leaf to the sum of the momenta, and test each subtree that ends with it."""
    for level in range(depth):
        if leaf % (2 << level) == 0:
            copy(momentum, space[_BEGUN + 2 * level])
            copy(space[_SUM], space[_BEGUN + 2 * level + 1])
    for index in range(size):
        space[_SUM, index] += momentum[index]
    for level in range(depth):
        if (leaf + 1) % (2 << level):
            break
        first = last = 0.0
        for index in range(size):
            within = space[_SUM, index] - space[_BEGUN + 2 * level + 1, index]
            first += within * space[_BEGUN + 2 * level, index]
            last += within * momentum[index]
        if not (first > 0 and last > 0):
            return True
    return False


@compiled
def _log_add(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@compiled
def drag(
    target: Target,
    point: NDArray,
    proposal: NDArray,
    power: float,
    units: NDArray,
    step: float,
    n_steps: int,
    space: NDArray,
    rng: Generator,
) -> float:
    """Let the smooth coordinates of a proposal adapt to its other ones (Nilmeier et al. 2011).

    They follow a Hamiltonian trajectory whose log density passes from that with the point's events
    to that with the proposal's, keeping any distance between the two. Return the log Hastings
    ratio: the kinetic energy that was lost.
    """
    size, old, momentum, force, lost = len(units), space[0], space[1], space[2], 0.0
    copy(point, old)
    for index in range(size):
        momentum[index] = rng.standard_normal() if units[index] else 0.0
        lost += momentum[index] ** 2 / 2
    for leap in range(n_steps):
        # A gentle start and end leave the coordinates at rest.
        share = math.sin(math.pi / 2 * (leap + 0.5) / n_steps) ** 2
        for index in range(size):
            old[index] += step / 2 * units[index] * momentum[index]
            proposal[index] += step / 2 * units[index] * momentum[index]
        if evaluate(target, target.gradient, old, power)[0] == -np.inf:
            return -np.inf
        for index in range(size):
            force[index] = (1 - share) * target.results[2 + index]
        if evaluate(target, target.gradient, proposal, power)[0] == -np.inf:
            return -np.inf
        for index in range(size):
            pull = force[index] + share * target.results[2 + index]
            momentum[index] += step * units[index] * pull
            old[index] += step / 2 * units[index] * momentum[index]
            proposal[index] += step / 2 * units[index] * momentum[index]
    for index in range(size):
        lost -= momentum[index] ** 2 / 2
    return lost
