"""Rates through time of models that users compose, and how one of several processes is named."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from posteriors import draws_of

import pymc_birthdeath as bd

TREE, OTHER = bd.DatedTree([1, 2, 6]), bd.DatedTree([1, 3, 9])


def column(table, rate, name="median"):
    return table.loc[table["rate"] == rate, name].to_numpy()


def test_a_function_and_an_unknown_shift_are_summarised_at_every_draw():
    rng = np.random.default_rng(0)
    slope, shift = rng.normal(0, 0.1, 1201), rng.uniform(0, 6, 1201)
    with pm.Model():
        variable = pm.Normal("slope")
        process = bd.BirthDeath(
            lambda age: pt.exp(variable * age),
            bd.Piecewise([0.1, 0.4], [pm.Uniform("shift", 0, 6)]),
            mass_extinctions=bd.MassExtinctions([3], [0.1], duration=1),
        )
        bd.ReconstructedTree("tree", process, observed=TREE)
        table = bd.rates_through_time(draws_of(slope=slope, shift=shift))
    ages = np.arange(0.03, 6, 0.06)
    births, deaths = np.exp(np.outer(slope, ages)), np.where(shift[:, None] < ages, 0.4, 0.1)
    assert_allclose(column(table, "speciation", "old"), ages + 0.03)
    assert_allclose(column(table, "speciation", "upper"), np.quantile(births, 0.975, axis=0))
    assert_allclose(column(table, "extinction", "mean"), deaths.mean(axis=0))
    assert_allclose(column(table, "net_diversification", "sd"), (births - deaths).std(axis=0))


def test_fixed_epochs_are_the_rows_and_an_unknown_stem_counts_at_its_youngest():
    with pm.Model() as model:
        process = bd.BirthDeath(
            bd.Piecewise(pm.LogNormal("rates", shape=2), [0.01]), bd.Piecewise([0.1, 0.2], [4])
        )
        stem = pm.Uniform("stem", 6, 20)
        bd.ReconstructedTree("tree", process, start="stem", origin_age=stem, observed=TREE)
    idata = draws_of(rates=[[1.0, 2.0]] * 2, stem=[9.0, 7.0])
    table = bd.rates_through_time(idata, model)
    assert_allclose(column(table, "speciation", "old"), [0.01, 4, 7])
    assert_allclose(column(table, "net_diversification"), [0.9, 1.9, 1.8])
    assert_allclose(column(bd.rates_through_time(idata, model, bins=[5, 6]), "extinction"), [0.2])
    for bins, message in (0, "whole number"), ([2, 1], "ascend"), ([0, 8], "beyond the origin"):
        with pytest.raises(ValueError, match=message):
            bd.rates_through_time(idata, model, bins=bins)


def test_a_graph_whose_shapes_differ_between_draws_is_evaluated_too():
    with pm.Model() as model:
        parts = pm.Normal("parts", shape=3)
        bd.ReconstructedTree("tree", bd.BirthDeath(parts[parts > 0].sum()), observed=TREE)
    table = bd.rates_through_time(draws_of(parts=[[1.0, -1, -1], [1, 2, 4]]), model)
    assert column(table, "speciation", "mean") == [4]


def test_one_of_several_processes_is_chosen_by_name():
    with pm.Model() as model:
        rates = pm.LogNormal("rates", shape=3)
        bd.ReconstructedTree("birds", bd.BirthDeath(rates[0]), observed=TREE)
        bd.ReconstructedTree("pair", bd.BirthDeath(rates[1:]), observed=[TREE, OTHER], batch=True)
    idata = draws_of(rates=[[1.0, 2.0, 3.0]])
    for name, rate, origin in ("birds", 1, 6), ("pair[0]", 2, 6), ("pair[1]", 3, 9):
        row = bd.rates_through_time(idata, model, var_name=name).iloc[0]
        assert (row["median"], row["old"]) == (rate, origin)
    check = bd.predictive_check(idata, model, var_name="pair[1]", n_draws=5)
    assert check.table.loc["gamma", "observed"] == OTHER.gamma()
    for name, message in [
        (None, "several processes.*'birds', 'pair'"),
        ("bats", "Unknown var_name 'bats'"),
        ("pair", r"shape \(2,\).*'pair\[0\]'"),
        ("pair[2]", r"shape \(2,\)"),
        ("birds[0]", "not a batch"),
    ]:
        with pytest.raises(ValueError, match=message):
            bd.rates_through_time(idata, model, var_name=name)


def test_clades_that_share_a_process_need_no_name():
    with pm.Model() as model:
        process = bd.BirthDeath(pm.LogNormal("rate"))
        bd.NodeAge("ages", process, observed=TREE)
        bd.TipCount("sizes", process, origin_age=[3, 11], observed=[4, 40])
    idata = draws_of(rate=[0.3])
    assert bd.rates_through_time(idata, model)["old"].max() == 11
    with pytest.raises(ValueError, match="no observed ReconstructedTree"):
        bd.predictive_check(idata, model)
    with pytest.raises(TypeError, match="together with their model"):
        bd.rates_through_time(idata)
