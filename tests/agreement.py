"""Tests of simulated trees against the densities and each other. Each returns p values by name.

The test suite runs them on a few trees, and `verification/simulators.py` on many.
"""

from collections import Counter

import numpy as np
from scipy import stats
from uniformity import randomised_level

import pymc_birthdeath as bd
from pymc_birthdeath.process.evaluation import numpy_function

# There are over a hundred p values, so correct simulators fail about one run in a hundred.
LEVEL = 1e-4

ORIGIN = 4.0

# A way to start, and a function that builds the process with its speciation rate scaled.
SCENARIOS = {
    "constant": ("crown", lambda k: bd.BirthDeath(k * 1.0, 0.6)),
    "critical": ("stem", lambda k: bd.BirthDeath(k * 1.5, 1.5)),
    "declining": ("crown", lambda k: bd.BirthDeath(k * 1.0, 1.4)),
    "shifts and events": (
        "stem",
        lambda k: bd.BirthDeath(
            bd.Piecewise(k * np.array([1.2, 0, 1.5]), [1, 1.5]),
            bd.Piecewise([0.1, 0.6], [2.5]),
            # At the present, two at once, on a shift, and at the origin, where it has no effect.
            mass_extinctions=bd.MassExtinctions([2, 0, 2, 1, ORIGIN], [0.5, 0.9, 0.8, 0.7, 0.1]),
            sampling=0.6,
        ),
    ),
    "smooth": (
        "crown",
        lambda k: bd.BirthDeath(
            bd.ExponentialRate(k * 0.4, 0.3),
            bd.PiecewiseLinear([0.1, 0.7, 0.2], [0.5, 2, 3]),
            mass_extinctions=bd.MassExtinctions([1.3], [0.5]),
            sampling=0.8,
        ),
    ),
    "gradual": (
        "crown",
        lambda k: bd.BirthDeath(
            bd.Piecewise([k * 0.5, k * 1.2], [2], duration=1),
            0.1,
            mass_extinctions=bd.MassExtinctions([0.1, 1.5], [0.5, 0.3], duration=[0.6, 1]),
        ),
    ),
    "function and covariate": (
        "stem",
        lambda k: bd.BirthDeath(
            lambda age: k * (0.9 + 0.7 * np.sin(3 * age)),
            bd.CovariateRate(bd.Covariate([0, 1, 3, 5], [2, 8, 1, 4]), base=0.3, effect=0.5),
        ),
    ),
}


def value(tensor):
    return numpy_function([], [tensor])()[0]


def pruned(complete_trees):
    """The reconstructed trees of those with two or more sampled species."""
    return [tree.reconstructed() for tree in complete_trees if tree.is_sampled.sum() > 1]


def both_simulators(process, start, size, rng):
    options = {f"{start}_age": ORIGIN, "size": size, "random_seed": rng}
    return bd.simulate(process, **options), pruned(bd.simulate_complete(process, **options))


def counts_and_ages(trees, process, start, rng):
    """Against `tip_count_probability`, given two tips or more, and `node_age_cdf`."""
    tips = np.array([tree.n_tips for tree in trees])
    mass = value(process.tip_count_probability(np.arange(tips.max() + 1), ORIGIN, start=start))
    mass = np.append([0, 0], mass[2:]) / (1 - mass[1])
    return {
        "tip counts": _uniform(randomised_level(mass.cumsum()[tips - 1], mass[tips], rng)),
        "node ages": _uniform(value(process.node_age_cdf(_free_ages(trees), ORIGIN))),
    }


def shapes(trees, rng):
    """The densities hold no term for the topology: all ranked, oriented trees are equally likely.

    So the four oldest nodes come in any order from left to right, and a clade of k tips has 1 to
    k - 1 of them on its left, each as often as any other.
    """
    clades, lefts = np.concatenate([_splits(tree) for tree in trees], axis=1)
    orders = Counter(_order_of_oldest(tree) for tree in trees if tree.n_tips > 4)
    several = clades > 2
    levels = randomised_level(lefts[several] - 1, 1, rng) / (clades[several] - 1)
    return {
        "balance": _uniform(levels),
        "ranks": stats.chisquare([*orders.values(), *[0] * (24 - len(orders))]).pvalue,
    }


