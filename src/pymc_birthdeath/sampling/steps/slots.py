"""An unknown number of events, held in a fixed number of slots, and proposals to add or remove one.

A model has three variables for them: a count, and an age and a size for each slot. The first
`count` slots are events. The others have no effect, and so follow their priors.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from scipy.special import betaln, expit, log_expit, logit

from .target import Vector

# New events are proposed from a histogram with this many bins, and this share of it is flat.
_BINS = 100
_FLAT_SHARE = 0.3

# A new shift changes the rate by about one of these, in units of the prior's standard deviation.
_SHIFT_SIZES = np.array([0.03, 0.1, 0.3, 1.0])

# The log of a shifting rate is the first of these, plus its size times the second.
Line = tuple[float, float]


@dataclass(frozen=True)
class Slots:
    """The priors of the three variables, whose names begin with `name`.

    Attributes
    ----------
    span
        Ages are uniform between these two.
    count_prior
        The probability of 0, 1, ... events, up to the number of slots.
    survival
        For mass extinctions, the two parameters of the beta prior on the sizes. For rate shifts it
        is None, and the sizes are standard normal: first the present rate's, then for each slot
        that of the rate on its old side.
    """

    name: str
    span: tuple[float, float]
    count_prior: tuple[float, ...]
    survival: tuple[float, float] | None

    @property
    def count(self) -> str:
        return f"{self.name}_count"

    @property
    def ages(self) -> str:
        return f"{self.name}_slot_age"

    @property
    def sizes(self) -> str:
        return f"{self.name}_slot_{'survival' if self.survival else 'rate'}"

    @property
    def most(self) -> int:
        return len(self.count_prior) - 1


def slots_of(variable: Variable) -> Slots | None:
    """The slots that a random variable is a part of."""
    return getattr(variable.tag, "event_slots", None)


class AgeProposal:
    """A histogram over the range of the ages, learned from where events have been."""

    def __init__(self) -> None:
        self._visits = np.zeros(_BINS)
        self.settle()

    def visit(self, ages: Vector, weight: float) -> None:
        np.add.at(self._visits, _bin_of(expit(ages)), weight)

    def settle(self) -> None:
        """Propose from the visits so far. Their root gives rare places their turn too."""
        heights = np.sqrt(np.convolve(self._visits, [0.25, 0.5, 0.25], "same") + 1e-9)
        probability = _FLAT_SHARE / _BINS + (1 - _FLAT_SHARE) * heights / heights.sum()
        self._cumulative = np.cumsum(probability)[:-1]
        self._log_heights = np.log(probability * _BINS)

    def draw_share(self, rng: np.random.Generator) -> float:
        """An age, as a share of the range."""
        return (self._cumulative.searchsorted(rng.random()) + rng.random()) / _BINS

    def log_height(self, share: float) -> float:
        return self._log_heights[_bin_of(share)]

    def draw(self, rng: np.random.Generator) -> float:
        """An age, on the unconstrained scale."""
        return logit(self.draw_share(rng))

    def log_density(self, age: float) -> float:
        return float(self.log_height(expit(age)) + _log_expit_slope(age))


@dataclass(frozen=True)
class Fade:
    """How the event in a slot is brought in by degrees.

    A mass extinction's `size` is its survival. A shift's is the difference that it makes to the
    size at index `anchor`, which is the rate on its young side, and that side takes `young_share`
    of the change.
    """

    slot: int
    size: float
    anchor: int | None = None
    young_share: float = 0.0


class Block(ABC):
    """One set of slots within the sampler's vector, where all is on the unconstrained scale."""

    def __init__(self, slots: Slots, ages: NDArray, sizes: NDArray) -> None:
        self.slots = slots
        self.ages = ages
        self.sizes = sizes[-slots.most :]
        self.all_sizes = sizes
        self.proposal = AgeProposal()

    def in_use(self, count: int) -> NDArray:
        """The indices of the sizes that matter to the tree."""
        return self.all_sizes[: len(self.all_sizes) - self.slots.most + count]

    def log_prior(self, vector: Vector, slot: int | slice) -> float:
        """The prior density of what one or more slots hold."""
        ages, sizes = vector[self.ages[slot]], vector[self.sizes[slot]]
        return (_log_expit_slope(ages) + self._log_size_prior(sizes)).sum()

    def refill(self, vector: Vector, slots: slice, rng: np.random.Generator) -> None:
        """Draw the contents of slots from their priors."""
        number = len(self.ages[slots])
        vector[self.ages[slots]] = rng.logistic(size=number)
        vector[self.sizes[slots]] = self._draw_sizes(number, rng)

    def swap(self, vector: Vector, first: int, second: int) -> None:
        for indices in self.ages, self.sizes:
            vector[indices[[first, second]]] = vector[indices[[second, first]]]

    def events(self, vector: Vector, count: int, line: Line | None) -> tuple[Vector, Vector, float]:
        """The ascending ages, their chances of survival or the rates between them, and a volume.

        The log density of those is that of the vector less the volume.
        """
        (young, old), order = self.slots.span, vector[self.ages[:count]].argsort()
        ages, sizes = vector[self.ages[order]], vector[self._sizes_at(order)]
        if line is None:
            sizes, log_slopes = expit(sizes), _log_expit_slope(sizes)
        else:
            logs = line[0] + line[1] * sizes
            sizes, log_slopes = np.exp(logs), logs + np.log(line[1])
        volume = log_slopes.sum() + (_log_expit_slope(ages) + math.log(old - young)).sum()
        volume += self.log_prior(vector, slice(count, None)) - math.lgamma(count + 1)
        return young + (old - young) * expit(ages), sizes, volume

    def set_events(
        self,
        vector: Vector,
        ages: Vector,
        sizes: Vector,
        line: Line | None,
        rng: np.random.Generator,
    ) -> None:
        """The reverse of `events`, in a random order. The other slots follow their priors."""
        (young, old), order = self.slots.span, rng.permutation(len(ages))
        self.refill(vector, slice(len(ages), None), rng)
        vector[self.ages[order]] = logit((ages - young) / (old - young))
        indices = self._sizes_at(order)
        sizes = sizes[: len(indices)]
        vector[indices] = logit(sizes) if line is None else (np.log(sizes) - line[0]) / line[1]

    def _sizes_at(self, slots: NDArray) -> NDArray:
        """The indices of these slots' sizes, after that of any present rate."""
        return np.concatenate([self.in_use(0), self.sizes[slots]])

    def log_proposal(self, vector: Vector, fade: Fade) -> float:
        """The density with which `new_fade` and the age proposal give this event."""
        age = vector[self.ages[fade.slot]]
        return self.proposal.log_density(age) + self._log_size_proposal(fade.size)

    @abstractmethod
    def new_fade(self, vector: Vector, slot: int, rng: np.random.Generator) -> Fade:
        """A new event for the first unused slot, whose age is already set."""

    @abstractmethod
    def old_fade(self, vector: Vector, slot: int, rng: np.random.Generator) -> Fade:
        """The event in the last used slot. Changes the vector to what it is without that event."""

    @abstractmethod
    def faded(self, vector: Vector, fade: Fade, share: float) -> Vector:
        """A vector without the event, as it is with that share of it."""

    @abstractmethod
    def _draw_sizes(self, number: int, rng: np.random.Generator) -> Vector: ...

    @abstractmethod
    def _log_size_prior(self, sizes: Vector) -> Vector: ...

    @abstractmethod
    def _log_size_proposal(self, size: float) -> float: ...


