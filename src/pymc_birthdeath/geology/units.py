"""The unit of a tree's ages, which only the user can state, and how results carry it to a plot."""

import math
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias, TypeVar

# A name, or a number of millions of years.
TimeUnit: TypeAlias = str | float

Table = TypeVar("Table")

_MILLIONS = {"Ma": 1.0, "ka": 1e-3, "Ga": 1e3, "years": 1e-6}
_WORDS = {"Ma": "million years", "ka": "thousand years", "Ga": "billion years", "years": "year"}
_SPELLINGS = {
    "Ma": ("ma", "myr", "mya"),
    "ka": ("ka", "kyr", "kya"),
    "Ga": ("ga", "gyr", "gya"),
    "years": ("years", "year", "yr"),
}


def checked_unit(given: Any) -> TimeUnit:
    """The unit by its usual name if it has one, and otherwise as a float."""
    number = math.nan
    if isinstance(given, str):
        for name, spellings in _SPELLINGS.items():
            if given.strip().lower() in spellings:
                return name
    if isinstance(given, str | Real) and not isinstance(given, bool):
        with suppress(ValueError):
            number = float(given)
    if not 0 < number < math.inf:
        raise ValueError(
            "time_unit must be 'Ma', 'ka', 'Ga', 'years', or the number of millions of years in "
            f"one unit of the tree's ages, such as 100, not {given!r}."
        )
    return next((name for name, size in _MILLIONS.items() if size == number), number)


def in_unit(millions: float, unit: TimeUnit) -> float:
    """An age of the chart in a tree's unit. It equals the number that one would have typed."""
    size = _MILLIONS[unit] if isinstance(unit, str) else unit
    return float(Decimal(repr(millions)) / Decimal(repr(size)))


def converted(ages: Any, own: TimeUnit, unit: TimeUnit) -> Any:
    """Convert ages from their `own` unit. Dividing by a round number keeps them round."""
    size = _MILLIONS[own] if isinstance(own, str) else own
    factor = in_unit(size, checked_unit(unit))
    return ages * factor if factor >= 1 else ages / float(1 / Decimal(repr(factor)))


def symbol(unit: TimeUnit) -> str:
    """What an axis has in brackets."""
    return unit if isinstance(unit, str) else f"units of {unit:g} Myr"


def in_words(unit: TimeUnit) -> str:
    """What follows "per"."""
    return _WORDS[unit] if isinstance(unit, str) else f"{unit:g} million years"


def unit_of(source: Any) -> TimeUnit | None:
    """The time unit of a fit, or of a table that came from one. Anything else has none."""
    if hasattr(type(source), "time_unit"):
        return source.time_unit
    return source.attrs.get("time_unit") if hasattr(type(source), "columns") else None


def with_unit(table: Table, unit: TimeUnit | None) -> Table:
    """Note the unit in a DataFrame's `attrs`, where the plots look for it."""
    if unit is not None:
        table.attrs["time_unit"] = unit  # type: ignore[attr-defined]
    return table
