"""Where a process starts, what it is conditioned on, and what a density is a density of."""

from typing import Any, Literal, TypeAlias, get_args

from .parameters import check_option

Start: TypeAlias = Literal["crown", "stem"]
Condition: TypeAlias = Literal["survival", "tips", "none", "sampled", "living"]
CountCondition: TypeAlias = Literal["survival", "none"]
Of: TypeAlias = Literal["ages", "oriented_tree", "labeled_history"]

MIRROR = "Given its number of tips, a tree can fit a shrinking clade as well as a growing one."


class _Usual(str):
    """The default condition. It reads as the released one, but is told from a choice of that."""


USUAL: Any = _Usual("survival")


def condition_for(condition: Condition, with_fossils: bool) -> Condition:
    """The condition, checked. Without fossils, "sampled" and "living" are the same as "survival".

    With fossils "survival" is often impossible, so the default is "sampled".
    """
    check_option(condition, "condition", get_args(Condition))
    if isinstance(condition, _Usual):
        return "sampled" if with_fossils else "survival"
    if with_fossils and condition == "tips":
        raise ValueError(
            "condition='tips' cannot be combined with fossils: the chance of given numbers of tips "
            "and fossils has no closed form. Use 'sampled', 'survival', 'living' or 'none'."
        )
    return "survival" if condition in ("sampled", "living") and not with_fossils else condition


def count_founders(start: Start) -> int:
    """The number of lineages at the origin."""
    check_option(start, "start", get_args(Start))
    return 2 if start == "crown" else 1
