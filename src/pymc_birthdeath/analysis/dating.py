"""The ages of a cladogram's nodes, drawn from their joint posterior with the rates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pymc import Model

from ..geology.units import unit_of, with_unit
from ..limits import within_limit
from ..process.parameters import whole_number
from ..trees.datings import Datings
from ..trees.fossil_tree import Tree
from .draws import pooled_in, record_in
from .process_draws import ProcessDraws


def dated_trees(
    fit: Any,
    n: int,
    *,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: int | None = None,
) -> list[Tree]:
    """For a `Cladogram`: dated trees from the joint posterior of its ages and the rates.

    Each belongs to one of `n` evenly spaced draws, and has the cladogram's topology and labels.
    `write_trees` writes them for other programs.

    Parameters
    ----------
    fit
        A `Fit`, or what `pm.sample` returned. The cladograms of a `PooledFit` take equal shares.
    n : int
    model : pymc.Model, optional
        For the latter: the model that was sampled, if not the one in context.
    var_name : str, optional
        The cladogram's name, in a model with several trees.
    random_seed : int, optional
        By default that of the fit, so that the trees are the same each time.

    Examples
    --------
    >>> result = bd.fit(bd.read_cladogram("((A,B),C);", root_age=(4, 9)), "yule")
    >>> [4 < tree.crown_age < 9 for tree in bd.dated_trees(result, 2)]
    [True, True]
    """
    if pooled := pooled_in(fit, model):
        return pooled.dated_trees(whole_number(within_limit(n, "n_draws"), "n", 1), random_seed)
    return list(datings_of(fit, model, n, var_name, random_seed))


def node_ages(
    fit: Any,
    model: Model | None = None,
    *,
    n_draws: int = 2000,
    var_name: str | None = None,
    random_seed: int | None = None,
) -> pd.DataFrame:
    """For a `Cladogram`: the posterior of each node's age, and each fossil's chance as an ancestor.

    Parameters
    ----------
    fit, model, var_name, random_seed
        As in `dated_trees`.
    n_draws : int
        The number of datings that are summarised.

    Returns
    -------
    pandas.DataFrame
        A row for each `node`, from the root, with its `parent`, its `label` and its `kind`:
        "branching", "fossil" or "living". A branching is the common ancestor of `first_tip` and
        `last_tip`. Where its child is a sampled ancestor, it has that fossil's age. `youngest` and
        `oldest` are what the ranges allow, and `mean`, `lower`, `median` and `upper` (central 95%)
        the posterior. `ancestor` is the probability that a fossil is a sampled ancestor.

    Examples
    --------
    >>> result = bd.fit(bd.read_cladogram("((A,B),C);", root_age=(4, 9)), "yule")
    >>> bd.node_ages(result, n_draws=50)["kind"].tolist()
    ['branching', 'branching', 'living', 'living', 'living']
    """
    table = pd.DataFrame(datings_of(fit, model, n_draws, var_name, random_seed).columns())
    return with_unit(table.rename_axis("node"), unit_of(fit))


def datings_of(
    fit: Any, model: Model | None, number: int, var_name: str | None, random_seed: int | None
) -> Datings:
    """Draw a dating under each of so many evenly spaced draws, which may repeat."""
    if pooled_in(fit):
        raise TypeError("The cladograms of a PooledFit differ in their nodes. Use dated_trees.")
    number = whole_number(within_limit(number, "n_draws"), "the number of datings", 1)
    if random_seed is None:
        random_seed = record.run.random_seed if (record := record_in(fit)) else 0
    drawn = ProcessDraws.of_posterior(fit, model, var_name, one_tree=True)
    rows = np.linspace(0, drawn.n_draws - 1, number).round().astype(int)
    drawn = replace(drawn, draws=[x[rows] for x in drawn.draws])
    return drawn.likelihood.datings(drawn, np.random.default_rng(random_seed))
