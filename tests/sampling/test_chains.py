"""The search for modes, the spacing of draws, and what the sampler says when it is unsure."""

import json
import warnings
from pathlib import Path

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference_models import LEVELS
from scipy import stats

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.living import table
from pymc_birthdeath.process.abrupt import mark_abrupt
from pymc_birthdeath.ready_made.template import template_for
from pymc_birthdeath.sampling import chain, chains
from pymc_birthdeath.sampling.step import EventStep
from pymc_birthdeath.sampling.tempering import STATISTICS, Draws

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
]

QUIET = {"progressbar": False, "random_seed": 1}
[CONIFERS, *_] = json.loads(
    (Path(__file__).parents[1] / "data" / "several_events.json").read_text()
)


@pytest.mark.long
def test_two_shifts_by_hand_find_the_conifers_second_mode(real_trees):
    tree = bd.read_tree(real_trees / "tess_conifers.nwk")
    median = np.log(tree.n_tips / 0.78) / tree.crown_age
    with pm.Model():
        rates = pm.LogNormal("speciation", np.log(median), 2, shape=3)
        ages = pm.Uniform("ages", 0, tree.crown_age, shape=2)
        extinction = pm.LogNormal("extinction", np.log(median / 2), 2)
        process = bd.BirthDeath(bd.Piecewise(rates, ages), extinction, sampling=0.78)
        bd.ReconstructedTree("tree", process, observed=tree)
        idata = pm.sample(1000, chains=2, cores=1, target_accept=0.95, **QUIET)
    posterior = idata.posterior
    found = {
        "extinction": posterior["extinction"],
        "speciation[0]": posterior["speciation"][..., 0],
    }
    found |= {f"shift_age[{k}]": np.sort(posterior["ages"])[..., k] for k in range(2)}
    assert idata.sample_stats["diverging"].mean() < 0.01
    for name, reference in CONIFERS["posterior"].items():
        for level, quantile in zip(LEVELS, reference["quantiles"], strict=True):
            below = 1.0 * (np.asarray(found[name]) < quantile)
            size = float(az.ess(below, method="mean"))
            error = np.sqrt(level * (1 - level) * (1 / size + 1 / reference["ess"]))
            assert size > 300
            assert below.mean() == pytest.approx(level, abs=4 * error), (name, level)


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.long
def test_the_search_finds_a_spike_behind_a_heap_of_young_nodes(unit):
    [tree] = bd.simulate(bd.BirthDeath(0.1, 0.03), crown_age=80, n_tips=3000, random_seed=1)
    tree = bd.DatedTree(unit * np.r_[np.linspace(0.001, 0.003, 30), tree.ages])
    ages = bd.fit(tree, "shifts", draws=50, tune=20, **QUIET).idata.posterior["shift_age"] / unit
    assert np.all((ages > 0.0025) & (ages < 0.01))


@pytest.mark.long
@pytest.mark.parametrize("sharpness", [50, 5000])
def test_every_chain_finds_a_narrow_mode_far_from_where_a_hierarchical_prior_starts(sharpness):
    with pm.Model():
        age = mark_abrupt(pm.Normal("age", pm.Uniform("centre", 0, 100), 0.3))
        pm.Potential("modes", pt.logaddexp(-((age - 50) ** 2), -((age - 85) ** 2)) * sharpness)
        idata = pm.sample(1000, tune=400, chains=8, cores=1, **QUIET)
    for older in 1.0 * (idata.posterior["age"].values > 70):
        assert (size := float(az.ess(older[None], method="mean"))) > 100
        assert older.mean() == pytest.approx(0.5, abs=4 * 0.5 / size**0.5)


def test_a_step_that_is_used_again_beside_nuts_starts_new_chains():
    with pm.Model():
        age, rate = pm.Uniform("age", 0, 10), pm.Normal("rate")
        pm.Potential("fit", -((mark_abrupt(age) - 5 - rate) ** 2))
        other = pm.Normal("other")
        steps = [EventStep([age]), pm.NUTS([rate, other])]
        options = {"step": steps, "tune": 20, "chains": 2, "compute_convergence_checks": False}
        for cores in 1, 2:
            idata = pm.sample(100, cores=cores, **options, **QUIET)
        # Here both steps have the statistics of NUTS.
        pm.sample(5, cores=1, **options | {"step": [EventStep([age, rate]), pm.NUTS([other])]})
    assert idata.sample_stats["diverging"].dims == ("chain", "draw")
    assert abs(np.corrcoef(idata.posterior["age"].values)[0, 1]) < 0.5


def test_data_that_are_impossible_everywhere_are_refused():
    with pm.Model() as model:
        age = pm.Uniform("age", 0, 10)
        pm.Potential("never", pt.switch(mark_abrupt(age) > 20, 0, -np.inf))
        step = EventStep([age])
    step.tune = False
    with pytest.raises(ValueError, match="impossible at every point"):
        step.step(model.initial_point())


