"""What each form of Newick must give."""

import copy
import pickle
import warnings

import pytest
from numpy.testing import assert_allclose

from pymc_birthdeath import TreeError, TreeWarning, read_tree

CLEAN = "((A:1,B:1):0.5,C:1.5);"


def read_with_warnings(text, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tree = read_tree(text, **options)
    assert all(one.category is TreeWarning for one in caught)
    return tree, [str(one.message) for one in caught]


@pytest.mark.parametrize(
    "text",
    [
        "[&R] ((A:1,B:1):0.5,C:1.5);",
        "[a;b]([(]([,]A[:]:[&r=2]1[)],B[it's]:1[\"])[x[y[;]]z]:0.5,C:1.5)[&a={1,2}];[end;]",
        '((A[&name="x]y;",b="[z"]:1,B:1):0.5,C:1.5);',
        "((A:1[&&NHX:S=x:E=1.1],B:1):0.5[100],C:1.5);",
        "((A:1" + "[" * 5000 + "]" * 5000 + ",B:1):0.5,C:1.5);",
        "(('A':1,\"B\":1):0.5,'C':1.5);",
        "((A:1.,B:+1):.5,C:150E-002);",
        " ( ( A : 1 ,\n\tB\t:\t1 ) : 0.5 ,\r\n C : 1.5 ) ;\n\n",
        "(\n\t(\n\t\tA:1,\n\t\tB:1\n\t):0.5,\n\tC:1.5\n);",
        "((A:1,B:1):0.\n5,C:1.5);",
        "((A:\u00a01,\u00a0B:1):0.5,C:1.5);",
        "((A:1,B:1):0.5,C:1.5)",
        "((A:1,B:1):0.5,C:1.5);;\x1a",
        "((A:1,B:1):0.5,C:1.5):0.0;",
        "(((A:1,B:1):0.5,C:1.5));",
        "(((A:0.25):0.75,B:1):0.5,((C:0.5)x:0.5):0.5);",
        "(((A:1):0,B:1):0.5,C:1.5);",
        "best((A:1,B:1):0.5,C:1.5);",
        "3 1\n((A:1,B:1):0.5,C:1.5);",
        "# dated (see notes): v2\n((A:1,B:1):0.5,C:1.5);\n# end",
        '"((A:1,B:1):0.5,C:1.5);"\n',
    ],
    ids=lambda text: text[:40],
)
def test_reads_like_its_clean_twin(text):
    assert read_tree(text) == read_tree(CLEAN)


def test_the_clean_twin():
    tree = read_tree(CLEAN)
    assert (tree.ages.tolist(), tree.stem_age, tree.tip_labels) == ([1, 1.5], None, ("A", "B", "C"))


@pytest.mark.parametrize("support", ["95", "0.95", "95/0.8", "'14'", "Pinaceae"])
def test_support_values_are_not_lengths(support):
    assert read_tree(f"((A:1,B:1){support}:1,C:2){support};").ages.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("written", "label"),
    [
        ("'O''Brien'", "O'Brien"),
        ("O'Brien", "O'Brien"),
        ("'a,b:(c);[d]'", "a,b:(c);[d]"),
        ("' padded '", " padded "),
        ("Pinus nigra", "Pinus nigra"),
        ("Pinus_nigra", "Pinus_nigra"),
        ("Rosa 'Peace'", "Rosa 'Peace'"),
        ("Rosa_'Peace'", "Rosa_'Peace'"),
        ("''''", "'"),
        ("松", "松"),
        ("", ""),
    ],
)
def test_labels_are_intact(written, label):
    assert read_tree(f"({written}:1,'B':1);").tip_labels == (label, "B")


def test_slight_rounding_is_silent():
    assert_allclose(read_tree("((A:1.0001,B:1):1,C:2);").ages, [1, 2], rtol=1e-4)


