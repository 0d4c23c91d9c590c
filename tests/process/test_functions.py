"""Rate functions: the integration finds their features, or says where it cannot."""

import pickle
import warnings
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit
from stand_ins import posterior_from

import pymc_birthdeath as bd
from pymc_birthdeath.process.evaluation import numpy_function

AGE = 340.0
TREE = bd.DatedTree([*np.sort(AGE * np.random.default_rng(1).beta(0.7, 6, 40)), AGE])


def value(x):
    return float(numpy_function([], [x])()[0])


def logp(model, **point):
    """The tree's log density, with each free variable at its value."""
    [term] = model.logp(model.observed_RVs, sum=False)
    variables = [model.rvs_to_values[model[name]] for name in point]
    return float(numpy_function(variables, [term])(*map(np.float64, point.values()))[0])


def by_quadrature(speciation, extinction, stops, tree=TREE):
    """The log density of the ages, by an adaptive solver for R and F that stops at features."""

    def slopes(age, state):
        births = speciation(age)
        return [births - extinction(age), births * np.exp(state[0] - state[1])]

    edges = np.union1d([0, *(x for x in stops if 0 < x < tree.crown_age)], tree.ages)
    states = {0.0: np.zeros(2)}
    for young, old in pairwise(edges):
        inside = np.nextafter(young, old), np.nextafter(old, young)
        states[old] = solve_ivp(
            lambda age, state, inside=inside: slopes(np.clip(age, *inside), state),
            (young, old),
            states[young],
            "DOP853",
            rtol=1e-13,
            atol=1e-13,
        ).y[:, -1]
    nodes = sum(np.log(speciation(x)) + states[x] @ [1, -2] for x in tree.ages[:-1])
    return nodes - 2 * states[tree.crown_age][1] + np.log(np.arange(1, tree.n_tips)).sum()


def pulse(age, centre, width, area, module=pt):
    return area / (width * np.sqrt(2 * np.pi)) * module.exp(-0.5 * ((age - centre) / width) ** 2)


def with_pulse(centre, width, area=2.3, tree=TREE):
    stops = centre + width * np.arange(-8, 9)
    deaths = lambda age: 0.1 + pulse(age, centre, width, area, np)  # noqa: E731
    return by_quadrature(lambda age: 0.15, deaths, stops, tree)


def pulsed(centre, width, area=2.3):
    return bd.BirthDeath(0.15, lambda age: 0.1 + pulse(age, centre, width, area))


def test_the_pulse_on_the_conifers(real_trees):
    tree = bd.read_tree(real_trees / "tess_conifers.nwk")
    found = value(pulsed(66, 0.1).log_density(tree))
    assert found == pytest.approx(with_pulse(66, 0.1, tree=tree), abs=1e-6)


