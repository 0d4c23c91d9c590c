"""The verdict on a fit: the usual diagnostics, and the checks that these models need besides."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..analysis.convergence import Convergence, judge, summarize
from ..analysis.draws import by_chain, posterior_of
from ..analysis.process_draws import ProcessDraws
from ..analysis.rates import rates_at
from ..analysis.recent_events import MASS_EXTINCTION, recent_events, shift_of, unknown_events
from ..analysis.support import doubts
from ..compat import group
from ..process.mirror import MIRROR
from ..process.rates import Constant
from .description import OWN
from .samplers import DOUBTS, SOUGHT_MIRROR

if TYPE_CHECKING:
    from .record import FitRecord

# A random field or a scan has corners that no one step size resolves. Divergences in up to this
# share of the draws do not count against it.
_DIVERGENT_SHARE = 0.001

# The verdict on a model of your own also covers its rates at these shares of the origin age.
_WATCHED_AGES = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])


def verdict_on(fit: "FitRecord") -> Convergence:
    """It needs the fit's summary and scans."""
    statistics, n_chains = group(fit.idata, "sample_stats"), posterior_of(fit.idata).sizes["chain"]
    others = [words for scan in fit.scans.values() for words in doubts(scan)]
    if not statistics.attrs.get(SOUGHT_MIRROR):
        others += _unseen_mirrors(fit, n_chains)
    watched = _watched_rates(fit) if fit.description.name == OWN else []
    found = judge(
        pd.concat([fit.summary, *watched]),
        n_chains,
        divergences=int(statistics["diverging"].sum()) if fit.could_diverge else 0,
        tolerated=tolerated_divergences(fit),
        others=[*filter(None, [statistics.attrs.get(DOUBTS)]), *others],
    )
    return replace(found, cautions=tuple(_recent_events(fit)))


def tolerated_divergences(fit: "FitRecord") -> float:
    flexible = fit.description.has_fields or bool(fit.scans)
    return flexible * _DIVERGENT_SHARE * fit.run.chains * fit.run.draws


def _unseen_mirrors(fit: "FitRecord", n_chains: int) -> Iterator[str]:
    """Without a search for modes, each chain must itself pass between growth and decline."""
    for tree in (x for x in fit.description.trees if x.condition == "tips"):
        drawn = ProcessDraws.of_posterior(fit, None, tree.name)
        births, deaths, *_ = rates_at(drawn, drawn.span * _WATCHED_AGES)
        grows = (births.sum(axis=1) > deaths.sum(axis=1)).reshape(n_chains, -1)
        if np.ptp(deaths, axis=0).any() and abs(grows.mean(axis=1) - 0.5).max() > 0.49:
            yield (
                f"{MIRROR} A chain kept to one of the two, and the sampler has not searched for "
                "the other. Unless your priors rule that out, use condition='survival'."
            )
            return


def _recent_events(fit: "FitRecord") -> Iterator[str]:
    """A ready-made model names its events, which saves building it."""
    trees = fit.description.trees
    for facts in trees:
        tips, ancestors = facts.fossils or (0, 0)
        if tips == facts.n_tips:  # A wholly extinct clade does not reach the present.
            continue
        if fit.description.name == OWN:
            drawn = ProcessDraws.of_posterior(fit, None, facts.name, one_tree=True)
            if not (kinds := dict(unknown_events(drawn))):
                continue
            nodes, span = drawn.tree().ages, drawn.span
        else:
            ages = group(fit.idata, "observed_data")["tree"].values
            kinds, span = dict(_named_events(fit)), facts.origin_age or 0.0
            nodes = ages[: len(ages) - tips - ancestors]
        yield from recent_events(kinds, nodes, span, facts.name * (len(trees) > 1))


def _named_events(fit: "FitRecord") -> Iterator[tuple[str, NDArray]]:
    """The `unknown_events` of a ready-made model."""
    posterior = posterior_of(fit.idata)
    listed = {"shift_age": shift_of("speciation"), "mass_extinction_age": MASS_EXTINCTION}
    for name in sorted(listed.keys() & fit.description.parameters.keys()):
        [ages] = by_chain(posterior, [name])
        yield listed[name], ages.reshape(-1, ages.shape[-1])
    for name, slots in fit.description.scans.items():
        counts, ages = by_chain(posterior, [slots.count, slots.ages])
        ages = np.where(np.arange(slots.most) < counts[..., None], ages, np.nan)
        if name != "fossilization_shift":
            words = MASS_EXTINCTION if slots.survival else shift_of(name.removesuffix("_shift"))
            yield words, ages.reshape(-1, slots.most)


def _watched_rates(fit: "FitRecord") -> list[pd.DataFrame]:
    """The parameters can all look well while events, whose labels swap, disagree."""
    posterior, tables = posterior_of(fit.idata), []
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    for tree in fit.description.trees:
        drawn = ProcessDraws.of_posterior(fit, None, tree.name)
        ages, names = drawn.span * _WATCHED_AGES, drawn.process._rate_names[:3]
        columns = {
            f"the {name} rate of {tree.name!r} at age {age:.3g}": draws.reshape(shape)
            for name, rates in zip(names, rates_at(drawn, ages), strict=True)
            for age, draws in zip(ages, rates.T, strict=True)
            if not isinstance(getattr(drawn.process, name), Constant)
            and np.ptp(draws.reshape(shape), axis=1).all()
        }
        dataset = xr.Dataset({name: (("chain", "draw"), x) for name, x in columns.items()})
        tables += [summarize(dataset, list(columns))] if columns else []
    return tables
