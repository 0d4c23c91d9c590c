"""How many species were alive through time: the tree's lineages, and those that left no sample."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pymc import Model

from ..geology.units import unit_of, with_unit
from ..process.parameters import whole_number
from ..trees import FossilTree
from .convergence import LEVEL, levels_of
from .diversity_steps import MOST_SPECIES, Transitions, steps_between
from .draws import pooled_in, refuse_by_tree
from .process_draws import ProcessDraws
from .rates import parse_ages

# Each draw has as many random histories as it takes to give at least this many in all.
_FEWEST_HISTORIES = 1000

# A tree with more distinct ages is followed in groups of nodes. They are cut at this many ages
# whose ranks from the origin grow by a constant factor, and at evenly spaced ranks and ages.
_MOST_NODES, _BY_RATIO, _EVENLY = 600, 300, 150

# Each draw of a cladogram, or of a shift's age, needs its own lineages. At most so many are used.
_MOST_DATINGS = 2000

# A count with a larger mean is taken to be that mean, from which it would stray by 0.003%.
_LARGEST_DRAWN = 1e9


def past_diversity(
    fit: Any,
    model: Model | None = None,
    *,
    ages: ArrayLike | None = None,
    n_draws: int = 8000,
    var_name: str | None = None,
    by_tree: bool = False,
) -> pd.DataFrame:
    """The posterior of the number of species that were alive at each age, given the tree.

    They are the tree's lineages and the species that left no sample. At age 0 they are all living
    species, sampled or not. From a crown, only its descendants count. A node or a mass extinction
    exactly at an age has happened.

    It rests on the model of extinction: histories that fit a tree of living species equally well
    differ in it. The same draws and ages always give the same table.

    Parameters
    ----------
    fit
        A `Fit`, which may be a saved one without its model, or what `pm.sample` returned. For a
        `PooledFit`, each age has the equal mixture of the `trees` that reach it.
    model : pymc.Model, optional
        For the latter: the model that was sampled, if not the one in context.
    ages : array_like, optional
        In any order, between 0 and the origin. The default is 101 evenly spaced ones. An unknown
        stem counts at the youngest of its draws, and a cladogram's crown at its oldest possible
        age. No species is alive before the crown of a dating.
    n_draws : int
        Use at most this many draws, evenly spaced. For a `Cladogram`, each has a dating of its own,
        and 2,000 are the most.
    var_name : str, optional
        In a model with several trees, the one that is meant, such as "birds" or "trees[2]". A
        clade's name, or "backbone", counts just that part, and by default all are summed.
    by_tree : bool
        For a `PooledFit`: give each tree's own table instead, with a column `tree`.

    Returns
    -------
    pandas.DataFrame
        A row for each `age`. `lower`, `median` and `upper` (central 95%) hold both the uncertainty
        of the rates and the chance in the unseen species. A few draws with fast turnover can put
        the `mean` above `upper`.

    Raises
    ------
    ValueError
        For diversified or clade sampling.

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("anoles"), "yule")
    >>> bd.past_diversity(result, ages=[0, 6])["median"].tolist()
    [82.0, 2.0]
    """
    n_draws, unit = whole_number(n_draws, "n_draws", 1), unit_of(fit)
    if pooled := pooled_in(fit, model):
        return with_unit(pooled.past_diversity(ages, n_draws, var_name, by_tree), unit)
    refuse_by_tree(by_tree)
    drawn = ProcessDraws.of_posterior(fit, model, var_name, one_tree=True)
    ages = parse_ages(ages, drawn.span)
    means, counts = histories_of(drawn, ages, n_draws, np.random.default_rng(0))
    return with_unit(diversity_table(ages, means.mean(axis=0), counts), unit)


def histories_of(
    drawn: ProcessDraws, ages: NDArray, n_draws: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Find the `species_alive` under at most so many of the draws."""
    if drawn.likelihood.is_undated or any(np.ptp(x.origin_ages) for x in drawn.parts.values()):
        n_draws = min(n_draws, _MOST_DATINGS)
    return species_alive(drawn.thinned(n_draws), ages, rng)


def diversity_table(ages: NDArray, means: NDArray, counts: NDArray) -> pd.DataFrame:
    """The table of `past_diversity`, from counts by history and age, any of which may be NaN."""
    quantiles = np.nanquantile(counts, levels_of(LEVEL), axis=0)
    columns = zip(("lower", "median", "upper"), quantiles, strict=True)
    return pd.DataFrame({"age": ages, "mean": means, **dict(columns)})


