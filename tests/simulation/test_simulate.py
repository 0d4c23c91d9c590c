import itertools
import pickle
from collections import Counter

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from agreement import LEVEL, value
from scipy import stats

import pymc_birthdeath as bd
from pymc_birthdeath.process.core import as_process
from pymc_birthdeath.process.timeline import Timeline
from pymc_birthdeath.simulation import ages as node_ages
from pymc_birthdeath.simulation.batch import Batch
from pymc_birthdeath.simulation.shapes import in_preorder

PROCESS = bd.BirthDeath(1.0, 0.5)
DIVERSIFIED = bd.BirthDeath(1.0, sampling=bd.DiversifiedSampling(20))
STEEP = bd.BirthDeath(bd.ExponentialRate(1, 0.3), 0.1)


@pytest.mark.parametrize("simulate", [bd.simulate, bd.simulate_complete])
def test_a_seed_repeats_the_trees_and_a_generator_moves_on(simulate):
    def newick(seed):
        return [t.to_newick() for t in simulate(PROCESS, crown_age=4, size=3, random_seed=seed)]

    rng = np.random.default_rng(1)
    assert newick(1) == newick(rng) != newick(rng)
    assert len(set(newick(2))) == 3


@pytest.mark.parametrize("start", ["crown_age", "stem_age"])
@pytest.mark.parametrize("n_tips", [2, 30])
def test_trees_have_the_given_size_and_survive_export(start, n_tips):
    [tree] = bd.simulate(PROCESS, n_tips=n_tips, random_seed=1, **{start: 4})
    assert (getattr(tree, start), tree.n_tips) == (4, n_tips)
    assert (tree.stem_age is None) == (start == "crown_age")
    assert set(tree.tip_labels) == {f"t{i + 1}" for i in range(n_tips)}
    for copy in bd.read_tree(tree.to_newick()), bd.read_tree(tree.to_ete3()):
        assert copy.tip_labels == tree.tip_labels
        np.testing.assert_allclose(copy.ages, tree.ages, atol=1e-12)


def test_every_order_of_nodes_gives_the_tree_that_recursion_does():
    def walk(ranks, parent, nodes):
        nodes.append((parent, max(ranks, default=-1)))
        if ranks:
            me, top = len(nodes) - 1, ranks.index(max(ranks))
            walk(ranks[:top], me, nodes)
            walk(ranks[top + 1 :], me, nodes)
        return nodes

    for ranks in itertools.permutations(range(5)):
        assert list(zip(*in_preorder(np.array(ranks)), strict=True)) == walk(ranks, -1, [])


def test_labels_say_nothing_about_relationships():
    trees = bd.simulate(PROCESS, crown_age=1, n_tips=3, size=300, random_seed=1)
    orders = Counter(tree.tip_labels for tree in trees)
    assert len(orders) == 6
    assert stats.chisquare(list(orders.values())).pvalue > LEVEL


def test_a_batch_gives_trees_for_each_member_in_turn():
    process = bd.BirthDeath(np.array([0, 4.0]))
    trees = bd.simulate(process, crown_age=np.array([[1], [1.5]]), size=3, random_seed=1)
    assert [tree.crown_age for tree in trees] == [1] * 6 + [1.5] * 6
    assert [tree.n_tips > 2 for tree in trees] == ([False] * 3 + [True] * 3) * 2


