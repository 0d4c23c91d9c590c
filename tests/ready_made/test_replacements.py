"""`priors=`, `--prior`, and shifts at fixed ages."""

import numpy as np
import pymc as pm
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath import storage
from pymc_birthdeath.cli import main
from pymc_birthdeath.priors.text import _FAMILIES, as_text, parse

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0])
SHORT = {"chains": 2, "draws": 20, "random_seed": 1}

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr(storage, "render_report", lambda fit: "")


def log_density(variable, value):
    return pm.logp(variable, np.asarray(value)).eval(mode=UNCOMPILED)


@pytest.mark.slow
def test_a_real_run_has_the_prior_that_was_given():
    priors = {"speciation": pm.Gamma.dist(3, 20), "extinction": 0}
    row = bd.fit(TREE, priors=priors, random_seed=1, progressbar=False).summary().loc["speciation"]
    exact = stats.gamma(3 + TREE.n_tips - 2, scale=1 / (20 + TREE.ages.sum() + TREE.crown_age))
    assert row["mean"] == pytest.approx(
        exact.mean(), abs=4 * exact.std() / row["effective_size"] ** 0.5
    )


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.parametrize(
    ("options", "name", "variable"),
    [
        ({"model": "shifts"}, "speciation", "speciation"),
        ({"model": "shifts", "shifts": 2}, "shift_age", "shift_age_unsorted"),
        ({"model": "exponential"}, "slope", "slope"),
        ({"mass_extinctions": [3, 5]}, "survival", "survival"),
        ({"model": "horseshoe", "epochs": 3}, "extinction", "extinction_present"),
        ({"model": "horseshoe", "epochs": 3}, "speciation_scale", "speciation_scale"),
        ({"model": "rate-shifts"}, "speciation", "speciation_shift_slot_rate"),
        ({"model": "mass-extinctions"}, "survival", "mass_extinction_slot_survival"),
    ],
)
@pytest.mark.slow
def test_a_prior_is_replaced_and_is_there_again_after_saving(options, name, variable, tmp_path):
    given = pm.Beta.dist(2, 5.1)
    result = bd.load_fit(bd.fit(TREE, **options, priors={name: given}, **SHORT).save(tmp_path))
    assert_allclose(log_density(result.model[variable], 0.3), stats.beta(2, 5.1).logpdf(0.3))
    description = result._record.description
    assert "Beta(alpha=2, beta=5.1)" in str([description.parameters, description.others])
    assert given.name is None


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.slow
def test_a_prior_that_has_no_text_is_saved_as_the_draws_of_its_process(tmp_path):
    prior = pm.Weibull.dist(2, 0.1)
    result = bd.fit(TREE, priors={"extinction": prior}, **SHORT)
    opened = bd.load_fit(result.save(tmp_path))
    assert opened.rates().equals(result.rates())
    assert bd.load_fit(tmp_path, model=result.model).model is result.model


@pytest.mark.usefixtures("mock_sampler")
def test_a_fixed_value_is_not_estimated():
    priors = {"extinction": 0.05, "shift_age": [6, 2]}
    result = bd.fit(TREE, "shifts", shifts=2, priors=priors, **SHORT)
    assert list(result.summary().index) == [f"speciation[{k}]" for k in range(3)]
    rows = result.rates().query("rate == 'extinction'")
    assert rows["old"].tolist() == [2, 6, 10]
    assert_allclose(rows[["lower", "upper"]], 0.05)


@pytest.mark.usefixtures("mock_sampler")
def test_shifts_take_fixed_and_unknown_ages(tmp_path):
    assert bd.fit(TREE, "shifts", shifts=[6, 2], **SHORT).rates()["old"][:3].tolist() == [2, 6, 10]
    result = bd.load_fit(bd.fit(TREE, "shifts", shifts=["unknown", 4], **SHORT).save(tmp_path))
    rates, ages = (
        result.idata.posterior[x].values.reshape(40, -1) for x in ("speciation", "shift_age")
    )
    expected = rates[range(40), (ages[:, 0] < 4.5) + 1].mean()
    assert bd.rates_through_time(result, bins=[4, 5])["mean"][0] == pytest.approx(expected)


