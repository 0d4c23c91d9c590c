"""How strongly the posterior supports mass extinctions or rate shifts, and when."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pymc import Model
from scipy.special import logit

from ..geology.units import unit_of, with_unit
from ..priors.slots import Slots
from ..sampling.structure import Structure, slots_of
from .draws import by_chain, idata_and_model, pooled_in, posterior_of, record_in
from .rates import parse_bins

Scan = TypeVar("Scan")

# Kass and Raftery's words for 2 ln BF above these values.
STRONG = 6
STRENGTHS = {2: "positive", STRONG: "strong", 10: "very strong"}

_SURVIVAL_LEVELS = {"survival": 0.5, "survival_lower": 0.025, "survival_upper": 0.975}

# The standard error that a 2 ln BF above 2 may have, and the share of draws that may be full.
_LARGEST_ERROR = 1.0
_LARGEST_SHARE_FULL = 0.05


@dataclass(frozen=True, eq=False)
class EventSupport:
    """What `event_support` returns. Printing it gives the findings in words.

    Attributes
    ----------
    name : str
    bins : pandas.DataFrame
        For each span from `young` to `old`: the posterior `probability` of at least one event,
        `two_log_bf`, the `prior_probability`, and the Monte Carlo standard errors
        `probability_error` and `two_log_bf_error`. For mass extinctions, `survival` is the median
        over the events in the span, and `survival_lower` and `survival_upper` hold 95% of them.
    number : pandas.DataFrame
        For each number of events: `probability`, `probability_error` and `prior_probability`.
    events : pandas.DataFrame
        Every sampled event, with its `chain`, `draw`, `age` and, if it has one, `survival`.
    """

    name: str
    bins: pd.DataFrame
    number: pd.DataFrame
    events: pd.DataFrame

    def __str__(self) -> str:
        probability = self.number["probability"]
        best = self.bins.loc[self.bins["two_log_bf"].idxmax()]
        passed = [word for least, word in STRENGTHS.items() if best.two_log_bf > least]
        head = (
            f"{self.name}: the most probable number is {probability.idxmax()} "
            f"(probability {probability.max():.2f})."
        )
        if not passed:
            return f"{head} No span of time has a 2 ln BF above 2."
        return (
            f"{head} Support is greatest between ages {best.young:.4g} and {best.old:.4g}, where "
            f"it is {passed[-1]}: probability {best.probability:.2f}, "
            f"2 ln BF {best.two_log_bf:.1f}."
        )


def event_support(
    idata: Any, model: Model | None = None, *, name: str | None = None, bins: Any = 100
) -> EventSupport:
    r"""The evidence for events through time, from `priors.mass_extinctions` or `rate_shifts`.

    For each span of time, with p the probability of at least one event in it,

    .. math:: 2 \ln BF = 2 (\text{logit}\, p_\text{posterior} - \text{logit}\, p_\text{prior}).

    Values above 2, 6 and 10 are read as positive, strong and very strong support. Where no draw
    has an event, or every draw, the Bayes factor counts half a draw as otherwise, and is a bound.
    An upper bound is no support, and is given as at most 0; a lower one is given as at least 0.

    Parameters
    ----------
    idata
        What `pm.sample` returned, a `Fit` or a `PooledFit`.
    model : pymc.Model, optional
        The model that was sampled, if not the one in context.
    name : str, optional
        The name that the prior was given, if the model has several.
    bins : int or vector
        The number of equal spans, or the ages of their edges, youngest first.

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("simulated-mass-extinction"), "mass-extinctions")
    >>> support = bd.event_support(result, bins=[0, 9, 15, 55])
    >>> print(support.bins["old"].tolist())
    [9.0, 15.0, 55.0]
    """
    unit = unit_of(idata)
    if pooled_in(idata, model):
        return idata.event_support(name, bins=bins)
    if model is None and (record := record_in(idata)):  # A fit knows them without its model.
        idata, scans = record.idata, record.description.scans
    else:
        idata, model = idata_and_model(idata, model)
        scans = scans_of(model)
    if not scans:
        raise ValueError("The model has no bd.priors.mass_extinctions or bd.priors.rate_shifts.")
    support = support_of(posterior_of(idata), choose_scan(scans, name), bins)
    with_unit(support.bins, unit)
    return support


def choose_scan(scans: Mapping[str, Scan], name: str | None) -> Scan:
    """The scan of that name, which may be left out if there is only one."""
    if name not in scans and (name is not None or len(scans) > 1):
        raise ValueError(f"name must be one of {', '.join(map(repr, scans))}, not {name!r}.")
    return scans[name or next(iter(scans))]


def scans_of(model: Model) -> dict[str, Slots]:
    """The model's priors with an unknown number of events, by name."""
    found = (slots_of(scan.count) for scan in Structure(model).scans)
    return {slots.name: slots for slots in filter(None, found)}


