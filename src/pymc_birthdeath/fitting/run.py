"""How long to sample, and from which seed."""

import secrets
from dataclasses import dataclass

from ..process.parameters import whole_number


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


def default_acceptance(has_fields: bool) -> float:
    return 0.95 if has_fields else 0.9


def some_seed(given: int | None) -> int:
    return secrets.randbelow(2**31) if given is None else given
