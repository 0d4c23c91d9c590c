"""Files as BEAST 2, databases and archives of climate records write them, with variations."""

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import pymc_birthdeath as bd
from pymc_birthdeath import TreeError, TreeWarning
from pymc_birthdeath.cli import main

INPUTS = Path(__file__).parent / "inputs"
QUICK = {"draws": 20, "chains": 2, "progressbar": False, "random_seed": 1}
unjudged = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


def text_of(name):
    return (INPUTS / name).read_text()


def counts(tree):
    return tree.n_living, tree.fossil_ages.size, tree.ancestor_ages.size


def points(source, **options):
    covariate = bd.read_covariate(source, standardize=False, **options)
    return covariate.ages.tolist(), covariate.values.tolist()


@pytest.mark.parametrize("stem", ["Node", "n", "internal_", "I.", "mrca_2_"])
def test_generated_names_are_no_ancestors(stem):
    text = text_of("generated_node_names.nwk").replace("Node", stem)
    with pytest.warns(TreeWarning, match="2 nodes with one child"):
        assert counts(bd.read_tree(text, fossils=True)) == (3, 1, 0)


def test_an_ancestor_among_generated_names_is_kept():
    text = text_of("generated_node_names.nwk").replace("Node4", "Aus_sp1").replace("Node5", "f2")
    assert bd.read_tree(text, fossils=True).ancestor_labels == ("Aus_sp1", "f2")


@unjudged
@pytest.mark.slow
def test_an_ancestor_above_the_crown_is_left_out_and_the_fit_says_so(mock_sampler):
    tree = bd.read_tree(INPUTS / "ancestor_above_crown.nwk", fossils=True)
    below = bd.read_tree("((A:2,B:2):1,C:3);", fossils=True)
    for given in tree, bd.FossilTree(tree.ages, ancestor_ages=[2.5, *tree.ancestor_ages]):
        with pytest.warns(TreeWarning, match="starts at the crown.* 2 sampled ancestors above"):
            result = bd.fit(given, time_unit="Ma", **QUICK)
        assert counts(result.tree) == (3, 0, given.n_fossils - 2)
        assert "leaves out 2" in result._record.provenance.notes[0]
    assert bd.fit(tree.with_stem_age(7), start="stem", **QUICK).tree.n_fossils == 2
    pooled = bd.fit([tree, below], workers=0, **QUICK)
    assert pooled.trees["origin_age"].tolist() == [3, 3]
    assert ["leaves out" in x for x in pooled.trees["notes"]] == [True, False]


def test_inspect_tells_of_such_an_ancestor():
    arguments = ["inspect", str(INPUTS / "ancestor_above_crown.nwk"), "--fossils"]
    assert "above the crown" in CliRunner().invoke(main, arguments).output


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.replace("# ", ""),
        lambda x: x.replace("# ", "// ").replace("2001)", "2001);"),
        lambda x: x.replace("# ", "").replace("2001)", "2001);"),
        lambda x: "".join(x.splitlines(True)[2:] + x.splitlines(True)[:2]),
        lambda x: 'Age,Temperature,By\n0,14,"A (J 1:2, 2001)"\n5,16,"B (J 3:4, K 5:6)"\n20,18,C\n',
    ],
)
def test_citations_are_no_tree(change):
    assert points(change(text_of("citations_in_notes.csv"))) == ([0, 5, 20], [14, 16, 18])


@pytest.mark.parametrize("fossils", [False, True])
@pytest.mark.parametrize(
    "source",
    [
        INPUTS / "occurrences.csv",
        "Species\tStatus\tMinT\tMaxT\nAus_bus\textinct\t4.9\t10.3\n",
        "taxon min_age max_age\nAus_bus 4.9 10.3\n",
        '"Data Provider","A database"\n"Records:"\n' + text_of("occurrences.csv"),
    ],
)
def test_occurrences_are_named(source, fossils):
    with pytest.raises(TreeError, match=r"table of fossil occurrences.*read_cladogram"):
        bd.read_tree(source, fossils=fossils)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda x: x, "d18O"),
        (lambda x: x.replace("\n", "\r\n"), "d18O"),
        (lambda x: x.replace("    d18O      d13C", "d18O adj  d13C adj"), "d18O adj"),
        (
            lambda x: x.replace("Genus     d18O      d13C", "Genus     d18O adj. d13C adj"),
            "d18O adj.",
        ),
        (lambda x: x.replace("3.30      0.90", "3.30"), "d18O"),
    ],
)
def test_aligned_columns_may_have_blanks(change, name):
    with pytest.warns(TreeWarning, match="1 row has no value"):
        found = points(change(text_of("aligned_columns.txt")), value_column=name)
    assert found == ([0, 1.5, 4, 12], [3.3, 3.1, 2.8, 2.1])


def test_a_blank_is_not_filled_from_the_next_column():
    with pytest.warns(TreeWarning, match="1 row has no value"):
        found = points(INPUTS / "aligned_columns.txt", value_column="d13C")
    assert found == ([0, 4, 9, 12], [0.9, 0.4, 0.7, 1.1])


