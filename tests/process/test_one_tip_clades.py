"""A tip that stands for a whole clade, from the table of species to the density and the fit."""

import itertools
from collections import Counter

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2
from twin import value

import pymc_birthdeath as bd
from pymc_birthdeath.trees.arrays import count_below

CROWN, EDGES, MOST = 4.0, [0, 1, 2.5, 4], 4
TOTALS = list(itertools.product(range(1, MOST + 1), repeat=3))


def process(sampling=1):
    events = bd.MassExtinctions([2.5], [0.5])
    rate = bd.Piecewise([0.3, 0.6], [1])
    return bd.BirthDeath(rate, 0.2, mass_extinctions=events, sampling=sampling)


def genera(age):
    return bd.read_tree(f"(A:{CROWN},(B:{age},C:{age}):{CROWN - age});")


def table(totals):
    return bd.read_clade_counts("genus,total\nA,{}\nB,{}\nC,{}\n".format(*totals))


@pytest.fixture(scope="module")
def simulated():
    """For each tree, its species and, if it has the shape of `genera`, its bin and totals.

    The first crown lineage is genus A, and the oldest split of the second is between B and C.
    """
    found = []
    for tree in bd.simulate_complete(process(), crown_age=CROWN, size=20_000, random_seed=0):
        living = count_below(tree.parents, tree.is_living)
        first, node = np.flatnonzero(tree.parents == 0)
        cell = None
        while living[node] > 1 and cell is None:
            children = np.flatnonzero(tree.parents == node)
            if living[children].all():
                cell = (
                    np.searchsorted(EDGES, tree.ages[node]) - 1,
                    (living[first], *living[children]),
                )
            node = children[living[children].argmax()]
        found.append((living[0], cell))
    return found


def chances(condition, stem_ages=lambda ages: ages):
    """The density integrated over each bin of the younger node's age, for all totals."""
    points, weights = np.polynomial.legendre.leggauss(5)
    halves = np.diff(EDGES)[:, None] / 2
    nodes = (np.array(EDGES[:-1])[:, None] + halves * (points + 1)).ravel()
    ages = np.array([table((1, 1, 1)).resolve(genera(x)).crown_ages for x in nodes])
    missing = np.array([table(totals).resolve(genera(1)).missing for totals in TOTALS])
    scheme = bd.CladeSampling(stem_ages(ages), missing[:, None])
    options = {"condition": condition, "of": "oriented_tree", "compress": False}
    tree = bd.ReconstructedTree.dist(process(scheme), n_tips=3, origin_age=CROWN, **options)
    density = np.exp(value(pm.logp(tree, np.c_[nodes, np.full(nodes.size, CROWN)])))
    by_bin = (density.reshape(len(TOTALS), len(halves), -1) * halves * weights).sum(axis=-1)
    return {
        (k, totals): p
        for totals, row in zip(TOTALS, by_bin, strict=True)
        for k, p in enumerate(row)
    }


def p_value(cells, expected):
    """Pearson's test, with one more cell for the rare outcomes and all others."""
    seen = Counter(cells)
    pairs = [(seen[cell], p * len(cells)) for cell, p in expected.items() if p * len(cells) >= 10]
    observed, means = np.array([*pairs, len(cells) - np.sum(pairs, axis=0)]).T
    assert len(pairs) > 10
    return chi2.sf(np.sum((observed - means) ** 2 / means), len(pairs))


@pytest.mark.slow
def test_the_density_gives_the_chances_of_simulated_genera(simulated):
    cells = [cell for _, cell in simulated]
    assert p_value(cells, chances("survival")) > 1e-4
    # The test would see stem ages that were wrong by a tenth.
    assert p_value(cells, chances("survival", lambda ages: 0.9 * ages)) < 1e-8


@pytest.mark.slow
def test_likewise_given_the_number_of_species(simulated):
    expected = {cell: p for cell, p in chances("tips").items() if sum(cell[1]) == 6}
    assert p_value([cell for n_species, cell in simulated if n_species == 6], expected) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("start", ["crown", "stem"])
def test_each_tip_has_the_chance_of_its_total_in_place_of_one_species(start):
    tree, totals = genera(1.5).with_stem_age(5), np.array([35, 1, 8])
    scheme = bd.CladeSampling(*table(totals).resolve(tree))
    ratio = value(
        process(scheme).log_density(tree, start=start) - process().log_density(tree, start=start)
    )
    stem_ages, options = np.array([CROWN, 1.5, 1.5]), {"start": "stem", "condition": "none"}
    all_species, one = (
        value(process().tip_count_probability(n, stem_ages, **options)) for n in (totals, 1)
    )
    assert ratio == pytest.approx(np.log(all_species / one).sum())


@pytest.mark.slow
@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_a_fit_keeps_the_stem_ages_and_checks_all_species(tmp_path):
    bd.fit(
        genera(1.5), sampling=table((35, 1, 8)), draws=20, random_seed=0, progressbar=False
    ).save(tmp_path)
    fit = bd.load_fit(tmp_path)
    scheme = fit.process.sampling
    assert_allclose([value(scheme.ages), value(scheme.missing)], [[CROWN, 1.5, 1.5], [34, 0, 7]])
    assert bd.predictive_check(fit, random_seed=0).table.loc["tip_count", "observed"] == 44
