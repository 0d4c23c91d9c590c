"""What `priors=` puts in place of a ready-made prior, and the checks that it must pass."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..fitting.identity import fingerprint
from ..priors.events import TAIL
from ..priors.text import as_text, in_words, parse
from ..process.evaluation import numpy_function
from ..process.parameters import (
    COUNT,
    LEVEL,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    current_shape,
    is_random,
    known_value,
)
from ..sampling.structure import is_continuous

Kind = Literal["rate", "scale", "age", "survival", "chance", "count", "real"]

_DOMAINS = {"rate": NOT_NEGATIVE, "scale": POSITIVE, "age": NOT_NEGATIVE, "real": REAL}
_DOMAINS |= {"survival": PROBABILITY, "chance": LEVEL, "count": COUNT}

# The values that a prior must rule out, and a family that does so.
_SIZES = np.geomspace(1e-9, 1e9, 109)
_OUTSIDE = {"survival": np.r_[-_SIZES, 1 + _SIZES], "real": np.zeros(0), "count": -np.arange(1, 99)}
_OUTSIDE["chance"] = _OUTSIDE["survival"]
_FAMILIES = {"survival": "Beta", "chance": "Beta", "count": "Poisson", "age": "Uniform"}

# A prior on an age, such as a normal one, may have this much of its mass at negative ages.
NEGLIGIBLE = 1e-3

_MOST_EVENTS = 100
_AGE_LEVELS = 2001


class PriorError(ValueError):
    """A prior that would not do for any tree."""


@dataclass(frozen=True)
class Replacement:
    """A distribution or a fixed value.

    Attributes
    ----------
    plain
        A number, a tuple of those, or text for `parse`. For a distribution that has no such text it
        is a hash, and `portable` is false.
    """

    name: str
    plain: float | tuple | str
    portable: bool
    given: Any = field(compare=False, repr=False)

    @classmethod
    def of(cls, name: str, given: Any) -> "Replacement":
        try:
            text, value = (given.strip(), parse(given)) if isinstance(given, str) else (None, given)
        except ValueError as error:
            raise PriorError(f"The prior of {name}: {error}") from None
        if isinstance(value, TensorVariable) and (known := known_value(value)) is not None:
            value = known
        if isinstance(value, TensorVariable):
            _check_distribution(name, value)
            if (text := text or as_text(value)) is not None:
                return cls(name, text, True, parse(text))
            return cls(name, fingerprint([value]), False, value)
        numbers = (
            np.asarray(value)
            if isinstance(value, int | float | list | tuple | np.ndarray | np.number)
            else None
        )
        if numbers is None or numbers.dtype.kind not in "iuf" or numbers.ndim > 1:
            raise PriorError(
                f"The prior of {name} must be a number, a list of numbers, or a distribution such "
                f"as pm.Exponential.dist(10), not {given!r}."
            )
        numbers = numbers.astype(float)
        return cls(name, tuple(numbers.tolist()) if numbers.ndim else float(numbers), True, numbers)

    @property
    def is_fixed(self) -> bool:
        return not isinstance(self.given, TensorVariable)

    @property
    def words(self) -> str:
        if self.is_fixed:
            return "fixed at " + ", ".join(f"{x:g}" for x in np.ravel(self.given))
        return in_words(self.given)

    def check(self, kind: Kind, length: int | None) -> None:
        """Raise a PriorError unless it suits a parameter of that kind, with so many entries."""
        shape = self.given.shape if self.is_fixed else current_shape(self.given)
        if shape not in ((), (1,), (length,)):
            wanted = "one value" if length in (None, 1) else f"one value or {length}"
            raise PriorError(f"The prior of {self.name} has shape {shape}, and needs {wanted}.")
        if self.is_fixed:
            try:
                return _DOMAINS[kind].check(self.given.ravel(), self.name)
            except ValueError as error:
                raise PriorError(str(error)) from None
        if kind != "age" and is_continuous(self.given) == (kind == "count"):
            wanted = "a discrete" if kind == "count" else "a continuous"
            raise PriorError(f"{self.name} needs {wanted} prior, and {self.words} is not one.")
        outside = _OUTSIDE.get(kind, -_SIZES if is_continuous(self.given) else _OUTSIDE["count"])
        possible = np.isfinite(self.log_density(outside)).any()
        if possible and not (
            kind == "age" and self.share_below(np.array([-1e-300])).max() < NEGLIGIBLE
        ):
            raise PriorError(
                f"{self.name} must be {_DOMAINS[kind].description}, but the prior {self.words} "
                f"allows other values. Use one such as {_FAMILIES.get(kind, 'LogNormal')}, or cut "
                "it with Truncated."
            )
        return None

    def log_density(self, values: NDArray) -> NDArray:
        """By value and entry."""
        return numpy_function([], [pm.logp(self.given, values[:, None])])()[0]

    def share_below(self, values: NDArray) -> NDArray:
        """By value and entry, or NaN where PyMC has no distribution function."""
        try:
            return np.exp(numpy_function([], [pm.logcdf(self.given, values[:, None])])()[0])
        except NotImplementedError:
            return np.full((len(values), 1), np.nan)

    def count_prior(self) -> tuple[float, ...]:
        """The probability of 0, 1, ... events, cut where `poisson_counts` would be."""
        numbers = np.arange(_MOST_EVENTS + 1)
        chances = (
            numbers == self.given if self.is_fixed else np.exp(self.log_density(numbers)[:, 0])
        )
        if not (reached := chances.cumsum() > 1 - TAIL).any() or reached[0]:
            raise PriorError(
                f"The prior of {self.name} must allow an event, and no more than {_MOST_EVENTS}, "
                f"but it is {self.words}."
            )
        chances = chances[: reached.argmax() + 1]
        return tuple((chances / chances.sum()).tolist())

    def levels_up_to(self, oldest_age: float | None) -> tuple[float, ...]:
        """`Slots.age_levels`, for the Bayes factors of a scan."""
        if self.is_fixed or not is_continuous(self.given):
            raise PriorError(
                f"A scan needs a continuous prior for {self.name}, and has {self.words}."
            )
        levels = self.share_below(np.linspace(0, oldest_age or 1, _AGE_LEVELS))[:, 0]
        if np.isnan(levels).any():
            raise PriorError(
                f"PyMC has no distribution function of {self.words}, which a scan needs."
            )
        return tuple(levels.tolist())

    def variable(self, name: str, length: int | None, dims: str | None) -> TensorVariable:
        """Add it to the model in context."""
        shape, prior = () if length is None else (length,), self.given
        if self.is_fixed:
            values = np.broadcast_to(prior if shape else prior.item(), shape)
            pm.Deterministic(name, pt.constant(np.array(values)), dims=dims)
            return pt.constant(np.array(values))
        if prior.ndim > len(shape):
            raise PriorError(f"The prior of {self.name} must be a scalar, and has shape (1,).")
        resized = change_dist_size(prior, shape)  # A new variable, so the user's stays as it is.
        return pm.modelcontext(None).register_rv(resized, name, dims=dims and (dims,))


def replacements(given: Any) -> tuple[Replacement, ...]:
    """From the argument `priors`, in the order of their names."""
    if isinstance(given, tuple) and all(isinstance(x, Replacement) for x in given):
        return given
    if not isinstance(given, Mapping | None) or not all(isinstance(x, str) for x in given or ()):
        raise PriorError(
            "priors must be a dict from names to distributions or numbers, such as "
            f"{{'extinction': pm.Exponential.dist(10)}}, not {given!r}."
        )
    return tuple(Replacement.of(name, value) for name, value in sorted((given or {}).items()))


def _check_distribution(name: str, prior: TensorVariable) -> None:
    example = "Give one as from .dist(), such as pm.Exponential.dist(10)"
    if not hasattr(getattr(prior.owner, "op", None), "ndim_supp"):
        raise PriorError(f"The prior of {name} is an expression, not a distribution. {example}.")
    if any(
        x.name and hasattr(getattr(x.owner, "op", None), "ndim_supp") for x in ancestors([prior])
    ):
        raise PriorError(
            f"The prior of {name} is, or depends on, a variable of another model. {example}, or "
            "build the whole model and call bd.sample()."
        )
    if isinstance(prior.owner.op, FlatRV | HalfFlatRV):
        raise PriorError(f"The prior of {name} is improper, and so could the posterior be.")
    density = pm.logp(prior, value := prior.type())
    if is_random([density]):
        raise PriorError(
            f"The prior of {name} has a random parameter. For a hierarchical prior, build the "
            "whole model and call bd.sample()."
        )
    try:
        numpy_function([value], [density])(*numpy_function([], [support_point(prior)])())
    except ParameterValueError as error:
        raise PriorError(f"The prior of {name} has a parameter out of range: {error}.") from None
