"""Rates that change within epochs, and events with a duration, against the twin."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from twin import UNCOMPILED, Twin, value

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.term import term_of
from pymc_birthdeath.process.evaluation import numpy_function

TREE = bd.DatedTree([0.001, 0.4, 1.0, 2.0, 2.9, 3.5, 4.0, 5.2, 7.0, 10.0])
CURVE = bd.Covariate([0, 1.5, 4, 12], [3, 9, 2, 14])


def pairs():
    def waves(module):
        return lambda age: 0.5 + 0.4 * module.sin(3 * age)

    def covariate(age):
        return 0.3 * np.exp(0.8 * np.interp(age, CURVE.ages, CURVE.values))

    events = bd.MassExtinctions([5], [0.3])
    return {
        "function": (
            bd.BirthDeath(waves(pt), bd.Piecewise([0.3, 0], [3]), mass_extinctions=events),
            Twin(waves(np), lambda age: 0.3 * (age <= 3), [3], {5: 0.3}),
        ),
        "steep": (
            bd.BirthDeath(bd.ExponentialRate(8, -3, floor=0.05), 0.1, sampling=0.01),
            Twin(lambda age: 0.05 + 8 * np.exp(-3 * age), lambda age: 0.1, sampling=0.01),
        ),
        "fast": (
            bd.BirthDeath(bd.ExponentialRate(5, 0.07), 0.5),
            Twin(lambda age: 5 * np.exp(0.07 * age), lambda age: 0.5),
        ),
        "linear": (
            bd.BirthDeath(bd.PiecewiseLinear([0, 0.9, 0.2], [0, 3.3, 8]), 0.2),
            Twin(lambda age: np.interp(age, [0, 3.3, 8], [0, 0.9, 0.2]), lambda age: 0.2, [3.3, 8]),
        ),
        "covariate": (
            bd.BirthDeath(bd.CovariateRate(CURVE, 0.3, 0.8), 0.1, mass_extinctions=events),
            Twin(covariate, lambda age: 0.1, [1.5, 4], {5: 0.3}),
        ),
        "function with a jump": (
            bd.BirthDeath(lambda age: pt.switch(age > 3.21, 0.7, 0.1 + 0.05 * age), 0.1),
            Twin(lambda age: 0.7 if age > 3.21 else 0.1 + 0.05 * age, lambda age: 0.1, [3.21]),
        ),
        "declared corner": (
            bd.BirthDeath(bd.RateFunction(lambda age: 0.1 + abs(age - 2.2) / 9, breaks=[2.2])),
            Twin(lambda age: 0.1 + abs(age - 2.2) / 9, lambda age: 0, [2.2]),
        ),
        "shift between rates": (
            bd.BirthDeath(bd.Piecewise([0.2, bd.ExponentialRate(0.1, 0.2)], [3.21])),
            Twin(lambda a: 0.1 * np.exp(0.2 * a) if a > 3.21 else 0.2, lambda age: 0, [3.21]),
        ),
        "gradual shift": (
            bd.BirthDeath(bd.Piecewise([0.1, 0.8], [3], duration=1.2), 0.1),
            Twin(lambda age: np.interp(age, [2.4, 3.6], [0.1, 0.8]), lambda age: 0.1, [2.4, 3.6]),
        ),
        "gradual mass extinction": (
            bd.BirthDeath(0.5, 0.1, mass_extinctions=bd.MassExtinctions([5], 0.2, duration=1)),
            Twin(lambda age: 0.5, lambda a: 0.1 - np.log(0.2) * (4.5 < a < 5.5), [4.5, 5.5]),
        ),
    }


@pytest.mark.parametrize("name", pairs())
def test_against_the_twin(name):
    process, twin = pairs()[name]
    found = value(process.log_density(TREE, of="oriented_tree"))
    assert found == pytest.approx(twin.log_density(TREE.ages), rel=1e-8)
    extinct = [twin.extinction_probability(age) for age in TREE.ages]
    assert_allclose(value(process.extinction_probability(TREE.ages)), extinct, rtol=1e-8)
    assert_allclose(value(process.speciation_rate(TREE.ages)), [*map(twin.speciation, TREE.ages)])


@pytest.mark.parametrize("name", ["function", "linear", "gradual mass extinction"])
@pytest.mark.slow
def test_quantiles_invert_the_cdf(name):
    process, _ = pairs()[name]
    levels = np.array([0, 1e-6, 0.2, 0.5, 0.97, 1])
    quantiles = value(process.node_age_quantile(levels, 10))
    assert_allclose(value(process.node_age_cdf(quantiles, 10)), levels, rtol=1e-9)


def test_a_rate_that_is_too_quick_for_the_usual_grid_gets_a_finer_one():
    def flicker(module):
        return lambda age: 0.5 + 0.4 * module.sin(60 * age)

    expected = Twin(flicker(np), lambda age: 0.1).log_density(TREE.ages)
    for resolution in 1, 3:
        process = bd.BirthDeath(flicker(pt), 0.1, resolution=resolution)
        found = value(process.log_density(TREE, of="oriented_tree"))
        assert found == pytest.approx(expected, rel=1e-8)


def test_rates_far_beyond_the_resolution_make_no_spurious_peak():
    present, slope = np.meshgrid(np.logspace(0, 3, 10), np.linspace(-0.2, 1, 7))
    smooth = bd.BirthDeath(bd.ExponentialRate(present, slope), 0.1)
    edges = np.linspace(0, 10, 401)
    middles = (edges[1:] + edges[:-1]) / 2
    rates = present[..., None] * np.exp(slope[..., None] * middles)
    stepwise = bd.BirthDeath(bd.Piecewise(rates, edges[1:-1]), 0.1)
    assert_allclose(value(smooth.log_density(TREE)), value(stepwise.log_density(TREE)), rtol=0.02)


def with_events(ages, duration):
    return bd.BirthDeath(
        bd.Piecewise([0.1, 0.8, 0.3], ages[:2], duration=duration),
        0.1,
        mass_extinctions=bd.MassExtinctions(ages[2:], [0.2], duration=duration),
    )


def test_gradual_events_tend_to_abrupt_ones():
    ages = np.array([2.5, 6.1, 4.4])
    abrupt = value(with_events(ages, None).log_density(TREE))
    gaps = [abs(value(with_events(ages, d).log_density(TREE)) - abrupt) for d in (0.1, 1e-2, 1e-4)]
    assert gaps[0] > 5 * gaps[1] > 250 * gaps[2]
    assert gaps[2] < 1e-4


def test_gradual_events_have_true_gradients_in_their_ages_and_duration():
    x = pt.vector(shape=(4,))
    density = with_events(x[:3], x[3]).log_density(TREE)
    function = pytensor.function([x], [density, pt.grad(density, x)], mode=UNCOMPILED)
    at = np.array([6.9, 2.8, 4.1, 0.9])
    with np.errstate(all="ignore"):
        differences = [(function(at + h)[0] - function(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
        assert_allclose(function(at)[1], differences, rtol=1e-5)


def test_unknown_ages_give_the_density_of_the_same_fixed_ages_in_any_order():
    fixed = value(with_events(np.array([2.5, 6.1, 4.0]), None).log_density(TREE))
    unknown = pytensor.shared(np.array([6.1, 2.5, 4.0]))
    with pytest.warns(UserWarning, match="does not ascend"):
        density = with_events(unknown, None).log_density(TREE)
    assert value(density) == pytest.approx(fixed, rel=1e-12)
    unknown.set_value(np.array([6.1, -1, 4.0]))
    assert value(density) == -np.inf


def test_a_function_that_goes_negative_is_impossible():
    with pytest.warns(UserWarning, match="negative"):
        density = bd.BirthDeath(0.3, lambda age: 0.1 - 0.02 * age).log_density(TREE)
    assert value(density) == -np.inf


def test_a_long_covariate_is_smoothed_by_least_squares_over_time():
    ages = np.r_[np.linspace(0, 1, 5000, endpoint=False), np.linspace(1, 10, 500)]
    wobble = np.sin(400 * ages) * (ages < 1)
    covariate = bd.Covariate(ages, 0.5 * ages + wobble, standardize=False)
    rate = bd.CovariateRate(covariate, 1, 1, knots=11)
    assert_allclose(rate.values, 0.5 * np.arange(11), atol=0.02)


def test_a_covariate_must_reach_the_origin_unless_extended():
    short = bd.CovariateRate(bd.Covariate([0, 8], [1, 2]), 0.3, 0.5)
    with pytest.raises(bd.TreeError, match=r"0 to 8.*0 to 10"):
        bd.BirthDeath(short).log_density(TREE)
    extended = bd.BirthDeath(bd.CovariateRate(bd.Covariate([0, 8], [1, 2], extend=True), 0.3, 0.5))
    assert value(extended.speciation_rate(10)) == value(extended.speciation_rate(8))


@pytest.mark.parametrize(
    ("driver", "maximum", "tolerance"), [("age", -278.989, 0.003), ("temperature", -278.839, 0.1)]
)
@pytest.mark.slow
def test_cetaceans_give_the_maxima_of_rpanda(real_trees, driver, maximum, tolerance):
    tree = bd.read_tree(real_trees / "rpanda_cetacea.nwk")
    x = pt.vector(shape=(2,))
    if driver == "age":
        rate = bd.ExponentialRate(pt.exp(x[0]), x[1] / 30)
    else:
        temperature = bd.read_covariate(real_trees / "rpanda_InfTemp.csv")
        rate = bd.CovariateRate(temperature, pt.exp(x[0]), x[1])
    options = {"start": "stem", "of": "oriented_tree", "origin_age": tree.crown_age}
    dist = bd.ReconstructedTree.dist(bd.BirthDeath(rate, sampling=87 / 89), n_tips=87, **options)
    loss = pytensor.function([x], -pm.logp(dist, tree.ages), mode="FAST_COMPILE")
    with np.errstate(all="ignore"):
        best = minimize(loss, [-2, 0.1], method="Nelder-Mead")
    assert -best.fun == pytest.approx(maximum, abs=tolerance)


@pytest.mark.parametrize("condition", ["none", "survival", "tips"])
@pytest.mark.parametrize(
    "sampling", [0.6, bd.DiversifiedSampling(150), bd.CladeSampling([1.5, 4], [3, 9])]
)
def test_the_loop_has_the_gradient_of_the_expression(sampling, condition):
    """The last point is too fast for the polynomials of the oldest epochs."""
    x, events = pt.dvector(shape=(5,)), lambda survival: bd.MassExtinctions(2.0, survival)
    rates = bd.ExponentialRate(x[0], x[1]), lambda age: x[2] * (1.2 + pt.sin(x[3] * age))
    process = bd.BirthDeath(*rates, mass_extinctions=events(x[4]), sampling=sampling)
    found = process.log_density(bd.example_tree("anoles"), condition=condition)
    both = found, term_of(found).expression()
    function = numpy_function([x], [y for each in both for y in (each, pt.grad(each, x))])
    for point in [0.3, 0.2, 0.1, 1, 0.5], [0.2, -0.3, 2, 0.5, 0.9], [1, 0.8, 0.1, 1, 0.5]:
        results = function(np.array(point, dtype=float))
        np.testing.assert_allclose(np.hstack(results[:2]), np.hstack(results[2:]), 1e-8, 1e-8)
