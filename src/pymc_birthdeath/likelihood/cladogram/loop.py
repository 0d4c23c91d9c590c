"""The compiled loop of a cladogram, as operations, and the steps that stand for other rates."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.events import sort_ages
from ...process.fossil_timeline import FossilTimeline
from ...process.lowering import folded, subdivide
from ...process.shapes import concatenate, length, with_last_axes
from ...process.steps import Steps
from ...trees import Cladogram
from ..loop.op import StepwiseDensity
from ..loop.panels import NARROW, halves_of, steps_of
from . import kernel
from .table import N_NODES

# Each epoch of a smooth timeline has this many panels, which are cut again at the cladogram's cuts.
_PANELS = 3


class CladogramLoop(StepwiseDensity):
    """The loop of a cladogram, which has no expression."""

    loop, n_smooth, is_lazy = staticmethod(kernel.evaluate), 7, True

    @staticmethod
    def expression(source: tuple, origin_age: TensorVariable, steps: Steps) -> TensorVariable:
        raise NotImplementedError(
            "A cladogram's likelihood is a compiled loop, which JAX cannot run, and which has no "
            "second derivatives. Use bd.sample(), or pm.sample() without `nuts_sampler`."
        )

    @staticmethod
    def surrogate(table: NDArray) -> tuple[NDArray, float]:
        return np.zeros(0), table[N_NODES]


class ContinuousLoop(CladogramLoop):
    """The loop where no event can pass an exact age, so that its age has a derivative too."""

    n_smooth = 11


class GridLoop(ContinuousLoop):
    """The loop whose steps stand for smooth rates or gradual events."""

    has_events = False


def steps_on_grid(timeline: FossilTimeline, tree: Cladogram, cuts: NDArray) -> Steps:
    """Build the steps for a timeline. The method needs panels that no bound of a range divides."""
    if not timeline.smooth:
        ends = with_last_axes(timeline.ends[:-1], length(timeline.ends) - 1)
        return steps_of(timeline, [x[:, 0] for x in timeline.rates], folded(ends))
    exact = tree._bounds[tree._is_exact & ~tree._living, 0]
    panels = subdivide(timeline.ends, np.arange(1, _PANELS + 1) / _PANELS)
    ends = concatenate([panels, pt.constant(np.union1d(cuts[1:], exact * (1 - NARROW)))])
    return halves_of(timeline, folded(sort_ages(ends)), np.zeros(0))[0]
