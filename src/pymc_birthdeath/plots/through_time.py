"""Tables of rates through time, as curves."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray
from pymc import Model

from ..analysis.identifiability import FITTED
from ..analysis.rates import N_SPANS, rates_through_time
from ..process.parameters import check_option
from ..trees.parts import TOTAL
from .style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    UnitOption,
    age_axis,
    axes,
    chosen,
    hatch_fewer_trees,
    legend,
    named,
)

STYLES = {
    "speciation": (BLUE, "-"),
    "extinction": (VERMILION, "--"),
    "net_diversification": (GREEN, "-."),
    "fossilization": (PURPLE, ":"),
    "pulled_speciation": (BLUE, "--"),
    "pulled_diversification": (GREEN, "-"),
}
_COLOURS = BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY
_DASHES = "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2))

# Where the tree says little, a band can be a thousand times as high as the medians. The axis
# stops at this multiple of them.
_REACH = 4


def rates(
    source: Any,
    model: Model | None = None,
    *,
    rate: str | Sequence[str] | None = None,
    var_name: str | None = None,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
) -> Axes:
    """Rates through time: posterior medians with their central 95% bands.

    The axis stops at four times the highest median, so a wider band runs off it.

    Parameters
    ----------
    source
        A fit, what `pm.sample` returned, or a table from `rates_through_time`, `average_rates`,
        `pulled_rates` or `rates.csv`. A table keeps the level of its intervals.
    model, var_name
        As in `rates_through_time`.
    rate : str or list of str, optional
        Which rates of the table to draw. By default all but "net_diversification", and but an
        extinction rate that is always 0. With clades it is one, "speciation" by default, which is
        drawn for each part.
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional
    color, label : optional
        A colour for all the curves, and a name in the legend, so that two fits can share the axes.

    Examples
    --------
    >>> ax = bd.plots.rates(idata, model, rate="net_diversification")
    """
    is_table = isinstance(source, pd.DataFrame)
    table = source if is_table else rates_through_time(source, model, var_name=var_name)
    _check_table(table, "rates_through_time or bd.pulled_rates")
    if "history" in table and table["history"].nunique() > 1:
        raise ValueError("This table holds several histories. Draw it with bd.plots.histories.")
    if "clade" in table and table["clade"].nunique() > 1:
        return _compared(table, "clade", _one(rate), TOTAL, time_unit, ax, color, label)
    groups = dict(list(table.groupby("rate", sort=False)))
    if rate is None:
        absent = "extinction" in groups and not groups["extinction"]["upper"].any()
        hidden = {"net_diversification", "extinction" if absent else ""}
        rate = [name for name in groups if name not in hidden] or list(groups)
    names = [rate] if isinstance(rate, str) else list(rate)
    for name in names:
        check_option(name, "rate", list(groups))

    ax = axes(ax)
    earlier = earlier_limits(ax)
    for name in names:
        colour, dashes = STYLES.get(name, (GREY, "-"))
        _draw(
            ax,
            groups[name],
            named(name.replace("_", " "), label, len(names) == 1),
            chosen(color, colour),
            dashes,
            band=True,
        )
    shown = table[table["rate"].isin(names)]
    frame(ax, shown["median"], shown[["lower", "upper"]], earlier)
    hatch_fewer_trees(ax, table)
    ax.set_ylabel("rate per lineage")
    legend(ax)
    return age_axis(ax, table["old"].max(), time_unit, table)


def histories(
    table: pd.DataFrame,
    rate: str = "speciation",
    *,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
) -> Axes:
    """One rate of several congruent histories: their medians, and the fitted one's 95% band.

    Parameters
    ----------
    table : pandas.DataFrame
        From `congruent_histories`.
    rate : {"speciation", "extinction", "net_diversification"}
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = bd.plots.histories(bd.congruent_histories(idata, model), "extinction")
    """
    _check_table(table, "congruent_histories", "history")
    return _compared(table, "history", rate, FITTED, time_unit, ax)


def _one(rate: str | Sequence[str] | None) -> str:
    if not isinstance(rate, str | None) and len(rate) != 1:
        raise ValueError("With clades, draw one rate at a time, or one part with var_name.")
    return rate or "speciation" if isinstance(rate, str | None) else rate[0]


def _compared(
    table: pd.DataFrame,
    column: str,
    rate: str,
    main: str,
    time_unit: UnitOption,
    ax: Axes | None,
    color: Any = None,
    label: str | None = None,
) -> Axes:
    """Draw one rate of each history or clade. The `main` one is black."""
    check_option(rate, "rate", list(table["rate"].unique()))
    shown = table[table["rate"] == rate]
    ax = axes(ax)
    earlier = earlier_limits(ax)
    styles = zip(cycle(_COLOURS), cycle(_DASHES))
    for name, rows in shown.groupby(column, sort=False):
        colour, dashes = ("black", "-") if name == main else next(styles)
        _draw(
            ax,
            rows,
            named(str(name), label),
            chosen(color, colour),
            dashes,
            band=(name == main) == (column == "history"),
        )
    band = shown.loc[(shown[column] == main) == (column == "history"), ["lower", "upper"]]
    frame(ax, shown["median"], band, earlier)
    ax.set_ylabel(f"{rate.replace('_', ' ')} rate")
    legend(ax, ncols=2)
    return age_axis(ax, table["old"].max(), time_unit, table)


def curve(rows: pd.DataFrame, *, steps: bool = False) -> tuple[NDArray, NDArray]:
    """Ages, and the lower, median and upper value at each: as steps, or through the middles."""
    edges, values = rows[["young", "old"]].to_numpy(), rows[["lower", "median", "upper"]].to_numpy()
    if steps:
        return edges.ravel(), values.repeat(2, axis=0)
    ages = np.r_[edges[0, 0], edges.mean(axis=1), edges[-1, 1]]
    return ages, np.pad(values, [(1, 1), (0, 0)], "edge")


def _check_table(table: Any, function: str, *further: str) -> None:
    needed = {"rate", "young", "old", "lower", "median", "upper", *further}
    if not isinstance(table, pd.DataFrame) or table.empty or not needed <= set(table):
        raise TypeError(f"Expected a table from bd.{function}, with the columns {sorted(needed)}.")


def _draw(
    ax: Axes, rows: pd.DataFrame, label: str, colour: Any, dashes: Any, *, band: bool
) -> None:
    """A few spans as steps, and many as a line through their middles."""
    ages, values = curve(rows, steps=len(rows) < N_SPANS)
    if band:
        ax.fill_between(ages, values[:, 0], values[:, 2], color=colour, alpha=0.18, linewidth=0)
    ax.plot(ages, values[:, 1], color=colour, linestyle=dashes, label=label)


def frame(ax: Axes, medians: Any, bands: Any, earlier: tuple[float, float] = (0, 0)) -> None:
    """Set the range of the rates, which takes in 0 and the earlier range."""
    centre, outer = _finite(medians), _finite(bands)
    reach = _REACH * (np.abs(centre).max() or np.inf)
    limits = np.r_[centre, outer.clip(-reach, reach)]
    low, high = limits.min(), limits.max()
    margin = 0.04 * (high - low or 1)
    ax.set_ylim(min(low - margin, earlier[0]), max(high + margin, earlier[1]))
    ax.yaxis.set_major_formatter(lambda y, _: f"{y:.6g}")  # An offset would hit the legend.
    if low < 0:
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)


def _finite(values: Any) -> NDArray:
    """The finite values, and 0."""
    array = np.ravel(values)
    return np.r_[0.0, array[np.isfinite(array)]]


def earlier_limits(ax: Axes) -> tuple[float, float]:
    """The range that these axes need already, or any that share their scale."""
    drawn = any(other.has_data() for other in ax.get_shared_y_axes().get_siblings(ax))
    return ax.get_ylim() if drawn else (0, 0)
