"""Where a process starts, what it is conditioned on, and what a density is a density of."""

from typing import Literal, TypeAlias, get_args

from .parameters import check_option

Start: TypeAlias = Literal["crown", "stem"]
Condition: TypeAlias = Literal["survival", "tips", "none"]
CountCondition: TypeAlias = Literal["survival", "none"]
Of: TypeAlias = Literal["ages", "oriented_tree", "labeled_history"]


def count_founders(start: Start) -> int:
    """The number of lineages at the origin."""
    check_option(start, "start", get_args(Start))
    return 2 if start == "crown" else 1
