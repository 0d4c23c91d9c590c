"""Tests of simulated trees with fossils against the density and each other, as in `agreement`."""

import numpy as np
import pytensor.tensor as pt
from agreement import ORIGIN
from scipy import stats

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.fossil.likelihood import FossilLikelihood
from pymc_birthdeath.process.core import as_process
from pymc_birthdeath.process.evaluation import numpy_function
from pymc_birthdeath.process.logspace import safe_log

PARAMETERS = "speciation", "extinction", "fossilization", "removal", "survival", "sampling"
TRUE = np.ones(len(PARAMETERS))


def _constant(k):
    return bd.BirthDeath(k[0], k[1] * 0.9, fossilization=k[2] * 0.4)


def _shifts(k):
    return bd.BirthDeath(
        bd.Piecewise([k[0] * 0.7, k[0] * 1.3], [1.5]),
        k[1] * 0.4,
        fossilization=bd.Piecewise([k[2] * 0.9, 0, k[2] * 0.5], [1, 2.5]),
        removal=bd.Piecewise([k[3] * 0.2, k[3] * 0.6], [3]),
        mass_extinctions=bd.MassExtinctions([0, 1, 2], k[4] * np.array([0.9, 0.4, 0.5])),
        sampling=k[5] * 0.6,
    )


def _epidemic(k):
    return bd.BirthDeath(k[0] * 1.3, k[1] * 0.3, fossilization=k[2] * 0.5, removal=1, sampling=0)


def _wiped_out(k):
    events = bd.MassExtinctions([1.2], [0])
    return bd.BirthDeath(k[0], k[1] * 0.5, fossilization=k[2] * 0.3, mass_extinctions=events)


def _smooth(k):
    return bd.BirthDeath(
        bd.ExponentialRate(k[0] * 0.5, 0.25),
        k[1] * 0.4,
        fossilization=bd.PiecewiseLinear(k[2] * np.array([0.2, 1, 0.3]), [0.5, 2, 3]),
        removal=bd.PiecewiseLinear(k[3] * np.array([0.1, 0.6]), [0, ORIGIN]),
        mass_extinctions=bd.MassExtinctions([1.3], k[4] * np.array([0.4]), duration=0.6),
        sampling=k[5] * 0.7,
    )


# A start, a condition, and a function that builds the process with each of `PARAMETERS` scaled.
SCENARIOS = {
    "critical": ("crown", "sampled", _constant),
    "shifts and events": ("stem", "sampled", _shifts),
    "both sides survive": ("crown", "survival", _shifts),
    "one side survives": ("crown", "living", _shifts),
    "the stem survives": ("stem", "living", _constant),
    "epidemic": ("stem", "sampled", _epidemic),
    "wiped out": ("crown", "sampled", _wiped_out),
    "smooth": ("crown", "sampled", _smooth),
}


def both_simulators(process, start, condition, size, rng):
    options = {f"{start}_age": ORIGIN, "condition": condition, "size": size, "random_seed": rng}
    grown = bd.simulate_complete(process, **options)
    return bd.simulate(process, **options), [tree.reconstructed() for tree in grown]


def log_densities(build, start, condition):
    """A function from the scales and some trees to the log density of each oriented tree.

    `BirthDeath.log_density` builds a graph for each tree, which thousands cannot afford. This sums
    the same terms, and a test holds the two equal.
    """
    scales, ages = pt.dvector("scales"), pt.dvector("ages")
    density = FossilLikelihood(start, condition, "oriented_tree", False, (0, 0))
    timeline = as_process(build(scales)).fossil_timeline(pt.constant(ORIGIN))
    place = timeline.at(ages)
    state, removal = place.state, place.rate(timeline.removal)
    passed = (timeline.living.starts < ages[:, None]) * timeline.log_survival.clip(-50, 0)
    log_d = state.growth - 2 * state.log_f + passed.sum(axis=-1)
    log_finds = safe_log(place.rate(timeline.fossilization))
    terms = [
        safe_log(place.rate(timeline.living.speciation)) + log_d,
        log_finds + safe_log(removal * state.sampled + state.unsampled) - log_d,
        log_finds + safe_log(1 - removal) + 0 * ages,
        density.founders * log_d - density._log_condition(place),
    ]
    function = numpy_function([scales, ages], [pt.stack(terms), safe_log(timeline.sampling)])

    def evaluate(many_scales, trees):
        groups = [
            group
            for tree in trees
            for group in (density.below_origin(tree.ages), *tree._arrays[1:], [ORIGIN])
        ]
        owners, kinds = np.divmod(np.arange(len(groups)).repeat(list(map(len, groups))), 4)
        living, points = np.array([tree.n_living for tree in trees]), np.concatenate(groups)
        found = (function(each, points) for each in many_scales)
        return np.array([np.bincount(owners, np.choose(kinds, x)) + living * y for x, y in found])

    return evaluate


def scores(evaluate, trees, scales=TRUE):
    """The gradient of the log density has the mean 0 over the trees of that same process."""
    steps = 1e-6 * np.eye(len(scales))
    here, *moved = evaluate([scales, *(scales - steps)], trees)
    assert here.min() > -1e6, "A tree is impossible."
    return {
        name: stats.ttest_1samp(here - there, 0).pvalue
        for name, there in zip(PARAMETERS, moved, strict=True)
        if (here != there).any()
    }


def with_each_other(first, second, rng):
    """Two-sample tests, which use no formula at all. Noise breaks ties."""

    def left_side(tree):
        """The tips on the first side of the oldest split, and the age of the first tip."""
        nodes = tree._topology
        split, tip = (nodes.n_children == 2).argmax(), (nodes.n_children == 0).argmax()
        return nodes.n_tips_below[split + 1] if tree.ages.size else 0, nodes.ages[tip]

    def one_of(ages):
        return ages[rng.integers(len(ages))] if len(ages) else -1

    measures = {
        "living tips": lambda tree: tree.n_living,
        "fossil tips": lambda tree: len(tree.fossil_ages),
        "ancestors": lambda tree: len(tree.ancestor_ages),
        "branching ages": lambda tree: one_of(tree.ages),
        "fossil ages": lambda tree: one_of(tree.fossil_ages),
        "ancestor ages": lambda tree: one_of(tree.ancestor_ages),
        "left side": lambda tree: left_side(tree)[0],
        "first tip": lambda tree: left_side(tree)[1],
        "ancestors of ancestors": lambda tree: np.sum(
            (tree._topology.n_children[1:] == 1) & (tree._topology.n_children[:-1] == 1)
        ),
    }
    return {
        name: stats.ks_2samp(
            *([measure(x) + 1e-9 * rng.random() for x in trees] for trees in (first, second)),
            method="asymp",
        ).pvalue
        for name, measure in measures.items()
    }
