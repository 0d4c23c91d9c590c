"""The plots of a `PooledFit`, whose methods describe them."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..many.pooling import tree_rates, tree_summaries
from ..many.result import PooledRecord
from ..process.parameters import check_option
from .style import (
    BLUE,
    GREY,
    VERMILION,
    UnitOption,
    age_axis,
    axes,
    chosen,
    hatch_fewer_trees,
    label_ages,
    legend,
    named,
)
from .through_time import STYLES, curve, earlier_limits, frame

_MOST_CURVES, _MOST_POINTS = 50, 200


def rates(
    pooled: PooledRecord,
    rate: str,
    ax: Axes | None,
    time_unit: UnitOption = None,
    color: Any = None,
    label: str | None = None,
) -> Axes:
    check_option(rate, "rate", list(pooled.rates["rate"].unique()))
    ax, colour, fitted = axes(ax), chosen(color, STYLES[rate][0]), pooled.fitted
    earlier, thin = earlier_limits(ax), chosen(color, "#444444")
    table = pooled.rates.query("rate == @rate")
    ages, values = curve(table)
    lower, median, upper = values.T
    ax.plot(ages, median, color=colour, linewidth=2, label=named("pooled", label, True), zorder=3)
    ax.fill_between(ages, lower, upper, color=colour, alpha=0.18, linewidth=0)

    medians = [median]
    for own in tree_rates(pooled.folder, _spaced(fitted, _MOST_CURVES).index):
        own_ages, values = curve(own[own["rate"] == rate])
        each = "each tree" if len(medians) == 1 and label is None else None
        ax.plot(own_ages, values[:, 1], color=thin, linewidth=0.5, alpha=0.5, label=each)
        medians.append(values[:, 1])
    hatch_fewer_trees(ax, table)

    frame(ax, np.concatenate(medians), np.r_[lower, upper], earlier)
    ax.set_ylabel(f"{rate.replace('_', ' ')} rate")
    legend(ax)
    return age_axis(ax, pooled.oldest_origin, time_unit, pooled)


def trees(
    pooled: PooledRecord, parameter: str | None, ax: Axes | None, time_unit: UnitOption = None
) -> Axes:
    summary = pooled.summary
    label = summary.index[0] if parameter is None else parameter
    check_option(label, "parameter", list(summary.index))
    shown = _spaced(pooled.fitted, _MOST_POINTS)
    own = pd.concat(tree_summaries(pooled.folder, shown.index)).xs(label, level="parameter")

    ax = axes(ax)
    lower, median, upper = summary.loc[label, ["lower", "median", "upper"]]
    ax.axhspan(lower, upper, color=GREY, alpha=0.15, linewidth=0)
    ax.axhline(median, color=GREY, linewidth=1.2, label="pooled")
    for status, colour, marker in ("converged", BLUE, "o"), ("unconverged", VERMILION, "x"):
        if (own_rows := shown["status"] == status).any():
            ages, rows = shown.loc[own_rows, "origin_age"], own[own_rows]
            ax.vlines(ages, rows["lower"], rows["upper"], color=colour, linewidth=0.7, alpha=0.6)
            ax.plot(ages, rows["median"], marker, color=colour, markersize=3.5, label=status)
    ax.set_ylabel(label)
    legend(ax)
    return label_ages(ax, f"{pooled.settings['start']} age of the tree", time_unit, pooled)


def _spaced(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    return rows.iloc[:: math.ceil(len(rows) / most)]
