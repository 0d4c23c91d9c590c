"""The density with fossils: the reference values, the peers', a slow twin, and the gradients."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from fossil_twin import SMALL, FossilTwin, expression
from numpy.testing import assert_allclose
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from scipy.optimize import minimize
from twin import random_stepwise, steps

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.fossil.likelihood import FossilLikelihood
from pymc_birthdeath.likelihood.fossil.loop import FossilLoop
from pymc_birthdeath.likelihood.fossil.table import fossil_table
from pymc_birthdeath.process.core import as_process
from pymc_birthdeath.process.evaluation import numpy_function

DATA = Path(__file__).parents[1] / "data"
CASES = json.loads((DATA / "fossil_densities.json").read_text("utf-8"))
PEERS = json.loads((DATA / "fossil_peer_values.json").read_text("utf-8"))
CONDITIONS = "none", "sampled", "survival", "living"

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.TreeWarning")


def values(*tensors):
    return numpy_function([], tensors)()


def has_loop(tensor):
    return any(isinstance(getattr(x.owner, "op", 0), FossilLoop) for x in ancestors([tensor]))


def by_loop(process, tree, origin, **options):
    likelihood = FossilLikelihood.for_tree(tree, of="ages", **options)
    inputs = likelihood.lower(as_process(process), origin)
    density = likelihood.log_density(inputs, pt.constant(likelihood.values(tree)))
    assert has_loop(density)
    return density


def built(case, request):
    """The process, the tree and the options."""

    def rate(x):
        if "slope" in x:
            return bd.ExponentialRate(x["present"], x["slope"], floor=x["floor"])
        return bd.Piecewise(x["values"], x["shift_ages"]) if x["shift_ages"] else x["values"][0]

    if "tree" in case:
        file = request.getfixturevalue("fossil_trees") / case["tree"]
        tree = bd.read_tree(file, fossils=True, youngest_age=None if case["living_tips"] else 66)
        ages, tips, ancestors = (x.round(7) for x in tree._arrays)  # As the references were.
        tree = bd.FossilTree(ages, fossil_ages=tips, ancestor_ages=ancestors)
    else:
        fossils = {name: case[name] for name in ("fossil_ages", "ancestor_ages")}
        tree = bd.FossilTree(case["ages"], **fossils, stem_age=case.get("stem_age"))
    assert tree.n_living == case["living_tips"]
    events = case.get("mass_extinctions")
    process = bd.BirthDeath(
        **{x: rate(case[x]) for x in ("speciation", "extinction", "fossilization", "removal")},
        sampling=case["sampling"],
        mass_extinctions=events and bd.MassExtinctions(**events),
    )
    return process, tree, {name: case[name] for name in ("start", "condition", "of")}


@pytest.mark.parametrize("case", CASES, ids=lambda x: f"{x['name']}-{x['start']}-{x['condition']}")
def test_reference_value(case, request):
    process, tree, options = built(case, request)
    tensors = [process.log_density(tree, **options), expression(process, tree, **options)]
    assert has_loop(tensors[0]) or case["removal"]["shift_ages"]
    expected = -np.inf if case["log_density"] is None else case["log_density"]
    assert_allclose(values(*tensors), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("peer", PEERS, ids=lambda x: x["name"])
def test_value_that_a_peer_publishes(peer, request):
    process, tree, options = built(peer["case"], request)
    [found] = values(process.log_density(tree, **options))
    assert abs(found + peer["constant"] - peer["peer_value"]) < peer["tolerance"]


@pytest.mark.parametrize(
    ("age", "removal", "best"),
    [
        (None, 0, -1679.61),
        (66.0, 0, -1672.03),
        (68.18, 0, -1667.55),
        (68.33, 0, -1679.34),
        (None, 1, -1652.38),
    ],
)
def test_maximum_likelihoods_of_the_crocodylomorphs(fossil_trees, age, removal, best):
    tree, x = (
        bd.read_tree(fossil_trees / "crocs_wilberg_T1.tre", fossils=True),
        pt.vector(shape=(4,)),
    )
    process = bd.BirthDeath(
        pt.exp(x[0]),
        pt.exp(x[0]) - x[1] / 100,
        fossilization=pt.exp(x[2]),
        removal=removal,
        sampling=14 / 23,
        mass_extinctions=age and bd.MassExtinctions([age], pt.sigmoid(x[3])),
    )
    loss = -process.log_density(tree, condition="none", of="labeled_history")
    function = numpy_function([x], [loss, pt.grad(loss, x)])
    found = minimize(function, [-2.0, 0, -5, 0], jac=True, method="BFGS")
    assert -found.fun == pytest.approx(best, abs=0.006)


@pytest.mark.parametrize("seed", range(4))
def test_smooth_rates_and_gradual_events_against_the_twin(seed):
    rng, condition = np.random.default_rng(seed), CONDITIONS[seed]
    base, slope, depth = rng.uniform(0.2, 0.8), rng.uniform(-0.1, 0.1), rng.uniform(0.3, 0.9)
    centre, survival = rng.uniform(3, 8), rng.uniform(0.1, 0.6)

    def finds(age, xp):
        return 0.05 + 0.6 * xp.exp(-(((age - 2.7) / 0.05) ** 2)) + 0.02 * age

    def removal(age):
        return depth * age / 12 if seed % 2 else depth

    process = bd.BirthDeath(
        bd.ExponentialRate(base, slope),
        bd.Piecewise([0.3, 0.1], [5.0]),
        fossilization=lambda age: finds(age, pt),
        removal=removal if seed % 2 else depth,
        mass_extinctions=bd.MassExtinctions([centre], [survival], duration=0.5),
        sampling=0.7,
    )
    twin = FossilTwin(
        lambda age: base * np.exp(slope * age),
        lambda age: steps([0.3, 0.1], [5])(age) - 2 * np.log(survival) * (abs(age - centre) < 0.25),
        lambda age: finds(age, np),
        removal,
        0.7,
        [5, 2.6, 2.7, centre - 0.25, centre + 0.25],
    )
    density = process.log_density(SMALL, condition=condition, of="oriented_tree")
    assert has_loop(density) != seed % 2
    [found] = values(density)
    assert found == pytest.approx(twin.log_density(SMALL, condition), abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_without_finds_it_is_the_density_of_living_species(seed):
    process, _ = random_stepwise(seed)
    for start in "crown", "stem":
        living, *others = values(
            process.log_density(bd.DatedTree(SMALL.ages, stem_age=12), start=start),
            *(
                process.log_density(
                    bd.FossilTree(SMALL.ages, stem_age=12), start=start, condition=x
                )
                for x in CONDITIONS[1:]
            ),
        )
        assert_allclose(others, living, rtol=1e-12)


def test_the_other_quantities_are_those_of_the_living_tips():
    events = {"mass_extinctions": bd.MassExtinctions([3.0], [0.4]), "sampling": 0.8}
    finding = bd.BirthDeath(0.5, 0.1, fossilization=0.4, removal=0.25, **events)
    plain = bd.BirthDeath(0.5, 0.2, **events)
    for name in "survival_probability", "extinction_probability", "expected_tips":
        assert_allclose(*values(*(getattr(x, name)([1.0, 6.0]) for x in (finding, plain))))


def of_vector(x, smooth=False):
    """Three speciation rates, two each of the others, two survivals, sampling and removal."""
    return bd.BirthDeath(
        bd.PiecewiseLinear(x[:3], [0, 4, 12]) if smooth else bd.Piecewise(x[:3], [1.5, 6]),
        bd.Piecewise(x[3:5], [3.0]),
        fossilization=bd.Piecewise(x[5:7], [0.5]),
        mass_extinctions=bd.MassExtinctions([8.5, 2.5], x[7:9]),
        sampling=x[9],
        removal=x[10],
    )


USUAL = np.array([0.3, 0.6, 0.4, 0.2, 0.1, 0.15, 0.25, 0.3, 0.7, 0.6, 0.2, 12.0])
EDGES = {
    "usual": {},
    "ψ = 0": {5: 0},
    "λ = μ": {0: 0.2, 1: 0.2, 2: 0.2, 4: 0.2},
    "λ = μ and ψ = 0": {0: 0.2, 5: 0},
    "λ + ψ = μ": {0: 0.25, 3: 0.5, 5: 0.25, 6: 0.25},
    "μ = 0": {3: 0, 4: 0},
    "ρ = 1": {9: 1},
    "μ = 0 and ρ = 1": {3: 0, 9: 1},
    "r = 0 and s = 1": {10: 0, 7: 1},
    "fast": {0: 9, 1: 14, 3: 8, 4: 20},
}


def differences(function, point):
    """Of the second order, and one-sided at the end of a range."""
    found = []
    for step in 1e-6 * np.eye(len(point)):
        ahead, behind = function(point + step), function(point - step)
        if np.isfinite(ahead + behind):
            found.append((ahead - behind) / 2e-6)
        else:
            side = 1 if np.isfinite(ahead) else -1
            near, far = function(point + side * step), function(point + 2 * side * step)
            found.append(side * (4 * near - 3 * function(point) - far) / 2e-6)
    return found


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("start", ["crown", "stem"])
@pytest.mark.slow
def test_gradients_of_the_loop_and_of_the_expression(start, condition):
    x = pt.vector(shape=USUAL.shape)
    origin, process = x[-1] if start == "stem" else pt.constant(np.float64(10)), of_vector(x)
    loop = by_loop(process, SMALL, origin, start=start, condition=condition)
    defined = expression(process, SMALL, start=start, condition=condition, origin=origin)
    value = numpy_function([x], [loop])
    both = numpy_function([x], [loop, defined, pt.grad(loop, x), pt.grad(defined, x)])
    for name, changes in EDGES.items():
        point = USUAL.copy()
        point[list(changes)] = list(changes.values())
        first, second, *gradients = both(point)
        assert first == pytest.approx(second, abs=1e-10), name
        expected = differences(lambda y: value(y)[0], point)
        assert_allclose(gradients, [expected] * 2, rtol=1e-6, atol=1e-6, err_msg=name)


def test_gradient_for_an_extinct_clade_long_after_its_last_fossil():
    """Here U stays 0, and V is all in the part of the solution that decays."""
    tree, x = bd.FossilTree([70, 80, 95], fossil_ages=[66.5, 67, 75, 85]), pt.vector(shape=(3,))
    process = bd.BirthDeath(x[0], x[1], fossilization=bd.Piecewise([0, x[2]], [66]), sampling=0)
    point = np.array([0.9, 0.1, 0.05])
    for density in process.log_density(tree), expression(process, tree):
        function = numpy_function([x], [density, pt.grad(density, x)])
        assert_allclose(function(point)[1], differences(lambda y, f=function: f(y)[0], point), 1e-6)


@pytest.mark.parametrize("route", [by_loop, pytest.param(expression, marks=pytest.mark.slow)])
def test_gradient_with_smooth_rates_and_by_the_stem_age(route):
    x = pt.vector(shape=USUAL.shape)
    options = {"start": "stem", "condition": "living", "origin": x[-1] - 0.5}
    density = route(of_vector(x, smooth=True), SMALL, **options)
    value, gradient = numpy_function([x], [density]), numpy_function([x], [pt.grad(density, x)])
    for name in "usual", "λ = μ and ψ = 0", "μ = 0 and ρ = 1":
        point = USUAL.copy()
        point[list(EDGES[name])] = list(EDGES[name].values())
        expected = differences(lambda y: value(y)[0], point)
        assert_allclose(gradient(point)[0], expected, rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("kind", ["shift", "event"])
def test_a_gradual_event_has_a_gradient_by_its_age_and_an_abrupt_one_has_none(kind):
    age = pt.vector(shape=(1,))

    def density(duration):
        finds = bd.Piecewise([0.1, 0.3], age, duration=duration) if kind == "shift" else 0.2
        events = bd.MassExtinctions(age, 0.3, duration=duration) if kind == "event" else None
        births = bd.ExponentialRate(0.3, 0.05)
        return bd.BirthDeath(births, 0.1, fossilization=finds, mass_extinctions=events).log_density(
            SMALL
        )

    gradual, point = density(0.8), np.array([3.05])
    function = numpy_function([age], [gradual, pt.grad(gradual, age)])
    assert_allclose(function(point)[1], differences(lambda y: function(y)[0], point), rtol=1e-6)
    with pytest.raises(NullTypeGradError, match="jumps"):
        pt.grad(density(None), age)


def test_wild_rates_give_the_same_finite_value_and_a_finite_gradient():
    x, rng = pt.vector(shape=USUAL.shape), np.random.default_rng(1)
    loop, defined = of_vector(x).log_density(SMALL), expression(of_vector(x), SMALL)
    function = numpy_function([x], [loop, defined, pt.grad(loop, x), pt.grad(defined, x)])
    for _ in range(60):
        point = np.r_[10 ** rng.uniform(-8, 3, 7), 10 ** rng.uniform(-12, 0, 3), rng.random(2)]
        first, second, *gradients = function(point)
        assert np.isfinite(first)
        assert first == pytest.approx(second, rel=1e-10)
        assert_allclose(*(point * y for y in gradients), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("index", "bad"), [(5, -0.1), (6, np.inf), (8, 1.1), (9, -0.1), (10, 1.1)])
def test_a_parameter_out_of_range_is_impossible(index, bad):
    x, point = pt.vector(shape=USUAL.shape), USUAL.copy()
    point[index] = bad
    densities = [of_vector(x).log_density(SMALL), expression(of_vector(x), SMALL)]
    assert numpy_function([x], densities)(point) == [-np.inf, -np.inf]


@pytest.mark.parametrize("condition", ["survival", "living"])
def test_a_tree_that_the_condition_rules_out_is_impossible(condition):
    extinct = bd.FossilTree([4.0], fossil_ages=[1.0, 2.0])
    for sampling in 0, 0.5:
        process = bd.BirthDeath(0.3, 0.2, fossilization=0.1, sampling=sampling)
        found = process.log_density(extinct, condition=condition)
        assert values(found, expression(process, extinct, condition=condition)) == [-np.inf] * 2


def test_a_batch_of_processes_gives_each_its_density():
    def process(births, finds, age):
        events = bd.MassExtinctions(np.array(age)[..., None], 0.4)
        return bd.BirthDeath(births, 0.1, fossilization=finds, mass_extinctions=events)

    births, finds, ages = np.array([[0.3], [0.5]]), np.array([0.1, 0.2, 0.3]), [3.0, 6.0, 9.0]
    [batch] = values(process(births, finds, ages).log_density(SMALL, condition="living"))
    each = [
        process(birth, *others).log_density(SMALL, condition="living")
        for birth in births.ravel()
        for others in zip(finds, ages, strict=True)
    ]
    assert_allclose(batch, np.reshape(values(*each), (2, 3)), rtol=1e-12)


@pytest.mark.parametrize(("sampling", "young_extinction"), [(0.5, 0.2), (1, 0.2), (1, 1e-6)])
def test_weighted_ages_stand_for_many_fossils(sampling, young_extinction):
    rng, ends = np.random.default_rng(2), np.linspace(0, 30, 6)[1:-1]
    tips = rng.exponential(5, 20_000).clip(max=25)
    ages = np.r_[tips + rng.uniform(0, 5, len(tips)), rng.exponential(5, 9_999).clip(max=30), 31]
    tree = bd.FossilTree(ages, fossil_ages=tips, ancestor_ages=rng.uniform(0, 25, 5000))
    deaths = bd.Piecewise([young_extinction, 0.3, 0.1, 0.2, 0.3], ends)
    process = bd.BirthDeath(0.5, deaths, fossilization=0.2, sampling=sampling)
    origin, options = pt.constant(np.float64(31)), {"start": "crown", "condition": "sampled"}
    densities = [by_loop(process, tree, origin, **options, compress=x) for x in (False, True)]
    density = FossilLikelihood.for_tree(tree, **options, of="ages", compress=True)
    assert len(fossil_table(density, tree, ends)) < 15_000
    assert_allclose(*values(*densities), rtol=0, atol=1e-6)


def test_second_derivatives_are_those_of_the_expression():
    x = pt.vector(shape=(3,))
    process, point = bd.BirthDeath(x[0], x[1], fossilization=x[2]), np.array([0.3, 0.2, 0.1])
    gradient = pt.grad(process.log_density(SMALL), x)
    function = numpy_function([x], [gradient[0], pt.grad(gradient[0], x)])
    assert_allclose(function(point)[1], differences(lambda y: function(y)[0], point), rtol=1e-6)


@pytest.mark.slow
def test_two_clades_compile_as_one_operation_on_the_default_backend():
    other = bd.FossilTree([2, 5, 9], fossil_ages=[1, 3], ancestor_ages=[4])
    with pm.Model() as model:
        births, finds = pm.LogNormal("births", shape=2), pm.LogNormal("finds")
        for index, tree in enumerate([SMALL, other]):
            process = bd.BirthDeath(births[index], 0.2, fossilization=finds)
            bd.ReconstructedTree(f"tree_{index}", process, observed=tree)
    function = pytensor.function(model.value_vars, model.datalogp)
    nodes = function.maker.fgraph.apply_nodes
    assert sum(isinstance(x.op, FossilLoop) for x in nodes) == 1
    expected = values(
        expression(bd.BirthDeath(0.3, 0.2, fossilization=0.1), SMALL),
        expression(bd.BirthDeath(0.5, 0.2, fossilization=0.1), other),
    )
    assert function(np.log([0.3, 0.5]), np.log(0.1)) == pytest.approx(sum(expected))
