"""Rates through time, averaged over models by their evidence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..geology.units import unit_of, with_unit
from .convergence import LEVEL, levels_of
from .draws import is_fit, pooled_in
from .evidence.comparison import compare
from .process_draws import ProcessDraws
from .rates import N_SPANS, middles, mixture_table, parse_bins, rates_by_draw


def average_rates(
    fits: Mapping[str, Any],
    *,
    bins: int | ArrayLike = N_SPANS,
    level: float = LEVEL,
    var_name: str | None = None,
    random_seed: Any = None,
) -> pd.DataFrame:
    r"""The rates through time when the model is uncertain too.

    .. math:: p(λ \mid \text{tree}) = \sum_i P_i \, p(λ \mid \text{tree}, \text{model}_i)

    The P are the probabilities of `compare`, so they depend on each model's priors, and on which
    models you list. Mass extinctions are not included. Pooled fits are averaged tree by tree.

    Parameters
    ----------
    fits, random_seed
        As in `compare`.
    bins, level, var_name
        As in `rates_through_time`. A model with clades gives its "total".

    Returns
    -------
    pandas.DataFrame
        The table of `rates_through_time`. Its ``attrs["probability"]`` has each model's weight.

    Raises
    ------
    ValueError
        If the models cannot be compared, or an evidence is not reliable.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> fits = {name: bd.fit(tree, name) for name in ["yule", "exponential"]}
    >>> if bd.compare(fits, random_seed=1)["reliable"].all():
    ...     ax = bd.plots.rates(bd.average_rates(fits, random_seed=1))
    """
    levels_of(level)
    compared = compare(fits, random_seed=random_seed)
    if len(doubted := compared.index[~compared["reliable"]]):
        raise ValueError(
            f"The evidence of {doubted[0]!r} is not reliable, so the models have no weights. Give "
            "it more draws, or leave it out."
        )
    first = next(iter(fits.values()))
    if pooled := pooled_in(first):
        edges = parse_bins(bins, pooled.oldest_origin)
        weights = compare(fits, by_tree=True)["probability"].dropna()
        parts = [
            (weights[index, name], rates)
            for name, fit in fits.items()
            for index, rates in pooled_in(fit).rates_by_tree(middles(edges), var_name)
            if (index, name) in weights.index
        ]
    else:
        pairs = {name: (x, None) if is_fit(x) else x for name, x in fits.items()}
        drawn = {k: ProcessDraws.of_posterior(x, y, var_name) for k, (x, y) in pairs.items()}
        edges = parse_bins(bins, float(np.min([x.span for x in drawn.values()])))
        weights = compared["probability"]
        parts = [(weights[k], rates_by_draw(x, middles(edges))) for k, x in drawn.items()]
    table = mixture_table(parts, edges, level, of_trees=pooled is not None)
    table.attrs["probability"] = compared["probability"].to_dict()
    return with_unit(table, next(filter(None, map(unit_of, fits.values())), None))
