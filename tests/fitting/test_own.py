"""`sample`: the fit of a model of your own, and what is left of it without the model."""

import pickle
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from stand_ins import prior_as_posterior

import pymc_birthdeath as bd
from pymc_birthdeath import storage
from pymc_birthdeath.fitting import own
from pymc_birthdeath.fitting.identity import model_fingerprint

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0], stem_age=12)
OTHER = bd.DatedTree([0.2, 0.3, 1.5, 2.5, 3.0, 4.0, 6.0])
SHORT = {"chains": 2, "draws": 20, "random_seed": 1}

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


@pytest.fixture
def _no_report(monkeypatch):
    monkeypatch.setattr(storage, "render_report", lambda fit: "")


def yule(tree=TREE, rate=10):
    with pm.Model() as model:
        bd.ReconstructedTree("tree", bd.BirthDeath(pm.Exponential("rate", rate)), observed=tree)
    return model


@pytest.mark.slow
def test_a_real_run_is_right_and_opens_in_a_new_process(tmp_path):
    result = bd.sample(model := yule(), random_seed=1, progressbar=False)
    assert result.convergence.ok
    exact = stats.gamma(TREE.n_tips - 1, scale=1 / (10 + TREE.ages.sum() + TREE.crown_age))
    row = result.summary().loc["rate"]
    assert row["mean"] == pytest.approx(
        exact.mean(), abs=4 * exact.std() / row["effective_size"] ** 0.5
    )
    assert (result.model, result.tree.n_tips) == (model, 8)

    page = (result.save(tmp_path) / "report.html").read_text("utf-8")
    assert "Exponential(lam=10)" in page
    assert "could not be made" not in page
    with h5py.File(tmp_path / "posterior.nc") as file:
        assert file.attrs["birthdeath_format"] == 3
        assert "log_likelihood" not in file
    code = (
        "import sys, pymc_birthdeath as bd; fit = bd.load_fit(sys.argv[1]); fit.save(sys.argv[2])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path, tmp_path / "again"], check=True)
    assert (tmp_path / "again" / "report.html").read_text("utf-8") == page


def positive(name, shape=None):
    return pm.LogNormal(name, -1.5, 0.3, shape=shape)


def stepwise():
    speciation = bd.Piecewise(positive("rates", 3), pm.Uniform("ages", 0, 10, shape=2))
    events = bd.MassExtinctions([5.0, pm.Uniform("event", 0, 10)], pm.Beta("survival", 4, 2))
    return bd.BirthDeath(
        speciation, 0.1, mass_extinctions=events, sampling=pm.Beta("kept", 8, 2)
    ), {}


def smooth():
    covariate = bd.CovariateRate(bd.Covariate([0, 3, 8, 20], [1, 4, 2, 3]), positive("base"), 0.3)
    parts = [bd.ExponentialRate(positive("present"), 0.1, floor=0.01), 0.2, covariate]
    extinction = bd.PiecewiseLinear(positive("deaths", 2), [0, 9])
    events = bd.MassExtinctions([6.0], 0.5, duration=1.0)
    speciation = bd.Piecewise(parts, [2, 5], duration=0.5)
    sampling = bd.DiversifiedSampling(20)
    return bd.BirthDeath(speciation, extinction, mass_extinctions=events, sampling=sampling), {}


def function():
    level, age = positive("level"), pm.Uniform("age", 2, 8)
    process = bd.BirthDeath(lambda a: level * (1.5 + pt.sin(a)) * pt.switch(a < age, 1, 2), 0.05)
    return process, {"start": "stem", "origin_age": 10 + pm.Gamma("stem", 4, 2)}


@pytest.mark.usefixtures("mock_sampler", "_no_report")
@pytest.mark.parametrize(
    "build", [stepwise, *(pytest.param(x, marks=pytest.mark.slow) for x in (smooth, function))]
)
def test_the_stored_process_is_the_model_s(build, tmp_path):
    with pm.Model() as model:
        process, options = build()
        bd.ReconstructedTree("tree", process, observed=TREE, **options)
    result = bd.sample(model, **SHORT)
    opened = bd.load_fit(result.save(tmp_path))
    assert str(opened) == str(result)
    assert opened.idata.posterior.equals(result.idata.posterior)
    for analysis in bd.rates_through_time, bd.pulled_rates:
        pd.testing.assert_frame_equal(analysis(opened), analysis(result.idata, model), rtol=1e-7)


@pytest.mark.usefixtures("mock_sampler", "_no_report")
def test_what_needs_the_model_says_so_and_takes_only_that_model(tmp_path):
    folder = bd.sample(yule(), **SHORT).save(tmp_path)
    opened = bd.load_fit(folder)
    for needs in (
        bd.log_evidence,
        bd.check_accuracy,
        lambda fit: bd.predictive_check(fit, group="prior"),
    ):
        with pytest.raises(
            ValueError, match=r"needs the PyMC model.*load_fit\(path, model=model\)"
        ):
            needs(opened)
    assert bd.check_accuracy(opened, yule()).ok
    assert bd.check_accuracy(bd.load_fit(folder, model=yule())).ok
    for wrong in yule(rate=11), yule(OTHER):
        with pytest.raises(ValueError, match="another log density"):
            bd.load_fit(folder, model=wrong)
    assert pickle.loads(pickle.dumps(opened)).rates().equals(opened.rates())


def by_clade(clades=("oaks", "pines [sic]")):
    with pm.Model(coords={"clade": clades, "epoch": [5, 7]}) as model:
        rates = pm.LogNormal("rates", [[-3, -2], [0, 1]], 0.1, dims=("clade", "epoch"))
        process = bd.BirthDeath(bd.Piecewise(rates.mean(axis=0), [3]))
        bd.ReconstructedTree("tree", process, observed=TREE)
    return model


@pytest.mark.usefixtures("mock_sampler", "_no_report")
def test_elements_are_named_by_their_coordinates(tmp_path):
    result = bd.sample(by_clade(), **SHORT)
    opened = bd.load_fit(result.save(tmp_path))
    names = ["rates[oaks, 0]", "rates[oaks, 1]", "rates[pines [sic], 0]", "rates[pines [sic], 1]"]
    for fit in result, opened:
        logs = np.log(fit.summary().loc[names, "median"])
        assert_allclose(logs, [-3, -2, 0, 1], atol=0.1)
        # Without its model, a fit has the draws from the prior that were saved with it.
        for asked in names[2], "rates[1, 0]":
            ax = bd.plots.prior_posterior(fit, var_name=asked, ax=Figure().subplots())
            assert names[2] in ax.get_xlabel()
            for edges in (patch.get_data().edges for patch in ax.patches):
                assert 0.6 < edges[0] < 1 < edges[-1] < 1.6


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.parametrize("clades", [("oaks", "oaks"), ("1", "0"), (1, 0)])
def test_but_not_by_those_that_repeat_or_look_like_positions(clades):
    found = bd.sample(by_clade(clades=clades), **SHORT).summary()
    assert list(found.index) == ["rates[0, 0]", "rates[0, 1]", "rates[1, 0]", "rates[1, 1]"]
    assert found["median"].is_monotonic_increasing


@pytest.mark.slow
@pytest.mark.usefixtures("mock_sampler")
def test_each_of_several_trees_is_reported(tmp_path):
    with pm.Model(coords={"clade": ["oaks", "pines"]}):
        rates = pm.LogNormal("rates", -1.5, 0.3, dims="clade")
        bd.ReconstructedTree("batch", bd.BirthDeath(rates), observed=[TREE, OTHER])
        events = bd.priors.mass_extinctions("crisis", TREE, survival_prior=(4, 2))
        process = bd.BirthDeath(2 * rates[0], 0.1, mass_extinctions=events)
        pm.Potential("third", process.log_density(TREE))
        result = bd.load_fit(bd.sample(**SHORT).save(tmp_path))
    draws = result.idata.posterior["rates"]
    means = result.rates().query("rate == 'speciation'").set_index("tree")["mean"]
    assert means.index.tolist() == ["batch[0]", "batch[1]", "third"]
    assert_allclose(means, [*draws.mean(["chain", "draw"]), 2 * draws.sel(clade="oaks").mean()])
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "could not be made" not in page
    assert [page.count(f"<h3>{name}</h3>") >= 4 for name in means.index] == [True] * 3
    assert "rates[pines]" in page
    assert len(result.mass_extinction_support()) == len(bd.event_support(result).bins) == 100
    result.plot_rates(var_name="third")
    with pytest.raises(ValueError, match="several trees"):
        _ = result.tree


@pytest.mark.usefixtures("mock_sampler")
def test_a_fit_keeps_its_rates_when_the_model_s_data_change():
    with pm.Model():
        rate = pm.Data("factor", 1.0) * positive("rate")
        bd.ReconstructedTree("tree", bd.BirthDeath(rate), observed=TREE)
        result = bd.sample(**SHORT)
        pm.set_data({"factor": 5.0})
    assert result.rates()["mean"][0] == pytest.approx(float(result.idata.posterior["rate"].mean()))


@pytest.mark.usefixtures("mock_sampler")
def test_a_copy_of_a_stepwise_model_is_fitted_as_the_copy():
    with pm.Model() as model:
        process = bd.BirthDeath(positive("speciation"), positive("extinction"))
        bd.ReconstructedTree("tree", process, observed=TREE)
    rates = bd.sample(pm.do(model, {"extinction": 0.07}), **SHORT).rates()
    assert rates["mean"][1] == pytest.approx(0.07)


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.parametrize(("given", "tried"), [(None, [0.9, 0.99]), (0.9, [0.9])])
def test_a_default_run_that_diverges_is_repeated_and_says_so(monkeypatch, given, tried):
    mocked, seen = own.sample, []

    def diverging(compiled, run, *others, **options):
        idata = mocked(compiled, run, *others, **options)
        idata.sample_stats["diverging"].values[0, :3] = run.target_accept < 0.95
        seen.append(run.target_accept)
        return idata

    monkeypatch.setattr(own, "sample", diverging)
    result = bd.sample(yule(), target_accept=given, **SHORT)
    assert seen == tried
    assert result.convergence.divergences == (0 if given is None else 3)
    assert ("sampled again with a smaller step" in str(result)) == (given is None)


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.parametrize(("repeats", "tried"), [(4, [1000, 4000]), (100, [1000])])
def test_a_default_run_that_is_a_little_short_is_lengthened(monkeypatch, repeats, tried):
    seen = []

    def sticky(compiled, run, *others, **options):
        idata = prior_as_posterior(compiled.model, run.chains, run.draws)
        for draws in idata.posterior.data_vars.values():
            draws.values[:] = draws.values[:, :: 2 * repeats].repeat(2 * repeats, axis=1)
        seen.append(run.draws)
        return idata

    monkeypatch.setattr(own, "sample", sticky)
    result = bd.sample(yule(), draws=1000, chains=2, progressbar=False)
    assert seen == tried
    assert result.idata.posterior["draw"].values.tolist() == list(range(1000))
    assert result.convergence.ok == ("4 times as long" in str(result)) == (len(tried) > 1)


@pytest.mark.slow
def test_a_model_s_fingerprint_changes_with_it_and_only_with_it():
    def build(rate=10, tree=TREE, index=0, condition="survival", family=pm.Exponential, upper=2):
        with pm.Model() as model:
            rates = family("rates", rate, shape=2)
            extinction = pm.Truncated("extinction", pm.Gamma.dist(2, 9), upper=upper)
            process = bd.BirthDeath(rates[index], extinction)
            bd.ReconstructedTree("tree", process, condition=condition, observed=tree)
        return model_fingerprint(model)

    changes = {"rate": 11, "tree": OTHER, "index": 1, "condition": "tips", "upper": 3}
    found = [build(), build(family=pm.HalfNormal), *(build(**{k: x}) for k, x in changes.items())]
    assert len(set(found)) == len(found)
    assert build() == found[0]


def test_models_that_cannot_be_fitted_are_refused(mock_sampler):
    with pytest.raises(TypeError, match=r"inside `with pm\.Model"):
        bd.sample()
    with pytest.raises(TypeError, match=r"bd\.sample\(draws=1000\)"):
        bd.sample(1000)
    with pytest.raises(TypeError, match=r"call bd\.sample"):
        bd.fit(TREE, yule())
    with pytest.raises(TypeError, match="return model"):
        bd.fit(TREE, lambda tree: None)
    with pytest.raises(ValueError, match="sampling is for ready-made models"):
        bd.fit(TREE, yule, sampling=0.5)
    with pm.Model():
        with pytest.raises(ValueError, match="no free variables"):
            bd.sample()
        pm.Normal("x")
        with pytest.raises(ValueError, match="has no tree"):
            bd.sample()
    assert not mock_sampler
