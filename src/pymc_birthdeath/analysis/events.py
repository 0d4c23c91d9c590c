"""The shifts and mass extinctions of a process, draw by draw."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Events:
    """Events of one kind, by draw and slot.

    Attributes
    ----------
    ages
    happens
        False for a slot that is unused: at or before the origin, or without effect.
    survival
        1 for a shift.
    """

    ages: NDArray
    happens: NDArray
    survival: NDArray

    @property
    def fixed(self) -> NDArray:
        """For each slot, whether its age is the same in every draw."""
        return np.ptp(self.ages, axis=0) == 0

    @property
    def uncertain(self) -> NDArray:
        """For each slot, whether it is in use, and the draws disagree on when or whether."""
        return self.happens.any(axis=0) & ~(self.fixed & self.happens.all(axis=0))
