"""Fits of cladograms, and the dated trees that are drawn from them."""

import warnings
from contextlib import nullcontext

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner
from stand_ins import posterior_from
from twin import value

import pymc_birthdeath as bd
from pymc_birthdeath.cli import main
from pymc_birthdeath.ready_made.template import Template

PYMC_6 = not pm.__version__.startswith("5")
TEXT, RANGES = "(((A,F)x,(G,H)y)z,B);", {"F": (1, 4), "G": 2.5, "H": (0.5, 3.5)}
QUIET = {"random_seed": 1, "progressbar": False}

pytestmark = pytest.mark.slow


def cladogram(ancestors=True, root=(0, 9), **ranges):
    return bd.read_cladogram(TEXT, RANGES | ranges, root_age=root, ancestors=ancestors)


def age_of(tree, *labels):
    nodes = tree._topology
    return nodes.ages[nodes.common_ancestor([nodes.labels.index(x) for x in labels])]


def test_drawn_trees_meet_a_narrower_range_as_often_as_the_likelihoods_say():
    events = bd.MassExtinctions(3.0, 0.4)
    process = bd.BirthDeath(0.5, 0.3, fossilization=0.4, sampling=0.8, mass_extinctions=events)
    with pm.Model() as model:
        pm.Uniform("unused")
        bd.ReconstructedTree("tree", process, observed=cladogram())
    trees = bd.dated_trees(posterior_from(unused=[0.5]), 6000, model=model)
    table = bd.node_ages(posterior_from(unused=[0.5]), model, n_draws=6000).set_index("label")
    assert table.loc["F", "median"] == np.median([age_of(tree, "F") for tree in trees])
    assert table.loc["G", "ancestor"] == np.mean(["G" in tree.ancestor_labels for tree in trees])
    assert table.loc["z", ["first_tip", "last_tip"]].tolist() == ["A", "H"]
    for narrower, is_met in [
        (cladogram(root=(0, 3.4)), lambda tree: tree.crown_age < 3.4),
        (cladogram(F=(1, 1.7)), lambda tree: age_of(tree, "F") < 1.7),
        (cladogram(H=(2.7, 3.5)), lambda tree: age_of(tree, "H") > 2.7),
        (cladogram(y=(0, 2.6)), lambda tree: age_of(tree, "G", "H") < 2.6),
        (cladogram(z=(2.9, 9)), lambda tree: age_of(tree, "A", "G") > 2.9),
        (cladogram(ancestors=False), lambda tree: not tree.ancestor_labels),
    ]:
        chance = np.exp(value(process.log_density(narrower) - process.log_density(cladogram())))
        error = np.sqrt(chance * (1 - chance) / len(trees))
        assert 0.005 < chance < 0.995
        assert abs(np.mean([is_met(tree) for tree in trees]) - chance) < 4 * error


def test_a_ready_made_fit_is_the_weighted_prior_and_is_saved_whole(tmp_path):
    tree, priors = cladogram(), {"extinction": 0.3, "fossilization": 0.4}
    fit = bd.fit(tree, priors=priors | {"speciation": pm.Uniform.dist(0, 3)}, chains=2, **QUIET)
    rates = np.arange(0.025, 3, 0.05)
    processes = (bd.BirthDeath(x, 0.3, fossilization=0.4) for x in rates)
    weights = np.exp([value(process.log_density(tree)) for process in processes])
    draws = fit.idata.posterior["speciation"].values
    assert abs(draws.mean() - np.average(rates, weights=weights)) < 4 * az.mcse(draws)
    assert fit.convergence.ok
    assert fit.accuracy.ok
    assert 0 < fit.accuracy.integration_error < 1e-4
    assert not fit.missing

    opened = bd.load_fit(fit.save(tmp_path))
    assert opened.tree == tree
    assert opened.dated_trees(5) == fit.dated_trees(5)
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "no older than 9" in report
    assert "could not be made" not in report
    assert "Ages of the nodes" in report
    assert len(bd.read_trees(tmp_path / "dated_trees.nex", fossils=True, living=["A", "B"])) == 100
    table = pd.read_csv(tmp_path / "node_ages.csv", index_col="node")
    assert np.allclose(table["median"], bd.node_ages(opened)["median"])


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
@pytest.mark.parametrize(
    "model", ["constant", "exponential", "horseshoe", "mass-extinctions", "rate-shifts"]
)
@pytest.mark.parametrize("start", ["crown", "stem"])
def test_ready_made_models_give_dated_trees(mock_sampler, model, start):
    tree = bd.read_cladogram("((A,B)x,(C,D));", {"x": (2, 3)}, stem_age=7)
    fit = bd.fit(tree, model, start=start, draws=5, random_seed=1)
    assert not fit.missing
    for dated in fit.dated_trees(3):
        assert isinstance(dated, bd.DatedTree)
        assert 2 < dated.clade(["A", "B"]).crown_age < min(dated.crown_age, 3)


