"""Given the tips, the rates may change places. A large tree has a deep valley between the two."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import special, stats

import pymc_birthdeath as bd
from pymc_birthdeath.sampling.step import EventStep

TREE = bd.example_tree("salamanders")
RUN = {"chains": 2, "draws": 1000, "random_seed": 1, "progressbar": False}


def share_that_grows(centres, sigma):
    """By quadrature over the log rates, from the density of independent ages."""
    logs = np.linspace(-12, -1.5, 700)
    births, deaths = np.exp(np.meshgrid(logs, logs + 0.005))
    net, total = births - deaths, 0.0
    for age in TREE.ages[:-1]:
        total += net * age - 2 * np.log1p(births * age * special.exprel(net * age))
    gain = births * TREE.crown_age * special.exprel(net * TREE.crown_age)
    total += (TREE.n_tips - 2) * np.log(births * (1 + 1 / gain))
    for rates, centre in zip((births, deaths), centres, strict=True):
        total += stats.norm(centre, sigma).logpdf(np.log(rates))
    return special.softmax(total)[net > 0].sum()


def assert_both_modes(result, expected):
    grows = (
        1.0 * (result.idata.posterior["speciation"] > result.idata.posterior["extinction"]).values
    )
    size = float(az.ess(grows, method="mean"))
    assert 0.1 < expected < 0.9
    assert size > 200
    assert not any("shrinking clade" in problem for problem in result.convergence.problems)
    assert grows.mean() == pytest.approx(expected, abs=4.5 * np.sqrt(0.25 / size))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_fit_weighs_a_shrinking_clade_against_a_growing_one():
    typical = np.log(TREE.n_tips) / TREE.crown_age
    expected = share_that_grows(np.log([typical, typical / 2]), 2)
    assert_both_modes(bd.fit(TREE, condition="tips", **RUN), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_so_does_a_model_of_your_own_in_a_potential():
    with pm.Model():
        process = bd.BirthDeath(
            pm.LogNormal("speciation", -4, 1), pm.LogNormal("extinction", -3.5, 1)
        )
        pm.Potential("tree", process.log_density(TREE, condition="tips"))
        assert_both_modes(bd.sample(**RUN), share_that_grows([-4, -3.5], 1))


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
@pytest.mark.parametrize(
    ("extinction", "condition", "doubted"),
    [
        ("Uniform(0, 0.01)", "tips", True),
        ("Uniform(0, 1)", "tips", False),
        (0, "tips", False),
        ("Uniform(0, 0.01)", "survival", False),
    ],
)
def test_without_a_search_each_chain_must_see_both(mock_sampler, extinction, condition, doubted):
    priors = {"speciation": "Uniform(0.1, 1)", "extinction": extinction}
    verdict = bd.fit([1.0, 2.0, 4.0], condition=condition, priors=priors).convergence
    assert any("shrinking clade" in problem for problem in verdict.problems) == doubted


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
@pytest.mark.parametrize(("model", "searched"), [("shifts", True), ("rate-shifts", False)])
@pytest.mark.long
def test_only_a_search_of_all_rates_spares_the_chains_that(model, searched, tmp_path):
    """These priors keep the chains to a growing clade. A saved fit keeps its verdict."""
    priors = {"speciation": "LogNormal(0, 0.1)", "extinction": "LogNormal(-5, 0.1)"}
    run = RUN | {"draws": 100, "tune": 120}
    result = bd.fit([1.0, 2.0, 4.0], model, condition="tips", priors=priors, **run)
    result.save(tmp_path)
    for verdict in result.convergence, bd.load_fit(tmp_path).convergence:
        assert any("shrinking clade" in problem for problem in verdict.problems) != searched


def by_hand(observe, extinction=None, speciation=None):
    with pm.Model() as model:
        rate = speciation() if speciation else pm.LogNormal("speciation")
        observe(bd.BirthDeath(rate, extinction or pm.LogNormal("extinction")))
    return model


def given(condition):
    return lambda process: bd.ReconstructedTree("tree", process, condition=condition, observed=TREE)


@pytest.mark.parametrize(
    "observe",
    [
        given("tips"),
        lambda process: bd.NodeAge("ages", process, observed=TREE),
        lambda process: pm.Potential("tree", process.log_density(TREE, condition="tips")),
    ],
)
def test_a_plain_sample_warns_once(observe):
    with pytest.warns(bd.ConvergenceWarning, match="shrinking clade") as caught:
        assign_step_methods(by_hand(observe))
    assert len(caught) == 1


def test_but_not_where_there_is_one_mode():
    def in_parts(process):
        bd.NodeAge("ages", process, observed=TREE)
        bd.TipCount("count", process, observed=TREE)

    fixed = by_hand(given("tips"), extinction=0.01)
    for model in by_hand(given("survival")), fixed, by_hand(in_parts):
        assert assign_step_methods(model)[1].keys() == {pm.NUTS}


@pytest.mark.long
def test_the_step_for_events_warns_unless_it_searches():
    def shift():
        return bd.Piecewise(pm.LogNormal("rates", shape=2), [pm.Uniform("age", 0, 200)])

    model = by_hand(given("tips"), speciation=shift)
    assert EventStep(model.value_vars, model=model)._sampler.seeks_mirror
    model = by_hand(given("tips"), speciation=lambda: bd.priors.rate_shifts("shift", 0.02, TREE))
    with pytest.warns(bd.ConvergenceWarning, match="shrinking clade"):
        EventStep(model.value_vars, model=model)
