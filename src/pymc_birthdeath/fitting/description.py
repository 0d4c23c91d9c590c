"""A model in words and plain numbers: all that its report and its verdict need."""

from dataclasses import dataclass
from typing import Any

from ..priors.slots import Slots
from ..process.conditions import Condition, Start

OWN = "own"


@dataclass(frozen=True)
class TreeFacts:
    """What the report says of one tree of a model. `name` is as `var_name` takes it.

    `sampling` is as from `plain_sampling`, or in words. It is `uniform` unless it is a scheme.
    """

    name: str
    n_tips: int
    origin_age: float | None
    start: Start
    condition: Condition
    sampling: Any
    uniform: bool


@dataclass(frozen=True)
class Description:
    """A model, ready-made or not.

    Attributes
    ----------
    name
        That of a ready-made model, or `OWN`.
    parameters
        The meaning and the prior of each variable that a fit summarises.
    others
        The same for what it does not: fixed values, and the inner parts of a prior.
    scans
        The priors with an unknown number of events, by name.
    has_fields
        Whether any rate follows a horseshoe or a random walk.
    """

    name: str
    trees: list[TreeFacts]
    parameters: dict[str, tuple[str, str]]
    others: dict[str, tuple[str, str]]
    scans: dict[str, Slots]
    has_fields: bool

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Description":
        """From `asdict`, after JSON."""
        parameters, others = (
            {name: (meaning, prior) for name, (meaning, prior) in plain[x].items()}
            for x in ("parameters", "others")
        )
        scans = {name: Slots(**_with_tuples(x)) for name, x in plain["scans"].items()}
        trees = [TreeFacts(**x) for x in plain["trees"]]
        return cls(plain["name"], trees, parameters, others, scans, plain["has_fields"])


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
