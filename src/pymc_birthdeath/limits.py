"""The largest sizes that may be asked for. docs/limits.md lists them.

They apply to new work only: a saved fit opens whatever its size.
"""

from collections.abc import Mapping, Sized
from numbers import Real
from typing import Any

MOST = {
    "draws": 5_000_000,
    "tune": 5_000_000,
    "chains": 1_000,
    "workers": 1_000,
    "epochs": 2_000,
    "shifts": 200,
    "mass_extinctions": 200,
    "expected_events": 100,
    "most": 200,
    "resolution": 1_000,
    "bins": 10_000,
    "n_draws": 1_000_000,
}

MOST_STEPS, MOST_VALUES, MOST_TIPS = 10_000_000, 1_000_000_000, 100_000_000

# A draw of a ready-made model has at most this many values for each epoch or event.
_VALUES_EACH = 6


def within_limit(number: Any, name: str) -> Any:
    """The number, or a ValueError if it is above the limit of that argument."""
    if _is_number(number) and number > MOST[name]:
        raise ValueError(
            f"{name} may be at most {MOST[name]:,}, and is {number:,}. More would exhaust the "
            "memory or never finish. Ask for fewer."
        )
    return number


def check_sizes(arguments: Mapping[str, Any], values_in_a_draw: int = 0) -> None:
    """Check those of `fit` or `sample`, and their products. Other faults are left to others."""
    sizes: dict[str, Any] = {}
    for name in filter(arguments.__contains__, MOST):
        given = arguments[name]
        if name in ("shifts", "mass_extinctions") and _is_list(given):
            sizes[name] = within_limit(len(given), name)
        elif name == "mass_extinctions" or (name == "shifts" and isinstance(given, float)):
            continue  # It is an age.
        elif _is_number(within_limit(given, name)) and given > 0:
            sizes[name] = int(given)
    if not sizes.keys() >= {"chains", "draws", "tune"}:
        return
    if (steps := sizes["chains"] * (sizes["draws"] + sizes["tune"])) > MOST_STEPS:
        raise ValueError(
            f"chains × (draws + tune) may be at most {MOST_STEPS:,}, and is {steps:,}. More would "
            "exhaust the memory. Ask for fewer."
        )
    parts = (sizes.get(x, 0) for x in ("epochs", "shifts", "mass_extinctions", "expected_events"))
    if steps * (each := values_in_a_draw + _VALUES_EACH * sum(parts)) > MOST_VALUES:
        raise ValueError(
            f"chains × (draws + tune) is {steps:,}, and each draw has about {each:,} values. A fit "
            f"may hold at most {MOST_VALUES:,} in all. Ask for fewer draws, or a smaller model."
        )


def _is_number(given: Any) -> bool:
    return isinstance(given, Real)


def _is_list(given: Any) -> bool:
    return isinstance(given, Sized) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
