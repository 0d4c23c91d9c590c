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
from ...process.fossil_timeline import PANELS, FossilTimeline
from ...process.logspace import safe_log
from ...process.lowering import folded, subdivide
from ...process.parameters import present_value
from ...process.rates import Constant
from ...process.shapes import concatenate, length, with_last_axes
from ...trees import FossilTree
from ..loop.panels import NARROW, halves_of
from .loop import FossilLoop
from .table import fossil_table

if TYPE_CHECKING:
    from .likelihood import FossilLikelihood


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
    # The last panel is narrow, so that the gradient by the origin's age has the rates there.
    cuts = concatenate([panels, pt.constant(np.unique(nodes)), origin_age[None] * (1 - NARROW)])
    old = folded(with_last_axes(pt.sort(disconnected_grad(cuts)), length(cuts)))
    steps, halves, at_nodes = halves_of(timeline, old, nodes)
    density = replace(density, compress=False)
    table = pt.constant(fossil_table(density, tree, None))
    value = PanelLoop.from_table(table, origin_age, steps, (density, tree))

    if len(nodes):
        rows = np.repeat([0, 2], [len(splits), len(fossils)])
        taken = halves[rows, folded(pt.searchsorted(old, nodes)), 1]
        value += (safe_log(at_nodes[rows, np.arange(len(nodes))]) - safe_log(taken)).sum()
    return timeline.living.log_probability(value)
