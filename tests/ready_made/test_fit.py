"""`fit`: one real run against quadrature, and the rest of the plumbing with a mocked sampler."""

import functools
import signal
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath import storage
from pymc_birthdeath.fitting import samplers
from pymc_birthdeath.likelihood.living import table

DRAWS = ["chain", "draw"]
ANOLES = bd.example_tree("anoles")
SMALL = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0], stem_age=12)


def test_a_chain_whose_step_collapses_makes_all_adapt_to_their_draws_alone(monkeypatch):
    import nutpie

    real, adaptation, asked = nutpie.sample, samplers.nutpie_adaptation, []

    @functools.wraps(real)
    def collapsing(*arguments, **options):
        trace = real(*arguments, **options)
        if asked == ["low_rank"]:
            trace.sample_stats["step_size"][0] = 1e-12
        return trace

    monkeypatch.setattr(samplers, "nutpie_adaptation", lambda x: asked.append(x) or adaptation(x))
    monkeypatch.setattr(nutpie, "sample", collapsing)
    result = bd.fit(ANOLES, "yule", random_seed=1, progressbar=False)
    assert asked == ["low_rank", "draw_diag"]
    assert result.idata.sample_stats["step_size"].min() > 0.01


@pytest.mark.filterwarnings("error")
def test_yule_posterior_is_that_of_quadrature(tmp_path, capfd):
    result = bd.fit(ANOLES, "yule", random_seed=1, progressbar=False)
    assert capfd.readouterr() == ("", "")
    assert result.convergence.ok
    assert "The sampler converged" in str(result)

    rates = np.linspace(0.05, 0.6, 2000)
    length = ANOLES.ages.sum() + ANOLES.crown_age
    weights = (
        rates**80 * np.exp(-rates * length) * stats.lognorm(2, scale=np.log(82) / 6).pdf(rates)
    )
    draws = result.idata.posterior["speciation"].values
    error = draws.std() / np.sqrt(float(az.ess(draws, method="mean")))
    assert draws.mean() == pytest.approx(np.average(rates, weights=weights), abs=4 * error)
    assert not result.idata.posterior["extinction"].values.any()
    assert_allclose(result.rates()["mean"], [draws.mean(), 0, draws.mean()])

    result.save(tmp_path)
    assert_allclose(az.from_netcdf(tmp_path / "posterior.nc").posterior["speciation"], draws)
    assert type(bd.load_fit(tmp_path).idata) is type(result.idata)


@pytest.mark.parametrize("model", ["constant", "exponential", "shifts"])
@pytest.mark.slow
def test_results_do_not_depend_on_the_time_unit(mock_sampler, model):
    fits = [
        bd.fit(bd.DatedTree(SMALL.ages * unit), model, mass_extinctions=5 * unit, sampling=0.5)
        for unit in (1, 1e6)
    ]
    assert_allclose(fits[0].rates()["median"], 1e6 * fits[1].rates()["median"])
    # On the sampler's scale, the densities differ only by the Jacobian of the six free ages.
    logps = [f.model.compile_logp(mode=UNCOMPILED)(f.model.initial_point()) for f in fits]
    assert logps[0] - logps[1] == pytest.approx(6 * np.log(1e6))


def test_the_scale_of_extinction_keeps_its_prior(mock_sampler):
    model = bd.fit(SMALL).model
    density = model.compile_logp([model["extinction"]], mode=UNCOMPILED)
    axis, step = np.linspace(-4, 0, 401, retstep=True)
    point = model.initial_point()
    values = [density(point | {"extinction_softplus__": x}) for x in axis]
    below = stats.norm(0, 0.5).cdf(np.log(np.log(2)))  # The mocked sampler's spread is 0.5.
    assert np.trapezoid(np.exp(values), dx=step) == pytest.approx(below, rel=1e-3)


def test_shifts_and_unknown_mass_extinctions_are_reported_in_order(mock_sampler):
    result = bd.fit(SMALL, "shifts", shifts=2, mass_extinctions=["unknown", 3, "unknown"])
    posterior = result.idata.posterior
    assert posterior["speciation"].dims == ("chain", "draw", "epoch")
    assert posterior["survival"].shape[-1] == 3
    for name in "shift_age", "mass_extinction_age":
        assert (np.diff(posterior[name].values) > 0).all()
    assert mock_sampler[0].has_events
    present = result.rates().iloc[0]
    assert (present["rate"], present["young"], present["old"]) == ("speciation", 0, 0.1)
    assert present["median"] == pytest.approx(np.median(posterior["speciation"][..., 0]), rel=0.05)


@pytest.fixture
def _no_report(monkeypatch):
    monkeypatch.setattr(storage, "render_report", lambda fit: "")


