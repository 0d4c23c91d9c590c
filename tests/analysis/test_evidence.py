"""Log evidences against closed forms and quadrature, and the cases that must not get one."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.distributions import transforms
from scipy import stats
from scipy.signal import lfilter
from scipy.special import betaln, gammaln, logsumexp
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath._support.compat import as_inference_data
from pymc_birthdeath.analysis.evidence import estimate, normalisation
from pymc_birthdeath.analysis.evidence.bridge import bridge
from pymc_birthdeath.analysis.evidence.density import JointDensity
from pymc_birthdeath.analysis.evidence.symmetry import Symmetry
from pymc_birthdeath.process.abrupt import mark_abrupt

SHAPE = 2, 400
TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0])


@pytest.fixture(autouse=True)
def _uncompiled_and_short(monkeypatch):
    monkeypatch.setattr(estimate, "_FEWEST_PROPOSALS", 200)
    monkeypatch.setattr(normalisation, "_DRAWS", 200)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def as_draws(groups=None, **draws):
    posterior = {
        name: (("chain", "draw", *(f"{name}_{i}" for i in range(x.ndim - 2))), x)
        for name, x in draws.items()
    }
    groups = {"posterior": posterior, **(groups or {})}
    return as_inference_data(xr.DataTree.from_dict({k: xr.Dataset(v) for k, v in groups.items()}))


def assert_evidence(idata, model, expected, largest_error=0.05):
    result = bd.log_evidence(idata, model, random_seed=1)
    assert result.ok
    assert result.standard_error < largest_error
    assert abs(result.estimate - expected) < 4 * result.standard_error


def normal_model(observed=1.0):
    """Its posterior is Normal(observed / 2, variance 1 / 2)."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Data("data", observed))
    return model


@pytest.mark.slow
def test_transformed_and_vector_variables_with_data(rng):
    counts, shares = np.array([3, 0, 7]), np.array([4, 1, 9])
    with pm.Model() as model:
        pm.Poisson("counts", pm.Gamma("rates", 2, 1, shape=3), observed=pm.Data("data", counts))
        pm.Multinomial("shares", 14, pm.Dirichlet("p", np.ones(3)), observed=shares)
        pm.Binomial("hits", 10, pm.Uniform("q", 0, 1), observed=2)
        pm.Uniform("bounded", 0, model["q"])
        pm.VonMises("angle", 0, 0.1)
    q = rng.beta(3, 9, SHAPE)
    idata = as_draws(
        rates=rng.gamma(2 + counts, 1 / 2, (*SHAPE, 3)),
        p=rng.dirichlet(1 + shares, SHAPE),
        q=q,
        bounded=rng.uniform(0, q),
        angle=rng.vonmises(0, 0.1, SHAPE),
    )
    expected = stats.nbinom.logpmf(counts, 2, 0.5).sum() - np.log(11)
    expected += stats.dirichlet_multinomial.logpmf(shares, np.ones(3), 14)
    assert_evidence(idata, model, expected)


def test_many_autocorrelated_parameters(rng):
    """Their covariance is mostly noise, which the proposal must not follow."""
    with pm.Model() as model:
        pm.Normal("x", shape=150)
    x = lfilter([0.8], [1, 0.6], rng.normal(size=(2, 1250, 150)), axis=1)[:, 50:]
    recorded = {"logp": (("chain", "draw"), stats.norm.logpdf(x).sum(axis=-1))}
    assert_evidence(as_draws({"sample_stats": recorded}, x=x), model, 0, largest_error=0.1)


def test_a_discrete_index_between_distant_modes(rng):
    centres, prior = np.array([-6.0, 0.0, 5.0]), np.array([0.5, 0.1, 0.4])
    with pm.Model() as model:
        x = pm.Normal("x", pt.as_tensor(centres)[pm.Categorical("k", prior)], 0.3)
        pm.Normal("y", x, 4, observed=1.0)
    terms = np.log(prior) + stats.norm.logpdf(1, centres, np.hypot(0.3, 4))
    k = rng.choice(3, SHAPE, p=np.exp(terms - logsumexp(terms)))
    variance = 1 / (1 / 0.09 + 1 / 16)
    x = rng.normal(variance * (centres[k] / 0.09 + 1 / 16), np.sqrt(variance))
    assert_evidence(as_draws(k=k, x=x), model, logsumexp(terms))