def test_a_short_row_that_is_not_lined_up_is_still_refused():
    with pytest.raises(TreeError, match="has 2 cells"):
        points("age a b\n0 3.3 0.9\n1 0.7\n2 3.1 0.8\n", value_column="a")


@pytest.mark.parametrize("first", [True, False])
def test_a_negative_branch_goes_with_the_dummy(first):
    text = text_of("negative_beside_dummy.nwk")
    if first:
        text = text.replace(",dummy:105.3", "").replace("(", "(dummy:105.3,", 1)
    with pytest.warns(TreeWarning, match="dummy"):
        tree = bd.read_tree(text, fossils=True)
    assert counts(tree) == (0, 4, 1)
    assert_allclose([tree.crown_age, *tree.fossil_ages], [105.4, 100, 101, 102, 103.4])


def test_the_remedy_for_a_negative_branch_suits_sampled_ancestors():
    with pytest.raises(TreeError, match=r"keep the target tree's own heights\.$"):
        bd.read_tree(INPUTS / "negative_at_root.nwk", fossils=True)


MILLIONS = [0, 0.01, 0.02, 0.03, 5, 15, 30]


@pytest.mark.parametrize(
    ("heading", "options", "factor"),
    [
        ("Age [ka BP]", {"time_unit": "Ma"}, 1),
        ("Age (kyr)", {"time_unit": 100}, 0.01),
        ("Age (thousand years)", {"time_unit": "ka"}, 1000),
        ("Age (years BP)", {"time_unit": "Ma"}, 1e-3),
        ("Age (Ma)", {"time_unit": "Ga"}, 1),
        ("Age (Gyr)", {"time_unit": "Ma"}, 1e6),
        ("Age", {"time_unit": "Ma", "age_unit": "ka"}, 1),
    ],
)
def test_a_curve_is_converted_where_both_units_are_stated(heading, options, factor):
    text = text_of("curve_in_ka.tab").replace("Age [ka BP]", heading)
    assert_allclose(points(text, **options)[0], np.multiply(MILLIONS, factor), rtol=1e-14)


def test_a_unit_in_doubt_gives_a_warning():
    plain = text_of("curve_in_ka.tab").replace(" [ka BP]", "")
    with pytest.warns(TreeWarning, match="converted to the tree's unit.*in kyr"):
        assert points(f"# Ages in kyr\n{plain}", time_unit="Ma")[0] == MILLIONS
    for text in plain, plain.replace("Age", "Age (10 kyr)"):
        with pytest.warns(TreeWarning, match="age_unit="):
            assert points(text, time_unit="Ma")[0][-1] == 30000


@unjudged
@pytest.mark.slow
def test_a_fit_converts_its_curve(mock_sampler, tmp_path):
    curve = INPUTS / "curve_in_ka.tab"
    with pytest.warns(TreeWarning, match="not in millions"):
        read_before = bd.read_covariate(curve)
    for given in curve, read_before:
        bd.fit(bd.example_tree("anoles"), "covariate", covariate=given, time_unit="Ma", **QUICK)
    words = f"fit --example anoles --model covariate --time-unit Ma --draws 20 --out {tmp_path}"
    done = CliRunner().invoke(main, [*words.split(), "--covariate", str(curve)])
    assert done.exit_code == 0
    assert "millions" not in done.output
    assert len(mock_sampler) >= 3
    assert all(ready.settings.covariate.ages.tolist() == MILLIONS for ready in mock_sampler)


@pytest.mark.parametrize(
    ("youngest_age", "flag"),
    [([67, 65], "--youngest-ages=ages.txt"), ({"C": 70}, "--tip-age=C=70")],
)
def test_each_tree_of_an_extinct_sample_has_its_age(youngest_age, flag, tmp_path, monkeypatch):
    path, options = INPUTS / "extinct_sample.trees", {"fossils": True, "youngest_age": youngest_age}
    expected = [[67, 68, 70], [65, 68, 70]]
    assert [x.fossil_ages.tolist() for x in bd.read_trees(path, **options)] == expected
    assert bd.read_trees(path, burn_in=1, **options)[0].fossil_ages.tolist() == expected[1]
    assert bd.read_tree(path, index=0, **options).fossil_ages.tolist() == expected[0]
    monkeypatch.chdir(tmp_path)
    Path("ages.txt").write_text("offset\n67\n65\n")
    output = CliRunner().invoke(main, ["inspect", str(path), "--fossils", flag, "--index=1"]).output
    assert "Warnings:" in output
    assert "65" in output


@pytest.mark.parametrize(
    ("youngest_age", "message"),
    [
        ([66], "1 age for 2 trees"),
        ([66, -1], "time before the present"),
        ({"C": 4}, "index 1.*in the future"),
        ({"Z": 70}, "no tip labelled 'Z'"),
        ({"A": 66, "C": 70}, "one named tip"),
    ],
)
def test_ages_that_do_not_suit_a_sample_are_refused(youngest_age, message):
    with pytest.raises(TreeError, match=message):
        bd.read_trees(INPUTS / "extinct_sample.trees", fossils=True, youngest_age=youngest_age)
