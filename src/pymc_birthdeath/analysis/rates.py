"""Rates through time, as a table, for any model."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc import Model

from ..geology.units import unit_of, with_unit
from ..limits import MOST, within_limit
from ..process.parameters import constant_value, whole_number
from ..trees.arrays import finite_vector
from ..trees.parts import TOTAL
from .convergence import LEVEL, SUMMARY_COLUMNS, describe_draws, levels_of
from .draws import pooled_in
from .process_draws import ProcessDraws

N_SPANS = 100

# The last is there only with fossils.
RATES = ("speciation", "extinction", "net_diversification", "fossilization")


def rates_through_time(
    idata: Any,
    model: Model | None = None,
    *,
    bins: int | ArrayLike | None = None,
    var_name: str | None = None,
    level: float = LEVEL,
) -> pd.DataFrame:
    """The posterior of speciation λ, extinction μ and net diversification λ - μ through time.

    Mass extinctions are not included. A process that leaves fossils has `fossilization` too.

    Parameters
    ----------
    idata
        What `pm.sample` returned, a `Fit` or a `PooledFit`.
    model : pymc.Model, optional
        The model that was sampled, if not the one in context.
    bins : int or array_like, optional
        A number of equal spans between the present and the origin, or their ascending edges. By
        default the spans are the epochs where the rates are constant between fixed ages, and 100
        equal ones otherwise. An unknown origin counts at the youngest of its draws.
    var_name : str, optional
        In a model with several processes, the variable whose process is meant, such as "birds",
        or "trees[2]" for a member of a batch. A clade's name, or "backbone", gives just that part.
    level : float
        The probability between `lower` and `upper`.

    Returns
    -------
    pandas.DataFrame
        A row for each `rate` and span. The span lies between the ages `young` and `old`, and the
        rate at its middle has a `mean`, `sd`, `lower`, `median` and `upper`. With
        clades, the column `clade` names each part, and "total" is their mean over the lineages of
        the tree.

    Examples
    --------
    >>> table = bd.rates_through_time(idata, model, bins=3)
    >>> table.query("rate == 'speciation'")["old"].tolist()
    [2.0, 4.0, 6.0]
    """
    levels_of(level)
    if pooled := pooled_in(idata, model):
        return with_unit(pooled.rates_in(bins, var_name, level), unit_of(idata))
    drawn = ProcessDraws.of_posterior(idata, model, var_name)
    if drawn.parts:
        return with_unit(_by_part(drawn, bins, level), unit_of(idata))
    edges = span_edges(drawn, bins)
    return with_unit(rate_table(rates_by_draw(drawn, middles(edges)), edges, level), unit_of(idata))


def rate_draws(
    idata: Any,
    model: Model | None = None,
    *,
    ages: ArrayLike | None = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """The rates of each draw at some ages, for intervals of your own or for CRABS.

    Parameters
    ----------
    idata, model, var_name
        As in `rates_through_time`. With clades, the rates are by default their "total".
    ages : array_like, optional
        Between 0 and the origin. The default is 101 evenly spaced ones, with both of those.

    Returns
    -------
    pandas.DataFrame
        A row for each `draw`, with the chains one after another, and a column for each `rate` and
        `age`. A pooled fit has some draws of each `tree`, which are NaN beyond its origin.

    Examples
    --------
    >>> draws = bd.rate_draws(idata, model, ages=[0, 5])["speciation"]
    >>> slowed = (draws[0] < draws[5]).mean()
    """
    if pooled := pooled_in(idata, model):
        ages = parse_ages(ages, pooled.oldest_origin)
        tables = {k: _by_age(x, ages) for k, x in pooled.rates_by_tree(ages, var_name)}
        return with_unit(pd.concat(tables, names=["tree"]), unit_of(idata))
    drawn = ProcessDraws.of_posterior(idata, model, var_name)
    ages = parse_ages(ages, drawn.span)
    return with_unit(_by_age(rates_by_draw(drawn, ages), ages), unit_of(idata))


def _by_age(rates: Mapping[str, NDArray], ages: NDArray) -> pd.DataFrame:
    columns = pd.MultiIndex.from_product([list(rates), ages], names=["rate", "age"])
    return pd.DataFrame(np.hstack(list(rates.values())), columns=columns).rename_axis("draw")


def _by_part(drawn: ProcessDraws, bins: Any, level: float) -> pd.DataFrame:
    """Each part's rates since its origin, and their mean over the tree's lineages."""
    edges, tables = parse_bins(N_SPANS if bins is None else bins, drawn.span), {}
    for name, part in drawn.parts.items():
        oldest = part.origin_ages.max()
        own = np.unique(edges.clip(None, oldest)) if bins is not None else span_edges(part, None)
        if len(own) > 1:
            tables[name] = rate_table(named_rates(*rates_at(part, middles(own))), own, level)
    tables[TOTAL] = rate_table(rates_by_draw(drawn, middles(edges)), edges, level)
    return pd.concat(tables, names=["clade"]).reset_index(level=0).reset_index(drop=True)


def rates_by_draw(drawn: ProcessDraws, ages: NDArray) -> dict[str, NDArray]:
    """The named rates by draw and age. Those of a tree in parts are means over its lineages."""
    if not drawn.parts:
        return named_rates(*rates_at(drawn, ages))
    sums, number = 0.0, 0.0
    for part in drawn.parts.values():
        counts = np.array([x._count_lineages(ages, "left") for x in part.likelihood.lineages(part)])
        rates = np.array(rates_at(part, ages.clip(None, part.origin_ages.max())))
        sums, number = sums + counts * rates, number + counts
    return named_rates(*np.divide(sums, number))


def rates_at(drawn: ProcessDraws, ages: NDArray) -> list[NDArray]:
    """The rates of speciation, extinction and any fossilization, by draw and age."""
    when = pt.constant(ages)
    tensors = [rate._at(when) + 0 * when for rate in drawn.process.lineage_rates.values()]
    return drawn.values(tensors, [1] * len(tensors))


def named_rates(births: NDArray, deaths: NDArray, *fossils: NDArray) -> dict[str, NDArray]:
    """The rates and the net rate, by the names in `RATES`."""
    return dict(zip(RATES, (births, deaths, births - deaths, *fossils), strict=False))


def middles(edges: NDArray) -> NDArray:
    return (edges[1:] + edges[:-1]) / 2


def span_edges(drawn: ProcessDraws, bins: Any, fewest_epochs: int = 1) -> NDArray:
    """The edges that `bins` asks for. By default they are those of enough fixed epochs."""
    if bins is None:
        epochs = _fixed_epochs(drawn)
        if epochs is not None and len(epochs) > fewest_epochs:
            return epochs
        bins = N_SPANS
    return parse_bins(bins, drawn.span)


def parse_bins(bins: Any, oldest_age: float, *, clip: bool = False) -> NDArray:
    """The edges of a number of equal spans, or those given. With `clip`, some may be older."""
    within_limit(np.size(bins) - 1 if np.ndim(bins) else bins, "bins")
    if np.ndim(bins) == 0:
        return np.linspace(0, oldest_age, whole_number(bins, "bins", 1) + 1)
    edges = np.array(bins, dtype=np.float64)
    if clip and edges.ndim == 1 and np.all(np.diff(edges) > 0):
        edges = np.unique(np.minimum(edges, oldest_age))
    if edges.ndim > 1 or len(edges) < 2 or not (edges[0] >= 0 and np.all(np.diff(edges) > 0)):
        raise ValueError(
            "bins must be a number of spans, or two or more ages that ascend between 0 and "
            f"{oldest_age:g}, not {bins}."
        )
    if edges[-1] > oldest_age:
        raise ValueError(
            f"bins reach back to {edges[-1]:.10g}, beyond the origin at {oldest_age:.10g}."
        )
    return edges


def parse_ages(given: ArrayLike | None, origin_age: float) -> NDArray:
    """Check some ages. By default they are the edges of the usual spans."""
    if given is None:
        return np.linspace(0, origin_age, N_SPANS + 1)
    try:
        ages = finite_vector(given if np.ndim(given) else np.ravel(given), "ages")
    except ValueError as error:
        raise ValueError(str(error)) from None  # It is no fault of a tree.
    if not 0 < len(ages) <= MOST["bins"]:
        raise ValueError(f"Give between 1 and {MOST['bins']:,} ages, not {len(ages):,}.")
    if ages.min() < 0:
        raise ValueError(f"ages are times before the present, and {ages.min():g} is negative.")
    if ages.max() > origin_age:
        raise ValueError(
            f"ages reach back to {float(ages.max())!r}, beyond the origin at {origin_age!r}."
        )
    return ages


def rate_table(rates: Mapping[str, NDArray], edges: NDArray, level: float = LEVEL) -> pd.DataFrame:
    """The table of named rates, each given by draw and span."""
    table = span_table(edges, rates)
    table[SUMMARY_COLUMNS] = np.vstack([describe_draws(x, level) for x in rates.values()])
    return table


def mixture_table(
    parts: Iterable[tuple[float, Mapping[str, NDArray]]],
    edges: NDArray,
    level: float,
    of_trees: bool,
) -> pd.DataFrame:
    """The table of a mixture, from each part's weight and rates. NaN keeps one out of a span.

    In a mixture `of_trees`, the weights of each sum to 1, and a column counts those in the span.
    """
    weights, rates = zip(*parts, strict=True)
    sizes = [len(x["speciation"]) for x in rates]
    draws = np.vstack([np.hstack(list(x.values())) for x in rates])
    shares = np.repeat(np.divide(weights, sizes), sizes)[:, None] * ~np.isnan(draws)
    reached = shares.any(axis=0)
    draws, shares = np.nan_to_num(draws[:, reached]), shares[:, reached]
    mean = np.average(draws, axis=0, weights=shares)
    spread = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=shares))
    ends = np.quantile(draws, levels_of(level), axis=0, weights=shares, method="inverted_cdf")
    table = span_table(edges, rates[0])[reached].reset_index(drop=True)
    table[SUMMARY_COLUMNS] = np.c_[mean, spread, ends.T]
    return table.assign(trees=shares.sum(axis=0).round().astype(int)) if of_trees else table


def span_table(edges: NDArray, names: Iterable[str]) -> pd.DataFrame:
    """The first columns of that table, which has a row for each rate and span."""
    rows = [(name, *span) for name in names for span in pairwise(edges)]
    return pd.DataFrame(rows, columns=["rate", "young", "old"])


def _fixed_epochs(drawn: ProcessDraws) -> NDArray | None:
    rates = drawn.process.lineage_rates.values()
    edges = [np.array([0, drawn.span])]
    for vector in (vector for rate in rates for vector in rate._breaks):
        if (ages := constant_value(vector)) is None:
            return None
        edges.append(drawn.pick(ages[None], 1)[0].clip(0, drawn.span))
    return np.unique(np.concatenate(edges)) if all(rate._stepwise for rate in rates) else None
