"""What a tree of living species can and cannot tell: it depends on the process only through F."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc import Model
from pytensor.tensor import TensorVariable
from scipy import ndimage

from ..geology.units import unit_of, with_unit
from ..process.arrays import at_ages
from ..process.core import Process
from ..process.logspace import is_log_zero
from ..process.parameters import whole_number
from ..process.rates import Rate, RateLike, as_rate
from ..process.smooth_rates import PiecewiseLinear
from ..process.timeline import Place
from .events import Events
from .process_draws import ProcessDraws
from .rates import N_SPANS, middles, named_rates, rate_table, rates_at, span_edges

FITTED = "fitted"

# Smooth rates are integrated well while R changes by about this much in a step.
_CHANGE_PER_STEP = 3
_FEWEST_STEPS, _MOST_STEPS = 32, 512

# A scan's mass extinctions are gathered into runs of bins that often hold one. Two events expected
# at uniform ages, which is CoMET's prior, give each bin a probability of 0.095.
_N_BINS, _OFTEN = 20, 0.15
_NOTABLE_SHARE = 0.05
_DRAWS_TO_CHECK = 1000


def pulled_rates(
    idata: Any,
    model: Model | None = None,
    *,
    bins: int | ArrayLike | None = None,
    n_draws: int = 1000,
    var_name: str | None = None,
) -> pd.DataFrame:
    r"""The pulled speciation and diversification rates, which all congruent histories share.

    With F as in `BirthDeath`, and S the chance that a lineage has sampled descendants, they are

    .. math:: λ_p = F'/F = λ S, \qquad r_p = F''/F' = λ - μ + λ'/λ.

    Each is averaged over a span. An abrupt event is an impulse in :math:`r_p`, so it adds
    :math:`\ln(λ_{old} / λ_{young})` or ln(survival), over the width, to the span that holds it. On
    an edge, that is the older span. :math:`r_p` is NaN where λ is 0.

    Parameters
    ----------
    idata, model, var_name
        As in `rates_through_time`.
    bins : int or array_like, optional
        A number of equal spans, or their edges. By default they are the epochs if there are ten
        or more between fixed ages, and 100 equal spans otherwise.
    n_draws : int
        Use at most this many draws, evenly spaced.

    Returns
    -------
    pandas.DataFrame
        Laid out as by `rates_through_time`, with `pulled_speciation` and `pulled_diversification`.

    Examples
    --------
    >>> ax = bd.plots.rates(bd.pulled_rates(idata, model))
    """
    drawn = _of_living(_thinned(idata, model, var_name, n_draws))
    edges = span_edges(drawn, bins, fewest_epochs=10)
    # An event that is on an edge but for rounding must fall to the same side of it every time.
    log_f, log_slope = at_ages(drawn.timeline(), edges * (1 - 1e-12), _log_f_and_slope)
    log_slope[is_log_zero(log_slope)] = np.nan
    means = [np.diff(x) / np.diff(edges) for x in (log_f, log_slope)]
    table = rate_table({"pulled_speciation": means[0], "pulled_diversification": means[1]}, edges)
    return with_unit(table, unit_of(idata))


def congruent_histories(
    idata: Any,
    model: Model | None = None,
    *,
    extinction: Mapping[str, RateLike | Rate] | None = None,
    bins: int | ArrayLike = N_SPANS,
    n_draws: int = 1000,
    var_name: str | None = None,
) -> pd.DataFrame:
    r"""Other histories of speciation and extinction that fit the tree exactly as well.

    For any extinction rate μ*, with :math:`M(a) = \int_0^a μ^*`, the speciation rate

    .. math:: λ^*(a) = \frac{F'(a)\, e^{M(a)}}{ρ + \int_0^a F' e^M}

    gives the same F as the fitted process, and so the same likelihood, given survival or the
    number of tips. It is computed for each draw. These histories have the fitted sampling
    probability ρ and no mass extinctions: a fitted one turns into a jump of λ*.

    Parameters
    ----------
    idata, model, var_name
        As in `rates_through_time`.
    extinction : dict, optional
        Extinction rates by name, each anything that `BirthDeath` takes. With m the typical fitted
        speciation rate, the defaults are 0, m, and straight lines that rise from 0 at the origin
        to m at the present, and fall from m to 0.
    bins : int or array_like
        A number of equal spans, or their edges.
    n_draws : int
        Use at most this many draws, evenly spaced.

    Returns
    -------
    pandas.DataFrame
        The table of `rates_through_time` for each `history`, the first of which is "fitted".

    Examples
    --------
    >>> scenarios = {"none": 0, "pulse": bd.Piecewise([0.1, 0.6, 0.1], shift_ages=[2, 3])}
    >>> table = bd.congruent_histories(idata, model, extinction=scenarios)
    >>> ax = bd.plots.histories(table)
    """
    drawn = _of_living(_thinned(idata, model, var_name, n_draws))
    edges = span_edges(drawn, bins)
    ages = middles(edges)
    histories = {FITTED: rates_at(drawn, ages)}
    if extinction is None:
        extinction = _scenarios(float(np.median(histories[FITTED][0].mean(axis=1))), drawn.span)
    if not isinstance(extinction, Mapping):
        raise TypeError(
            f"extinction must be a dict from names to rates, such as {{'low': 0.01}}, not "
            f"{extinction!r}."
        )
    if FITTED in extinction:
        raise ValueError(f"The name {FITTED!r} is that of the model's own history. Choose another.")
    for name, rate in extinction.items():
        histories[name] = _congruent(drawn, as_rate(rate, f"extinction {name!r}"), name, ages)
    tables = {name: rate_table(named_rates(*rates), edges) for name, rates in histories.items()}
    table = pd.concat(tables, names=["history"]).reset_index(level=0).reset_index(drop=True)
    return with_unit(table, unit_of(idata))


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability:
    """What `check_identifiability` returns. Printing it gives the verdict in words.

    Attributes
    ----------
    events : pandas.DataFrame
        A row for each mass extinction, youngest first: its median `age`, between `young` and `old`
        (central 95%); the `probability` that it happened; its median `survival`; and
        `could_be_shift`, the share of its draws in which one rate shift fits exactly as well.
    with_fossils : str
        For a tree with fossils: what they can tell, and on what that rests.
    """

    events: pd.DataFrame
    with_fossils: str = ""

    @property
    def ok(self) -> bool:
        """Whether no event could be a shift in 5% or more of its draws."""
        return not (self.events["could_be_shift"] >= _NOTABLE_SHARE).any()

    def __repr__(self) -> str:
        lines = [_verdict(x, bool(self.with_fossils)) for x in self.events.itertuples()] or [
            "The fit has no mass extinction that stands out, so none to mistake for a rate shift."
        ]
        return "\n".join(filter(None, [*lines, self.with_fossils]))


def check_identifiability(
    idata: Any, model: Model | None = None, *, var_name: str | None = None
) -> Identifiability:
    r"""Warn where a fitted mass extinction could equally be a rate shift.

    Given survival or the number of tips, an event with survival s has exactly the likelihood of a
    shift to :math:`λ' = sλ` and :math:`μ' = μ - (1 - s)λ` at all older ages. That is a possible
    history if :math:`μ / λ \ge 1 - s` from the event back to the origin, which is tested at up to
    1,000 draws.

    With fossils the shift must also have :math:`ψ' = ψ / s`, take :math:`ψ' - ψ` more from μ, and
    change the removal to :math:`1 - s (1 - r)`. So it imitates the event only where no fossil can
    be a sampled ancestor, as with a removal of 1.

    Where the number of events is unknown, those are reported that fall in a twentieth of the span
    in at least 15% of the draws. Neighbouring twentieths make one event.

    Parameters
    ----------
    idata, model, var_name
        As in `rates_through_time`.

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("simulated-mass-extinction"), mass_extinctions=12)
    >>> events = bd.check_identifiability(result).events
    >>> print(events["age"].tolist())
    [12.0]
    """
    drawn = _thinned(idata, model, var_name, _DRAWS_TO_CHECK)
    events = drawn.mass_extinctions()
    said = (x.likelihood.what_fossils_tell(drawn) for x in drawn.terms if x.is_tree)
    rows, with_fossils = [], min(filter(None, said), key=len, default="")
    if events.happens.any():
        imitable = _imitable(drawn, events, bool(with_fossils))
        for chosen in _distinct(events, drawn.origin_ages.max()):
            rows.append(
                [
                    *np.quantile(events.ages[chosen], [0.5, 0.025, 0.975]),
                    chosen.any(axis=1).mean(),
                    np.median(events.survival[chosen]),
                    imitable[chosen].mean(),
                ]
            )
    columns = ["age", "young", "old", "probability", "survival", "could_be_shift"]
    table = pd.DataFrame(sorted(rows), columns=columns, dtype=float)
    return Identifiability(table, with_fossils)


class _Difference(Rate):
    """One rate less another, which may be negative. Integration also stops at `steps`."""

    def __init__(self, first: Rate, second: Rate, steps: list[TensorVariable]) -> None:
        self.first, self.second = first, second
        self._stepwise = first._stepwise and second._stepwise
        self._breaks = [*first._breaks, *second._breaks, *steps]

    def _at(self, ages: TensorVariable) -> TensorVariable:
        return self.first._at(ages) - self.second._at(ages)


def _log_f_and_slope(place: Place) -> list[TensorVariable]:
    """ln F and ln F'."""
    return [place.log_f, place.log_speciation + place.log_growth]


