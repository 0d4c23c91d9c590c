"""The compiled loops of a tree of living species, as operations."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.parameters import known_value
from ...process.polynomials import N_POINTS
from ...process.shapes import length, with_last_axes
from ...process.steps import Steps
from ...process.timeline import Timeline
from ..loop.op import StepwiseDensity
from . import kernel, smooth_kernel
from .rough_kernel import rough_table
from .table import N_AGES


class LivingLoop(StepwiseDensity):
    """The source of its table is a likelihood, a sampling scheme and the node ages."""

    loop, n_smooth = staticmethod(kernel.evaluate), 5

    @staticmethod
    def expression(source: tuple, origin_age: TensorVariable, steps: Steps) -> TensorVariable:
        likelihood, scheme, ages = source
        timeline = steps.process().timeline(origin_age)
        value = likelihood.log(timeline, scheme, pt.constant(ages), origin_age)
        return pt.switch(likelihood.can_start(ages.max(initial=0.0), origin_age), value, -np.inf)

    @staticmethod
    def surrogate(table: NDArray) -> tuple[NDArray, float]:
        return rough_table(table), table[N_AGES]


class SmoothLoop(LivingLoop):
    """The loop for smooth rates, whose steps are a `Timeline` with fixed ends."""

    loop, has_events = staticmethod(smooth_kernel.evaluate), False

    @classmethod
    def from_timeline(
        cls,
        table: TensorVariable,
        origin_age: TensorVariable,
        timeline: Timeline,
        source: Any = None,
    ) -> TensorVariable:
        """Build the log density. It has no gradient by the origin, which must not be random."""
        size, none = timeline.n_epochs * N_POINTS, pt.constant(np.zeros(0))
        rates = (
            with_last_axes(x.ravel(), size) for x in (timeline.speciation, timeline.extinction)
        )
        sizes, ages = (*rates, timeline.log_kept), (timeline.ends, none, none)
        value = cls.from_table(table, origin_age, Steps([pt.constant(1.0)], sizes, ages), source)
        return pt.switch(timeline.valid, value, -np.inf)

    @staticmethod
    def expression(source: tuple, origin_age: TensorVariable, steps: Steps) -> TensorVariable:
        likelihood, scheme, ages = source
        shape = length(steps.ages[0]), N_POINTS
        births, deaths = (with_last_axes(x.reshape(shape), *shape) for x in steps.sizes[:2])
        timeline = Timeline(
            steps.ages[0], births, deaths, steps.sizes[2], pt.constant(np.array(True))
        )
        value = likelihood.log(timeline, scheme, pt.constant(ages), origin_age)
        return pt.switch(likelihood.can_start(ages.max(initial=0.0), origin_age), value, -np.inf)


def fixed_ends(timeline: Timeline, origin_age: TensorVariable) -> NDArray | None:
    """The ends of the epochs, if `SmoothLoop` can take this timeline and origin."""
    if not timeline.smooth or timeline.batch_ndim or known_value(origin_age) is None:
        return None
    return known_value(timeline.ends)
