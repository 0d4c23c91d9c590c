"""Models that could crash a sampler or get the wrong one: each works, or is refused at once."""

import os
import subprocess
import sys
import warnings

import arviz as az
import cloudpickle
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_birthdeath as bd
from pymc_birthdeath.sampling.step import EventStep
from pymc_birthdeath.sampling.structure import Structure

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0])

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


@pytest.mark.usefixtures("mock_sampler")
def test_a_model_may_have_any_number_of_terms():
    with pm.Model():
        rates = [pm.LogNormal(f"rate_{index}", -1, 0.2) for index in range(70)]
        process = bd.BirthDeath(pt.add(*rates) / 70, 0.1 * pt.mul(*rates))
        bd.ReconstructedTree("tree", process, observed=TREE)
        fit = bd.sample(chains=2, draws=10)
    assert fit.idata.log_likelihood["tree"].values.shape == (2, 10, 8)
    assert (fit.missing, len(fit.summary()), fit.accuracy.ok) == ((), 70, True)


def scan_by_hand(tree=TREE):
    with pm.Model() as model:
        count, ages = pm.Poisson("me_count", 3), pm.Uniform("me_slot_age", 0, 10, shape=3)
        chances = pm.Beta("me_slot_survival", 2, 2, shape=3)
        if tree is not None:  # The events change nothing, so that the posterior is their prior.
            survival = pt.switch(np.arange(3) < count, pt.maximum(chances, 1), 1)
            process = bd.BirthDeath(0.3, mass_extinctions=bd.MassExtinctions(ages, survival))
            bd.ReconstructedTree("tree", process, observed=tree)
    return model


def test_a_scan_is_known_by_its_mark_and_not_by_its_names():
    assert Structure(scan_by_hand()).scans == []
    assert EventStep not in assign_step_methods(scan_by_hand(None))[1]
    with pm.Model() as model:
        process = bd.BirthDeath(0.3, mass_extinctions=bd.priors.mass_extinctions("me", TREE))
        bd.ReconstructedTree("tree", process, observed=TREE)
    for copy in model, pm.do(model, {}), cloudpickle.loads(cloudpickle.dumps(model)):
        assert [scan.count for scan in Structure(copy).scans] == [copy["me_count"]]


@pytest.mark.slow
def test_a_scan_by_hand_may_count_more_events_than_it_has_slots():
    fit = bd.sample(scan_by_hand(), draws=1000, tune=400, random_seed=1, progressbar=False)
    beyond, expected = fit.idata.posterior["me_count"].values > 3, stats.poisson(3).sf(3)
    error = np.sqrt(expected * (1 - expected) / fit.summary().loc["me_count", "effective_size"])
    assert fit.convergence.ok
    assert beyond.mean() == pytest.approx(expected, abs=4 * error)


@pytest.mark.slow
def test_a_model_gets_its_step_where_it_is_unpickled():
    with pm.Model() as model:
        process = bd.BirthDeath(bd.Piecewise([0.3, 0.2], [pm.Uniform("age", 0, 10)]))
        pm.Potential("tree", process.log_density(TREE))
    code = (
        "import pickle, sys; from pymc.sampling.mcmc import assign_step_methods as assign;"
        "print(*(x.__name__ for x in assign(pickle.load(sys.stdin.buffer))[1]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=cloudpickle.dumps(model),
        capture_output=True,
        check=True,
    )
    assert done.stdout.split() == [b"EventStep"]


@pytest.mark.parametrize("start", ["crown", "stem"])
@pytest.mark.parametrize("sample", [pm.sample, bd.sample])
def test_an_unobserved_tree_is_refused_before_anything_is_compiled(sample, start):
    with pm.Model():
        process = bd.BirthDeath(pm.LogNormal("rate"))
        bd.ReconstructedTree("tree", process, n_tips=5, origin_age=10, start=start)
        with pytest.raises(ValueError, match=r"'tree' is not observed.*sample_prior_predictive"):
            sample()


@pytest.mark.parametrize(
    "values",
    [
        lambda age: pm.gp.HSGP([8], c=1.5, cov_func=pm.gp.cov.ExpQuad(1, 3)).prior(
            "f", age[:, None]
        ),
        lambda age: pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 3)).prior("f", age[:, None]),
        lambda age: pm.Normal("f", age / 10),
    ],
    ids=["HSGP", "latent", "any variable"],
)
def test_a_prior_on_a_rate_function_s_ages_is_refused_with_the_remedy(values):
    with pm.Model(), pytest.raises(ValueError, match=r"gp\.prior.*PiecewiseLinear"):
        bd.BirthDeath(lambda age: pt.exp(values(age)))


@pytest.mark.usefixtures("mock_sampler")
def test_that_remedy_works():
    knots = np.linspace(0, 10, 5)
    with pm.Model():
        f = pm.gp.Latent(cov_func=0.1 * pm.gp.cov.ExpQuad(1, 3)).prior("f", X=knots[:, None])
        process = bd.BirthDeath(bd.PiecewiseLinear(pm.math.exp(f), knots))
        bd.ReconstructedTree("tree", process, observed=TREE)
        assert bd.sample(chains=2, draws=10).missing == ()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
@pytest.mark.parametrize(("cores", "expected"), [(None, 1), (3, 3), (9, 4)])
def test_the_cores_are_those_given_or_those_of_the_affinity(monkeypatch, cores, expected):
    def stop(*_, cores, **__):
        raise LookupError(cores)

    monkeypatch.setattr(nutpie, "sample", stop)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    with pytest.raises(LookupError, match=str(expected)):
        bd.fit(TREE, "yule", cores=cores)


@pytest.mark.parametrize(
    ("trees", "options", "words"),
    [
        (TREE, {"cores": 0}, "cores must be a whole number"),
        (TREE, {"cores": 1.5}, "cores must be a whole number"),
        ([TREE, TREE], {"cores": 2, "workers": 2}, "Leave it out beside workers"),
    ],
)
def test_cores_that_make_no_sense_are_refused(trees, options, words):
    with pytest.raises(ValueError, match=words):
        bd.fit(trees, "yule", **options)


@pytest.mark.slow
def test_a_smooth_variable_without_a_gradient_is_still_sampled():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def opaque(value):
        return np.asarray(value)

    tree = bd.DatedTree([1.0, 2.0, 4.0, 7.0])
    with pm.Model() as model:
        rate = pm.Gamma("rate", 4, 10)
        bd.ReconstructedTree("tree", bd.BirthDeath(opaque(rate)), observed=tree)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        fit = bd.sample(model, chains=2, draws=1000, tune=200, random_seed=1, progressbar=False)
    draws = fit.idata.posterior["rate"].values
    # Three splits on branches of 21 in all make the posterior Gamma(4 + 3, 10 + 21).
    assert abs(draws.mean() - 7 / 31) < 4 * az.mcse(draws)
    assert fit._record.by_tempering
