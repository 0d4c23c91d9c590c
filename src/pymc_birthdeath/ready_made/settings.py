"""Everything that determines a fit, apart from the tree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np

from ..fitting.run import Run, default_acceptance
from ..likelihood.base import Likelihood
from ..likelihood.clades.likelihood import CladesLikelihood
from ..likelihood.kinds import kind_of
from ..priors.events import beta_parameters
from ..priors.fields import SLAB
from ..process.conditions import Condition, Start, condition_for, count_founders
from ..process.parameters import NOT_NEGATIVE, POSITIVE, check_option, fixed_number, whole_number
from ..process.sampling import NO_FOSSILS, Scheme
from ..trees import Cladogram, FossilTree
from .clades import Clade, parts_for
from .covariates import Covariates, affected_rates, needed_covariates
from .entries import BACKGROUNDS, MODELS, Entry
from .replacements import Replacement, replacements

EventAge: TypeAlias = float | Literal["unknown"]


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, which describes them. `random_seed` is the one that was used.

    `fossils` says whether the model is for a `FossilTree`. Its removal is among the `priors`.
    With `clades`, `sampling` is the backbone's.
    """

    model: str
    sampling: float | Scheme
    start: Start
    condition: Condition
    shifts: int | tuple[EventAge, ...] | None
    covariate: Covariates | None
    mass_extinctions: tuple[EventAge, ...]
    draws: int
    tune: int
    chains: int
    target_accept: float | None
    random_seed: int
    compress: bool
    resolution: int = 1
    epochs: int | None = None
    slab: float | None = None
    background: str | None = None
    expected_events: float | None = None
    survival_prior: tuple[float, float] | None = None
    priors: tuple[Replacement, ...] = ()
    fossils: bool = False
    affects: tuple[str, ...] | None = None
    clades: tuple[Clade, ...] = ()
    clades_at: str | None = None

    def __post_init__(self) -> None:
        check_option(self.model, "model", list(MODELS))
        object.__setattr__(self, "priors", replacements(self.priors))
        for name in _CHECKS:
            self._fill_in(name)
        if self.target_accept is None:
            object.__setattr__(self, "target_accept", default_acceptance(self.on_grid))
        for name, value in vars(self.run).items():
            object.__setattr__(self, name, value)
        NOT_NEGATIVE.check(np.array(self.fixed_shifts), "shift ages")
        NOT_NEGATIVE.check(np.array(self.fixed_extinctions), "mass extinction ages")
        count_founders(self.start)
        object.__setattr__(self, "fossils", bool(self.fossils))
        object.__setattr__(self, "condition", condition_for(self.condition, self.fossils))
        if self.fossils and isinstance(self.sampling, Scheme):
            raise ValueError(NO_FOSSILS)
        if "fossilization" in (self.affects or ()) and not self.fossils:
            raise ValueError("A covariate can affect fossilization only in a tree with fossils.")
        clades = (Clade(*x) for x in self.clades or ())  # From JSON they are lists.
        clades = (x if isinstance(x.tips, str) else x._replace(tips=tuple(x.tips)) for x in clades)
        object.__setattr__(self, "clades", tuple(clades))
        if self.clades:
            object.__setattr__(self, "clades_at", self.clades_at or "stem")
            check_option(str(self.clades_at), "clades_at", ["stem", "crown", "unknown"])
        elif self.clades_at is not None:
            raise ValueError("clades_at says where clades shift, and there are none. Give clades.")
        if self.survival_prior is not None and self.mass_extinctions:
            raise ValueError(
                f"The model {self.model!r} finds the events itself. Leave mass_extinctions out, "
                "or add them to another model."
            )

    def likelihood_for(self, tree: Any) -> Likelihood:
        """The likelihood of a tree under these settings, or a ValueError if they are not for it."""
        if has_fossils(tree) != self.fossils:
            raise ValueError(
                "Trees with and without fossils have different models, and cannot be pooled. For a "
                "tree in which none were found, use bd.FossilTree(tree.ages)."
            )
        options = {"start": self.start, "condition": self.condition, "compress": self.compress}
        if self.clades:
            return CladesLikelihood.of_parts(parts_for(tree, self.clades), of="ages", **options)
        return kind_of(tree).for_tree(tree, of="ages", **options)

    @property
    def run(self) -> Run:
        return Run(self.draws, self.tune, self.chains, self.target_accept, self.random_seed)

    @property
    def entries(self) -> list[Entry]:
        """The model's entry, and then that of its background if it has one."""
        own, background = MODELS[self.model], BACKGROUNDS.get(self.background or "")
        return [own, MODELS[background]] if background else [own]

    @property
    def options(self) -> dict[str, Any]:
        """The settings that those entries take."""
        return {name: getattr(self, name) for entry in self.entries for name in entry.options}

    @property
    def on_grid(self) -> bool:
        """Whether the rates follow a random field."""
        return self.epochs is not None

    @property
    def fixed_extinctions(self) -> list[float]:
        """The ages of the mass extinctions whose ages are known."""
        return [age for age in self.mass_extinctions if age != "unknown"]

    @property
    def fixed_shifts(self) -> list[float]:
        listed = self.shifts if isinstance(self.shifts, tuple) else ()
        return [age for age in listed if age != "unknown"]

    @property
    def is_portable(self) -> bool:
        """Whether plain data can hold all of it."""
        return all(prior.portable for prior in self.priors)

    def _fill_in(self, name: str) -> None:
        """Check a setting that only some models have, and refuse it for the others."""
        given = getattr(self, name)
        if defaults := [entry.options[name] for entry in self.entries if name in entry.options]:
            object.__setattr__(self, name, _CHECKS[name](defaults[0] if given is None else given))
        elif given is not None:
            owners = " or ".join(repr(x) for x, entry in MODELS.items() if name in entry.options)
            raise ValueError(f"{name} belongs to the model {owners}, not to {self.model!r}.")


