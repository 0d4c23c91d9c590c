"""Was the primates' mass extinction at the Eocene-Oligocene boundary, or at the K-Pg?"""

import arviz as az
import brute_force
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_birthdeath as bd

FILE, AGES, EPOCHS = "revbayes_primates_MAP.tree", [33.9, 66.0], 13

PRIORS = {
    "discrete parent": lambda: pm.Normal(
        "age", pt.as_tensor(AGES)[pm.Categorical("which", [0.5, 0.5])], 0.5
    ),
    "mixture": lambda: pm.NormalMixture("age", [0.5, 0.5], AGES, 0.5),
}


def edges(tree):
    return np.linspace(0, tree.crown_age, EPOCHS + 1)[1:-1]


def sampled(tree, prior, plain, seed):
    """The probability of the K-Pg with its error, by `pm.sample` if `plain`."""
    options = {"random_seed": seed, "progressbar": False, "cores": 1}
    with pm.Model():
        events = bd.MassExtinctions([PRIORS[prior]()], [pm.Beta("survival", 2, 2)])
        speciation = bd.Piecewise(pm.LogNormal("speciation", -3.2, 0.3, shape=EPOCHS), edges(tree))
        process = bd.BirthDeath(speciation, 0.02, mass_extinctions=events)
        bd.ReconstructedTree("tree", process, observed=tree)
        idata = pm.sample(chains=4, **options) if plain else bd.sample(**options).idata
    older = 1.0 * (idata.posterior["age"].values > 50)
    size = float(az.ess(older, method="mean"))
    assert size > 400
    return older.mean(), older.std() / size**0.5


def weighted(tree, number):
    """The same by importance sampling, with a proposal for the rates that is fitted in rounds."""
    rng = np.random.default_rng(1)
    centre, scale = np.full(EPOCHS, -3.2), 0.09 * np.eye(EPOCHS)
    for size in 10_000, 10_000, number:
        proposal = stats.multivariate_t(centre, scale, df=20, seed=rng)
        logs, older = proposal.rvs(size), rng.integers(2, size=size)
        event = rng.normal(np.take(AGES, older), 0.5)[:, None], rng.beta(2, 2, (size, 1))
        rates = np.tile(edges(tree), (size, 1)), np.exp(logs), np.full(size, 0.02)
        heights = brute_force.log_likelihood(tree.ages, *rates, *event)
        heights += stats.norm(-3.2, 0.3).logpdf(logs).sum(axis=1) - proposal.logpdf(logs)
        weights = special.softmax(heights)
        centre, scale = weights @ logs, np.cov(logs.T, aweights=weights)
    share = weights @ older
    return share, np.sqrt(weights**2 @ (older - share) ** 2)
