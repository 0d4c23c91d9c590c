"""Trees with fossils from both simulators. `verification/simulators.py` runs more of them."""

import fossil_agreement as fossils
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from agreement import LEVEL, ORIGIN, value
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import stats

import pymc_birthdeath as bd
from pymc_birthdeath.cli import main
from pymc_birthdeath.likelihood.fossil.likelihood import FossilLikelihood
from pymc_birthdeath.process.core import as_process
from pymc_birthdeath.process.evaluation import numpy_function
from pymc_birthdeath.simulation.fossil_rates import FOSSIL_AXES, FossilRates
from pymc_birthdeath.simulation.fossil_trees import N_CELLS

PROCESS = bd.BirthDeath(1, 0.5, fossilization=0.5, removal=0.3, sampling=0.7)
SIMULATORS = [bd.simulate, bd.simulate_complete]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_agree(p_values):
    assert all(p > LEVEL for p in p_values.values()), p_values


@pytest.mark.parametrize("scenario", fossils.SCENARIOS)
@pytest.mark.long
def test_simulators_agree_with_the_density_and_each_other(scenario, rng):
    start, condition, build = fossils.SCENARIOS[scenario]
    drawn, grown = fossils.both_simulators(build(fossils.TRUE), start, condition, 400, rng)
    assert_agree(fossils.with_each_other(drawn, grown, rng))
    evaluate = fossils.log_densities(build, start, condition)
    for trees in drawn, grown:
        assert_agree(fossils.scores(evaluate, trees))
    wrong = fossils.scores(evaluate, drawn, fossils.TRUE * [1, 1, 1.7, 1, 1, 1])
    assert wrong["fossilization"] < LEVEL


@pytest.mark.slow
def test_the_checks_use_the_real_density_and_reject_another_condition(rng):
    start, condition, build = fossils.SCENARIOS["one side survives"]
    process, options = build(fossils.TRUE), {"crown_age": ORIGIN, "size": 600, "random_seed": rng}
    trees, others = (bd.simulate(process, condition=x, **options) for x in (condition, "sampled"))
    evaluate = fossils.log_densities(build, start, condition)
    tree, origin = max(trees, key=lambda tree: tree.n_fossils), pt.constant(ORIGIN)
    density = FossilLikelihood(start, condition, "oriented_tree", False, (0, 0))
    exact = value(density.log(as_process(process).fossil_timeline(origin), tree, origin))
    assert_allclose(evaluate([fossils.TRUE], [tree]), exact, rtol=1e-12)
    assert min(fossils.scores(evaluate, others).values()) < LEVEL
    assert min(fossils.with_each_other(trees, others, rng).values()) < LEVEL


def test_the_grid_gives_the_exact_mean_number_of_samples():
    births, deaths, finds, sampling, age = 0.39, 0.385, 0.02, 0.6, 243.0
    process = bd.BirthDeath(births, deaths, fossilization=finds, sampling=sampling)
    timeline = as_process(process).fossil_timeline(pt.constant(age))
    tables = numpy_function([], [*timeline.living.tensors, *timeline.tensors])()
    assert [x.ndim for x in tables] == list(FOSSIL_AXES)
    rates = FossilRates.of([x[None] for x in tables], np.array([age]), N_CELLS)
    chances = [rates.extinct[0, -1], np.exp(rates.log_living[0, -1])]
    growth = np.exp((births - deaths) * age)
    exact = sampling * growth + finds * (growth - 1) / (births - deaths)
    assert_allclose(chances @ np.exp(rates.log_sizes[:, 0]), exact, rtol=1e-4)


def test_a_lineage_that_cannot_split_or_die_leaves_a_poisson_number_of_ancestors(rng):
    trees = bd.simulate(bd.BirthDeath(0, fossilization=2), stem_age=3, size=300, random_seed=rng)
    assert {(tree.n_tips, tree.n_living) for tree in trees} == {(1, 1)}
    ages = np.concatenate([tree.ancestor_ages for tree in trees])
    assert abs(len(ages) - 1800) < 4 * np.sqrt(1800)
    assert stats.kstest(ages, stats.uniform(0, 3).cdf).pvalue > LEVEL


