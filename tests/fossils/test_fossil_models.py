"""A tree with fossils in a model: what is refused, what is warned of, and copies of the model."""

import pickle

import numpy as np
import pymc as pm
import pytest
from fossil_twin import SMALL
from posteriors import draws_of
from pymc.model.transform.optimization import freeze_dims_and_data
from twin import UNCOMPILED, value

import pymc_birthdeath as bd

EXTINCT = bd.FossilTree([4.5, 6.0, 10.0], fossil_ages=[3.2, 3.3, 4.0, 5.2])
LIVING = bd.DatedTree(SMALL.ages)


def observe(tree=SMALL, options=None, extinction=0.1, **parts):
    with pm.Model() as model:
        parts = {"fossilization": 0.2} | parts
        process = bd.BirthDeath(pm.LogNormal("speciation", -1, 0.3), extinction, **parts)
        bd.ReconstructedTree("tree", process, observed=tree, **options or {})
    return model


def likelihood(model, speciation=0.3, **others):
    point = {"speciation_log__": np.log(speciation), **others}
    return model.datalogp.eval(point, mode=UNCOMPILED, on_unused_input="ignore")


def test_the_default_condition_is_sampled_and_survival_can_be_chosen():
    process = bd.BirthDeath(0.3, 0.1, fossilization=0.2)
    sampled, survival = (
        value(process.log_density(SMALL, condition=x)) for x in ("sampled", "survival")
    )
    assert value(process.log_density(SMALL)) == sampled != survival
    assert likelihood(observe()) == pytest.approx(sampled)
    assert likelihood(observe(options={"condition": "survival"})) == pytest.approx(survival)


@pytest.mark.parametrize("condition", ["sampled", "living"])
def test_without_fossils_the_new_conditions_are_survival(condition):
    process = bd.BirthDeath(0.3, 0.1)
    assert value(process.log_density(LIVING, condition=condition)) == value(
        process.log_density(LIVING)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fossilization": 0}, "6 fossils, and the process leaves none"),
        ({"removal": 1}, "3 sampled ancestors, but with a removal of 1"),
        ({"removal": 50}, "removal must be between 0 and 1, not 50. For 50%"),
        ({"removal": bd.Piecewise([0, 2], [3])}, "removal must be between 0 and 1"),
        ({"fossilization": -1}, "fossilization must be finite and not negative"),
        ({"sampling": 0}, "5 living tips, so sampling cannot be 0"),
        ({"extinction": 0}, "no extinction and complete sampling"),
        ({"sampling": bd.DiversifiedSampling(20)}, "cannot be combined with fossils"),
        ({"sampling": bd.CladeSampling([4], [2]), "fossilization": 0}, "cannot be combined with"),
        ({"fossilization": np.array([0.1, 0.2])}, "takes one process, not a batch"),
        ({"options": {"condition": "tips"}}, "'tips' cannot be combined with fossils"),
        ({"options": {"condition": "alive"}}, "Unknown condition 'alive'"),
        ({"tree": EXTINCT, "options": {"condition": "living"}}, "this tree has 0"),
        ({"tree": EXTINCT, "options": {"start": "stem"}}, "needs a stem age"),
        ({"tree": bd.FossilTree([4], ancestor_ages=[5])}, "older than the crown"),
        ({"tree": bd.FossilTree([], ancestor_ages=[5], stem_age=6)}, "no branching"),
        ({"options": {"start": "stem", "origin_age": 9}}, "younger than the crown"),
        (
            {"tree": None, "options": {"n_tips": 5, "origin_age": 3}},
            "needs one observed FossilTree",
        ),
        ({"mass_extinctions": bd.MassExtinctions([3], 0, duration=1)}, "survival must be above 0"),
    ],
)
def test_what_cannot_be_is_refused_with_the_reason(arguments, message):
    with pytest.raises(ValueError, match=message):
        observe(**arguments)


@pytest.mark.parametrize(
    "parts", [{"sampling": 0}, {"mass_extinctions": bd.MassExtinctions([3], 0)}]
)
def test_only_with_fossils_may_nothing_be_left(parts):
    with pytest.raises(ValueError, match="must be above 0"):
        bd.BirthDeath(0.3, 0.1, **parts)
    assert np.isfinite(likelihood(observe(EXTINCT, **parts)))


