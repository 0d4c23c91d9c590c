"""The density of a tree whose clades have processes of their own."""

import json
import math
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from twin import UNCOMPILED, value

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.term import term_of

CASES = json.loads((Path(__file__).parents[1] / "data/clade_densities.json").read_text())
CETACEANS = bd.example_tree("cetaceans")
FAMILIES = {f"family_{k}": x["tips"] for k, x in enumerate(CASES[0]["case"]["clades"])}
SMALL = bd.read_tree("((((A:1,B:1)x:2,C:3)y:2,D:5):2,(E:4,F:4):3):1;")

pytestmark = pytest.mark.filterwarnings("ignore:.*older than the origin")


def process_of(given):
    def rate(x):
        return bd.Piecewise(x["values"], x["shift_ages"]) if isinstance(x, dict) else x

    events = given.get("mass_extinctions")
    return bd.BirthDeath(
        rate(given["speciation"]),
        rate(given["extinction"]),
        mass_extinctions=events and bd.MassExtinctions(events["ages"], events["survival"]),
        sampling=given.get("sampling", 1),
    )


def density_of(case, tree, of="oriented_tree"):
    clades = {
        f"clade_{k}": bd.CladeShift(x["tips"], process_of(x), x["at"])
        for k, x in enumerate(case["clades"])
    }
    options = {"condition": case["condition"], "of": of, "clades": clades}
    return process_of(case["backbone"]).log_density(tree, **options)


@pytest.mark.parametrize("reference", CASES, ids=lambda x: x["name"])
def test_reference_value_by_the_loops_and_by_the_expression(reference, real_trees):
    found = density_of(reference["case"], bd.read_tree(real_trees / "rpanda_cetacea.nwk"))
    for each in found, term_of(found).expression():
        assert value(each) == pytest.approx(reference["log_density"], abs=1e-9)


def test_the_density_of_the_ages_is_that_of_diversitree(real_trees):
    found = density_of(CASES[1]["case"], bd.read_tree(real_trees / "rpanda_cetacea.nwk"), "ages")
    assert value(found) == pytest.approx(33.6020433367, abs=1e-9)


@pytest.mark.parametrize("reference", CASES, ids=lambda x: x["name"])
def test_reference_value_on_the_example_whose_ages_are_rounded(reference):
    found = value(density_of(reference["case"], CETACEANS))
    assert found == pytest.approx(reference["log_density"], abs=1e-4)


@pytest.mark.parametrize("of", ["ages", "labeled_history"])
@pytest.mark.parametrize(("start", "condition"), [("crown", "survival"), ("stem", "none")])
@pytest.mark.parametrize(
    "speciation", [bd.Piecewise([0.3, 0.5], [2]), bd.ExponentialRate(0.3, 0.1)]
)
def test_with_equal_processes_it_is_the_density_of_the_whole_tree(speciation, start, condition, of):
    events = bd.MassExtinctions([2.5, 4.5], [0.3, 0.5])
    process = bd.BirthDeath(speciation, 0.2, mass_extinctions=events, sampling=0.7)
    places = {"x": "crown", "y": 4.7, ("D",): "stem", ("E", "F"): "stem"}
    clades = {f"c{k}": bd.CladeShift(x, process, at) for k, (x, at) in enumerate(places.items())}
    options = {"start": start, "condition": condition, "of": of}
    found = value(process.log_density(SMALL, clades=clades, **options))
    assert found == pytest.approx(value(process.log_density(SMALL, **options)), abs=1e-9)


