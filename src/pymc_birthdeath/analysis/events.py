"""The shifts and mass extinctions of a process, draw by draw."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..process.fossil_checks import BESIDE, tie_in_words, ties
from ..process.rates import Piecewise
from ..trees import FossilTree
from .process_draws import ProcessDraws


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


def mass_extinctions(drawn: ProcessDraws) -> Events:
    events = drawn.process.mass_extinctions
    ages = survival = np.ones((drawn.n_draws, 0))
    if events is not None:
        ages, survival = np.broadcast_arrays(*drawn.values([events.ages, events.survival], [1, 1]))
    return Events(ages, (ages < drawn.origin_ages[:, None]) & (survival < 1), survival)


def ties_beside_events(drawn: ProcessDraws) -> list[str]:
    """In words: the tied fossils that most draws put beside a mass extinction of unknown age."""
    tree, events = drawn.tree(), mass_extinctions(drawn)
    if not isinstance(tree, FossilTree):
        return []
    found, moving = [], events.happens & ~events.fixed
    tied, numbers = ties(tree, drawn.span)
    for index in np.argsort(-numbers, kind="stable"):
        near = moving & (abs(events.ages - tied[index]) < BESIDE * drawn.span)
        if near.any(axis=1).mean() >= 0.5:
            event = f"the mass extinction that was found near {np.median(events.ages[near]):.4g}"
            found.append(tie_in_words(tied[index], numbers[index], event))
            moving = moving & ~near  # The largest tie speaks for the event.
    return found


def shifts(drawn: ProcessDraws, name: str) -> Events:
    """The shifts of "speciation", "extinction" or "fossilization"."""
    rate = getattr(drawn.process, name)
    found = drawn.values(rate._shift_ages, [1] * len(rate._shift_ages)) if rate._shift_ages else []
    ages = np.hstack([np.ones((drawn.n_draws, 0)), *found])
    happens = ages < drawn.origin_ages[:, None]
    if isinstance(rate, Piecewise) and not rate._parts:
        changes = np.diff(drawn.values([rate.values], [1])[0]) != 0
        happens &= changes | (np.ptp(ages, axis=0) == 0)
    return Events(ages, happens, np.ones_like(ages))
