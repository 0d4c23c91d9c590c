"""What the plots draw, read back from their axes."""

import numpy as np
import pymc as pm
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from posteriors import draws_of

import pymc_birthdeath as bd
from pymc_birthdeath.plots.checks import _value_axis

TREE = bd.DatedTree([1, 2, 4, 5, 10])


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def fitted():
    with pm.Model() as model:
        events = bd.MassExtinctions(pm.Uniform("ages", 0, 10, shape=2), pm.Uniform("kept", shape=2))
        speciation = bd.Piecewise(pm.LogNormal("rates", shape=2), [3])
        process = bd.BirthDeath(speciation, mass_extinctions=events)
        bd.ReconstructedTree("tree", process, observed=TREE)
    ages, kept = [[1.5, 1.6], [1.5, 8.5], [4.5, 8.5], [1.5, 8.5]], [[0.5, 0.5]] + [[0.5, 1]] * 3
    return draws_of(rates=[[0.2, 0.1]] * 4, ages=ages, kept=kept), model


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_rates_are_steps_with_the_present_on_the_right(fitted, ax):
    assert bd.plots.rates(*fitted, ax=ax) is ax
    assert labels(ax) == ["speciation"]
    assert_allclose(ax.lines[0].get_xydata(), [[0, 0.2], [3, 0.2], [3, 0.1], [10, 0.1]])
    assert ax.get_xlim()[0] >= 10
    assert ax.get_xlim()[1] == 0
    with pytest.raises(ValueError, match="'net_diversification'"):
        bd.plots.rates(*fitted, rate="net", ax=ax)


def test_event_ages_count_each_draw_once_and_no_unused_slot(fitted, ax):
    bd.plots.event_ages(*fitted, bins=10, ax=ax)
    assert labels(ax) == ["mass extinction"]
    assert_allclose(ax.patches[0].get_data().values, [0, 0.75, 0, 0, 0.25, 0, 0, 0, 0, 0])


def test_support_is_drawn_by_span_with_its_thresholds(ax):
    with pm.Model():
        bd.priors.mass_extinctions("event", TREE, most=1)
        idata = draws_of(
            event_count=[1, 1, 1, 0] * 5,
            event_slot_age=[[1.0]] * 20,
            event_slot_survival=[[0.1]] * 20,
        )
        support = bd.event_support(idata, bins=5)
    bd.plots.event_support(support, ax=ax)
    above, below = (patch.get_data() for patch in ax.patches)
    assert_allclose(above.values + below.values, support.bins["two_log_bf"])
    assert_allclose(above.edges, [0, 2, 4, 6, 8, 10])
    assert above.values.nonzero()[0].tolist() == [0]
    assert [line.get_ydata()[0] for line in ax.lines] == [2, 6, 10, 0]


def test_names_are_not_read_as_formulas(fitted):
    name = r"$\nonsense$"
    first, second, third = Figure().subplots(3)
    bd.plots.histories(bd.congruent_histories(*fitted, extinction={name: 0.1}), ax=first)
    check = bd.predictive_check(*fitted, n_draws=20, statistics={name: lambda tree: tree.ages[0]})
    bd.plots.predictive(check, name, ax=second)
    bd.plots.tree(bd.read_tree(f"('{name}':1,B:1);"), ax=third)
    first.figure.draw_without_rendering()
    assert labels(first) == ["fitted", name]
    assert second.get_xlabel().startswith(name)
    assert second.lines[0].get_xdata()[0] == 1
    assert third.get_yticklabels()[0].get_text() == name


def test_lineages_are_the_trees(fitted, ax):
    bd.plots.lineages(bd.predictive_check(*fitted, n_draws=20), ax=ax)
    bd.plots.lineages(TREE, ax=ax)
    for ages, counts in ax.lines[0].get_data(), np.array(ax.lines[1].get_data())[:, 1:]:
        assert_allclose(counts, TREE.lineages_through_time(ages))
    assert len(ax.collections) == 2


def test_prior_and_posterior_of_one_element(fitted, ax):
    bd.plots.prior_posterior(*fitted, var_name="rates[1]", random_seed=0, ax=ax)
    posterior, prior = (patch.get_data().edges for patch in ax.patches)
    assert ax.get_xscale() == "log"
    assert posterior[0] < 0.1 < posterior[-1] < 0.2
    # The 97.5% quantile of 2,000 normal draws has a standard error of 0.06.
    assert np.log(prior[-1]) == pytest.approx(1.96, abs=0.24)
    with pytest.raises(ValueError, match=r"from 'rates\[0\]' to 'rates\[1\]'"):
        bd.plots.prior_posterior(*fitted, var_name="rates", ax=ax)


def test_a_complete_tree_shows_the_fate_of_each_branch(ax):
    tree = bd.CompleteTree(
        parents=[-1, 0, 1, 1, 0],
        ages=[5.0, 3, 0, 2, 0],
        is_living=[False, False, True, False, True],
        is_sampled=[False, False, True, False, False],
        stem_age=6.0,
        mass_extinction_ages=[2.0],
    )
    bd.plots.tree(tree, ax=ax)
    branches = {lines.get_label(): lines.get_segments() for lines in ax.collections}
    assert_allclose(branches["extinct"], [[[3, 0.5], [3, 1], [2, 1]]])
    assert_allclose(branches["unsampled"], [[[5, 1.25], [5, 2], [0, 2]]])
    assert sum(branch[0, 0] - branch[-1, 0] for branch in branches["sampled"]) == 6
    assert ax.lines[0].get_xdata()[0] == 2
    with pytest.raises(bd.TreeError, match="needs a topology"):
        bd.plots.tree(TREE, ax=ax)


@pytest.mark.parametrize("limits", [(0.09, 0.7), (0.03, 0.8), (0.011, 0.99), (0.011, 9)])
def test_a_logarithmic_axis_has_enough_labels_to_be_read(limits):
    ax = Figure().subplots()
    ax.plot(limits, [0, 1], label="line")
    ax.set_xlim(limits)
    _value_axis(ax, "rate", log=True).figure.draw_without_rendering()
    labels = [x for x in ax.get_xticklabels(which="both") if x.get_text()]
    assert 2 <= sum(limits[0] <= x.get_position()[0] <= limits[1] for x in labels) <= 4
