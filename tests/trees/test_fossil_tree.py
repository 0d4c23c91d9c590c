"""The `FossilTree` data type."""

import pickle

import numpy as np
import pytest

from pymc_birthdeath import FossilTree, TreeError, read_tree
from pymc_birthdeath.trees.fossil_tree import from_fossil_topology
from pymc_birthdeath.trees.topology import Topology


@pytest.mark.parametrize(
    ("ages", "options", "cause"),
    [
        ([1, -2], {}, "^ages must not be negative"),
        ([2], {"fossil_ages": [-1]}, "fossil_ages must not be negative"),
        ([2], {"ancestor_ages": [np.nan]}, "ancestor_ages must be finite"),
        ([2], {"fossil_ages": 1}, "flat list"),
        ([2], {"fossil_ages": [1, 1, 1]}, "has 2 tips, but fossil_ages has 3"),
        ([1, 4], {"fossil_ages": [2, 3]}, "no tree has these ages"),
        ([4], {"fossil_ages": [2, 3], "ancestor_ages": [1]}, "no tree has these ages"),
        ([], {}, "needs a stem age"),
        ([2], {"stem_age": 1}, "younger than the crown"),
        ([2], {"ancestor_ages": [4], "stem_age": 3}, "younger than a fossil"),
        ([0], {}, "positive age"),
    ],
)
def test_impossible_ages_are_refused(ages, options, cause):
    with pytest.raises(TreeError, match=cause):
        FossilTree(ages, **options)


def test_a_tree_of_ages_has_no_labels_to_write():
    tree = FossilTree([2, 1], fossil_ages=[0.5])
    assert (tree.tip_labels, tree.living_labels, tree.ancestor_labels) == (None, None, None)
    for write in tree.to_newick, tree.to_ete3:
        with pytest.raises(TreeError, match="needs a topology"):
            write()


def test_ancestors_without_a_name_survive_being_written():
    ages = np.array([np.pi, np.e, 0, np.sqrt(2), 1 / 3])
    topology = Topology(np.array([-1, 0, 1, 0, 3]), ages, ("", "", "O'Brien", "7", "b c"))
    tree = from_fossil_topology(topology, ages == 0, 4.0)
    assert pickle.loads(pickle.dumps(tree)).living_labels == ("O'Brien",)
    for written in tree.to_newick(), tree.to_ete3():
        again = read_tree(written, fossils=True, living=tree.living_labels)
        assert (again.tip_labels, again.ancestor_labels) == (("O'Brien", "b c"), ("", "7"))
        np.testing.assert_allclose(again._topology.ages, ages, rtol=1e-14)
        assert again.stem_age == pytest.approx(4)


@pytest.mark.parametrize(
    "tree",
    [
        read_tree("(((<b>:1,F:0):1,B:0.5):1,C:3);", fossils=True),
        FossilTree([], fossil_ages=[1], stem_age=2),
        FossilTree([2], fossil_ages=[1, 1], ancestor_ages=[3]),
    ],
)
def test_the_notebook_summary(tree):
    shown = tree._repr_html_()
    assert "<caption>FossilTree<" in shown
    assert "Sampled ancestors" in shown
    assert not any(part in shown for part in ("<b>", "nan", "inf"))


def test_without_fossils_leaves_the_tree_of_the_living():
    def living(text, *names):
        return read_tree(text, fossils=True, living=names).without_fossils()

    expected = read_tree("((A:1,B:1):2,C:3);")
    assert living("((((A:1,B:1):1,F:0.5):0.5,G:0):0.5,C:3);", "A", "B", "C") == expected
    assert living("((A:1,B:1):2,F:1);", "A", "B") == read_tree("(A:1,B:1):2;")
    with pytest.raises(TreeError, match="needs two tips, got 1"):
        living("(A:2,F:1);", "A")
    with pytest.raises(TreeError, match="needs a topology"):
        FossilTree([1, 2], fossil_ages=[0.5]).without_fossils()