def test_pure_birth_is_the_rates_times_the_lengths_of_their_branches():
    clades = {
        "inner": bd.CladeShift(["A", "B"], bd.BirthDeath(0.7), 1.5),
        "outer": bd.CladeShift("y", bd.BirthDeath(0.4)),
    }
    found = value(bd.BirthDeath(0.1).log_density(SMALL, of="oriented_tree", clades=clades))
    expected = math.log(0.7 * 0.4 * 0.1**2) - 0.7 * 2.5 - 0.4 * 6.5 - 0.1 * 18
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("smooth", [False, True])
def test_the_gradient_in_shared_rates_and_the_age_of_a_shift(smooth):
    inputs = [pt.dscalar() for _ in range(4)]
    own = bd.ExponentialRate(inputs[1], -0.2) if smooth else inputs[1]
    clade = bd.CladeShift("y", bd.BirthDeath(own, inputs[2], sampling=0.6), inputs[3])
    found = bd.BirthDeath(inputs[0], inputs[2]).log_density(SMALL, clades={"y": clade})
    function = pytensor.function(inputs, [found, *pt.grad(found, inputs)], UNCOMPILED)
    point = np.array([0.2, 0.6, 0.15, 4.0])
    ends = [[function(*x)[0] for x in point + step * np.eye(4)] for step in (1e-5, -1e-5)]
    assert_allclose(function(*point)[1:], np.subtract(*ends) / 2e-5, atol=1e-7)
    for outside in [0.2, 0.6, 0.15, 2.9], [0.2, 0.6, 0.15, 5.1], [-0.2, 0.6, 0.15, 4]:
        assert function(*outside)[0] == -np.inf


def test_a_variable_has_that_density_and_so_has_a_copy_with_other_numbers():
    def clades(rate):
        return {"y": bd.CladeShift("y", bd.BirthDeath(rate, 0.1), "crown")}

    with pm.Model() as model:
        shifts = clades(pm.Flat("rate"))
        bd.ReconstructedTree("tree", bd.BirthDeath(0.2), observed=SMALL, clades=shifts)
    expected = value(bd.BirthDeath(0.2).log_density(SMALL, clades=clades(0.5)))
    assert model.compile_logp(mode=UNCOMPILED)({"rate": 0.5}) == pytest.approx(expected)
    assert pm.do(model, {"rate": 0.5}).compile_logp(mode=UNCOMPILED)({}) == pytest.approx(expected)


OWN = bd.BirthDeath(0.4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"clades": {"a": bd.CladeShift(["A", "E"], OWN)}}, "'a' is the whole tree"),
        ({"clades": {"a": bd.CladeShift(["A", "Z"], OWN)}}, "'a'.*no tip labelled 'Z'"),
        ({"clades": {"a": bd.CladeShift("x", OWN), "b": bd.CladeShift(["A", "B"], OWN)}}, "same"),
        ({"clades": {"a": bd.CladeShift("x", OWN, 3.5)}}, "crown at 1 and its stem at 3"),
        ({"clades": {"backbone": bd.CladeShift("x", OWN)}}, "not 'backbone'"),
        ({"clades": {"a": ["A", "B"]}}, "to bd.CladeShift"),
        ({"clades": {"a": bd.CladeShift("x", bd.BirthDeath([0.1, 0.2]))}}, "not a batch"),
        (
            {"clades": {"a": bd.CladeShift("x", bd.BirthDeath(1, fossilization=1))}},
            "living species",
        ),
        (
            {
                "clades": {
                    "a": bd.CladeShift("x", bd.BirthDeath(1, sampling=bd.DiversifiedSampling(9)))
                }
            },
            "one probability",
        ),
        ({"tree": bd.DatedTree(SMALL.ages)}, "needs a topology"),
        ({"tree": bd.read_tree(SMALL.to_newick(), fossils=True)}, "not been checked"),
        ({"tree": SMALL.with_ranges({})}, "not been checked"),
        ({"condition": "tips"}, "number of tips"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        OWN.log_density(**{"tree": SMALL, "clades": {"a": bd.CladeShift("x", OWN)}} | arguments)


def test_observing_a_tree_and_its_clade_is_warned_of_and_disjoint_parts_are_not():
    def observe(*trees):
        with pm.Model():
            for index, tree in enumerate(trees):
                process = bd.BirthDeath(pm.LogNormal(f"rate_{index}"))
                bd.ReconstructedTree(f"tree_{index}", process, observed=tree)

    clade = SMALL.clade(["A", "C"])
    observe(SMALL.prune(["D", "E", "F"]), clade)
    for trees in (SMALL, clade), (clade, SMALL):
        with pytest.warns(UserWarning, match="count twice.*CladeShift"):
            observe(*trees)
