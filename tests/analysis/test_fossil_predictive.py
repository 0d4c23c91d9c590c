"""Predictive checks of trees with fossils, against trees that were grown event by event."""

import numpy as np
import pymc as pm
import pytest
from matplotlib.figure import Figure
from posteriors import draws_of
from scipy import stats

import pymc_birthdeath as bd

TREE = bd.FossilTree([1, 2.5, 4], fossil_ages=[2], ancestor_ages=[0.5, 3], stem_age=5)
COUNTS = ["living_tips", "fossil_tips", "sampled_ancestors"]
CURVES = ["lineages", "fossils", "fossils_given_lineages"]
RARE = 1e-4  # The level of each test of two samples.


def process(speciation=0.9, fossilization=0.5):
    events = bd.MassExtinctions([1.5], [0.5])
    return bd.BirthDeath(speciation, 0.4, mass_extinctions=events, fossilization=fossilization)


def model_of(tree=TREE, unknown_stem=False, **options):
    with pm.Model() as model:
        drawn = process(pm.LogNormal("rate", -1, 2), pm.LogNormal("finds", -1, 2))
        if unknown_stem:
            options |= {"start": "stem", "origin_age": pm.Uniform("stem", 2, 8)}
        bd.ReconstructedTree("tree", drawn, observed=tree, **options)
    return model


def check_of(model, rates=(0.9,), finds=0.5, stems=5.0, **options):
    columns = np.broadcast_arrays(np.array(rates, dtype=float), finds, stems)
    draws = draws_of(**dict(zip(["rate", "finds", "stem"], columns, strict=True)))
    return bd.predictive_check(draws, model, **{"random_seed": 0, "n_draws": 200, **options})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "condition"), [("crown", "living"), ("stem", "survival"), ("crown", "none")]
)
def test_predictions_agree_with_trees_grown_event_by_event(start, condition):
    origin = {"crown_age": 4} if start == "crown" else {"stem_age": 5}
    given = "sampled" if condition == "none" else condition
    grown = bd.simulate_complete(process(), **origin, condition=given, size=600, random_seed=1)
    trees = [tree.reconstructed() for tree in grown]
    own = {"oldest": lambda tree: tree.fossil_ages.max(initial=0)}
    check = check_of(model_of(start=start, condition=condition), n_draws=600, statistics=own)

    expected = [
        [x.n_living, len(x.fossil_ages), len(x.ancestor_ages), own["oldest"](x)] for x in trees
    ]
    for name, values in zip([*COUNTS, "oldest"], np.transpose(expected), strict=True):
        assert stats.ks_2samp(check.predicted[name], values, method="asymp").pvalue > RARE, name
    middle = check.fossils.iloc[300]
    older = np.array(
        [(np.r_[x.fossil_ages, x.ancestor_ages] >= middle["age"]).sum() for x in trees]
    )
    error = 4 * np.sqrt(2 * 0.25 / 600)
    assert (
        (older < middle["median"]).mean() - error < 0.5 < (older <= middle["median"]).mean() + error
    )
    assert list(check.table["observed"][COUNTS]) == [3, 1, 2]
    assert list(check.fossils["observed"].iloc[[0, 300, -1]]) == [3, 2, 0]
    assert ("given a sample" in str(check)) == (condition == "none")


@pytest.mark.slow
def test_the_true_model_passes_and_a_missed_shift_in_fossilization_fails():
    def tails(fossilization):
        grown = bd.simulate_complete(
            process(1.1, fossilization), crown_age=5, size=8, random_seed=1
        )
        rows = []
        for tree in (x.reconstructed() for x in grown):
            finds = fossilization
            if finds != 0.8:  # About what a fit of one rate gives.
                ages = np.linspace(0, 5, 500)
                finds = 0.8 * tree.n_fossils / (5 * tree.lineages_through_time(ages).mean())
            check = check_of(model_of(tree), [1.1], finds, random_seed=rng)
            rows.append([tree.n_fossils, *check.table["tail_probability"].reindex(COUNTS + CURVES)])
        return np.transpose(rows)

    rng = np.random.default_rng(1)
    # Each statistic gives four false alarms in eight trees once in 2,700 runs.
    assert (tails(0.8)[1:] < 0.05).sum(axis=1).max() < 4
    n_fossils, *_, spread = tails(bd.Piecewise([0.1, 2.5], [2]))
    assert (n_fossils > 30).any()
    assert (spread[n_fossils > 30] < 0.05).all()


def test_wild_draws_are_counted_as_unknown():
    check = check_of(model_of(), [0.9, -1, 1e4, np.inf, 2.5], n_draws=100, max_tips=300)
    unknown = check.table["unknown"]
    assert 60 < unknown.min() == unknown.max() == 100 - len(check.predicted) <= 80
    assert check.predicted.sum(axis=1).max() <= 300
    assert "more than 300 samples" in str(check)
    assert "40 of 100 draws have a parameter out of range" in str(check)
    assert "Too few predicted trees" in check_of(model_of(), finds=1e12).verdict
    with pytest.raises(ValueError, match="No draw gives a process"):
        check_of(model_of(), [-1])


@pytest.mark.slow
def test_an_unknown_stem_age_is_drawn_and_a_prior_may_put_it_anywhere():
    with pytest.warns(UserWarning, match="part of the prior is cut off"):
        model, own = model_of(unknown_stem=True), {"stem": lambda tree: tree.stem_age}
    check = check_of(model, stems=[4.5, 5, 7], statistics=own)
    assert set(check.predicted["stem"]) == {4.5, 5, 7}
    assert check.table.loc["stem", "observed"] == 5
    prior = check_of(model, group="prior", statistics=own, max_tips=1000)
    assert prior.predicted["stem"].min() < TREE.crown_age == prior.fossils["age"].max()


def test_a_tree_without_fossils_has_no_spread_to_check():
    check = check_of(model_of(bd.FossilTree([1, 2, 4])))
    assert list(check.table.index) == COUNTS + CURVES[:2]
    assert len(bd.plots.fossils(check, ax=Figure().subplots()).collections) == 1


def test_plots():
    tree = bd.FossilTree(TREE.ages, fossil_ages=[2], ancestor_ages=np.linspace(0.1, 3.9, 12))
    check, axes = check_of(model_of(tree)), iter(Figure().subplots(6))
    for plot, table, n_bands in (
        (bd.plots.fossils, check.fossils, 2),
        (bd.plots.lineages, check.lineages, 1),
    ):
        ax = plot(check, ax=next(axes))
        assert list(ax.lines[0].get_ydata()) == list(table["observed"])
        assert len(ax.collections) == n_bands
    for name in COUNTS:
        assert (
            name.replace("_", " ") in bd.plots.predictive(check, name, ax=next(axes)).get_xlabel()
        )
    [steps] = bd.plots.lineages(TREE, ax=next(axes)).patches
    assert list(steps.get_data().values) == [3, 2, 3, 2, 1]
    without = type(check)(check.table, check.predicted, check.lineages, "prior", ())
    with pytest.raises(ValueError, match="without fossils"):
        bd.plots.fossils(without)
