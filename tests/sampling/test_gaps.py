"""Priors with separate parts: finding them, crossing them, and saying so where that fails."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import two_boundaries
from generated.backends import InNumPy
from generated.models import LARGEST_SCORE, UserModel, log_likelihood
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats
from stand_ins import prior_as_posterior

import pymc_birthdeath as bd
from pymc_birthdeath.distributions.terms import observed_trees
from pymc_birthdeath.fitting import own, samplers
from pymc_birthdeath.sampling import survey
from pymc_birthdeath.sampling.density import ModelDensity, starting_point
from pymc_birthdeath.sampling.draw_function import DrawFunction
from pymc_birthdeath.sampling.gaps import PriorMap
from pymc_birthdeath.sampling.step import EventStep
from pymc_birthdeath.sampling.structure import Structure
from pymc_birthdeath.sampling.valleys import uncrossed_valleys

TREE = bd.DatedTree([*np.linspace(0.2, 2.4, 12), 4.5, 6.0, 8.5, 10.0])
QUIET = {"progressbar": False, "random_seed": 1, "cores": 1}


@pytest.fixture
def uncompiled():
    """PyMC evaluates the starting point to choose steps, which Numba would compile for."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def yule(rate, tree=TREE):
    with pm.Model() as model:
        bd.ReconstructedTree("tree", bd.BirthDeath(rate()), observed=tree)
    return model


def prior_map(model):
    density = ModelDensity(Structure(model), point := starting_point(model))
    return PriorMap(density, density.vector_of(point)), density


def two_peaks(x):
    return pt.logaddexp(-(((x - 0.2) / 0.01) ** 2), -9 - ((x - 0.7) / 0.01) ** 2)


def with_potential(variable):
    pm.Potential("belief", two_peaks(variable))
    return variable


def mixture(weights=(0.5, 0.5)):
    return pm.Mixture("rate", weights, [pm.LogNormal.dist(x, 0.02) for x in (-2, -1)])


def discrete_parent(weights=(0.5, 0.5)):
    return pm.LogNormal("rate", pt.as_tensor([-2.0, -1])[pm.Categorical("which", weights)], 0.02)


GAPPED = {
    "discrete parent": discrete_parent,
    "rare class": lambda: discrete_parent([1e-6, 1 - 1e-6]),
    "mixture": mixture,
    "rare component": lambda: mixture([1e-6, 1 - 1e-6]),
    "mixed parent": lambda: pm.LogNormal(
        "rate", pm.NormalMixture("centre", [0.5, 0.5], [-2, -1], 0.02), 0.02
    ),
    "potential": lambda: with_potential(pm.Uniform("rate")),
    "flat with a potential": lambda: with_potential(pm.HalfFlat("rate")),
    "custom": lambda: pm.CustomDist("rate", logp=two_peaks, initval=0.2),
    "table": lambda: pm.Interpolated(
        "rate", np.array([0.1, 0.2, 0.3, 0.6, 0.7, 0.8]), np.array([0, 1, 0, 0, 1, 0]) + 1e-12
    ),
}


@pytest.mark.filterwarnings("ignore:SplineWrapper should implement")
@pytest.mark.parametrize("rate", GAPPED.values(), ids=GAPPED)
@pytest.mark.usefixtures("uncompiled")
def test_a_gap_is_found_and_gets_the_sampler_that_can_cross_it(rate):
    prior, density = prior_map(model := yule(rate))
    [gap] = prior.gaps
    assert len(gap.cuts) == 2
    assert gap.moved[density.places[model["rate"]]]
    assert np.bincount(gap.parts_of(prior.points)).min() > 1000
    assert list(assign_step_methods(model)[1]) == [EventStep]
    starts = (
        prior.scattered(lambda x: np.zeros(len(x)), np.random.default_rng(k)) for k in range(12)
    )
    assert {int(gap.parts_of(x)) for x in starts} == {0, 1}


def constrained():
    rate = pm.LogNormal("rate")
    pm.Potential("bound", pt.switch(rate < 2, 0, -np.inf))
    return rate