@pytest.mark.parametrize("unit", ["", "e6", "e-6"])
def test_more_rounding_names_the_worst_tip_in_any_unit(unit):
    tree, (message,) = read_with_warnings("((A:0.333#,B:0.333#):0.666#,C:1#);".replace("#", unit))
    assert_allclose(tree.ages / float(f"1{unit}"), [0.333, 1])
    for part in ("2 tips", "'A'", f"{0.001 * float(f'1{unit}'):.4g}", "0.1%", "rounding", "fossil"):
        assert part in message


def test_the_thresholds_are_inclusive():
    assert read_with_warnings("(A:0.9999,B:1);")[1] == []
    assert len(read_with_warnings("(A:0.99989,B:1);")[1]) == 1
    assert len(read_with_warnings("(A:0.99,B:1);")[1]) == 1
    with pytest.raises(TreeError, match="ultrametric"):
        read_tree("(A:0.9899,B:1);")


def test_a_fossil_is_refused_unless_tolerated_or_dropped():
    text = "((A:1,B:0.4):1,C:2);"
    with pytest.raises(TreeError, match=r"'B' by 0\.6.*fossils.*not a dated tree.*tolerance="):
        read_tree(text)
    with pytest.warns(TreeWarning, match="'B'"):
        assert read_tree(text, tolerance=0.5).ages.tolist() == [1, 2]
    with pytest.warns(TreeWarning, match=r"1 tip that ends early was dropped \('B'\)"):
        assert read_tree(text, drop_early_tips=True) == read_tree("(A:2,C:2);")


def test_dropping_an_outgroup_moves_the_crown_and_keeps_the_origin():
    tree, _ = read_with_warnings("((A:1,B:1):3,F:1):1;", drop_early_tips=True)
    assert (tree.crown_age, tree.stem_age) == (1, 5)


def test_the_tolerance_follows_the_crown_that_is_left():
    tree, (message,) = read_with_warnings("(((A:1,B:0.5):1,C:2):98,F:1);", drop_early_tips=True)
    assert tree.tip_labels == ("A", "C")
    assert "2 tips" in message


def test_dropping_must_leave_a_tree():
    with pytest.raises(TreeError, match="fewer than two"):
        read_tree("((A:3,B:1):1,C:1);", drop_early_tips=True)


@pytest.mark.parametrize(
    ("text", "ages", "warning"),
    [
        ("((A:1,B:1,C:1):1,D:2);", [1, 1, 2], r"1 polytomy .*'A' and 'C'.*bursts"),
        ("((A:1,B:1,C:1):1,D:2,E:2,F:2);", [1, 1, 2, 2, 2], "2 polytomies"),
        ("(((A:1,B:1):0,C:1):1,D:2);", [1, 1, 2], "1 zero-length branch "),
        ("((A:0,B:0):1,C:1);", [0, 1], "2 zero-length branches"),
        ("((A:-1e-17,B:-1e-17):1,C:1);", [0, 1], "2 zero-length branches"),
        ("(((A:2,B:2):-0.1,C:1.9):1,D:2.9);", [1.9, 2, 2.9], "1 negative branch"),
    ],
)
def test_odd_branches_give_one_warning(text, ages, warning):
    with pytest.warns(TreeWarning, match=warning) as caught:
        assert_allclose(read_tree(text).ages, ages)
    assert [one.filename for one in caught] == [__file__]


def test_a_one_child_node_is_no_split():
    assert read_tree("((A:1):1,B:2);").ages.tolist() == [2]


