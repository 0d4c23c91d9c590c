"""Smooth rates as the steps of a loop: each panel becomes two halves, as in `FossilTimeline`."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from ...process.fossil_timeline import GAUSS, HALVES, FossilTimeline, not_negative
from ...process.lowering import folded
from ...process.parameters import is_known_to_be
from ...process.shapes import length, prepend, with_last_axes
from ...process.steps import Steps

# A panel with this share of an age has the rates at that age.
NARROW = 1e-9


def halves_of(
    timeline: FossilTimeline, old: TensorVariable, others: NDArray
) -> tuple[Steps, TensorVariable, TensorVariable]:
    """Build the steps of the panels with these `old` ends.

    Also give λ, μ and ψ by rate, panel and half, and by rate at some `others` of the ages.
    """
    size, young = length(old), prepend(0.0, old[:-1])
    points = pt.concatenate([(young + GAUSS[:, None] * (old - young)).ravel(), others])
    place = timeline.at(folded(with_last_axes(points, 2 * size + len(others))))
    rates = pt.stack([place.rate(x) for x in timeline.rates])
    first, second = rates[:, :size, None], rates[:, size : 2 * size, None]
    halves = not_negative(first * HALVES[:, 0] + second * HALVES[:, 1])
    ends = pt.stack([(young + old) / 2, old], axis=-1).ravel()[:-1]
    sizes = [with_last_axes(halves[row].ravel(), 2 * size) for row in range(3)]
    steps = steps_of(timeline, sizes, folded(with_last_axes(ends, 2 * size - 1)))
    return steps, halves, rates[:, 2 * size :]


def steps_of(timeline: FossilTimeline, rates: list[TensorVariable], ends: TensorVariable) -> Steps:
    """Join λ, μ and ψ between these ends to a timeline's mass extinctions and its one removal."""
    survival = event_ages = pt.constant(np.zeros(0))
    if not is_known_to_be(timeline.log_survival, np.zeros(timeline.living.n_epochs)):
        survival = pt.exp(timeline.log_survival)
        event_ages = with_last_axes(disconnected_grad(timeline.living.starts), length(survival))
    scalars = timeline.sampling, timeline.removal[0, 0]
    return Steps(scalars, (*rates[:2], survival, rates[2]), (ends, ends, event_ages, ends))
