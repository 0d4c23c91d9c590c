"""Reading trees with fossils."""

import csv
import json
import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_birthdeath import DatedTree, FossilTree, TreeError, TreeWarning, read_tree, read_trees
from pymc_birthdeath.readers.selection import Selection

TEXT = "(((A:1,F:0):1,B:0.5):1,C:3);"
TREE = [2, 3], [1.5], [1]


def read(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tree = read_tree(source, fossils=True, **options)
    return tree, [str(one.message) for one in caught]


def ages(tree):
    return tree.ages.tolist(), tree.fossil_ages.tolist(), tree.ancestor_ages.tolist()


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        "(((F:0.0,A:1)0.9:1,B:0.5):1,C:3):0;",
        "(((A:1,F:1e-15):1,B:0.5):1,C:3);",
        "(((A:1)F[&sampled_ancestor=0.47]:1,B[&sampled_ancestor=0.9]:0.5):1,C:3);",
        "((((A:0.5):0.5)F:1,B:0.5):1,(C:1):2);",
        "#NEXUS begin trees; translate 1 A, 2 B, 3 C, 4 F;tree t=(((1:1)4:1,2:0.5):1,3:3);end;",
        "#NEXUS begin taxa; taxlabels A B C F; end;"
        "begin trees; tree t=(((1:1)4:1,2:0.5):1,3:3); end;",
        "#NEXUS begin trees; tree t = [&clockrate=0.5] (((A:.5,F:0):.5,B:.25):.5,C:1.5); end;",
        f"Iteration\tPosterior\tpsi\n0\t-9.5\t{TEXT}\n",
    ],
)
def test_each_programs_sampled_ancestor(text):
    tree = read_tree(text, fossils=True)
    assert ages(tree) == TREE
    assert tree == read_tree(TEXT, fossils=True)
    assert tree.tip_labels == ("A", "B", "C")
    assert (tree.living_labels, tree.ancestor_labels) == (("A", "C"), ("F",))


@pytest.mark.parametrize(
    ("text", "expected", "stem_age", "warning"),
    [
        ("((A:1,B:1):1,F:0);", ([1], [], [2]), None, None),
        ("((A:1,B:1):1,F:0):0.5;", ([1], [], [2]), 2.5, None),
        ("(((A:1,B:1):1)F:0.25):0.25;", ([1], [], [2]), 2.5, None),
        ("((A:1,B:1):1);", ([1], [], []), 2, None),
        ("(A:1,F:0):1;", ([], [], [1]), 2, None),
        ("(A:1);", ([], [], []), 1, None),
        ("((A:1,F:0,B:1):1,C:2);", ([1, 2], [], [1]), None, None),
        ("((F:0,A:1,G:0):1,C:2);", ([2], [], [1, 1]), None, None),
        ("((F:0,G:0):1,(A:1,B:1):1);", ([1, 2], [1], [1]), None, None),
        ("((A:0,B:0):1,C:1);", ([0, 1], [], []), None, "2 zero-length"),
        ("((A:1,B:1,F:0.5):1,C:2);", ([1, 1, 2], [0.5], []), None, "1 polytomy"),
        ("((A:1,F:-0.25):1,C:2);", ([1, 2], [1.25], []), None, "1 negative"),
        ("((A:1,F:0.0001):1,C:2);", ([1, 2], [0.9999], []), None, None),
        ("((A:1)0.95:1,C:2);", ([2], [], []), None, "a number was dropped ('0.95')"),
        ("((A:1)Pinus_ott7:1,C:2);", ([2], [], []), None, "a number was dropped"),
        (
            "#NEXUS begin trees; translate 1 A, 2 C; tree t=((1:1)1:1,2:2); end;",
            *(([2], [], []), None, "a number was dropped"),
        ),
    ],
)
def test_odd_shapes_and_their_round_trips(text, expected, stem_age, warning):
    tree, messages = read(text)
    assert (ages(tree), tree.stem_age) == (expected, stem_age)
    assert [warning in message for message in messages] == ([True] if warning else [])
    assert read(tree.to_newick())[0] == tree
    assert read(tree.to_ete3())[0] == tree


@pytest.mark.parametrize(
    ("text", "living", "doubts"),
    [
        ("((A:33.3333,B:33.3333):66.6666,C:100,F:50);", "ABC", []),
        ("((A:0.333,B:0.333):0.666,C:1,F:0.5);", "ABC", ["2 tips that end just before"]),
        ("((A:50.1234567,B:50.1234567):50,F:100.123);", "AB", ["as a fossil (tip 'F' by"]),
        (
            "(((A:50.1234567,B:50.121):25,C:75.118):25,F:100.09);",
            "ABC",
            ["as living (tip 'B' by 0.002457, tip 'C' by", "as a fossil (tip 'F' by"],
        ),
        ("((A:1,F:0.5):1,G:1);", "A", ["youngest_age="]),
    ],
)
def test_every_doubt_is_told_and_naming_the_living_settles_it(text, living, doubts):
    tree, messages = read(text)
    messages = [message for message in messages if "polytomy" not in message]
    assert tree.living_labels == tuple(living)
    for message, doubt in zip(messages, doubts, strict=True):
        assert doubt in message
        assert "living=" in message
    named, messages = read(text, living=list(living))
    assert named == tree
    assert all("polytomy" in message for message in messages)