def _log_integral_and_slope(place: Place) -> list[TensorVariable]:
    """ln(F - 1) and ln F'."""
    return [place.log_f_minus_one, place.log_speciation + place.log_growth]


def _thinned(idata: Any, model: Model | None, var_name: str | None, n_draws: int) -> ProcessDraws:
    n_draws = whole_number(n_draws, "n_draws", 1)
    return ProcessDraws.of_posterior(idata, model, var_name).thinned(n_draws)


def _of_living(drawn: ProcessDraws) -> ProcessDraws:
    if drawn.process.leaves_fossils:
        raise ValueError(
            "Pulled rates and congruent histories are those of a tree of living species, and "
            "fossils tell such histories apart. bd.check_identifiability says what still holds."
        )
    if drawn.parts:
        raise ValueError(
            "Pulled rates and congruent histories are those of one process, and this tree has "
            "clades. Name one with var_name."
        )
    return drawn


def _scenarios(level: float, span: float) -> dict[str, Any]:
    return {
        "no extinction": 0.0,
        "high extinction": level,
        "rising extinction": PiecewiseLinear([level, 0], [0, span]),
        "falling extinction": PiecewiseLinear([0, level], [0, span]),
    }


def _congruent(drawn: ProcessDraws, extinction: Rate, name: str, ages: NDArray) -> list[NDArray]:
    """λ* and μ* by draw and age.

    F' e^M is λ e^R of the process with the extinction rate μ - μ*, so the integral in λ* is that
    process's F - 1.
    """
    process = drawn.process
    extinction._check_span(drawn.span)
    grid = middles(np.linspace(0, drawn.span, 4 * N_SPANS + 1))
    both = np.r_[ages, grid]
    given = extinction._at(pt.constant(both)) + 0 * both
    if given.ndim > 1:
        raise ValueError(
            f"extinction {name!r} is an array. For a rate that changes with age, use bd.Piecewise."
        )
    deaths, kept = drawn.values([given, process.sampling_probability], [1, 0])
    if not np.all((deaths >= 0) & (deaths < np.inf)):
        raise ValueError(f"extinction {name!r} must be finite and not negative at every age.")

    # A few wild draws cannot move a central interval, and must not set the cost.
    net = np.subtract(*rates_at(drawn, grid)) + deaths[:, len(ages) :]
    change = np.quantile(np.abs(net).max(axis=1), 0.99) * drawn.span
    needed = np.clip(change / _CHANGE_PER_STEP, _FEWEST_STEPS, _MOST_STEPS)
    n_steps = 2 ** math.ceil(math.log2(needed))  # Scenarios of one shape share their function.
    steps = middles(np.linspace(0, drawn.span, n_steps + 1))
    cuts = Process(0, extinction).cuts(pt.constant(np.float64(drawn.span)))
    difference = _Difference(process.extinction, extinction, [pt.constant(steps), *cuts])
    shifted = process.varied(extinction=difference)
    log_integral, log_slope = at_ages(drawn.timeline(shifted), ages, _log_integral_and_slope)
    births = np.exp(log_slope - np.logaddexp(log_integral, np.log(kept)[:, None]))
    return [births, deaths[:, : len(ages)]]