def test_draws_are_spaced_as_they_need_and_do_not_depend_on_the_cores(monkeypatch, capsys):
    ready = bd.fit(
        bd.example_tree("anoles"), "shifts", draws=4, tune=1, chains=1, **QUIET
    )._record.source
    with template_for(ready) as template:
        template.add_likelihood()
        sampler = template.for_events(0.9)

    def run(cores):
        options = {"draws": 100, "tune": 1, "chains": 3, "random_seed": 1}
        return chains.sample_chains(sampler, **options, cores=cores, progressbar=cores > 1)

    first, second = run(1), run(3)
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("%"), printed.err.count("100%")) == ("", 1, 1)
    np.testing.assert_equal(first, second)
    monkeypatch.setattr(chains, "_EFFECTIVE_SHARE", 100)
    monkeypatch.setattr(chains, "MOST_EVALUATIONS", 200)
    assert run(1).statistics["sweeps"].min() > first.statistics["sweeps"].max()


@pytest.mark.parametrize(
    ("shape", "spread", "goes_on"),
    [((4, 1000), 1, False), ((4, 1000), 1.8, True), ((4, 999), 1.8, False), ((1, 4000), 1, False)],
)
def test_long_chains_go_on_while_they_disagree_though_their_draws_are_effective(
    shape, spread, goes_on, monkeypatch
):
    draws = np.random.default_rng(1).normal(size=shape)
    draws[0] *= spread
    for module in chain, chains:
        monkeypatch.setattr(module, "watched", lambda *_: [draws])
    found = Draws(draws[..., None], None, None, np.zeros((*shape, len(STATISTICS))))
    assert chain.effective_share(None, found) > 0.5
    assert chains._needs_more(None, found) == goes_on


@pytest.mark.long
def test_an_event_is_found_however_unlikely_the_prior_makes_it():
    tree = bd.example_tree("simulated-mass-extinction")
    result = bd.fit(tree, "mass-extinctions", expected_events=0.001, tune=300, draws=20, **QUIET)
    assert result.idata.posterior["mass_extinction_count"].mean() > 0.5


@pytest.mark.long
def test_an_error_in_the_sum_over_blocks_is_caught(monkeypatch):
    monkeypatch.setattr(table, "_BLOCK_ERROR", 10)
    result = bd.fit(bd.example_tree("anoles"), "shifts", draws=50, tune=50, **QUIET)
    assert "every node was summed" in result._record.provenance.notes[0]
    assert result.accuracy.ok


def test_doubts_about_the_modes_reach_the_verdict(monkeypatch):
    monkeypatch.setattr(chain, "_SMALLEST_SHARE", 100)
    result = bd.fit(bd.example_tree("anoles"), "shifts", draws=50, tune=250, **QUIET)
    assert "cannot vouch" in str(result.convergence)


@pytest.mark.parametrize("cores", [1, 2])
def test_a_plain_sample_warns_where_tempering_cannot_cross_and_no_search_can_run(cores):
    with pm.Model():
        age = mark_abrupt(pm.Uniform("age", 0, 10))
        # These are so well known that neighbouring temperatures, which had no tuning, hardly swap.
        pm.Normal(
            "data", pm.Normal("means", 0, 10, shape=200) + (age > 5), observed=np.ones((5, 200))
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pm.sample(5, tune=0, chains=2, cores=cores, compute_convergence_checks=False, **QUIET)
    assert any(
        "cannot vouch" in str(x.message) for x in caught if x.category is bd.ConvergenceWarning
    )


@pytest.mark.parametrize("mode", [None, "FAST_COMPILE"])
def test_a_step_follows_new_data_and_survives_pickling(mode):
    with pm.Model() as model:
        age = pm.Uniform("age", 0, 10)
        pm.Potential(
            "fit",
            -50 * (mark_abrupt(age) - pm.Data("centre", 2.0) - pm.Data("more", [0.0]).sum()) ** 2,
        )
        step = EventStep([age], compile_kwargs={"mode": mode})
    for centre, more in (5.0, [2.0]), (1.0, [1.0, 1.0]):
        pm.set_data({"centre": centre, "more": more}, model=model)
        step.reset_tuning()
        step.tune, point, ages = False, model.initial_point(), []
        for _ in range(100):
            point, _ = step.step(point)
            ages.append(10 * stats.logistic.cdf(point["age_interval__"]))
        assert np.mean(ages) == pytest.approx(centre + sum(more), abs=0.06)
        assert np.std(ages) == pytest.approx(0.1, rel=0.4)
    if mode is None:  # As for a chain in a process that is spawned.
        copy = cloudpickle.loads(cloudpickle.dumps(step))
        assert copy.step(point)[0] == step.step(point)[0]
