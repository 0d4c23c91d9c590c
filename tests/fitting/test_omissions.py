"""A failure in any step after sampling leaves the user the draws, and says what is missing."""

import pickle
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

import pymc_birthdeath as bd
from pymc_birthdeath import results, storage
from pymc_birthdeath.cli import main
from pymc_birthdeath.fitting import attempts, groups, own, record, samplers
from pymc_birthdeath.fitting.compiled import CompiledModel
from pymc_birthdeath.fitting.stored import StoredProcesses
from pymc_birthdeath.likelihood.fossil import checks
from pymc_birthdeath.ready_made import fitting
from pymc_birthdeath.report import page

TREE = bd.FossilTree([0.4, 1.0, 2.0, 3.5, 7.0, 10.0], fossil_ages=[2.8], ancestor_ages=[4.4])
RUN = {"chains": 2, "draws": 100, "random_seed": 1, "progressbar": False}
RATES = np.random.default_rng(1).normal(-1, 0.1, (2, 100))

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


def fail(*_, **__):
    raise RuntimeError("injected")


@pytest.fixture
def model(monkeypatch):
    """Only the sampler itself is replaced, so that every later step is the real one."""

    def sampled(compiled, *_):
        statistics = xr.Dataset({"diverging": (("chain", "draw"), RATES > 9)})
        values = {x.name: np.zeros(RATES.shape + x.type.shape, x.dtype) for x in model.value_vars}
        return samplers._Sampled(values | {"rate_log__": RATES}, statistics, 0.0)

    with pm.Model() as model:
        rate = pm.Deterministic("doubled", 2 * pm.LogNormal("rate", -1, 0.1))
        events = bd.priors.mass_extinctions("event", TREE, most=2)
        process = bd.BirthDeath(rate, 0.1, fossilization=0.1, mass_extinctions=events)
        bd.ReconstructedTree("tree", process, observed=TREE)
    monkeypatch.setattr(samplers, "_with_events", sampled)
    monkeypatch.setattr(CompiledModel, "uncrossed_valleys", lambda *_: {})
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})
    return model


STEPS = [
    (CompiledModel, "uncrossed_valleys", "the search for modes"),
    (CompiledModel, "_free", "its draws on their own scales"),
    (CompiledModel, "_deterministics", "its deterministic variables"),
    (own, "check_accuracy", "the check of accuracy"),
    (own, "_without_constants", "the list of its constants"),
    (StoredProcesses, "of", "the processes"),
    (attempts, "prior_draws", "draws from the prior"),
    (attempts, "log_densities", "the log densities"),
    (attempts, "other_terms", "the log likelihood of data"),
    (attempts, "log_prior", "the group log_prior"),
    (attempts, "_versions", "the versions"),
    (record, "summarize", "its summary"),
    (record, "support_of", "the support for its events"),
    (record, "verdict_on", "a verdict"),
    (checks, "ties_beside_events", "the check of its ages"),
    (results, "check_identifiability", "the check of identifiability"),
    (groups, "_log_likelihood", "the group log_likelihood"),
    (results, "for_arviz", "its groups for ArviZ"),
    (record, "rates_through_time", "rates.csv"),
    (storage, "render_report", "report.html"),
]


@pytest.mark.parametrize(("owner", "step", "words"), STEPS, ids=[x[1] for x in STEPS])
@pytest.mark.slow
def test_the_draws_survive(model, monkeypatch, tmp_path, owner, step, words):
    for name in "rates.csv", "report.html":
        (tmp_path / name).write_text("of an earlier fit")
    with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(owner, step, fail)
        fit = bd.sample(model, **RUN)
        printed, idata = str(fit), fit.idata
        fit.save(tmp_path)
    told = "\n".join([printed, *(str(x.message) for x in caught)])
    assert f"This fit lacks {words}" in told
    assert "RuntimeError: injected" in told
    assert all(b"an earlier fit" not in x.read_bytes() for x in tmp_path.iterdir())
    if step in ("_free", "summarize", "support_of", "verdict_on"):
        assert "could not be checked" in str(fit.convergence)
    assert ("did not finish" in str(fit.convergence)) == (step == "uncrossed_valleys")
    assert fit.accuracy.ok == (step not in ("check_accuracy", "_free"))

    with warnings.catch_warnings(action="ignore"):
        copies = [bd.load_fit(tmp_path).idata, pickle.loads(pickle.dumps(fit)).idata]
    for posterior in (x.posterior for x in (idata, *copies)):
        found = posterior["rate_log__"] if step == "_free" else np.log(posterior["rate"])
        np.testing.assert_allclose(found, RATES)


def test_coordinates_that_do_not_fit_the_draws_are_left_out(model):
    with model:
        model.add_coord("side", ["left", "right"])
        pm.Deterministic("sides", model["rate"] * np.ones(3), dims="side")
    with pytest.warns(UserWarning, match="lacks the model's dims and coords"):
        assert bd.sample(model, **RUN).idata.posterior["sides"].shape == (2, 100, 3)


def test_nothing_is_missing_without_a_fault(model):
    assert bd.sample(model, **RUN).missing == ()


def test_a_warning_that_is_an_error_brings_the_fit(model):
    with warnings.catch_warnings(action="error"), pytest.raises(bd.ConvergenceWarning) as caught:
        bd.sample(model, **RUN)
    np.testing.assert_allclose(caught.value.fit.idata.posterior["rate"], np.exp(RATES))


def test_a_run_that_was_to_be_repeated_stands_if_the_next_fails(mock_sampler, monkeypatch):
    mocked, runs = fitting.sample, []

    def diverging(*arguments):
        runs.append(fail() if runs else mocked(*arguments))
        runs[0].sample_stats["diverging"].values[0, :3] = True
        return runs[0]

    monkeypatch.setattr(fitting, "sample", diverging)
    with pytest.warns(UserWarning, match="lacks a further run"):
        fit = bd.fit(bd.DatedTree(TREE.ages), "yule", **RUN)
    assert_array_equal(fit.idata.posterior["speciation"], runs[0].posterior["speciation"])
    assert fit.convergence.divergences == 3
    assert "sampled again" not in str(fit)


@pytest.mark.usefixtures("mock_sampler")
def test_the_command_saves_what_it_has_and_says_what_it_lacks(monkeypatch, tmp_path):
    monkeypatch.setattr(fitting, "_accuracy", fail)
    monkeypatch.setattr(storage, "render_report", fail)
    arguments = ["fit", "--example", "anoles", "--model", "yule", "--cores", "1", "--out"]
    with warnings.catch_warnings(action="default"):
        outcome = CliRunner().invoke(main, [*arguments, str(tmp_path)], catch_exceptions=False)
    assert "lacks report.html" in outcome.stderr
    assert "Wrote summary.csv, rates.csv and posterior.nc" in outcome.stdout
    [words] = bd.load_fit(tmp_path).missing
    assert words in outcome.stdout
    assert "the check of accuracy" in words
