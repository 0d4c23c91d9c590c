"""When mass extinctions and rate shifts happened."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from pymc import Model

from ..analysis.events import Events
from ..analysis.process_draws import ProcessDraws
from ..analysis.rates import span_edges
from ..analysis.support import STRENGTHS, EventSupport
from .style import (
    BLUE,
    GREEN,
    GREY,
    PURPLE,
    VERMILION,
    UnitOption,
    age_axis,
    axes,
    chosen,
    expect,
    legend,
    named,
)


class NoEventsError(ValueError):
    """There is nothing for `event_ages` to draw."""


def event_ages(
    idata: Any,
    model: Model | None = None,
    *,
    bins: Any = 100,
    var_name: str | None = None,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
) -> Axes:
    """The posterior of unknown event ages: the probability that each span holds an event.

    Mass extinctions and shifts of each rate are drawn separately. Events of fixed age that
    happen in every draw are not drawn.

    Parameters
    ----------
    idata, model, var_name
        As in `rates_through_time`.
    bins : int or array_like
        A number of equal spans, or their edges.
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional
    color, label : optional
        As in `rates`.

    Examples
    --------
    >>> ax = bd.plots.event_ages(idata, model)
    """
    drawn = ProcessDraws.of_posterior(idata, model, var_name)
    edges = span_edges(drawn, bins)
    if np.ndim(bins) == 0:
        edges *= drawn.origin_ages.max() / drawn.span
    kinds = [
        ("mass extinction", drawn.mass_extinctions(), VERMILION, "-"),
        ("speciation shift", drawn.shifts("speciation"), BLUE, "--"),
        ("extinction shift", drawn.shifts("extinction"), GREEN, ":"),
        ("fossilization shift", drawn.shifts("fossilization"), PURPLE, "-."),
    ]
    kinds = [kind for kind in kinds if kind[1].uncertain.any()]
    if not kinds:
        raise NoEventsError("The process has no shift or mass extinction of unknown age.")
    ax = axes(ax)
    highest = ax.get_ylim()[1] if ax.has_data() else 0.1  # A few stray draws must not be a peak.
    for kind, events, usual, dashes in kinds:
        colour = chosen(color, usual)
        draws, slots = np.nonzero(events.happens & events.uncertain & ~_in_every_draw(events))
        cells = np.arange(drawn.n_draws + 1), edges
        share = (np.histogram2d(draws, events.ages[draws, slots], cells)[0] > 0).mean(axis=0)
        ax.stairs(share, edges, fill=True, color=colour, alpha=0.25, linewidth=0)
        ax.stairs(
            share, edges, color=colour, linestyle=dashes, label=named(kind, label, len(kinds) == 1)
        )
        highest = max(highest, 1.05 * share.max())
    ax.set_ylim(0, highest)
    ax.set_ylabel("probability in each span")
    legend(ax)
    return age_axis(ax, edges[-1], time_unit, idata)


def _in_every_draw(events: Events) -> NDArray:
    """Sorting moves a fixed age among the slots of unknown ones, so it is known by its value."""
    ages = np.where(events.happens, events.ages, np.nan)
    return np.isin(ages, [age for age in ages[0] if (ages == age).any(axis=1).all()])


def event_support(
    support: EventSupport,
    *,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
    color: Any = None,
    label: str | None = None,
) -> Axes:
    """2 ln BF for an event in each span of a scan, with lines at 2, 6 and 10.

    Whiskers reach two Monte Carlo standard errors. Evidence against an event points down, and is
    cut off at -10.

    Parameters
    ----------
    support
        What `bd.event_support` returned.
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional
    color, label : optional
        As in `rates`.

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("simulated-mass-extinction"), "mass-extinctions")
    >>> ax = bd.plots.event_support(bd.event_support(result))
    """
    expect(support, EventSupport, "the result of bd.event_support")
    table = support.bins
    edges, values = np.r_[table["young"], table["old"].max()], table["two_log_bf"].to_numpy()
    ax = axes(ax)
    colour = chosen(color, VERMILION if "survival" in table else BLUE)
    low, high = ax.get_ylim() if ax.has_data() else (0, 0)
    alpha = 1 if color is None and label is None else 0.6
    ax.stairs(values.clip(min=0), edges, fill=True, color=colour, alpha=alpha, label=label)
    ax.stairs(
        values.clip(max=0),
        edges,
        fill=True,
        color=chosen(color, GREY),
        alpha=0.4 * alpha,
        linewidth=0,
    )
    above = table[values > 0]
    reach = 2 * above["two_log_bf_error"].fillna(0)
    middles, heights = (above["young"] + above["old"]) / 2, above["two_log_bf"]
    ax.vlines(middles, heights - reach, heights + reach, color="black", linewidth=0.6)
    for level, word in STRENGTHS.items() if low == high else ():
        ax.axhline(level, color=GREY, linewidth=0.7, linestyle=":")
        place = ax.get_yaxis_transform()
        ax.text(0.01, level, word, transform=place, va="bottom", fontsize="small", color="#444444")
    ax.axhline(0, color="black", linewidth=0.6)
    finite = np.r_[0, values[np.isfinite(values)]]
    ax.set_ylim(max(min(finite.min(), -1, low), -10), max(finite.max() + 2, 12, high))
    if label is not None:
        legend(ax)
    ax.set_ylabel(f"2 ln BF, {support.name.replace('_', ' ')}", parse_math=False)
    return age_axis(ax, edges[-1], time_unit, table)