def test_a_lower_tolerance_narrows_the_doubt():
    text = "((A:1.00001,B:1.00001):1,F:1.99);"
    assert len(read(text)[1]) == 1
    assert read_tree(text, fossils=True, tolerance=1e-3).n_living == 2


def test_named_tips_are_put_at_the_present():
    tree = read_tree("((A_a:0.99,B:0.5):1,C:2);", fossils=True, living=iter(["A a", "C"]))
    assert tree.to_newick() == "((A_a:1.0,B:0.5):1.0,C:2.0);"


def test_a_young_tip_that_is_not_named_is_a_fossil():
    with pytest.warns(TreeWarning, match=r"not named among them \('C'\)") as caught:
        assert read_tree(TEXT, fossils=True, living="A").fossil_ages.tolist() == [0, 1.5]
    assert [one.filename for one in caught] == [__file__]


def test_trees_with_no_living_tip():
    tree = read_tree(TEXT[:-1] + ":1;", fossils=True, youngest_age=66)
    assert (ages(tree), tree.stem_age) == (([68, 69], [66, 66, 67.5], [67]), 70)
    assert read_tree(tree.to_newick(), fossils=True, youngest_age=66) == tree
    epidemic = read_tree(TEXT, fossils=True, living=[], youngest_age=0)
    assert ages(epidemic) == ([2, 3], [0, 0, 1.5], [1])
    with pytest.warns(TreeWarning, match="2 fossil tips were put at age 0.*youngest_age="):
        assert read_tree(TEXT, fossils=True, living=[]) == epidemic


def test_fossils_of_one_date_tie_exactly():
    text = "((A:3.333333333,B:1.133333333):6.666666667,(C:6.666666666,D:4.466666667):3.333333333);"
    tree = read_tree(text, fossils=True, youngest_age=66)
    assert tree.fossil_ages.tolist() == [66, 66, 68.2, 68.2]


@pytest.mark.parametrize(
    "text", ["((A:2,B:1):1,dummy:13);", "((A:2,Dummyextant:12):0,B:1):0;", "(A:2,B:1,dummy:12);"]
)
def test_a_dummy_tip_marks_the_present(text):
    with pytest.warns(TreeWarning, match="1 dummy tip was removed"):
        tree = read_tree(text, fossils=True)
    assert (ages(tree), tree.stem_age, tree.n_living) == (([12], [10, 11], []), None, 0)
    assert ages(read(text, youngest_age=1)[0]) == ([3], [1, 2], [])


def test_a_dummy_that_is_named_as_living_stays():
    assert read_tree("((A:2,B:1):1,dummy:13);", fossils=True, living=["dummy"]).n_tips == 3


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("((Ursus:1,B:1):1,C:1);", {"living": ["Ursos"]}, "Did you mean 'Ursus'"),
        ("((A:1,A:1):1,C:1);", {"living": ["A"]}, "duplicate"),
        (TEXT, {"living": ["A", "B"]}, "cannot be at the present.*'B' by 1.5"),
        (TEXT, {"living": ["F"]}, "'F' has descendants"),
        ("((A:1)F:1,C:2);", {"living": ["F"]}, "'F' has descendants"),
        (TEXT, {"living": 2}, "list of tip labels"),
        (TEXT, {"living": ["A"], "youngest_age": 3}, "only one"),
        (TEXT, {"youngest_age": 0}, r"living=\[\]"),
        *((TEXT, {"youngest_age": x}, "before the present") for x in (-1, np.nan, "66", True)),
        (TEXT, {"youngest_age": 1e20}, "one unit"),
        (TEXT, {"drop_early_tips": True}, "only one"),
        (TEXT, {"fossils": ["B"]}, "True or False"),
        (TEXT, {"fossils": False, "living": []}, "living= is for.*fossils=True"),
        (TEXT, {"fossils": False, "youngest_age": 3}, "youngest_age= is for.*fossils=True"),
        (TEXT, {"fossils": False}, r"read_tree\(source, fossils=True\)"),
        ("age\n1\n2\n", {}, r"bd\.FossilTree\("),
        ([1, 2], {}, r"bd\.FossilTree\("),
        (FossilTree([1]), {"youngest_age": 3}, "has its ages already"),
        ("(A:1,F:0);", {}, "root edge"),
        ("(A:1,F:0):1e-20;", {}, "root edge"),
        ("(A:1,F:0):1e-11;", {"youngest_age": 1e6}, "root edge"),
        ("(A:0,F:0);", {}, "crown age is zero"),
        ("((A:1,F):1,C:2);", {}, "missing above tip 'F'"),
        ("((A:1,F:-2):1,C:2);", {}, "older than the root"),
        ("(((A:2,B:2):-0.1,F:0.5):1,dummy:9);", {}, "older than the root"),
        ("(((A:-1,B:-1):3,F:0.5):1,dummy:9);", {}, "below age 0"),
    ],
)
def test_refusals(source, options, cause):
    with pytest.raises(TreeError, match=cause):
        read_tree(source, **{"fossils": True, **options})


