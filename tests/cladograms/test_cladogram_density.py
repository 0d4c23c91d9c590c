"""A cladogram's likelihood against the reference values, today's densities and closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from twin import UNCOMPILED, value

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.base import UnsupportedError

CASES = json.loads((Path(__file__).parents[1] / "data/cladogram_probabilities.json").read_text())
RATES = "speciation", "extinction", "fossilization"

pytestmark = pytest.mark.filterwarnings("ignore:.*older than the origin")


def cladogram_of(case, request):
    ranges = dict(case.get("ranges", {}))
    options = {"root_age": ranges.pop("root", None), "ancestors": case.get("ancestors", True)}
    if "newick" in case:
        return bd.read_cladogram(case["newick"], ranges, stem_age=case.get("stem_age"), **options)
    shared = request.getfixturevalue("fossil_trees").parent
    rows = [x.split("\t") for x in (shared / case["ranges_file"]).read_text().splitlines()[1:]]
    living = [name for name, oldest, _ in rows if float(oldest) == 0]
    return bd.read_cladogram(
        shared / case["tree"], shared / case["ranges_file"], living=living, **options
    )


def process_of(case, resolution=1, number=lambda x: x):
    def rate(given):
        if not isinstance(given, dict):
            return number(given)
        return bd.Piecewise(number(given["values"]), given["shift_ages"])

    events = case.get("mass_extinctions")
    return bd.BirthDeath(
        **{name: rate(case.get(name, 0)) for name in RATES},
        mass_extinctions=events and bd.MassExtinctions(events["ages"], number(events["survival"])),
        sampling=number(case["sampling"]),
        removal=number(case.get("removal", 0)),
        resolution=resolution,
    )


def density(process, tree, case):
    options = {name: case[name] for name in ("start", "condition")}
    return process.log_density(tree, of="labeled_history", **options)


@pytest.mark.parametrize("reference", CASES, ids=lambda x: x["name"])
def test_reference_value(reference, request):
    case, expected = reference["case"], reference["log_probability"]
    tree = cladogram_of(case, request)
    assert value(density(process_of(case), tree, case)) == pytest.approx(expected, abs=1e-4)
    assert value(density(process_of(case, 4), tree, case)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("reference", CASES[:40:2] + CASES[40:41], ids=lambda x: x["name"])
def test_the_gradient_is_that_of_finite_differences(reference, request):
    case, inputs = reference["case"], {}

    def number(given):
        """Each number that is inside its range becomes a variable."""
        if np.isin(given, [0, 1]).any():
            return given
        inputs[variable := pt.tensor(shape=np.shape(given))] = np.array(given, dtype=float)
        return variable

    found = density(process_of(case, 2, number), cladogram_of(case, request), case)
    function = pytensor.function(list(inputs), [found, *pt.grad(found, list(inputs))], UNCOMPILED)
    point = list(inputs.values())
    for index, gradient in enumerate(function(*point)[1:]):
        for place in np.ndindex(gradient.shape):
            ends = []
            for step in 1e-5, -1e-5:
                moved = [x.copy() for x in point]
                moved[index][place] *= 1 + step
                ends.append(function(*moved)[0])
            by_log = gradient[place] * point[index][place]
            assert by_log == pytest.approx((ends[0] - ends[1]) / 2e-5, abs=1e-5)


@pytest.mark.parametrize("of", ["ages", "oriented_tree", "labeled_history"])
@pytest.mark.parametrize("condition", ["none", "sampled", "survival", "living"])
@pytest.mark.parametrize("start", ["crown", "stem"])
def test_with_exact_ages_it_is_the_density_of_the_dated_tree(start, condition, of):
    text = "((((A:4,B:4):2,F:0):1,(C:5,G:2):2):3,(D:7,H:2.5):3):2;"
    tree = bd.read_tree(text, fossils=True)
    process = bd.BirthDeath(
        bd.Piecewise([0.3, 0.5], [4.0]),  # A node and a fossil lie exactly on the events.
        0.2,
        mass_extinctions=bd.MassExtinctions(4.5, 0.4),
        fossilization=0.1,
        removal=0.3,
        sampling=0.7,
    )
    options = {"start": start, "condition": condition, "of": of}
    with pytest.warns(bd.TreeWarning, match="exactly on it"):
        expected = value(process.log_density(tree, **options))
    assert value(process.log_density(tree.with_ranges({}), **options)) == pytest.approx(expected)


def slopes(build, *point, step=1e-5):
    """The gradient of a function of some scalars, and its finite differences."""
    inputs = [pt.dscalar() for _ in point]
    found = build(*inputs)
    function = pytensor.function(inputs, [found, *pt.grad(found, inputs)], UNCOMPILED)
    moved = [np.add(point, sign * step * np.eye(len(point))) for sign in (1, -1)]
    ends = np.array([[function(*x)[0] for x in rows] for rows in moved])
    return function(*point)[1:], (ends[0] - ends[1]) / (2 * step)


def with_three_fossils(**options):
    ranges = {"F": (1, 4), "G": (2, 3), "H": (0.5, 3.5), "z": pm.LogNormal.dist(0.5, 0.4) + 3}
    return bd.read_cladogram("(((A,F)x,(G,H)y)z,B);", ranges, **options)


@pytest.mark.parametrize("condition", ["none", "sampled", "survival", "living"])
@pytest.mark.parametrize(
    "origin", [{"root_age": (0, 9)}, {"root_age": 7}, {"stem_age": 9}], ids=str
)
def test_the_gradient_in_the_ages_of_events_is_that_of_finite_differences(condition, origin):
    tree, start = with_three_fossils(**origin), "stem" if "stem_age" in origin else "crown"

    def build(first, second, shift, both):
        return bd.BirthDeath(
            bd.Piecewise([0.5, 0.2, 0.7], [both, shift]),
            bd.Piecewise([0.1, 0.4], [both]),
            fossilization=bd.Piecewise([0.3, 0.6], [shift + 0.3]),
            mass_extinctions=bd.MassExtinctions([first, second], [0.3, 0.6]),
            sampling=0.7,
            removal=0.2,
            resolution=2,
        ).log_density(tree, start=start, condition=condition)

    gradient, differences = slopes(build, 4.6, 1.3, 2.4, 3.7)
    assert_allclose(gradient, differences, atol=1e-6)
    assert np.abs(gradient).min() > 1e-3


def test_an_event_that_could_pass_an_exact_age_has_no_gradient():
    tree = bd.read_cladogram("((A,F),B);", {"F": 2}, root_age=(0, 9))
    events = bd.MassExtinctions(age := pt.dscalar(), 0.3)
    process = bd.BirthDeath(0.3, 0.2, fossilization=0.1, mass_extinctions=events)
    with pytest.raises(pytensor.gradient.NullTypeGradError, match="jumps"):
        pt.grad(process.log_density(tree), age)


SMOOTH = {
    "exponential": lambda x: {"speciation": bd.ExponentialRate(0.4, x / 10)},
    "function": lambda x: {"fossilization": lambda age: 0.3 + 0.2 * pt.sin(age * x / 2)},
    "gradual shift": lambda x: {"extinction": bd.Piecewise([0.1, 0.5], [x], duration=1.5)},
    "gradual event": lambda x: {"mass_extinctions": bd.MassExtinctions(x, 0.2, duration=0.7)},
    "both": lambda x: SMOOTH["exponential"](x) | SMOOTH["gradual event"](x),
    "abrupt event": lambda x: (
        SMOOTH["exponential"](x) | {"mass_extinctions": bd.MassExtinctions(2.5, x / 10)}
    ),
}


def smooth(name, x):
    usual = {"speciation": 0.4, "extinction": 0.2, "fossilization": 0.3, "removal": 0.2}
    return bd.BirthDeath(**usual | SMOOTH[name](x), sampling=0.8)


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_rates_with_exact_ages_give_the_density_of_the_dated_tree(name):
    tree = bd.read_tree("((((A:4,B:4):2,F:0):1,(C:5,G:2):2):3,(D:7,H:2.2):3);", fossils=True)
    process = smooth(name, 2.2)
    found, expected = (value(process.log_density(x)) for x in (tree.with_ranges({}), tree))
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_rates_are_the_limit_of_many_steps_and_have_a_gradient(name):
    tree, process = with_three_fossils(root_age=(0, 9)), smooth(name, 2.2)
    edges = np.linspace(0, 9, 1801)
    middles = pt.constant((edges[1:] + edges[:-1]) / 2)
    rates = [value(getattr(process, x)._at(middles)) + np.zeros(1800) for x in RATES]
    events = process.mass_extinctions
    if name in ("gradual event", "both"):
        rates[1], events = rates[1] - (abs(middles.data - 2.2) < 0.35) * np.log(0.2) / 0.7, None
    steps = {key: bd.Piecewise(x, edges[1:-1]) for key, x in zip(RATES, rates, strict=True)}
    twin = bd.BirthDeath(**steps, mass_extinctions=events, sampling=0.8, removal=0.2)
    assert value(process.log_density(tree)) == pytest.approx(
        value(twin.log_density(tree)), abs=2e-5
    )
    assert_allclose(*slopes(lambda x: smooth(name, x).log_density(tree), 2.2), atol=1e-4)


DENSITIES = {
    "lognormal": (lambda: pm.LogNormal.dist(0, 1) + 2, stats.lognorm(1, 2)),
    "exponential": (lambda: pm.Exponential.dist(2) + 1, stats.expon(1, 0.5)),
    "gamma": (lambda: pm.Gamma.dist(2, 1), stats.gamma(2)),
    "singular": (lambda: pm.Gamma.dist(0.7, 1) + 1, stats.gamma(0.7, 1)),
    "narrow": (lambda: pm.Normal.dist(7, 0.01), stats.norm(7, 0.01)),
    "wide": (lambda: pm.Normal.dist(3, 2), stats.norm(3, 2)),
    "uniform": (lambda: pm.Uniform.dist(2, 5), stats.uniform(2, 3)),
    "heavy": (lambda: pm.HalfCauchy.dist(1) + 4, stats.halfcauchy(4)),
}


@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize("rate", [0.2, 4])
def test_a_calibration_density_weights_the_dated_trees(name, rate):
    """A Yule tree of three tips, with the crown 9 and the node x, has the density below."""
    dist, twin = DENSITIES[name]
    tree = bd.read_cladogram("((A,B)x,C);", {"x": dist()}, root_age=9)
    expected = twin.expect(
        lambda x: 4 / 6 * rate * np.exp(-rate * x),
        lb=max(twin.ppf(1e-300), 0),
        ub=min(twin.isf(1e-300), 9),
        epsabs=0,
        epsrel=1e-9,
        limit=200,
    )
    found = value(bd.BirthDeath(rate).log_density(tree))
    assert found == pytest.approx(np.log(expected) - 18 * rate, abs=1e-5)


def test_a_calibration_far_from_where_the_rates_put_the_node():
    """The rate pulls a normal density twenty deviations from its mean."""
    tree = bd.read_cladogram("((A,B)x,C);", {"x": pm.Normal.dist(30, 1)}, root_age=40)
    expected = np.log(4 / 6 * 20) - 80 * 20 - 20 * 30 + 20**2 / 2
    errors = [value(bd.BirthDeath(20, resolution=k).log_density(tree)) - expected for k in (1, 2)]
    assert abs(errors[0]) < 1e-3 or abs(errors[0] - errors[1]) > 1e-3
    assert abs(errors[1]) < 1e-4


def test_a_density_on_the_root_bounds_it_and_a_uniform_one_is_a_range():
    process = bd.BirthDeath(0.3, 0.2, fossilization=0.2)
    found = [
        value(process.log_density(bd.read_cladogram("((A,F)x,B);", {"F": 2.5, "x": x}, root_age=9)))
        for x in (pm.Uniform.dist(2, 6), (2, 6))
    ]
    assert found[0] == pytest.approx(found[1] - np.log(4))
    tree = bd.read_cladogram("(A,B);", root_age=pm.Exponential.dist(0.5) + 3)
    assert tree.crown_age == pytest.approx(3 + 2 * np.log(1e6), rel=0.01)
    assert value(bd.BirthDeath(0.1).log_density(tree)) == pytest.approx(np.log(0.5 / 0.7) - 0.6)


def ladder(n_tips):
    return "(" * (n_tips - 1) + "t0," + ",".join(f"t{k})" for k in range(1, n_tips)) + ";"


def balanced(first, n_tips):
    half = n_tips // 2
    return (
        f"({balanced(first, half)},{balanced(first + half, n_tips - half)})"
        if half
        else f"t{first}"
    )


@pytest.mark.parametrize("rate", [0.001, 0.7, 3])
@pytest.mark.parametrize(
    "text", [ladder(1000), balanced(0, 5000) + ";"], ids=["ladder", "balanced"]
)
@pytest.mark.slow
def test_large_trees_under_rates_that_do_and_do_not_suit_them(text, rate):
    """Given its size, a Yule tree has the chance 2^(n-1) / n! / Π (tips - 1) over its nodes."""
    tree = bd.read_cladogram(text, root_age=10)
    n_tips, sizes = tree.n_tips, tree._topology.n_tips_below
    shape = (
        (n_tips - 1) * math.log(2) - math.lgamma(n_tips + 1) - np.log(sizes[sizes > 1] - 1).sum()
    )
    expected = shape + stats.nbinom.logpmf(n_tips - 2, 2, math.exp(-10 * rate))
    errors = [
        abs(value(bd.BirthDeath(rate, resolution=k).log_density(tree)) - expected) for k in (1, 2)
    ]
    assert errors[0] < 1e-3
    assert errors[1] < 1e-5


def test_a_clade_that_was_wiped_out_is_the_limit_of_one_that_nearly_was():
    tree = bd.read_cladogram(
        "((A,B),C);", {"A": (6, 8), "B": (5.5, 7), "C": (7, 9)}, root_age=(0, 15)
    )
    found = [
        value(bd.BirthDeath(0.3, 0.2, fossilization=0.2, mass_extinctions=events).log_density(tree))
        for events in (bd.MassExtinctions(5, survival) for survival in (0, 1e-12))
    ]
    assert_allclose(*found, rtol=1e-10)


@pytest.mark.parametrize(
    ("process", "options", "words"),
    [
        (lambda: bd.BirthDeath(0.3, removal=bd.Piecewise([0, 1], [2])), {}, "one probability of"),
        (lambda: bd.BirthDeath([0.3, 0.4]), {}, "takes one process"),
        (lambda: bd.BirthDeath(0.3, sampling=bd.DiversifiedSampling(9)), {}, "one probability"),
        (lambda: bd.BirthDeath(0.3), {"condition": "tips"}, "given its number of tips"),
        (lambda: bd.BirthDeath(0.3), {"of": "oriented_tree"}, "not oriented"),
    ],
)
def test_what_cannot_be_combined_is_refused_with_the_reason(process, options, words):
    with pytest.raises(UnsupportedError, match=words):
        process().log_density(bd.read_cladogram("((A,B),C);", root_age=5), **options)
