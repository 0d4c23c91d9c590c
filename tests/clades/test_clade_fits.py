"""Fits of trees with clades, and what follows from them."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from click.testing import CliRunner
from scipy import special, stats
from stand_ins import posterior_from

import pymc_birthdeath as bd
from pymc_birthdeath.cli import main
from pymc_birthdeath.ready_made.clades import checked_clades

SMALL = bd.read_tree("((((A:1,B:1)x:2,C:3)y:2,D:5):2,(E:4,F:4):3):1;")
CETACEANS, DOLPHINS = bd.example_tree("cetaceans"), ["Orcinus_orca", "Delphinus_delphis"]
QUIET = {"random_seed": 1, "progressbar": False}
ignoring_verdicts = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


def fractions(given, sampling=1):
    backbone, clades = checked_clades(SMALL, given, sampling)
    return {"backbone": backbone} | {x.name: x.sampling for x in clades if x.is_free}


def test_each_part_gets_its_sampling_fraction():
    bamm = "0.9\nA p 0.5\nB p 0.5\nC q 0.25\nD r 1\nE s 0.4\nF s 0.4\n"
    with pytest.warns(bd.TreeWarning, match=r"2 groups of the table \(q and r\)|\(q, r\)"):
        assert fractions(bamm) == pytest.approx({"backbone": 0.9 * 2 / 5, "p": 0.5, "s": 0.4})
    assert fractions({"y": "y"}, bd.read_clades(bamm))["y"] == pytest.approx(3 / 8)
    counts = bd.read_clade_counts("tips,missing\nA B,3\nE F,1\n")
    assert fractions({"y": "y"}, counts) == {"backbone": 0.75, "y": 0.5}
    with pytest.raises(ValueError, match="each of 'backbone', 'y'"):
        fractions({"y": "y"}, {"y": 0.5})


def test_a_family_may_hold_another_but_not_a_part_of_one():
    rows = "species,family\nA,p\nB,p\nC,q\nD,q\nE,s\nF,s\n"
    assert list(fractions(rows)) == ["backbone", "p", "q", "s"]
    with pytest.raises(bd.TreeError, match=r"'p' is no clade.*1 tip of 'q' \('B'\)"):
        fractions(rows.replace("B,p\nC,q", "B,q\nC,p"))


@pytest.mark.slow
def test_a_ready_made_yule_model_has_gamma_posteriors_and_their_evidence(tmp_path):
    options = {"priors": {"speciation": pm.Gamma.dist(2, 10)}, "chains": 2, **QUIET}
    fit = bd.fit(CETACEANS, "yule", clades={"dolphins": DOLPHINS}, **options)
    clade = CETACEANS.clade(DOLPHINS)
    inside = clade.ages.sum() + clade.stem_age
    outside = CETACEANS.ages.sum() + CETACEANS.crown_age - inside
    evidence = special.gammaln(87)
    for name, splits, length in ("dolphins_speciation", 34, inside), ("speciation", 51, outside):
        draws = fit.idata.posterior[name].values
        assert abs(draws.mean() - (2 + splits) / (10 + length)) < 4 * az.mcse(draws)
        evidence += special.gammaln(2 + splits) - (2 + splits) * np.log(10 + length) + np.log(100)
    found = bd.log_evidence(fit, random_seed=1)
    assert abs(found.estimate - evidence) < 0.02
    assert fit.convergence.ok
    assert fit.accuracy.ok
    assert not fit.missing

    whole = bd.fit(CETACEANS, "yule", **options)
    assert "clades={'clade': [" in whole.convergence.cautions[0]
    assert "Are the lineages alike" in whole.save(tmp_path).joinpath("report.html").read_text(
        "utf-8"
    )
    assert bd.compare({"whole": whole, "dolphins": fit}, random_seed=1).index[0] == "dolphins"

    opened = bd.load_fit(fit.save(tmp_path))
    assert opened.rates().equals(fit.rates())
    assert set(fit.rates()["clade"]) == {"backbone", "dolphins", "total"}
    assert "could not be made" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_an_unknown_age_of_a_shift_is_the_weighted_prior_and_is_saved_without_its_model(tmp_path):
    with pm.Model():
        shift = bd.CladeShift("y", bd.BirthDeath(1.4), pm.Uniform("age", 3, 5))
        bd.ReconstructedTree("tree", bd.BirthDeath(0.2), observed=SMALL, clades={"fast": shift})
        fit = bd.sample(chains=2, **QUIET)
    draws = fit.idata.posterior["age"].values
    assert abs(draws.mean() - stats.truncexpon(2.4, 3, 1 / 1.2).mean()) < 4 * az.mcse(draws)
    opened = bd.load_fit(fit.save(tmp_path))
    assert not opened.missing
    assert "could not be made" not in (tmp_path / "report.html").read_text("utf-8")
    found = bd.past_diversity(opened, ages=[0, 4], var_name="backbone")["mean"]
    assert found.tolist() == pytest.approx([3, 3 + np.mean(draws < 4)], abs=0.03)


def known(backbone, **clades):
    with pm.Model() as model:
        pm.Uniform("unused")
        bd.ReconstructedTree("tree", backbone, observed=SMALL, clades=clades)
    return posterior_from(unused=np.full(50, 0.5)), model


def test_with_equal_processes_the_parts_add_up_to_the_tree_wide_diversity():
    process = bd.BirthDeath(0.5, 0.3, sampling=0.6, mass_extinctions=bd.MassExtinctions(2.0, 0.4))
    shifts = {"x": bd.CladeShift("x", process), "y": bd.CladeShift("y", process, 4.2)}
    ages = [0, 1, 2.5, 3, 4.2, 6, 7]
    whole, total = (
        bd.past_diversity(*known(process, **x), ages=ages)["mean"] for x in ({}, shifts)
    )
    np.testing.assert_allclose(total, whole)


def test_the_total_rate_is_the_mean_over_lineages():
    source = known(bd.BirthDeath(0.2), y=bd.CladeShift("y", bd.BirthDeath(0.8)))
    rows = bd.rates_through_time(*source, bins=[0, 1, 2, 7]).query("rate == 'speciation'")
    assert rows.query("clade == 'total'")["mean"].tolist() == pytest.approx([0.5, 0.44, 0.4])
    assert rows.query("clade == 'y'")["old"].tolist() == [1, 2, 5]


def test_predicted_parts_are_as_large_as_simulated_ones():
    backbone, own = bd.BirthDeath(0.3, 0.1, sampling=0.8), bd.BirthDeath(0.6, 0.2)
    source = known(backbone, y=bd.CladeShift("y", own, 4.0))
    oldest = {"size": lambda tree: tree.n_tips}
    predicted = bd.predictive_check(
        *source, n_draws=3000, statistics=oldest, random_seed=1
    ).predicted
    shift = {"y": bd.CladeShift(None, own, 4.0)}
    trees = bd.simulate(backbone, crown_age=7, clades=shift, size=1500, random_seed=1)
    simulated = [sum(x.startswith("t") for x in tree.tip_labels) for tree in trees]
    assert stats.ttest_ind(predicted["tip_count[backbone]"], simulated).pvalue > 1e-3
    expected = own.expected_tips(4.0, start="stem").eval(mode="FAST_COMPILE")
    assert stats.ttest_1samp(predicted["tip_count[y]"], expected).pvalue > 1e-3
    assert (predicted["size"] == predicted["tip_count"])[predicted["tip_count"] > 1].all()


@pytest.mark.slow
@ignoring_verdicts
@pytest.mark.parametrize(
    "options",
    [
        {"model": "constant", "mass_extinctions": [2, "unknown"], "clades_at": "unknown"},
        {"model": "exponential", "clades_at": "crown"},
        {"model": "shifts"},
        {"model": "covariate", "covariate": bd.Covariate([0, 4, 9], [1, 3, 2])},
        {"model": "horseshoe", "epochs": 3, "priors": {"y_speciation_scale": 1}},
        {"model": "mass-extinctions", "background": "shifts"},
    ],
    ids=lambda x: x["model"],
)
def test_every_kind_of_ready_made_model_takes_clades(mock_sampler, options, tmp_path):
    fit = bd.fit(SMALL, clades={"y": "y", "x": ["A", "B"]}, draws=40, random_seed=1, **options)
    names = fit.summary().index
    assert {x.removeprefix("y_") for x in names if x[0] == "y"} >= {
        x for x in names if x[0] not in "xy"
    }
    assert not fit.missing
    assert fit.accuracy.ok
    assert bd.load_fit(fit.save(tmp_path)).summary().equals(fit.summary())
    assert "could not be made" not in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_command_pools_trees_with_a_clade(tmp_path):
    text = "((((A:1,B:1):2,C:3):2,D:5):2,E:7);\n(((A:2,(B:1,C:1):1):2,E:4):2,D:6);"
    (file := tmp_path / "trees.nwk").write_text(text)
    options = "--model yule --clade y=A,B,C --clade-sampling y=1/2 --prior y_speciation=Gamma(2,4)"
    options += " --workers 0 --seed 1 --quiet"
    result = CliRunner().invoke(
        main, ["fit", str(file), *options.split(), "--out", str(tmp_path / "out")]
    )
    assert result.exit_code == 0, result.output
    pooled = bd.load_fit(tmp_path / "out")
    assert list(pooled.summary().index) == ["speciation", "y_speciation"]
    assert pooled.trees["status"].tolist() == ["converged"] * 2
