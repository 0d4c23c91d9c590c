"""Models whose data change, copies of models, and the slips that would give a wrong posterior."""

import copy
from contextlib import nullcontext

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from stand_ins import mock_sampler, prior_as_posterior

import pymc_birthdeath as bd
from pymc_birthdeath.fitting.own import OwnModel
from pymc_birthdeath.process.evaluation import numpy_function
from pymc_birthdeath.sampling.step import EventStep
from pymc_birthdeath.sampling.structure import Structure

TREE = bd.DatedTree([0.4, 0.9, 1.3, 2.2, 2.9, 4.1, 5.5, 7.7, 10.0])


def value(x):
    return numpy_function([], [x])()[0]


def likelihood(model, **point):
    terms = [*model.observed_RVs, *model.potentials]
    variables = [model.rvs_to_values[model[name]] for name in point]
    return numpy_function(variables, [model.logp(terms)])(*map(np.float64, point.values()))[0]


def observe(process, in_potential=False):
    if in_potential:
        return pm.Potential("tree", process.log_density(TREE))
    return bd.ReconstructedTree("tree", process, observed=TREE)


def for_event_step(model):
    """The names of the variables that `pm.sample` would give to the sampler for events."""
    _, chosen = assign_step_methods(model)
    return {model.values_to_rvs[x].name for x in chosen.get(EventStep, [])}


BATCHES = {
    "rates": lambda x: bd.BirthDeath(x),
    "extinction": lambda x: bd.BirthDeath(0.3, x),
    "sampling": lambda x: bd.BirthDeath(0.3, sampling=x),
    "function": lambda x: bd.BirthDeath(lambda age: x[:, None] + 0 * age),
}


@pytest.mark.parametrize("kind", BATCHES)
def test_an_array_with_one_tree_is_called_a_slip(kind):
    with pm.Model():
        process = BATCHES[kind](pm.Beta("x", 2, 8, shape=2))
        with pytest.warns(UserWarning, match=r"counts 2 times.*bd.Piecewise.*batch=True"):
            observe(process)


@pytest.mark.parametrize(
    "add",
    [
        lambda process, **meant: bd.ReconstructedTree("x", process, observed=TREE, **meant),
        lambda process, **meant: bd.NodeAge("x", process, observed=TREE, **meant),
        lambda process, **meant: bd.TipCount("x", process, observed=TREE, **meant),
        lambda process, **meant: pm.Potential("x", process.log_density(TREE, **meant)),
    ],
)
def test_a_batch_can_be_meant(add):
    with pm.Model(), pytest.warns(UserWarning, match="counts 3 times"):
        add(bd.BirthDeath(pm.Beta("rate", 2, 8, shape=3)))
    with pm.Model():
        add(bd.BirthDeath(pm.Beta("rate", 2, 8, shape=3)), batch=True)
    with pm.Model():
        add(bd.BirthDeath(pm.Beta("rate", 2, 8, shape=1)))


CHECKED = {
    "sampling": (lambda x: bd.BirthDeath(0.3, sampling=x), 0.78, 78, "For 78%, write 0.78"),
    "rate": (lambda x: bd.BirthDeath(0.3, x), 0.1, -0.1, "extinction.* not negative"),
    "survival": (
        lambda x: bd.BirthDeath(0.3, mass_extinctions=bd.MassExtinctions([3], [x])),
        0.2,
        0.0,
        "survival.* above 0",
    ),
    "age": (lambda x: bd.BirthDeath(bd.Piecewise([0.3, 0.1], [x])), 3, -3, "shift_ages.* not neg"),
    "species": (
        lambda x: bd.BirthDeath(0.3, sampling=bd.DiversifiedSampling(x)),
        20,
        5,
        "the tree has 10 tips",
    ),
    "floor": (lambda x: bd.BirthDeath(bd.ExponentialRate(0.3, 0.1, floor=x)), 0, -1, "floor"),
}


