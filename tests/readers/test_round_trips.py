"""Random trees, written and read again, and compared with ete3 and DendroPy."""

import dendropy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_birthdeath import DatedTree, TreeError, TreeWarning, read_tree, read_trees
from pymc_birthdeath.readers.selection import Selection
from pymc_birthdeath.simulation.lineages import in_preorder
from pymc_birthdeath.trees.dated_tree import from_topology
from pymc_birthdeath.trees.topology import Topology

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.TreeWarning")
ANY_LABEL = st.text() | st.text("()[]'\",:;=_ \n\t\x01#&aé")


@st.composite
def trees(draw, label=None):
    """Join random lineages, two or three at a time, at increasing ages."""
    n_tips = draw(st.integers(2, 12))
    unit = 10.0 ** draw(st.integers(-9, 9))
    parents, ages, roots = [-1] * n_tips, [0.0] * n_tips, list(range(n_tips))
    while len(roots) > 1:
        for _ in range(draw(st.integers(2, min(3, len(roots))))):
            parents[roots.pop(draw(st.integers(0, len(roots) - 1)))] = len(parents)
        roots.append(len(parents))
        parents.append(-1)
        ages.append(ages[-1] + unit * draw(st.floats(1e-3, 1)))
    labels = [f"n{node}" if label is None else draw(label) for node in range(len(parents))]
    stem_age = draw(st.none() | st.floats(1.001, 5).map(lambda times: times * ages[-1]))
    [(parents, order)] = in_preorder(np.array(parents), np.zeros(len(parents), int))
    topology = Topology(parents, np.array(ages)[order], tuple(labels[x] for x in order))
    return from_topology(topology, stem_age)


def assert_same(tree, twin):
    assert twin._topology.labels == tree._topology.labels
    assert twin._topology.parents.tolist() == tree._topology.parents.tolist()
    # Each of up to 11 branches on a path is rounded once when written and once when summed.
    assert_allclose(twin._topology.ages, tree._topology.ages, rtol=22 * 2.0**-53)
    assert (twin.stem_age or 0) == pytest.approx(tree.stem_age or 0, rel=24 * 2.0**-53, abs=0)


@pytest.fixture(scope="module")
def ete3_tree():
    return type(read_tree("(A:1,B:1);").to_ete3())


@given(trees(ANY_LABEL))
def test_newick(tree):
    assert_same(tree, read_tree(tree.to_newick()))


@given(trees(ANY_LABEL))
def test_nexus(tree):
    assert_same(tree, read_tree(f"#NEXUS\nbegin trees; tree a = [&R] {tree.to_newick()} end;"))


@given(trees(ANY_LABEL))
def test_ete3(tree):
    assert_same(tree, read_tree(tree.to_ete3()))


@given(trees(), st.data())
def test_comments_and_spaces_may_surround_any_mark(tree, data):
    filler = st.sampled_from(["", " ", "\r\n", "[;]", "['(,]", '["]', "[a[:]]", '[&a="],"]'])
    text = "".join(
        data.draw(filler) + mark + data.draw(filler) if mark in "(),:;" else mark
        for mark in tree.to_newick()
    )
    assert_same(tree, read_tree(text))


@given(trees(), st.sampled_from(".,"))
def test_a_column_of_ages(tree, mark):
    text = "id;age\n" + "".join(f"n;{age!r}\n" for age in tree.ages[::-1].tolist())
    assert read_tree(text.replace(".", mark)) == DatedTree(tree.ages)


@given(trees(st.text("ab ',:()[];=", min_size=2).map("x{}x".format)))
def test_dendropy_reads_our_labels(tree):
    theirs = dendropy.Tree.get(data=tree.to_newick(), schema="newick", suppress_leaf_node_taxa=True)
    assert tuple(node.label for node in theirs.leaf_node_iter()) == tree.tip_labels


@given(trees(), st.data())
def test_clades_and_pruning_agree_with_ete3(tree, data):
    tips = data.draw(st.lists(st.sampled_from(tree.tip_labels), min_size=2, unique=True))
    ancestor = tree.to_ete3().get_common_ancestor(tips)
    assert_same(tree.clade(tips), read_tree(ancestor))

    ancestor.detach().prune(tips, preserve_branch_length=True)
    pruned, theirs = tree.prune(tips), read_tree(ancestor)
    assert sorted(pruned.tip_labels) == sorted(tips)
    assert_allclose(pruned.ages, theirs.ages, rtol=1e-14)
    assert pruned.clade(tips[:2]).n_tips == theirs.clade(tips[:2]).n_tips


@given(trees(), st.floats(0, 1))
def test_lineages_are_the_branches_that_cross_an_age(tree, share):
    age, nodes = share * tree.crown_age, tree._topology
    crossing = (nodes.ages[nodes.parents[1:]] >= age) & (
        (nodes.ages[1:] < age) | (nodes.n_children[1:] == 0)
    )
    assert tree.lineages_through_time(age) == np.count_nonzero(crossing)


def test_support_survives_ete3(ete3_tree):
    tree = read_tree(ete3_tree("((A:1,B:1)0.75:2,C:3);"))
    assert tree.to_ete3().children[0].support == 0.75


def test_lengths_that_ete3_made_up_are_pointed_out(ete3_tree):
    with pytest.warns(TreeWarning, match="6 lengths are exactly 1"):
        read_tree(ete3_tree("((A,B),(C,D));"))
    with pytest.raises(TreeError, match="ete3 takes a missing length for 1"):
        read_tree(ete3_tree("((A,B),C);"))
    built = ete3_tree()
    for name in "AB":
        built.add_child(name=name, dist=3)
    with pytest.warns(TreeWarning, match="root edge"):
        read_tree(built)


@pytest.mark.filterwarnings("error")
def test_a_deep_tree_of_unit_lengths_passes_through_ete3_in_silence():
    text = "(" * 2999 + "t0:1" + "".join(f",t{i}:{i}):1" for i in range(1, 3000))
    tree = read_tree(text)
    assert read_tree(tree.to_ete3()) == tree


class Ete4Node:
    """What the reader uses of ete4's trees, which have None for whatever was not given."""

    def __init__(self, name=None, dist=None, children=(), support=None):
        self.name, self.dist, self.children, self.support = name, dist, children, support


@pytest.fixture
def ete4_node():
    return type("PhyloTree", (type("Tree", (Ete4Node,), {"__module__": "ete4.core.tree"}),), {})


@pytest.mark.filterwarnings("error")
def test_ete4(ete4_node):
    pair = ete4_node(None, 1.0, [ete4_node("A", 1.0), ete4_node("B", 1.0)], support=1.0)
    root = ete4_node(children=[pair, ete4_node("C", 2.0)])
    expected = [read_tree("((A:1,B:1)1.0:1,C:2);"), read_tree("(A:1,B:1)1.0:1;")]
    assert [read_tree(root), read_tree(pair)] == list(read_trees([root, pair])) == expected
    assert [tree for _, tree in Selection.of([root, pair]).survey()] == expected
    pair.children[1].dist = None
    with pytest.raises(TreeError, match=r"^ete4 tree: a branch length is missing above tip 'B'"):
        read_tree(root)
