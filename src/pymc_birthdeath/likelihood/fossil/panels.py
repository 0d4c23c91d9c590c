"""The loop for a tree with fossils under smooth rates, whose expression is slow to compile.

Each panel of `FossilTimeline` is cut again at the tree's ages, and its two halves become epochs of
the loop. That gives each branching and fossil the rate of a half, which a last term corrects.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from ...process.core import Process
from ...process.fossil_timeline import GAUSS, HALVES, PANELS, FossilTimeline, not_negative
from ...process.logspace import safe_log
from ...process.lowering import folded, subdivide
from ...process.parameters import is_known_to_be, present_value
from ...process.rates import Constant
from ...process.shapes import concatenate, length, prepend, with_last_axes
from ...process.steps import Steps
from ...trees import FossilTree
from .loop import FossilLoop
from .table import fossil_table

if TYPE_CHECKING:
    from .likelihood import FossilLikelihood


# The last panel has this share of the origin's age, so that the gradient by it has the rates there.
_LAST_PANEL = 1e-9


class PanelLoop(FossilLoop):
    """A loop whose epochs are only a grid."""

    has_events = False


def suits_panels(process: Process) -> bool:
    """Whether a process has one removal, and no rate that jumps at an age which NUTS could move."""
    events = process.mass_extinctions
    spread = events._timing.breaks if events and events._timing.duration is not None else []
    fixed = all(present_value(x) is not None for x in spread)
    return fixed and isinstance(process.removal, Constant)


def on_panels(
    density: "FossilLikelihood",
    tree: FossilTree,
    origin_age: TensorVariable,
    timeline: FossilTimeline,
) -> TensorVariable:
    """Build the log density of one smooth process. It has no gradient by the age of a jump."""
    splits, fossils = density.below_origin(tree.ages), np.r_[tree.fossil_ages, tree.ancestor_ages]
    nodes = np.r_[splits, fossils]
    panels = subdivide(timeline.ends, np.arange(1, PANELS + 1) / PANELS)
    cuts = concatenate(
        [panels, pt.constant(np.unique(nodes)), origin_age[None] * (1 - _LAST_PANEL)]
    )
    size = length(cuts)
    old = folded(with_last_axes(pt.sort(disconnected_grad(cuts)), size))
    young = prepend(0.0, old[:-1])

    points = pt.concatenate([(young + GAUSS[:, None] * (old - young)).ravel(), nodes])
    place = timeline.at(folded(with_last_axes(points, 2 * size + len(nodes))))
    rates = pt.stack([place.rate(x) for x in timeline.rates])
    first, second = rates[:, :size, None], rates[:, size : 2 * size, None]
    halves = not_negative(first * HALVES[:, 0] + second * HALVES[:, 1])
    speciation, extinction, fossilization = (
        with_last_axes(halves[row].ravel(), 2 * size) for row in range(3)
    )
    ends = pt.stack([(young + old) / 2, old], axis=-1).ravel()[:-1]
    ends = folded(with_last_axes(ends, 2 * size - 1))

    survival = event_ages = pt.constant(np.zeros(0))
    if not is_known_to_be(timeline.log_survival, np.zeros(timeline.living.n_epochs)):
        survival = pt.exp(timeline.log_survival)
        event_ages = with_last_axes(disconnected_grad(timeline.living.starts), length(survival))
    scalars = timeline.sampling, timeline.removal[0, 0]
    steps = Steps(
        scalars, (speciation, extinction, survival, fossilization), (ends, ends, event_ages, ends)
    )
    density = replace(density, compress=False)
    table = pt.constant(fossil_table(density, tree, None))
    value = PanelLoop.from_table(table, origin_age, steps, (density, tree))

    if len(nodes):
        rows = np.repeat([0, 2], [len(splits), len(fossils)])
        taken = halves[rows, folded(pt.searchsorted(old, nodes)), 1]
        value += (safe_log(rates[rows, 2 * size + np.arange(len(nodes))]) - safe_log(taken)).sum()
    return timeline.living.log_probability(value)