def test_an_ordered_prior_is_normalised(rng):
    with pm.Model() as model:
        pm.Uniform("ages", 0, 9, shape=(2, 3), transform=transforms.ordered)
        pm.Bernoulli("y", 0.25, observed=1)
    ages = np.sort(rng.uniform(0, 9, (*SHAPE, 2, 3)))
    assert_evidence(as_draws(ages=ages), model, np.log(0.25))


@pytest.mark.parametrize("scalars", [False, True])
@pytest.mark.slow
def test_chains_need_not_exchange_the_labels_of_events(rng, scalars):
    """The data place one event at 2 and one at 7, with sizes 1 and -1, whichever is which."""
    with pm.Model() as model:
        if scalars:
            ages = pt.stack([pm.Uniform(f"age_{i}", 0, 10) for i in range(2)])
            sizes = pt.stack([pm.Normal(f"size_{i}") for i in range(2)])
        else:
            ages, sizes = pm.Uniform("age", 0, 10, shape=2), pm.Normal("size", shape=2)
        order = pt.argsort(mark_abrupt(ages))
        pm.Normal("when", ages[order], 0.1, observed=[2, 7])
        pm.Normal("how", sizes[order], 1, observed=[1, -1])
    draws = {
        "age": rng.normal([2, 7], 0.1, (*SHAPE, 2)),
        "size": rng.normal([0.5, -0.5], np.sqrt(0.5), (*SHAPE, 2)),
    }
    if scalars:
        draws = {f"{name}_{i}": x[..., i] for name, x in draws.items() for i in range(2)}
    expected = np.log(2 / 100) + 2 * stats.norm.logpdf(1, 0, np.sqrt(2))
    assert_evidence(as_draws(**draws), model, expected)


@pytest.mark.slow
def test_only_events_with_the_same_prior_are_exchanged(rng):
    with pm.Model() as model:
        ages = pm.Gamma("ages", [4, 5, 4], 1, shape=3)
        process = bd.BirthDeath(bd.Piecewise([0.1, 0.2, 0.3, 0.4], ages))
        bd.ReconstructedTree("tree", process, observed=TREE)
    symmetry = Symmetry(JointDensity(model), rng.normal(1, 0.5, (5, 3)))
    assert symmetry.sort(np.array([[3.0, 1, 2]])).tolist() == [[2, 1, 3]]


def test_slots_are_exchanged_only_while_in_use(rng):
    with pm.Model() as model:
        bd.priors.mass_extinctions("event", TREE, survival_prior=(2, 2), most=3)
    values = pm.draw(model.free_RVs, np.prod(SHAPE), random_seed=rng, mode=UNCOMPILED)
    draws = {
        rv.name: x.reshape(*SHAPE, *x.shape[1:])
        for rv, x in zip(model.free_RVs, values, strict=True)
    }
    assert_evidence(as_draws(**draws), model, 0)


def test_a_potential_may_be_the_whole_likelihood(rng):
    with pm.Model() as model:
        share = pm.Beta("share", 1, 1)
        pm.Potential("likelihood", 3 * pt.log(share) + 5 * pt.log1p(-share))
    assert_evidence(as_draws(share=rng.beta(4, 6, SHAPE)), model, betaln(4, 6))


