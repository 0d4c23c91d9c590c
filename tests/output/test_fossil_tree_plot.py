"""The drawing of a tree with fossils."""

import pytest
from matplotlib.figure import Figure

import pymc_birthdeath as bd


def test_fossils_are_marked_where_they_lie():
    tree = bd.read_tree("((((A:1,F:0):1,B:0.5):1,C:3):1,G:0):1;", fossils=True)
    ax = bd.plots.tree(tree, mass_extinctions=[2.5], ax=Figure().subplots())
    marks = {x.get_label(): x.get_offsets().tolist() for x in ax.collections}
    assert marks["fossil tip"] == [[1.5, 1]]
    assert marks["sampled ancestor"] == [[4, 1.25], [1, 0]]
    assert [x.get_text() for x in ax.get_yticklabels()] == ["A", "B", "C"]
    legend = [x.get_text() for x in ax.get_legend().get_texts()]
    assert legend == ["fossil tip", "sampled ancestor", "mass extinction"]


def test_a_tree_without_fossils_has_no_legend():
    tree = bd.read_tree("(A:1,B:1);", fossils=True)
    assert bd.plots.tree(tree, ax=Figure().subplots()).get_legend() is None


def test_an_ancestor_above_the_crown_is_in_view():
    tree = bd.read_tree("((A:1,B:1):1,F:0);", fossils=True)
    assert bd.plots.tree(tree, ax=Figure().subplots()).get_xlim()[0] > 2


def test_ages_alone_cannot_be_drawn():
    with pytest.raises(bd.TreeError, match="needs a topology"):
        bd.plots.tree(bd.FossilTree([2], fossil_ages=[1]))