def test_the_distributions_of_living_species_refuse_the_tree():
    process = bd.BirthDeath(0.3, 0.1, fossilization=0.1)
    for kind in bd.NodeAge, bd.TipCount:
        with pm.Model(), pytest.raises(TypeError, match="not a FossilTree"):
            kind("data", process, observed=SMALL)
    with pytest.raises(TypeError, match="one at a time"):
        observe([SMALL, SMALL])


def many_tips(tips):
    return bd.FossilTree(np.linspace(10, 20, len(tips) + 1), fossil_ages=tips)


@pytest.mark.parametrize(
    ("tree", "parts", "quiet", "message"),
    [
        (many_tips(np.linspace(1, 9, 25)), {}, {"removal": 0.5}, "None of the tree's 25 fossils"),
        (
            many_tips([1, 5.2, 5.2, 5.2 + 1e-9]),
            {"mass_extinctions": bd.MassExtinctions([5], 0.3)},
            {"mass_extinctions": bd.MassExtinctions([4], 0.3)},
            "3 fossils share the age 5.2, beside the mass extinction at 5",
        ),
        (
            SMALL,
            {"mass_extinctions": bd.MassExtinctions([2.8], 0.3)},
            {"mass_extinctions": bd.MassExtinctions([2.79], 0.3)},
            "mass extinction at age 2.8 has 1 fossil exactly on it",
        ),
        (
            SMALL,
            {"fossilization": bd.Piecewise([0.1, 0.2], [4.4])},
            {"fossilization": bd.Piecewise([0.1, 0.2], [4.5])},
            "rate shift at age 4.4 has 1 fossil exactly on it",
        ),
        (SMALL, {"fossilization": bd.Piecewise([0.1, 0.2], [44])}, {}, "older than the origin"),
        (LIVING, {}, {"fossilization": 0}, "the tree has none"),
    ],
)
def test_a_doubt_is_a_warning_in_a_distribution_and_in_a_potential(tree, parts, quiet, message):
    with pytest.warns(bd.TreeWarning, match=message):
        observe(tree, **parts)
    with pytest.warns(bd.TreeWarning, match=message):
        bd.BirthDeath(0.3, 0.1, **{"fossilization": 0.2} | parts).log_density(tree)
    observe(tree, **quiet)


def test_survival_from_a_crown_with_an_extinct_side_is_warned_of():
    one_sided, both = (
        bd.read_tree(text, fossils=True, living=["A", "B"])
        for text in ("((A:1,B:1):2,C:1);", "((A:2,C:1):1,B:3);")
    )
    with pytest.warns(bd.TreeWarning, match="one side of this tree has none"):
        observe(one_sided, {"condition": "survival"})
    observe(both, {"condition": "survival"})


def test_pymc_says_that_it_cannot_draw_the_tree():
    model = observe()
    with pytest.raises(NotImplementedError, match=r"bd\.predictive_check predicts"):
        pm.draw(model["tree"], mode=UNCOMPILED)
    assert tuple(model["tree"].shape.eval(mode="FAST_COMPILE")) == (13,)


def test_copies_and_changed_data_keep_the_density_and_its_checks():
    with pm.Model() as model:
        removal = pm.Data("removal", 0.2)
        process = bd.BirthDeath(pm.LogNormal("speciation"), 0.1, fossilization=0.2, removal=removal)
        bd.ReconstructedTree("tree", process, observed=SMALL)
    assert likelihood(freeze_dims_and_data(model)) == pytest.approx(
        likelihood(observe(removal=0.2))
    )
    assert likelihood(pm.do(model, {"removal": 0.5})) == pytest.approx(
        likelihood(observe(removal=0.5))
    )
    pm.set_data({"removal": 1.0}, model=model)
    with pytest.raises(ValueError, match="with a removal of 1"):
        model.logp()