def test_a_yule_tree(rng):
    """The oriented tree has density λ^(n - 2) exp(-λ length), so a gamma prior is conjugate."""
    with pm.Model() as model:
        process = bd.BirthDeath(pm.Gamma("rate", 2, 3))
        bd.ReconstructedTree("tree", process, of="oriented_tree", observed=TREE)
    shape, rate = 2 + 6, 3 + TREE.ages.sum() + TREE.crown_age
    expected = 2 * np.log(3) + gammaln(shape) - shape * np.log(rate)
    assert_evidence(as_draws(rate=rng.gamma(shape, 1 / rate, (2, 100))), model, expected)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_error_is_the_spread_over_samples(rng, correlation):
    def log_ratio(x):
        return stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 1.3)

    noise = rng.normal(size=(80, 2, 1100))
    samples = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[..., 100:]
    results = [bridge(log_ratio(x), log_ratio(rng.normal(1, 1.3, 2000))) for x in samples]
    for scores in [x.estimate / x.standard_error for x in results], [x.misfit for x in results]:
        assert abs(np.mean(scores)) < 4 / np.sqrt(80)
        assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * 80)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Flat("x"), "'x' is improper"),
        (lambda: pm.Normal("x", pm.HalfFlat("parent")), "'parent' is improper"),
        (lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2), "improper"),
        (lambda: pm.Normal("x", transform=transforms.log), "cuts off"),
        (lambda: pm.Uniform("x", 0, 2, default_transform=transforms.Interval(0, 1)), "cuts off"),
        (lambda: pm.Normal("x", shape=2, transform=transforms.Ordered(positive=True)), "cuts off"),
        (lambda: pm.Normal("x", [0, 1], transform=transforms.ordered), "different priors"),
        (lambda: pm.Potential("limit", pt.log(pm.Normal("x") > 0)), "Potential .'limit'"),
    ],
)
def test_a_prior_with_an_unknown_integral_is_refused(prior, message):
    with pm.Model():
        pm.Normal("y", prior().sum(), observed=1.0)
        with pytest.raises(ValueError, match=message):
            bd.log_evidence(as_draws(x=np.ones(SHAPE)))


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda x: as_draws(x=x + np.array([[0], [1]])), "disagree about 'x'"),
        (lambda x: as_draws(x=0.5 + (x - 0.5) / 2), "do not follow this model"),
        (
            lambda x: as_draws({"sample_stats": {"diverging": (("chain", "draw"), x > 1)}}, x=x),
            "diverged",
        ),
    ],
)
def test_bad_draws_get_no_small_error(rng, spoil, problem):
    idata = spoil(rng.normal(0.5, np.sqrt(0.5), SHAPE))
    with pytest.warns(bd.ConvergenceWarning, match=problem):
        result = bd.log_evidence(idata, normal_model(), random_seed=1)
    assert (result.ok, result.standard_error) == (False, np.inf)


def test_a_posterior_that_no_proposal_fits_gets_no_small_error(rng):
    with pm.Model() as model:
        x = pm.Normal("x", shape=20)
        pm.Normal("z", pt.sin(30 * x), 0.01)
    x = rng.normal(size=(*SHAPE, 20))
    with pytest.warns(bd.ConvergenceWarning, match="overlaps the posterior too little"):
        result = bd.log_evidence(as_draws(x=x, z=rng.normal(np.sin(30 * x), 0.01)), model)
    assert result.standard_error == np.inf


def test_draws_that_are_not_the_models_are_refused(rng):
    x = rng.normal(size=SHAPE)
    for idata, message in [
        (as_draws({"observed_data": {"y": 2.0}}, x=x), "'y' is not what it was"),
        (as_draws({"sample_stats": {"logp": (("chain", "draw"), -(x**2))}}, x=x), "another model"),
        (as_draws(other=x), "no draws of"),
        (as_draws(x=x.reshape(2, -1, 2)), "this model's shapes"),
        (as_draws(x=x[:, :10]), "100 draws"),
        (as_draws(x=x * np.nan), "missing"),
        (as_draws(x=x * 0), "did not move"),
    ]:
        with pytest.raises(ValueError, match=message):
            bd.log_evidence(idata, normal_model())


def test_the_table_holds_bayes_factors_and_probabilities(rng):
    fits, exact = {}, {}
    for name, sigma in ("wide", 10.0), ("narrow", 1.0):
        with pm.Model() as model:
            pm.Normal(name, pm.Normal("x", 0, sigma), observed=1.0)
        variance = 1 / (1 + sigma**-2)
        fits[name] = as_draws(x=rng.normal(variance, np.sqrt(variance), SHAPE)), model
        exact[name] = stats.norm.pdf(1, 0, np.hypot(1, sigma))
    table = bd.compare(fits, random_seed=1)
    assert list(table.index) == ["narrow", "wide"]
    assert table.loc["narrow", ["two_log_bf", "two_log_bf_error"]].tolist() == [0, 0]
    wide = table.loc["wide"]
    assert wide.two_log_bf_error < 0.1
    tolerance = 4 * wide.two_log_bf_error
    assert abs(wide.two_log_bf - 2 * np.log(exact["wide"] / exact["narrow"])) < tolerance
    assert wide.probability == pytest.approx(exact["wide"] / sum(exact.values()), rel=tolerance / 2)

    fits["narrow"] = as_draws(x=rng.normal([[0], [2]], 0.7, SHAPE)), fits["narrow"][1]
    with pytest.warns(bd.ConvergenceWarning, match="narrow: Do not trust"):
        table = bd.compare(fits, random_seed=1)
    assert table.reliable.to_dict() == {"wide": True, "narrow": False}
    assert table.two_log_bf_error.tolist() == [0, np.inf]
    assert table.probability.isna().all()