@pytest.mark.usefixtures("_no_report")
@pytest.mark.parametrize(
    ("options", "epochs", "scans"),
    [
        ({"model": "horseshoe", "epochs": 7, "slab": np.inf, "mass_extinctions": 5}, 7, []),
        ({"model": "random-walk", "start": "stem"}, 20, []),
        ({"model": "rate-shifts", "expected_events": 1}, 20, ["speciation", "extinction"]),
        ({"model": "mass-extinctions", "background": "horseshoe", "epochs": 3}, 3, ["mass"]),
    ],
    ids=["horseshoe", "random walk", "shifts", "mass extinctions"],
)
@pytest.mark.slow
def test_histories_are_reported_saved_and_reopened(mock_sampler, tmp_path, options, epochs, scans):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Prior draws stand in for the posterior.
        result = bd.fit(SMALL, chains=2, draws=50, **options)
        opened = bd.load_fit(result.save(tmp_path))
    assert opened._record.source.settings == result._record.source.settings
    assert str(opened) == str(result)
    assert [name.split("_")[0] for name in opened._record.scans] == scans
    assert mock_sampler[0].has_events == bool(scans)
    for name in "speciation", "extinction":
        assert result.idata.posterior[name].sizes.get("epoch") == epochs
    if not scans:
        rows = result.rates().query("rate == 'extinction'")
        assert rows["old"].iloc[-1] == (12 if "start" in options else 10)
        assert_allclose(rows["median"], result.idata.posterior["extinction"].median(DRAWS))

    if "mass" in scans:
        bins = opened.mass_extinction_support()
        assert list(bins)[:4] == ["young", "old", "probability", "two_log_bf"]
        assert (len(bins), bins["old"].iloc[-1]) == (100, 10)
    else:
        with pytest.raises(ValueError, match="does not scan for mass extinctions"):
            opened.mass_extinction_support()


@pytest.mark.usefixtures("_no_report")
@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_a_scan_s_table_is_saved_and_does_not_outlive_it(mock_sampler, tmp_path):
    scan = bd.fit(SMALL, "mass-extinctions", survival_prior=[2, 8], chains=2, draws=50)
    assert bd.load_fit(scan.save(tmp_path))._record.source.settings.survival_prior == (2, 8)
    saved = pd.read_csv(tmp_path / "events.csv")
    assert set(saved.pop("event")) == {"mass_extinction"}
    pd.testing.assert_frame_equal(saved, scan.mass_extinction_support())

    other = bd.fit(SMALL, "yule", chains=2, draws=50)
    assert not (other.save(tmp_path) / "events.csv").exists()
    (tmp_path / "events.csv").write_text("my own notes")
    assert (other.save(tmp_path) / "events.csv").read_text() == "my own notes"


def test_a_wrong_compression_is_caught_and_the_fit_repeated(mock_sampler, monkeypatch):
    monkeypatch.setattr(
        table, "weighted_ages", lambda x, _: (x.mean()[None], np.array([len(x)], float))
    )
    result = bd.fit(ANOLES)
    assert [ready.settings.compress for ready in mock_sampler] == [True, False]
    assert result.accuracy.ok
    assert "every node was summed" in result._record.provenance.notes[0]


def test_compression_can_be_turned_off(mock_sampler):
    assert bd.fit(ANOLES, compress=False).accuracy.compression_error == 0
    assert bd.fit(ANOLES).accuracy.compression_error > 0


def test_a_poor_run_warns_in_plain_words(mock_sampler):
    with pytest.warns(bd.ConvergenceWarning, match="Do not rely.*One chain.*Use more draws"):
        result = bd.fit(SMALL, chains=1, draws=50)
    assert not result.convergence.ok


def test_input_warnings_are_given_once_and_kept(mock_sampler):
    with pytest.warns(bd.TreeWarning) as caught:
        result = bd.fit("((A:1,B:1,C:1):1,D:2);", mass_extinctions=66)
    assert [str(warning.message) for warning in caught] == list(result._record.provenance.notes)
    assert len(caught) == 2


def test_fit_does_not_join_a_model_in_context(mock_sampler):
    with pm.Model() as outer:
        bd.fit(SMALL)
    assert not outer.named_vars


@pytest.mark.slow
def test_an_interrupted_sampler_gives_no_result(monkeypatch):
    def swallow(*args, **kwargs):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return "the draws so far"

    monkeypatch.setattr(samplers, "_with_nutpie", swallow)
    with pytest.raises(KeyboardInterrupt):
        bd.fit(SMALL)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "bisse"}, "'bisse'.*'yule', 'constant'"),
        ({"sampling": 78}, "write 0.78"),
        ({"sampling": [0.5, 0.6]}, "one number"),
        ({"sampling": bd.DiversifiedSampling(1)}, "n_species is 1"),
        ({"condition": "time"}, "'time'"),
        ({"draws": 0}, "draws .* not 0"),
        ({"random_seed": -1}, "not -1"),
        ({"target_accept": 90}, "not 90"),
        ({"shifts": 2}, "belongs to the model 'shifts'"),
        ({"model": "shifts", "shifts": 0}, "not 0"),
        ({"model": "covariate"}, "needs a covariate"),
        ({"model": "covariate", "covariate": bd.Covariate([0, 5], [1, 2])}, "spans ages 0 to 5"),
        ({"epochs": 20}, "belongs to the model 'horseshoe' or 'random-walk', not to 'constant'"),
        ({"model": "horseshoe", "epochs": 1}, "epochs .* not 1"),
        ({"model": "horseshoe", "background": "constant"}, "belongs to the model 'mass-ext"),
        ({"model": "mass-extinctions", "background": "yule"}, "'constant', 'shifts', 'horseshoe'"),
        ({"model": "mass-extinctions", "survival_prior": 0.1}, "two parameters of a beta"),
        ({"model": "mass-extinctions", "mass_extinctions": 5}, "finds the events itself"),
        ({"mass_extinctions": "KPg"}, "'KPg'"),
        ({"mass_extinctions": -3}, "not -3"),
    ],
)
def test_bad_arguments_are_refused_before_sampling(mock_sampler, options, message):
    with pytest.raises(ValueError, match=message):
        bd.fit(SMALL, **options)
    assert not mock_sampler
