"""The check of equal rates, tables of families, and simulated clades."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_birthdeath as bd
from pymc_birthdeath.trees import equal_rates


def test_the_cetaceans_fail_for_their_dolphins():
    check = bd.check_equal_rates(tree := bd.example_tree("cetaceans"))
    assert check.tail_probability <= 0.01
    assert check.gain == pytest.approx(11.3, abs=0.05)
    assert set(check.tips) <= set(tree.clade(["Orcinus_orca", "Delphinus_delphis"]).tip_labels)
    assert len(check.tips) > 25
    assert repr([check.tips[0], check.tips[-1]]) in str(check)


@pytest.mark.parametrize(("fossilization", "most_joins"), [(0, 5000), (0.15, 5000), (0.15, 12)])
def test_tree_wide_processes_give_uniform_tail_probabilities(
    fossilization, most_joins, monkeypatch
):
    monkeypatch.setattr(equal_rates, "_MOST_JOINS", most_joins)
    monkeypatch.setattr(equal_rates, "_MOST_JOININGS", 199)
    events = bd.MassExtinctions(5.0, 0.3)
    process = bd.BirthDeath(
        0.35, 0.15, mass_extinctions=events, sampling=0.7, fossilization=fossilization
    )
    trees = bd.simulate(process, crown_age=16, size=400, random_seed=1)
    large = [tree for tree in trees if 25 < tree.n_tips < 120]
    tails = [bd.check_equal_rates(x, random_seed=k).tail_probability for k, x in enumerate(large)]
    assert len(tails) > 80
    for level in (0.1, 0.5)[: 1 + (most_joins > 100)]:
        assert stats.binomtest(np.sum(np.array(tails) <= level), len(tails), level).pvalue > 1e-3


@pytest.mark.parametrize(
    ("tree", "words"),
    [
        (bd.DatedTree(np.arange(1, 30)), "needs a topology"),
        (bd.read_tree("((A:1,B:1):1,C:2);"), "no clade has 5 tips"),
    ],
)
def test_a_tree_that_cannot_be_tested_is_refused(tree, words):
    with pytest.raises(bd.TreeError, match=words):
        bd.check_equal_rates(tree)


def test_simulated_clades_have_their_own_rates_and_the_check_finds_them():
    clades = {"fast": bd.CladeShift(None, bd.BirthDeath(0.6), 6.0)}
    trees = bd.simulate(bd.BirthDeath(0.1), crown_age=30, clades=clades, size=300, random_seed=1)
    sizes = np.array([sum(x.startswith("fast") for x in tree.tip_labels) for tree in trees])
    assert abs(sizes.mean() - 1 - np.exp(3.6)) < 4 * sizes.std() / np.sqrt(len(sizes))
    tree = max(trees, key=lambda x: x.n_tips)
    clade = tree.clade([x for x in tree.tip_labels if x.startswith("fast")])
    assert clade.crown_age < 6 < clade.stem_age
    assert all(x.startswith("fast") for x in clade.tip_labels)
    assert np.mean([x.startswith("fast") for x in bd.check_equal_rates(tree).tips]) > 0.9


@pytest.mark.parametrize(
    "table",
    [
        "species,family\nA a,X\nB,X\nC,Y\nD,\n",
        "Family\tSpecies\nX\tA a\nX\tB\nY\tC\n",
        "Our species\nspecies,family\nA a,X\nB,x.\nC,Y\n",
        "X;A a\nX;B\nY;C\n",
        '"family" "mass"\n"A a" "X" 3\n"B" "X" 4\n"C" "Y" 1\n',
        "1.0\nA a\tX\t0.5\nB\tX\t0.5\nC\tY\t1\n",
        pd.DataFrame({"family": ["X", "X", "Y"]}, ["A a", "B", "C"]),
    ],
)
def test_tables_of_groups(table):
    assert dict(bd.read_clades(table)) == {"X": ("A a", "B"), "Y": ("C",)}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("species,family,order\nA,X,Z\nB,X,Z\n", "column="),
        ("species,family\nA,X\nA,Y\n", "line 3: 'A' is in a second group"),
        ("species,family\nA,X\n,Y\n", "line 3 names no species"),
        ("A\nB\n", "two columns"),
    ],
)
def test_a_doubtful_table_is_refused(table, words):
    with pytest.raises(bd.TreeError, match=words):
        bd.read_clades(table)