class ExtinctionBlock(Block):
    """Mass extinctions. A share t of one has survival s^t."""

    def __init__(self, slots: Slots, ages: NDArray, sizes: NDArray) -> None:
        super().__init__(slots, ages, sizes)
        assert slots.survival is not None
        self._alpha, self._beta = slots.survival
        self._log_beta = betaln(*slots.survival)

    def new_fade(self, vector: Vector, slot: int, rng: np.random.Generator) -> Fade:
        return Fade(slot, self._draw_sizes(1, rng)[0])

    def old_fade(self, vector: Vector, slot: int, rng: np.random.Generator) -> Fade:
        return Fade(slot, vector[self.sizes[slot]])

    def faded(self, vector: Vector, fade: Fade, share: float) -> Vector:
        vector, size = vector.copy(), fade.size
        if share < 1:
            log_survival = share * log_expit(size)
            size = log_survival - np.log(-np.expm1(log_survival))
        vector[self.sizes[fade.slot]] = size
        return vector

    def _draw_sizes(self, number: int, rng: np.random.Generator) -> Vector:
        return np.log(rng.gamma(self._alpha, size=number) / rng.gamma(self._beta, size=number))

    def _log_size_prior(self, sizes: Vector) -> Vector:
        kernel = self._alpha * log_expit(sizes) + self._beta * log_expit(-sizes)
        return kernel - self._log_beta

    def _log_size_proposal(self, size: float) -> float:
        return float(self._log_size_prior(np.asarray(size)))


class ShiftBlock(Block):
    """Rate shifts. A new one splits an epoch, and the two rates then move apart."""

    def new_fade(self, vector: Vector, slot: int, rng: np.random.Generator) -> Fade:
        size = _SHIFT_SIZES[rng.integers(len(_SHIFT_SIZES))] * rng.normal()
        return Fade(slot, size, self._younger(vector, slot), _young_share(rng))

    def old_fade(self, vector: Vector, slot: int, rng: np.random.Generator) -> Fade:
        anchor = self._younger(vector, slot)
        fade = Fade(slot, vector[self.sizes[slot]] - vector[anchor], anchor, _young_share(rng))
        vector[anchor] += fade.young_share * fade.size
        return fade

    def faded(self, vector: Vector, fade: Fade, share: float) -> Vector:
        vector = vector.copy()
        vector[fade.anchor] -= fade.young_share * share * fade.size
        vector[self.sizes[fade.slot]] = vector[fade.anchor] + share * fade.size
        return vector

    def _younger(self, vector: Vector, slot: int) -> int:
        """The index of the rate at this slot's age, were there only the slots before it."""
        ages = np.append(-np.inf, vector[self.ages[:slot]])
        return self.all_sizes[np.where(ages < vector[self.ages[slot]], ages, -np.inf).argmax()]

    def _draw_sizes(self, number: int, rng: np.random.Generator) -> Vector:
        return rng.normal(size=number)

    def _log_size_prior(self, sizes: Vector) -> Vector:
        return -(sizes**2 + math.log(2 * math.pi)) / 2

    def _log_size_proposal(self, size: float) -> float:
        terms = self._log_size_prior(size / _SHIFT_SIZES) - np.log(_SHIFT_SIZES)
        return np.logaddexp.reduce(terms) - math.log(len(terms))


def _young_share(rng: np.random.Generator) -> float:
    """Mostly near 0 or 1: the side with more nodes is the one that has to keep its rate."""
    return rng.beta(0.3, 0.3)


def _log_expit_slope(x: Vector | float) -> Vector:
    """Which is also the log prior density of an age, on the unconstrained scale."""
    return log_expit(x) + log_expit(-x)


def _bin_of(share: Vector | float) -> NDArray:
    return np.minimum(np.multiply(share, _BINS).astype(int), _BINS - 1)