def test_a_steep_sigmoid():
    process = bd.BirthDeath(lambda age: 0.1 + 0.1 * pm.math.sigmoid((age - 30) / 0.05), 0.05)
    expected = by_quadrature(
        lambda a: 0.1 + 0.1 * expit((a - 30) / 0.05), lambda a: 0.05, 30 + 0.2 * np.arange(-9, 10)
    )
    assert value(process.log_density(TREE)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("whole", [lambda x: x.astype("int64"), lambda x: pt.floor(x).astype(int)])
def test_steps_made_by_an_index(whole):
    steps = bd.Piecewise([0.2, 0.05, 0.3, 0.1], [100, 200, 300])
    with pm.Model() as model:
        rates = pm.Normal("scale", 1, 0.1) * pt.as_tensor([0.2, 0.05, 0.3, 0.1])
        process = bd.BirthDeath(lambda age: rates[whole(age / 100)], 0.1)
        bd.ReconstructedTree("tree", process, observed=TREE)
    expected = value(bd.BirthDeath(steps, 0.1).log_density(TREE))
    assert logp(model, scale=1) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("listed", [[], [20]])
def test_listed_breaks_leave_the_search_for_others_on(listed):
    with pm.Model() as model:
        shift = pm.Normal("shift", 50, 10)
        rate = bd.RateFunction(
            lambda age: pt.switch(age < 20, 0.2, 0.1) + 0.05 * (age > shift), breaks=listed
        )
        bd.ReconstructedTree("tree", bd.BirthDeath(rate), observed=TREE)
    expected = value(bd.BirthDeath(bd.Piecewise([0.2, 0.1, 0.15], [20, 41.3])).log_density(TREE))
    assert logp(model, shift=41.3) == pytest.approx(expected, abs=1e-7)


SHAPES = {
    "pulse": lambda x, peak, module: peak * module.exp(-0.5 * x * x),
    "corner": lambda x, peak, module: peak * module.maximum(1 - abs(x), 0),
    "step": lambda x, peak, module: (1 + module.sign(x)) / 2,
    "sigmoid": lambda x, peak, module: (1 + module.tanh(x)) / 2,
}


def random_features(rng):
    """A rate for either module, and the ages at which a solver should stop."""
    kinds = rng.choice(list(SHAPES), rng.integers(1, 4))
    centres, heights = AGE * rng.random(3) ** 2, rng.uniform(0.01, 0.1, 3)
    widths = AGE * 10 ** rng.uniform(-5, -1, 3)

    def rate(age, module):
        total = 0.08
        for kind, centre, width, height in zip(kinds, centres, widths, heights, strict=False):
            x = (age / centre - 1) * centre / width  # Its graph does not show the centre.
            total += height * SHAPES[kind](x, 10 / width, module)
        return total

    return rate, (centres + widths * np.arange(-9, 10)[:, None]).ravel()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_random_pulses_steps_and_corners_agree_with_quadrature(seed):
    rng = np.random.default_rng(seed)
    (births, some), (deaths, others) = random_features(rng), random_features(rng)
    process = bd.BirthDeath(lambda age: births(age, pt), lambda age: deaths(age, pt))
    expected = by_quadrature(lambda a: births(a, np), lambda a: deaths(a, np), [*some, *others])
    assert value(process.log_density(TREE)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("start", np.linspace(20, 300, 4))
def test_the_narrowest_feature_that_is_promised_is_seen(start):
    width = AGE / 24_000
    box = lambda age: 0.1 + 50 * (abs(age - start - width / 2) < width / 2)  # noqa: E731
    steps = bd.Piecewise([0.1, 50.1, 0.1], [start, start + width])
    found, expected = (value(bd.BirthDeath(0.15, x).log_density(TREE)) for x in (box, steps))
    assert found == pytest.approx(expected, abs=1e-6)


def test_other_quantities_see_a_pulse():
    abrupt = bd.BirthDeath(0.15, 0.1, mass_extinctions=bd.MassExtinctions([66], np.exp(-2.3)))
    found, expected = (x.expected_tips(100, condition="none") for x in (pulsed(66, 0.1), abrupt))
    assert value(found) == pytest.approx(value(expected), rel=1e-9)


@pytest.mark.slow
def test_each_member_of_a_batch_is_integrated():
    centres = np.array([30.0, 66.0])
    [found] = numpy_function([], [pulsed(centres[:, None], 0.1).log_density(TREE)])()
    assert found == pytest.approx([with_pulse(x, 0.1) for x in centres], abs=1e-6)


@pytest.mark.slow
def test_the_grid_follows_a_pulse_of_unknown_age_and_width():
    with pm.Model() as model:
        width = pt.exp(pm.Normal("log_width", -2, 1))
        bd.ReconstructedTree("tree", pulsed(pm.Normal("age", 66, 30), width), observed=TREE)
    for age, width in (12.3, 0.01), (71.9, 0.3), (140.0, 5.0):
        found = logp(model, age=age, log_width=np.log(width))
        assert found == pytest.approx(with_pulse(age, width), abs=1e-6)

    variables = [model.rvs_to_values[model[name]] for name in ("age", "log_width")]
    term = model.logp(model.observed_RVs)
    [slope] = numpy_function(variables, [pt.grad(term, variables[0])])(20.0, np.log(0.3))
    difference = (with_pulse(20.001, 0.3) - with_pulse(19.999, 0.3)) / 0.002
    assert slope == pytest.approx(difference, rel=1e-4)


def hidden_pulse(centre, width, breaks=None):
    rate = lambda age: 0.1 + pulse(age / centre * 66, 66, width, 2.3)  # noqa: E731
    return bd.BirthDeath(0.15, bd.RateFunction(rate, breaks=breaks))


@pytest.mark.slow
def test_a_pulse_that_cannot_be_followed_is_named_and_the_advice_helps():
    with pm.Model(), pytest.warns(UserWarning, match=r"between the ages \d.*breaks="):
        bd.ReconstructedTree("tree", hidden_pulse(pm.Normal("age", 66, 15), 0.1), observed=TREE)
    with pm.Model() as model:
        age = pm.Normal("age", 66, 15)
        process = hidden_pulse(age, 0.1, age * (1 + 0.1 / 66 * np.arange(-8, 9, 2)))
        bd.ReconstructedTree("tree", process, observed=TREE)
    assert logp(model, age=66) == pytest.approx(with_pulse(66, 0.1), abs=1e-6)


def test_the_initial_point_is_tried_where_the_prior_cannot_be_drawn():
    with pm.Model() as model:
        area = pm.Flat("area", initval=1.0)
        bd.ReconstructedTree("tree", pulsed(66, 0.1, area), observed=TREE)
    assert logp(model, area=2.3) == pytest.approx(with_pulse(66, 0.1), abs=1e-6)


@pytest.mark.parametrize("in_potential", [False, True])
@pytest.mark.slow
def test_a_pulse_that_narrows_only_in_the_posterior_fails_the_check(in_potential):
    with pm.Model() as model:
        process = pulsed(66, pt.exp(pm.Normal("log_width", 3, 0.1)))
        if in_potential:
            pm.Potential("tree", process.log_density(TREE))
        else:
            bd.ReconstructedTree("tree", process, observed=TREE)
    assert bd.check_accuracy(posterior_from(log_width=[3.0, 2.9]), model).ok
    accuracy = bd.check_accuracy(posterior_from(log_width=[3.0, np.log(0.02)]), model)
    missing = abs(with_pulse(66, 0.02) - with_pulse(66, 0.02, area=0))
    assert accuracy.integration_error == pytest.approx(missing, rel=1e-3)
    assert not accuracy.ok
    assert "between the ages 56.67 to 70.83" in str(accuracy)


def test_a_pulse_in_data_stays_integrated_in_a_compiled_function():
    with pm.Model() as model:
        age, width = pm.Data("age", 66.0), pm.Data("width", 20.0)
        bd.ReconstructedTree("tree", pulsed(age, width), observed=TREE)
        function = numpy_function([], [model.logp()])
        pm.set_data({"age": 23.0, "width": 0.05})
    assert function()[0] == pytest.approx(with_pulse(23, 0.05), abs=1e-6)
    assert logp(model) == pytest.approx(with_pulse(23, 0.05), abs=1e-6)


@pytest.mark.slow
def test_a_copy_that_narrows_the_pulse_gets_a_new_grid():
    with pm.Model() as model:
        bd.ReconstructedTree("tree", pulsed(66, pm.Normal("width", 20, 1)), observed=TREE)
    assert logp(pm.do(model, {"width": 0.1})) == pytest.approx(with_pulse(66, 0.1), abs=1e-6)


def test_a_rate_that_varies_too_quickly_everywhere_asks_for_resolution():
    flicker = lambda age: 0.2 + 0.1 * pt.sin(20 * age)  # noqa: E731
    with pytest.warns(UserWarning, match="ages 0 to 340.*`resolution`"):
        bd.BirthDeath(flicker).log_density(TREE)


@pytest.mark.parametrize(
    "rate",
    [
        lambda age, a, b: a * pt.exp(b * age),
        lambda age, a, b: a * pm.math.sigmoid(b * (age - 66)),
        lambda age, a, b: a / (1 + (age * b) ** 2),
        lambda age, a, b: a * (1 + age) ** b,
        lambda age, a, b: a * (1 + 0.5 * pt.sin(age / 26 + b)),
        lambda age, a, b: a * pt.exp(b * pt.sqrt(age)),
    ],
)
@pytest.mark.slow
def test_usual_functions_under_wide_priors_give_no_warning(rate):
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        a, b = pm.LogNormal("a", -2, 2), pm.Normal("b", 0, 1)
        bd.ReconstructedTree("tree", bd.BirthDeath(lambda age: rate(age, a, b)), observed=TREE)
    assert [str(x.message) for x in caught] == []


def test_a_jump_that_moves_and_cannot_be_read_is_refused():
    span = pm.Uniform.dist(90, 110)
    with pytest.raises(ValueError, match="may jump at ages"):
        bd.BirthDeath(lambda age: pt.as_tensor([0.1, 0.2, 0.3, 0.4])[(age / span).astype("int64")])


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda age: 0.1 + 0.1 * age / age.max(), "tree.crown_age"),
        (lambda age: 0.1 * pt.exp((age - age.mean()) / 100), "from that age alone"),
        (lambda age: pt.as_tensor([0.1, 0.2]), "bd.Piecewise"),
    ],
)
def test_a_function_must_work_age_by_age(rate, message):
    with pytest.raises(ValueError, match=message):
        bd.BirthDeath(rate).log_density(TREE)


def test_a_function_made_in_a_loop_keeps_its_own_values():
    processes = [bd.BirthDeath(lambda age: base + 0 * age) for base in (0.1, 0.2)]  # noqa: B023
    assert [value(x.speciation_rate(5)) for x in processes] == [0.1, 0.2]


def test_a_process_with_a_lambda_can_be_pickled():
    process = pulsed(66, 0.1)
    expected = value(process.log_density(TREE))
    assert value(pickle.loads(pickle.dumps(process)).log_density(TREE)) == expected
