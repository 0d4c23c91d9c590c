"""A tree whose branches have the colours of their rates."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from pymc import Model

from ..analysis.process_draws import ProcessDraws
from ..analysis.rates import middles, named_rates, rates_at
from ..process.parameters import check_option
from ..trees.base import topology_of
from .phylogeny import MOST_LABELS, MOST_TIPS, label_tips, lay_out
from .style import UnitOption, age_axis, axes

_N_SPANS, _N_DRAWS = 60, 1000

# The palest end is left out, as thin lines of it are hard to see.
_COLOURS = ListedColormap(colormaps["plasma"](np.linspace(0, 0.82, 256)))


def tree_rates(
    source: Any,
    model: Model | None = None,
    *,
    rate: str = "speciation",
    var_name: str | None = None,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
) -> Axes:
    """A dated tree, with each branch in the colour of its posterior median rate at each age.

    A shift of unknown age is drawn at its median.

    Parameters
    ----------
    source
        A `Fit`, or what `pm.sample` returned.
    model, var_name
        As in `past_diversity`.
    rate : {"speciation", "extinction", "net_diversification", "fossilization"}
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = bd.plots.tree_rates(idata, model)
    """
    drawn = ProcessDraws.of_posterior(source, model, var_name, one_tree=True).thinned(_N_DRAWS)
    if drawn.likelihood.is_undated:
        raise ValueError("A cladogram has no ages to draw its branches at. Use bd.plots.node_ages.")
    nodes = topology_of(tree := drawn.tree(), "Drawing a tree")
    if tree.n_tips > MOST_TIPS:
        raise ValueError(f"A tree of {tree.n_tips:,} tips is too large to draw.")
    parts = list(drawn.parts.values()) or [drawn]
    own = drawn.likelihood.parts_of(tree).of_node if drawn.parts else np.zeros_like(nodes.parents)
    origins = np.array([np.median(part.origin_ages) for part in parts])
    edges = np.union1d(np.linspace(0, origins[0], _N_SPANS + 1), origins)
    found = [named_rates(*rates_at(x, middles(edges).clip(0, x.span))) for x in parts]
    check_option(rate, "rate", list(found[0]))
    medians = np.array([np.median(x[rate], axis=0) for x in found])

    # Each branch is cut at the edges. Above its shift, a clade's stem is of the part around it.
    heights, branches = lay_out(nodes.parents, nodes.ages, origins[0])
    old, around = branches[:, 0, 0], own[np.maximum(nodes.parents, 0)]
    node, span = np.nonzero((edges[:-1] < old[:, None]) & (edges[1:] > nodes.ages[:, None]))
    ends = np.maximum(edges[span], nodes.ages[node]), np.minimum(edges[span + 1], old[node])
    pieces = np.transpose([ends, [heights[node]] * 2], (2, 1, 0))
    part = np.where(edges[span] < origins[own[node]], own[node], around[node])
    at_joints = medians[around, (edges.searchsorted(old) - 1).clip(0, len(edges) - 2)]
    lines = LineCollection([*pieces, *branches[:, :2]], cmap=_COLOURS, capstyle="projecting")
    lines.set(
        array=np.r_[medians[part, span], at_joints], linewidth=np.clip(110 / tree.n_tips, 0.4, 2)
    )
    ax = axes(ax)
    ax.add_collection(lines)
    is_labelled = tree.n_tips <= MOST_LABELS
    label_tips(ax, nodes.ages[nodes.n_children == 0], nodes.tip_labels if is_labelled else None)
    bar = ax.figure.colorbar(lines, ax=ax, location="left", fraction=0.04, pad=0.02)
    bar.set_label(rate.replace("_", " "))
    return age_axis(ax, origins[0], time_unit, source)
