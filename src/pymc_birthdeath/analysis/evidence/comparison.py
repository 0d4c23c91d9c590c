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
from ..draws import idata_and_model, is_fit
from .comparability import check_comparable
from .density import JointDensity
from .estimate import Evidence, evidence_of


def compare(fits: Mapping[str, Any], *, random_seed: Any = None) -> pd.DataFrame:
    r"""Compare models of the same data by their evidence, as estimated by `log_evidence`.

    .. math::

        2 \ln \text{BF}_i = 2 (\ln Z_i - \ln Z_\text{best}), \qquad P_i = Z_i / \sum_j Z_j

    Parameters
    ----------
    fits : dict
        By name, two or more of: a `Fit`, or a pair ``(idata, model)``.
    random_seed : int or numpy.random.Generator, optional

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


def _table(results: dict[str, Evidence]) -> pd.DataFrame:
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
