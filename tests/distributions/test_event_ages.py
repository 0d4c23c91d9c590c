"""Which sampler an unknown event age gets, and which it refuses."""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from pytensor.gradient import NullTypeGradError, undefined_grad
from scipy import special, stats
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath.process.abrupt import mark_abrupt
from pymc_birthdeath.sampling import pymc_call
from pymc_birthdeath.sampling.step import EventStep
from pymc_birthdeath.steps import EventAgeStep

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0])
ADVICE = r"(?s)pm\.sample\(\) without.*duration.*fix its age"


def model_with(process_of, prior=lambda: pm.Uniform("age", 0, 10), potential=False):
    with pm.Model() as model:
        process = process_of(pm.LogNormal("rate"), prior())
        if potential:
            pm.Potential("tree", process.log_density(TREE))
        else:
            bd.ReconstructedTree("tree", process, observed=TREE)
    return model


def shift(rate, age, **options):
    return bd.BirthDeath(bd.Piecewise([rate, 0.2], [age], **options))


def assigned(model):
    _, selected = assign_step_methods(model)
    return {model.values_to_rvs[x].name: step for step, xs in selected.items() for x in xs}


@pytest.mark.parametrize(
    "build",
    [
        lambda: model_with(shift),
        lambda: model_with(shift, potential=True),
        lambda: model_with(shift, lambda: pt.exp(pm.Normal("age"))),
        lambda: pm.do(model_with(shift), {}),
        lambda: model_with(shift, lambda: pm.DiscreteUniform("age", 1, 9)),
        lambda: model_with(
            lambda rate, on: bd.BirthDeath(rate, 0.1 * on), lambda: pm.Bernoulli("age", 0.5)
        ),
        lambda: model_with(
            lambda rate, ages: bd.BirthDeath(rate, mass_extinctions=bd.MassExtinctions(ages, 0.5)),
            lambda: pm.Gamma("age", 5, 1, shape=3),
        ),
        lambda: model_with(
            lambda rate, age: bd.BirthDeath(
                bd.Piecewise([rate, 0.2], [age]),
                bd.Piecewise([0.1, 0], [age]),
                mass_extinctions=bd.MassExtinctions([2.0, age], [0.5, 0.1]),
            )
        ),
        lambda: model_with(lambda rate, age: bd.BirthDeath(lambda a: pt.switch(a < age, rate, 1))),
    ],
    ids=[
        "shift",
        "potential",
        "derived",
        "copied model",
        "whole number",
        "switch",
        "vector",
        "shared",
        "in a function",
    ],
)
def test_a_model_with_abrupt_ages_gets_the_sampler_for_events(build):
    assert assigned(build()) == {"rate": EventStep, "age": EventStep}


def test_an_age_that_has_its_step_leaves_the_rest_to_pymc():
    with model_with(shift) as model:
        step = pm.Slice([model["age"]], compile_kwargs={"mode": UNCOMPILED})
    assert list(assign_step_methods(model, step)[1]) == [pm.NUTS]


def test_where_pymc_s_call_cannot_be_seen_the_ages_still_get_their_step(monkeypatch):
    monkeypatch.setattr(pymc_call, "_MODULE", "pymc.elsewhere")
    with pytest.warns(bd.ConvergenceWarning, match="does not let pymc-birthdeath see the model"):
        assert assigned(model_with(shift)) == {"rate": pm.NUTS, "age": EventStep}


def test_a_copy_gets_the_sampler_that_its_own_ages_need():
    assert assigned(pm.do(model_with(shift), {"age": 3.0})) == {"rate": pm.NUTS}
    assert assigned(freeze_dims_and_data(model_with(shift)))["age"] == EventStep


@pytest.mark.long
def test_a_mode_very_near_the_present_is_found():
    with pm.Model() as model:
        age = pm.Uniform("age", 0, 10)
        # Nearly all of the posterior is a spike, which fits only with another rate.
        gain = 40 - 10 * (pm.Normal("rate") - 4) ** 2
        pm.Potential("heap", pt.switch(mark_abrupt(age) < 2e-3, gain, 0.0))
    step = EventAgeStep([age], model=model, rng=1)
    point = model.initial_point()
    for _ in range(120):
        point, _ = step.step(point)
    assert 10 * special.expit(point["age_interval__"]) < 2e-3


