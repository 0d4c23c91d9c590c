"""Hand-built models against posteriors that were computed independently."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from reference_models import CASES, LEVELS, reference_model, reference_tree, shares_below_quantiles

import pymc_birthdeath as bd

pytestmark = pytest.mark.slow

# Among the hundred comparisons here, a correct sampler passes four standard errors for 99 seeds
# in 100.
STANDARD_ERRORS = 4


def assert_matches(idata, name, weights=None):
    weights = (
        np.ones(idata.posterior["chain"].shape + idata.posterior["draw"].shape)
        if weights is None
        else weights
    )
    weights = weights / weights.mean()

    def check(values, expected, label):
        # The reference has an error too, which is well below that of 40,000 independent draws.
        deviations = weights * (values - expected)
        variance = deviations.var() * (1 / float(az.ess(deviations, method="mean")) + 1 / 40_000)
        assert abs(deviations.mean()) < STANDARD_ERRORS * np.sqrt(variance), label

    for parameter, below in shares_below_quantiles(idata.posterior, name).items():
        draws = idata.posterior[parameter].values
        assert float(az.rhat(draws)) < 1.02
        check(draws, CASES[name]["posterior"][parameter]["mean"], parameter)
        for index, level in enumerate(LEVELS):
            check(below[..., index], level, (parameter, level))


@pytest.mark.parametrize("name", ["conifers-constant", "conifers-fixed-shift"])
def test_conifers(name, real_trees):
    with reference_model(name, reference_tree(CASES[name], real_trees)):
        idata = pm.sample(4000, chains=4, nuts_sampler="nutpie", random_seed=1, progressbar=False)
        accuracy = bd.check_accuracy(idata, n_draws=30)
    assert_matches(idata, name)
    assert accuracy.ok
    assert 0 < accuracy.compression_error < 1e-6


def test_a_plain_sample_finds_every_mode_of_an_unknown_age():
    name = "weak-mass-extinction"
    with reference_model(name, reference_tree(CASES[name], None)):
        idata = pm.sample(1500, chains=2, cores=1, random_seed=1, progressbar=False)
    assert idata.sample_stats["age_jumps"].mean() > 0.5
    assert_matches(idata, name)


@pytest.mark.long
def test_nuts_alone_with_weights_gives_the_abrupt_posterior():
    name = "sharp-mass-extinction"
    with reference_model(name, reference_tree(CASES[name], None), duration=0.2):
        start = {"age": 15.0}  # NUTS does not leave the mode that it starts in.
        idata = pm.sample(
            800,
            tune=500,
            chains=2,
            cores=1,
            initvals=start,
            init="adapt_diag",
            nuts_sampler="pymc",
            random_seed=1,
            progressbar=False,
        )
        result = bd.abrupt_weights(idata)
    assert result.ok
    assert_matches(idata, name, result.weights.values)