def _imitable(drawn: ProcessDraws, events: Events, with_fossils: bool) -> NDArray:
    """By draw and slot: whether the shift has possible rates from the event back to the origin."""
    process = drawn.process
    assert process.mass_extinctions is not None
    abrupt = process.varied(mass_extinctions=process.mass_extinctions._abrupt())
    if with_fossils:
        ends, births, _, _, _, deaths, fossilization, removal, *_ = drawn.fossil_timeline(abrupt)
    else:
        ends, births, deaths, *_ = drawn.timeline(abrupt)
        fossilization = removal = np.zeros(1)
    ends = np.minimum(ends, drawn.origin_ages[:, None])
    found = []
    for age, survival in zip(events.ages.T, events.survival.T[..., None, None], strict=True):
        possible = survival * deaths >= (1 - survival) * (survival * births + fossilization)
        possible &= (fossilization * (1 - removal) == 0) & (survival > 0)
        older = (ends > age[:, None]) & (np.diff(ends, prepend=0) > 0)
        found.append((possible.all(axis=-1) | ~older).all(axis=1))
    return np.column_stack(found)


def _distinct(events: Events, oldest: float) -> Iterator[NDArray]:
    """For each event that can be told from the others, its entries by draw and slot."""
    slots = np.arange(events.ages.shape[1])
    fixed = events.fixed
    for slot in slots[fixed & (events.happens.mean(axis=0) >= _OFTEN)]:
        yield events.happens & (slots == slot)

    moving = events.happens & ~fixed
    if np.ptp(moving.sum(axis=1)) == 0:
        ranks = np.where(moving, events.ages, np.inf).argsort(axis=1).argsort(axis=1)
        for rank in range(moving[0].sum()):
            yield ranks == rank
        return
    bins = np.where(moving, events.ages / oldest * _N_BINS, -1).astype(int)
    often = (bins[..., None] == np.arange(_N_BINS)).any(axis=1).mean(axis=0) >= _OFTEN
    for [run] in ndimage.find_objects(ndimage.label(often)[0]):
        yield (bins >= run.start) & (bins < run.stop)


