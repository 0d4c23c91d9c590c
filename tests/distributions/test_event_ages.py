"""Which sampler an unknown event age gets, and which it refuses."""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pytensor.gradient import NullTypeGradError, undefined_grad
from scipy import special, stats
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath.process.abrupt import mark_abrupt
from pymc_birthdeath.sampling.steps.kernels import KernelEstimate
from pymc_birthdeath.sampling.steps.survey import prior_stations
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
    ids=["shift", "potential", "derived", "copied model", "vector", "shared", "in a function"],
)
def test_abrupt_ages_get_the_jump_step_and_the_rest_nuts(build):
    assert assigned(build()) == {"rate": pm.NUTS, "age": EventAgeStep}


def test_a_mode_very_near_the_present_is_found():
    with pm.Model() as model:
        age = pm.Uniform("age", 0, 10)
        # Nearly all of the posterior is a spike, which fits only with another rate.
        gain = 40 - 10 * (pm.Normal("rate") - 4) ** 2
        pm.Potential("heap", pt.switch(mark_abrupt(age) < 2e-3, gain, 0.0))
    step = EventAgeStep([age], model=model, rng=1, compile_kwargs={"mode": UNCOMPILED})
    point = model.initial_point()
    for _ in range(60):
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
        lambda: pm.Normal("age", pm.Normal("centre", 50), 3, shape=2),
        lambda: pm.Normal(
            "age", 5, 1, shape=2, transform=pm.distributions.transforms.ordered, initval=[4, 6]
        ),
    ],
    ids=["flat", "hierarchical", "ordered"],
)
def test_any_prior_gives_a_range_to_jump_over(prior):
    with pm.Model() as model:
        value = model.rvs_to_values[prior()]
    point = model.initial_point()
    stations = prior_stations(model, [value], point)
    assert (np.diff(stations) > 0).all()
    assert ((stations[:, 0] < point[value.name]) & (point[value.name] < stations[:, -1])).all()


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


def test_proposals_from_a_poor_kernel_estimate_keep_the_target():
    def target(vector):
        return -(vector[1] ** 2 + (vector[2] - vector[1] ** 2) ** 2) / 2

    target.n_ages, rng = 1, np.random.default_rng(1)
    kernels = KernelEstimate(rng.multivariate_normal([1, 0], [[1, 1], [1, 4]], 40))
    first, second = rng.normal(size=(2, 3000))
    before = np.column_stack([np.full(3000, 7.0), first, second + first**2])
    after = np.array([kernels.move(target, x, target(x), rng)[0] for x in before])
    assert (after[:, 0] == 7).all()
    assert (after != before).any(axis=1).mean() > 0.5
    for scores in after[:, 1], after[:, 2] - after[:, 1] ** 2:
        assert stats.kstest(scores, "norm").pvalue > 1e-3
