"""Given its number of tips, a tree can fit a shrinking clade as well as a growing one.

The ages then depend only on G(age) / G(origin). With constant rates, that stays the same if λ - μ
changes sign and ρλ falls by λ - μ: for ρ = 1, if the rates change places. Rates that vary have such
a second mode too, roughly. In a large tree a deep valley lies between the two.
"""

from typing import Any

from .parameters import known_value
from .rates import Constant

MIRROR = "Given its number of tips, a tree can fit a shrinking clade as well as a growing one."


def may_have_mirror(process: Any, condition: str) -> bool:
    """It needs an extinction rate that is free to change."""
    rate = process.extinction
    is_fixed = isinstance(rate, Constant) and known_value(rate.value) is not None
    return condition == "tips" and not is_fixed
