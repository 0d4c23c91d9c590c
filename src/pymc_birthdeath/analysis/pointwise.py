"""The log likelihood of each node of a tree, for leave-one-out cross-validation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pymc import Model

from .._support.compat import with_groups
from ..simulation.batch import Batch
from .draws import idata_and_model, posterior_of
from .process_draws import ProcessDraws
from .terms import lazy_terms

# Nodes are predicted for this many draws at a time.
_AT_A_TIME = 100


def node_log_likelihood(
    idata: Any,
    model: Model | None = None,
    *,
    var_name: str | None = None,
    predict: bool = False,
    random_seed: int | np.random.Generator | None = None,
) -> Any:
    r"""The draws with a log likelihood for each node of a tree, as `az.loo` takes them.

    Given the origin T and the number of tips, the ages of the nodes below the origin are
    independent, each with the density of `BirthDeath.node_age_density`. So leaving a node out asks
    how well its age is predicted from the other ages and the number of tips. These terms are not
    the model's likelihood, unless it is given the tips. For prior sensitivity, use that in the
    `idata` of a `Fit`.

    Parameters
    ----------
    idata, model, var_name
        As in `predictive_check`.
    predict : bool
        Also predict each node on its own, as `az.loo_pit` needs. These draws and the nodes' ages
        then replace the groups `posterior_predictive` and `observed_data` of the copy.
    random_seed : int or numpy.random.Generator, optional
        For those predictions.

    Returns
    -------
    The container that `pm.sample` returns
        A copy whose group `log_likelihood` has the dimension `node`, youngest first.

    Raises
    ------
    ValueError
        Under diversified or clade sampling, and with fossils, where a node cannot be left out.

    Examples
    --------
    >>> draws = bd.node_log_likelihood(idata, model)
    >>> draws.log_likelihood.sizes["node"]
    80
    """
    drawn = ProcessDraws.of_posterior(idata, model, var_name, one_tree=True)
    nodes = drawn.likelihood.independent_nodes(drawn)
    draws = idata.idata if hasattr(idata, "idata") else idata_and_model(idata, model)[0]
    name, given_tips = var_name or drawn.terms[0].name, replace(drawn.likelihood, condition="tips")
    labels = [f"{name}: node"] * len(nodes)
    terms = lazy_terms(lambda: given_tips.terms(drawn), posterior_of(draws), name, labels)
    groups = {"log_likelihood": terms}
    if predict:
        ages = _predicted(drawn, len(nodes), np.random.default_rng(random_seed))
        predicted = terms[name].dims, ages.reshape(terms[name].shape)
        groups["posterior_predictive"] = xr.Dataset({name: predicted}, terms.coords)
        groups["observed_data"] = xr.Dataset({name: ("node", nodes)}, {"node": range(len(nodes))})
    return with_groups(draws, groups)


def _predicted(drawn: ProcessDraws, number: int, rng: np.random.Generator) -> NDArray:
    """Predict a `number` of independent node ages for each draw."""
    batch = Batch(drawn.timeline(), drawn.origin_ages)
    parts = np.array_split(np.arange(len(batch)), math.ceil(len(batch) / _AT_A_TIME))
    return np.hstack([batch[x].quantiles(rng.random((number, len(x)))) for x in parts]).T
