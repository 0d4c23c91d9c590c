"""What a rate is, and the rates that are constant or change in steps."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeGuard, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from .abrupt import mark_abrupt
from .events import Timing, sort_ages
from .functions import find_features, separate, trace
from .parameters import (
    ANY,
    LEVEL,
    NOT_NEGATIVE,
    Domain,
    Parameter,
    as_parameter,
    as_vector,
    describe,
    is_known_to_be,
    known_value,
    present_value,
)
from .shapes import append, length, prepend, static_shape

RateLike: TypeAlias = Parameter | Callable[[TensorVariable], TensorVariable]


class Rate(ABC):
    """A rate of speciation, extinction or fossilization as a function of age.

    Attributes
    ----------
    _stepwise
        Whether the rate is constant between its breaks.
    _breaks
        Vectors of the ages at which the rate may jump or have a corner.
    _shift_ages
        Vectors of the ages that the user gave as events.
    _gradual
        Whether any of those events has a duration.
    _valid
        Whether the symbolic parameters are in range, beyond the rate not being negative.
    _functions
        The rate functions among its parts.
    _steps
        If the rate is a plain list of values: those, and its shift ages in any order.
    """

    _stepwise: bool = False
    _breaks: Sequence[TensorVariable] = ()
    _shift_ages: Sequence[TensorVariable] = ()
    _gradual: bool = False
    _functions: Sequence["RateFunction"] = ()
    _valid: TensorVariable = pt.constant(np.array(True))
    _steps: tuple[TensorVariable, TensorVariable] | None = None

    @abstractmethod
    def _at(self, ages: TensorVariable) -> TensorVariable:
        """The rate at the ages on the last axis. The parameters' batch axes come before it."""

    def _check_span(self, oldest_age: float) -> None:  # noqa: B027
        """Raise a ValueError if the rate is not defined from the present back to this age."""

    def _abrupt(self) -> "Rate":
        """Copy the rate without its durations."""
        return self


class Constant(Rate):
    """A rate that never changes."""

    _stepwise = True

    def __init__(self, value: Parameter, name: str, domain: Domain = NOT_NEGATIVE) -> None:
        self.value = as_parameter(value, name, domain)
        if self.value.ndim == 0:
            self._steps = self.value, pt.constant(np.zeros(0))

    def __repr__(self) -> str:
        return describe(self.value)

    def _at(self, ages: TensorVariable) -> TensorVariable:
        return self.value[..., None]


class RateFunction(Rate):
    """A rate given by any function, with the ages at which it is not smooth.

    A function can also be passed to `BirthDeath` as it is. It is called once, here. Jumps, corners
    and pulses at fixed ages are found, if they are wider than 1/24,000 of the tree's age.

    Parameters
    ----------
    function : callable
        Takes a tensor of ages and returns the rate at each. It may use PyMC variables.
    breaks : vector, optional
        Ages at which the function jumps or has a corner, beside those that it compares its ages
        with, as in ``age < 30``. Integration stops and starts again at each, and unknown ones are
        sampled as the ages of abrupt events.

    Examples
    --------
    >>> rate = bd.RateFunction(lambda age: 0.1 + 0.01 * abs(age - 20), breaks=[20])
    """

    def __init__(
        self,
        function: Callable[[TensorVariable], TensorVariable],
        *,
        breaks: Parameter | None = None,
    ) -> None:
        self.function, self._functions = function, [self]
        rates = trace(function, ages := pt.dvector("ages"))
        self._formula, self._parameters = separate(ages, rates)
        self._listed = None if breaks is None else as_vector(breaks, "breaks", NOT_NEGATIVE)
        found, centres, self._is_rough = find_features(ages, rates, breaks is not None)
        vectors = [as_vector(x, "breaks", ANY) for x in found]
        vectors += [] if self._listed is None else [self._listed]
        self._breaks = [mark_abrupt(vector) for vector in vectors]
        self._centres = [as_vector(x, "breaks", ANY, 1) for x in centres]

    def __repr__(self) -> str:
        return f"RateFunction({getattr(self.function, '__name__', 'function')})"

    def __getstate__(self) -> dict[str, Any]:
        """A lambda cannot be pickled, but its graph can."""
        return vars(self) | {"function": partial(self._formula, self._parameters)}

    def _at(self, ages: TensorVariable) -> TensorVariable:
        if ages.ndim == 1:
            return self._formula(self._parameters, ages)
        flat = ages.ravel()
        rates = self._formula(self._parameters, flat)
        if rates.ndim > 1:  # Only the function knows how its batch meets that of the ages.
            return trace(self.function, ages)
        return (rates + pt.zeros_like(flat)).reshape(static_shape(ages))


