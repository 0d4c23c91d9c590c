"""The number of species through time, over the lineages of the tree."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pymc import Model

from ..analysis.diversity import past_diversity, seen_lineages
from ..analysis.draws import pooled_in
from ..analysis.process_draws import ProcessDraws
from .checks import plain_log_ticks
from .style import BLUE, UnitOption, age_axis, axes, chosen, hatch_fewer_trees, legend, named

# Fast turnover can put the band very high. The axis stops at this multiple of the highest median.
_REACH = 100


def diversity(
    source: Any,
    model: Model | None = None,
    *,
    n_draws: int = 1000,
    var_name: str | None = None,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
) -> Axes:
    """Species alive through time on a log scale: the median, a 95% band and the tree's lineages.

    The axis stops at 100 times the highest median, so a wider band runs off it.

    Parameters
    ----------
    source
        A fit, what `pm.sample` returned, or a table from `past_diversity`. A table or a pooled fit
        is drawn without the tree's lineages.
    model, n_draws, var_name
        As in `past_diversity`.
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional
    color, label : optional
        As in `rates`.

    Examples
    --------
    >>> ax = bd.plots.diversity(idata, model)
    """
    drawn = None
    if isinstance(table := source, pd.DataFrame):
        needed = ["age", "lower", "median", "upper"]
        if table.empty or not set(needed) <= set(table):
            raise TypeError(f"Expected a table from bd.past_diversity, with the columns {needed}.")
    else:
        table = past_diversity(source, model, n_draws=n_draws, var_name=var_name)
        if not pooled_in(source):
            drawn = ProcessDraws.of_posterior(source, model, var_name, one_tree=True).thinned(101)
    rows = table.sort_values("age")
    ax, colour = axes(ax), chosen(color, BLUE)
    earlier = ax.get_ylim()[1] if ax.has_data() else 0
    ax.fill_between(
        rows["age"], rows["lower"], rows["upper"], color=colour, alpha=0.18, linewidth=0
    )
    ax.plot(rows["age"], rows["median"], color=colour, label=named("species alive", label, True))
    if drawn is not None:  # At the same ages, so that the two coincide where no species is unseen.
        ages, parts = rows["age"].to_numpy(), drawn.parts.values() or [drawn]
        by_part = (seen_lineages(x.likelihood.lineages(x), ages, x) for x in parts)
        counts = np.median(sum(by_part), axis=0)
        words = "lineages in the tree"
        is_new = words not in ax.get_legend_handles_labels()[1]
        ax.plot(rows["age"], counts, "--", color="black", linewidth=1.2, label=words * is_new)
    hatch_fewer_trees(ax, rows)
    highest = np.clip(rows["upper"].max(), 2, _REACH * max(rows["median"].max(), 1))
    ax.set_ylim(0.9, max(1.2 * highest, earlier))
    ax.set_yscale("log")
    plain_log_ticks(ax.yaxis, most=7)
    ax.set_ylabel("species")
    legend(ax)
    return age_axis(ax, rows["age"].max(), time_unit, table)
