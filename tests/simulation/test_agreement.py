"""The quick subset of `verification/simulators.py` and `verification/calibration.py`."""

import agreement
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import uniformity
from scipy import stats
from scipy.special import softmax

import pymc_birthdeath as bd
from pymc_birthdeath.process.evaluation import numpy_function


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_agree(p_values):
    assert all(p > agreement.LEVEL for p in p_values.values()), p_values


@pytest.mark.parametrize("scenario", ["critical", "shifts and events", "smooth", "gradual"])
@pytest.mark.long
def test_simulators_agree_with_the_densities_and_each_other(scenario, rng):
    start, build = agreement.SCENARIOS[scenario]
    process = build(1)
    drawn, grown = agreement.both_simulators(process, start, 500, rng)
    for trees in drawn, grown:
        assert_agree(agreement.counts_and_ages(trees, process, start, rng))
        assert_agree(agreement.shapes(trees, rng))
    assert_agree(agreement.with_each_other(drawn, grown, rng))


def test_the_checks_reject_other_rates_and_shapes(rng):
    start, build = agreement.SCENARIOS["constant"]
    trees = bd.simulate(build(1), crown_age=agreement.ORIGIN, size=400, random_seed=rng)
    assert max(agreement.counts_and_ages(trees, build(1.4), start, rng).values()) < agreement.LEVEL
    ladders = [bd.read_tree("((((a:1,b:1):1,c:2):1,d:3):1,e:4);")] * 100
    assert max(agreement.shapes(ladders, rng).values()) < agreement.LEVEL
    assert max(agreement.with_each_other(trees, ladders, rng).values()) < agreement.LEVEL


def test_diversified_sampling(rng):
    for p_values in agreement.diversified(2500, rng).values():
        assert_agree(p_values)


@pytest.mark.parametrize("max_age", [None, 3])
def test_stem_ages_given_tips_alone_follow_their_prior(max_age, rng):
    process = bd.BirthDeath(bd.Piecewise([1.0, 0.4], [2]), 0.7, sampling=0.8)
    assert_agree(agreement.tips_alone(process, 600, rng, max_age=max_age))


def test_stem_ages_of_a_critical_process_have_their_closed_form(rng):
    trees = bd.simulate(bd.BirthDeath(1, 1), n_tips=5, size=600, random_seed=rng)
    stems = [tree.stem_age for tree in trees]
    assert stats.kstest(stems, lambda age: (age / (1 + age)) ** 5).pvalue > agreement.LEVEL


@pytest.mark.parametrize(
    "options", [{"sampling": 0.25}, {"mass_extinctions": bd.MassExtinctions([2], [0.25])}]
)
def test_survival_as_in_the_paper(options, rng):
    *_, p = agreement.survival(bd.BirthDeath(2, 1.5, **options), 5, 2500, rng)
    assert p > agreement.LEVEL


@pytest.mark.slow
def test_calibration_passes_the_right_density_and_rejects_the_preprints(rng):
    """The prior is a grid of rates, so that posteriors are exact and need no sampler."""
    speciation, turnover = np.meshgrid([0.4, 0.7, 1.0], [0, 0.3, 0.6, 0.9, 1.2], indexing="ij")
    rates = np.array([speciation.ravel(), (speciation * turnover).ravel()])
    sizes = rng.multinomial(250, np.full(speciation.size, 1 / speciation.size))
    trees = [
        tree.reconstructed()
        for pair, size in zip(rates.T, sizes, strict=True)
        for tree in bd.simulate_complete(
            bd.BirthDeath(*pair), crown_age=3, size=size, random_seed=rng
        )
    ]
    truth = turnover.ravel().repeat(sizes)[:, None]

    ages = pt.dvector()
    options = {"n_tips": ages.shape[0] + 1, "origin_age": 3}
    process = bd.BirthDeath(*rates)
    log_densities = numpy_function(
        [ages],
        [
            pm.logp(bd.ReconstructedTree.dist(process, condition=condition, **options), ages)
            for condition in ("none", "survival")
        ],
    )
    posteriors = softmax(np.stack([log_densities(tree.ages) for tree in trees], axis=1), axis=2)
    below = (posteriors * (turnover.ravel() < truth)).sum(axis=2)
    equal = (posteriors * (turnover.ravel() == truth)).sum(axis=2)
    wrong, right = map(uniformity.uniformity, uniformity.randomised_level(below, equal, rng))
    assert wrong < uniformity.LEVEL < right
