"""What was observed beside what was predicted, and the posterior beside the prior."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, NullLocator
from numpy.typing import NDArray
from pymc import Model

from ..analysis.convergence import scalar_draws, shown_as
from ..analysis.draws import idata_and_model, posterior_of, prior_of, record_in
from ..analysis.predictive import LEVEL, PredictiveCheck
from ..process.parameters import check_option
from ..trees import DatedTree, FossilTree
from ..trees.errors import beside
from .style import BLUE, GREY, SKY, UnitOption, age_axis, axes, expect, label_ages, legend

_N_BINS = 40
_PRIOR_DRAWS = 2000

# A prior can predict 1e100 lineages. The axis stops at this multiple of the observed number.
_REACH, _FOSSIL_REACH = 1000, 2

# The word "age" in another name is no proof of an age in the tree's unit, as "log_age" shows.
_AGES = "shift_age", "mass_extinction_age", "stem_age"

_PALE, _DARK = (SKY, 0.3), (BLUE, 0.5)
_CURVE: dict[str, Any] = {"color": "black", "linewidth": 1.5, "baseline": None}


def lineages(
    source: DatedTree | FossilTree | PredictiveCheck,
    *,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
) -> Axes:
    """Lineages through time on a log scale: those of a tree, or observed and predicted.

    The pale band holds 95% of the predicted trees at each age, and the darker one 95% of those
    with the observed number of species. With fossils there is only one band, and lineages that end
    in a fossil tip count.

    Parameters
    ----------
    source : DatedTree, FossilTree, or what `predictive_check` returned
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = bd.plots.lineages(bd.example_tree("anoles"))
    >>> ax = bd.plots.lineages(bd.predictive_check(idata, model))
    """
    kinds = DatedTree | FossilTree | PredictiveCheck
    expect(source, kinds, "a DatedTree or the result of bd.predictive_check")
    ax = axes(ax)
    ax.set_yscale("log")
    plain_log_ticks(ax.yaxis, most=7)
    ax.set_ylabel("lineages")
    if isinstance(source, DatedTree):
        # A huge tree is drawn from its oldest nodes and a sample of the rest.
        ranks = np.unique(np.geomspace(1, len(source.ages), 2000).round().astype(int))
        origin = source.stem_age or source.crown_age
        ages, counts = np.r_[origin, source.ages[-ranks], 0], np.r_[1, ranks + 1, source.n_tips]
        ax.step(ages, counts, where="post", color="black")
        return age_axis(ax, origin, time_unit)
    if isinstance(source, FossilTree):
        origin = source.stem_age or source.crown_age
        steps = np.unique(np.r_[0, source.ages, source.fossil_ages, origin])
        ax.stairs(source.lineages_through_time(steps[1:] - np.diff(steps) / 2), steps, **_CURVE)
        ax.set_ylim(bottom=0.9)
        return age_axis(ax, origin, time_unit)

    table = source.lineages
    bands = {"predicted": ("_given_tips", *_DARK)}
    if table["median_given_tips"].isna().all():
        bands = {"predicted": ("", *_PALE)}
    elif "lineages" in source.table.index:
        bands = {"predicted": ("", *_PALE), "given the tip count": bands["predicted"]}
    highest = np.fmax(table["upper"].max(), table["observed"].max())
    ax.set_ylim(0.9, 1.2 * min(highest, _REACH * table["observed"].max()))
    _draw_bands(ax, table, bands)
    return age_axis(ax, table["age"].max(), time_unit, table)


def fossils(
    check: PredictiveCheck, *, time_unit: UnitOption = None, ax: Axes | None = None
) -> Axes:
    """Fossils through time, observed and predicted: how many are at least as old as each age.

    Fossil tips and sampled ancestors both count. The pale band holds 95% of the predicted trees at
    each age. The darker one shows where the model would put as many fossils as were observed, given
    the observed lineages. Its width comes from how far the predicted trees stray from theirs.

    Parameters
    ----------
    check
        What `predictive_check` returned for a `FossilTree`.
    time_unit : str, float or False, optional
        As in `fit`, for geological time under the plot. By default the fit's; False for none.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> tree = bd.FossilTree([1, 2.5, 4], fossil_ages=[2], ancestor_ages=[0.5, 3])
    >>> with pm.Model() as model:
    ...     process = bd.BirthDeath(0.4, 0.2, fossilization=pm.Exponential("fossilization", 4))
    ...     _ = bd.ReconstructedTree("tree", process, observed=tree)
    ...     idata = pm.sample()
    >>> ax = bd.plots.fossils(bd.predictive_check(idata, model))
    """
    expect(check, PredictiveCheck, "the result of bd.predictive_check")
    if (table := check.fossils) is None:
        raise ValueError("This check is of a tree without fossils. bd.plots.lineages draws it.")
    ax = axes(ax)
    ax.set_ylabel("fossils so far")
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    total = max(table["observed"].max(), 1)
    ax.set_ylim(0, 1.05 * np.fmax(total, np.minimum(table["upper"].max(), _FOSSIL_REACH * total)))
    bands = {"predicted": ("", *_PALE)}
    if "fossils_given_lineages" in check.table.index:
        bands["given the lineages"] = ("_given_lineages", *_DARK)
    _draw_bands(ax, table, bands)
    return age_axis(ax, table["age"].max(), time_unit, check.lineages)


def _draw_bands(ax: Axes, table: pd.DataFrame, bands: dict[str, tuple[str, str, float]]) -> None:
    for label, (suffix, colour, alpha) in bands.items():
        lower, upper = table["lower" + suffix], table["upper" + suffix]
        ax.fill_between(table["age"], lower, upper, color=colour, alpha=alpha, lw=0, label=label)
    ax.plot(table["age"], table["observed"], color="black", label="observed")
    legend(ax)


def predictive(check: PredictiveCheck, statistic: str = "gamma", *, ax: Axes | None = None) -> Axes:
    """A histogram of a statistic's predicted values, with the observed one marked.

    Values beyond the axis are counted in its label.

    Parameters
    ----------
    check
        What `predictive_check` returned.
    statistic : str
        "tip_count", "gamma" or one of your own. With fossils the built-in ones are "living_tips",
        "fossil_tips" and "sampled_ancestors". `lineages` and `fossils` draw the curves.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = bd.plots.predictive(bd.predictive_check(idata, model), "tip_count")
    """
    expect(check, PredictiveCheck, "the result of bd.predictive_check")
    check_option(statistic, "statistic", list(check.predicted))
    row = check.table.loc[statistic]
    values = check.predicted[statistic].dropna().to_numpy()
    ax = axes(ax)

    log = statistic == "tip_count" or (row["observed"] > 0 and _suits_log(values))
    scaled = _scaled(np.r_[row["observed"], values], log)
    edges = _edges(*_bulk(scaled), log)
    if np.all(values % 1 == 0) and edges[-1] < 1e15:
        edges = np.unique(np.r_[np.round(edges[:-1]), np.round(edges[-1]) + 1]) - 0.5
        edges = edges[edges > 0] if log else edges
    _histogram(ax, values, edges, log, fill=True, color=SKY, label="predicted")
    bound = "at most " if row["unknown"] else ""
    label = f"observed: tail probability {bound}{beside(row['tail_probability'], LEVEL)}"
    ax.axvline(row["observed"], color="black", label=label)

    name = statistic.replace("_", " ")
    if beyond := int(row["unknown"] + ((values < edges[0]) | (values > edges[-1])).sum()):
        name += f" ({beyond:,} predicted not shown)"
    return _value_axis(ax, name, log)


def prior_posterior(
    idata: Any,
    model: Model | None = None,
    *,
    var_name: str,
    random_seed: int | np.random.Generator | None = None,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
) -> Axes:
    """Histograms of one parameter's prior and posterior, each scaled to its own peak.

    The axis covers the central 95% of the prior and 99.6% of the posterior, and is logarithmic for
    a positive parameter with a skewed prior. It is reversed if the name has the word "age".

    Parameters
    ----------
    idata
        What `pm.sample` returned, or a `Fit`. If it has no prior draws, 2,000 are made.
    model : pymc.Model, optional
    var_name : str
        A variable, or an element of one by position or coordinate, such as "speciation[0]".
    random_seed : int or numpy.random.Generator, optional
    time_unit : str, float or False, optional
        As in `fit`, for geological time under a parameter that is an age. By default `shift_age`,
        `mass_extinction_age` and `stem_age` have the fit's; False for none.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> ax = bd.plots.prior_posterior(idata, model, var_name="extinction")
    """
    source = idata
    if model is None and (record := record_in(source)) and record.stored_prior:
        prior, posterior = record.stored_prior
        known = set(prior.data_vars)
    else:
        idata, model = idata_and_model(idata, model)
        prior, posterior, known = None, posterior_of(idata), set(model.named_vars)
    names = [str(x) for x in posterior.data_vars if x in known]
    name = max((x for x in names if f"{var_name}[".startswith(f"{x}[")), key=len, default=var_name)
    check_option(name, "var_name", names)
    shown = shown_as(posterior, [name])
    asked = [plain for plain, named in shown.items() if var_name in (name, plain, named)]
    if len(asked) != 1:
        labels = list(shown.values())
        raise ValueError(f"Name one element, from {labels[0]!r} to {labels[-1]!r}.")
    if prior is None:
        prior = prior_of(idata, model, [name], _PRIOR_DRAWS, np.random.default_rng(random_seed))
    before, after = (dict(scalar_draws(x, [name]))[asked[0]] for x in (prior, posterior))
    return compare_draws(before, after, shown[asked[0]], ax, time_unit, source)


def compare_draws(
    prior: NDArray,
    posterior: NDArray,
    label: str,
    ax: Axes | None,
    time_unit: UnitOption = None,
    source: Any = None,
) -> Axes:
    """`prior_posterior` from the draws. The `source` is the fit that they came from."""
    ax = axes(ax)
    prior, posterior = prior.ravel().astype(float), posterior.ravel().astype(float)
    log = _suits_log(prior) and posterior.min() > 0
    whole = not np.any(posterior % 1)
    ends = np.quantile(_scaled(posterior, log), [0.002, 0.998])
    edges = _edges(ends[0], ends[1], log, whole=whole)
    # The outline keeps a posterior visible that is far narrower than its prior.
    style = {"facecolor": SKY, "edgecolor": BLUE, "linewidth": 0.8}
    _histogram(ax, posterior, edges, log, fill=True, label="posterior", **style)
    ends = np.r_[ends, np.quantile(_scaled(prior, log), [0.025, 0.975])]
    edges = _edges(ends.min(), ends.max(), log, _N_BINS // 2, whole=whole)
    _histogram(ax, prior, edges, log, color=GREY, linewidth=1.3, label="prior")
    _value_axis(ax, label, log)
    if "age" in label.partition("[")[0].split("_") and not ax.xaxis_inverted():
        ax.invert_xaxis()
    return label_ages(ax, label, time_unit, source if label.partition("[")[0] in _AGES else None)


def _suits_log(values: NDArray) -> bool:
    if not values.size:
        return False
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975], method="nearest")
    return bool(low > 0 and high - middle > 4 * (middle - low))


def _scaled(values: NDArray, log: bool) -> NDArray:
    with np.errstate(all="ignore"):
        scaled = np.log(values) if log else values
    return scaled[np.isfinite(scaled)]


def _bulk(values: NDArray) -> tuple[float, float]:
    """A range that holds the first value, and all but the far outliers of the others."""
    first, third = np.quantile(values, [0.25, 0.75])
    reach = 4 * (third - first) or np.inf
    near = values[(values >= first - reach) & (values <= third + reach)]
    return min(near.min(), values[0]), max(near.max(), values[0])


def _edges(
    low: float, high: float, log: bool, number: int = _N_BINS, *, whole: bool = False
) -> NDArray:
    if whole and not log and high - low < _N_BINS:
        return np.arange(np.floor(low), np.ceil(high) + 2) - 0.5
    margin = 1e-9 * (high - low) or 0.05 * abs(low) or 0.5
    edges = np.linspace(low - margin, high + margin, number + 1)
    return np.exp(edges) if log else edges


def _histogram(ax: Axes, values: NDArray, edges: NDArray, log: bool, **style: Any) -> None:
    heights = np.histogram(values, edges)[0] / np.diff(_scaled(edges, log))
    ax.stairs(heights / (heights.max() or 1), edges, **style)


def plain_log_ticks(axis: Axis, most: int = 4) -> None:
    """Ordinary numbers. On a short logarithmic axis, Matplotlib's powers of ten overlap."""

    def label(value: float, _: float) -> str:
        low, high = sorted(axis.get_view_interval())
        digit = round(value / 10 ** np.floor(np.log10(value) + 1e-9))
        decades = np.log10(high / low)
        # Fewer than two decades may hold only one power of ten, which gives no scale.
        digits = (1, 2, 5) if 3 * decades <= most else (1, 3) if decades < 2 else (1,)
        return f"{value:g}" if digit in digits else ""

    axis.set_major_formatter(label)
    axis.set_minor_formatter(label)


def _value_axis(ax: Axes, label: str, log: bool) -> Axes:
    if log:
        ax.set_xscale("log")
        if np.divide(*ax.get_xlim()[::-1]) > 100:
            ax.xaxis.set_minor_locator(NullLocator())
        else:
            plain_log_ticks(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(label, parse_math=False)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    legend(ax)
    return ax
