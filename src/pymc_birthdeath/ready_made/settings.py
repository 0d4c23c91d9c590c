"""Everything that determines a fit, apart from the tree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from ..priors.events import beta_parameters
from ..priors.fields import SLAB
from ..process.conditions import Condition, Start
from ..process.parameters import NOT_NEGATIVE, POSITIVE, check_option, fixed_number, whole_number
from ..process.sampling import Scheme
from ..process.tree_density import TreeDensity
from ..trees import Covariate
from .entries import BACKGROUNDS, MODELS

EventAge: TypeAlias = float | Literal["unknown"]

_GRIDS = ["horseshoe", "random-walk"]
_SCANS = ["mass-extinctions", "rate-shifts"]
_STEPWISE = ["yule", "constant", "shifts", "rate-shifts"]


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, which describes them. `random_seed` is the one that was used."""

    model: str
    sampling: float | Scheme
    start: Start
    condition: Condition
    shifts: int | None
    covariate: Covariate | None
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

    def __post_init__(self) -> None:
        check_option(self.model, "model", list(MODELS))
        for name, least in ("draws", 1), ("tune", 1), ("chains", 1), ("random_seed", 0):
            object.__setattr__(self, name, whole_number(getattr(self, name), name, least))
        if self.target_accept is None:
            object.__setattr__(self, "target_accept", 0.95 if self.on_grid else 0.9)
        if not (isinstance(self.target_accept, float) and 0 < self.target_accept < 1):
            raise ValueError(f"target_accept must be between 0 and 1, not {self.target_accept!r}.")

        self._option("shifts", ["shifts"], 1, lambda x: whole_number(x, "shifts", 1))
        self._option("covariate", ["covariate"], None, _needed_covariate)
        self._option("background", ["mass-extinctions"], "constant", _background)
        self._option("survival_prior", ["mass-extinctions"], (5, 95), beta_parameters)
        self._option("epochs", _GRIDS, 20, lambda x: whole_number(x, "epochs", 2))
        self._option("slab", _GRIDS, 2, lambda x: fixed_number(x, "slab", SLAB))
        self._option(
            "expected_events", _SCANS, 2, lambda x: fixed_number(x, "expected_events", POSITIVE)
        )
        NOT_NEGATIVE.check(np.array(self.fixed_extinctions), "mass extinction ages")
        TreeDensity(self.start, self.condition, "ages")  # Checks these two.
        if self.model == "mass-extinctions" and self.mass_extinctions:
            raise ValueError(
                "The model 'mass-extinctions' finds the events itself. Leave mass_extinctions out, "
                "or add them to another model."
            )

    @property
    def rates(self) -> str:
        """The model that the speciation and extinction rates follow."""
        return BACKGROUNDS.get(self.background or "", self.model)

    @property
    def on_grid(self) -> bool:
        """Whether the rates follow a random field."""
        return self.rates in _GRIDS

    @property
    def fixed_extinctions(self) -> list[float]:
        """The ages of the mass extinctions whose ages are known."""
        return [age for age in self.mass_extinctions if age != "unknown"]

    @property
    def has_unknown_ages(self) -> bool:
        """Whether the age of some abrupt event is unknown, so that NUTS alone will not do."""
        return self.model in ("shifts", *_SCANS) or "unknown" in self.mass_extinctions

    @property
    def sampler(self) -> Literal["nutpie", "tempering", "pymc"]:
        """Tempering needs few epochs with constant rates. `pm.sample` adds jumps to NUTS."""
        if not self.has_unknown_ages:
            return "nutpie"
        return "tempering" if self.rates in _STEPWISE else "pymc"

    def _option(
        self, name: str, models: list[str], default: Any, checked: Callable[[Any], Any]
    ) -> None:
        """Fill in and check a setting that only some models have, and refuse it for the others."""
        given = getattr(self, name)
        if self.model in models or self.rates in models:
            object.__setattr__(self, name, checked(default if given is None else given))
        elif given is not None:
            owners = " or ".join(map(repr, models))
            raise ValueError(f"{name} belongs to the model {owners}, not to {self.model!r}.")


def _needed_covariate(covariate: Covariate | None) -> Covariate:
    if covariate is None:
        raise ValueError("The model 'covariate' needs a covariate: a table of ages and values.")
    return covariate


def _background(background: str) -> str:
    check_option(background, "background", list(BACKGROUNDS))
    return background


def event_ages(given: Any) -> tuple[EventAge, ...]:
    """One age, "unknown", or a sequence of these, as a tuple with the fixed ages first."""
    items: Sequence[Any] = (
        [] if given is None else [given] if isinstance(given, str | Real) else given
    )
    try:
        fixed = sorted(float(item) for item in items if item != "unknown")
    except (TypeError, ValueError):
        raise ValueError(
            f"mass_extinctions must be an age, 'unknown', or a list of these, not {given!r}."
        ) from None
    unknown: list[EventAge] = ["unknown"] * (len(items) - len(fixed))
    return (*fixed, *unknown)
