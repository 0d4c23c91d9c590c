"""Posteriors of the sampler for events, against prior draws weighted by a likelihood in NumPy."""

import arviz as az
import brute_force
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_birthdeath as bd
from pymc_birthdeath.distributions.terms import observed_trees
from pymc_birthdeath.ready_made import priors as ready_priors
from pymc_birthdeath.ready_made import template
from pymc_birthdeath.sampling.draw_function import DrawFunction
from pymc_birthdeath.sampling.prior import draw_free

# A burst of young nodes, which a shift or a mass extinction could explain.
TREE = bd.DatedTree([*np.linspace(0.2, 2.4, 12), 4.5, 6.0, 8.5, 10.0])
OTHER = bd.DatedTree([0.3, 0.5, 1.1, 1.9, 2.2, 7.0, 10.0])
RUN = {"chains": 2, "draws": 1500, "tune": 400, "random_seed": 1, "progressbar": False}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
]


def assert_weighted_prior(model, posterior, number=60_000):
    """The graph gives each draw's rates and events. The likelihood is not the package's."""
    prior, total = draw_free(model, number, np.random.default_rng(1)), 0
    for tree in observed_trees(model):
        fields = DrawFunction(model, [pt.atleast_1d(x) for x in tree.inputs.steps.tensors[1:]])(
            prior
        )
        births, deaths, survival, birth_ages, death_ages, event_ages = fields
        arguments = birth_ages, births, deaths, event_ages.clip(max=10), survival, death_ages
        with np.errstate(all="ignore"):
            total += brute_force.log_likelihood(tree.values.data, *arguments)
    weights = special.softmax(np.nan_to_num(total, nan=-np.inf, posinf=-np.inf))
    assert 1 / (weights @ weights) > 300
    for variable, values in zip(model.free_RVs, prior, strict=True):
        sampled = posterior[variable.name].values
        columns = np.moveaxis(sampled.reshape(*sampled.shape[:2], -1), -1, 0)[:3]
        for ours, theirs in zip(columns, values.reshape(number, -1).T, strict=False):
            for level in np.quantile(theirs, [0.25, 0.75], weights=weights, method="inverted_cdf"):
                expected, below = weights @ (theirs <= level), 1.0 * (ours <= level)
                size = min(float(az.ess(below, method="mean")), below.size)
                error = np.sqrt((weights / size + weights**2) @ ((theirs <= level) - expected) ** 2)
                assert size > 200, variable.name
                assert below.mean() == pytest.approx(expected, abs=4.5 * error + 1e-9), (
                    variable.name
                )


def discrete():
    """A shift at a whole-number age, and a mass extinction that is switched on or off."""
    survival = pt.switch(pm.Bernoulli("on", 0.3), pm.Beta("survival", 2, 4), 1)
    process = bd.BirthDeath(
        bd.Piecewise(pm.LogNormal("rates", -1.2, 0.7, shape=2), [pm.DiscreteUniform("age", 1, 9)]),
        pm.Gamma("extinction", 3, 15),
        mass_extinctions=bd.MassExtinctions([pm.Uniform("event", 0, 10)], [survival]),
    )
    bd.ReconstructedTree("tree", process, observed=TREE)


def hierarchical():
    """Two trees. Each has both rates shift at one age, near a centre. One is in a potential."""
    ages = pm.TruncatedNormal("ages", pm.Uniform("centre", 1, 8), 1, lower=0, upper=10, shape=2)
    net, deaths = pm.Gamma("net", 3, 15, shape=2), pm.Gamma("deaths", 3, 15, shape=2)
    first, second = (
        bd.BirthDeath(bd.Piecewise(net + deaths, [age]), bd.Piecewise(deaths, [age]))
        for age in (ages[0], ages[1])
    )
    bd.ReconstructedTree("tree", first, observed=TREE)
    pm.Potential("other", second.log_density(OTHER))


def scan_on_a_horseshoe():
    """With so many smooth coordinates, NUTS runs at every temperature, and jumps drag them."""
    process = bd.BirthDeath(
        bd.priors.horseshoe("speciation", pm.LogNormal("present", -1, 0.6), TREE, epochs=7),
        pm.LogNormal("extinction", -2, 0.6),
        mass_extinctions=bd.priors.mass_extinctions(
            "event", TREE, survival_prior=(2, 4), expected_events=1
        ),
    )
    bd.ReconstructedTree("tree", process, observed=TREE)


@pytest.mark.parametrize("build", [discrete, hierarchical])
@pytest.mark.long_cases("hierarchical")
def test_a_plain_sample_gives_the_weighted_prior(build):
    with pm.Model() as model:
        build()
        idata = pm.sample(**RUN, cores=2, compute_convergence_checks=False)
    assert idata.sample_stats["diverging"].mean() < 0.01
    assert idata.sample_stats["age_jumps"].mean() > 0.1
    assert_weighted_prior(model, idata.posterior, 20_000 if build is hierarchical else 60_000)


@pytest.mark.long
def test_a_scan_on_a_horseshoe_gives_the_weighted_prior():
    with pm.Model() as model:
        scan_on_a_horseshoe()
        result = bd.sample(**RUN)
    assert list(result.summary().index[:3]) == ["present", "extinction", "event_count"]
    assert result.idata.sample_stats["event_jumps"].mean() > 0.1
    assert_weighted_prior(model, result.idata.posterior)


SCAN = {"model": "mass-extinctions", "expected_events": 0.7}
FITS = {
    "CoMET": SCAN | {"background": "shifts", "survival_prior": (2, 4)},
    "fixed survival": SCAN | {"priors": {"survival": 0.3, "mass_extinction_age": "Gamma(6, 2.5)"}},
    "known numbers": {
        "model": "shifts",
        "shifts": [5, "unknown"],
        "mass_extinctions": [3, "unknown", "unknown"],
    },
    "no extinction": {"model": "yule", "mass_extinctions": "unknown"},
}


@pytest.mark.parametrize("options", FITS.values(), ids=FITS)
@pytest.mark.long_cases("known numbers", "fixed survival", "no extinction")
def test_fit_gives_the_weighted_prior(options, monkeypatch):
    # Few enough prior draws then reach the posterior.
    monkeypatch.setattr(ready_priors, "SPREAD", 0.8)
    monkeypatch.setattr(template, "_templates", type(template._templates)())
    result = bd.fit(TREE, **options, **RUN)
    assert result.accuracy.ok
    assert_weighted_prior(result.model, result.idata.posterior, 30_000)
