"""Unknown numbers of events: their priors, their sampler, and the support for them."""

from pathlib import Path

import arviz as az
import brute_force
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.sampling.mcmc import assign_step_methods
from scipy import special, stats
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.support import doubts, two_log_bf
from pymc_birthdeath.sampling.step import EventStep
from pymc_birthdeath.steps import ScanStep

# A burst of young nodes, which a shift or a mass extinction could explain.
TREE = bd.DatedTree([*np.linspace(0.2, 2.4, 12), 4.5, 6.0, 8.5, 10.0])


def scan_model(observed=True):
    with pm.Model() as model:
        process = bd.BirthDeath(
            bd.priors.rate_shifts("shift", 0.3, TREE, sigma=1, expected_events=1, most=2),
            pm.LogNormal("extinction", -2, 0.5),
            mass_extinctions=bd.priors.mass_extinctions(
                "event", TREE, expected_events=1, survival_prior=(2, 4), most=2, youngest_age=0
            ),
        )
        if observed:
            bd.ReconstructedTree("tree", process, observed=TREE)
    return model, process


def run_alone(model, draws):
    """The scan's step moves every variable of this model, so NUTS need not be compiled."""
    slots = [rv for rv in model.free_RVs if rv.name != "extinction"]
    step = ScanStep(slots, model=model, rng=1, compile_kwargs={"mode": "NUMBA"})
    point, points = model.initial_point(), []
    for index in range(200 + draws):
        step.tune = index < 200
        point, _ = step.step(point)
        points.append(point)
    raw = {name: np.array([point[name] for point in points[200:]]) for name in point}
    return {
        "shift_count": raw["shift_count"],
        "shift_slot_age": 10 * special.expit(raw["shift_slot_age_interval__"]),
        "shift_slot_rate": raw["shift_slot_rate"],
        "event_count": raw["event_count"],
        "event_slot_age": 10 * special.expit(raw["event_slot_age_interval__"]),
        "event_slot_survival": special.expit(raw["event_slot_survival_logodds__"]),
        "extinction": np.exp(raw["extinction_log__"]),
    }


def prior_draws(number):
    rng = np.random.default_rng(1)
    draws = {
        "shift_slot_rate": rng.normal(size=(number, 3)),
        "event_slot_survival": rng.beta(2, 4, (number, 2)),
        "extinction": rng.lognormal(-2, 0.5, number),
    }
    for name in "shift", "event":
        draws[f"{name}_count"] = rng.choice(3, number, p=[0.4, 0.4, 0.2])
        draws[f"{name}_slot_age"] = rng.uniform(0, 10, (number, 2))
    return draws


def used_ages(draws, name):
    return np.where(np.arange(2) < draws[f"{name}_count"][:, None], draws[f"{name}_slot_age"], 10)


def log_likelihood(draws):
    shifts = used_ages(draws, "shift")
    order = np.column_stack([np.zeros(len(shifts), int), 1 + shifts.argsort()])
    births = 0.3 * np.exp(np.take_along_axis(draws["shift_slot_rate"], order, 1))
    events = used_ages(draws, "event"), draws["event_slot_survival"]
    return brute_force.log_likelihood(TREE.ages, shifts, births, draws["extinction"], *events)


def features(draws):
    for name in "shift", "event":
        yield from (draws[f"{name}_count"] == number for number in range(3))
        yield from ((abs(used_ages(draws, name) - age) < 1).any(axis=1) for age in (1, 3, 6))
    yield draws["shift_slot_rate"][:, 0]
    yield draws["shift_slot_rate"][:, 1] ** 2
    yield draws["event_slot_survival"][:, 0]
    yield draws["extinction"]


def as_idata(draws, chains=2):
    variables = {
        name: (
            ("chain", "draw", *[f"{name}_slot"] * (x.ndim - 1)),
            x.reshape(chains, -1, *x.shape[1:]),
        )
        for name, x in draws.items()
    }
    return {"posterior": xr.Dataset(variables)}


@pytest.mark.parametrize("observed", [False, True], ids=["no tree: the prior", "with a tree"])
@pytest.mark.long
def test_the_draws_are_those_of_brute_force(observed):
    sampled, prior = run_alone(scan_model(observed)[0], 1200), prior_draws(200_000)
    weights = special.softmax(observed * log_likelihood(prior))
    for ours, theirs in zip(features(sampled), features(prior), strict=True):
        mean = weights @ theirs
        variance = weights @ (theirs - mean) ** 2
        size = min(float(az.ess(ours[None].astype(float), method="mean")), len(ours))
        error = np.sqrt(variance / size + weights**2 @ (theirs - mean) ** 2)
        assert size > 100
        assert ours.mean() == pytest.approx(mean, abs=4 * error)


def test_unused_slots_have_no_effect_even_beyond_the_oldest_age():
    model, process = scan_model(observed=False)
    draws = prior_draws(30)
    outputs = [process.log_density(TREE, of="oriented_tree"), process.speciation_rate([9.999, 15])]
    evaluate = pm.compile(model.free_RVs, outputs, mode=UNCOMPILED)
    for index, expected in enumerate(log_likelihood(draws)):
        density, rates = evaluate(*(draws[rv.name][index] for rv in model.free_RVs))
        assert density == pytest.approx(expected)
        assert rates[0] == rates[1]