@pytest.mark.parametrize(
    "rate",
    [
        constrained,
        lambda: pm.Truncated("rate", pm.Cauchy.dist(0, 1), lower=0),
        lambda: pm.LogNormal("rate", pm.Normal("centre"), pm.HalfNormal("spread")),
    ],
    ids=["constraint", "heavy tail", "hierarchy"],
)
@pytest.mark.usefixtures("uncompiled")
def test_a_prior_of_one_piece_keeps_nuts(rate):
    assert prior_map(model := yule(rate))[0].gaps == []
    assert list(assign_step_methods(model)[1]) == [pm.NUTS]


def test_an_external_sampler_is_allowed_a_mixture_with_a_warning(monkeypatch):
    monkeypatch.setattr(pm.sampling.mcmc, "_sample_external_nuts", lambda *_, **__: "sampled")
    with pytest.warns(bd.ConvergenceWarning, match="separate parts"):
        assert pm.sample(model=yule(mixture), nuts_sampler="nutpie") == "sampled"


@pytest.mark.parametrize("model", ["constant", "exponential"])
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.slow
@pytest.mark.long_cases("exponential")
def test_a_ready_made_model_is_tempered_only_for_a_prior_with_gaps(monkeypatch, model, mixed):
    def stop(compiled, *_, **__):
        is_likelihood = Structure(compiled.model).prior_potentials == []
        raise LookupError(compiled.needs_tempering, is_likelihood or not mixed)

    monkeypatch.setattr(samplers, "sample", stop)
    parts = [pm.LogNormal.dist(x, 0.02) for x in (-2, -1)]
    prior = pm.Mixture.dist([0.5, 0.5], parts) if mixed else parts[0]
    with pytest.raises(LookupError) as caught:
        bd.fit(TREE, model, priors={"speciation": prior})
    assert caught.value.args == (mixed, True)


def test_a_valley_of_the_posterior_counts_only_if_it_hides_mass_and_is_not_crossed():
    rng = np.random.default_rng(1)
    prior, one_side = rng.normal(0, 2, (200, 1)), rng.normal(1, 0.05, (2, 500, 1))

    def found(draws, drop):
        def heights(points):
            return -200 * (abs(points[:, 0]) - 1) ** 2 - drop * (points[:, 0] < 0)

        return uncrossed_valleys(heights, draws, prior, 1, 3000)

    assert np.mean(found(one_side, 3)[0] < 0) == pytest.approx(0.5, abs=0.05)
    assert found(one_side, 20) == {}
    assert found(one_side * rng.choice([-1, 1], one_side.shape), 0) == {}


def test_a_variable_that_never_moved_is_not_called_certain(monkeypatch):
    def stuck(compiled, run, *_, **__):
        idata = prior_as_posterior(compiled.model)
        idata.posterior["which"].values[:] = 0
        return idata

    monkeypatch.setattr(own, "sample", stuck)
    with pytest.warns(bd.ConvergenceWarning, match="stuck.* for which"):
        fit = bd.sample(yule(discrete_parent), **QUIET)
    assert fit.summary().loc["which", ["effective_size", "r_hat"]].isna().all()


@pytest.mark.parametrize("seed", [1, 5, 20, 32])
def test_the_generated_models_have_the_same_likelihood_in_both_backends(seed):
    model, m = UserModel(seed).build(), InNumPy(5, np.random.default_rng(1))
    with np.errstate(all="ignore"):
        theirs = sum(log_likelihood(*x, 5) for x in UserModel(seed).parts(m))
    total = sum(x.log_density().sum() for x in observed_trees(model))
    [ours] = DrawFunction(model, [total])([m.draws[x.name].T for x in model.free_RVs])
    # A smooth rate is taken in 40 steps, whose error is well below that of any sample.
    assert np.ptp(ours - theirs) < (5e-3 if "slope" in m.draws else 1e-9)


def test_draws_from_the_prior_are_not_taken_for_a_generated_model_s_posterior():
    model = UserModel(12)
    assert model.worst_error(prior_as_posterior(model.build(), 4, 500).posterior)[0] > LARGEST_SCORE


@pytest.mark.parametrize("seed", [2, 3, 4])
@pytest.mark.long
def test_a_generated_model_is_right(seed):
    found = UserModel(seed).trial()
    assert found.clean, found.verdict
    assert found.score < LARGEST_SCORE, found.where


