"""The analyses of a pooled fit, against the same of each tree's own fit. These really sample."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.evidence.comparability import check_plain
from pymc_birthdeath.cli import main
from pymc_birthdeath.report import page

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:(?s).*effective draws:pymc_birthdeath.ConvergenceWarning"),
]

PROCESS = bd.BirthDeath(0.3, 0.1)
TREES = [bd.simulate(PROCESS, crown_age=x, n_tips=40, random_seed=x)[0] for x in (10, 12, 14)]
RUN = {"draws": 1000, "tune": 500, "chains": 2, "progressbar": False}
RELEASED = Path(__file__).parents[1] / "release" / "011ddfd" / "fits" / "many-scan"


def pool(model, trees=TREES, **options):
    return bd.fit(trees, model, random_seed=1, workers=0, **RUN | options)


def alone(pooled, model):
    seeds = pooled.trees["random_seed"]
    return [bd.fit(x, model, random_seed=seeds[k], **RUN) for k, x in enumerate(TREES)]


@pytest.fixture(scope="module")
def fits():
    return {name: pool(name) for name in ("yule", "constant")}


@pytest.fixture(scope="module")
def singles(fits):
    return alone(fits["constant"], "constant")


def yule_evidence(tree):
    """By quadrature: each founder survives, and the ages of a Yule tree are exponential."""
    prior = stats.lognorm(2, scale=np.log(tree.n_tips) / tree.crown_age)
    best = (tree.n_tips - 2) / (length := tree.ages.sum() + tree.crown_age)
    height = float(bd.BirthDeath(best, 0).log_density(tree).eval(mode="FAST_COMPILE"))

    def relative(x):
        return prior.pdf(x) * (x / best) ** (tree.n_tips - 2) * np.exp(-(x - best) * length)

    return height + np.log(integrate.quad(relative, 0, 5 * best)[0])


def test_each_trees_evidence_is_right(fits):
    trees = fits["yule"].trees
    errors = (trees["log_evidence"] - list(map(yule_evidence, TREES))) / trees["log_evidence_error"]
    assert abs(errors).max() < 4
    assert trees["log_evidence_error"].max() < 0.02
    evidence = bd.log_evidence(fits["yule"])
    assert_allclose(evidence.estimate, trees["log_evidence"].mean())
    assert "mean over 3 of 3 trees" in str(evidence)


def test_models_are_compared_tree_by_tree(fits, monkeypatch, tmp_path):
    table, each = bd.compare(fits), bd.compare(fits, by_tree=True)
    best, other = table.index
    factors = 2 * (fits[other].trees["log_evidence"] - fits[best].trees["log_evidence"])
    assert_allclose(table.loc[other, "two_log_bf"], factors.mean())
    assert_allclose(table.loc[other, "best_in"], (factors > 0).mean())
    assert_allclose(table.loc[other, "probability"], (1 / (1 + np.exp(-factors / 2))).mean())
    assert_allclose(each["probability"].groupby("tree").sum(), 1)
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})
    folders = [str(fit.save(tmp_path / name)) for name, fit in fits.items()]
    assert "means over 3 trees" in CliRunner().invoke(main, ["compare", *folders]).output


def test_other_data_are_not_compared(fits, singles):
    with pytest.raises(ValueError, match=r"Tree 0.*their data differ"):
        bd.compare({"one": fits["yule"], "other": pool("yule", TREES[::-1])})
    with pytest.raises(ValueError, match="differ in `condition`"):
        bd.compare({"one": fits["yule"], "other": pool("yule", condition="none")})
    with pytest.raises(ValueError, match="only with others of the same trees"):
        bd.compare({"one": fits["yule"], "other": singles[0]})
    with pytest.raises(ValueError, match="Potential hides which data"):
        check_plain({"mine": None})
    with pytest.warns(bd.ConvergenceWarning, match="Only 2 of 3 trees"):
        assert bd.compare(fits | {"fewer": pool("yule", burn_in=1)})["trees"].eq(2).all()


def test_a_function_has_the_evidence_of_the_same_ready_made_model(fits):
    def yule(tree):
        with pm.Model() as model:
            rate = pm.LogNormal("rate", np.log(np.log(tree.n_tips) / tree.crown_age), 2)
            bd.ReconstructedTree("mine", bd.BirthDeath(rate, 0), observed=tree)
        return model

    mine = pool(yule, TREES[:1])
    with pytest.warns(bd.ConvergenceWarning, match="Only 1 of 3"):
        row = bd.compare({"mine": mine, "ready": fits["yule"]}).iloc[1]
    assert abs(row["two_log_bf"]) < 4 * row["two_log_bf_error"]
    assert bd.past_diversity(mine, ages=[0])["median"].tolist() == [40]


def test_each_tree_is_checked(fits, singles):
    check = bd.predictive_check(pickle.loads(pickle.dumps(fits["constant"])), random_seed=1)
    for index, single in enumerate(singles):
        own, kept = bd.predictive_check(single, random_seed=2).table, check.by_tree.loc[index]
        assert_allclose(kept["observed"], own["observed"])
        # Twice a share of 1,000 has a standard error of up to 0.032, on each side.
        assert_allclose(kept["tail_probability"], own["tail_probability"], atol=4 * 0.045)
    tails = check.by_tree["tail_probability"].unstack()
    assert_allclose(check.table["tail_probability"], tails.median()[check.table.index])
    assert "medians over 3 trees" in repr(check)


def test_past_diversity_mixes_the_trees_that_reach_an_age(fits, singles):
    table = bd.past_diversity(fits["constant"], ages=[0, 5, 13])
    assert table["trees"].tolist() == [3, 3, 1]
    assert table.loc[0, ["lower", "upper"]].tolist() == [40, 40]
    each = bd.past_diversity(fits["constant"], ages=[5], by_tree=True)
    assert_allclose(table.loc[1, "mean"], each["mean"].mean())
    own = pd.concat([bd.past_diversity(x, ages=[5]) for x in singles])
    assert_allclose(each["median"], own["median"], atol=1.5)


def test_rates_in_any_span_at_any_level(fits, singles):
    draws = np.array([bd.rate_draws(x, ages=[1])["speciation", 1.0] for x in singles])
    for table in (
        fits["constant"].rates(level=0.5),
        bd.rates_through_time(fits["constant"], bins=[0, 2], level=0.5),
    ):
        shares = (draws[..., None] < table.loc[0, ["lower", "upper"]].to_numpy(float)).mean((0, 1))
        assert_allclose(shares, [0.25, 0.75], atol=4 * np.sqrt(0.25 * 0.75 / 3000))
    old = bd.rate_draws(fits["constant"], ages=[13])["speciation", 13.0]
    assert old.dropna().index.unique("tree").tolist() == [2]
    with pytest.raises(ValueError, match=r"up to level=0\.99"):
        fits["constant"].rates(level=0.999)


def test_rates_are_averaged_by_each_trees_probabilities(fits):
    weights = bd.compare(fits, by_tree=True)["probability"].unstack()["constant"]
    deaths = bd.rate_draws(fits["constant"], ages=[1])["extinction", 1.0].groupby("tree").mean()
    table = bd.average_rates(fits, bins=[0, 2]).set_index("rate")
    assert_allclose(table.loc["extinction", "mean"], (weights * deaths).mean())
    assert bd.average_rates(fits, bins=[0, 2, 12, 14])["trees"].tolist()[:3] == [3, 3, 1]


def test_one_trees_rates_are_averaged_by_the_evidence(singles):
    both = {"constant": singles[0], "yule": bd.fit(TREES[0], "yule", random_seed=1, **RUN)}
    table = bd.average_rates(both, bins=1, level=0.8, random_seed=1)
    weights = table.attrs["probability"]
    row = table.set_index("rate").loc["speciation"]
    draws = {k: bd.rate_draws(x, ages=[0])["speciation", 0.0] for k, x in both.items()}
    assert 0.02 < weights["yule"] < 0.98
    assert_allclose(row["mean"], sum(weights[k] * x.mean() for k, x in draws.items()))
    below = sum(weights[k] * (x <= row["upper"]).mean() for k, x in draws.items())
    assert_allclose(below, 0.9, atol=1e-3)


def test_support_in_any_span_is_that_of_each_trees_own_fit():
    pooled, bins = pool("mass-extinctions"), [1.5, 6, 11.5, 50]
    own = pd.concat([x.mass_extinction_support(bins) for x in alone(pooled, "mass-extinctions")])
    table, each = pooled.mass_extinction_support(bins), pooled.support_by_tree(bins=bins)
    assert table["trees"].tolist() == [3, 3, 1]
    columns = ["probability", "prior_probability", "two_log_bf"]
    assert_allclose(each.query("young < 7")[columns], own.query("young < 7")[columns])
    assert_allclose(table.loc[0, "probability"], own.loc[0, "probability"].mean())
    assert table["survival"].iloc[1] > 0
    common = pooled.support_by_tree().groupby("tree")["two_log_bf"].max()
    assert_allclose(pooled.trees["mass_extinction_two_log_bf"], common)
    with pytest.raises(ValueError, match="No tree's prior allows"):
        pooled.event_support(bins=[0, 0.001])


def test_a_horseshoe_has_an_evidence_in_its_samplers_coordinates():
    options = RUN | {"epochs": 2, "draws": 2000}
    pooled = pool("horseshoe", TREES[:1], **options)
    single = bd.fit(TREES[0], "horseshoe", random_seed=pooled.trees["random_seed"][0], **options)
    found, expected = bd.log_evidence(pooled), bd.log_evidence(single, random_seed=1)
    error = np.hypot(found.standard_error, expected.standard_error)
    assert abs(found.estimate - expected.estimate) < 4 * error < 0.5


def test_a_released_folder_says_what_it_lacks():
    pooled = bd.load_fit(RELEASED)
    assert "saved by version 0.1.0" in pooled.missing[0]
    assert pooled.trees["log_evidence"].isna().all()
    assert len(pooled.support_by_tree()) > 100
    spans = lambda x: x.event_support(bins=5)  # noqa: E731
    for analysis in bd.log_evidence, bd.predictive_check, bd.past_diversity, bd.rate_draws, spans:
        with pytest.raises(ValueError, match="repeat the run in another folder"):
            analysis(pooled)
