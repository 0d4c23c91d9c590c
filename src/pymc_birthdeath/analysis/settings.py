"""Everything that determines a fit, apart from the tree."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

from ..choices import MODELS
from ..process.conditions import Condition, Start
from ..process.parameters import check_option, whole_number
from ..process.sampling import Scheme
from ..trees import Covariate

EventAge: TypeAlias = float | Literal["unknown"]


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
    target_accept: float
    random_seed: int
    compress: bool
    resolution: int = 1

    def __post_init__(self) -> None:
        check_option(self.model, "model", list(MODELS))
        for name, least in ("draws", 1), ("tune", 1), ("chains", 1), ("random_seed", 0):
            self._check_whole(name, least)
        if self.model == "shifts":
            self._check_whole("shifts", 1)
        elif self.shifts is not None:
            raise ValueError(f"shifts belongs to the model 'shifts', not to {self.model!r}.")
        if self.model == "covariate" and self.covariate is None:
            raise ValueError("The model 'covariate' needs a covariate: a table of ages and values.")
        if self.model != "covariate" and self.covariate is not None:
            raise ValueError(f"covariate belongs to the model 'covariate', not to {self.model!r}.")
        if not (isinstance(self.target_accept, float) and 0 < self.target_accept < 1):
            raise ValueError(f"target_accept must be between 0 and 1, not {self.target_accept!r}.")

    def _check_whole(self, name: str, least: int) -> None:
        object.__setattr__(self, name, whole_number(getattr(self, name), name, least))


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
