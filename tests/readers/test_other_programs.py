"""Trees and node ages as MrBayes, r8s and R write or print them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_birthdeath import DatedTree, TreeError, TreeWarning, read_tree, read_trees

TEXT = "((A:1,B:1):1,C:2)"
TREE = read_tree(TEXT + ";")
HALVED = "((A:0.5[&B IgrBrlens 7e-2],B:0.5):0.5,C:1)"


def nexus(*trees):
    return "#NEXUS\nbegin trees;\n" + "".join(f"tree {tree};\n" for tree in trees) + "end;\n"


@pytest.mark.parametrize(
    "text",
    [
        nexus(f"gen.100 [&B IgrBrlens{{all}}] = [&R] [&clockrate=5.000000e-01] {HALVED}"),
        nexus(f"a=[&R][&ClockRate = 0.5 ]\n{HALVED}"),
        nexus(f"a = [&R clockrate=.5,lnL=-3] {HALVED}"),
        nexus(f"a = [&clockrate{{all}}=0.5] [&R] {HALVED}"),
        nexus(f"a = [&R] [&clockrate=1.0] {TEXT}"),
        f"[&R] [&clockrate=0.5] {HALVED};",
        f"# sampled\n[&clockrate=0.5]{HALVED};",
        f"   tree gen.1 = [&R] [&clockrate=0.5] {HALVED};",
        f"gen\ttree\n1\t[&R] [&clockrate=0.5] {HALVED};\n",
        # These rates belong to trees that are in time already.
        nexus(f"STATE_0 [&lnP=-9,clockRate=0.5] = [&R] {TEXT}"),
        nexus("a = ((A[&clockrate=0.5]:1,B:1):1,C:2)[&clockrate=0.5]"),
        nexus(f"a = [the clockrate=0.5] [&meanclockrate=0.5] {TEXT}"),
    ],
)
def test_lengths_are_divided_by_the_clock_rate_of_mrbayes(text):
    assert read_tree(text) == TREE


def test_the_clock_rate_applies_to_the_stem_and_to_its_own_tree_alone():
    with pytest.warns(TreeWarning, match="clock rate is given in 1 of 2 trees"):
        first, second = read_trees(nexus(f"a = [&clockrate=0.5] {HALVED}:1", f"b = {TEXT}"))
    assert (first, second) == (TREE.with_stem_age(4), TREE)


@pytest.mark.parametrize("rate", ["0", "-1", "nan", "inf", "", "fast"])
def test_an_impossible_clock_rate_is_refused(rate):
    with pytest.raises(TreeError, match=r"line 3, column 22: the clock rate .* not a positive"):
        read_tree(nexus(f"a = [&clockrate={rate}] {HALVED}"))


def test_the_simple_consensus_of_mrbayes_hides_its_clock_rate():
    note = "[Note: This tree contains information only on the topology\n and branch lengths.]\n"
    with pytest.warns(TreeWarning, match="conformat=figtree"):
        read_tree(nexus(f"con_50_majrule = {TEXT}").replace("tree con", note + "tree con"))


@pytest.mark.parametrize(
    "text",
    [
        f"Smith et al. (2010), fig. 2{TEXT};",
        f"Run 1: O'Brien's tree, dated\n{TEXT};",
        f"Dated (treePL) tree (best)\r\n{TEXT};\r\n",
        f"{TEXT}:NA;",
        f"{TEXT}: -nan [&x=1];",
        f'> write.tree(tree)\n[1] "{TEXT};"\n> \n',
        f'[[1]]\n[1] "{TEXT};"\n\n',
        f'tree <- "{TEXT};"\n',
        f"'{TEXT};\\n'\n",
        f"r8s version 1.81\n[...reading file]\nIt's done; (1 of 2\n |--A\n[Printing tree 1]\n"
        f"[TREE DESCRIPTION of tree t]\n\ntree t = {TEXT};\n"
        "[RATO DESCRIPTION of tree t]\ntree t = ((A:3,B:1):1,C:9);\nElapsed: 0.1 (s)\n",
        f"[TREE DESCRIPTION of tree t]\ntree t = {TEXT[:6]}\n{TEXT[6:]};\n",
    ],
)
def test_a_tree_among_other_text(text):
    assert read_tree(text) == TREE


@pytest.mark.parametrize(
    "text",
    [
        f'[1] "{TEXT};" "(A:1,B:1);"\n[3] "{TEXT};"\n',
        f'c("{TEXT};", "(A:1,B:1);",\n"{TEXT};")\n',
        f"Smith, 2010{TEXT};\nJones (2011)(A:1,B:1);\nLee: 3{TEXT};\n",
        "log\n"
        + "".join(
            f"[TREE DESCRIPTION of tree t]\ntree t = {x};\n" for x in (TEXT, "(A:1,B:1)", TEXT)
        ),
    ],
)
def test_several_trees_among_other_text(text):
    assert [tree.n_tips for tree in read_trees(text)] == [3, 2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A,(B:1,C:1);", "unbalanced"),
        ("A:2,x(B:1,C:1):1;", "unbalanced"),
        ("x(A,B),(C:1,D:1);", "a second tree"),
        ("((A:1,B:1):NaN,C:2):NaN;", "NaN"),
        (f'[1] "{TEXT};"\n[2] "((A:1,B', "line 2.*cut off"),
        ("log\n[TREE DESCRIPTION of tree t]\nfailed\n", "line 3.*log of r8s"),
        ("log\n[TREE DESCRIPTION of tree t]\ntree t = ((A:1,B:1):1", "cut off"),
        ("c(10.75, 4.5,\n1.25", "dput.*cut off"),
        ("c(10.75,\nNA, 1.25)\n", "line 2.*missing"),
        ("[1] 9.5 4.5\n[5] 1.5\n", r"line 2.*go on with \[3\]"),
        ("9 1 2 3 NA\n4 5\n", "line 1.*missing"),
        ("0 3.5\n5 6\n10 8\n", "one age to a row"),
        ("10 8.5\n5 6\n0\n", "line 1"),
        ("0 1.5 2 9 4\n5 2.5 2 8 4\n", "one age to a row"),
        ("100 95 87 99 60\n9.5 1.5 2.5 3.5 4.5\n", "one age to a row"),
    ],
)
def test_what_only_looks_like_these_is_refused(text, message):
    with pytest.raises(TreeError, match=message):
        read_tree(text)


@pytest.mark.parametrize(
    "text",
    [
        "9.5 1 2 3 4\n5\n",
        "1 2 3 4 5\r\n9.5\r\n",
        "9.5\t1\t2\t3\n4\t5\n",
        "9.5,1,2,3,4\n5\n",
        "9,5 1 2 3 4\n5\n",
        "9.5 1 2 3 4 5 \n",
        "1, 2, 9.5, 3, 4, 5\n",
        "c(9.5, 1, 2, 3, 4, 5L)\n",
        "c(`8` = 9.5, `9` = 1, `10` = 2, \n`11` = 3, `12` = 4, `13` = 5e+00)\n",
        'ages <- c("8"=9.5, Node2=1, `a, (b)`=2, 3, 4, 5);\n',
        'structure(c(9.5, 1, 2, 3, 4, 5), .Names = c("8", "9", \n"10", "11", "12", "13"))\n',
        "> unname(branching.times(tree))\n [1] 9.5 1.0 2.0 3.0\n [5] 4.0 5.0\n",
        "[1] 9.5 1.0 2.0 3.0 4.0 5.0\n",
        "  8   9  10  11  12  13 \n9.5 1.0 2.0 3.0 4.0 5.0 \n",
        "  9  10  11  12  13 \n1.0 2.0 3.0 4.0 5.0 \n  8 \n9.5 \n",
        "Node1 Node2 Node3\n9.5 1 2\nNode4 Node5 Node6\n3 4 5\n",
        "c(9.5, 1, 2, 3, 4, 5)",
    ],
)
def test_vectors_of_node_ages(text):
    assert read_tree(text) == DatedTree([1, 2, 3, 4, 5, 9.5])


@pytest.mark.parametrize("n_ages", range(2, 17))
def test_r_writes_five_ages_to_a_line(n_ages):
    ages = np.r_[20.5, np.arange(1, n_ages) + 0.25]
    text = "".join(" ".join(map(str, ages[i : i + 5])) + "\n" for i in range(0, n_ages, 5))
    assert read_tree(text) == DatedTree(ages)


def test_five_columns_may_be_a_table():
    with pytest.warns(TreeWarning, match="4 rows of five numbers"):
        read_tree("".join(f"{age} 1.5 2.5 0.5 3.5\n" for age in (40.5, 30, 20, 10)))


@pytest.mark.parametrize(
    "source",
    [
        "Homo,3.2\nPan,4.1\nMus,1.7\n",
        "Abies alba 3.2\nPinus nigra 4.1\n",
        "t1\t3.2\t7\nt2\t4.1\t9\n",
        "A/Texas/1\t2012.5\nA/Perth/2\t2009.1\n",
        '"Abies_alba" 3.2\n"Pinus_nigra" 4.1\n',
        '"","x"\n"Homo",3.2\n"Pan",4.1\n',
        '"x"\n"Homo" 3.2\n"Pan" 4.1\n',
        ",wingspan\nHomo,3.2\nPan,4.1\n",
        "name,height\nAbies,32\nPinus,41\n",
        "id;date\nx1;2012,5\nx2;2009,1\n",
        "name,age\nAbies alba,320\nP. nigra,410\n",
        "name,sampled\nA/Texas/1,2012-05-30\nA/Perth/2,2009-01-02\n",
        "age,Taxa\n3.2,a\n4.1,b\n",
        "Species,Mass (kg)\nHomo,70\nPan,45\n",
        "c(Abies_alba = 3.2, Pinus_nigra = 4.1)\n",
        pd.Series({"Abies_alba": 3.2, "Pinus_nigra": 4.1}),
        pd.DataFrame({"value": [3.2, 4.1]}, index=["Homo", "Pan"]),
    ],
    ids=lambda source: source if isinstance(source, str) else "",
)
def test_species_with_a_trait_or_a_date_are_no_tree(source):
    with pytest.raises(TreeError, match="look like tips"):
        read_tree(source)


@pytest.mark.parametrize(
    "source",
    [
        "node1\t3.2\nnode2\t4.1\n",
        "N5 3.2\nroot 4.1\n",
        "clade,age\nAbies_alba_group,3.2\nPinaceae,4.1\n",
        "name,age\nAbies,3.2\nPinaceae,4.1\n",
        "species,node height\nAbies_alba,3.2\nPinus_nigra,4.1\n",
        "species 1,species 2,age\nA_alba,A_grandis,3.2\nA_alba,P_mugo,4.1\n",
        '"","x"\n"Node2",3.2\n"Node1",4.1\n',
        pd.Series({"Abies": 3.2, "Pinaceae": 4.1}),
    ],
    ids=lambda source: source if isinstance(source, str) else "",
)
def test_labelled_nodes_are_a_tree(source):
    assert_allclose(read_tree(source).ages, [3.2, 4.1])


def test_ages_beside_the_names_of_genera_are_pointed_out():
    with pytest.warns(TreeWarning, match="2 ages have names that may be tips'.*'Tyrannosaurus'"):
        assert read_tree("Name\tMa\nTyrannosaurus\t66\nAllosaurus\t150\n").n_tips == 3
