"""Things that happen at given ages: their timing, and mass extinctions."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .abrupt import mark_abrupt
from .logspace import safe_log
from .parameters import (
    LEVEL,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Domain,
    Parameter,
    as_parameter,
    as_vector,
    describe,
    present_value,
)
from .shapes import length, prepend


def sort_ages(ages: TensorVariable) -> TensorVariable:
    """Sort along the last axis, by a method that has a gradient on every backend."""
    if length(ages) < 2:
        return ages
    if ages.ndim == 1:
        return pt.specify_shape(ages[pt.argsort(ages)], ages.type.shape)
    place = np.arange(length(ages))
    this, other = ages[..., :, None], ages[..., None, :]
    rank = ((other < this) | (pt.eq(other, this) & (place < place[:, None]))).sum(axis=-1)
    return (this * pt.eq(rank[..., None], place)).sum(axis=-2)


class Timing:
    """When a set of events happens: each in an instant, or evenly over a span around its age."""

    def __init__(self, ages: TensorVariable, duration: Parameter | None) -> None:
        self.ages = ages
        self.valid = NOT_NEGATIVE.contains(ages).all(axis=-1)
        self.duration = None
        if duration is None:
            self._marked_ages = mark_abrupt(ages)
        else:
            self.duration = one_for_each(duration, "duration", POSITIVE, length(ages))
            self.valid &= POSITIVE.contains(self.duration).all(axis=-1)
            mark_gradual(ages)

    @property
    def breaks(self) -> list[TensorVariable]:
        """The ages at which an event happens, begins or ends."""
        if self.duration is None:
            return [self._marked_ages]
        return [pt.maximum(self.ages + side * self.duration, 0.0) for side in (-0.5, 0.5)]

    def share_younger(self, ages: TensorVariable) -> TensorVariable:
        """How much of each event (last axis) lies between the present and each age."""
        if self.duration is None:
            return self._marked_ages[..., None, :] < ages[..., None]
        distance = ages[..., None] - self.ages[..., None, :]
        return pt.clip(0.5 + distance / self.duration[..., None, :], 0.0, 1.0)


def mark_gradual(ages: TensorVariable) -> None:
    """Mark ages as those of events with a duration, whose posterior may have many modes."""
    for variable in ancestors([ages]):
        variable.tag.sets_gradual_age = True


def sets_gradual_age(variable: Variable) -> bool:
    """Whether the age of an event with a duration depends on this variable."""
    return getattr(variable.tag, "sets_gradual_age", False)


def one_for_each(value: Parameter, name: str, domain: Domain, n_events: int) -> TensorVariable:
    """A vector with one entry for each event, or with a single entry if given a scalar."""
    tensor = as_parameter(value, name, domain)
    vector = as_vector(tensor, name, domain, n_events)
    if tensor.ndim > 0 and length(vector) != n_events:
        raise ValueError(
            f"{name} has {length(vector)} values for {n_events} ages. "
            "Give one for each age, or a single number for all."
        )
    return vector


class MassExtinctions:
    r"""Events that every living lineage survives independently, with a given probability.

    An event with survival s adds :math:`\ln s` to R, as in `BirthDeath`, at all older ages. A node
    exactly as old as an abrupt event counts as younger than it.

    Parameters
    ----------
    ages : vector
        Ages of the events, in any order. They may be PyMC variables.
    survival : vector or scalar
        The probability that a lineage *survives* each event, above 0 and at most 1. In a process
        that leaves fossils it may be 0.
    duration : vector or scalar, optional
        Spread each event over this span, centred on its age, as an extra extinction rate of
        :math:`-\ln(\text{survival}) / \text{duration}`. NUTS can then sample unknown ages,
        starting from `find_initvals`. Any part of the span that lies in the future has no effect.

    Examples
    --------
    >>> events = bd.MassExtinctions(ages=[66.0, 252.0], survival=[0.25, 0.05])
    """

    def __init__(
        self, ages: Parameter, survival: Parameter, *, duration: Parameter | None = None
    ) -> None:
        self.ages = as_vector(ages, "mass extinction ages", NOT_NEGATIVE)
        self.survival = one_for_each(survival, "survival", LEVEL, length(self.ages))
        self._timing = Timing(self.ages, duration)

    def __repr__(self) -> str:
        return f"MassExtinctions(ages={describe(self.ages)}, survival={describe(self.survival)})"

    def _abrupt(self) -> "MassExtinctions":
        """Copy the events without their durations."""
        return MassExtinctions(self.ages, self.survival + np.zeros(length(self.ages)))

    def _check_survival(self, leaves_fossils: bool) -> None:
        """Only an abrupt event, in a process that leaves fossils, may leave nothing alive."""
        present = present_value(self.survival)
        if present is not None and not (leaves_fossils and self._timing.duration is None):
            PROBABILITY.check(present, "survival")

    def _is_valid(self, survival: Domain) -> TensorVariable:
        return self._timing.valid & survival.contains(self.survival).all(axis=-1)

    def _log_survival_between(self, ends: TensorVariable) -> TensorVariable:
        """The log survival of the abrupt events between each end and the one before."""
        if self._timing.duration is not None:
            return pt.constant(np.zeros(1))
        passed = self._timing.share_younger(ends)
        new = passed & ~self._timing.share_younger(prepend(0.0, ends[..., :-1]))
        return (new * safe_log(self.survival)[..., None, :]).sum(axis=-1)

    def _log_survival(self, ages: TensorVariable) -> TensorVariable:
        """The log probability of surviving the abrupt events that are younger than each age."""
        if self._timing.duration is not None:
            return pt.constant(np.zeros(1))
        return (self._timing.share_younger(ages) * pt.log(self.survival)[..., None, :]).sum(axis=-1)

    def _extra_extinction(self, ages: TensorVariable) -> TensorVariable:
        """The extinction rate that events with a duration add at each age."""
        if self._timing.duration is None:
            return pt.constant(np.zeros(1))
        young, old = (edge[..., None, :] for edge in self._timing.breaks)
        during = (young < ages[..., None]) & (ages[..., None] <= old)
        rate = -pt.log(self.survival) / self._timing.duration
        return (during * rate[..., None, :]).sum(axis=-1)
