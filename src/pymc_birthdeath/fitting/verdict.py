"""The verdict on a fit: the usual diagnostics, and the checks that these models need besides."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._support.compat import group
from ..analysis.convergence import Convergence, judge, summarize
from ..analysis.draws import posterior_of
from ..analysis.rates import rates_at
from ..analysis.recent_events import recent_events, unknown_events
from ..analysis.support import doubts
from ..process.conditions import MIRROR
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
    """Assess convergence from the summary and the support for events."""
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
    return replace(found, cautions=(*_recent_events(fit), *_unequal_rates(fit)))


def tolerated_divergences(fit: "FitRecord") -> float:
    flexible = fit.description.has_fields or bool(fit.scans)
    return flexible * _DIVERGENT_SHARE * fit.run.chains * fit.run.draws


def _unseen_mirrors(fit: "FitRecord", n_chains: int) -> Iterator[str]:
    """Doubt a chain that, with no search for modes, never passed between growth and decline."""
    for tree in (x for x in fit.description.trees if x.condition == "tips"):
        drawn = fit.of(tree.name)
        births, deaths, *_ = rates_at(drawn, drawn.span * _WATCHED_AGES)
        grows = (births.sum(axis=1) > deaths.sum(axis=1)).reshape(n_chains, -1)
        if np.ptp(deaths, axis=0).any() and abs(grows.mean(axis=1) - 0.5).max() > 0.49:
            yield (
                f"{MIRROR} A chain kept to one of the two, and the sampler has not searched for "
                "the other. Unless your priors rule that out, use condition='survival'."
            )
            return


def _recent_events(fit: "FitRecord") -> Iterator[str]:
    trees = fit.description.trees
    for facts in trees:
        drawn = fit.of(facts.name)
        for name, part in (drawn.parts or {facts.name * (len(trees) > 1): drawn}).items():
            kinds = dict(unknown_events(part))
            if kinds and (nodes := drawn.likelihood.node_ages(drawn.tree())) is not None:
                is_refused = part.process.leaves_fossils or drawn.likelihood.is_undated
                yield from recent_events(kinds, nodes, part.span, name, not is_refused)


def _unequal_rates(fit: "FitRecord") -> Iterator[str]:
    for name, check in fit.equal_rates.items():
        if not (isinstance(check, str) or check.ok):
            yield f"{name}: " * (len(fit.equal_rates) > 1) + str(check)


def _watched_rates(fit: "FitRecord") -> list[pd.DataFrame]:
    """Summarise the rates at some ages: events whose labels swap can hide in the parameters."""
    posterior, tables = posterior_of(fit.idata), []
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    wholes = {tree.name: fit.of(tree.name) for tree in fit.description.trees}
    for tree, drawn in (x for k, y in wholes.items() for x in (y.parts or {k: y}).items()):
        ages, names = drawn.span * _WATCHED_AGES, drawn.process.lineage_rates
        columns = {
            f"the {name} rate of {tree!r} at age {age:.3g}": draws.reshape(shape)
            for name, rates in zip(names, rates_at(drawn, ages), strict=True)
            for age, draws in zip(ages, rates.T, strict=True)
            if not isinstance(getattr(drawn.process, name), Constant)
            and np.ptp(draws.reshape(shape), axis=1).all()
        }
        dataset = xr.Dataset({name: (("chain", "draw"), x) for name, x in columns.items()})
        tables += [summarize(dataset, list(columns))] if columns else []
    return tables
