"""What a fit keeps of geological time: its tree's unit, and the ages that were given by name."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from .boundaries import boundary
from .chart import VERSION
from .units import TimeUnit, checked_unit, in_unit, in_words, symbol

# The arguments of `fit` that take names, and what each adds to the model.
_EVENTS = {"shifts": "shift", "mass_extinctions": "mass extinction"}


class NamedAge(NamedTuple):
    """An `event` that was `given` as a name: the `boundary` in full, and the `age` in the tree."""

    event: str
    given: str
    boundary: str
    millions: float
    age: float


@dataclass(frozen=True)
class TimeScale:
    """A fit's time unit and `named` ages, by that version of the `chart`. No model uses it."""

    unit: TimeUnit
    named: tuple[NamedAge, ...] = ()
    chart: str = VERSION

    @classmethod
    def of(cls, time_unit: Any) -> "TimeScale | None":
        """From the argument of that name."""
        return None if time_unit is None else cls(checked_unit(time_unit))

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any] | None) -> "TimeScale | None":
        """From `asdict`, after JSON."""
        if plain is None:
            return None
        named = tuple(NamedAge(*x) for x in plain["named"])
        return cls(checked_unit(plain["unit"]), named, plain["chart"])

    @property
    def unit_in_words(self) -> str:
        """What follows "per"."""
        return in_words(self.unit)

    @property
    def named_in_words(self) -> list[str]:
        """A sentence for each name, with the age that it gave."""
        return [
            f"The {x.event} {x.given!r} is at age {x.age:.10g}: version {self.chart} of the ICS "
            f"chart has {x.boundary} at {x.millions:g} Ma."
            for x in self.named
        ]

    def check_within(self, origin_age: float, what: str = "the tree") -> None:
        """Refuse a name that is older than the origin."""
        for each in self.named:
            if each.age > origin_age:
                raise ValueError(
                    f"The boundary {each.given!r}, at {each.millions:g} Ma, is older than {what}, "
                    f"which starts at age {origin_age:g} ({symbol(self.unit)}). Is "
                    f"time_unit={self.unit!r} really the unit of its ages? If so, leave this "
                    f"{each.event} out."
                )


def restated(earlier: TimeScale | None, time_unit: Any) -> TimeScale:
    """A fit's scale with another unit, unless its model has ages that came from the earlier one."""
    unit = checked_unit(time_unit)
    if earlier is None or not earlier.named:
        return TimeScale(unit)
    if unit != earlier.unit:
        raise ValueError(
            f"This fit took the age of {earlier.named[0].given!r} from time_unit={earlier.unit!r}. "
            "If that unit was wrong, so is the model. Fit it again."
        )
    return earlier


def resolve_names(
    time_unit: Any, arguments: Mapping[str, Any]
) -> tuple[TimeScale | None, dict[str, Any]]:
    """The scale of a call of `fit`, and its arguments with ages in place of names."""
    unit = None if time_unit is None else checked_unit(time_unit)
    resolved, named = dict(arguments), list[NamedAge]()
    for argument in _EVENTS:
        given = arguments[argument]
        items = [given] if isinstance(given, str) else given
        # An array without axes passes for a collection.
        if isinstance(items, Collection) and getattr(items, "shape", None) != ():
            found = {x: _named_age(str(x), argument, unit) for x in items if _is_name(x)}
            if found:
                resolved[argument] = [found[x].age if _is_name(x) else x for x in items]
                named += found.values()
    return None if unit is None else TimeScale(unit, tuple(named)), resolved


def _is_name(item: Any) -> bool:
    if not isinstance(item, str) or item == "unknown":
        return False
    try:
        float(item)
    except ValueError:
        return True
    return False


def _named_age(name: str, argument: str, unit: TimeUnit | None) -> NamedAge:
    try:
        found = boundary(name)
    except ValueError as error:
        raise ValueError(
            f"{argument} must be an age, 'unknown', the name of a geological boundary, or a list "
            f"of these. {error}"
        ) from None
    if unit is None:
        raise ValueError(
            f"{name!r} is {found.age:g} million years ago, but a tree does not say what unit its "
            "ages are in. If they are in millions of years, give time_unit='Ma'."
        )
    return NamedAge(_EVENTS[argument], name, found.name, found.age, in_unit(found.age, unit))
