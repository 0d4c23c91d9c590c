"""Jumps between modes that differ in several ages at once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .spread import Spread
from .survey import Proposal, Survey
from .target import Target, Vector

_MOST_MODES = 8

# Modes further than this below the best, in log density, hold no mass worth a proposal.
_NEGLIGIBLE = 10.0

# The degrees of freedom of the t distribution that describes the other parameters in a mode.
_TAILS = 6.0


@dataclass(frozen=True)
class _Mode:
    """A peak, a survey of each age from there, and the shape of the other parameters."""

    peak: Vector
    surveys: list[Survey]
    spread: Spread

    def centre(self, cells: list[int]) -> Vector:
        """Where the other parameters fit best with the ages in these cells."""
        rest = self.peak[len(cells) :]
        moves = (survey.rest[cell] - rest for survey, cell in zip(self.surveys, cells, strict=True))
        return rest + sum(moves)

    def log_share(self, cells: list[int]) -> float:
        """The log density of proposing ages in these cells."""
        pairs = zip(self.surveys, cells, strict=True)
        return sum(survey.log_density[cell] for survey, cell in pairs)


class ModeMixture:
    """A mixture with one component for each mode found, and Metropolis-Hastings jumps within it.

    A jump draws the component that the present point belongs to, then a new component and new ages
    from it, and keeps the other parameters' standardised distance from the component's centre.
    The volumes of the two components cancel, and what is left of the acceptance ratio is that of
    an independent draw from the mixture.

    Ages whose order does not matter are looked up in ascending order, and a jump keeps their order.
    """

    def __init__(self, target: Target, stations: NDArray, groups: list[list[int]]) -> None:
        self._target, self._stations, self._groups = target, stations, groups
        self._modes: list[_Mode] = []
        self._log_weights = np.zeros(0)

    def add(self, peaks: list[Vector], scale: Vector) -> None:
        """Give a component to each peak that is high enough and that none covers yet."""
        target = self._target
        peaks = sorted((peak[self._order(peak)] for peak in peaks), key=target, reverse=True)
        best = max(map(target, [*peaks, *(mode.peak for mode in self._modes)]))
        for peak in peaks:
            if target(peak) > best - _NEGLIGIBLE and not self._covered(peak):
                self._modes.append(self._describe(peak, scale))
        self._modes.sort(key=lambda mode: -target(mode.peak))
        del self._modes[_MOST_MODES:]
        # Flatter than the modes' heights, which say little about their widths.
        heights = np.array([target(mode.peak) for mode in self._modes])
        weights = np.exp((heights - best) / 3)
        self._log_weights = np.log(weights / weights.sum())

    def propose(self, vector: Vector, rng: np.random.Generator) -> Proposal:
        """Move all ages, and the other parameters with them."""
        order = self._order(vector)
        components = self._components(vector[order])
        if components is None:
            return None
        log_terms, residuals = components
        here = int(np.argmax(log_terms + rng.gumbel(size=len(log_terms))))
        mode = self._modes[np.argmax(self._log_weights + rng.gumbel(size=len(log_terms)))]
        cells, ages = zip(*(survey.propose(rng) for survey in mode.surveys), strict=True)
        ordered = np.concatenate(
            [ages, mode.centre(list(cells)) + mode.spread.expand @ residuals[here]]
        )
        if any(np.any(np.diff(ordered[group]) < 0) for group in self._groups):
            return None
        reverse = self._components(ordered)
        if reverse is None:
            return None
        proposal = np.empty_like(ordered)
        proposal[order] = ordered
        return proposal, np.logaddexp.reduce(log_terms) - np.logaddexp.reduce(reverse[0])

    def _order(self, vector: Vector) -> NDArray:
        order = np.arange(len(vector))
        for group in self._groups:
            order[group] = order[group][np.argsort(vector[group])]
        return order

    def _cells(self, vector: Vector) -> list[int] | None:
        if not self._modes:
            return None
        # The surveys of all modes have the same cells.
        found = [survey.cell_of(vector[axis]) for axis, survey in enumerate(self._modes[0].surveys)]
        cells = [cell for cell in found if cell is not None]
        return cells if len(cells) == len(found) else None

    def _components(self, vector: Vector) -> tuple[Vector, NDArray] | None:
        """Each component's weighted log density at a point, and the standardised distances."""
        cells = self._cells(vector)
        if cells is None:
            return None
        rest = vector[len(cells) :]
        residuals = np.array(
            [mode.spread.standardize @ (rest - mode.centre(cells)) for mode in self._modes]
        )
        log_rest = -(_TAILS + len(rest)) / 2 * np.log1p((residuals**2).sum(axis=1) / _TAILS)
        log_ages = [mode.log_share(cells) - mode.spread.log_volume for mode in self._modes]
        return self._log_weights + log_ages + log_rest, residuals

    def _covered(self, peak: Vector) -> bool:
        cells = self._cells(peak)
        return cells is not None and any(
            mode.log_share(cells) > sum(s.log_density.max() - 1.5 for s in mode.surveys)
            for mode in self._modes
        )

    def _describe(self, peak: Vector, scale: Vector) -> _Mode:
        surveys = [
            Survey.around(self._target, peak, axis, stations, scale, flat_share=0.15)
            for axis, stations in enumerate(self._stations)
        ]
        return _Mode(peak, surveys, Spread.at(self._target, peak, scale))
