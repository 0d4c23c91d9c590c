"""A model in words and plain numbers: all that its report and its verdict need."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..likelihood.base import Likelihood
from ..likelihood.kinds import likelihood_from
from ..likelihood.term import Term
from ..priors.slots import Slots
from ..process.conditions import Condition, Start
from ..process.parameters import present_value
from ..process.sampling import Scheme

OWN = "own"

# What stands for the prior of a deterministic variable.
FOLLOWS = "follows from the others"


@dataclass(frozen=True)
class TreeFacts:
    """What the report says of one tree of a model. `name` is as `var_name` takes it.

    `sampling` is as from `plain_sampling`, or in words. It is `uniform` unless it is a scheme.
    `plain` is the `Likelihood.plain`, in whose place format 2 has only `fossils`.
    """

    name: str
    n_tips: int
    origin_age: float | None
    start: Start
    condition: Condition
    sampling: Any
    uniform: bool
    fossils: Any = None
    plain: dict[str, Any] | None = None

    @classmethod
    def of(cls, name: str, term: Term, origin_age: float | None, sampling: Any) -> "TreeFacts":
        likelihood, uniform = term.likelihood, not isinstance(term.process.sampling, Scheme)
        values = np.asarray(present_value(term.values))
        n_tips = likelihood.observed_tree(term.trees, values[(0,) * (values.ndim - 1)]).n_tips
        options = likelihood.start, likelihood.condition, sampling, uniform
        return cls(name, n_tips, origin_age, *options, plain=likelihood.plain)

    @property
    def likelihood(self) -> Likelihood:
        former = {name: getattr(self, name) for name in ("start", "condition", "fossils")}
        return likelihood_from(self.plain or former | {"of": "ages"})

    @property
    def samples(self) -> str:
        return self.likelihood.samples(self.n_tips)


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
    def samples(self) -> str:
        """What it was fitted to, in words."""
        if len(self.trees) == 1:
            return self.trees[0].samples
        return f"{len(self.trees)} trees with {sum(x.n_tips for x in self.trees):,} tips"

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Description":
        """Read it back from `asdict`, after JSON."""
        parameters, others = (
            {name: (meaning, prior) for name, (meaning, prior) in plain[x].items()}
            for x in ("parameters", "others")
        )
        scans = {name: slots_from(x) for name, x in plain["scans"].items()}
        trees = [TreeFacts(**x) for x in plain["trees"]]
        return cls(plain["name"], trees, parameters, others, scans, plain["has_fields"])


def slots_from(plain: dict[str, Any]) -> Slots:
    """Read a scan's slots back from `asdict`, after JSON."""
    fields: dict[str, Any] = {k: tuple(x) if isinstance(x, list) else x for k, x in plain.items()}
    return Slots(**fields)
