"""The 120 reference densities, and their gradients, uncompiled and on both compiled backends.

Compiling a graph for every case would take an hour. The compiled tests therefore share one
graph in which the tree, the events and the choice of density are all inputs. Each generation
of PyMC tests its default backend, and the other too if BIRTHDEATH_ALL_BACKENDS is set.
"""

import itertools
import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytensor.graph.rewriting.utils import rewrite_graph
from twin import UNCOMPILED, expression
from twin import value as uncompiled

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.loop.op import StepwiseDensity

CASES = json.loads((Path(__file__).parents[1] / "data" / "densities.json").read_text())
OPTIONS = list(
    itertools.product(
        ["crown", "stem"],
        ["none", "survival", "tips"],
        ["ages", "oriented_tree", "labeled_history"],
    )
)
BACKENDS = {"c": pytensor.compile.mode.Mode(linker="cvm", optimizer="fast_run"), "numba": "NUMBA"}
if not os.environ.get("BIRTHDEATH_ALL_BACKENDS"):
    del BACKENDS["numba" if pm.__version__.startswith("5.") else "c"]
NEVER = 1e12

pytestmark = pytest.mark.filterwarnings("ignore:.*older than the origin")


def label(case):
    return "-".join(case[key] for key in ("name", "start", "condition"))


def tree_of(case, request):
    if "ages" in case:
        return bd.DatedTree(case["ages"], stem_age=case.get("stem_age"))
    tree = bd.read_tree(request.getfixturevalue("real_trees") / Path(case["tree"]).name)
    return tree.with_stem_age(case.get("stem_age"))


def kind_of(case):
    if "diversified_species" in case:
        return "diversified"
    return "smooth" if "slope" in case["speciation"] else "stepwise"


def numbers_of(case):
    """Ten parameters (three for each rate, three survivals, sampling), and seven event ages."""
    parameters, ages = [], []
    for rate in case["speciation"], case["extinction"]:
        if kind_of(case) == "smooth":
            parameters += [rate.get("present", 0), rate.get("slope", 0), rate.get("floor", 0)]
        else:
            parameters += [*rate["values"], 1, 1][:3]
        ages += [*rate.get("shift_ages", []), NEVER, NEVER][:2]
    events = case.get("mass_extinctions", {"ages": [], "survival": []})
    parameters += [*events["survival"], 0.5, 0.5, 0.5][:3]
    parameters.append(case.get("sampling", 1))
    ages += [*events["ages"], NEVER, NEVER, NEVER][:3]
    return np.array(parameters, dtype=float), np.array(ages, dtype=float)


def process_of(kind, x, ages):
    if kind == "smooth":
        rates = [
            bd.ExponentialRate(x[0], x[1], floor=x[2]),
            lambda age: x[5] + x[3] * pt.exp(x[4] * age),
        ]
    else:
        rates = [bd.Piecewise(x[:3], ages[:2]), bd.Piecewise(x[3:6], ages[2:4])]
    sampling = bd.DiversifiedSampling(40) if kind == "diversified" else x[9]
    events = bd.MassExtinctions(ages[4:], x[6:9])
    return bd.BirthDeath(*rates, mass_extinctions=events, sampling=sampling)


@cache
def every_option():
    x, events = pt.vector(shape=(10,)), pt.vector(shape=(7,))
    ages, origin, choice = pt.vector(), pt.scalar(), pt.lscalar()
    process = process_of("stepwise", x, events)
    value = 0
    for index, (start, condition, of) in enumerate(OPTIONS):
        options = {"start": start, "condition": condition, "of": of}
        tree = bd.ReconstructedTree.dist(
            process, n_tips=ages.shape[0] + 1, origin_age=origin, **options
        )
        value += pt.switch(pt.eq(choice, index), pm.logp(tree, ages), 0)
    value = rewrite_graph(value, include=["merge"])  # So that the gradients share their work.
    return [x, events, ages, origin, choice], [value, pt.grad(value, x)]


@cache
def shared_graph(backend):
    return pytensor.function(*every_option(), mode=BACKENDS[backend])


def check(function, x, expected, crown_age):
    value, gradient = function(x)
    assert value == pytest.approx(expected, rel=1e-9, abs=1e-12)
    assert np.isfinite(gradient).all()
    for index in range(len(x)):
        # One-sided and of second order, so as not to leave the range at 0 or 1.
        step = 1e-5 * (-abs(x[index]) if index > 5 else abs(x[index]) or 1 / crown_age)
        near, far = (function(x + k * step * np.eye(len(x))[index])[0] for k in (1, 2))
        difference = (4 * near - 3 * value - far) / (2 * step)
        rounding = 1e-13 * max(abs(value), 100) / abs(step)
        assert gradient[index] == pytest.approx(difference, rel=1e-6, abs=rounding), index


