"""The groups that a fit's draws gain for ArviZ, and the prior sensitivity that they give."""

from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._support.compat import group, group_or_nothing, power_scaling, with_groups
from ..analysis import terms
from ..analysis.convergence import scalar_draws, shown_as
from ..analysis.draws import posterior_of
from .description import TreeFacts
from .omissions import Omissions
from .record import FitRecord
from .samplers import with_pymc_names

# With more draws times nodes, each tree is one term: all of them would take gigabytes.
_MOST_POINTWISE = 100_000_000


def for_arviz(fit: FitRecord, missing: Omissions) -> Any:
    """The draws with a log likelihood, a log prior, and PyMC's names for the statistics."""
    steps = {"log_likelihood": _log_likelihood, "log_prior": _log_prior}
    groups = {
        name: missing.attempt(f"the group {name}", partial(step, fit), None)
        for name, step in steps.items()
        if not group_or_nothing(fit.idata, name)
    }
    if statistics := group_or_nothing(fit.idata, "sample_stats"):
        groups["sample_stats"] = with_pymc_names(statistics)
    return with_groups(fit.idata, groups)


def without_derived(idata: Any) -> Any:
    """The draws without the groups that `for_arviz` can add again, which may be large."""
    groups = {name: group_or_nothing(idata, name) for name in ("log_likelihood", "log_prior")}
    derived = [name for name, x in groups.items() if terms.DERIVED in getattr(x, "attrs", ())]
    return with_groups(idata, dict.fromkeys(derived)) if derived else idata


def prior_sensitivity(fit: FitRecord, labels: list[str]) -> pd.DataFrame | None:
    """How far power-scaling the `prior` and the `likelihood` moves these rows of the summary.

    There is none for a fit that was saved without its log prior, and opened without its model.
    """
    if (of_prior := whole_log_prior(fit)) is None:
        return None
    posterior, names = posterior_of(fit.idata), list(fit.description.parameters)
    shown = shown_as(posterior, names)
    draws = {shown[label]: x for label, x in scalar_draws(posterior, names) if np.ptp(1.0 * x)}
    labels = [label for label in labels if label in draws]
    values = np.stack([draws[label] for label in labels], axis=-1, dtype=float)
    return pd.DataFrame(power_scaling(values, of_prior, whole_log_likelihood(fit)), labels)


def whole_log_prior(fit: FitRecord) -> NDArray | None:
    """Sum the log prior, by chain and draw, if the fit has it or its model."""
    if not (prior := group_or_nothing(fit.idata, "log_prior") or _log_prior(fit)):
        return None
    return np.sum([x.values.reshape(*x.shape[:2], -1).sum(axis=2) for x in prior.values()], axis=0)


def whole_log_likelihood(fit: FitRecord) -> NDArray:
    """Sum the log likelihood, by chain and draw."""
    recorded = group(fit.idata, "sample_stats").get("tree_log_likelihood")
    values = _values(fit, {}).sum(axis=1) if recorded is None else recorded.values
    return values.reshape(posterior_of(fit.idata).sizes["chain"], -1)


def _log_prior(fit: FitRecord) -> xr.Dataset | None:
    """Build the group from the model. A fit without one has had it since it was sampled."""
    if (model := getattr(fit.source, "prior_model", None)) is None:
        return None
    return terms.log_prior(model, posterior_of(fit.idata)).assign_attrs({terms.DERIVED: 1})


def _log_likelihood(fit: FitRecord) -> xr.Dataset:
    """One variable with every independent term, so that `az.loo` needs no name for it."""
    posterior, others = posterior_of(fit.idata), _other_terms(fit)
    by_node = {tree.name: _node_labels(tree) for tree in _trees(fit)}
    if posterior.sizes["chain"] * posterior.sizes["draw"] * sum(map(len, by_node.values())) > (
        _MOST_POINTWISE
    ):
        by_node = {}
    labels = [x for tree in _trees(fit) for x in by_node.get(tree.name) or [tree.name]]
    labels += [] if others is None else others["source"].values.tolist()
    first, *more = fit.description.trees
    kept = copy(fit)  # It keeps these draws, should the fit be given others.
    name = "trees" if more else first.name
    return terms.lazy_terms(lambda: _values(kept, by_node), posterior, name, labels)


def _values(fit: FitRecord, by_node: dict[str, list[str]]) -> NDArray:
    """The terms by draw. A tree that is not taken `by_node` has one."""
    columns = []
    for tree in _trees(fit):
        drawn, split = fit.of(tree.name), by_node.get(tree.name)
        columns.append(drawn.likelihood.terms(drawn) if split else terms.whole_tree(drawn))
    if (others := _other_terms(fit)) is not None:
        columns.append(others["terms"].values.reshape(-1, others.sizes["term"]))
    return np.hstack(columns)


def _node_labels(tree: TreeFacts) -> list[str]:
    """Name the terms of a tree, which has none unless its nodes are independent."""
    return [f"{tree.name}: {x}" for x in tree.likelihood.term_labels(tree.n_tips, tree.uniform)]


def _trees(fit: FitRecord) -> list[TreeFacts]:
    """The trees that are not a part of the other terms."""
    others = _other_terms(fit)
    included = [] if others is None else others.attrs[terms.INCLUDES].split("\n")
    trees = fit.description.trees
    return [x for x in trees if {x.name, x.name.rpartition("[")[0] or x.name}.isdisjoint(included)]


def _other_terms(fit: FitRecord) -> xr.Dataset | None:
    if fit.portable is None or fit.portable.other_terms is None:
        return None
    posterior = posterior_of(fit.idata)
    return fit.portable.other_terms.sel(chain=posterior["chain"], draw=posterior["draw"])
