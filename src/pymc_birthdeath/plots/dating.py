"""A cladogram at the posterior ages of its nodes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from pymc import Model

from ..analysis import dating
from ..trees.arrays import count_children
from .phylogeny import label_tips, lay_out
from .style import BLUE, ORANGE, SKY, VERMILION, UnitOption, age_axis, axes, legend

# Tips are labelled if each has this many points of the height of the axes.
_SMALLEST_LABEL = 5


def node_ages(
    source: Any,
    model: Model | None = None,
    *,
    n_draws: int = 1000,
    var_name: str | None = None,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
) -> Axes:
    """A cladogram at its median ages, with a bar for the 95% interval of each node and fossil.

    A diamond marks a fossil that is more likely than not a sampled ancestor. Tips are labelled if
    the axes are tall enough: allow a tenth of an inch for each.

    Parameters
    ----------
    source
        A `Fit`, what `pm.sample` returned, or a whole table from `bd.node_ages`.
    model, n_draws, var_name
        As in `bd.node_ages`.
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> result = bd.fit(bd.read_cladogram("((A,B),C);", root_age=(4, 9)), "yule")
    >>> ax = bd.plots.node_ages(result, n_draws=50, time_unit="Ma")
    """
    if not isinstance(table := source, pd.DataFrame):
        table = dating.node_ages(source, model, n_draws=n_draws, var_name=var_name)
    elif "parent" not in table or not table.sort_index().index.equals(pd.RangeIndex(len(table))):
        raise TypeError("Expected a table from bd.node_ages, with all of its rows.")
    rows = table.sort_index()
    parents, ages = rows["parent"].to_numpy(), rows["median"].to_numpy()
    (heights, branches), is_tip = lay_out(parents, ages, ages[0]), count_children(parents) == 0
    ax = axes(ax)
    room = 72 * ax.bbox.height / ax.figure.dpi / is_tip.sum()
    ax.add_collection(
        LineCollection(list(branches), colors="black", linewidths=np.clip(room / 6, 0.3, 1.2))
    )
    for kind, colour in ("branching", SKY), ("fossil", ORANGE):
        if (chosen := (rows["kind"] == kind).to_numpy()).any():
            lower, upper = rows.loc[chosen, ["lower", "upper"]].to_numpy().T
            bars = ax.hlines(heights[chosen], lower, upper, colors=colour)
            bars.set(linewidth=np.clip(room / 2, 1, 5), alpha=0.7, zorder=1.5, label=f"{kind}, 95%")
    likely, size = (rows["ancestor"] > 0.5).to_numpy(), np.clip(room / 2, 1.5, 5) ** 2
    fossils = (rows["kind"] == "fossil").to_numpy() & ~likely
    ax.scatter(ages[fossils], heights[fossils], size / 2, BLUE, linewidth=0, zorder=3)
    if likely.any():
        marks = ax.scatter(ages[likely], heights[likely], size, VERMILION, marker="D", zorder=3)
        marks.set(linewidth=0, label="probably an ancestor")
    labels = rows.loc[is_tip, "label"].tolist() if room >= _SMALLEST_LABEL else None
    label_tips(ax, ages[is_tip], labels, min(0.9 * room, 8.5))
    legend(ax)
    for handle in ax.get_legend().get_lines():  # type: ignore[union-attr]
        handle.set_linewidth(4)
    return age_axis(ax, rows["upper"].max(), time_unit, table)