@pytest.mark.parametrize(
    ("text", "stem_age"),
    [
        ("(A:1,B:1):0.5;", 1.5),
        ("((A:1,B:1):0.5):0.25;", 1.75),
        ("(A:1,B:1):0;", None),
        ("(A:1,B:1);", None),
    ],
)
def test_the_root_edge_is_the_stem(text, stem_age):
    tree = read_tree(text)
    assert (tree.crown_age, tree.stem_age) == (1, stem_age)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("((A:1,B):1,C:2);", "length is missing above tip 'B'"),
        ("((A:1,B:1),C:2);", "length is missing above the ancestor of tips 'A' and 'B'"),
        ("((A:1,B:):1,C:2);", "line 1, column 9: the branch length is missing"),
        ("((A,B),C);", "every branch length is missing"),
        ("(A:1,5,B:1,5);", "decimal mark"),
        ("(A:1,B:1,);", "missing above tip number 3"),
        ("(A:1);", "one tip"),
        ("A:1;", "one tip"),
        ("A;", "one tip"),
        ("((A:1,B:1):1,C:2;", "unbalanced brackets.*1 bracket still open"),
        ("(A:1,B:1):1,C:2);", "column 16: unbalanced"),
        ("(A:1,B:1):1,C:2;", "column 12: unbalanced"),
        ("A:1,B:1):1,C:2);", "unbalanced"),
        ("B:1,(C:1,D:1));", "unbalanced"),
        ("((A:1,B:1):1,\nC:", "line 2, column 3: .*cut off"),
        ("((A:1,B:1)[&rate=0.", "column 11: the comment.*cut off"),
        ("((A:1,'B:1):1,C:2);", "column 7: the quote"),
        ("('Ohia:1,'Koa:1,B:1);", "partly quoted"),
        ("(A:1],B:1);", "column 5: unbalanced square"),
        ("(A:1,B:1)\n(A:2,B:2)", "line 2, column 1: a second tree"),
        ("((A:1,B:1):1(C:1,D:1):1);", "comma is missing"),
        ("(A(x:1,y:1):1,B:2);", "comma is missing"),
        ("(A:1 B:1,C:1);", "second ':'"),
        ("(A:1,B:1);\nlnL -12", "line 2.*stray text"),
        ("(A:1,\r\né:nan);", r"line 2, column 3: .*\(NaN\)"),
        ("(A:NA,B:1);", "NaN"),
        ("(A:inf,B:inf);", "not a finite number"),
        ("(A:1_0,B:10);", "'1_0'"),
        ("(A:1 0,B:10);", "'1 0'"),
        ("(A:1e308,B:1e308):1e308;", "no usable time"),
        ("((A:7e289,B:7e289):7e289,C:1);", "add up to 1.4e.290"),
        ("((A:5e289,B:5e289):5e289,C:1);", "add up to 1e.290"),
        ("(A:0,B:0);", "crown age is zero"),
        ("(A:1,B:1):-0.5;", "root edge is negative"),
        ("((A:3,B:3):-1,C:2);", "negative.*older than the root"),
        ("((A:-1,B:-1):3,C:2);", "negative.*below age 0"),
        ("(A:-1,B:-1);", "negative"),
    ],
)
def test_refusals_name_the_cause_and_place(text, message):
    with pytest.raises(TreeError, match=message):
        read_tree(text)


def test_no_truncation_is_read_as_a_tree():
    text = "[x](('A a':1.5[&b],B:1.5)c:0.25,C:1.75)"
    for end in range(len(text)):
        with pytest.raises(TreeError):
            read_tree(text[:end].encode())


def test_duplicate_labels_fail_only_when_used():
    tree = read_tree("(((A:1,A:1):1,B:2):1,C:3);")
    assert tree.tip_labels == ("A", "A", "B", "C")
    assert tree.clade(["B", "C"]).n_tips == 4
    with pytest.raises(TreeError, match="'A' is a duplicate"):
        tree.clade(["A", "B"])


def test_a_deep_ladder_needs_no_recursion():
    n_tips = 100_000
    text = "(" * (n_tips - 1) + "t0:1" + "".join(f",t{i}:{i}):1" for i in range(1, n_tips))
    tree = read_tree(text)
    assert tree.ages.tolist() == list(range(1, n_tips))
    assert copy.deepcopy(tree) == pickle.loads(pickle.dumps(tree)) == tree
    assert read_tree(tree.to_newick()) == tree
    assert tree.clade(["t0", "t50000"]).n_tips == 50_001
    assert tree.prune(["t0", "t7", "t99999"]).ages.tolist() == [7, 99_999]
