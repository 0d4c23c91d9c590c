"""`fit`, `sample` and the command with fossils: their posteriors, and what they save."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner
from fossil_twin import SMALL, expression
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import pymc_birthdeath as bd
from pymc_birthdeath import storage
from pymc_birthdeath._support.compat import bulk_size
from pymc_birthdeath.analysis.draws import free_draws, prior_of
from pymc_birthdeath.cli import main
from pymc_birthdeath.ready_made.entries import MODELS
from pymc_birthdeath.sampling.draw_function import DrawFunction

TREE = SMALL.with_stem_age(None)
NEWICK = "(((A:1,B:1):2,(C:1.5,F1:0):1.5):3,((D:4,F2:2.2):1,F3:0.7):1);"
SHORT = {"chains": 2, "draws": 20, "random_seed": 1}
REAL = {"draws": 1500, "tune": 500, "chains": 2, "random_seed": 1, "progressbar": False}
RATES = "speciation", "extinction", "fossilization"

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


@pytest.fixture
def _no_report(monkeypatch):
    monkeypatch.setattr(storage, "render_report", lambda fit: "")


def weighted_prior(result, number):
    """Prior draws with their log likelihoods by the expression, which no sampler here uses."""
    model = result.model
    names = [x.name for x in model.free_RVs + model.deterministics]
    prior = prior_of(None, model, names, number, np.random.default_rng(0))
    [logs] = DrawFunction(model, [expression(result.process, TREE)])(free_draws(model, prior))
    return {name: x.values[0] for name, x in prior.data_vars.items()}, logs


def assert_agree(result, quantities, draws, log_weights):
    """Means, within 4.5 of their joint Monte Carlo errors."""
    weights = softmax(log_weights)
    posterior = {name: x.values for name, x in result.idata.posterior.data_vars.items()}
    for index, quantity in enumerate(quantities):
        exact, sampled = quantity(draws).astype(float), quantity(posterior).astype(float)
        mean = weights @ exact
        variance = weights**2 @ (exact - mean) ** 2 + sampled.var() / bulk_size(sampled)
        assert abs(sampled.mean() - mean) < 4.5 * variance**0.5, index


@pytest.mark.slow
def test_constant_rates_with_an_unknown_removal_and_their_evidence(tmp_path):
    result = bd.fit(TREE, priors={"removal": pm.Beta.dist(1, 3)}, sampling=0.8, **REAL)
    assert result.convergence.ok
    assert result.accuracy.ok
    draws, logs = weighted_prior(result, 100_000)
    assert_agree(result, [lambda x, k=k: np.log(x[k]) for k in (*RATES, "removal")], draws, logs)

    evidence = bd.log_evidence(result, random_seed=1)
    error = np.hypot(evidence.standard_error, np.sqrt((softmax(logs) ** 2).sum()))
    assert abs(evidence.estimate - logsumexp(logs) + np.log(len(logs))) < 4.5 * error

    page = (result.save(tmp_path) / "report.html").read_text("utf-8")
    assert "could not be made" not in page
    assert "5 living tips, 3 fossil tips and 3 sampled ancestors" in page
    assert "fossils through time" in page.lower()
    assert "Here it is estimated" in page
    assert "pulled" not in page
    assert result.idata.log_likelihood["term"].values.tolist() == ["tree"]


@pytest.mark.slow
def test_unknown_ages_of_a_mass_extinction_and_of_a_shift_in_fossilization():
    with pm.Model():
        process = bd.BirthDeath(
            *(pm.LogNormal(x, -1.2, 0.7) for x in RATES[:2]),
            fossilization=bd.Piecewise(
                pm.LogNormal("finds", -1.5, 1, shape=2), [pm.Uniform("shift", 0, 10)]
            ),
            mass_extinctions=bd.MassExtinctions(
                [pm.Uniform("age", 0, 10)], [pm.Beta("survival", 2, 3)]
            ),
        )
        bd.ReconstructedTree("tree", process, observed=TREE)
        result = bd.sample(**REAL)
    assert result.convergence.ok
    quantities = [lambda x, k=k: np.log(x[k]) for k in (*RATES[:2], "survival")]
    quantities += [lambda x, k=k: np.log(x["finds"][..., k]) for k in range(2)]
    quantities += [lambda x, k=k, a=a: x[k] < a for k in ("age", "shift") for a in (2.8, 5.5)]
    assert_agree(result, quantities, *weighted_prior(result, 20_000))


@pytest.mark.long
def test_a_scan_for_mass_extinctions_and_for_shifts_of_each_rate():
    priors = dict.fromkeys(RATES, "LogNormal(mu=-1.2, sigma=0.7)")
    options = {"expected_events": 0.5, "survival_prior": (2, 3), "priors": priors}
    result = bd.fit(TREE, "mass-extinctions", background="shifts", **options, **REAL)
    assert result.convergence.ok
    counts = ["mass_extinction_count", *(f"{x}_shift_count" for x in RATES)]
    quantities = [lambda x, k=k, at=at: np.log(x[k][..., at]) for k in RATES for at in (0, -1)]
    quantities += [lambda x, k=k, n=n: x[k] == n for k in counts for n in range(2)]
    assert_agree(result, quantities, *weighted_prior(result, 15_000))


@pytest.mark.slow
@pytest.mark.parametrize("with_event", [False, True])
@pytest.mark.long
def test_a_plain_pm_sample_with_a_smooth_rate(with_event):
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, 0.2)
        events = bd.MassExtinctions([pm.Uniform("age", 0, 10)], 0.3) if with_event else None
        births = bd.ExponentialRate(0.3, slope)
        process = bd.BirthDeath(births, 0.2, fossilization=0.2, mass_extinctions=events)
        bd.ReconstructedTree("tree", process, observed=TREE)
        idata = pm.sample(500, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    assert bd.check_accuracy(idata, model, n_draws=10).ok
    result = SimpleNamespace(model=model, process=process, idata=idata)
    quantities = [lambda x: x["slope"], lambda x: x["slope"] ** 2]
    quantities += [lambda x, a=a: x["age"] < a for a in (2.8, 5.5) if with_event]
    assert_agree(result, quantities, *weighted_prior(result, 2000))


@pytest.mark.usefixtures("mock_sampler", "_no_report")
@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x != "constant")) for x in MODELS],
)
def test_every_ready_made_model_takes_fossils_and_opens_again(name, tmp_path):
    options = {"covariate": bd.Covariate([0, 10], [0, 1])} if name == "covariate" else {}
    result = bd.fit(TREE, name, sampling=0.8, removal=0.2, **options, **SHORT)
    assert "fossilization" in result.idata.posterior
    changing = result.idata.posterior["fossilization"].ndim > 2
    assert changing == (name in ("horseshoe", "random-walk", "rate-shifts"))
    assert result.accuracy.ok
    loaded = bd.load_fit(result.save(tmp_path))
    assert loaded.tree == TREE
    assert "removal=0.2" in repr(loaded.process)
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.rates(), result.rates())
    assert "fossilization" in set(loaded.rates()["rate"])


@pytest.mark.usefixtures("mock_sampler")
def test_the_default_priors_do_not_depend_on_the_time_unit():
    in_years = bd.FossilTree(
        TREE.ages * 1e6, fossil_ages=TREE.fossil_ages * 1e6, ancestor_ages=TREE.ancestor_ages * 1e6
    )
    first, second = (bd.fit(x, **SHORT).summary()["median"] for x in (TREE, in_years))
    assert_allclose(first, second * 1e6)


@pytest.mark.usefixtures("mock_sampler", "_no_report")
@pytest.mark.parametrize("in_potential", [False, True])
def test_your_own_model_opens_without_its_code(tmp_path, in_potential):
    with pm.Model():
        finds = bd.Piecewise(pm.LogNormal("finds", -2, 0.3, shape=2), [5.0])
        process = bd.BirthDeath(0.3, 0.1, fossilization=finds, removal=pm.Beta("removal", 2, 2))
        if in_potential:
            pm.Potential("tree", process.log_density(SMALL, start="stem", condition="living"))
        else:
            bd.ReconstructedTree("tree", process, observed=SMALL, start="stem", condition="living")
        result = bd.sample(**SHORT)
    loaded = bd.load_fit(result.save(tmp_path))
    assert loaded.tree == SMALL
    assert loaded._record.description.parameters["removal"][0] == "sets the removal probability"
    pd.testing.assert_frame_equal(loaded.rates(), result.rates())
    found = loaded.rates().query("rate == 'fossilization'")["median"]
    assert_allclose(found, result.summary().loc[["finds[0]", "finds[1]"], "median"])


@pytest.mark.usefixtures("mock_sampler")
def test_tied_fossils_beside_an_event_that_was_found_are_warned_of():
    tree = bd.FossilTree(np.linspace(10, 20, 6), fossil_ages=[1, 5.2, 5.2, 5.2, 8])

    def fit(low, high):
        priors = {"mass_extinction_age": pm.Uniform.dist(low, high)}
        return bd.fit(tree, mass_extinctions="unknown", priors=priors, **SHORT)

    with pytest.warns(bd.TreeWarning, match="3 fossils share the age 5.2, beside the mass ext"):
        assert "3 fossils share" in str(fit(4.9, 5.2))
    assert "share" not in str(fit(2, 4))


@pytest.mark.parametrize(
    ("tree", "options", "message"),
    [
        (TREE, {"sampling": bd.DiversifiedSampling(30)}, "cannot be combined with fossils"),
        ([TREE, TREE], {"sampling": bd.DiversifiedSampling(30)}, "cannot be combined with fossils"),
        (TREE, {"condition": "tips"}, "cannot be combined with fossils"),
        (TREE, {"model": "yule"}, "Use a model with extinction"),
        (TREE, {"removal": 1}, "with a removal of 1"),
        (TREE, {"removal": 2}, "removal must be between 0 and 1"),
        (TREE, {"removal": 0, "priors": {"removal": 0.5}}, "given twice"),
        (TREE, {"priors": {"removal": pm.Exponential.dist(1)}}, "such as Beta"),
        (bd.DatedTree(TREE.ages), {"removal": 0.5}, "for a tree with fossils"),
        (bd.DatedTree(TREE.ages), {"priors": {"fossilization": 0.5}}, "no prior named"),
        (NEWICK, {}, "fossils=True"),
    ],
)
def test_fit_refuses_before_sampling(mock_sampler, tree, options, message):
    with pytest.raises(ValueError, match=message):
        bd.fit(tree, **options)
    assert not mock_sampler


@pytest.mark.usefixtures("mock_sampler")
def test_a_clade_may_have_been_wiped_out():
    tree = bd.FossilTree([4.5, 6.0, 10.0], fossil_ages=[3.2, 3.3, 4.0, 5.2])
    result = bd.fit(tree, mass_extinctions=3, priors={"survival": 0}, **SHORT)
    assert result.accuracy.ok
    assert bd.check_identifiability(result).events["could_be_shift"].tolist() == [0]


@pytest.mark.usefixtures("mock_sampler")
def test_models_with_other_conditions_are_not_compared():
    fits = {x: bd.fit(TREE, condition=x, **SHORT) for x in ("sampled", "living")}
    with pytest.raises(ValueError, match="differ in `condition`"):
        bd.compare(fits)


@pytest.mark.slow
@pytest.mark.usefixtures("mock_sampler")
def test_many_trees_are_pooled_and_a_changed_fossil_is_noticed(tmp_path):
    moved = bd.FossilTree(TREE.ages, fossil_ages=[0.8, 2.8, 5.5], ancestor_ages=TREE.ancestor_ages)
    options = {"out": tmp_path, "workers": 0, "progressbar": False, **SHORT}
    with pytest.warns(bd.TreeWarning, match="with and without fossils"):
        pooled = bd.fit([TREE, moved, bd.DatedTree(TREE.ages)], "horseshoe", epochs=4, **options)
    assert pooled.trees["status"].tolist()[2] == "failed"
    loaded = bd.load_fit(tmp_path)
    for rates in loaded.rates(), loaded.rates(by_tree=True):
        assert list(rates["rate"].unique()) == [*RATES[:2], "net_diversification", RATES[2]]
    youngest = loaded.rates().query("rate == 'fossilization'")["mean"].iloc[0]
    assert youngest == pytest.approx(loaded.summary().loc["fossilization[0]", "mean"])
    assert "could not be made" not in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(ValueError, match="differ for the tree at index 1"):
        bd.fit([TREE, TREE, bd.DatedTree(TREE.ages)], "horseshoe", epochs=4, **options)


@pytest.mark.usefixtures("mock_sampler", "_no_report")
def test_the_command(tmp_path):
    (file := tmp_path / "tree.nwk").write_text(NEWICK)
    command = ["fit", str(file), "--out", str(tmp_path / "fit"), "--draws", "20", "--quiet"]
    refused = CliRunner().invoke(main, command)
    assert refused.exit_code == 1
    assert "--fossils" in refused.output
    options = ["--fossils", "--living", "A,B,C,D", "--removal", "0.3", "--condition", "living"]
    done = CliRunner().invoke(main, command + options, catch_exceptions=False)
    assert "4 living tips, 2 fossil tips and 1 sampled ancestor" in done.output
    loaded = bd.load_fit(tmp_path / "fit")
    assert "removal=0.3" in repr(loaded.process)
    assert loaded._record.description.trees[0].condition == "living"


def test_the_command_simulates_trees_that_read_back():
    rates = ["--speciation", "0.4", "--extinction", "0.2", "--fossilization", "0.3"]
    command = ["simulate", *rates, "--crown-age", "8", "--condition", "survival", "--seed", "1"]
    text = CliRunner().invoke(main, command, catch_exceptions=False).stdout
    process = bd.BirthDeath(0.4, 0.2, fossilization=0.3)
    [tree] = bd.simulate(process, crown_age=8, condition="survival", random_seed=1)
    read = bd.read_tree(text, fossils=True, living=tree.living_labels)
    assert read.ancestor_labels == tree.ancestor_labels
    assert_allclose(read._all_ages, tree._all_ages, atol=1e-8)
