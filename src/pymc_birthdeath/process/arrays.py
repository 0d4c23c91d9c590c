"""Timelines as NumPy arrays whose first axis is that of the draws, and their values at ages."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from .evaluation import numpy_function
from .fossil_timeline import FossilTimeline
from .timeline import Timeline

# The size of the largest intermediate array in `at_ages`.
_AT_A_TIME = 4_000_000


class TimelineArrays(NamedTuple):
    """The `Timeline.tensors` by draw."""

    ends: NDArray
    speciation: NDArray
    extinction: NDArray
    log_kept: NDArray
    valid: NDArray


class FossilArrays(NamedTuple):
    """The tensors of a `FossilTimeline` by draw, after those of its living sample."""

    ends: NDArray
    speciation: NDArray
    living_extinction: NDArray
    log_kept: NDArray
    valid: NDArray
    extinction: NDArray
    fossilization: NDArray
    removal: NDArray
    log_survival: NDArray
    sampling: NDArray


def at_ages(
    timeline: Sequence[NDArray], ages: NDArray, ask: Callable[[Any], list[TensorVariable]]
) -> list[NDArray]:
    """Evaluate by draw and age what `ask` takes of a `Place`, or of a `FossilPlace`.

    The ages may differ by draw.
    """
    ages = np.broadcast_to(ages, (len(timeline[0]), ages.shape[-1]))
    function = _function(ask, tuple((x.dtype.name, x.shape[1:]) for x in timeline))
    step = max(1, _AT_A_TIME // (max(ages.shape[1], 32) * max(timeline[0].shape[1], 32)))
    parts = [
        function(*(x[first : first + step] for x in timeline), ages[first : first + step].T)
        for first in range(0, len(ages), step)
    ]
    return [np.hstack(values).T for values in zip(*parts, strict=True)]


@lru_cache(maxsize=16)
def _function(ask: Callable[[Any], list[TensorVariable]], kinds: tuple) -> Callable:
    """Build the function once for timelines of one shape: that takes longer than running it."""
    inputs = [pt.tensor(dtype=dtype, shape=(None, *shape)) for dtype, shape in kinds]
    ages = pt.dmatrix("ages")
    timeline: Any = Timeline(*inputs[: len(TimelineArrays._fields)])
    if others := inputs[len(TimelineArrays._fields) :]:
        timeline = FossilTimeline(timeline, *others)
    return numpy_function([*inputs, ages], [x + 0 * ages for x in ask(timeline.at(ages))])