def has_fossils(tree: Any) -> bool:
    """Whether the models of a tree need a rate of fossilization."""
    return isinstance(tree, FossilTree) or (isinstance(tree, Cladogram) and tree.n_fossils > 0)


def _background(background: str) -> str:
    check_option(background, "background", list(BACKGROUNDS))
    return background


def _shifts(given: Any) -> int | tuple[EventAge, ...]:
    """Check the shifts: give their number if all ages are unknown, or else `event_ages`."""
    if isinstance(given, Real):
        if not isinstance(given, Integral):
            raise ValueError(
                f"shifts must be a whole number, 1 or more, not {given!r}. For a shift at that "
                f"age, give a list: shifts=[{given!r}]."
            )
        return whole_number(given, "shifts", 1)
    ages = event_ages(given, "shifts")
    return whole_number(len(ages), "shifts", 1) if set(ages) <= {"unknown"} else ages


# The background comes first, since it may bring options of its own.
_CHECKS: dict[str, Callable[[Any], Any]] = {
    "background": _background,
    "shifts": _shifts,
    "covariate": needed_covariates,
    "affects": affected_rates,
    "survival_prior": beta_parameters,
    "epochs": lambda x: whole_number(x, "epochs", 2),
    "slab": lambda x: fixed_number(x, "slab", SLAB),
    "expected_events": lambda x: fixed_number(x, "expected_events", POSITIVE),
}


def event_ages(given: Any, name: str = "mass_extinctions") -> tuple[EventAge, ...]:
    """One age, "unknown", or a sequence of these, as a tuple with the fixed ages first."""
    items: Sequence[Any] = (
        [] if given is None else [given] if isinstance(given, str | Real) else given
    )
    try:
        fixed = sorted(float(item) for item in items if item != "unknown")
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be an age, 'unknown', or a list of these, not {given!r}."
        ) from None
    unknown: list[EventAge] = ["unknown"] * (len(items) - len(fixed))
    return (*fixed, *unknown)
