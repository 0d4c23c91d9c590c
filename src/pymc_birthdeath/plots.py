"""The report's figures. The present is on the right, and the colours are Okabe and Ito's."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

from .trees import DatedTree

_BLUE, _VERMILION = "#0072B2", "#D55E00"
_RATE_STYLES = {"speciation": (_BLUE, "-"), "extinction": (_VERMILION, "--")}


def plot_rates(rates: pd.DataFrame, ax: Axes) -> Axes:
    """Median speciation and extinction rates with their 95% bands, from `Fit.rates`."""
    for name, (colour, line) in _RATE_STYLES.items():
        rows = rates[rates["rate"] == name]
        if not rows["upper"].any():
            continue
        ages = np.r_[0, (rows["young"] + rows["old"]) / 2, rows["old"].max()]
        lower, median, upper = (np.pad(rows[x], 1, "edge") for x in ("lower", "median", "upper"))
        ax.fill_between(ages, lower, upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(ages, median, color=colour, linestyle=line, label=name)
    ax.set_ylim(0, ax.get_ylim()[1] * 1.15)
    ax.set_ylabel("rate per lineage and time unit")
    ax.legend(frameon=False, loc="upper right", ncols=2)
    return _age_axis(ax, rates["old"].max())


def plot_lineages(tree: DatedTree, origin_age: float, ax: Axes) -> Axes:
    """The tree's lineages through time, on a log scale."""
    # A huge tree is drawn from its oldest nodes and a sample of the rest.
    ranks = np.unique(np.geomspace(1, len(tree.ages), 2000).round().astype(int))
    ages, counts = np.r_[tree.ages[-ranks], 0], np.r_[ranks + 1, tree.n_tips]
    ax.step(np.r_[origin_age, ages], np.r_[1, counts], where="post", color="black")
    ax.set_yscale("log")
    ax.set_ylabel("lineages")
    return _age_axis(ax, origin_age)


def plot_posterior(draws: NDArray, label: str, ax: Axes, *, is_age: bool = False) -> Axes:
    """A histogram of one parameter's draws, without the most extreme 0.4%."""
    low, high = np.quantile(draws, [0.002, 0.998])
    ax.hist(draws.ravel(), bins=50, range=(low, high), color=_BLUE)
    ax.set_xlabel(label)
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=4)
    ax.spines[["left", "top", "right"]].set_visible(False)
    if is_age:
        ax.invert_xaxis()
    return ax


def _age_axis(ax: Axes, oldest: float) -> Axes:
    ax.set_xlim(oldest * 1.01, 0)
    ax.set_xlabel("age")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