@pytest.mark.parametrize(("prior", "plain"), [("discrete parent", False), ("mixture", True)])
@pytest.mark.long
def test_an_event_at_one_of_two_boundaries(real_trees, prior, plain):
    tree = bd.read_tree(real_trees / two_boundaries.FILE)
    expected, its_error = two_boundaries.weighted(tree, 20_000)
    found, error = two_boundaries.sampled(tree, prior, plain, seed=1)
    assert found == pytest.approx(expected, abs=4 * np.hypot(error, its_error))


def assert_share(happened, expected):
    size = float(az.ess(1.0 * happened, method="mean"))
    assert size > 200
    error = np.sqrt(expected * (1 - expected) / size)
    assert happened.mean() == pytest.approx(expected, abs=4 * error)


@pytest.mark.long
def test_an_invisible_event_beside_a_horseshoe_keeps_its_prior():
    with pm.Model():
        age = pm.Normal("age", pt.as_tensor([3.4, 6.6])[pm.Categorical("which", [0.5, 0.5])], 0.05)
        speciation = bd.priors.horseshoe("speciation", pm.LogNormal("present", -1), TREE, epochs=8)
        process = bd.BirthDeath(speciation, 0.02, mass_extinctions=bd.MassExtinctions([age], 1.0))
        bd.ReconstructedTree("tree", process, observed=TREE)
        idata = pm.sample(500, tune=400, chains=2, compute_convergence_checks=False, **QUIET)
    assert_share(idata.posterior["which"].values == 1, 0.5)


def large_tree():
    [tree] = bd.simulate(bd.BirthDeath(0.3), crown_age=20, n_tips=2000, random_seed=1)
    return tree, stats.gamma(tree.n_tips - 1, scale=1 / (tree.ages.sum() + tree.crown_age))


@pytest.mark.slow
def test_a_ready_made_model_weighs_the_parts_of_a_mixture():
    tree, likelihood = large_tree()
    places = np.log(likelihood.ppf([0.0005, 0.999]))
    prior = pm.Mixture.dist([0.5, 0.5], [pm.LogNormal.dist(x, 0.002) for x in places])
    fit = bd.fit(tree, "yule", priors={"speciation": prior}, **QUIET)
    scores = 0.002 * stats.norm.ppf(np.linspace(0.001, 0.999, 999))
    low, high = (likelihood.pdf(np.exp(x + scores)).sum() for x in places)
    assert fit.convergence.ok
    assert_share(fit.idata.posterior["speciation"].values > likelihood.mean(), high / (low + high))


@pytest.mark.slow
def test_a_link_that_folds_the_posterior_is_crossed():
    tree, likelihood = large_tree()
    fit = bd.sample(yule(lambda: abs(pm.Normal("x", 0.5, 1)), tree), **QUIET)
    rates = likelihood.ppf(np.linspace(0.001, 0.999, 999))
    positive, negative = (stats.norm(0.5).pdf(sign * rates).sum() for sign in (1, -1))
    assert_share(fit.idata.posterior["x"].values > 0, positive / (positive + negative))


@pytest.mark.slow
def test_a_count_is_followed_into_its_tail_and_doubted_beyond_what_is_known_of_that():
    step = pytensor.shared(0.03)

    def counted():
        return pm.LogNormal("rate", pt.log(step * (1 + pm.Poisson("count", 1))), 0.001)

    model, options = yule(counted, large_tree()[0]), {"draws": 500, "tune": 400, **QUIET}
    assert bd.sample(model, **options).summary().loc["count", "median"] == 9
    step.set_value(0.003)
    with pytest.warns(bd.ConvergenceWarning, match="cannot vouch for the posterior of count"):
        bd.sample(model, **options)


@pytest.mark.slow
def test_a_constant_variable_is_certain_once_its_other_values_are_ruled_out(monkeypatch):
    model = yule(discrete_parent, large_tree()[0])
    fit = bd.sample(model, draws=500, tune=400, **QUIET)
    assert fit.summary().loc["which", ["mean", "effective_size"]].tolist() == [1, 2000]

    # As if the other part could neither be left nor be told from a mode that matters.
    monkeypatch.setattr(survey.Survey, "_leaves", lambda *_: False)
    monkeypatch.setattr(survey, "_NEGLIGIBLE", np.inf)
    with pytest.warns(bd.ConvergenceWarning, match="cannot vouch for the posterior of which"):
        fit = bd.sample(model, draws=500, tune=400, **QUIET)
    assert np.isnan(fit.summary().loc["which", "effective_size"])
