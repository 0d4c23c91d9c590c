"""The compiled loop against the expression that defines it. `test_reference` has fixed values."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from twin import UNCOMPILED, expression, value

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.living.likelihood import LivingLikelihood
from pymc_birthdeath.likelihood.loop.op import StepwiseDensity
from pymc_birthdeath.process.core import as_process
from pymc_birthdeath.process.evaluation import numpy_function

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0], stem_age=12)
SCHEMES = [None, bd.DiversifiedSampling(5000), bd.CladeSampling([9.0, 2.0, 10.0], [3, 40, 0])]
EDGES = ["plain", "critical", "pure birth", "tiny survival", "on nodes", "explosive", "barren"]


def has_loop(*tensors):
    return any(x.owner and isinstance(x.owner.op, StepwiseDensity) for x in ancestors(tensors))


def random_case(rng, edge, nodes):
    """Three speciation rates, two extinction rates, three survivals, sampling, and their ages."""
    births, deaths = rng.lognormal(-0.5, 1, 3), rng.lognormal(-1, 1, 2)
    survival, ages = rng.uniform(0.05, 1, 3), rng.uniform(0, 13, 6)
    if edge == "critical":
        births[:], deaths[:] = births[0], births[0] * np.array([1, 1 + 1e-9])
    elif edge == "pure birth":
        deaths[:] = 0
    elif edge == "tiny survival":
        survival[:2] = 1e-12, 1e-200
    elif edge == "on nodes":
        ages = rng.choice(nodes, 6)
        ages[3] = ages[0]
    elif edge == "explosive":
        births[1], deaths[1] = 400, 900 * rng.integers(2)
    elif edge == "barren":  # Nothing splits, and no node lies, between these two shifts.
        births[1], ages[:2] = 0, (9.6, 9.9)
    return np.r_[births, deaths, survival, rng.choice([1, 0.3])], ages


@pytest.mark.parametrize("scheme", SCHEMES, ids=["uniform", "diversified", "clades"])
@pytest.mark.parametrize("condition", ["none", "survival", "tips"])
@pytest.mark.parametrize(("start", "n_tips"), [("crown", 9), ("stem", 3000)])
@pytest.mark.slow
def test_value_and_gradient_are_those_of_the_expression(start, n_tips, condition, scheme):
    rng = np.random.default_rng(n_tips)
    nodes = np.sort(9.5 * rng.beta(1, 3, n_tips - 2))
    ages = pt.constant(np.r_[nodes, 10.0])
    x, events, stem = pt.vector(shape=(9,)), pt.vector(shape=(6,)), pt.scalar()
    origin = stem if start == "stem" else pt.constant(np.float64(10))
    process = bd.BirthDeath(
        bd.Piecewise(x[:3], events[:2]),
        bd.Piecewise(x[3:5], events[2:3]),
        mass_extinctions=bd.MassExtinctions(events[3:], x[5:8]),
        sampling=scheme or x[8],
    )
    options = {"start": start, "condition": condition, "of": "labeled_history"}
    tree = bd.ReconstructedTree.dist(process, n_tips=n_tips, origin_age=origin, **options)
    loop = pm.logp(tree, ages)
    defined = LivingLikelihood(**options).log(
        as_process(process).timeline(origin), as_process(process).scheme, ages, origin
    )
    assert has_loop(loop)
    assert not has_loop(defined)

    # Given nothing, the density jumps as the origin passes an event, and so has no gradient there.
    smooth = [x, stem] if start == "stem" and condition != "none" else [x]
    functions = [
        numpy_function([x, events, stem], [y, *pt.grad(y, smooth)]) for y in (loop, defined)
    ]
    for edge in EDGES * 4:
        parameters, event_ages = random_case(rng, edge, nodes)
        arguments = parameters, event_ages, rng.uniform(10, 14)
        (found, *slopes), (expected, *their_slopes) = (f(*arguments) for f in functions)
        assert found == pytest.approx(expected, rel=1e-11, abs=1e-7), edge
        # By the log of each probability, since a tiny one magnifies the rounding of both.
        units = np.r_[np.ones(5), parameters[5:], 1][: 8 + len(smooth)]
        ours, theirs = (np.hstack(each) * units for each in (slopes, their_slopes))
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9 * n_tips, err_msg=edge)


@pytest.mark.parametrize(
    ("index", "bad"),
    [(0, -1), (1, np.inf), (2, -1), (2, np.nan), (3, 0), (3, 1.5), (4, 0), (4, 2), (5, -1), (6, 9)],
)
def test_a_parameter_out_of_range_is_impossible(index, bad):
    x = pytensor.shared(np.array([0.3, 0.2, 0.1, 0.5, 0.5, 3, 12]))
    events = bd.MassExtinctions([2], [x[3]])
    rate = bd.Piecewise([x[0], x[1]], [x[5]])
    process = bd.BirthDeath(rate, x[2], mass_extinctions=events, sampling=x[4])
    tree = bd.ReconstructedTree.dist(process, n_tips=8, origin_age=x[6], start="stem")
    density = pm.logp(tree, TREE.ages)
    assert has_loop(density)
    assert np.isfinite(value(density))
    x.set_value(np.where(np.arange(7) == index, bad, x.get_value()))
    assert value(density) == -np.inf


@pytest.mark.parametrize(
    "ages", [TREE.ages[::-1], TREE.ages[1:], TREE.ages * 0.9, np.r_[-1, TREE.ages[1:]]]
)
def test_ages_that_the_process_cannot_give_are_impossible(ages):
    tree = bd.ReconstructedTree.dist(bd.BirthDeath(0.3, 0.1), n_tips=8, origin_age=10)
    assert value(pm.logp(tree, ages)) == -np.inf


def one_of_each(x):
    """It uses a variable twice, and one survival for two events."""
    events = bd.MassExtinctions([5, 1.5], x[3])
    return bd.BirthDeath(bd.Piecewise(x[:2], [3]), x[2], mass_extinctions=events, sampling=x[3])


@pytest.mark.slow
def test_second_derivatives_are_those_of_the_expression():
    x, point = pt.vector(shape=(4,)), np.array([0.3, 0.5, 0.1, 0.6])
    found, expected = (
        numpy_function([x], [pt.grad(pt.grad(y**2, x) @ np.arange(1.0, 5), x)])(point)[0]
        for y in (one_of_each(x).log_density(TREE), expression(one_of_each(x), TREE))
    )
    assert np.all(expected != 0)
    assert_allclose(found, expected, rtol=1e-9)


def test_jax_gets_the_expression():
    x, point = pt.vector(shape=(4,)), np.array([0.3, 0.5, 0.1, 0.6])
    density = one_of_each(x).log_density(TREE)
    outputs = [density, pt.grad(density, x)]
    rewrite = pytensor.compile.optdb.query("+jax")
    graph = pytensor.graph.FunctionGraph([x], outputs, clone=True)
    rewrite.rewrite(graph)
    assert not has_loop(*graph.outputs)
    found = numpy_function(graph.inputs, graph.outputs)(point)
    assert_allclose(np.hstack(found), np.hstack(numpy_function([x], outputs)(point)), rtol=1e-11)


@pytest.mark.slow
def test_the_default_backend_runs_it_on_strided_values_and_after_pickling():
    x, point = pt.vector(shape=(4,)), np.array([0.6, 0.1, 0.5, 0.3])
    process = one_of_each(x[::-1])
    found, expected = (
        pytensor.function([x], [y, pt.grad(y, x)], mode=mode)
        for y, mode in ((process.log_density(TREE), None), (expression(process, TREE), UNCOMPILED))
    )
    assert has_loop(*found.maker.fgraph.outputs)
    for function in found, pickle.loads(pickle.dumps(found)):
        assert_allclose(np.hstack(function(point)), np.hstack(expected(point)), rtol=1e-11)


def test_an_unknown_age_has_no_gradient():
    age = pt.scalar()
    with pytest.raises(NullTypeGradError, match="jumps when an abrupt"):
        pt.grad(bd.BirthDeath(bd.Piecewise([0.2, 0.3], [age])).log_density(TREE), age)


def test_two_trees_under_one_process_keep_their_own_densities():
    process, other = bd.BirthDeath(pytensor.shared(0.3), 0.1), bd.DatedTree(TREE.ages**1.1)
    found = numpy_function([], [process.log_density(tree) for tree in (TREE, other)])()
    assert_allclose(found, [value(expression(process, tree)) for tree in (TREE, other)])


@pytest.mark.parametrize(
    "process",
    [
        bd.BirthDeath(np.array([0.2, 0.3])),
        bd.BirthDeath(0.3, mass_extinctions=bd.MassExtinctions(2, 0.5, duration=1)),
        bd.BirthDeath(0.3, sampling=bd.DiversifiedSampling([20, 30])),
        bd.BirthDeath(0.3, sampling=bd.DiversifiedSampling(pytensor.shared(20.0))),
    ],
    ids=["batch", "gradual", "batch of schemes", "variable scheme"],
)
def test_other_processes_keep_the_expression(process):
    assert not has_loop(process.log_density(TREE))


@pytest.mark.parametrize("mode", [None, UNCOMPILED], ids=["default backend", "uncompiled"])
@pytest.mark.slow
def test_the_clades_of_a_model_become_one_operation_with_the_same_derivatives(mode):
    x, point = pt.matrix(shape=(4, 3)), np.random.default_rng(0).uniform(0.1, 0.9, (4, 3))
    rates, deaths = x[:, :2], x[:, 2]
    clades = [
        (
            bd.BirthDeath(
                bd.Piecewise(rates[k], [1.0 + k]),
                deaths[3 - k],
                mass_extinctions=bd.MassExtinctions([2.5], [x[k, 0] * x[k, 1]]),
                sampling=deaths[0],
            ),
            bd.DatedTree(TREE.ages[k:] * (1 + k / 10)),
        )
        for k in range(4)
    ]
    joined = rewrite_pregrad(x.sum() + sum(p.log_density(tree) for p, tree in clades))
    defined = x.sum() + sum(expression(*clade) for clade in clades)
    loops = {y.owner.op for y in ancestors([joined]) if y.owner and has_loop(y)}
    assert [len(op.sources) for op in loops if isinstance(op, StepwiseDensity)] == [4]

    found = pytensor.function([x], [joined, pt.grad(joined, x)], mode=mode)(point)
    expected = numpy_function([x], [defined, pt.grad(defined, x)])(point)
    assert_allclose(np.concatenate(found, axis=None), np.concatenate(expected, axis=None))
    if mode is not None:
        second = [pt.grad(pt.grad(y, x).sum(), x) for y in (joined, defined)]
        assert_allclose(*numpy_function([x], second)(point), rtol=1e-8)