def test_an_all_but_impossible_condition_costs_nothing_or_is_refused():
    process = bd.BirthDeath(0.1, 1, fossilization=0.1)
    options = {"crown_age": 100, "condition": "survival", "random_seed": 1}
    assert min(tree.n_living for tree in bd.simulate(process, size=20, **options)) >= 2
    with pytest.raises(ValueError, match="failed starts"):
        bd.simulate_complete(process, **options)


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_samples_are_labelled_and_a_seed_repeats_them(simulate):
    first, second = (simulate(PROCESS, crown_age=4, size=20, random_seed=3) for _ in range(2))
    if simulate is bd.simulate_complete:
        assert all(tree.reconstructed().n_fossils == tree.is_fossil.sum() for tree in first)
        assert "fossil" in repr(first[0])
        first, second = ([tree.reconstructed() for tree in x] for x in (first, second))
    assert first == second
    for tree in first:
        nodes = tree._topology
        assert (tree.crown_age, tree.stem_age) == (4, None)
        assert (nodes.branch_lengths(None)[1:] > 0).all()
        assert [bool(x) for x in nodes.labels] == list(nodes.n_children < 2)
        names = [f"t{i + 1}" for i in range(tree.n_living)]
        names += [f"f{i + 1}" for i in range(tree.n_fossils)]
        assert sorted(filter(None, nodes.labels)) == sorted(names)


def test_each_member_of_a_batch_or_draw_of_a_prior_has_its_own_process():
    batch = bd.BirthDeath(0, fossilization=np.tile([0, 50.0], 35))
    trees = bd.simulate(batch, stem_age=np.tile([1, 2], 35), size=2, random_seed=1)
    assert [(x.stem_age, x.n_fossils > 0) for x in trees] == 35 * (2 * [(1, 0)] + 2 * [(2, 1)])
    drawn = bd.BirthDeath(0, fossilization=50 * pm.Bernoulli.dist(0.5))
    trees = bd.simulate(drawn, stem_age=1, size=30, random_seed=1)
    assert {tree.n_fossils > 0 for tree in trees} == {False, True}


def test_a_complete_tree_may_have_no_sample_without_a_condition():
    process = bd.BirthDeath(0, 50, fossilization=1e-9)
    [tree] = bd.simulate_complete(process, stem_age=1, condition="none", random_seed=1)
    with pytest.raises(bd.TreeError, match="no fossil and no sampled species"):
        tree.reconstructed()
    with pytest.raises(ValueError, match="diversified"):
        tree.reconstructed(n_tips=2)


@pytest.mark.parametrize("simulate", SIMULATORS)
@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"sampling": 0}, {"condition": "living"}, "needs living tips"),
        ({"sampling": 0, "fossilization": bd.Piecewise([0, 0], [1])}, {}, "cannot leave a sample"),
        ({"speciation": 30}, {}, "on average, and max_tips"),
        ({"fossilization": 1e9, "removal": 0}, {}, "on average, and max_tips"),
        ({}, {"condition": "tips"}, "condition"),
    ],
)
def test_what_cannot_be_simulated_is_refused(simulate, changes, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(
            bd.BirthDeath(**as_process(PROCESS).arguments | changes),
            crown_age=4,
            random_seed=1,
            **options,
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n_tips": 5}, "cannot be combined with fossils"), ({"condition": "none"}, "no sample")],
)
def test_reconstructed_trees_need_a_sample_and_a_free_size(options, message):
    with pytest.raises(ValueError, match=message):
        bd.simulate(PROCESS, crown_age=4, **options)


def test_no_tree_passes_the_limit_by_chance(rng):
    process, errors = bd.BirthDeath(1, fossilization=0.2), []
    for _ in range(15):
        try:
            [tree] = bd.simulate(process, stem_age=3, max_tips=25, random_seed=rng)
            assert tree.n_living + tree.n_fossils <= 25
        except ValueError as error:
            errors.append(str(error)[:9])
    assert set(errors) == {"By chance"}


def test_the_command_takes_fossils():
    arguments = "simulate --speciation 1 --crown-age 3 --seed 1 --removal 0.5"
    assert "needs --fossilization" in CliRunner().invoke(main, arguments).output
    arguments += " --fossilization 2 --fossilization-shift 1 0.5 --condition living --complete"
    process = bd.BirthDeath(1, fossilization=bd.Piecewise([2, 0.5], [1]), removal=0.5)
    [tree] = bd.simulate_complete(process, crown_age=3, condition="living", random_seed=1)
    assert CliRunner().invoke(main, arguments).output.strip() == tree.to_newick()
    assert "f1:" in tree.to_newick()
