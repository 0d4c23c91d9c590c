"""The step that samples an unknown number of mass extinctions or rate shifts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pymc import Model, modelcontext
from pymc.blocking import PointType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable
from scipy.special import expit, logit

from .exchange import exchanges_for
from .slots import AgeProposal, Block, ExtinctionBlock, Fade, ShiftBlock, Slots, slots_of
from .target import Target, Vector

_LEAPFROGS = 20
_TARGET_ACCEPTANCE = 0.85
_SLIDES = 25
_SWAPS = 2
_PATIENCE = 500

# A chain has no events for this many tuning steps. Rates that start far too high would otherwise
# be offset by a heap of mass extinctions, and might stay so.
_SETTLING = 30

# A trajectory is rejected if its energy ever exceeds that at both of its ends by this much. The
# rule reads the same backwards, so it keeps the posterior exact, and it ends hopeless jumps early.
_HIGHEST_RISE = 8.0


@dataclass
class _Path:
    """The log density and its gradient at a vector, a share of the way along a trajectory."""

    at: Callable[[Vector, float], tuple[float, Vector]]
    units: Vector


class ScanStep(BlockedStep):
    """Samples the number, ages and sizes of events. `pm.sample` chooses it by itself.

    An event seldom fits unless the rates change with it. So it is brought in, or taken out, by
    degrees along a Hamiltonian trajectory on which all continuous parameters adapt. The change in
    energy then decides, as in any Metropolis-Hastings move. Ages and sizes also move one by one.
    All events are also swapped at once with those of a simpler model, under parallel tempering.
    Proposals are learned while tuning and then fixed, so the posterior is exact.

    The sampler statistic ``event_jumps`` counts the events that were added or removed, and
    ``event_swaps`` the swaps that were accepted, of two.
    """

    name = "scan"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "event_jumps": (int, []),
        "event_swaps": (int, []),
    }
    _state_class = StepMethodState

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        model: Model | None = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
        rng: Any = None,
    ) -> None:
        model = modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.var_names = tuple(variable.name for variable in self.vars)
        self.rng = get_random_generator(rng)
        values = {model.values_to_rvs[variable].name: variable for variable in self.vars}
        self._slots = _whole_slots(model, values)
        self._value_names = {name: variable.name for name, variable in values.items()}
        point = initial_point or model.initial_point()
        ages = [values[slots.ages] for slots in self._slots]
        self._target = Target(model, ages, point, compile_kwargs or {})
        self._blocks = [self._block(slots) for slots in self._slots]
        typical = self._target.read(point)
        self._size = len(typical)
        self._exchanges = list(exchanges_for(model, self._target, self._blocks, typical))
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self.tune = True
        self._iteration = 0
        for block in self._blocks:
            block.proposal = AgeProposal()
        self._swaps = dict.fromkeys(self._exchanges, 0)
        self._step_size = 0.5
        self._squared_gradient = np.ones(self._size)
        self._units = np.zeros(self._size)

    def step(self, point: PointType) -> tuple[PointType, list[dict[str, int]]]:
        self._vector = self._target.read(point)
        self._counts = {block: int(point[block.slots.count]) for block in self._blocks}
        self._iteration += 1
        if self._iteration == 1:
            for exchange in self._exchanges:
                exchange.start(self.rng)
        settling = self.tune and self._iteration <= _SETTLING
        if settling:
            for block in self._blocks:
                self._set_count(block, 0)
        self._value = self._target(self._vector)

        jumps = 0
        with np.errstate(all="ignore"):
            if self.tune or self._iteration == 1:
                self._learn()
            for block in self._blocks:
                self._refill(block)
                for leapfrogs in () if settling else (0, 0, _LEAPFROGS, _LEAPFROGS):
                    jumps += self._jump(block, leapfrogs)
                self._walk(block)
            for _ in range(_SLIDES * (len(self._blocks) - 1)):
                self._slide()
            if self.tune or any(isinstance(block, ShiftBlock) for block in self._blocks):
                self._glide()
            swaps = 0 if settling else self._swap()

        point = self._target.write(self._vector, point)
        for block, count in self._counts.items():
            point[block.slots.count] = np.array(count, dtype=point[block.slots.count].dtype)
        return point, [{"event_jumps": jumps, "event_swaps": swaps}]

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        return Competence.INCOMPATIBLE if slots_of(var) is None else Competence.IDEAL

    def _block(self, slots: Slots) -> Block:
        ages, sizes = (
            self._target.indices(self._value_names[x]) for x in (slots.ages, slots.sizes)
        )
        return (ExtinctionBlock if slots.survival else ShiftBlock)(slots, ages, sizes)

    def _learn(self) -> None:
        """Follow where events lie, and each parameter's scale with all others held."""
        for block in self._blocks:
            for other, count in self._counts.items():
                # A shift and a mass extinction can take each other's place.
                block.proposal.visit(self._vector[other.ages[:count]], 1 if other is block else 0.3)
            if self._iteration % 50 == 0:
                block.proposal.settle()

        squares = np.ones(self._size)
        squares[self._target.n_ages :] = self._target.with_gradient(self._vector)[1] ** 2
        for block, count in self._counts.items():
            used = block.in_use(count)
            pooled = squares[used].sum() if len(used) else self._squared_gradient[block.sizes[0]]
            squares[block.all_sizes] = pooled
        if np.isfinite(squares).all():
            memory = 1 + min(self._iteration / 10, 100)
            self._squared_gradient += (squares - self._squared_gradient) / memory
        self._units = 1 / np.sqrt(self._squared_gradient + 1e-3)
        self._units[: self._target.n_ages] = 0

    def _swap(self) -> int:
        """Trade with each companion, unless that has failed for a long time in tuning."""
        before = sum(self._swaps.values())
        for exchange in list(self._swaps) * _SWAPS:
            self._vector, self._counts, swapped = exchange.swap(self._vector, self._counts)
            self._swaps[exchange] += swapped
        if self.tune and self._iteration == _PATIENCE:
            self._swaps = {exchange: number for exchange, number in self._swaps.items() if number}
        return sum(self._swaps.values()) - before

    def _try(self, vector: Vector, log_ratio: float = 0.0) -> None:
        value = self._target(vector)
        if value - self._value + log_ratio > -self.rng.standard_exponential():
            self._vector, self._value = vector, value

    def _refill(self, block: Block) -> None:
        unused, vector = slice(self._counts[block], None), self._vector.copy()
        block.refill(vector, unused, self.rng)
        self._try(vector, block.log_prior(self._vector, unused) - block.log_prior(vector, unused))

    def _walk(self, block: Block) -> None:
        """Move each age twice, nearby and anywhere, and each size once."""
        rng, count = self.rng, self._counts[block]
        for index in block.ages[:count]:
            vector, old = self._vector.copy(), float(self._vector[index])
            share = expit(old) + rng.normal() * 10 ** rng.uniform(-3, -0.7)
            if 0 < share < 1:
                vector[index] = logit(share)
                self._try(vector, math.log(expit(old) * expit(-old) / (share * (1 - share))))
            vector, old = self._vector.copy(), float(self._vector[index])
            vector[index] = new = block.proposal.draw(rng)
            self._try(vector, block.proposal.log_density(old) - block.proposal.log_density(new))
        for index in block.in_use(count):
            vector = self._vector.copy()
            vector[index] += rng.normal() * 10 ** rng.uniform(-1.3, 0.2)
            self._try(vector)

    def _slide(self) -> None:
        """Move neighbouring events together: shifts of two rates may fit only side by side."""
        used = [(b, index) for b, count in self._counts.items() for index in b.ages[:count]]
        if len(used) < 2:
            return
        rng, indices = self.rng, np.array([index for _, index in used])
        young, old = np.transpose([block.slots.span for block, _ in used])
        shares = expit(self._vector[indices])
        ages = young + (old - young) * shares
        first = rng.integers(len(used))
        reach, change = old[first] * 10 ** rng.uniform([-2, -2.5], [-0.7, -0.7])
        together = np.abs(ages - ages[first]) < reach
        if rng.random() < 0.3:
            change, log_ratio = change * rng.normal(), 0.0
        else:
            proposal = used[first][0].proposal
            share = proposal.draw_share(rng)
            change = (share - shares[first]) * (old - young)[first]
            log_ratio = proposal.log_height(shares[first]) - proposal.log_height(share)
        ages += together * change
        moved = ((ages - young) / (old - young))[together]
        # The move back must find the same neighbours.
        same = np.array_equal(together, np.abs(ages - ages[first]) < reach)
        if together.sum() > 1 and same and np.all((moved > 0) & (moved < 1)):
            vector, shares = self._vector.copy(), shares[together]
            vector[indices[together]] = logit(moved)
            self._try(vector, log_ratio + np.log(shares * (1 - shares) / (moved - moved**2)).sum())

    def _glide(self) -> None:
        """A plain Hamiltonian move, whose acceptance sets the step size of all trajectories."""
        path = _Path(lambda vector, _: self._gradient(vector), self._free_units())
        threshold = self.rng.standard_exponential()
        end = self._follow(path, self._vector, _LEAPFROGS, self._value, threshold)
        accepted = False
        if end is not None:
            vector, kinetic_gain, lowest = end
            value = self._target(vector)
            if accepted := _accepts(self._value, value - kinetic_gain, lowest, threshold):
                self._vector, self._value = vector, value
        if self.tune:
            change = (accepted - _TARGET_ACCEPTANCE) / (5 + self._iteration) ** 0.6
            self._step_size = min(self._step_size * math.exp(change), 1.5)

    def _jump(self, block: Block, leapfrogs: int) -> bool:
        """Try to add an event or to remove one, at once or along a trajectory."""
        rng, count, vector = self.rng, self._counts[block], self._vector.copy()
        adding = rng.random() < 0.5
        if count == (block.slots.most if adding else 0):
            return False
        slot = count if adding else count - 1
        place = int(rng.integers(slot + 1))

        # Each end's density is divided by that of drawing what its slot holds.
        if adding:
            first = self._value - block.log_prior(vector, slot)
            vector[block.ages[slot]] = block.proposal.draw(rng)
            fade = block.new_fade(vector, slot, rng)
        else:
            block.swap(vector, place, slot)
            fade = block.old_fade(vector, slot, rng)
            first = self._value - block.log_proposal(vector, fade)

        threshold = rng.standard_exponential()
        end: tuple[Vector, float, float] | None = vector, 0.0, np.inf
        if leapfrogs:
            self._set_count(block, slot + 1)
            end = self._follow(
                self._fading(block, fade, adding), vector, leapfrogs, first, threshold
            )
        if end is not None:
            vector, kinetic_gain, lowest = end
            if adding:
                drawn = block.log_proposal(vector, fade)
                vector = block.faded(vector, fade, 1.0)
                block.swap(vector, place, slot)
            else:
                block.refill(vector, slice(slot, slot + 1), rng)
                drawn = block.log_prior(vector, slot)
            self._set_count(block, slot + adding)
            value = self._target(vector)
            if _accepts(first, value - drawn - kinetic_gain, lowest, threshold):
                self._vector, self._value = vector, value
                return True
        self._set_count(block, count)
        return False

    def _fading(self, block: Block, fade: Fade, adding: bool) -> _Path:
        index = block.sizes[fade.slot]

        def at(vector: Vector, progress: float) -> tuple[float, Vector]:
            # A gentle start and end leave the other parameters at rest.
            share = math.sin(math.pi / 2 * (progress if adding else 1 - progress)) ** 2
            vector = block.faded(vector, fade, share)
            value, gradient = self._gradient(vector)
            if fade.anchor is not None:
                gradient[fade.anchor] += gradient[index] + vector[index]
            return value - block.log_prior(vector, fade.slot), gradient

        units = self._free_units()
        units[index] = 0
        return _Path(at, units)

    def _follow(
        self, path: _Path, vector: Vector, leapfrogs: int, first: float, threshold: float
    ) -> tuple[Vector, float, float] | None:
        """The end, the gain in kinetic energy, and the lowest log density less that gain.

        None if the trajectory is sure to be rejected.
        """
        units = path.units * (self._step_size * self.rng.uniform(0.5, 1.2))
        momentum = self.rng.normal(size=len(vector))
        kinetic, lowest = momentum @ momentum / 2, np.inf
        for index in range(leapfrogs):
            vector = vector + units * momentum / 2
            value, gradient = path.at(vector, (index + 0.5) / leapfrogs)
            half_kick = units * gradient / 2
            momentum += half_kick
            level = value - (momentum @ momentum / 2 - kinetic)
            if not level > first - threshold - _HIGHEST_RISE:
                return None
            lowest = min(lowest, level)
            momentum += half_kick
            vector += units * momentum / 2
        return vector, momentum @ momentum / 2 - kinetic, lowest

    def _gradient(self, vector: Vector) -> tuple[float, Vector]:
        gradient = np.zeros(self._size)
        value, gradient[self._target.n_ages :] = self._target.with_gradient(vector)
        return float(value), gradient

    def _free_units(self) -> Vector:
        """The scale of each parameter that a trajectory moves, and 0 for the others."""
        units = self._units.copy()
        for block, count in self._counts.items():
            units[block.sizes[count:]] = 0
        return units

    def _set_count(self, block: Block, count: int) -> None:
        if count != self._counts[block]:
            self._counts[block] = count
            self._target.hold(block.slots.count, count)


def _accepts(first: float, last: float, lowest: float, threshold: float) -> bool:
    return bool(last > first - threshold and lowest > min(first, last) - _HIGHEST_RISE)


def _whole_slots(model: Model, values: dict[str, TensorVariable]) -> list[Slots]:
    found = list(dict.fromkeys(filter(None, (slots_of(model[name]) for name in values))))
    for slots in found:
        names = [slots.count, slots.ages, slots.sizes]
        if not set(names) <= set(values):
            raise ValueError(
                f"{', '.join(names)} must be sampled together. For a known number of events, use "
                "bd.MassExtinctions or bd.Piecewise with priors on the ages."
            )
    return found
