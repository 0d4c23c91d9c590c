"""A model in words and plain numbers: all that its report and its verdict need."""

from dataclasses import dataclass
from typing import Any

from ..priors.slots import Slots
from ..process.conditions import Condition, Start
from ..trees.errors import plural

OWN = "own"


@dataclass(frozen=True)
class TreeFacts:
    """What the report says of one tree of a model. `name` is as `var_name` takes it.

    `sampling` is as from `plain_sampling`, or in words. It is `uniform` unless it is a scheme.
    `fossils` is as from `fossil_counts`, and the fossil tips are among the `n_tips`.
    """

    name: str
    n_tips: int
    origin_age: float | None
    start: Start
    condition: Condition
    sampling: Any
    uniform: bool
    fossils: Any = None

    @property
    def samples(self) -> str:
        """Its tips and fossils in words."""
        if self.fossils is None:
            return f"{self.n_tips:,} tips"
        tips, ancestors = self.fossils
        return (
            f"{plural(self.n_tips - tips, 'living tip')}, {plural(tips, 'fossil tip')} and "
            f"{plural(ancestors, 'sampled ancestor')}"
        )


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

    @property
    def has_fossils(self) -> bool:
        return any(tree.fossils is not None for tree in self.trees)

    @property
    def samples(self) -> str:
        """What it was fitted to, in words."""
        if len(self.trees) == 1:
            return self.trees[0].samples
        return f"{len(self.trees)} trees with {sum(x.n_tips for x in self.trees):,} tips"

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