@pytest.mark.usefixtures("mock_sampler")
def test_a_scan_s_bayes_factors_follow_its_priors():
    priors = {"mass_extinction_age": "Normal(4, 1)", "mass_extinction_count": "Binomial(2, 0.3)"}
    support = bd.fit(TREE, "mass-extinctions", priors=priors, **SHORT).event_support(
        bins=[3, 4, 10]
    )
    assert_allclose(support.number["prior_probability"], stats.binom(2, 0.3).pmf(range(3)))
    shares = np.diff(stats.norm(4, 1).cdf([3, 4, 10]))
    assert_allclose(support.bins["prior_probability"], 1 - (1 - 0.3 * shares) ** 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "priors", "message"),
    [
        ({}, {"mu": 1}, "no prior named 'mu'. Choose from 'speciation', 'extinction'"),
        ({"model": "yule"}, {"speciation": 1}, "fixes every parameter"),
        ({}, {"extinction": -1}, "not negative, not -1"),
        ({}, {"extinction": [1, 2]}, r"shape \(2,\), and needs one value"),
        ({}, {"extinction": pm.Normal.dist(0.1, 0.01)}, "allows other values.*LogNormal"),
        ({}, {"extinction": pm.Poisson.dist(1)}, "needs a continuous prior"),
        ({}, {"extinction": pm.HalfFlat.dist()}, "improper"),
        ({}, {"extinction": 2 * pm.Gamma.dist(1, 1)}, "an expression"),
        ({}, {"extinction": pm.Exponential.dist(pm.Gamma.dist(1, 1))}, "hierarchical"),
        ({}, {"extinction": pm.Exponential}, "must be a number"),
        ({}, {"extinction": stats.expon()}, "must be a number"),
        ({}, {"extinction": "Gamma(-1, 2)"}, "out of range"),
        ({}, {"extinction": "exponential(1)"}, r"Is it Exponential\?"),
        ({}, {"extinction": "Exponential(rate=1)"}, "no parameter 'rate'. It takes lam"),
        ({}, {"extinction": "Exponential(1, shape=10**9)"}, "Cannot use"),
        ({}, {"extinction": "Exponential(len('ab'))"}, "no distribution 'len'"),
        ({}, {"extinction": "Exponential("}, "Cannot read"),
        ({}, ["extinction"], "must be a dict"),
        ({"mass_extinctions": 3}, {"survival": "Exponential(1)"}, "at most 1.*Beta"),
        ({"model": "shifts"}, {"shift_age": "Normal(1, 1)"}, "allows other values"),
        ({"model": "shifts"}, {"shift_age": "Normal(66, 2)"}, "time unit"),
        ({"model": "mass-extinctions"}, {"mass_extinction_count": 0}, "must allow an event"),
        ({"model": "mass-extinctions"}, {"mass_extinction_age": 3}, "continuous prior"),
        ({"model": "shifts", "shifts": 3.5}, None, r"shifts=\[3.5\]"),
        ({"model": "shifts", "shifts": ["KPg"]}, None, "shifts must be an age"),
    ],
)
def test_a_bad_prior_is_refused_before_sampling(mock_sampler, options, priors, message):
    for trees in TREE, [TREE, TREE]:
        with pytest.raises(ValueError, match=message):
            bd.fit(trees, **options, priors=priors, workers=None if trees is TREE else 0)
    assert not mock_sampler


def test_a_variable_of_another_model_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="variable of another model"):
        bd.fit(TREE, priors={"extinction": pm.Exponential("extinction", 10)})


@pytest.mark.parametrize("family", _FAMILIES)
def test_a_family_s_text_gives_the_same_distribution(family):
    arguments = {"Bernoulli": [0.3], "Categorical": [[0.3, 0.7]], "DiscreteUniform": [0, 4]}
    arguments |= {"Uniform": [0.1, 2.3], "TruncatedNormal": [0.3, 1.7], "Beta": [1.3, 1]}
    one = family in ("Exponential", "HalfCauchy", "HalfNormal", "Poisson")
    given = getattr(pm, family).dist(*arguments.get(family, [1.3] if one else [1.3, 2.1]))
    assert log_density(parse(as_text(given)), 1) == pytest.approx(log_density(given, 1))


def test_the_command_takes_priors_and_shift_ages(mock_sampler, tmp_path):
    options = ["fit", "--example", "anoles", "--model", "shifts", "--out", tmp_path, "--draws", "9"]
    priors = ["--prior", "extinction=Exponential(lam=10)", "--prior", "shift_age = Uniform(1, 5/2)"]
    result = CliRunner().invoke(main, [*options, *priors, "--shift", "4", "--shift", "unknown"])
    assert result.exit_code == 0, result.output
    ages = bd.load_fit(tmp_path).idata.posterior["shift_age"]
    assert 1 < ages.min() < ages.max() < 2.5
    assert mock_sampler[0].settings.shifts == (4, "unknown")
    for wrong in (
        ["--prior", "Exponential(lam=10)"],
        priors[:2] * 2,
        ["--shift", "1", "--shifts", "2"],
    ):
        assert CliRunner().invoke(main, [*options, *wrong]).exit_code == 2