def test_variables_are_drawn_together_for_each_tree():
    age = 1.0 + pm.Bernoulli.dist(0.5)
    process = bd.BirthDeath(3 * (age - 1))
    trees = bd.simulate(process, crown_age=age, size=30, random_seed=1)
    assert {(tree.crown_age, tree.n_tips > 2) for tree in trees} == {(1, False), (2, True)}
    assert trees == bd.simulate(process, crown_age=age, size=30, random_seed=1)
    assert len(bd.simulate(process, crown_age=age)) == 1


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (PROCESS, {}, "Give an age"),
        (PROCESS, {"crown_age": 1, "stem_age": 2}, "either crown_age"),
        (PROCESS, {"crown_age": -1}, "crown_age must be finite and above 0"),
        (PROCESS, {"n_tips": 1}, "n_tips must be a whole number, 2 or more"),
        (PROCESS, {"n_tips": 3, "size": 0}, "size must be"),
        (PROCESS, {"n_tips": 3, "random_seed": -1}, "random_seed must be"),
        (PROCESS, {"crown_age": 1, "max_age": 2}, "n_tips alone"),
        (bd.BirthDeath(1), {"crown_age": 25}, r"1.4e\+11 tips on average"),
        (bd.BirthDeath(5), {"crown_age": 250}, r"more than 1e\+300 tips"),
        (PROCESS, {"n_tips": 10**6, "size": 10**4}, "10,000 trees together"),
        (bd.BirthDeath(0, 1), {"crown_age": 1, "n_tips": 3}, "speciation rate is 0"),
        (bd.BirthDeath(0), {"stem_age": 1}, "speciation rate is 0"),
        (bd.BirthDeath(lambda age: 1 - age), {"crown_age": 2}, "out of range"),
        (bd.BirthDeath([1, 2, 3]), {"crown_age": [1, 2]}, "do not broadcast"),
        (STEEP, {"n_tips": 5}, "need max_age"),
        (bd.BirthDeath(*[STEEP.speciation] * 2), {"n_tips": 5, "max_age": 0}, "max_age must"),
        (bd.BirthDeath(STEEP.speciation, 2), {"n_tips": 5, "max_age": 1000}, "resolution"),
        (DIVERSIFIED, {"crown_age": 1}, "needs n_tips"),
        (DIVERSIFIED, {"crown_age": 1, "n_tips": 21}, "n_species is 20"),
        (bd.BirthDeath(1, sampling=bd.CladeSampling([1], [2])), {"crown_age": 2}, "prune"),
    ],
)
@pytest.mark.filterwarnings("ignore:A rate function is negative", "ignore:The rates change")
def test_bad_requests_are_refused(process, options, message):
    with pytest.raises(ValueError, match=message):
        bd.simulate(process, **options)


@pytest.mark.parametrize("simulate", [bd.simulate, bd.simulate_complete])
def test_a_tree_above_the_limit_is_an_error_and_is_not_drawn_again(simulate):
    rng = np.random.default_rng(1)

    def thirty_trees():  # Each expects 40 tips, and exceeds 41 two times in five.
        return [
            simulate(bd.BirthDeath(1), crown_age=3, max_tips=41, random_seed=rng) for _ in range(30)
        ]

    with pytest.raises(ValueError, match="By chance"):
        thirty_trees()


def timeline_of(process, oldest):
    tensors = as_process(process).timeline(pt.constant(np.float64(oldest))).tensors
    return Timeline(*(pt.constant(value(tensor)) for tensor in tensors))


def test_members_of_any_size_get_their_own_ages(monkeypatch):
    monkeypatch.setattr(node_ages, "_BLOCK", 256)
    rng = np.random.default_rng(1)
    rates, origins, tips = (
        rng.uniform(0.2, 3, 40),
        rng.uniform(1, 3, 40),
        np.arange(2, 42) ** 2 // 2,
    )
    timeline = timeline_of(bd.BirthDeath(rates), 3)
    batch = Batch.of([x.data for x in timeline.tensors], origins)
    drawn = node_ages.ages_given_tips(batch, 2, tips, tips, rng)
    assert [(len(ages) + 1, ages[-1]) for ages in drawn] == [*zip(tips, origins, strict=True)]
    levels = [
        np.expm1(-r * x[:-1]) / np.expm1(-r * x[-1]) for r, x in zip(rates, drawn, strict=False)
    ]
    assert stats.kstest(np.concatenate(levels), "uniform").pvalue > LEVEL


