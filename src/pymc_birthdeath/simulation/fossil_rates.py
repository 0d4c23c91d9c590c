"""The rates of the lineages that a tree with fossils shows, for many processes at once.

Let S be the chance of any sample, Ŝ that of a living one, and Q = S - Ŝ. A lineage of the tree is
*extant* if it leads to a living tip, and otherwise *extinct*. Its events have these rates:

    extant    splits into two extant lineages at λŜ, and gives off an extinct one at 2λQ
    extinct   splits into two extinct lineages at λQ, and ends at ψ(r + (1 - r)E)/Q
    either    leaves a sampled ancestor at ψ(1 - r)

Their integrals follow from the timeline: λS and λŜ are the slopes of its two ln F, and the three
rates of an extinct lineage add up to that of ln(Q F² e^-W). Mass extinctions act only through S and
Ŝ. Within each cell of a fine grid, a rate is replaced by its mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy.special import exprel

from ..process.arrays import at_ages
from ..process.fossil_timeline import FossilPlace, FossilTimeline
from ..process.timeline import Timeline
from ..trees.arrays import Flags, Floats

FOSSIL_AXES = Timeline.CORE_AXES + FossilTimeline.CORE_AXES

# The grid starts with the epochs and these shares of the origin, and is refined this many times.
_FIRST_GRID = np.r_[0, np.geomspace(1e-6, 0.02, 12), np.arange(1, 25) / 24]
_REFINEMENTS = 2

# Q is a difference, and below this share of S it is rounding.
_ROUNDING = 1e-13
_LEAST_CHANCE = 1e-300


@dataclass(frozen=True)
class FossilRates:
    """Processes on a grid. Each array has a row for each, and a column for each age or cell.

    Attributes
    ----------
    ages
        From the present to the origin. Each end of an epoch is there with the next float.
    log_f, sampled, growth
        ln F, S and W at those ages.
    log_f_living, log_living
        ln F of the living sample, and ln Ŝ.
    births, fossils, removal
        λ, ψ and r.
    """

    ages: Floats
    log_f: Floats
    sampled: Floats
    growth: Floats
    log_f_living: Floats
    log_living: Floats
    births: Floats
    fossils: Floats
    removal: Floats

    @classmethod
    def of(cls, tables: Sequence[NDArray], origin_ages: Floats, n_cells: int) -> "FossilRates":
        """From the tensors of `FOSSIL_AXES` by process, with this many cells beside the first."""
        origins = origin_ages[:, None]
        ends = tables[0][:, :-1]
        ages = np.hstack([origins * _FIRST_GRID, ends, np.nextafter(ends, np.inf)])
        columns = _evaluate(tables, np.minimum(ages, origins))
        for _ in range(_REFINEMENTS):
            further = cls._in_order(columns)._further_ages(n_cells // _REFINEMENTS)
            columns = np.concatenate([columns, _evaluate(tables, further)], axis=-1)
        return cls._in_order(columns)

    @classmethod
    def _in_order(cls, columns: Floats) -> "FossilRates":
        return cls(*np.take_along_axis(columns, columns[:1].argsort(axis=-1), axis=-1))

    def __getitem__(self, rows: Flags) -> "FossilRates":
        return FossilRates(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def extinct(self) -> Floats:
        """Q."""
        difference = self.sampled - np.exp(np.minimum(self.log_living, 0))
        found = np.maximum.accumulate(self.fossils, axis=1) > 0
        return np.where(found & (difference > _ROUNDING * self.sampled), difference, 0.0)

    @cached_property
    def extant_splits(self) -> Floats:
        """The integral of λŜ over each cell. The next three are such integrals too."""
        return self._in_cells(np.diff(self.log_f_living), _mean(self.births) > 0)

    @cached_property
    def extinct_splits(self) -> Floats:
        possible = (self.extinct[:, 1:] > 0) & (_mean(self.births) > 0)
        return self._in_cells(np.diff(self.log_f - self.log_f_living), possible)

    @cached_property
    def ancestors(self) -> Floats:
        return self._in_cells(_mean(self.fossils * (1 - self.removal)) * np.diff(self.ages), True)

    @cached_property
    def endings(self) -> Floats:
        events = np.diff(self._log_extinct + 2 * self.log_f - self.growth)
        left = events - self.extinct_splits - self.ancestors
        return self._in_cells(left, _mean(self.fossils) > 0)

    @cached_property
    def is_finite(self) -> Flags:
        """Whether each process could be computed."""
        parts = self.extant_splits, self.extinct_splits, self.ancestors, self.endings
        return np.isfinite(np.sum(parts, axis=(0, 2)) + self.sampled[:, -1])

    @cached_property
    def log_sizes(self) -> Floats:
        """ln of the mean number of samples from an extinct founder, and from an extant one."""
        change = self.extinct_splits - self.endings
        extinct = _log_descendants(change, _log(self.ancestors + self.endings), -np.inf)
        middle = np.logaddexp(extinct[:, 1:], extinct[:, :-1]) - np.log(2)
        gains = np.logaddexp(_log(self.ancestors), _log(2 * self.extinct_splits) + middle)
        return np.array([extinct[:, -1], _log_descendants(self.extant_splits, gains, 0.0)[:, -1]])

    @property
    def _log_extinct(self) -> Floats:
        return np.log(np.maximum(self.extinct, _LEAST_CHANCE))

    def _in_cells(self, integrals: Floats, possible: Flags | bool) -> Floats:
        """Nothing happens in the step from one epoch to the next, where S may jump."""
        is_cell = self.ages[:, 1:] > np.nextafter(self.ages[:, :-1], np.inf)
        return np.maximum(integrals, 0) * (is_cell & possible)

    def _further_ages(self, number: int) -> Floats:
        """Ages that even out the cells' errors, which fall with the square of their widths."""
        widths = np.diff(self.ages)
        rates = self.births * self.sampled, self.births * self.extinct, self.fossils, self.removal
        changes = [np.abs(np.diff(x)) * widths for x in rates]
        errors = sum(changes[:3]) + changes[3] * _mean(self.fossils)
        # Few extinct lineages reach an age at which Q is far less than it was.
        older = np.maximum.accumulate(self.extinct[:, ::-1], axis=1)[:, ::-1]
        reach = (self.extinct / (older + _LEAST_CHANCE))[:, 1:]
        steps = np.abs(np.diff(self._log_extinct)).clip(max=1)
        errors += reach * np.minimum(self.endings, 1) * steps
        weights = np.sqrt(np.fmin(errors, 1)) + 0.01 * widths / self.ages[:, -1:]
        levels = (np.arange(number) + 0.5) / number
        totals = running_totals(weights)
        pairs = zip(totals, self.ages, strict=True)
        return np.array([np.interp(levels * x[-1], x, ages) for x, ages in pairs])


