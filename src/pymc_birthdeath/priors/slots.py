"""An unknown number of events, held in a fixed number of slots.

A model has three variables for them: a count, and an age and a size for each slot. The first
`count` slots are events. The others have no effect, and so follow their priors.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Slots:
    """The priors of the three variables, whose names begin with `name`.

    Attributes
    ----------
    span
        Ages are uniform between these two.
    count_prior
        The probability of 0, 1, ... events, up to the number of slots.
    survival
        For mass extinctions, the two parameters of the beta prior on the sizes. For rate shifts it
        is None, and the sizes are standard normal: first the present rate's, then for each slot
        that of the rate on its old side.
    age_levels
        If the ages are not uniform: their distribution function at even steps across the span.
    """

    name: str
    span: tuple[float, float]
    count_prior: tuple[float, ...]
    survival: tuple[float, float] | None
    age_levels: tuple[float, ...] = ()

    @property
    def count(self) -> str:
        return self.name + "_count"

    @property
    def ages(self) -> str:
        return self.name + "_slot_age"

    @property
    def sizes(self) -> str:
        return self.name + ("_slot_survival" if self.survival else "_slot_rate")

    def shares_between(self, edges: NDArray) -> NDArray:
        """The prior probability that an event lies in each span."""
        if not self.age_levels:
            return np.diff(edges.clip(*self.span)) / np.ptp(self.span)
        ages = np.linspace(*self.span, len(self.age_levels))
        return np.diff(np.interp(edges, ages, self.age_levels))

    @property
    def most(self) -> int:
        return len(self.count_prior) - 1