class Piecewise(Rate):
    """A rate that shifts from one value to the next at given ages.

    The rate at an age is ``values[j]``, where j is the number of shifts that are younger. A node
    exactly as old as an abrupt shift has the younger rate.

    Parameters
    ----------
    values : vector
        The rate in each epoch, youngest first: one more than there are shifts. In a list, an
        entry may itself be a rate that changes with age.
    shift_ages : vector
        Ages of the shifts. Fixed ages must ascend. PyMC variables may come in any order, and are
        sorted: `values[0]` is always the rate at the present.
    duration : vector or scalar, optional
        Spread each shift, youngest first, over this span, centred on its age. The rate then
        changes linearly, and NUTS can sample unknown ages, starting from `find_initvals`.

    Examples
    --------
    >>> speciation = bd.Piecewise([0.2, 0.1], shift_ages=[33.9])
    """

    def __init__(
        self,
        values: Parameter | Sequence["RateLike | Rate"],
        shift_ages: Parameter,
        *,
        duration: Parameter | None = None,
    ) -> None:
        ages = unsorted = as_vector(shift_ages, "shift_ages", NOT_NEGATIVE)
        known_ages = known_value(ages)
        if known_ages is None:
            ages = in_order(ages, "shift_ages")
        elif np.any(np.diff(known_ages) < 0):
            raise ValueError(f"shift_ages must ascend, youngest first, not {describe(ages)}.")
        self.shift_ages = ages

        self.values: Any
        self._parts: list[Rate] = []
        if isinstance(values, list | tuple) and any(map(_changes_with_age, values)):
            self.values = self._parts = [as_rate(value, "Piecewise values") for value in values]
            n_values = len(self._parts)
        else:
            self.values = as_vector(values, "Piecewise values", NOT_NEGATIVE, length(ages) + 1)
            n_values = length(self.values)
            self._valid = NOT_NEGATIVE.contains(self.values).all(axis=-1)
        if n_values != length(ages) + 1:
            raise ValueError(
                f"Piecewise needs one more value than shift ages, but has {n_values} values and "
                f"{length(ages)} shift ages."
            )

        self._timing = Timing(ages, duration)
        self._stepwise = duration is None and all(part._stepwise for part in self._parts)
        if duration is None and not self._parts:
            self._steps = self.values, unsorted
        self._functions = [x for part in self._parts for x in part._functions]
        self._gradual = duration is not None or any(part._gradual for part in self._parts)
        self._breaks = self._timing.breaks + [b for part in self._parts for b in part._breaks]
        self._shift_ages = [ages] + [a for part in self._parts for a in part._shift_ages]
        for valid in [self._timing.valid] + [part._valid for part in self._parts]:
            self._valid = self._valid & valid

    def __repr__(self) -> str:
        values = repr(self._parts) if self._parts else describe(self.values)
        return f"Piecewise({values}, shift_ages={describe(self.shift_ages)})"

    def _at(self, ages: TensorVariable) -> TensorVariable:
        passed = self._timing.share_younger(ages)
        if self._parts:
            rates = pt.broadcast_arrays(*(part._at(ages) for part in self._parts))
            values = pt.stack(rates, axis=-1)
        elif self._stepwise and self.values.ndim == 1:
            epoch = passed.sum(axis=-1, dtype="int64")
            as_given = is_known_to_be(epoch, np.arange(length(self.values)))
            return self.values if as_given else self.values[epoch]
        else:
            values = self.values[..., None, :]
        passed = passed.astype("float64")
        weights = prepend(1.0, passed) - append(passed, 0.0)
        return pt.switch(pt.neq(weights, 0), weights * values, 0.0).sum(axis=-1)

    def _check_span(self, oldest_age: float) -> None:
        known_ends = known_value(self._timing.breaks[-1])
        for index, part in enumerate(self._parts):
            last_used = oldest_age
            if known_ends is not None and index < length(self.shift_ages):
                last_used = min(oldest_age, known_ends[..., : index + 1].max())
            part._check_span(last_used)

    def _abrupt(self) -> "Piecewise":
        return Piecewise([part._abrupt() for part in self._parts] or self.values, self.shift_ages)


def in_order(ages: TensorVariable, name: str) -> TensorVariable:
    """Variable ages, sorted. Data that need it are most likely meant to run oldest first."""
    if (present := present_value(ages)) is not None and np.any(np.diff(present) < 0):
        warnings.warn(
            f"{name} holds {present}, which does not ascend. These ages are sorted, but the rates "
            "are not: the first is always that at the present. Give both youngest first.",
            stacklevel=3,
        )
    return sort_ages(ages)


def as_rate(rate: RateLike | Rate, name: str) -> Rate:
    """A number, tensor, function or rate as a rate."""
    if isinstance(rate, Rate):
        return rate
    return RateFunction(rate) if _is_function(rate) else Constant(rate, name)


def as_probability(chance: RateLike | Rate, name: str) -> Rate:
    """Check a probability, which may change with age as a rate does."""
    if not _changes_with_age(chance):
        return Constant(cast(Parameter, chance), name, LEVEL)
    if isinstance(chance, Piecewise) and not chance._parts:
        as_parameter(chance.values, name, LEVEL)
    return as_rate(chance, name)


def _is_function(value: object) -> TypeGuard[Callable[[TensorVariable], TensorVariable]]:
    return callable(value) and not isinstance(value, Variable)


def _changes_with_age(value: object) -> bool:
    return isinstance(value, Rate) or _is_function(value)