def test_an_unknown_stem_must_be_older_than_every_fossil():
    tree = bd.FossilTree([4.0], ancestor_ages=[5.0])
    with pm.Model() as model:
        process = bd.BirthDeath(pm.LogNormal("speciation"), 0.1, fossilization=0.2)
        bd.ReconstructedTree(
            "tree", process, observed=tree, start="stem", origin_age=pm.Flat("stem")
        )
    expected = bd.BirthDeath(0.3, 0.1, fossilization=0.2).log_density(
        tree.with_stem_age(6), start="stem"
    )
    assert likelihood(model, stem=6.0) == pytest.approx(value(expected))
    assert likelihood(model, stem=4.5) == -np.inf


def test_a_process_pickles_and_shows_its_fossils():
    process = pickle.loads(pickle.dumps(bd.BirthDeath(0.3, fossilization=0.2, removal=0.5)))
    assert "fossilization=0.2, removal=0.5" in repr(process)
    assert "fossilization" not in repr(bd.BirthDeath(0.3))


@pytest.mark.parametrize(("removal", "imitated"), [(1.0, True), (0.3, False)])
def test_a_shift_imitates_a_mass_extinction_only_with_a_removal_of_one(removal, imitated):
    tree, (births, deaths, finds, kept) = (
        bd.FossilTree(SMALL.ages, fossil_ages=[0.7, 5.5]),
        (0.5, 0.45, 0.1, 0.5),
    )
    event = {"fossilization": finds, "mass_extinctions": bd.MassExtinctions([3], kept)}
    older = kept * births, deaths - (1 - kept) * births - (1 / kept - 1) * finds, finds / kept
    *shifting, shifted = (
        bd.Piecewise(x, [3]) for x in zip((births, deaths, finds), older, strict=True)
    )

    def gap(twin_removal):
        twin = bd.BirthDeath(*shifting, fossilization=shifted, removal=twin_removal)
        process = bd.BirthDeath(births, deaths, removal=removal, **event)
        return abs(value(process.log_density(tree) - twin.log_density(tree)))

    assert gap(bd.Piecewise([removal, 1 - kept * (1 - removal)], [3])) < 1e-10
    assert (gap(removal) < 1e-10) == imitated

    model = observe(tree, extinction=deaths, removal=removal, **event)
    # In the second draw the shift would take a negative extinction rate.
    check = bd.check_identifiability(draws_of(speciation=[births, 0.75]), model)
    assert check.events["could_be_shift"].tolist() == [0.5 * imitated]
    assert ("could equally be a rate shift" in str(check)) == imitated
    assert ("rest on their absence" in str(check)) != imitated


@pytest.mark.parametrize(
    "function", [bd.pulled_rates, bd.congruent_histories, bd.node_log_likelihood]
)
def test_what_holds_only_for_living_species_is_refused(function):
    with pytest.raises(ValueError, match="fossils"):
        function(draws_of(speciation=[0.3, 0.4]), observe())


@pytest.mark.slow
@pytest.mark.parametrize("in_potential", [False, True])
def test_the_check_of_accuracy_sees_rates_too_high_for_the_panels(in_potential):
    with pm.Model() as model:
        finds = bd.ExponentialRate(pm.LogNormal("present"), -0.2)
        process = bd.BirthDeath(0.3, 0.1, fossilization=finds)
        if in_potential:
            pm.Potential("tree", process.log_density(SMALL))
        else:
            bd.ReconstructedTree("tree", process, observed=SMALL)
    assert bd.check_accuracy(draws_of(present=[0.2, 0.4]), model).ok
    assert not bd.check_accuracy(draws_of(present=[0.2, 300.0]), model).integration_ok


def test_weights_lead_from_a_gradual_event_to_an_abrupt_one():
    models = [
        observe(mass_extinctions=bd.MassExtinctions([3], 0.3, duration=x)) for x in (1.5, None)
    ]
    rates = np.linspace(0.2, 0.5, 8)
    ratios = np.exp([likelihood(models[1], x) - likelihood(models[0], x) for x in rates])
    weights = bd.abrupt_weights(
        draws_of(speciation=np.tile(rates, 5) + 1e-9 * np.arange(40)), models[0]
    )
    assert weights.efficiency == pytest.approx(ratios.mean() ** 2 / (ratios**2).mean())