@pytest.mark.parametrize("in_potential", [False, True])
@pytest.mark.parametrize("name", CHECKED)
def test_data_get_the_checks_of_plain_numbers(name, in_potential):
    make, good, bad, message = CHECKED[name]
    with pm.Model(), pytest.raises(ValueError, match=message):
        observe(make(pm.Data("x", float(bad))), in_potential)
    with pm.Model() as model:
        observe(make(pm.Data("x", float(good))), in_potential)
    changed = pm.do(model, {"x": float(bad)})
    pm.set_data({"x": float(bad)}, model)
    for each in changed, model, model:
        with pytest.raises(ValueError, match=message):
            Structure(each) if in_potential else each.logp()


def test_an_event_in_data_that_is_older_than_the_tree_warns_once():
    def build(age):
        with pm.Model() as model:
            events = bd.MassExtinctions([pm.Data("age", age)], 0.2)
            observe(bd.BirthDeath(0.3, mass_extinctions=events))
        return model

    with pytest.warns(bd.TreeWarning, match="from 66 up, are older"):
        model = build(66.0)
    model.logp()
    model = build(3.0)
    pm.set_data({"age": 66.0}, model)
    with pytest.warns(bd.TreeWarning, match="from 66 up, are older"):
        model.logp()
    model.logp()


def test_ages_in_data_are_checked_again():
    with pm.Model() as model:
        rate = bd.CovariateRate(bd.Covariate([0, 12], [1, 2]), 0.3, 0.1)
        bd.ReconstructedTree("tree", bd.BirthDeath(rate), observed=pm.Data("ages", TREE.ages))
    for ages, message in (TREE.ages[::-1], "must ascend"), (2 * TREE.ages, "0 to 12.*0 to 20"):
        pm.set_data({"ages": ages}, model)
        with pytest.raises(ValueError, match=message):
            model.logp()


def test_shift_ages_in_data_that_descend_warn():
    with pm.Model(), pytest.warns(UserWarning, match="youngest first"):
        bd.Piecewise([0.1, 0.2, 0.3], pm.Data("ages", [6.0, 3.0]))


@pytest.mark.parametrize(
    "function",
    [
        bd.rates_through_time,
        bd.pulled_rates,
        bd.congruent_histories,
        bd.check_accuracy,
        bd.check_identifiability,
        bd.predictive_check,
        bd.node_log_likelihood,
        bd.abrupt_weights,
        bd.event_support,
        bd.log_evidence,
        bd.plots.rates,
    ],
)
def test_no_function_takes_old_draws_with_new_data(function, stale):
    with pytest.raises(ValueError, match="'p' is not what it was"):
        function(*stale)


@pytest.mark.slow
def test_a_fit_keeps_its_own_data_and_can_still_be_saved(monkeypatch, tmp_path):
    mock_sampler(monkeypatch)
    with pm.Model():
        observe(bd.BirthDeath(pm.LogNormal("rate", -1, 0.2), sampling=pm.Data("p", 0.8)))
        result = bd.sample(draws=250, progressbar=False)
        before = bd.pulled_rates(result)
        pm.set_data({"p": 0.3})
    assert bd.pulled_rates(result).equals(before)
    assert bd.pulled_rates(bd.load_fit(result.save(tmp_path))).equals(before)
    with pytest.raises(ValueError, match="'p' is not what it was"):
        bd.log_evidence(result)


@pytest.fixture(scope="module")
def stale():
    with pm.Model() as model:
        observe(bd.BirthDeath(pm.LogNormal("rate", -1, 0.2), sampling=pm.Data("p", 0.8)))
        idata = prior_as_posterior(model, 2, 5)
        pm.set_data({"p": 0.3})
    return idata, model


COPIES = {
    "freeze": freeze_dims_and_data,
    "deepcopy": copy.deepcopy,
    "cloudpickle": lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
    "do": lambda model: pm.do(model, {"p": 0.5}),
    "observe": lambda model: pm.observe(model, {"base": 0.1}),
}


