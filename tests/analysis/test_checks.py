"""The diagnostics fail when they should, and only then."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.convergence import judge, summarize

ANOLES = bd.example_tree("anoles")
NOISE = np.random.default_rng(0).normal(size=(4, 1000))


@pytest.mark.parametrize(
    ("draws", "divergences", "problem"),
    [
        (NOISE, 0, None),
        (NOISE + np.array([[0], [0], [0], [1]]), 0, "disagree about x"),
        (NOISE[:, :50], 0, "effective draws"),
        (NOISE * np.array([[1], [1], [1], [0]]), 0, "stuck"),
        (NOISE[:, :2], 0, "too short"),
        (NOISE, 3, "3 of the sampler's steps diverged"),
    ],
)
def test_convergence_verdict(draws, divergences, problem):
    verdict = judge(summarize(xr.Dataset({"x": (("chain", "draw"), draws)}), ["x"]), 4, divergences)
    assert verdict.ok == (problem is None)
    assert (problem or "The sampler converged") in str(verdict)


@pytest.mark.parametrize(("resolution", "ok"), [(1, False), (8, True)])
@pytest.mark.slow
def test_integration_error_is_measured(draw_prior, resolution, ok):
    with pm.Model() as model:
        rate = pm.Uniform("rate", 0.2, 0.4)
        process = bd.BirthDeath(bd.ExponentialRate(rate, 1), resolution=resolution)
        bd.ReconstructedTree("tree", process, compress=False, observed=ANOLES)
    accuracy = bd.check_accuracy(draw_prior(model, 1, 5), model)
    assert (accuracy.ok, accuracy.n_draws) == (ok, 5)
    assert ("higher `resolution`" in str(accuracy)) != ok


@pytest.mark.slow
def test_weights_are_distrusted_when_the_duration_is_long(draw_prior):
    with pm.Model() as model:
        events = bd.MassExtinctions([pm.Uniform("age", 1, 5)], [1e-4], duration=3)
        bd.ReconstructedTree("tree", bd.BirthDeath(0.5, mass_extinctions=events), observed=ANOLES)
    result = bd.abrupt_weights(draw_prior(model), model)
    assert result.weights.sum() == pytest.approx(1)
    assert not result.ok
    assert "Do not trust" in str(result)


def test_checks_name_what_is_missing(draw_prior):
    with pm.Model() as model:
        bd.ReconstructedTree("tree", bd.BirthDeath(pm.LogNormal("rate")), observed=ANOLES)
    idata = draw_prior(model, 1, 5)
    with pytest.raises(ValueError, match="has a duration"):
        bd.abrupt_weights(idata, model)
    with pytest.raises(ValueError, match="no ReconstructedTree"):
        bd.check_accuracy(idata, pm.Model())
    with model:
        pm.Normal("later")
    with pytest.raises(ValueError, match=r"no draws of \['later'\]"):
        bd.check_accuracy(idata, model)
