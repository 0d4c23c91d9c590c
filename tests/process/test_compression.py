"""The weighted ages against the sum over every node."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from twin import UNCOMPILED, expression, value

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood import compression
from pymc_birthdeath.likelihood.compression import weighted_ages
from pymc_birthdeath.process.core import as_process
from pymc_birthdeath.process.shapes import length


def compressed(process, tree, **options):
    dist = bd.ReconstructedTree.dist(
        process, n_tips=tree.n_tips, origin_age=tree.crown_age, **options
    )
    return pm.logp(dist, tree.ages)


def harsh_process(rng, n_tips):
    """Shifts, turnover, declines, severe events and sparse sampling, scaled to about n tips."""
    n_epochs = rng.choice([1, 2, 5, 20])
    shifts = np.sort(rng.uniform(0, 100, n_epochs - 1))
    births = rng.lognormal(size=n_epochs)
    deaths = births * np.r_[0.5, rng.choice([0, 0.5, 0.9, 1, 1.1], n_epochs - 1)]
    parts = {
        "mass_extinctions": bd.MassExtinctions(rng.uniform(0, 100), 10 ** rng.uniform(-3, 0)),
        "sampling": rng.choice([1, 0.3, 1e-2, 1e-4]),
    }

    def scaled(factor):
        factor = np.asarray(factor)[..., None]
        rates = (bd.Piecewise(factor * values, shifts) for values in (births, deaths))
        return bd.BirthDeath(*rates, **parts)

    factors = np.geomspace(1e-3, 1e3, 200)
    factor = factors[np.argmax(value(scaled(factors).expected_tips(100)) > n_tips)]
    return lambda change: scaled(factor * change)


@pytest.mark.parametrize("n_tips", [60, 1000, 50_000])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long
def test_error_is_below_a_millionth_around_the_true_rates(seed, n_tips):
    rng = np.random.default_rng(seed)
    process = harsh_process(rng, n_tips)
    tree = bd.DatedTree([*value(process(1).node_age_quantile(rng.random(n_tips - 2), 100)), 100])
    near = process(np.array([0.7, 1, 1.4]))
    assert np.abs(value(compressed(near, tree) - near.log_density(tree))).max() < 1e-6


@pytest.mark.parametrize(
    "ages",
    [
        np.full(500, 3.0),
        np.repeat([0.0, 1, 2, 3, 4], 200),
        np.round(np.random.default_rng(0).exponential(2, 3000), 1),
        3 + 1e-15 * np.arange(500),
        np.r_[3 + 1e-13 * np.arange(500), 3.5 + 1e-13 * np.arange(500)],
        np.geomspace(1e-200, 4, 500),
    ],
    ids=["one", "five", "rounded", "nearly tied", "two clumps", "tiny"],
)
def test_tied_ages_and_nodes_on_events(ages):
    tree = bd.DatedTree([*ages, 30])
    process = bd.BirthDeath(
        bd.Piecewise([0.5, 0.2, 0.4], [1, 3]), 0.1, mass_extinctions=bd.MassExtinctions(2, 0.1)
    )
    assert abs(value(compressed(process, tree) - expression(process, tree))) < 1e-8


@pytest.mark.slow
def test_smooth_rates_are_compressed_too():
    rng = np.random.default_rng(0)
    process = bd.BirthDeath(bd.ExponentialRate(0.1, 0.02), bd.PiecewiseLinear([0.2, 0], [0, 30]))
    tree = bd.DatedTree([*value(process.node_age_quantile(rng.random(5000), 60)), 60])
    assert abs(value(compressed(process, tree) - expression(process, tree))) < 1e-6


@pytest.mark.parametrize("decimals", [1, 12], ids=["tied ages", "distinct ages"])
@pytest.mark.parametrize("duration", [None, 2])
@pytest.mark.slow
def test_events_of_unknown_age_need_only_the_nodes_beside_them(duration, decimals):
    rng, ages = np.random.default_rng(0), pytensor.shared(np.array([10.0, 20, 30]), shape=(3,))
    events = bd.MassExtinctions(ages[2:], 0.2, duration=duration)
    process = bd.BirthDeath(bd.Piecewise([0.2, 0.3, 0.2], ages[:2]), 0.05, mass_extinctions=events)
    nodes = value(process.node_age_quantile(rng.random(8000), 60)).round(decimals)
    tree = bd.DatedTree([*nodes, 60])
    on_nodes = [rng.choice(nodes, 3) for _ in range(6)]
    gap = pytensor.function([], compressed(process, tree) - expression(process, tree), UNCOMPILED)
    gaps = []
    for events in [
        [0, 0, 0],
        [7, 7, 7.001],
        [59, 61, 1e-3],
        *on_nodes,
        *rng.uniform(0, 60, (6, 3)),
    ]:
        ages.set_value(np.array(events, dtype=float))
        gaps.append(abs(gap()))
    assert 0 < max(gaps) < 1e-6
    timeline = as_process(process).timeline(pt.constant(60.0))
    assert length(compression.compressed(timeline, pt.constant(nodes))[0]) < 4000


def test_the_number_of_weighted_ages_hardly_grows():
    rng, ends = np.random.default_rng(0), np.linspace(0, 100, 21)
    small, large = (
        weighted_ages(rng.exponential(100 / np.log(n), n) % 100, ends) for n in (2000, 200_000)
    )
    assert large[1].sum() == pytest.approx(200_000)
    assert len(large[0]) < 2 * len(small[0]) < 1000


@pytest.mark.parametrize("compress", [True, False])
def test_the_option_decides_whether_the_graph_holds_every_node(compress):
    tree = bd.DatedTree(np.random.default_rng(0).exponential(1, 5000))
    density = compressed(bd.BirthDeath(pytensor.shared(1.0)), tree, compress=compress)
    constants = [x for x in graph_inputs([rewrite_graph(density)]) if isinstance(x, Constant)]
    assert (max(np.size(x.data) for x in constants) < 500) == compress
