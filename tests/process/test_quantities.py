"""The quantities of the paper against the twin, and what they must add up to."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from twin import Twin, quadrature, random_stepwise, steps, value

import pymc_birthdeath as bd

SPAN = 10.0
AGES = np.array([0.0, 0.3, 2.0, 6.5, SPAN])
FOUNDERS = {"stem": 1, "crown": 2}
seeds = pytest.mark.parametrize("seed", range(4))


@seeds
def test_survival_and_extinction(seed):
    process, twin = random_stepwise(seed)
    extinct = np.array([twin.extinction_probability(age) for age in AGES])
    for lineages in 1, 7:
        lost = value(process.extinction_probability(AGES, lineages=lineages))
        assert_allclose(lost, extinct**lineages, rtol=1e-9)
        kept = value(process.survival_probability(AGES, lineages=lineages))
        assert_allclose(kept, 1 - extinct**lineages, rtol=1e-9)


@seeds
@pytest.mark.parametrize("start", FOUNDERS)
@pytest.mark.slow
def test_number_of_species(seed, start):
    process, twin = random_stepwise(seed)
    founders, numbers = FOUNDERS[start], np.arange(8)
    found = process.tip_count_probability(numbers, SPAN, start=start, condition="none")
    assert_allclose(value(found), twin.counts(SPAN, founders)[:8], atol=1e-8)

    survivor = np.r_[0, twin.counts(SPAN, 1)[1:8]] / (1 - twin.extinction_probability(SPAN))
    expected = survivor if founders == 1 else np.convolve(survivor, survivor)[:8]
    found = process.tip_count_probability(numbers, SPAN, start=start)
    assert_allclose(value(found), expected, atol=1e-7)


@seeds
@pytest.mark.parametrize("start", FOUNDERS)
@pytest.mark.parametrize("condition", ["none", "survival"])
@pytest.mark.slow
def test_counts_sum_to_one_and_to_their_mean(seed, start, condition):
    process, _ = random_stepwise(seed)
    numbers, options = np.arange(8000), {"start": start, "condition": condition}
    probabilities = value(process.tip_count_probability(numbers, SPAN, **options))
    assert probabilities.sum() == pytest.approx(1, rel=1e-10)
    assert probabilities @ numbers == pytest.approx(value(process.expected_tips(SPAN, **options)))


@seeds
def test_expected_lineages_are_those_alive_times_their_chance_of_being_seen(seed):
    process, twin = random_stepwise(seed)
    expected = []
    for age in AGES[1:]:
        growth = quad(
            lambda a: twin.speciation(a) - twin.extinction(a), age, SPAN, points=twin.breaks or None
        )[0]
        kept = np.prod([survival for at, survival in twin.events.items() if at > age])
        expected.append(2 * np.exp(growth) * kept * (1 - twin.extinction_probability(age)))
    assert_allclose(value(process.expected_lineages(AGES[1:], SPAN, condition="none")), expected)
    survival = 1 - twin.extinction_probability(SPAN)
    assert_allclose(value(process.expected_lineages(AGES[1:], SPAN)) * survival, expected)

    older = 1 - value(process.node_age_cdf(AGES, SPAN))
    given_tips = process.expected_lineages(AGES, SPAN, condition="tips", n_tips=30)
    assert_allclose(value(given_tips), 2 + 28 * older)
    assert value(process.expected_lineages(SPAN + 1, SPAN)) == 0


@seeds
@pytest.mark.slow
def test_node_age_density_cdf_and_quantile_agree(seed):
    process, twin = random_stepwise(seed)
    for age in AGES[1:]:
        points, weights = quadrature(twin, age)
        integral = value(process.node_age_density(points, SPAN)) @ weights
        assert integral == pytest.approx(value(process.node_age_cdf(age, SPAN)), rel=1e-10)
    levels = np.array([0, 1e-12, 1e-4, 0.1, 0.5, 0.9, 1 - 1e-9, 1])
    quantiles = value(process.node_age_quantile(levels, SPAN))
    assert_allclose(value(process.node_age_cdf(quantiles, SPAN)), levels, rtol=1e-10)
    assert_allclose(value(process.node_age_cdf([-1, 11], SPAN)), [0, 1])
    assert_allclose(value(process.node_age_density([-1, 11], SPAN)), 0)


@pytest.mark.parametrize(
    ("speciation", "extinction"),
    [(5, 0.1), (0.1, 5), (0.2, 0.2), (0.2, 0.2 + 1e-7), (1e-8, 0), (1e3, 1e3), (1e3, 0)],
)
def test_quantiles_of_extreme_processes(speciation, extinction):
    process = bd.BirthDeath(speciation, extinction, sampling=1e-3)
    levels = np.array([1e-9, 0.01, 0.5, 0.999])
    quantiles = value(process.node_age_quantile(levels, 250))
    assert_allclose(value(process.node_age_cdf(quantiles, 250)), levels, rtol=1e-9)


def integrate_over_two_ages(process, twin, start, condition):
    """The density of ages, integrated over two free nodes."""
    points, weights = quadrature(twin, SPAN)
    ages = np.sort(list(itertools.product(points, points)))
    if start == "crown":
        ages = np.column_stack([ages, np.full(len(ages), SPAN)])
    options = {"start": start, "condition": condition, "compress": False}
    tree = bd.ReconstructedTree.dist(process, n_tips=ages.shape[1] + 1, origin_age=SPAN, **options)
    return np.exp(value(pm.logp(tree, ages))) @ np.outer(weights, weights).ravel() / 2


@seeds
@pytest.mark.parametrize("start", FOUNDERS)
@pytest.mark.long
def test_tree_density_integrates_to_the_probability_of_its_tips(seed, start):
    process, twin = random_stepwise(seed)
    one = twin.counts(SPAN, 1)
    all_survive = one[3] if start == "stem" else 2 * one[1] * one[3] + one[2] ** 2
    survival = (1 - one[0]) ** FOUNDERS[start]
    expected = {"none": all_survive, "survival": all_survive / survival, "tips": 1}
    for condition, total in expected.items():
        assert integrate_over_two_ages(process, twin, start, condition) == pytest.approx(total)


@pytest.mark.parametrize("start", FOUNDERS)
@pytest.mark.parametrize("condition", ["survival", "tips"])
@pytest.mark.parametrize("n_species", [4, 9])
@pytest.mark.long
def test_diversified_density_integrates_to_the_probability_of_all_species(
    start, condition, n_species
):
    events = bd.MassExtinctions([5], [0.5])
    rates = bd.Piecewise([0.4, 0.7], [3]), 0.2
    process = bd.BirthDeath(
        *rates, mass_extinctions=events, sampling=bd.DiversifiedSampling(n_species)
    )
    twin = Twin(steps([0.4, 0.7], [3]), lambda age: 0.2, [3], {5: 0.5})
    # The youngest age has a factor of its own, so the triangle is covered as such.
    ages, weights = [], []
    for older, outer in zip(*quadrature(twin, SPAN), strict=True):
        points, inner = quadrature(twin, older)
        ages += [[younger, older, SPAN][: 1 + FOUNDERS[start]] for younger in points]
        weights += list(outer * inner)
    options = {"start": start, "condition": condition, "compress": False}
    tree = bd.ReconstructedTree.dist(process, n_tips=len(ages[0]) + 1, origin_age=SPAN, **options)
    total = np.exp(value(pm.logp(tree, np.array(ages)))) @ weights

    survivor = np.r_[0, twin.counts(SPAN, 1, 64, 0.7)[1:]] / (1 - twin.extinction_probability(SPAN))
    counts = survivor if start == "stem" else np.convolve(survivor, survivor)
    assert total == pytest.approx(1 if condition == "tips" else counts[n_species])


def test_clade_sampling_integrates_out_the_missing_splits():
    twin = Twin(lambda age: 0.4, lambda age: 0.3)
    tree = bd.DatedTree([1, 4, 6, 10])

    def one_missing(clade_age):
        return quad(lambda a: 0.4 * np.exp(twin.solve(a)[1].real), 0, clade_age)[0]

    process = bd.BirthDeath(0.4, 0.3, sampling=bd.CladeSampling([4, 10, 1], [3, 2, 0]))
    expected = twin.log_density(tree.ages) + np.log(one_missing(4) ** 3 * one_missing(10) ** 2)
    assert value(process.log_density(tree, of="oriented_tree")) == pytest.approx(expected)


@pytest.mark.parametrize("condition", ["none", "survival", "tips"])
def test_clade_sampling_stays_finite(condition):
    grid = np.logspace(-8, 3, 23)
    births, deaths = (x.ravel() for x in np.meshgrid(grid, np.r_[0, grid]))
    inputs = [pytensor.shared(births), pytensor.shared(deaths)]
    process = bd.BirthDeath(*inputs, sampling=bd.CladeSampling([0.01, 60, 250], [5000, 20, 1]))
    density = process.log_density(bd.DatedTree([0.01, 60, 200, 250]), condition=condition)
    outputs = pt.stack([density, *pt.grad(density.sum(), inputs)])
    assert np.isfinite(value(outputs)).all()


def test_pure_birth_cannot_die_and_slight_extinction_keeps_its_digits():
    assert value(bd.BirthDeath(0.3).extinction_probability(10)) == 0
    assert value(bd.BirthDeath(0.3).survival_probability(10)) == pytest.approx(1, abs=1e-15)
    slight = value(bd.BirthDeath(1, 1e-14).extinction_probability(3))
    assert slight == pytest.approx(1e-14 * -np.expm1(-3), rel=1e-10, abs=0)


def test_pure_death():
    process = bd.BirthDeath(0, 0.2)
    alive = np.exp(-0.2 * 3)
    assert value(process.extinction_probability(3, lineages=5)) == pytest.approx((1 - alive) ** 5)
    counts = process.tip_count_probability([0, 1, 2], 3, start="stem", condition="none")
    assert_allclose(value(counts), [1 - alive, alive, 0])
    for condition in "none", "survival", "tips":
        assert value(process.log_density(bd.DatedTree([1, 3]), condition=condition)) == -np.inf
    assert np.isnan(value(process.node_age_quantile(0.5, 3)))


def test_a_doomed_lineage_keeps_the_digits_of_its_survival():
    found = value(bd.BirthDeath(0, 1).survival_probability(100, lineages=3))
    assert found == pytest.approx(3 * np.exp(-100), rel=1e-10, abs=0)


def test_critical_process_grows_only_given_survival():
    process = bd.BirthDeath(0.4, 0.4)
    assert value(process.expected_tips(5, start="stem", condition="none")) == pytest.approx(1)
    assert value(process.expected_tips(5, start="stem")) == pytest.approx(1 + 0.4 * 5)


@pytest.mark.parametrize("n_epochs", [32, 33, 100, 1100])
def test_many_epochs_of_one_rate_are_that_rate(n_epochs):
    tree, shifts = bd.DatedTree([1, 60, 200, 250]), np.linspace(0, 250, n_epochs + 1)[1:-1]
    for births, deaths in (5, 0.1), (0.1, 5), (0.02, 0.01):
        many = bd.BirthDeath(bd.Piecewise(np.full(n_epochs, births), shifts), deaths)
        expected = value(bd.BirthDeath(births, deaths).log_density(tree))
        assert value(many.log_density(tree)) == pytest.approx(expected, rel=1e-11)


def test_a_batch_of_processes_is_each_of_them():
    rng = np.random.default_rng(1)
    rates, shifts = rng.uniform(0.1, 0.5, (3, 1, 3)), np.sort(rng.uniform(0, 10, (3, 1, 2)))
    deaths, events = rng.uniform(0, 0.3, 2), rng.uniform(0, 10, (2, 1))

    def quantities(rates, shifts, deaths, events):
        process = bd.BirthDeath(
            bd.Piecewise(rates, shifts), deaths, mass_extinctions=bd.MassExtinctions(events, 0.3)
        )
        tensors = [
            process.log_density(bd.DatedTree(AGES)),
            process.extinction_probability(7),
            process.node_age_quantile(0.8, SPAN),
        ]
        return np.array([value(tensor) for tensor in tensors])

    batch = quantities(rates, shifts, deaths, events)
    for i, j in np.ndindex(3, 2):
        assert_allclose(batch[:, i, j], quantities(rates[i, 0], shifts[i, 0], deaths[j], events[j]))


def test_cetaceans_give_the_yule_maximum_of_rpanda(real_trees):
    tree = bd.read_tree(real_trees / "rpanda_cetacea.nwk")
    rates = np.linspace(0.1, 0.115, 1501)
    process = bd.BirthDeath(rates, sampling=87 / 89)
    values = value(
        process.log_density(tree.with_stem_age(tree.crown_age), start="stem", of="oriented_tree")
    )
    assert values.max() == pytest.approx(-279.028, abs=5e-4)
    assert rates[values.argmax()] == pytest.approx(0.107, abs=5e-4)
