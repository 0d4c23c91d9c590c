"""Fits of cladograms, and the dated trees that are drawn from them."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from stand_ins import posterior_from
from twin import value

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.cladogram.dating import draw_tree
from pymc_birthdeath.likelihood.cladogram.likelihood import CladogramLikelihood
from pymc_birthdeath.likelihood.cladogram.table import cladogram_table
from pymc_birthdeath.process.core import as_process
from pymc_birthdeath.process.steps import Steps

POSTERIORS = json.loads((Path(__file__).parents[1] / "data/cladogram_posteriors.json").read_text())
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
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
    likelihood, rng = CladogramLikelihood("crown", "sampled", "ages"), np.random.default_rng(1)
    table = cladogram_table(likelihood, cladogram(), 2)
    arguments = [9.0, *map(value, Steps.of(as_process(process), True).tensors)]
    trees = [draw_tree(cladogram(), table, arguments, True, rng) for _ in range(6000)]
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


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
@pytest.mark.parametrize("model", ["constant", "horseshoe", "mass-extinctions", "rate-shifts"])
@pytest.mark.parametrize("start", ["crown", "stem"])
def test_ready_made_models_give_dated_trees(mock_sampler, model, start):
    tree = bd.read_cladogram("((A,B)x,(C,D));", {"x": (2, 3)}, stem_age=7)
    fit = bd.fit(tree, model, start=start, draws=5, random_seed=1)
    assert not fit.missing
    for dated in fit.dated_trees(3):
        assert isinstance(dated, bd.DatedTree)
        assert 2 < dated.clade(["A", "B"]).crown_age < min(dated.crown_age, 3)


def test_an_event_of_unknown_age_is_the_weighted_prior():
    def process(age):
        return bd.BirthDeath(
            0.9, 0.1, fossilization=0.4, mass_extinctions=bd.MassExtinctions(age, 0.1)
        )

    with pm.Model():
        bd.ReconstructedTree("tree", process(pm.Uniform("age", 0, 6)), observed=cladogram())
        fit = bd.sample(chains=2, **QUIET)
    ages, draws = np.arange(0.025, 6, 0.05), fit.idata.posterior["age"].values
    weights = np.exp([value(process(age).log_density(cladogram())) for age in ages])
    for edge in 1, 2.5, 4:
        below = 1.0 * (draws < edge)
        assert abs(below.mean() - np.average(ages < edge, weights=weights)) < 4 * az.mcse(below)
    assert fit.convergence.ok
    assert not fit.missing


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


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("case", POSTERIORS, ids=lambda x: x["name"])
def test_the_crocodylomorphs(case, seed, fossil_trees):
    shared, priors = fossil_trees.parent, case["priors"]
    rows = [x.split("\t") for x in (shared / case["ranges_file"]).read_text().splitlines()[1:]]
    living = [name for name, oldest, _ in rows if float(oldest) == 0]
    tree = bd.read_cladogram(
        shared / case["tree"],
        shared / case["ranges_file"],
        root_age=case["root_age"],
        living=living,
    )
    with pm.Model():
        centres = {"speciation": -2, "extinction": -2, "fossilization": -4}
        rates, events = {name: pm.LogNormal(name, x, 1) for name, x in centres.items()}, None
        if "age" in priors:
            age = 66.0 if priors["age"] == 66 else pm.Uniform("age", 5, 200)
            events = bd.MassExtinctions(age, pm.Uniform("survival", 0, 1))
        process = bd.BirthDeath(**rates, mass_extinctions=events, sampling=case["sampling"])
        bd.ReconstructedTree("tree", process, observed=tree, of="labeled_history")
        fit = bd.sample(random_seed=seed, progressbar=False)
    gaps = [
        (fit.idata.posterior[name].values[..., None] < x["quantiles"]).mean(axis=(0, 1)) - LEVELS
        for name, x in case["posterior"].items()
    ]
    evidence = bd.log_evidence(fit, random_seed=seed)
    assert fit.convergence.ok
    assert fit.accuracy.ok
    assert np.abs(gaps).max() < 0.06
    assert evidence.estimate == pytest.approx(case["log_evidence"], abs=0.05)
