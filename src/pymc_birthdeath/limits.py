"""The largest sizes that may be asked for. docs/limits.md lists them.

They apply to new work only: a saved fit opens whatever its size.
"""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

MOST = {
    "draws": 5_000_000,
    "tune": 5_000_000,
    "chains": 1_000,
    "workers": 1_000,
    "cores": 1_000,
    "epochs": 2_000,
    "shifts": 500,
    "shifts of unknown age": 50,
    "mass_extinctions": 500,
    "mass_extinctions of unknown age": 50,
    "expected_events": 100,
    "most": 200,
    "resolution": 1_000,
    "bins": 10_000,
    "n_draws": 100_000,
}

MOST_STEPS, MOST_VALUES, MOST_TIPS = 10_000_000, 1_000_000_000, 100_000_000

# A draw of a ready-made model has at most this many values for each epoch or event.
_VALUES_EACH = 6


def within_limit(number: Any, name: str) -> Any:
    """The number, or a ValueError if it is above the limit of that argument."""
    if _is_number(number) and number > MOST[name]:
        raise ValueError(
            f"The limit for {name} is {MOST[name]:,}, and {number:,} is past it. That would "
            "exhaust the memory or never finish. Ask for less."
        )
    return number


def check_sizes(arguments: Mapping[str, Any], values_in_a_draw: int = 0) -> None:
    """Check the sizes among a call's arguments, and their products. Other faults are let pass."""
    sizes: dict[str, int] = {}
    for name in filter(arguments.__contains__, MOST):
        given = arguments[name]
        if name in ("shifts", "mass_extinctions"):
            sizes[name] = _count_events(given, name)
        elif _is_number(within_limit(given, name)) and given > 0:
            sizes[name] = int(given)
    if not sizes.keys() >= {"chains", "draws", "tune"}:
        return
    if (steps := sizes["chains"] * (sizes["draws"] + sizes["tune"])) > MOST_STEPS:
        raise ValueError(
            f"The limit for chains * (draws + tune) is {MOST_STEPS:,}, and {steps:,} is past it. "
            "That would exhaust the memory. Ask for less."
        )
    parts = (sizes.get(x, 0) for x in ("epochs", "shifts", "mass_extinctions", "expected_events"))
    if steps * (each := values_in_a_draw + _VALUES_EACH * sum(parts)) > MOST_VALUES:
        raise ValueError(
            f"The limit for the values of a fit is {MOST_VALUES:,}, and {steps:,} draws, with "
            f"tuning, of about {each:,} each are past it. Ask for fewer, or for a smaller model."
        )


def usable_cores() -> int:
    """The number of cores that this process may use, by its CPU affinity and any quota."""
    import loky  # Only sampling needs it.

    return loky.cpu_count()


def _count_events(given: Any, name: str) -> int:
    """From a list of ages and "unknown", or a number of shifts whose ages are unknown."""
    if name == "shifts" and isinstance(given, Integral):
        return within_limit(int(given), "shifts of unknown age")
    if isinstance(given, str) or not isinstance(given, Collection) or _is_number(given):
        return 0
    within_limit(len(given), name)
    unknown = sum(isinstance(age, str) and age == "unknown" for age in given)
    within_limit(unknown, f"{name} of unknown age")
    return len(given)


def _is_number(given: Any) -> bool:
    if isinstance(given, np.ndarray):
        return not given.ndim and given.dtype.kind in "iuf"
    return isinstance(given, Real)