def test_gradual_ages_get_nuts():
    model = model_with(lambda rate, age: shift(rate, age, duration=0.5))
    assert assigned(model) == {"rate": pm.NUTS, "age": pm.NUTS}


def test_other_variables_without_gradients_are_left_alone():
    with pm.Model() as model:
        pm.Potential("p", undefined_grad(pm.Normal("x")))
    assert assigned(model) == {"x": pm.Slice}


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "blackjax"])
def test_an_external_sampler_is_refused_with_the_alternatives(sampler):
    with pytest.raises(ValueError, match=ADVICE):
        pm.sample(nuts_sampler=sampler, model=model_with(shift))


@pytest.mark.parametrize("force", [pm.NUTS, pm.HamiltonianMC, pm.fit, nutpie.compile_pymc_model])
def test_other_gradient_methods_are_refused_with_the_alternatives(force):
    with model_with(shift) as model, pytest.raises(NullTypeGradError, match=ADVICE):
        force(model=model)


@pytest.mark.slow
@pytest.mark.last
def test_jax_evaluates_the_density_but_refuses_the_gradient_of_the_age():
    jax = pytest.importorskip("jax", reason="JAX is not a dependency")
    from pymc.sampling.jax import get_jaxified_logp

    model = model_with(shift)
    logp = get_jaxified_logp(model)
    expected = model.compile_logp(mode=UNCOMPILED)({"rate_log__": 0.0, "age_interval__": 0.1})
    assert abs(logp([0.0, 0.1])) == pytest.approx(abs(expected))
    assert np.isfinite(jax.grad(lambda rate: logp([rate, 0.1]))(0.0))
    with pytest.raises(ValueError, match=ADVICE):
        jax.grad(logp)([0.0, 0.1])


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.HalfFlat("age", shape=2),
        lambda: pm.Normal("age", pm.Normal("centre", 5), 3, shape=2),
        lambda: pm.Normal(
            "age", 5, 1, shape=2, transform=pm.distributions.transforms.ordered, initval=[4, 6]
        ),
    ],
    ids=["flat", "hierarchical", "ordered"],
)
@pytest.mark.slow
@pytest.mark.long_cases("ordered", "hierarchical")
def test_any_prior_gives_a_range_to_jump_over(prior):
    """The likelihood has two modes, of equal height and far apart."""
    with pm.Model():
        oldest = mark_abrupt(prior())[-1]
        pm.Potential("modes", pt.logaddexp(-50 * (oldest - 4) ** 2, -50 * (oldest - 6) ** 2))
        pm.Potential("proper", -((pm.modelcontext(None)["age"][0] / 4) ** 2))
        idata = pm.sample(400, tune=300, chains=1, random_seed=1, progressbar=False)
    older = idata.posterior["age"].values[0, :, -1] > 5
    assert (np.diff(older) != 0).sum() > 20


@pytest.mark.slow
def test_jumps_carry_the_other_parameters_between_modes_that_share_no_values():
    """In `rest`, one mode is ten times as wide as the other, and far from it."""
    with pm.Model():
        age = pm.Uniform("age", 0, 10)
        old = mark_abrupt(age) > 7
        pm.Normal("rest", pt.switch(old, 10, 0) + 0.01 * mark_abrupt(age), pt.switch(old, 1, 0.1))
        idata = pm.sample(1500, tune=400, chains=1, random_seed=1, progressbar=False)
    ages, rest = (idata.posterior[name].values[0, ::3] for name in ("age", "rest"))
    assert stats.kstest(ages, stats.uniform(0, 10).cdf).pvalue > 1e-4
    residuals = (rest - 10 * (ages > 7) - 0.01 * ages) / np.where(ages > 7, 1, 0.1)
    assert stats.kstest(residuals, "norm").pvalue > 1e-4
