"""The record itself, its statistics and its summary."""

import math
import pickle
from xml.etree import ElementTree

import numpy as np
import pytest

from pymc_birthdeath import DatedTree, TreeError, TreeWarning, read_tree

TREE = "(((A_a:1,B:1)x:1,C:2)y:3,(D:4,E:4):1):2;"


def test_ages_are_sorted_and_cut_off_from_their_source():
    given = np.array([3.0, 1.0, 2.0])
    tree = DatedTree(given, stem_age=3)
    given[:] = 0
    assert tree.ages.tolist() == [1, 2, 3]
    assert (tree.n_tips, tree.crown_age, tree.stem_age, tree.tip_labels) == (4, 3, 3, None)


@pytest.mark.parametrize("tree", [DatedTree([1, 2]), read_tree(TREE)])
def test_a_tree_stays_immutable_through_pickling(tree):
    twin = pickle.loads(pickle.dumps(tree))
    assert len({tree, twin, tree.with_stem_age(9)}) == 2
    with pytest.raises(ValueError, match="read-only"):
        twin.ages[0] = 5
    with pytest.raises(ValueError, match="WRITEABLE"):
        twin.ages.flags.writeable = True
    with pytest.raises(AttributeError):
        twin.stem_age = 5


def test_equality_sees_ages_labels_and_shape():
    texts = ["((A:1,B:1):1,C:2);", "((A:1,D:1):1,C:2);", "(A:2,(B:1,C:1):1);", "age\n1\n2"]
    assert len({*map(read_tree, texts), DatedTree([1.5, 2])}) == 5


@pytest.mark.parametrize(
    ("ages", "stem_age", "message"),
    [
        ([], None, "empty"),
        ([1, math.nan], None, "nan at position 1"),
        ([1, math.inf], None, "inf"),
        ([1, -0.25], None, "-0.25"),
        ([0, 0], None, "crown age must be positive"),
        ([[1, 2]], None, r"shape \(1, 2\)"),
        (3.0, None, "shape"),
        (["old"], None, "'old'"),
        (np.ma.masked_equal([1, 99], 99), None, "masked"),
        ([1, 2], 1.5, "1.5 is younger than the crown age 2"),
        ([1, 2], math.nan, "nan"),
        ([1, 2], "old", "'old'"),
    ],
)
def test_bad_values_are_named(ages, stem_age, message):
    with pytest.raises(TreeError, match=message):
        DatedTree(ages, stem_age=stem_age)


def test_a_new_stem_keeps_the_topology():
    tree = read_tree("(A:1,B:1);")
    assert tree.with_stem_age(3).to_newick() == "(A:1.0,B:1.0):2.0;"
    assert tree.with_stem_age(3).with_stem_age(None) == tree


def test_a_clade_has_the_stem_of_its_split():
    tree = read_tree(TREE)
    assert tree.clade(["A a", "C"]) == read_tree("((A_a:1,B:1)x:1,C:2)y:3;")
    assert tree.clade(iter(["B", "E"])) == tree


def test_pruning_keeps_ages_and_the_origin():
    assert read_tree(TREE).prune(["C", "B"]) == read_tree("(B:2,C:2)y:5;")


@pytest.mark.parametrize("method", [DatedTree.clade, DatedTree.prune])
def test_bad_choices_of_tips(method):
    for tips, message in [
        (["A_b", "B"], "Did you mean 'A_a'"),
        (["B", "B"], "two or more"),
        ("BC", "no tip labelled 'BC'"),
        (["x", "C"], "no tip labelled 'x'"),
    ]:
        with pytest.raises(TreeError, match=message):
            method(read_tree(TREE), tips)
    with pytest.raises(TreeError, match="needs a topology"):
        method(DatedTree([1]), ["A", "B"])


def test_negative_branches_give_no_false_crown_or_stem():
    with pytest.warns(TreeWarning):
        tree = read_tree("(((A:2,B:2):-0.1,C:1.9):1,D:2.9);")
    assert tree.clade(["A", "B"]).stem_age is None
    for method in (tree.clade, tree.prune):
        with pytest.raises(TreeError, match="older than the common ancestor"):
            method(["A", "B", "C"])


def test_lineages_through_time():
    tree = DatedTree([1, 1, 4], stem_age=6)
    assert tree.lineages_through_time([0, 1, 1.1, 4, 5, 6, 7]).tolist() == [4, 4, 2, 2, 1, 1, 0]
    assert tree.lineages_through_time(2) == 2
    with pytest.raises(TreeError, match="-1"):
        tree.lineages_through_time([-1])


def test_gamma_is_standard_normal_under_pure_birth():
    size, lineages = 2000, np.arange(2, 51)
    intervals = np.random.default_rng(0).exponential(1 / lineages, (size, lineages.size))
    gammas = [DatedTree(ages).gamma() for ages in np.cumsum(intervals[:, ::-1], axis=1)]
    assert abs(np.mean(gammas)) < 4 / math.sqrt(size)
    assert abs(np.std(gammas) - 1) < 4 / math.sqrt(2 * size)
    with pytest.raises(TreeError, match="three tips"):
        DatedTree([1]).gamma()


def test_the_summaries():
    tree = read_tree("(('<script>&':1,B:1):1,C:2):0.5;")
    assert repr(tree) == "<DatedTree: 3 tips, crown age 2, stem age 2.5>"
    page = ElementTree.fromstring(tree._repr_html_())
    rows = {row.find("th").text: row.find("td").text for row in page.iter("tr")}
    assert rows["Tip labels"] == "<script>&, B, C"
    assert (rows["Tips"], rows["Stem age"]) == ("3", "2.5")
    assert len(DatedTree(np.arange(10**6))._repr_html_()) < 10_000
