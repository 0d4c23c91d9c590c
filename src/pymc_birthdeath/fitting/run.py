"""How long to sample, and from which seed."""

import math
import secrets
from dataclasses import dataclass

from pymc import Model

from .._support.files import readable
from ..limits import check_sizes
from ..process.parameters import current_shape, whole_number


@dataclass(frozen=True)
class Run:
    """The arguments of `sample`. Without a `target_accept` it is chosen, and may be raised."""

    draws: int
    tune: int
    chains: int
    target_accept: float | None
    random_seed: int

    def __post_init__(self) -> None:
        for name, least in ("draws", 1), ("tune", 1), ("chains", 1), ("random_seed", 0):
            object.__setattr__(self, name, whole_number(getattr(self, name), name, least))
        wanted = self.target_accept
        if not (wanted is None or (isinstance(wanted, float) and 0 < wanted < 1)):
            raise ValueError(f"target_accept must be between 0 and 1, not {wanted!r}.")

    def check_for(self, model: Model) -> None:
        """Refuse now a user's model whose draws could not be held, or not be saved."""
        recorded = model.free_RVs + model.deterministics
        check_sizes(vars(self), sum(math.prod(current_shape(x)) for x in recorded))
        names = [x.name for x in (*recorded, *model.observed_RVs, *model.data_vars)]
        names += map(str, model.coords)
        if slashed := [name for name in names if "/" in name]:
            raise ValueError(f"A saved fit cannot have '/' in a name. Rename {slashed[0]!r}.")
        labels = (x for labels in model.coords.values() for x in labels or () if isinstance(x, str))
        if odd := [text for text in (*names, *labels) if readable(text) != text]:
            raise ValueError(
                f"The model's name or label {odd[0]!r} is not valid text, so its draws could not "
                "be saved. Is it from a file's name that is not UTF-8? Give it another."
            )


def default_acceptance(has_fields: bool) -> float:
    return 0.95 if has_fields else 0.9


def some_seed(given: int | None) -> int:
    return secrets.randbelow(2**31) if given is None else given