def running_totals(by_cell: Floats) -> Floats:
    """From the present to each age."""
    return np.pad(by_cell.cumsum(axis=1), [(0, 0), (1, 0)])


def _mean(values: Floats) -> Floats:
    return (values[:, 1:] + values[:, :-1]) / 2


def _log(values: Floats) -> Floats:
    return np.log(np.maximum(values, _LEAST_CHANCE))


def _log_descendants(growth: Floats, log_gains: Floats, first: float) -> Floats:
    """ln m at each age, where m' = growth m + gains in each cell, and ln m starts at `first`."""
    totals = running_totals(growth)
    terms = log_gains + np.log(exprel(-np.abs(growth))) - np.minimum(totals[:, 1:], totals[:, :-1])
    terms = np.pad(terms, [(0, 0), (1, 0)], constant_values=first)
    return totals + np.logaddexp.accumulate(terms, axis=1)


def _evaluate(tables: Sequence[NDArray], ages: Floats) -> Floats:
    """The fields of `FossilRates` at these ages, on a new first axis."""
    return np.array([ages, *at_ages(tables, ages, _fields)])


def _fields(place: FossilPlace) -> list[TensorVariable]:
    state, living, timeline = place.state, place.living, place.timeline
    rates = timeline.living.speciation, timeline.fossilization, timeline.removal
    chances = [state.log_f, state.sampled, state.growth, living.log_f, living.log_survival]
    return [*chances, *map(place.rate, rates)]
