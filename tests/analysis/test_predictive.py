"""Predictive checks, against trees that were grown event by event."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from posteriors import draws_of
from scipy import stats
from twin import value

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.draws import prior_of
from pymc_birthdeath.likelihood.lineage_curves import count_as_extreme, gamma_of
from pymc_birthdeath.likelihood.prediction import GRID

TREE = bd.DatedTree([0.5, 1, 1.5, 2, 3.5, 4, 4.5, 5, 6], stem_age=7)
ANOLES = bd.example_tree("anoles")
RARE = 1e-3  # The level of each test of two samples.


def process(speciation=0.7, sampling=1):
    events = bd.MassExtinctions([2.5], [0.4])
    return bd.BirthDeath(speciation, 0.2, mass_extinctions=events, sampling=sampling)


def model_of(tree=TREE, sampling=1, **options):
    with pm.Model() as model:
        drawn = process(pm.LogNormal("rate", -1, 2), sampling)
        bd.ReconstructedTree("tree", drawn, observed=tree, **options)
    return model


def check_of(model, rates=(0.7,), **options):
    return bd.predictive_check(draws_of(rate=np.array(rates)), model, random_seed=0, **options)


@pytest.mark.parametrize(
    ("start", "sampling"), [("crown", 0.6), ("stem", 0.6), ("crown", bd.DiversifiedSampling(25))]
)
def test_predictions_agree_with_trees_grown_event_by_event(start, sampling):
    diversified = not isinstance(sampling, float)
    origin = {"crown_age": 6} if start == "crown" else {"stem_age": 7}
    grown = bd.simulate_complete(
        process(sampling=1 if diversified else sampling), **origin, size=800, random_seed=1
    )
    counts = np.array([tree.is_sampled.sum() for tree in grown])
    trees = [
        tree.reconstructed(n_tips=min(n, TREE.n_tips) if diversified else None)
        for tree, n in zip(grown, counts, strict=True)
        if n > 2
    ]
    statistics = {"exact_gamma": bd.DatedTree.gamma}
    model = model_of(sampling=sampling, start=start)
    check = check_of(model, n_draws=800, statistics=statistics)

    assert check.table.loc["tip_count", "observed"] == (25 if diversified else 10)
    assert stats.ks_2samp(check.predicted["tip_count"], counts).pvalue > RARE
    for name in "gamma", "exact_gamma":
        gammas = check.predicted[name].dropna()
        assert stats.ks_2samp(gammas, [tree.gamma() for tree in trees]).pvalue > RARE
        assert check.table.loc[name, "undefined"] == (check.predicted["tip_count"] < 3).sum()
    # Trees too small to have been kept have no more lineages than the median.
    for row in check.lineages.iloc[[100, 250, 400]].itertuples():
        found = np.array([tree.lineages_through_time(row.age) for tree in trees])
        error = 4 * np.sqrt(2 * 0.25 / 800)
        assert (found > row.median).sum() / 800 < 0.5 + error
        assert row.median <= 2 or (found >= row.median).sum() / 800 > 0.5 - error


def test_given_the_tips_the_lineages_are_binomial():
    check = check_of(model_of(ANOLES, condition="tips"), n_draws=2000)
    assert list(check.table.index) == ["gamma", "lineages_given_tips"]
    assert "conditioned on the number of species" in str(check)
    table = check.lineages
    older = 1 - value(process().node_age_cdf(table["age"].to_numpy(), 6.0))
    for name, level in ("lower", 0.025), ("median", 0.5), ("upper", 0.975):
        assert_allclose(table[name], 2 + stats.binom.ppf(level, 80, older.clip(0, 1)), atol=1)


def test_species_missing_from_clades_are_put_below_their_clade():
    sampling = bd.CladeSampling([1.5, 4], [300, 700])
    check = check_of(model_of(sampling=sampling), n_draws=400)
    assert check.table.loc["tip_count", "observed"] == 1010
    ages = check.lineages["age"].to_numpy()
    expected = TREE.lineages_through_time(ages).astype(float)
    for age, missing in (1.5, 300), (4, 700):
        expected += missing * (1 - value(process().node_age_cdf(ages, age)))
    # A count's sd is at most 16, so its median over 400 draws has an error of at most 1.
    assert_allclose(check.lineages["observed"], expected, atol=4)
    with pytest.raises(ValueError, match="CladeSampling"):
        check_of(model_of(sampling=sampling), statistics={"crown": lambda tree: tree.crown_age})


@pytest.mark.parametrize(("n_tips", "extinction"), [(4, 0), (10**6, 0), (10**6, 40)])
def test_gamma_from_a_curve_is_that_of_the_tree(n_tips, extinction):
    # The inverse of G for constant rates, at a net rate that gives about this many tips.
    net = np.log(n_tips / (1 + extinction)) / 6
    top = (net + extinction) / net * np.expm1(6 * net)
    levels = np.random.default_rng(0).uniform(size=n_tips - 2) * top / (1 + top)
    ages = np.log1p(levels / (1 - levels) * net / (net + extinction)) / net
    tree = bd.DatedTree(np.r_[ages, 6])
    [found] = gamma_of(tree.lineages_through_time(6 * GRID)[None], 6 * GRID)
    assert found == pytest.approx(tree.gamma(), abs=0.02, rel=1e-4)


def test_the_ranks_of_exchangeable_curves_are_all_different():
    curves = np.random.default_rng(0).normal(size=(40, 100)).cumsum(axis=1)
    curves[0, 50:] += 100
    counts = [count_as_extreme(curves[i], np.delete(curves, i, 0)) for i in range(40)]
    assert sorted(counts) == list(range(40))
    assert counts[0] < 2


def test_a_wrong_model_fails_and_the_seed_fixes_the_result():
    check = check_of(model_of(ANOLES), rates=[0.45], n_draws=200)
    assert (check.table["tail_probability"] < 0.05).all()
    assert not check.ok
    assert "unlike those that the posterior predicts" in str(check)
    assert check.predicted.equals(check_of(model_of(ANOLES), rates=[0.45], n_draws=200).predicted)


def test_huge_and_impossible_trees_are_never_dropped():
    rates = [0.7] * 5 + [5.0] * 2 + [500.0] * 2 + [np.inf]
    statistics = {"tips": lambda tree: -tree.n_tips - 1e6 * (tree == bd.DatedTree(TREE.ages))}
    check = check_of(model_of(), rates, n_draws=100, statistics=statistics)
    table = check.table
    assert (check.predicted["tip_count"] > 1e9).sum() == 40
    assert table["unknown"].to_dict() == {
        "tip_count": 10,
        "gamma": 30,
        "tips": 50,
        "lineages": 10,
        "lineages_given_tips": 10,
    }
    # No known tree is as extreme as the observed one, but every unknown one may be.
    assert table.loc["tips", "tail_probability"] == 1
    assert table.loc["tips", "least_tail_probability"] == 2 / 101
    assert not check.ok
    assert "'tips'" in check.verdict.partition("computed to judge")[2]
    assert "40 of 100 predicted trees are too large to compute 'tips'" in str(check)


def test_prior_draws_are_used_or_made():
    model = model_of()
    given = bd.predictive_check(draws_of("prior", rate=[1e-9]), model, n_draws=20)
    assert given.group == "prior"
    assert (given.predicted["tip_count"] == 2).all()
    made = check_of(model, group="prior", n_draws=200)
    assert made.table.loc["tip_count", "upper"] > 1e6
    with model:
        pm.Potential("penalty", -model["rate"])
    with pytest.raises(ValueError, match=r"pm\.Potential"):
        check_of(model, group="prior")


@pytest.mark.parametrize("mixture", [False, True])
@pytest.mark.slow
def test_prior_draws_are_independent_and_follow_their_parents(mixture):
    with pm.Model(coords={"pair": [0, 1]}) as model:
        centre = pm.Normal("centre", 0, 3)
        if mixture:
            pm.Mixture("x", [0.5, 0.5], pm.Normal.dist([centre, centre]), dims="pair")
        else:
            pm.Normal("x", pm.Normal("copy", centre, 1e-9, shape=2), dims="pair")
        pm.HalfCauchy("scale", 1)
    prior = prior_of(None, model, ["centre", "x", "scale"], 300, np.random.default_rng(0))
    noise = (prior["x"] - prior["centre"]).values[0]
    assert stats.kstest((noise[:, 0] - noise[:, 1]) / np.sqrt(2), "norm").pvalue > RARE
    assert stats.kstest(noise[:, 0], "norm").pvalue > RARE
    assert stats.kstest(prior["scale"].values[0], "halfcauchy").pvalue > RARE


def test_an_unknown_stem_is_that_of_each_draw():
    with pm.Model() as model:
        stem = pm.Uniform("stem", 6, 30)
        bd.ReconstructedTree("t", bd.BirthDeath(0.3), start="stem", origin_age=stem, observed=TREE)
    counts = bd.predictive_check(draws_of(stem=[7.0, 20.0]), model, random_seed=0).predicted
    for first, age in enumerate([7, 20]):
        mean = np.exp(0.3 * age)
        assert counts["tip_count"][first::2].mean() == pytest.approx(mean, rel=4 / np.sqrt(500))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"statistics": len}, TypeError, "dict from names"),
        ({"statistics": {"gamma": len}}, ValueError, "built-in"),
        ({"statistics": {"a": lambda tree: tree.ages}}, TypeError, "one number"),
        ({"statistics": {"a": lambda tree: tree.to_newick()}}, bd.TreeError, "no topology"),
        ({"group": "both"}, ValueError, "'posterior', 'prior'"),
        ({"rates": [-1.0]}, ValueError, "No draw gives a process"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        check_of(model_of(), n_draws=5, **options)
