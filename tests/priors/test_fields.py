"""The horseshoe and the random walk."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from twin import UNCOMPILED, value

import pymc_birthdeath as bd
from pymc_birthdeath.priors.fields import add_field, global_scale

ANOLES = bd.example_tree("anoles")


@pytest.mark.parametrize(
    ("local_scales", "published"),
    [(True, [0.04475, 0.01676, 0.005196, 0.002249]), (False, [0.1067, 0.04995, 0.01931, 0.00956])],
)
def test_without_a_slab_the_scales_are_those_of_revbayes(local_scales, published):
    found = [global_scale(epochs, math.inf, local_scales) for epochs in (10, 20, 50, 100)]
    assert_allclose(found, published, rtol=5e-4)


@pytest.mark.parametrize(
    ("prior", "epochs", "slab"),
    [("horseshoe", 37, 2), ("horseshoe", 5, math.inf), ("random_walk", 8, 1)],
)
@pytest.mark.slow
def test_the_sampler_s_coordinates_leave_the_stated_prior(prior, epochs, slab):
    with pm.Model() as model:
        getattr(bd.priors, prior)("rate", 0.3, ANOLES, epochs=epochs, slab=slab)
    with np.errstate(all="ignore"):
        rates = pm.draw(model["rate"], 3000, random_seed=1, mode=UNCOMPILED)
        steps = np.nan_to_num(np.diff(np.log(rates)), nan=np.inf)
    assert (rates[:, 0] == 0.3).all()

    twofold = (np.abs(steps) > math.log(2)).sum(axis=1)
    assert twofold.mean() == pytest.approx(math.log(2), abs=4 * stats.sem(twofold))

    rng = np.random.default_rng(1)
    factors = np.abs(rng.standard_cauchy((2 if prior == "horseshoe" else 1, 20000)))
    scale = global_scale(epochs, slab, prior == "horseshoe") * factors.prod(axis=0)
    direct = rng.normal(0, (scale**-2 + slab**-2.0) ** -0.5)
    for column in 0, -1:  # These two have the most different coordinates.
        assert stats.ks_2samp(np.abs(steps[:, column]), np.abs(direct)).pvalue > 1e-3


def test_the_grid_is_even_and_two_rates_share_its_dimension():
    with pm.Model() as model:
        births = bd.priors.horseshoe("births", 1, ANOLES, epochs=4)
        deaths = bd.priors.random_walk("deaths", 1, ANOLES, epochs=4, oldest_age=8)
        with pytest.raises(ValueError, match="'epoch' has length 4, not 5"):
            bd.priors.horseshoe("other", 1, ANOLES, epochs=5)
    assert_allclose(value(births.shift_ages), [1.5, 3, 4.5])
    assert_allclose(value(deaths.shift_ages), [2, 4, 6])
    assert model.named_vars_to_dims["births"] == model.named_vars_to_dims["deaths"] == ("epoch",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": 1}, "epochs .* 2 or more, not 1"),
        ({"slab": 0}, "slab must be above 0"),
        ({"slab": 0.1}, "too few twofold steps"),
        ({"present": [1, 2]}, "present must be one number"),
        ({"oldest_age": -1}, "oldest_age .* not -1"),
    ],
)
def test_bad_arguments_are_refused_and_leave_the_model_empty(options, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        bd.priors.horseshoe("rate", tree=ANOLES, **{"present": 1, **options})
    assert not model.named_vars


def test_without_a_slab_the_sampler_s_scale_is_a_change_of_variable():
    with pm.Model() as model:
        bd.priors.horseshoe("rate", 0.3, ANOLES, epochs=6, slab=math.inf)
    transform = model.rvs_to_transforms[model["rate_step"]]
    scaled = pt.constant([-3000.0, -20, 0, 0.1, 400])
    steps = transform.backward(scaled)
    assert abs(value(steps)[0]) > 1e6
    assert_allclose(value(transform.forward(steps)), scaled.data)
    slopes = (transform.backward(scaled + 1e-3) - transform.backward(scaled - 1e-3)) / 2e-3
    assert_allclose(np.exp(value(transform.log_jac_det(scaled))), value(slopes), rtol=1e-7)


@pytest.mark.parametrize("slab", [2, math.inf])
def test_the_scale_for_a_held_mean_is_a_change_of_variable_that_leaves_the_prior(slab):
    older, spreads = np.array([90.0, 50, 3]), []
    for younger in None, 91 - older:
        with pm.Model() as model:
            add_field("rate", pt.constant(0.3), 10, older, 4, slab, "epoch", True, None, younger)
        scales = {model["rate_scale"]: 2.0, model["rate_local_scale"]: [0.01, 1, 300]}
        spreads.append(model["rate_step"].owner.inputs[-1].eval(scales, mode=UNCOMPILED))
    assert_allclose(*spreads)

    transform, spread = model.rvs_to_transforms[model["rate_step"]], pt.constant(spreads[0])
    scaled = pt.constant([-30.0, 0.1, 4])
    assert_allclose(
        value(transform.forward(transform.backward(scaled, spread), spread)), scaled.data
    )
    above, below = (transform.backward(scaled + x, spread) for x in (1e-4, -1e-4))
    slopes = value(above - below) / 2e-4
    assert_allclose(np.exp(value(transform.log_jac_det(scaled, spread))), slopes, rtol=1e-7)
    assert slopes[2] > 1.05