def with_unknown_age(smooth, in_potential):
    with pm.Model(coords={"epoch": [0, 1]}) as model:
        base = pm.Normal("base", 0.1, 1e-9)
        rates = pm.LogNormal("rates", -1, 0.3, dims="epoch")
        speciation = bd.Piecewise(rates, [pm.Uniform("age", 0, 10)])
        slope = pm.Normal("slope", 0, 0.05)
        extinction = (lambda age: base * pt.exp(slope * age)) if smooth else base * pt.exp(slope)
        observe(bd.BirthDeath(speciation, extinction, sampling=pm.Data("p", 0.8)), in_potential)
    return model


@pytest.mark.parametrize(
    ("how", "smooth", "in_potential"),
    [
        *((how, False, False) for how in COPIES),
        *((how, True, False) for how in ("freeze", "cloudpickle")),
        ("do", True, True),
        ("freeze", False, True),
    ],
)
@pytest.mark.slow
def test_a_copy_keeps_its_sampler_and_its_fit(how, smooth, in_potential, monkeypatch):
    model = with_unknown_age(smooth, in_potential)
    copied = COPIES[how](model)
    assert for_event_step(copied) >= {"rates", "age", "slope"}
    mock_sampler(monkeypatch)
    result = bd.sample(copied, draws=250, progressbar=False)
    assert result.accuracy.ok
    slopes = result.idata.posterior["slope"].values
    expected = np.mean(0.1 * np.exp(slopes * (5 if smooth else 1)))
    table = bd.rates_through_time(result, bins=[4, 6]).set_index("rate")
    assert table["mean"]["extinction"] == pytest.approx(expected)


def test_a_frozen_model_keeps_the_sampler_for_events():
    assert "age" in for_event_step(freeze_dims_and_data(with_unknown_age(False, False)))


def test_a_nested_model_keeps_it_too():
    with pm.Model() as outer, pm.Model("clade"):
        observe(bd.BirthDeath(bd.Piecewise([0.3, 0.1], [pm.Uniform("age", 0, 10)])))
    assert for_event_step(freeze_dims_and_data(outer)) == {"clade::age"}


@pytest.mark.parametrize("fix", [pm.do, pm.observe])
def test_an_age_that_is_fixed_in_a_copy_leaves_all_to_nuts(fix):
    model = fix(with_unknown_age(False, False), {"age": 3.0})
    assert for_event_step(model) == set()
    idata = prior_as_posterior(model, 2, 5)
    table = bd.rates_through_time(idata, model, bins=[0, 3, 10])
    found = table.query("rate == 'speciation'")["mean"]
    assert_allclose(found, idata.posterior["rates"].mean(("chain", "draw")))


@pytest.mark.parametrize(
    "fixed",
    [lambda: pm.Data("age", 3.0), lambda: pm.Deterministic("age", pt.constant(np.float64(3)))],
)
def test_a_fixed_age_that_a_copy_makes_unknown_gets_the_sampler_for_events(fixed):
    with pm.Model() as model:
        pm.Normal("unknown", 5, 1)
        observe(bd.BirthDeath(bd.Piecewise([0.3, 0.1], [fixed()])))
    assert for_event_step(model) == set()
    changed = pm.do(model, {"age": model["unknown"] + 1})
    assert for_event_step(changed) == {"unknown"}
    expected = value(bd.BirthDeath(bd.Piecewise([0.3, 0.1], [6.0])).log_density(TREE))
    assert likelihood(changed, unknown=5) == pytest.approx(expected)