def test_a_dropped_ancestor_names_the_option():
    with pytest.warns(TreeWarning, match=r"was dropped \('Ursus_minimus'\).*fossils=True"):
        tree = read_tree("((A:1)Ursus_minimus:1,B:2);")
    assert tree == read_tree("((A:1)Ursidae:1,B:2);")


def test_trees_that_are_dated_already():
    tree = read_tree(TEXT, fossils=True)
    assert read_tree(tree) is read_tree(tree, fossils=True) is tree
    assert list(read_trees([tree, tree])) == [tree, tree]
    assert read_tree(DatedTree([1, 2]), fossils=True) == FossilTree([1, 2])
    assert read_tree(read_tree("(A:1,B:1);"), fossils=True).living_labels == ("A", "B")


def test_ete4():
    node = type("Tree", (SimpleNamespace,), {"__module__": "ete4.core.tree", "support": None})
    a, b = (node(name=name, dist=dist, children=[]) for name, dist in (("A", 1), ("B", 2)))
    root = node(name=None, dist=None, children=[node(name="F", dist=1, children=[a]), b])
    assert read_tree(root, fossils=True) == read_tree("((A:1,F:0):1,B:2);", fossils=True)


@pytest.mark.parametrize("kept", [0, 1000])
def test_samples_survive_a_pickle(tmp_path, monkeypatch, kept):
    monkeypatch.setattr("pymc_birthdeath.readers.sample._KEPT_TIPS", kept)
    (path := tmp_path / "sample").write_text(TEXT + "(((A:1,F:0.25):1,B:0.5):1,C:3);")
    sample = pickle.loads(pickle.dumps(read_trees(path, fossils=True, living=iter("AC"))))
    assert [ages(tree) for tree in sample] == [TREE, ([1, 2, 3], [0.75, 1.5], [])]


def test_a_selection_gives_fossil_trees():
    tree = read_tree(TEXT, fossils=True)
    assert Selection.of(tree).only_tree() is tree
    assert Selection.of(TEXT, fossils=True, youngest_age=1).only_tree().n_living == 0
    for selection in (
        Selection.of([tree, tree]),
        Selection.of(read_trees(TEXT * 2, fossils=True)),
        Selection.of(TEXT * 2, fossils=True),
        Selection.of([TEXT, TEXT], fossils=True, living=["A", "C"]),
    ):
        assert selection.many
        assert list(selection.survey()) == [(0, tree), (1, tree)]


def test_a_long_ladder():
    n = 50_000
    text = "(" * 2 * n + "A:1" + "".join(f",F{i}:0):1,B{i}:0.5):1" for i in range(n)) + ";"
    tree = read_tree(text, fossils=True, living=["A"])
    assert (tree.n_living, tree.fossil_ages.size, tree.ancestor_ages.size) == (1, n, n)
    assert (tree.crown_age, tree.stem_age) == (2 * n, 2 * n + 1)
    assert read_tree(tree.to_newick(), fossils=True, living=["A"]) == tree


def published(path):
    return read(path, **({"youngest_age": 66} if "dinosaurs" in path.name else {}))


def test_published_trees_match_their_index(fossil_trees):
    with (fossil_trees / "index.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert rows
    for row in rows:
        tree, _ = published(fossil_trees / row["file"])
        counts = tree.n_living, tree.fossil_ages.size, tree.ancestor_ages.size
        columns = "living_tips", "fossil_tips", "sampled_ancestors"
        assert counts == tuple(int(row[column]) for column in columns), row["file"]
        assert tree.crown_age == pytest.approx(float(row["root_age"]), abs=5e-5), row["file"]
        with pytest.raises(TreeError, match="fossils=True"):
            read_tree(fossil_trees / row["file"])


@pytest.mark.parametrize(
    ("file", "doubt"),
    [
        ("crocs_wilberg_T1.tre", "taken as a fossil (tip 'Voay'"),
        ("canids.nex", "taken as fossils (tip 'Canis_dirus'"),
        ("dinosaurs_lloyd2008.tre", "youngest_age="),
    ],
)
def test_published_doubts(fossil_trees, file, doubt):
    assert any(doubt in message for message in read(fossil_trees / file)[1])


def test_published_ages_match_the_reference_to_its_seven_decimals(fossil_trees):
    if not (path := fossil_trees.parent / "reference" / "fossil_densities.json").is_file():
        pytest.skip(f"no {path}")
    cases = [case for case in json.loads(path.read_text()) if case.get("from_tree")]
    assert cases
    for case in cases:
        tree, _ = published(fossil_trees / case["from_tree"].rpartition("/")[2])
        for name in "ages", "fossil_ages", "ancestor_ages":
            assert_allclose(getattr(tree, name), case[name], rtol=0, atol=1e-7)
        if case["name"] == "crocodylomorphs":
            assert np.count_nonzero(tree.fossil_ages == 68.3215) == 12