def with_each_other(first, second, rng):
    """Two-sample tests, which use no formula at all. Noise breaks the ties of whole numbers."""

    def colless(tree):
        clades, lefts = _splits(tree)
        return np.abs(clades - 2 * lefts).sum()

    measures = {
        "tip counts": lambda trees: [tree.n_tips + rng.random() for tree in trees],
        "node ages": _free_ages,
        "gamma": lambda trees: [tree.gamma() for tree in trees if tree.n_tips > 2],
        "Colless": lambda trees: [colless(tree) + rng.random() for tree in trees],
    }
    return {
        name: stats.ks_2samp(measure(first), measure(second), method="asymp").pvalue
        for name, measure in measures.items()
    }


def diversified(size, rng, n_species=10, n_tips=5):
    """The oldest splits of so many species, against complete trees that happen to have as many."""
    rates = bd.Piecewise([0.4, 0.8], [2]), 0.3
    process = bd.BirthDeath(*rates, sampling=bd.DiversifiedSampling(n_species))
    options = {"crown_age": ORIGIN, "size": size, "random_seed": rng}
    grown = bd.simulate_complete(bd.BirthDeath(*rates), **options)
    grown = [t.reconstructed(n_tips=n_tips) for t in grown if t.is_sampled.sum() == n_species]
    drawn = bd.simulate(process, n_tips=n_tips, **{**options, "size": len(grown)})

    results = {"each other": with_each_other(drawn, grown, rng)}
    # Pooled ages are not independent here, and the tip counts are given.
    del results["each other"]["node ages"], results["each other"]["tip counts"]
    for name, trees in ("inversion", drawn), ("event by event", grown):
        levels = value(process.node_age_cdf([tree.ages[:-1] for tree in trees], ORIGIN))
        youngest, older = levels[:, :1], levels[:, 1:]
        order_statistic = stats.beta(n_species - n_tips + 1, n_tips - 2)
        results[name] = {
            "youngest age": _uniform(order_statistic.cdf(youngest).ravel()),
            "older ages": _uniform(((older - youngest) / (1 - youngest)).ravel()),
            **shapes(trees, rng),
        }
    return results


def tips_alone(process, size, rng, n_tips=6, max_age=None, horizon=60):
    """Stem ages against the stated prior times P(n tips | age), summed over a fine grid."""
    trees = bd.simulate(process, n_tips=n_tips, max_age=max_age, size=size, random_seed=rng)
    edges = np.linspace(0, max_age or horizon, 6001)
    ages = (edges[1:] + edges[:-1]) / 2
    likelihood = process.tip_count_probability(n_tips, ages, start="stem", condition="none")
    cdf = np.append(0, value(process.speciation_rate(ages) * likelihood).cumsum())
    stems = np.array([tree.stem_age for tree in trees])
    levels = value(process.node_age_cdf([tree.ages for tree in trees], stems[:, None]))
    return {
        "stem ages": _uniform(np.interp(stems, edges, cdf / cdf[-1])),
        "node ages": _uniform(levels.ravel()),
    }


def survival(process, age, size, rng):
    """The simulated and the exact chance that one lineage has sampled descendants, and p."""
    trees = bd.simulate_complete(
        process, stem_age=age, condition="none", size=size, random_seed=rng
    )
    survivors = sum(bool(tree.is_sampled.any()) for tree in trees)
    exact = float(value(process.survival_probability(age)))
    return survivors / size, exact, stats.binomtest(survivors, size, exact).pvalue


def _uniform(levels):
    return stats.kstest(levels, "uniform", method="asymp").pvalue


def _free_ages(trees):
    """All node ages but the crowns at which the process started."""
    return np.concatenate([tree.ages[: None if tree.stem_age else -1] for tree in trees])


def _splits(tree):
    """For each inner node, the tips below it and below its left child."""
    below = tree._topology.n_tips_below
    inner = np.flatnonzero(below > 1)
    return np.array([below[inner], below[inner + 1]])


def _order_of_oldest(tree):
    parents = tree._topology.parents
    # A walk in preorder passes from left to right over a node as it enters its second child.
    from_left = parents[parents != np.arange(len(parents)) - 1]
    return tuple(np.argsort(np.argsort(-tree._topology.ages[from_left])[:4]))