def test_tip_counts_may_be_one_or_astronomical():
    timeline, rng = timeline_of(bd.BirthDeath(np.array([0, 100.0])), 1), np.random.default_rng(1)
    batch = Batch.of([x.data for x in timeline.tensors], [1, 1])
    one, many = node_ages.count_tips(batch, 1, rng)
    assert one == 1
    assert 85 < np.log(many) < 104
    [single] = node_ages.ages_given_tips(batch[np.arange(1)], 1, np.ones(1), np.ones(1), rng)
    assert single.size == 0


def test_a_complete_tree_holds_its_reconstructed_tree():
    events = bd.MassExtinctions([2, 0], [0.5, 0.8])
    process = bd.BirthDeath(1.5, 0.3, mass_extinctions=events, sampling=0.6)
    trees = bd.simulate_complete(process, crown_age=4, size=5, random_seed=1)
    for tree in trees:
        whole = tree.to_ete3()
        depths = {leaf.name: leaf.get_distance(whole) for leaf in whole}
        tips = np.flatnonzero(tree.is_tip)
        assert depths == pytest.approx({tree.labels[i]: 4 - tree.ages[i] for i in tips})
        assert type(whole)(tree.to_newick()).get_leaf_names() == list(depths)
        whole.prune([name for name in depths if name[0] == "t"], preserve_branch_length=True)
        theirs, ours = bd.read_tree(whole), tree.reconstructed()
        assert sorted(ours.tip_labels) == sorted(theirs.tip_labels)
        np.testing.assert_allclose(ours.ages, theirs.ages, atol=1e-12)
        assert (ours.crown_age, ours.stem_age) == (4, None)
        assert np.array_equal(tree.reconstructed(n_tips=2).ages, [4])
        assert tree.mass_extinction_ages.tolist() == [0, 2]
        assert pickle.loads(pickle.dumps(tree)).to_newick() == tree.to_newick()
    deaths = np.concatenate([tree.ages[tree.is_tip & ~tree.is_living] for tree in trees])
    assert {0, 2} < set(deaths)


def test_without_a_condition_lineages_may_leave_nothing():
    [dead] = bd.simulate_complete(bd.BirthDeath(0, 50), stem_age=1, condition="none", random_seed=1)
    assert repr(dead) == "<CompleteTree: 1 tip, 0 living, 0 sampled, stem age 1>"
    assert dead.to_newick() == f"x1:{1 - dead.ages[0]};"
    with pytest.raises(bd.TreeError, match="0 sampled species"):
        dead.reconstructed()
    trees = bd.simulate_complete(PROCESS, crown_age=3, condition="none", size=40, random_seed=1)
    pruned = [tree.reconstructed() for tree in trees if tree.is_sampled.sum() > 1]
    assert {(tree.crown_age == 3, tree.stem_age) for tree in pruned} == {(True, None), (False, 3)}


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (bd.BirthDeath(1), {"crown_age": 25}, r"1.4e\+11 living and extinct tips"),
        (bd.BirthDeath(1e6, 1e6), {"stem_age": 100}, "100,000,001 living and extinct tips"),
        (bd.BirthDeath(0.1, 3), {"crown_age": 10}, "chance of survival 2.5e-13"),
        (PROCESS, {"crown_age": 1, "condition": "tips"}, "Unknown condition"),
        (DIVERSIFIED, {"crown_age": 1}, r"reconstructed\(n_tips"),
        (bd.BirthDeath(pm.Exponential.dist(1)), {"crown_age": 1}, "not PyMC variables"),
        (bd.BirthDeath([1, 2]), {"crown_age": 1}, "not a batch"),
        (bd.BirthDeath(lambda age: 1 - age), {"crown_age": 2}, "speciation rate must be"),
    ],
)
def test_bad_requests_for_complete_trees_are_refused(process, options, message):
    with pytest.raises(ValueError, match=message):
        bd.simulate_complete(process, **options)