def species_alive(
    drawn: ProcessDraws, ages: NDArray, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """The expected number by draw and age, and random numbers by history and age.

    The histories take the draws in turn. Draws with a parameter out of range are left out.
    """
    if parts := drawn.parts:
        found = [species_alive(part, ages, rng) for part in parts.values()]
        return np.sum([x[0] for x in found], axis=0), np.sum([x[1] for x in found], axis=0)
    trees = drawn.likelihood.lineages(drawn)
    grid = _Grid.of(trees, _cuts(trees, drawn, ages), drawn.likelihood.start == "crown")
    timeline = drawn.fossil_timeline()
    [removal] = drawn.values([drawn.process.removal._at(pt.constant(grid.ages))], [1])
    if not (valid := timeline.valid).any():
        raise ValueError(
            "No draw gives a process: each has a rate or age that is negative or not finite, or a "
            "probability outside [0, 1]."
        )
    steps = steps_between([x[valid] for x in timeline], grid.ages, drawn.origin_ages[valid])
    going_on = _going_on(steps.unsampled, removal[valid].T)
    places, seen = grid.ages.searchsorted(ages), seen_lineages(trees, ages, drawn)
    if len(trees) > 1:
        grid, seen = _Grid(grid.ages, grid.lineages[:, valid], grid.tips[:, valid]), seen[valid]
    means, counts = _expected(grid, steps, going_on), _random(grid, steps, going_on, rng)
    return seen + means[places].T, np.resize(seen, counts[places].T.shape) + counts[places].T


def seen_lineages(trees: Sequence[FossilTree], ages: NDArray, drawn: ProcessDraws) -> NDArray:
    """The lineages by tree and age. A clade that starts at its crown has none before."""
    counts = np.array([tree._count_lineages(ages, "left") for tree in trees])
    if drawn.likelihood.start == "crown":
        counts *= ages <= np.array([[tree.crown_age] for tree in trees])
    return counts


class _Grid(NamedTuple):
    """A tree in steps.

    Attributes
    ----------
    ages
        They ascend from the present to the origin.
    lineages
        By age and tree, the mean number of lineages between that age and the one before.
    tips
        By age and tree, the number of fossil tips.
    """

    ages: NDArray
    lineages: NDArray
    tips: NDArray

    @classmethod
    def of(cls, trees: Sequence[FossilTree], cuts: NDArray, from_crown: bool) -> "_Grid":
        """The fossil tips between two cuts are put at their mean age."""
        fossil_ages = np.hstack([tree.fossil_ages for tree in trees])
        cells = cuts.searchsorted(fossil_ages)
        used, groups, sizes = np.unique(cells, return_inverse=True, return_counts=True)
        tip_ages = cuts[used] - np.bincount(groups, cuts[cells] - fossil_ages) / sizes
        ages = np.union1d(cuts, tip_ages)
        firsts = np.cumsum([len(tree.fossil_ages) for tree in trees])[:-1]
        places = np.split(ages.searchsorted(tip_ages)[groups], firsts)
        tips = [np.bincount(row, minlength=len(ages)) for row in places]

        lineages = []
        for tree in trees:
            edges = np.unique(np.r_[ages, tree.ages, tree.fossil_ages])
            lengths = np.diff(edges) * tree._count_lineages(edges[:-1], "right")
            lengths *= edges[:-1] < tree.crown_age if from_crown else 1
            lineages.append(np.add.reduceat(lengths, edges.searchsorted(ages[:-1])) / np.diff(ages))
        return cls(ages, np.pad(lineages, [(0, 0), (1, 0)]).T, np.transpose(tips))


def _cuts(trees: Sequence[FossilTree], drawn: ProcessDraws, ages: NDArray) -> NDArray:
    """The present, the origin, the ages, and the nodes and fossil tips or enough of them."""
    nodes = np.sort(np.hstack([x for tree in trees for x in (tree.ages, tree.fossil_ages)]))[::-1]
    if len(np.unique(nodes)) > _MOST_NODES:
        ranks = np.r_[np.geomspace(1, len(nodes), _BY_RATIO), np.linspace(1, len(nodes), _EVENLY)]
        events = drawn.mass_extinctions()
        fixed = events.ages[0, events.fixed].clip(0, nodes[0])
        nodes = np.r_[nodes[ranks.astype(int) - 1], np.linspace(0, nodes[0], _EVENLY), fixed]
    return np.unique(np.r_[0.0, ages, nodes, drawn.origin_ages.max()])


def _going_on(unsampled: NDArray, removal: NDArray) -> NDArray:
    """The chance that the species of a fossil tip lived on unseen."""
    lived = (1 - removal) * unsampled
    return np.divide(lived, removal + lived, out=np.ones_like(lived), where=removal > 0)


@np.errstate(over="ignore", under="ignore")
def _expected(grid: _Grid, steps: Transitions, going_on: NDArray) -> NDArray:
    """The mean number of unseen species, by age and draw."""
    means = np.zeros(going_on.shape)
    for i in range(len(means) - 1, 0, -1):
        descendants = (means[i] + grid.tips[i] * going_on[i]) * steps.growth[i]
        offshoots = 2 * grid.lineages[i] * steps.offshoots[i]
        means[i - 1] = np.minimum(descendants + offshoots, MOST_SPECIES)
    return means


@np.errstate(over="ignore", under="ignore")
def _random(
    grid: _Grid, steps: Transitions, going_on: NDArray, rng: np.random.Generator
) -> NDArray:
    """Draw unseen species by age and history. A sum of k geometrics is Poisson at m Gamma(k)."""
    n_draws = going_on.shape[1]
    counts = np.zeros((len(going_on), math.ceil(_FEWEST_HISTORIES / n_draws), n_draws))
    for i in range(len(counts) - 1, 0, -1):
        unseen = counts[i]
        if grid.tips[i].any():
            unseen = unseen + rng.binomial(grid.tips[i], going_on[i], unseen.shape)
        surviving = _binomial(unseen, steps.growth[i] / (1 + steps.offshoots[i]), rng)
        means = steps.offshoots[i] * rng.standard_gamma(surviving + 2 * grid.lineages[i])
        counts[i - 1] = np.minimum(surviving + _poisson(means, rng), MOST_SPECIES)
    return counts.reshape(len(counts), -1)


def _binomial(trials: NDArray, chances: NDArray, rng: np.random.Generator) -> NDArray:
    """Of very many trials, the successes are either rare or so many that they hardly vary."""
    many = trials > _LARGEST_DRAWN
    found = rng.binomial(np.where(many, 0, trials).astype(np.int64), chances)
    return np.where(many, _poisson(trials * chances, rng), found) if many.any() else found


def _poisson(means: NDArray, rng: np.random.Generator) -> NDArray:
    if not (large := means > _LARGEST_DRAWN).any():
        return rng.poisson(means)
    return np.where(large, means.round(), rng.poisson(np.where(large, 0, means)))