def test_a_plain_sample_gives_every_variable_to_one_step():
    with pm.Model() as model, pm.Model("clade"):
        process = bd.BirthDeath(
            bd.Piecewise(pm.LogNormal("rates", shape=2), [pm.Uniform("age", 0, 10)]),
            mass_extinctions=bd.priors.mass_extinctions("event", TREE),
        )
        bd.ReconstructedTree("tree", process, observed=TREE)
    selected = assign_step_methods(model)[1]
    assert {step: len(variables) for step, variables in selected.items()} == {EventStep: 5}


def test_prior_draws_have_no_support_and_honest_errors():
    model, _ = scan_model(observed=False)
    support = bd.event_support(as_idata(prior_draws(4000)), model, name="event")
    scores = support.bins["two_log_bf"] / support.bins["two_log_bf_error"]
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert_allclose(support.number["prior_probability"], [0.4, 0.4, 0.2])
    assert support.bins["survival"].mean() == pytest.approx(stats.beta(2, 4).median(), abs=0.02)
    assert "No span of time" in str(support)
    assert "as many as the prior allows" in next(doubts(support))


def test_support_by_hand():
    model, _ = scan_model(observed=False)
    draws = prior_draws(1000)
    draws["event_count"] = np.tile([1, 1, 1, 2], 250)
    draws["event_slot_age"] = np.tile([2.5, 7.0], (1000, 1))
    draws["event_slot_survival"] = np.tile([0.1, 0.6], (1000, 1))
    support = bd.event_support(as_idata(draws), model, name="event", bins=[2, 3, 5, np.inf])
    bins = support.bins
    assert_allclose(bins["old"], [3, 5, 10])
    assert_allclose(bins["probability"], [1, 0, 0.25])
    assert_allclose(bins["survival"], [0.1, np.nan, 0.6])
    assert bins["prior_probability"][2] == pytest.approx(0.4 * 0.5 + 0.2 * 0.75)
    assert bins["two_log_bf"][2] == pytest.approx(2 * np.log((0.25 / 0.75) / (0.35 / 0.65)))
    assert np.isfinite(bins["two_log_bf"]).all()
    assert len(support.events) == 1250
    assert "between ages 2 and 3, where it is very strong" in str(support)


def test_by_default_no_mass_extinction_is_as_young_as_the_present():
    with pm.Model() as model:
        bd.priors.mass_extinctions("event", TREE, most=1, expected_events=1)
    values = pm.draw(model.free_RVs, 4000, random_seed=1, mode=UNCOMPILED)
    idata = as_idata({rv.name: x for rv, x in zip(model.free_RVs, values, strict=True)})
    bins = bd.event_support(idata, model, bins=[0, 0.02, 0.04, 1, 10]).bins
    assert_allclose(bins["young"], [0.04, 1])
    assert_allclose(bins["prior_probability"], np.array([0.95, 9]) / 9.95 / 2)
    assert (bins["two_log_bf"].abs() < 4 * bins["two_log_bf_error"]).all()
    assert values[1].min() >= 0.05
    with pytest.raises(ValueError, match=r"no event younger than 0\.05"):
        bd.event_support(idata, model, bins=[0, 0.01])


def test_chains_that_disagree_about_an_event_are_doubted():
    model, _ = scan_model(observed=False)
    draws = prior_draws(1000)
    draws["event_count"] = np.repeat([1, 0], 500)
    draws["event_slot_age"][:] = 2.55
    [words] = doubts(bd.event_support(as_idata(draws), model, name="event"))
    assert "between ages 2.5 and 2.6" in words


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of 'shift', 'event', not None"),
        ({"name": "event", "bins": [5, 2]}, "ascend between 0 and 10"),
        ({"name": "event", "bins": 0}, "bins .* not 0"),
    ],
)
def test_bad_requests_for_support_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bd.event_support(as_idata(prior_draws(10)), scan_model(observed=False)[0], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival_prior": 0.1}, "two parameters of a beta prior"),
        ({"survival_prior": (0, 1)}, "survival_prior .* not 0"),
        ({"expected_events": 0}, "expected_events .* not 0"),
        ({"expected_events": pm.Gamma.dist(2, 1)}, "plain number"),
        ({"youngest_age": 10}, "youngest_age must be at least 0 and below 10"),
        ({"most": 0}, "most .* not 0"),
    ],
)
def test_bad_priors_are_refused(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        bd.priors.mass_extinctions("event", TREE, **options)


def test_a_span_without_any_draw_gets_no_support():
    saved = bd.load_fit(Path(__file__).parents[1] / "data" / "fit-format-1-scan.nc")
    [span] = saved.mass_extinction_support(bins=[1, 1.0001]).itertuples()
    assert (span.probability, span.two_log_bf) == (0, 0)
    assert "No span of time" in str(saved.event_support("mass_extinction", bins=[1, 1.0001]))


def test_a_bound_never_points_the_wrong_way():
    found = two_log_bf(np.array([0, 0, 1, 1]), np.array([1e-6, 0.5, 1 - 1e-6, 0.5]), 100)
    assert_allclose(found, [0, -2 * np.log(199), 0, 2 * np.log(199)])