def test_a_frozen_model_keeps_its_scans_fields_and_gradual_ages():
    with pm.Model() as model:
        events = bd.priors.mass_extinctions("event", TREE)
        extinction = bd.Piecewise([0.1, 0.2], [pm.Uniform("age", 0, 10)], duration=1)
        speciation = bd.priors.horseshoe("rate", 0.3, TREE, epochs=3)
        observe(bd.BirthDeath(speciation, extinction, mass_extinctions=events))
    frozen = freeze_dims_and_data(model)
    assert [x.name for x in Structure(frozen).gradual_ages] == ["age"]
    assert frozen["rate_step"].tag.field_part
    idata = prior_as_posterior(model, 2, 20)
    assert bd.event_support(idata, frozen).bins.equals(bd.event_support(idata, model).bins)


@pytest.mark.parametrize("smooth", [False, True])
def test_single_precision_gives_the_right_density(smooth):
    def process(rate):
        return bd.BirthDeath(bd.ExponentialRate(rate, 0.1) if smooth else rate, 0.1, sampling=0.78)

    tree = bd.DatedTree(TREE.ages * np.pi)
    expected = value(process(0.25).log_density(tree))
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        bd.ReconstructedTree("tree", process(pm.Normal("rate", 0.3, 0.01)), observed=tree)
        function = numpy_function(model.value_vars, [model.logp(model.observed_RVs)])
        assert function(np.float32(0.25))[0] == pytest.approx(expected, rel=1e-6)
        with pytest.raises(ValueError, match="floatX = 'float64'"):
            bd.fit(tree, "yule")
    with pytest.raises(ValueError, match="floatX = 'float64'"):
        bd.sample(model)


@pytest.mark.parametrize(
    ("first", "second", "repeats"),
    [
        ({}, bd.ReconstructedTree, True),
        ({}, bd.TipCount, True),
        ({}, bd.NodeAge, True),
        ({"condition": "tips"}, bd.TipCount, False),
    ],
)
def test_a_clade_that_is_observed_twice_warns(first, second, repeats):
    with pm.Model():
        process = bd.BirthDeath(pm.LogNormal("rate"))
        bd.ReconstructedTree("tree", process, observed=TREE, **first)
        second("meant", process, observed=TREE, batch=True)
        second("apart", bd.BirthDeath(pm.LogNormal("other")), observed=TREE)
        with pytest.warns(UserWarning, match="that 'tree' does") if repeats else nullcontext():
            second("again", process, observed=TREE)


def test_datings_of_one_clade_are_told_from_simulated_clades():
    simulated = bd.simulate(bd.BirthDeath(0.3), crown_age=9, n_tips=15, size=60, random_seed=1)
    datings = list(bd.example_trees("simulated-dating"))
    with pm.Model():
        process = bd.BirthDeath(pm.LogNormal("rate"))
        bd.ReconstructedTree("clades", process, observed=list(simulated))
        with pytest.warns(UserWarning, match=r"a clade twice.*bd.fit\(trees"):
            bd.ReconstructedTree("datings", process, observed=datings)


def from_stem(age):
    bd.ReconstructedTree("tree", bd.BirthDeath(1), observed=TREE, start="stem", origin_age=age)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bd.BirthDeath(pm.Normal("x", 0, 1)), r"not negative, but about [45]\d% of"),
        (lambda: bd.BirthDeath(1, sampling=pm.Uniform("x", 50, 90)), "at most 1, but about 100%"),
        (lambda: observe(bd.BirthDeath(bd.Piecewise([1, 2], [pm.Normal("x", 66)]))), "near age 6"),
        (lambda: from_stem(pm.Uniform("x", 0, 12)), "at least the crown age, 10"),
    ],
)
def test_a_prior_in_the_wrong_place_warns(build, message):
    with pm.Model(), pytest.warns(UserWarning, match=message):
        build()


def test_a_prior_that_the_process_never_got_warns():
    with pm.Model() as model:
        pm.LogNormal("extinction")
        observe(bd.BirthDeath(pm.LogNormal("speciation")))
    with pytest.warns(UserWarning, match="Nothing in the model depends on 'extinction'"):
        OwnModel(model)
