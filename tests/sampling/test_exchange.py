"""Swaps between a scan's chain and its tempered companion, with no other move to hide a fault."""

import arviz as az
import brute_force
import numpy as np
import pymc as pm
import pytest
from scipy import special
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath.sampling.steps.slots import slots_of
from pymc_birthdeath.steps import ScanStep

pytestmark = pytest.mark.slow

TREE = bd.DatedTree([*np.linspace(0.2, 2.4, 12), 4.5, 6.0, 8.5, 10.0])
FEW = {"expected_events": 1, "most": 2}


def net_and_turnover():
    net, turnover = pm.Gamma("net", 3, 15), pm.Beta("turnover", 2, 3)
    return net / (1 - turnover), net * turnover / (1 - turnover)


def shifts_around_the_extinction_rate():
    extinction = pm.Gamma("extinction", 4, 20)
    return bd.priors.rate_shifts("shift", 2 * extinction, TREE, sigma=0.6, **FEW), extinction


def fixed_extinction():
    return pm.Gamma("speciation", 3, 6), 0.2


def no_extinction():
    return pm.Gamma("speciation", 3, 6), 0


def model_with(rates, trees=1):
    with pm.Model() as model:
        events = bd.priors.mass_extinctions(
            "event", TREE, survival_prior=(2, 4), youngest_age=1, oldest_age=8, **FEW
        )
        process = bd.BirthDeath(*rates(), mass_extinctions=events)
        for index in range(trees):
            bd.ReconstructedTree(f"tree {index}", process, observed=TREE)
    return model


def step_for(model):
    slots = [rv for rv in model.free_RVs if slots_of(rv)]
    with np.errstate(all="ignore"):
        return ScanStep(slots, model=model, compile_kwargs={"mode": "FAST_COMPILE"})


def swapped(model, number):
    """Draws of the free variables, and the share of swaps that were accepted."""
    step, point, points, accepted = step_for(model), model.initial_point(), [], 0
    [exchange], target = step._exchanges, step._target
    exchange.start(np.random.default_rng(1))
    vector, counts = target.read(point), {x: int(point[x.slots.count]) for x in step._blocks}
    constrain = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars, mode=UNCOMPILED
    )
    for _ in range(number):
        with np.errstate(all="ignore"):
            vector, counts, new = exchange.swap(vector, counts)
        numbers = {block.slots.count: np.array(count) for block, count in counts.items()}
        points.append(constrain(target.write(vector, point) | numbers))
        accepted += new
    columns = map(np.array, zip(*points, strict=True))
    return dict(zip((rv.name for rv in model.free_RVs), columns, strict=True)), accepted / number


def prior_draws(rates, number):
    rng = np.random.default_rng(1)
    draws = {
        "event_count": rng.choice(3, number, p=[0.4, 0.4, 0.2]),
        "event_slot_age": rng.uniform(1, 8, (number, 2)),
        "event_slot_survival": rng.beta(2, 4, (number, 2)),
    }
    if rates is net_and_turnover:
        return draws | {"net": rng.gamma(3, 1 / 15, number), "turnover": rng.beta(2, 3, number)}
    return draws | {
        "extinction": rng.gamma(4, 1 / 20, number),
        "shift_count": rng.choice(3, number, p=[0.4, 0.4, 0.2]),
        "shift_slot_age": rng.uniform(0, 10, (number, 2)),
        "shift_slot_rate": rng.normal(size=(number, 3)),
    }


def log_likelihood(rates, draws):
    def used(name):
        return np.where(
            np.arange(2) < draws[f"{name}_count"][:, None], draws[f"{name}_slot_age"], 10
        )

    shifts = np.empty((len(draws["event_count"]), 0))
    if rates is net_and_turnover:
        births = (draws["net"] / (1 - draws["turnover"]))[:, None]
        deaths = births[:, 0] * draws["turnover"]
    else:
        shifts, deaths = used("shift"), draws["extinction"]
        order = np.column_stack([np.zeros(len(shifts), int), 1 + shifts.argsort()])
        sizes = np.take_along_axis(draws["shift_slot_rate"], order, 1)
        births = 2 * deaths[:, None] * np.exp(0.6 * sizes)
    events = used("event"), draws["event_slot_survival"]
    return brute_force.log_likelihood(TREE.ages, shifts, births, deaths, *events)


@pytest.mark.parametrize("rates", [net_and_turnover, shifts_around_the_extinction_rate])
def test_swaps_alone_give_the_posterior_of_brute_force(rates):
    (sampled, accepted), prior = swapped(model_with(rates), 500), prior_draws(rates, 100_000)
    weights = special.softmax(log_likelihood(rates, prior))
    assert accepted > 0.3
    assert sampled.keys() == prior.keys()
    for name in prior:
        columns = (x[name].reshape(len(x[name]), -1).T for x in (sampled, prior))
        for ours, theirs in zip(*columns, strict=True):
            mean = weights @ theirs
            size = min(float(az.ess(ours[None].astype(float), method="mean")), len(ours))
            error = np.sqrt((weights / size + weights**2) @ (theirs - mean) ** 2)
            assert size > 50
            assert ours.mean() == pytest.approx(mean, abs=4 * error), name


@pytest.mark.parametrize("rates", [fixed_extinction, no_extinction])
def test_a_rate_that_is_fixed_does_not_stop_the_swaps(rates):
    sampled, accepted = swapped(model_with(rates), 40)
    assert accepted > 0.3
    assert np.ptp(sampled["speciation"]) > 0


def test_a_swap_that_cannot_be_undone_is_refused():
    def bent():
        rate = bd.priors.rate_shifts("shift", 0.3, TREE, **FEW)
        return bd.Piecewise(rate.values + 0.1, rate.shift_ages), 0.1

    assert swapped(model_with(bent), 30)[1] == 0


def test_a_copy_of_a_model_has_a_companion_and_a_shared_scan_has_none():
    assert len(step_for(pm.do(model_with(net_and_turnover), {"turnover": 0.5}))._exchanges) == 1
    assert not step_for(model_with(no_extinction, trees=2))._exchanges