def density_of(case, tree, process):
    return process.log_density(tree, **{key: case[key] for key in ("start", "condition", "of")})


def own_graph(case, tree, mode):
    x = pt.vector(shape=(10,))
    value = density_of(case, tree, process_of(kind_of(case), x, numbers_of(case)[1]))
    return pytensor.function([x], [value, pt.grad(value, x)], mode=mode)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_with_fixed_event_ages(case, request):
    tree = tree_of(case, request)
    x, events = numbers_of(case)
    options = {key: case[key] for key in ("start", "condition", "of")}
    found = uncompiled(expression(process_of(kind_of(case), x, events), tree, **options))
    assert found == pytest.approx(case["log_density"], rel=1e-9, abs=1e-12)
    function = own_graph(case, tree, UNCOMPILED)
    has_loop = any(isinstance(x.op, StepwiseDensity) for x in function.maker.fgraph.apply_nodes)
    assert has_loop
    with np.errstate(all="ignore"):
        check(function, x, case["log_density"], tree.crown_age)


@pytest.mark.parametrize("case", [c for c in CASES if kind_of(c) == "stepwise"], ids=label)
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.long
def test_compiled(case, backend, request):
    tree = tree_of(case, request)
    x, events = numbers_of(case)
    origin = tree.crown_age if case["start"] == "crown" else tree.stem_age
    choice = OPTIONS.index((case["start"], case["condition"], case["of"]))
    graph = shared_graph(backend)
    check(lambda x: graph(x, events, tree.ages, origin, choice), x, case["log_density"], origin)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["shifts-mass-extinctions", "smooth-rates"])
@pytest.mark.slow
@pytest.mark.long_cases("smooth")
def test_compiled_with_fixed_event_ages(backend, name, request):
    case = next(case for case in CASES if case["name"] == name)
    tree = tree_of(case, request)
    function = own_graph(case, tree, BACKENDS[backend])
    check(function, numbers_of(case)[0], case["log_density"], tree.crown_age)


rates = st.lists(st.floats(-8, 3).map(lambda power: 10**power), min_size=3, max_size=3)


@pytest.mark.parametrize("backend", BACKENDS)
@settings(max_examples=300)
@given(births=rates, deaths=rates, tie=st.sampled_from(["free", "critical", "pure birth"]))
@example(births=[1e3] * 3, deaths=[1e-8] * 3, tie="free")
@example(births=[1e-8] * 3, deaths=[1e3] * 3, tie="free")
@example(births=[1e3, 1e-8, 1e3], deaths=[1e-8, 1e3, 1e-8], tie="free")
@pytest.mark.long
def test_gradients_stay_finite(backend, births, deaths, tie):
    deaths = {"free": deaths, "critical": births, "pure birth": [0, 0, 0]}[tie]
    x = np.array([*births, *deaths, 0.3, 1e-6, 1, 0.5])
    events = np.array([15, 100, 15, 100, 66, 200, 250])
    ages = np.array([0, 1e-6, 1, 15, 60, 200, 250])
    for choice in range(0, len(OPTIONS), 3):
        origin = 250 if OPTIONS[choice][0] == "crown" else 300
        value, gradient = shared_graph(backend)(x, events, ages, origin, choice)
        assert np.isfinite([value, *gradient]).all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("vanishing", [0.0, 5e-324, 1e-310])
@pytest.mark.slow
def test_a_rate_that_underflows_matters_only_where_there_are_nodes(backend, vanishing):
    graph = shared_graph(backend)
    events = np.array([4, 6, *[NEVER] * 5])

    def at(middle_rate, ages):
        x = np.array([0.3, middle_rate, 0.2, 0.1, 1, 1, 1, 1, 1, 1])
        return graph(x, events, np.array(ages, dtype=float), 10, 3)

    value, gradient = at(vanishing, [1, 7, 10])
    assert value == pytest.approx(at(1e-14, [1, 7, 10])[0], rel=1e-12)
    assert np.isfinite(gradient).all()
    assert at(vanishing, [1, 5, 10])[0] == -np.inf


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("index", "bad"), [(0, -0.3), (2, -0.3), (3, -0.1), (0, np.nan), (6, 1.5), (6, 0), (9, 1.1)]
)
@pytest.mark.slow
def test_a_parameter_out_of_range_is_impossible(backend, index, bad):
    x = np.array([0.3, 0.3, 0.3, 0.1, 0.1, 0.1, 0.5, 0.5, 0.5, 0.5])
    rest = np.array([4.0, 20, 2, 3, 5, 6, 7]), np.array([1.0, 7, 10]), 10, 3
    assert np.isfinite(shared_graph(backend)(x, *rest)[0])
    x[index] = bad
    assert shared_graph(backend)(x, *rest)[0] == -np.inf
