"""The plots of a `PooledFit`, whose methods describe them."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..many.pooling import tree_rates, tree_summaries
from ..many.record import RATES
from ..many.result import PooledFit
from ..process.parameters import check_option
from .style import BLUE, GREEN, GREY, VERMILION, age_axis, axes, legend

_COLOURS = dict(zip(RATES, (BLUE, VERMILION, GREEN), strict=True))
_MOST_CURVES, _MOST_POINTS = 50, 200

# As for one tree, the axis stops at this multiple of the medians.
_REACH = 4


def rates(pooled: PooledFit, rate: str, ax: Axes | None) -> Axes:
    check_option(rate, "rate", list(RATES))
    ax, colour, fitted = axes(ax), _COLOURS[rate], pooled._fitted
    table = pooled.rates().query("rate == @rate")
    ages, (lower, median, upper) = _curves(table)
    ax.plot(ages, median, color=colour, linewidth=2, label="pooled", zorder=3)
    ax.fill_between(ages, lower, upper, color=colour, alpha=0.18, linewidth=0)

    medians = [median]
    for own in tree_rates(pooled._folder, _spaced(fitted, _MOST_CURVES).index):
        own_ages, (_, own_median, _) = _curves(own[own["rate"] == rate])
        label = "each tree" if len(medians) == 1 else None
        ax.plot(own_ages, own_median, color="#444444", linewidth=0.5, alpha=0.5, label=label)
        medians.append(own_median)
    youngest, oldest = fitted["origin_age"].min(), fitted["origin_age"].max()
    if table["trees"].min() < len(fitted):
        part = ax.axvspan(youngest, oldest, label="only some trees", zorder=0, hatch="///")
        part.set(facecolor="none", edgecolor="#cccccc", linewidth=0)

    _limit(ax, np.concatenate(medians), np.r_[0, lower, upper])
    ax.set_ylabel(f"{rate.replace('_', ' ')} rate")
    legend(ax)
    return age_axis(ax, oldest)


def trees(pooled: PooledFit, parameter: str | None, ax: Axes | None) -> Axes:
    summary = pooled.summary()
    label = summary.index[0] if parameter is None else parameter
    check_option(label, "parameter", list(summary.index))
    shown = _spaced(pooled._fitted, _MOST_POINTS)
    own = pd.concat(tree_summaries(pooled._folder, shown.index)).xs(label, level="parameter")

    ax = axes(ax)
    lower, median, upper = summary.loc[label, ["lower", "median", "upper"]]
    ax.axhspan(lower, upper, color=GREY, alpha=0.15, linewidth=0)
    ax.axhline(median, color=GREY, linewidth=1.2, label="pooled")
    for status, colour, marker in ("converged", BLUE, "o"), ("unconverged", VERMILION, "x"):
        if (chosen := shown["status"] == status).any():
            ages, rows = shown.loc[chosen, "origin_age"], own[chosen]
            ax.vlines(ages, rows["lower"], rows["upper"], color=colour, linewidth=0.7, alpha=0.6)
            ax.plot(ages, rows["median"], marker, color=colour, markersize=3.5, label=status)
    ax.set_xlabel(f"{pooled._settings['start']} age of the tree")
    ax.set_ylabel(label)
    legend(ax)
    return ax


def _spaced(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    return rows.iloc[:: math.ceil(len(rows) / most)]


def _curves(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Through the middles of the spans, and level to both ends."""
    young, old = rows["young"].to_numpy(), rows["old"].to_numpy()
    values = rows[["lower", "median", "upper"]].to_numpy().T
    return np.r_[young[0], (young + old) / 2, old[-1]], np.pad(values, [(0, 0), (1, 1)], "edge")


def _limit(ax: Axes, medians: np.ndarray, band: np.ndarray) -> None:
    reach = _REACH * (np.abs(medians).max() or np.inf)
    values = np.r_[medians, band.clip(-reach, reach)]
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    margin = 0.04 * (high - low or 1)
    ax.set_ylim(low - margin, high + margin)
    if low < 0:
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