def _verdict(event: Any, with_fossils: bool) -> str:
    details = [] if event.young == event.old else [f"{event.young:.4g} to {event.old:.4g}"]
    if event.probability < 1:
        details.append(f"probability {event.probability:.2f}")
    name = f"mass extinction at age {event.age:.4g}"
    if details:
        name += f" ({', '.join(details)})"
    if event.could_be_shift >= _NOTABLE_SHARE and with_fossils:
        return (
            f"The {name} could equally be a rate shift, for all the fossils. In "
            f"{event.could_be_shift:.0%} of its draws, a history without it fits the tree exactly "
            f"as well: one in which speciation was about {event.survival:.2g} times as fast before "
            f"that age, and fossilization {1 / event.survival:.2g} times."
        )
    if event.could_be_shift >= _NOTABLE_SHARE:
        return (
            f"The {name} could equally be a rate shift. In {event.could_be_shift:.0%} of its "
            "draws, a history without it fits the tree exactly as well: one with the same net "
            f"diversification, in which speciation was about {event.survival:.2g} times as fast "
            "before that age. Only the priors, or evidence such as fossils, tell the two apart."
        )
    if with_fossils:
        return f"No single shift of the three rates imitates the {name} exactly."
    return (
        f"No single rate shift imitates the {name} exactly: in {1 - event.could_be_shift:.0%} of "
        "its draws that would take a negative extinction rate. Histories without it still fit "
        "exactly as well if speciation jumped at that age and kept changing before it."
    )
