"""A cladogram's likelihood against the reference values, today's densities and closed forms."""

import json
import math
from pathlib import Path

import numpy as np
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
        (lambda: bd.BirthDeath(bd.ExponentialRate(0.3, 0.1)), {}, "use bd.Piecewise"),
        (lambda: bd.BirthDeath([0.3, 0.4]), {}, "takes one process"),
        (lambda: bd.BirthDeath(0.3, sampling=bd.DiversifiedSampling(9)), {}, "one probability"),
        (lambda: bd.BirthDeath(0.3), {"condition": "tips"}, "given its number of tips"),
        (lambda: bd.BirthDeath(0.3), {"of": "oriented_tree"}, "not oriented"),
    ],
)
def test_what_cannot_be_combined_is_refused_with_the_reason(process, options, words):
    with pytest.raises(UnsupportedError, match=words):
        process().log_density(bd.read_cladogram("((A,B),C);", root_age=5), **options)
