"""A table of Bayes factors."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from pymc import Model
from scipy.special import softmax

from ..._support.notices import ConvergenceWarning, without_noise
from ..draws import idata_and_model, is_fit, pooled_in, refuse_by_tree
from .comparability import check_comparable, check_plain
from .density import JointDensity
from .estimate import Evidence, PooledEvidence, evidence_of


def compare(
    fits: Mapping[str, Any], *, random_seed: Any = None, by_tree: bool = False
) -> pd.DataFrame:
    r"""Compare models of the same data by their evidence, as estimated by `log_evidence`.

    .. math::

        2 \ln \text{BF}_i = 2 (\ln Z_i - \ln Z_\text{best}), \qquad P_i = Z_i / \sum_j Z_j

    Parameters
    ----------
    fits : dict
        By name, two or more of: a `Fit`, or a pair ``(idata, model)``. Or each is a `PooledFit` of
        the same trees, which are compared one by one.
    random_seed : int or numpy.random.Generator, optional
    by_tree : bool
        For pooled fits: give each tree's own table, by `tree` and `model`.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the best first.

        ================================= =========================================================
        `log_evidence`, `standard_error`  As from `log_evidence`
        `two_log_bf`, `two_log_bf_error`  Against the best reliable model. -2, -6 and -10 are
                                          positive, strong and very strong evidence against
        `probability`                     With equal prior odds; NaN unless all are reliable
        `reliable`                        If not, the errors are infinite, and a warning says why
        ================================= =========================================================

        For pooled fits these are means over the `trees` in which every model is reliable.
        `two_log_bf_lower` and `two_log_bf_upper` hold 95% of those trees, and the model is the
        best in a share `best_in` of them. Each tree is taken as the data, so more trees make the
        mean more precise, and no stronger.

    Raises
    ------
    ValueError
        If the models differ in their data, `start`, origin age, `condition` or `of`, or in a
        sampling scheme that changes what the density is of.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> table = bd.compare({name: bd.fit(tree, name) for name in ["yule", "constant"]})
    """
    if not isinstance(fits, Mapping):
        raise TypeError(
            'Give the models by name, as in compare({"yule": fit, "mine": (idata, model)}), not a '
            f"{type(fits).__name__}."
        )
    if len(fits) < 2:
        raise ValueError("A comparison needs two or more models. For one, use log_evidence.")
    if any(map(pooled_in, fits.values())):
        return _compare_pooled(fits, by_tree)
    refuse_by_tree(by_tree)
    pairs = {name: _pair(name, entry) for name, entry in fits.items()}
    check_comparable({name: model for name, (_, model) in pairs.items()})

    rng, densities, results = np.random.default_rng(random_seed), {}, {}
    for name, (_, model) in pairs.items():  # Every refusal comes before anything is compiled.
        with _about(name):
            densities[name] = JointDensity(model)
    for name, (idata, _) in pairs.items():
        with _about(name):
            results[name] = evidence_of(densities[name], idata, rng)
        if not results[name].ok:
            warnings.warn(f"{name}: {results[name]}", ConvergenceWarning, stacklevel=2)
    return _table(results)


def _compare_pooled(fits: Mapping[str, Any], by_tree: bool) -> pd.DataFrame:
    if not all(map(pooled_in, fits.values())):
        raise ValueError("A fit of many trees can be compared only with others of the same trees.")
    found = {}
    for name, pooled in fits.items():
        with _about(name):
            found[name] = pooled_in(pooled).evidences()
    every = sorted({index for each in found.values() for index in each})
    if not (shared := [x for x in every if all(x in each for each in found.values())]):
        raise ValueError(
            "These fits have no tree in common. Give all the same burn-in and thinning."
        )
    tables = {}
    for index in shared:
        # Where an evidence could not be made, nothing is known of the data or needs to be.
        own = {name: each[index][1] for name, each in found.items() if each[index][0].ok}
        with _about(f"Tree {index}"):
            check_plain(own)
        tables[index] = _table({name: each[index][0] for name, each in found.items()})
    whole = {k: PooledEvidence._of({x: each[x][0] for x in shared}) for k, each in found.items()}
    for name in (name for name, evidence in whole.items() if not evidence.ok):
        warnings.warn(f"{name}: {whole[name]}", ConvergenceWarning, stacklevel=3)
    each_tree = pd.concat(tables, names=["tree"])
    usable = [index for index, table in tables.items() if table["reliable"].all()]
    if len(usable) < len(every) and all(x.ok for x in whole.values()):
        words = f"Only {len(usable):,} of {len(every):,} trees have a reliable fit of every model."
        warnings.warn(f"{words} The others are left out.", ConvergenceWarning, stacklevel=3)
    if by_tree:
        return each_tree
    return _over_trees(each_tree.loc[usable], whole) if usable else _table(whole).assign(trees=0)


def _over_trees(each_tree: pd.DataFrame, whole: Mapping[str, Evidence]) -> pd.DataFrame:
    """Summarise the trees' tables. `whole` says which models are reliable for enough trees."""
    logs, errors, chances = (
        each_tree[x].unstack() for x in ("log_evidence", "standard_error", "probability")
    )
    error = np.sqrt((errors**2).sum()) / len(logs)
    table = _table(
        {
            k: Evidence(logs[k].mean(), error[k] if x.ok else np.inf, x.problems)
            for k, x in whole.items()
        }
    )
    factors = 2 * logs.sub(logs[table.index[0]], axis=0)
    return table.assign(
        probability=chances.mean() if table["reliable"].all() else np.nan,
        two_log_bf_lower=factors.quantile(0.025),
        two_log_bf_upper=factors.quantile(0.975),
        best_in=logs.eq(logs.max(axis=1), axis=0).mean(),
        trees=len(logs),
    )


def _pair(name: str, entry: Any) -> tuple[Any, Model]:
    if is_fit(entry):
        with _about(name):
            return idata_and_model(entry, None)
    if isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Model):
        with _about(name):
            return idata_and_model(*entry)
    raise TypeError(f"{name!r} must be a Fit or a pair (idata, model), not {type(entry).__name__}.")


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        with without_noise():
            yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _table(results: Mapping[str, Evidence]) -> pd.DataFrame:
    estimates, errors, reliable = (
        np.array([getattr(result, field) for result in results.values()])
        for field in ("estimate", "standard_error", "ok")
    )
    best = np.lexsort([np.nan_to_num(estimates, nan=-np.inf), reliable])[-1]
    errors_against_best = 2 * np.hypot(errors, errors[best])
    if reliable[best]:
        errors_against_best[best] = 0
    columns = {
        "log_evidence": estimates,
        "standard_error": errors,
        "two_log_bf": 2 * (estimates - estimates[best]),
        "two_log_bf_error": errors_against_best,
        "probability": softmax(estimates) if reliable.all() else np.nan,
        "reliable": reliable,
    }
    table = pd.DataFrame(columns, pd.Index(list(results), name="model"))
    return table.sort_values(["reliable", "log_evidence"], ascending=False, kind="stable")