def support_of(posterior: xr.Dataset, slots: Slots, bins: Any = 100) -> EventSupport:
    """`event_support` for one set of slots."""
    counts, ages, sizes = by_chain(posterior, [slots.count, slots.ages, slots.sizes])
    used = np.arange(slots.most) < counts[..., None]
    chain, draw, _ = np.nonzero(used)
    events = pd.DataFrame({"chain": chain, "draw": draw, "age": ages[used]})
    if slots.survival:
        events["survival"] = sizes[used]

    numbers = np.arange(slots.most + 1)
    number = pd.DataFrame(
        [_share(counts == n) for n in numbers],
        pd.Index(numbers, name="number"),
        ["probability", "probability_error"],
    ).assign(prior_probability=slots.count_prior)

    edges = _edges(bins, slots.span)
    missed = 1 - slots.shares_between(edges)
    prior = 1 - missed[:, None] ** numbers @ slots.count_prior
    places = edges.searchsorted(events["age"]) - 1
    held = np.zeros((len(edges) + 1, *counts.shape), dtype=bool)  # Two more for ages outside.
    held[places, chain, draw] = True
    probability, error = np.transpose([_share(draws) for draws in held[: len(prior)]])
    table = bins_table(edges, probability, error, prior, counts.size, events)
    return EventSupport(slots.name, table, number, events)


def two_log_bf(probability: NDArray, prior: NDArray, n_draws: Any) -> NDArray:
    """The Bayes factor that `event_support` defines, from the share of draws that have an event."""
    value = 2 * (logit(_bounded(probability, n_draws)) - logit(prior))
    # In a short span, half a draw is more than the prior expects. It must not pass for support.
    bounds = [np.fmin(value, 0), np.fmax(value, 0)]
    return np.select([probability == 0, probability == 1], bounds, value)


def bins_table(
    edges: NDArray,
    probability: NDArray,
    error: NDArray,
    prior: NDArray,
    n_draws: Any,
    events: pd.DataFrame,
) -> pd.DataFrame:
    """`EventSupport.bins`, from each span's probability, its error and its prior probability."""
    bounded = _bounded(probability, n_draws)
    columns = {
        "young": edges[:-1],
        "old": edges[1:],
        "probability": probability,
        "two_log_bf": two_log_bf(probability, prior, n_draws),
        "prior_probability": prior,
        "probability_error": error,
        "two_log_bf_error": 2 * error / (bounded * (1 - bounded)),
    }
    if "survival" not in events:
        return pd.DataFrame(columns)
    by_span = events["survival"].groupby(edges.searchsorted(events["age"]) - 1)
    survival = {name: by_span.quantile(level) for name, level in _SURVIVAL_LEVELS.items()}
    return pd.DataFrame(columns).assign(**survival)


def doubts(support: EventSupport) -> Iterator[str]:
    """Reasons not to report a scan, in words."""
    bins, event = support.bins, support.name.replace("_", " ")
    # Near certainty the Bayes factor is as uncertain as it is large, and no conclusion changes.
    strong = bins["probability"] - 2 * bins["probability_error"] > 0.9
    errors = bins["two_log_bf_error"][(bins["two_log_bf"] > 2) & ~strong]
    if errors.max() > _LARGEST_ERROR:
        worst = bins.loc[errors.idxmax()]
        yield (
            f"The 2 ln BF of a {event} between ages {worst.young:.4g} and {worst.old:.4g} is "
            f"{worst.two_log_bf:.1f}, with a Monte Carlo error of {errors.max():.1f}. Use more "
            "draws."
        )
    full = support.number["probability"].iloc[-1]
    if full > _LARGEST_SHARE_FULL:
        yield (
            f"{full:.0%} of the draws have {support.number.index[-1]} {event}s, which is as many "
            "as the prior allows. Raise the expected number of events."
        )


def _bounded(probability: NDArray, n_draws: Any) -> NDArray:
    return probability.clip(0.5 / n_draws, 1 - 0.5 / n_draws)


def _edges(bins: Any, span: tuple[float, float]) -> NDArray:
    """Ascending edges, without the spans in which the prior allows no event."""
    youngest_age, oldest_age = span
    edges = parse_bins(bins, oldest_age, clip=True)
    if edges[-1] <= youngest_age:
        raise ValueError(f"The prior allows no event younger than {youngest_age:g}, as in {bins}.")
    return edges[max(edges.searchsorted(youngest_age, side="right") - 1, 0) :]


def _share(happened: NDArray) -> tuple[float, float]:
    """The share of (chain, draw) in which something happened, and its standard error."""
    share = float(happened.mean())
    if share in (0, 1) or happened.shape[1] < 4:
        return share, 0.5 / happened.size if share in (0, 1) else np.nan
    size = float(az.ess(happened.astype(float), method="mean"))
    return share, np.sqrt(share * (1 - share) / min(size, happened.size))
