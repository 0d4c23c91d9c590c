"""Several covariates, and the rates that follow them. test_routes.py has their posterior."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import pymc_birthdeath as bd
from pymc_birthdeath import api
from pymc_birthdeath.cli import main

pytestmark = [
    pytest.mark.usefixtures("mock_sampler"),
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
]

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0])
HEAT, SEA = bd.Covariate([0, 4, 10], [3, 9, 5]), bd.Covariate([0, 7, 12], [0, 80, 30])
AGES = np.array([0.5, 4.0, 7.5, 9.0])


def expected(base, *terms):
    logs = sum(np.outer(effect, np.interp(AGES, x.ages, x.values)) for effect, x in terms)
    return (np.ravel(base)[:, None] * np.exp(logs)).mean(axis=0)


def mean_rate(result, name):
    table = bd.rates_through_time(result, bins=[0, 1, 7, 8, 10])
    return table.loc[table["rate"] == name, "mean"]


@pytest.mark.parametrize(
    ("affects", "names"),
    [
        (None, ["speciation", "effect", "extinction"]),
        ("extinction", ["speciation", "extinction", "extinction_effect"]),
        ("both", ["speciation", "effect", "extinction", "extinction_effect"]),
        (["extinction", "speciation"], ["speciation", "effect", "extinction", "extinction_effect"]),
    ],
)
def test_each_rate_that_is_affected_has_an_effect(affects, names, monkeypatch):
    def stop(ready, **_):
        raise StopIteration(list(ready.description.parameters))

    monkeypatch.setattr(api, "fit_one", stop)  # The names are known before any sampling.
    with pytest.raises(StopIteration) as stopped:
        bd.fit(TREE, "covariate", covariate=HEAT, affects=affects)
    assert stopped.value.value == names


@pytest.mark.slow
def test_effects_add_up_and_outlast_saving(tmp_path):
    covariates, priors = {"ages": HEAT, "sea level": SEA}, {"extinction_effect_ages": 0.3}
    result = bd.fit(TREE, "covariate", covariate=covariates, affects="extinction", priors=priors)
    draws = result.idata.posterior
    terms = (np.full(1000, 0.3), HEAT), (draws["extinction_effect_sea_level"].values, SEA)
    for each in result, bd.load_fit(result.save(tmp_path)):
        assert_allclose(mean_rate(each, "extinction"), expected(draws["extinction"].values, *terms))
        assert_allclose(mean_rate(each, "speciation"), draws["speciation"].mean())


@pytest.mark.slow
def test_a_model_of_your_own_with_several_opens_without_its_code(tmp_path):
    with pm.Model():
        rate = bd.CovariateRate([HEAT, SEA], 0.3, pm.Normal("effects", 0, 0.3, shape=2))
        bd.ReconstructedTree("tree", bd.BirthDeath(rate, 0.1), observed=TREE)
        result = bd.sample()
    effects = result.idata.posterior["effects"].values.reshape(-1, 2).T
    for each in result, bd.load_fit(result.save(tmp_path)):
        assert_allclose(
            mean_rate(each, "speciation"), expected(0.3, *zip(effects, (HEAT, SEA), strict=True))
        )


@pytest.mark.slow
def test_a_run_on_many_trees_does_not_resume_with_other_covariates(tmp_path):
    options = {"covariate": [HEAT, SEA], "affects": "both", "out": tmp_path, "workers": 0}
    pooled = bd.fit([TREE, TREE], "covariate", **options)
    assert {"effect_1", "extinction_effect_2"} < set(pooled.summary().index)
    for change, words in ({"covariate": [SEA, HEAT]}, "covariate"), ({"affects": None}, "affects"):
        with pytest.raises(ValueError, match=words):
            bd.fit([TREE, TREE], "covariate", **options | change)


@pytest.mark.long
def test_the_command_names_covariates_after_their_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("heat.csv").write_text("age,value\n0,3\n4,9\n")
    Path("sea-level.csv").write_text("age,value\n0,0\n7,80\n")
    command = "fit --example anoles --model covariate --covariate heat.csv --affects extinction"
    assert "--add-covariate" in CliRunner().invoke(main, f"{command} --covariate=heat.csv").output
    command += " --add-covariate sea-level.csv"
    assert "the covariate heat spans ages 0 to 4" in CliRunner().invoke(main, command).output
    assert CliRunner().invoke(main, f"{command} --extend-covariate").exit_code == 0
    names = set(bd.load_fit("birthdeath-fit").summary().index) - {"speciation", "extinction"}
    assert names == {"extinction_effect_heat", "extinction_effect_sea_level"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariate": []}, "needs a covariate"),
        ({"covariate": {"a b": HEAT, "a-b": SEA}}, "name of its own"),
        ({"covariate": HEAT, "affects": "turnover"}, "affects must be"),
        ({"covariate": HEAT, "affects": []}, "affects must be"),
        ({"covariate": HEAT, "affects": "fossilization"}, "tree with fossils"),
        ({"model": "constant", "affects": "both"}, "belongs to the model 'covariate'"),
        ({"covariate": [HEAT, SEA], "priors": {"effect": 0}}, "'effect_1', 'effect_2'"),
    ],
)
def test_wrong_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        bd.fit(TREE, **{"model": "covariate"} | options)


@pytest.mark.parametrize("effect", [0.3, [0.3], [0.1, 0.2, 0.3]])
def test_each_covariate_needs_its_effect(effect):
    with pytest.raises(ValueError, match="one value for each of the 2 covariates"):
        bd.CovariateRate([HEAT, SEA], 0.3, effect)
