"""A process as the rest of the package takes it. `BirthDeath` is its face to users."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..limits import within_limit
from .events import MassExtinctions
from .fossil_timeline import FossilTimeline
from .grid import fitted_cuts
from .lowering import lower, lower_with_fossils
from .origin import warn_of_older_events, warn_of_older_priors
from .parameters import (
    LEVEL,
    NOT_NEGATIVE,
    PROBABILITY,
    as_parameter,
    is_known_to_be,
    known_value,
    present_value,
    whole_number,
)
from .plain import RATE_NAMES, arguments_from, plain_process
from .rates import Constant, Rate, as_probability, as_rate
from .recorded import Recipe
from .sampling import NO_FOSSILS, Scheme
from .timeline import Timeline

ARGUMENTS = *RATE_NAMES, "mass_extinctions", "sampling", "resolution"
NO_RATE = Constant(0, "rate")


class Shift(NamedTuple):
    """A clade's own process, the age at which it begins, and the oldest that this can be."""

    process: "Process"
    age: TensorVariable
    oldest: float


class Process:
    """The checked arguments of `BirthDeath`, and the timelines that they give."""

    # The `BirthDeath` that holds this process, and the process that this one is a variation on.
    holder: Any = None
    _original: "Process | None" = None

    # For the backbone of a tree in parts, the shift of each clade, by its name.
    clades: Mapping[str, Shift] = {}

    def __init__(
        self,
        speciation: Any,
        extinction: Any,
        mass_extinctions: MassExtinctions | None = None,
        sampling: Any = 1,
        resolution: int = 1,
        fossilization: Any = 0,
        removal: Any = 0,
    ) -> None:
        if not isinstance(mass_extinctions, MassExtinctions | None):
            raise TypeError(
                "mass_extinctions must be a bd.MassExtinctions(ages, survival), "
                f"not {mass_extinctions!r}."
            )
        self.speciation = as_rate(speciation, "speciation")
        self.extinction = as_rate(extinction, "extinction")
        self.fossilization = as_rate(fossilization, "fossilization")
        self.removal = as_probability(removal, "removal")
        self.mass_extinctions, self.sampling = mass_extinctions, sampling
        if not isinstance(sampling, Scheme):
            chances = LEVEL if self.leaves_fossils else PROBABILITY
            self.sampling = as_parameter(sampling, "sampling", chances)
        elif self.leaves_fossils:
            raise ValueError(NO_FOSSILS)
        if mass_extinctions is not None:
            mass_extinctions._check_survival(self.leaves_fossils)
        self.resolution = whole_number(within_limit(resolution, "resolution"), "resolution", 1)

    def __getstate__(self) -> dict[str, Any]:
        return self.arguments | ({"clades": self.clades} if self.clades else {})

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ARGUMENTS}

    @cached_property
    def leaves_fossils(self) -> bool:
        rate = self.fossilization
        return not (isinstance(rate, Constant) and is_known_to_be(rate.value, 0))

    @property
    def rates(self) -> dict[str, Rate]:
        """The rates by name. With fossils the probability of removal is held as a fourth."""
        return {name: getattr(self, name) for name in RATE_NAMES[: 2 + 2 * self.leaves_fossils]}

    @property
    def lineage_rates(self) -> dict[str, Rate]:
        """The rates at which things happen to a lineage: `rates` without the removal."""
        return {name: rate for name, rate in self.rates.items() if name != "removal"}

    @property
    def scheme(self) -> Scheme:
        return self.sampling if isinstance(self.sampling, Scheme) else Scheme()

    @property
    def sampling_probability(self) -> TensorVariable:
        """The chance ρ of uniform sampling, which is 1 under any other scheme."""
        return pt.constant(np.float64(1)) if isinstance(self.sampling, Scheme) else self.sampling

    @property
    def is_gradual(self) -> bool:
        """Whether any shift or mass extinction has a duration."""
        events = self.mass_extinctions
        spread = events is not None and events._timing.duration is not None
        spread |= any(part.is_gradual for part in self.parts[1:])
        return spread or any(rate._gradual for rate in self.rates.values())

    def may_have_mirror(self, condition: str) -> bool:
        """Whether a tree that is given its tips may fit a shrinking clade as well as a growing one.

        Its ages then depend only on G(age) / G(origin). With constant rates, that stays the same if
        λ - μ changes sign and ρλ falls by λ - μ. Rates that vary have such a mode too, roughly.
        """
        rate = self.extinction
        is_fixed = isinstance(rate, Constant) and known_value(rate.value) is not None
        return condition == "tips" and not is_fixed

    @property
    def is_batch(self) -> bool:
        """Whether a parameter has an axis that makes several processes."""
        age, events = pt.constant(np.ones(1)), self.mass_extinctions
        vectors = [rate._at(age) for rate in self.rates.values()]
        vectors += [events.ages, events.survival] if events else []
        return self.sampling_probability.ndim > 0 or any(x.ndim > 1 for x in vectors)

    @property
    def has_functions(self) -> bool:
        return any(rate._functions for rate in self.rates.values())

    @property
    def smooth_parts(self) -> list[tuple[Rate, Rate, MassExtinctions | None]]:
        """The smooth rates, in the pairs that a `Probe` takes."""
        pairs = [(self.speciation, self.extinction, self.mass_extinctions)]
        if self.leaves_fossils:
            pairs += [(self.fossilization, NO_RATE, None), (NO_RATE, self.removal, None)]
        return [x for x in pairs if not (x[0]._stepwise and x[1]._stepwise)]

    def varied(self, **changes: Any) -> "Process":
        """Copy the process with other parts, which are not checked. It keeps its grid's cuts."""
        changed = Process.__new__(Process)
        vars(changed).update(self.arguments | {"clades": self.clades} | changes, _original=self)
        return changed

    def with_clades(self, clades: Mapping[str, Shift]) -> "Process":
        """Copy the process as the backbone from which these clades shift."""
        return self.varied(clades=dict(clades), holder=self.holder)

    @property
    def parts(self) -> list["Process"]:
        """This process, and then that of each of its clades."""
        return [self, *(shift.process for shift in self.clades.values())]

    def abrupt(self) -> "Process":
        """Copy the process without its events' durations."""
        rates, events = {k: x._abrupt() for k, x in self.rates.items()}, self.mass_extinctions
        clades = {k: x._replace(process=x.process.abrupt()) for k, x in self.clades.items()}
        return self.varied(**rates, mass_extinctions=events and events._abrupt(), clades=clades)

    def timeline(self, oldest_age: TensorVariable, cuts: Any = None) -> Timeline:
        """Build the timeline of the living sample. `cuts` overrides those that its rates need."""
        if self.leaves_fossils:
            return self.fossil_timeline(oldest_age, cuts).living
        timeline = lower(self.speciation, self.extinction, *self._beside_rates(oldest_age, cuts))
        return timeline.requiring(NOT_NEGATIVE.contains(oldest_age))

    def fossil_timeline(self, oldest_age: TensorVariable, cuts: Any = None) -> FossilTimeline:
        """Build the timeline of all samples, living or fossil, with `cuts` as in `timeline`."""
        rates = [getattr(self, name) for name in RATE_NAMES]
        timeline = lower_with_fossils(rates, *self._beside_rates(oldest_age, cuts))
        return timeline.requiring(NOT_NEGATIVE.contains(oldest_age))

    def cuts(self, oldest_age: TensorVariable) -> list[TensorVariable]:
        """Find the ages at which the rates need the usual grid to be cut. They are found once."""
        if self._original is not None:
            return self._original.cuts(oldest_age)
        if not self.smooth_parts:
            return []
        known = known_value(oldest_age)
        key = oldest_age if known is None else float(known.max(initial=0.0))
        if key not in self._found_cuts:
            found = (fitted_cuts(*x, oldest_age, self.resolution) for x in self.smooth_parts)
            self._found_cuts[key] = [vector for cuts in found for vector in cuts]
        return self._found_cuts[key]

    def new_cuts(self, oldest_age: TensorVariable, in_use: TensorVariable) -> Any:
        """Find the cuts for changed data: the ends in use, and what rate functions now need."""
        if not self.has_functions:
            return None
        found = (fitted_cuts(*x, oldest_age, self.resolution, in_use) for x in self.smooth_parts)
        return list(dict.fromkeys(vector for cuts in found for vector in cuts))

    def check_against(self, n_tips: int | None, origin_age: TensorVariable) -> None:
        """Refuse a sampling scheme that does not fit a clade, and warn of events before it."""
        present = present_value(origin_age)
        origin = None if present is None else float(present.max())
        if n_tips is not None:
            given = ((x, present_value(x)) for x in self.scheme._tensors)
            scheme = type(self.scheme)(*(x if value is None else value for x, value in given))
            scheme._check_tree(n_tips, origin)
        if origin is None:
            return
        events = [ages for rate in self.rates.values() for ages in rate._shift_ages]
        if self.mass_extinctions is not None:
            events.append(self.mass_extinctions.ages)
        fixed = [ages.ravel() for ages in map(present_value, events) if ages is not None]
        warn_of_older_events([age for ages in fixed for age in ages], origin)
        for ages in dict.fromkeys(events):
            warn_of_older_priors(ages, origin)

    @cached_property
    def recipe(self) -> Recipe:
        """How any copy of a graph builds its own copy of this process."""
        tensors: list[TensorVariable] = []

        def keep(name: str, tensor: Any) -> str:
            tensors.append(pt.as_tensor(tensor))
            return str(len(tensors) - 1)

        return Recipe(self, partial(_from_recipe, plain_process(self, None, keep)), tensors)

    @cached_property
    def _found_cuts(self) -> dict[Any, list[TensorVariable]]:
        return {}

    def _beside_rates(self, oldest_age: TensorVariable, cuts: Any) -> tuple[Any, ...]:
        cuts = self.cuts(oldest_age) if cuts is None else cuts
        return self.mass_extinctions, self.sampling_probability, oldest_age, self.resolution, cuts


def as_process(birth_death: Any) -> Process:
    """The process that a `BirthDeath` holds, or a TypeError."""
    if not isinstance(process := getattr(birth_death, "_process", None), Process):
        raise TypeError(f"process must be a bd.BirthDeath, not {birth_death!r}.")
    return process


def process_from(plain: dict[str, Any], take: Callable[[str], Any]) -> Process:
    """The reverse of `plain_process`. `take` gives the array or the tensor of a name."""
    process = Process(**arguments_from(plain, take))
    clades = {
        name: Shift(process_from(x["process"], take), pt.as_tensor(take(x["age"])), x["oldest"])
        for name, x in plain.get("clades", {}).items()
    }
    return process.with_clades(clades) if clades else process


def _from_recipe(plain: dict[str, Any], tensors: Sequence[TensorVariable]) -> Process:
    return process_from(plain, lambda name: tensors[int(name)])