@pytest.mark.parametrize(
    "route", ["sample", *(pytest.param(x, marks=pytest.mark.long) for x in ("plain", "nutpie"))]
)
def test_an_event_of_unknown_age_is_the_weighted_prior(route):
    tree = cladogram(G=(2, 3))

    def process(age):
        return bd.BirthDeath(
            0.9, 0.1, fossilization=0.4, mass_extinctions=bd.MassExtinctions(age, 0.1)
        )

    with pm.Model():
        bd.ReconstructedTree("tree", process(pm.Uniform("age", 0, 6)), observed=tree)
        if route == "sample":
            idata = (fit := bd.sample(chains=2, **QUIET)).idata
            assert fit.convergence.ok
            assert not fit.missing
        elif route == "plain":
            idata = pm.sample(chains=2, cores=1, **QUIET)
        else:
            with (
                pytest.warns(bd.ConvergenceWarning, match="several modes")
                if PYMC_6
                else nullcontext()
            ):
                idata = pm.sample(3000, chains=2, nuts_sampler="nutpie", **QUIET)
        assert len(bd.dated_trees(idata, 2)) == 2
    ages, draws = np.arange(0.025, 6, 0.05), idata.posterior["age"].values
    weights = np.exp([value(process(age).log_density(tree)) for age in ages])
    for edge in 1, 2.5, 4:
        below = 1.0 * (draws < edge)
        assert abs(below.mean() - np.average(ages < edge, weights=weights)) < 4 * az.mcse(below)


def fixed(tree, **process):
    """A posterior and a model in which the process is known."""
    with pm.Model() as model:
        rate = pm.Uniform("rate", 0, 3)
        bd.ReconstructedTree("tree", bd.BirthDeath(rate, **process), observed=tree)
    return posterior_from(rate=np.full(1000, 0.5)), model


def test_past_diversity_is_its_mean_over_dated_trees():
    events = bd.MassExtinctions(3.0, 0.4)
    process = {"extinction": 0.3, "fossilization": 0.4, "sampling": 0.8, "mass_extinctions": events}
    idata, model = fixed(cladogram(), **process)
    ages = np.array([0, 1.5, 2.7, 3.2, 4])
    found, means = bd.past_diversity(idata, model, ages=ages)["mean"], []
    for tree in bd.dated_trees(idata, 60, model=model, random_seed=1):
        with warnings.catch_warnings(action="ignore"):
            own = bd.past_diversity(
                *fixed(tree, **process), ages=ages.clip(0, tree.crown_age), n_draws=1
            )
        means.append(own["mean"] * (ages < tree.crown_age))
    errors = np.std(means, axis=0) / np.sqrt(len(means))
    assert (abs(found - np.mean(means, axis=0)) < 4 * errors).all()


def test_a_predictive_check_passes_under_fitting_rates_and_fails_with_too_many_fossils():
    checks = [
        bd.predictive_check(*fixed(cladogram(), extinction=0.4, fossilization=x), random_seed=1)
        for x in (0.2, 30)
    ]
    assert checks[0].ok
    assert checks[1].table.loc["fossil_count", "observed"] == 3
    assert checks[1].table.loc["fossil_count", "tail_probability"] < 0.05


def test_a_root_that_presses_against_the_end_of_its_density_gets_a_caution(mock_sampler):
    for youngest, expected in (4, False), (9.6, True):
        tree = bd.read_cladogram(
            "((A,B)x,C);", {"x": (youngest, 20)}, root_age=pm.Normal.dist(5, 1)
        )
        with warnings.catch_warnings(action="ignore"):
            fit = bd.fit(tree, "yule", draws=20, random_seed=1)
        assert ("far out in the tail" in str(fit)) == expected


def test_the_command_pools_random_resolutions(tmp_path):
    (file := tmp_path / "tree.nwk").write_text("((A,B,F),C);")
    options = (
        "--root-age 4,9 --calibrate F=1,2 --resolve 2 --workers 0 --seed 1 --draws 500 --quiet"
    )
    result = CliRunner().invoke(
        main, ["fit", str(file), *options.split(), "--out", str(tmp_path / "out")]
    )
    assert result.exit_code == 0, result.output
    pooled = bd.load_fit(tmp_path / "out")
    assert len(pooled.trees) == 2
    assert pooled.trees["status"].isin(["converged", "unconverged"]).all()
    assert "fossilization" in pooled.summary().index


@pytest.mark.parametrize("fossils", [False, True])
def test_a_dated_tree_and_a_cladogram_do_not_share_a_compiled_model(fossils, monkeypatch):
    """With the same settings, each would read the other's table with its own loop."""
    seen = []

    def note(template):
        seen.append(template._key)
        raise KeyboardInterrupt

    monkeypatch.setattr(Template, "add_likelihood", note)
    tree = bd.read_tree(f"((A:2,F:{1 if fossils else 2}):1,B:3);", fossils=fossils)
    for each in tree, tree.with_ranges({("A", "B"): (3, 4)}):
        with pytest.raises(KeyboardInterrupt):
            bd.fit(each)
    assert seen[0] != seen[1]


def test_a_fossil_that_cannot_be_an_ancestor_needs_extinction():
    with pytest.raises(ValueError, match="Use a model with extinction"):
        bd.fit(cladogram(), "yule")


def test_a_grid_that_is_too_coarse_is_noticed():
    """Forty nodes are pressed against the young end of their range by a high rate."""
    text = "(" * 40 + "(A,B)x" + "".join(f",t{k})" for k in range(40)) + ";"
    with pm.Model() as model:
        process = bd.BirthDeath(pm.Uniform("rate", 1.9, 2))
        tree = bd.read_cladogram(text, {"x": (40, 41)}, root_age=(0, 400))
        bd.ReconstructedTree("tree", process, observed=tree)
    accuracy = bd.check_accuracy(posterior_from(rate=[1.92, 1.95]), model)
    assert not accuracy.ok
    assert "higher `resolution`" in str(accuracy)
