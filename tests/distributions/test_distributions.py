"""The three distributions within PyMC: draws, shapes, and the tools that work on a model."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from twin import UNCOMPILED, random_stepwise, value

import pymc_birthdeath as bd

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0], stem_age=12)
OTHER = bd.DatedTree([0.1, 0.2, 0.5, 1.5, 2.0, 2.1, 3.0])

# With about thirty such tests, a correct sampler fails one of them for 1 seed in 300.
SIGNIFICANCE = 1e-4


def draw(dist):
    with np.errstate(all="ignore"):
        return pm.draw(dist, random_seed=1, mode=UNCOMPILED)


def logp_of(model, point=None):
    function = model.compile_logp(model.observed_RVs, sum=False, mode=UNCOMPILED)
    with np.errstate(all="ignore"):
        return function(point or {})


@pytest.mark.parametrize("start", ["crown", "stem"])
@pytest.mark.parametrize("condition", ["none", "survival", "tips"])
@pytest.mark.parametrize("of", ["ages", "labeled_history"])
def test_logp_is_the_density_of_the_process(start, condition, of):
    process, _ = random_stepwise(1)
    options = {"start": start, "condition": condition, "of": of}
    with pm.Model() as model:
        bd.ReconstructedTree("tree", process, observed=TREE, **options)
    assert not model.potentials
    assert_allclose(logp_of(model)[0], value(process.log_density(TREE, **options)))


@pytest.mark.parametrize("start", ["crown", "stem"])
def test_a_tree_is_its_tip_count_and_its_node_ages(start):
    process, _ = random_stepwise(2)
    with pm.Model() as model:
        bd.ReconstructedTree("tree", process, start=start, observed=TREE)
        bd.TipCount("tips", process, start=start, observed=TREE)
        bd.NodeAge("nodes", process, start=start, observed=TREE)
    tree, tips, nodes = logp_of(model)
    assert nodes.shape == (6 if start == "crown" else 7,)
    assert tree == pytest.approx(tips + nodes.sum() + np.log(np.arange(1, len(nodes) + 1)).sum())


@pytest.mark.parametrize(
    "ages", [[2, 1, 10], [-1, 2, 10], [1, 2, 9], [1, 2, 11], [1, 10], [1, 2, 3, 10]]
)
def test_ages_that_are_not_such_a_tree_are_impossible(ages):
    dist = bd.ReconstructedTree.dist(bd.BirthDeath(0.3), n_tips=4, origin_age=10)
    assert value(pm.logp(dist, np.array(ages, dtype=float))) == -np.inf


def test_logp_keeps_batch_axes():
    rates = np.array([0.2, 0.3, 0.5])
    with pm.Model(coords={"clade": ["a", "b", "c"], "node": range(7)}) as model:
        bd.ReconstructedTree("one", bd.BirthDeath(rates), observed=TREE, dims=("clade", "node"))
        bd.ReconstructedTree("two", bd.BirthDeath(rates[:2]), observed=[TREE, OTHER])
        bd.ReconstructedTree("shared", bd.BirthDeath(0.2), observed=[TREE, OTHER])
        bd.NodeAge("nodes", bd.BirthDeath(rates), observed=TREE, batch=True)
        bd.TipCount("tips", bd.BirthDeath(rates), observed=TREE, batch=True)

    def alone(rate, tree):
        return value(bd.BirthDeath(rate).log_density(tree))

    one, two, shared, nodes, tips = logp_of(model)
    assert_allclose(one, [alone(rate, TREE) for rate in rates])
    assert_allclose(two, [alone(0.2, TREE), alone(0.3, OTHER)])
    assert_allclose(shared, [alone(0.2, TREE), alone(0.2, OTHER)])
    assert_allclose(nodes.sum(axis=0) + tips + np.log(720), one)


def test_new_data_gives_the_density_of_the_new_tree():
    process, longer = bd.BirthDeath(0.3, 0.1), bd.DatedTree(np.linspace(0.1, 8, 40))
    with pm.Model() as model:
        bd.ReconstructedTree("tree", process, observed=pm.Data("ages", TREE.ages))
        assert_allclose(logp_of(model)[0], value(process.log_density(TREE)))
        pm.set_data({"ages": longer.ages})
    assert_allclose(logp_of(model)[0], value(process.log_density(longer)))


def test_the_stem_age_may_be_unknown():
    process = bd.BirthDeath(0.3, 0.1)
    with pm.Model() as model:
        stem = pm.Normal("stem", 12)
        bd.ReconstructedTree("tree", process, start="stem", origin_age=stem, observed=TREE)
    assert_allclose(logp_of(model, {"stem": 12})[0], value(process.log_density(TREE, start="stem")))
    assert logp_of(model, {"stem": 9})[0] == -np.inf


def processes():
    smooth = bd.BirthDeath(
        bd.ExponentialRate(0.1, 0.2), 0.1, mass_extinctions=bd.MassExtinctions(4, 0.3)
    )
    return {
        "stepwise": random_stepwise(3)[0],
        "declining": bd.BirthDeath(0.2, 0.5),
        "smooth": smooth,
    }


@pytest.mark.parametrize("name", processes())
@pytest.mark.slow
@pytest.mark.long_cases("smooth")
def test_node_age_draws_follow_the_cdf(name):
    dist = bd.NodeAge.dist(processes()[name], origin_age=10, size=3000)
    levels = np.exp(value(pm.logcdf(dist, draw(dist))))
    assert stats.kstest(levels, "uniform").pvalue > SIGNIFICANCE


@pytest.mark.parametrize("name", processes())
@pytest.mark.parametrize(("start", "n_species"), [("crown", 6), ("stem", 6), ("crown", 15)])
@pytest.mark.slow
@pytest.mark.slow
@pytest.mark.long_cases("smooth")
def test_each_drawn_node_is_the_right_order_statistic(name, start, n_species):
    process = processes()[name]
    if n_species > 6:
        parts = {"mass_extinctions": process.mass_extinctions}
        sampling = bd.DiversifiedSampling(n_species)
        process = bd.BirthDeath(process.speciation, process.extinction, sampling=sampling, **parts)
    dist = bd.ReconstructedTree.dist(process, n_tips=6, origin_age=10, start=start, size=1000)
    trees = draw(dist)
    assert trees.shape == (1000, 5)
    assert np.isfinite(value(pm.logp(dist, trees[0]))).all()
    free = trees[:, :-1] if start == "crown" else trees
    levels = value(process.node_age_cdf(free, 10))
    for rank, column in enumerate(levels.T):
        law = stats.beta(n_species - 6 + rank + 1, free.shape[1] - rank)
        assert stats.kstest(column, law.cdf).pvalue > SIGNIFICANCE / 5


@pytest.mark.parametrize("name", processes())
@pytest.mark.parametrize("start", ["crown", "stem"])
@pytest.mark.parametrize("condition", ["none", "survival"])
@pytest.mark.slow
@pytest.mark.slow
def test_tip_count_draws_follow_their_probabilities(name, start, condition):
    options = {"origin_age": 10, "start": start, "condition": condition}
    counts = draw(bd.TipCount.dist(processes()[name], size=20_000, **options))
    logp = pm.logp(bd.TipCount.dist(processes()[name], **options), np.arange(6))
    expected = np.exp(value(logp)) * 20_000
    expected = np.r_[expected, 20_000 - expected.sum()]
    observed = np.bincount(counts.clip(max=6), minlength=7)
    assert not observed[expected == 0].any()
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > SIGNIFICANCE


def test_explosive_tip_counts_do_not_overflow():
    assert (draw(bd.TipCount.dist(bd.BirthDeath(5.0), origin_age=250, size=10)) >= 1e18).all()


def test_each_member_of_a_batch_draws_from_its_own_process():
    process = bd.BirthDeath(np.array([0.01, 50]))
    trees = draw(bd.ReconstructedTree.dist(process, n_tips=200, origin_age=[10, 20], size=(3, 2)))
    assert trees.shape == (3, 2, 199)
    assert (trees[..., -1] == [10, 20]).all()
    assert_allclose(np.median(trees, axis=(0, 2)), [5, np.log(2) / 50], rtol=0.3)


def test_drawing_with_a_negative_rate_is_an_error():
    with pytest.warns(UserWarning, match="100% of the prior"):
        dist = bd.NodeAge.dist(bd.BirthDeath(pm.Normal.dist(-5, 0.1)), origin_age=10)
    with pytest.raises(ValueError, match="out of range"):
        draw(dist)


def test_unobserved_variables_start_at_a_possible_point():
    process = bd.BirthDeath(0.3, 0.1)
    with pm.Model() as model:
        bd.NodeAge("age", process, origin_age=10, shape=2)
        bd.TipCount("tips", process, origin_age=10)
        bd.ReconstructedTree("tree", process, n_tips=5, origin_age=10)
    point = model.initial_point()
    assert point["age_interval__"].shape == (2,)
    assert np.isfinite(model.compile_logp(mode=UNCOMPILED)(point))


@pytest.mark.long
def test_a_pooled_model_works_with_the_tools_of_pymc():
    large = bd.example_tree("anoles")
    with pm.Model(coords={"clade": ["small", "large"], "node": range(80)}) as model:
        rates = pm.LogNormal("speciation", pm.Normal("mean", -1, 1), 1, dims="clade")
        bd.ReconstructedTree("small", bd.BirthDeath(rates[0]), observed=TREE)
        bd.NodeAge("nodes", bd.BirthDeath(rates[1]), observed=large, dims="node")
        bd.TipCount("tips", bd.BirthDeath(rates[1]), observed=large)
        prior = pm.sample_prior_predictive(20, random_seed=1)
        idata = pm.sample(300, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
        predicted = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)

    assert prior.prior_predictive["small"].shape == (1, 20, 7)
    assert predicted.posterior_predictive["nodes"].dims == ("chain", "draw", "node")
    expected = 2 * np.exp(large.crown_age * idata.posterior["speciation"].values[..., 1])
    ratios = predicted.posterior_predictive["tips"].values / expected
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios.ravel()))
    first = bd.BirthDeath(idata.posterior["speciation"].values[0, 0, 0]).log_density(TREE)
    assert idata.log_likelihood["small"].values[0, 0] == pytest.approx(value(first))
    assert az.loo(idata, var_name="nodes", pointwise=True).pareto_k.shape == (80,)
    graph = pm.model_to_graphviz(model).source
    assert all(text in graph for text in ["ReconstructedTree", "speciation -> small", "node (80)"])
    assert "ReconstructedTree" in model.str_repr()


@pytest.mark.long
def test_predictive_draws_compile_for_smooth_rates():
    with pm.Model():
        process = bd.BirthDeath(bd.ExponentialRate(0.3, pm.Normal("slope", 0, 0.1)))
        bd.ReconstructedTree("tree", process, observed=TREE)
        prior = pm.sample_prior_predictive(200, random_seed=1)
    slopes = prior.prior["slope"].values[0]
    ages = prior.prior_predictive["tree"].values[0, :, :-1]
    levels = bd.BirthDeath(bd.ExponentialRate(0.3, slopes)).node_age_cdf(ages.T, 10)
    assert stats.kstest(value(levels).ravel(), "uniform").pvalue > SIGNIFICANCE
