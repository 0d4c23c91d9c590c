"""Topologies and tables of ranges, as users have them."""

import pickle

import dendropy
import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner

import pymc_birthdeath as bd
from pymc_birthdeath.cli import main

TEXT = "((A_a,F)inner,(B,G));"
RANGES = {"F": (2, 3), "G": (1, 1.5)}
EXPECTED = bd.read_cladogram(TEXT, RANGES, root_age=(0, 9))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        ("taxon\tmin_age\tmax_age\nA_a\t0\t0\nB\t0\t0\nF\t2\t3\nG\t1\t1.5\n", {}),
        ("max,Taxon,min\n0,A a,0\n0,B,0\n3,F,2\n1.5,G,1\n9,Other,8\n", {}),
        ('"FAD" "LAD"\n"A_a" 0 0\n"B" 0 0\n"F" 3 2\n"G" 1.5 1\n', {}),
        ("taxon;min;max;n\nA_a;0;0;1\nB;0;0;2\nF;2;3;5\nG;1;1,5;2\n", {}),
        ("taxon,min,max\nA_a,0,4\nF,2,3\nG,1,1.5\n", {"living": ["A a", "B"]}),
        (
            "Species,Status,MinT,MaxT\nA_a,extant,0,2\nB,extant,1,2\nF,extinct,2,3\n"
            "F,extinct,1,2\nG,extinct,1,1.5\n",
            {"appearance": "first"},
        ),
        (
            "taxon,fa_max,fa_min,la_max,la_min\nA_a,4,3,0,0\nB,1,0,0,0\nF,5,4,3,2\nG,3,2,1.5,1\n",
            {"appearance": "last"},
        ),
        (
            pd.DataFrame(
                {"oldest": [0, 0, 3, 1.5], "youngest": [0, 0, 2, 1]}, ["A_a", "B", "F", "G"]
            ),
            {},
        ),
    ],
)
def test_tables(table, options):
    assert bd.read_cladogram(TEXT, table, root_age=(0, 9), **options) == EXPECTED


@pytest.mark.parametrize(
    "source",
    [
        lambda: "((A_a:1,F:7)inner:0.2,((B:1,G:3):1):2):4;",
        lambda: (
            "#NEXUS\nbegin trees; translate 1 A_a, 2 F, 3 B, 4 G; tree t = ((1,2)inner,(3,4)); end;"
        ),
        lambda: "((A_a:1,F:1)inner:1,(B:1)G:1);",
        lambda: bd.read_tree("((A_a:1,F:1)inner:1,(B:1,G:1):1);"),
        lambda: bd.read_tree("((A_a:1,F:1)inner:1,(B:1,G:1):1);").to_ete3(),
    ],
)
def test_sources(source):
    found = bd.read_cladogram(source(), RANGES, root_age=(0, 9))
    assert found == pickle.loads(pickle.dumps(found)) == EXPECTED
    assert (found.living_labels, found.n_fossils, found.crown_age) == (("A_a", "B"), 2, 9)


def test_an_inner_node_is_named_by_its_label_or_by_tips():
    by_label, by_tips = (
        bd.read_cladogram(TEXT, RANGES | {key: (4, 5)}, root_age=9)
        for key in ("inner", ("F", "A a"))
    )
    assert by_label == by_tips != bd.read_cladogram(TEXT, RANGES, root_age=9)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"ranges": {"Ff": (2, 3)}}, "no tip labelled 'Ff'"),
        ({"ranges": {"F": (3, 2)}}, r"'F' must be \(youngest, oldest\)"),
        ({"ranges": {"F": "Maastrichtian"}}, "'F'.*needs the unit"),
        ({"ranges": {"F": "Mastrichtian"}, "time_unit": "Ma"}, "Did you mean 'Maastrichtian'"),
        ({"ranges": {"F": [1, 2, 3]}}, "must be an age or"),
        ({"ranges": {"F": pm.Normal.dist(2, 0.1)}}, "'F' is a fossil, which takes a range"),
        ({"ranges": {"inner": pm.Poisson.dist(2)}}, "one continuous age"),
        ({"ranges": {"inner": pm.Normal.dist(-2, 1)}}, "negative ages"),
        ({"ranges": {"inner": pm.Normal.dist(pm.Normal.dist(4, 1), 1)}}, "random parameter"),
        (
            {"ranges": "taxon,stage\nA_a,Recent\nF,Danian\nG,Albion\n", "time_unit": 1},
            "line 4.*Albian",
        ),
        ({"ranges": "taxon,period,stage\nF,Neogene,Zanclean\n", "time_unit": 1}, "the finer one"),
        ({"calibrations": {("A_a", "G"): 5}}, "has a range already"),
        (
            {"ranges": {"F": (2, 3), "inner": (0, 2)}},
            "'F' is at least 2 old.*'A_a' and 'F' is at most 2",
        ),
        ({"ranges": {"G": (10, 12)}}, "'G' is at least 10 old.*at most 9"),
        ({"ranges": {"inner": 3, ("A_a", "F"): 4}}, "has a range already"),
        ({"root_age": None}, "'A_a' and 'G', has no oldest age"),
        ({"root_age": (5, 9), "stem_age": 4}, "the stem is at most 4"),
        ({"root_age": 0}, "no dating satisfies"),
        ({"ranges": RANGES, "living": ["B"]}, r"\('A_a'\) with no age above 0"),
        ({"ranges": "taxon,min,max\nA_a,0,0\nF,2,3\nG,1,2\n"}, r"\('B'\) with no range"),
        (
            {"ranges": "taxon,min,max\nA_a,0,0\nB,0,1\nF,2,3\nG,1,2\n"},
            r"\('B'\) with a range that begins",
        ),
        (
            {"ranges": "taxon,min,max\nA_a,0,0\nB,0,0\nF,2,3\nF,1,2\nG,1,2\n"},
            r"\('F'\) with several",
        ),
        ({"ranges": "taxon,min,max\nA_a,1,2\nB,1,2\nF,3,2\nG,1,2\n"}, "line 4.*opposite order"),
        ({"ranges": "taxon,fa_max,fa_min,la_max,la_min\nF,5,4,3,2\n"}, "Give appearance="),
        ({"ranges": "taxon,mass,length\nF,5,4\nG,6,3\n"}, "which two columns"),
        ({"source": "((A,B,C),D);"}, "1 polytomy.*'A' and 'C'"),
        ({"source": "((A,B),A);"}, "'A' is a duplicate"),
        ({"source": "((A,),C);"}, "has no label"),
        ({"source": "((A,B),C);((A,C),B);"}, "holds 2 trees"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(bd.TreeError, match=words):
        bd.read_cladogram(**{"source": TEXT, "root_age": (0, 9)} | arguments)


def test_with_ranges_refuses_a_range_for_a_living_tip():
    with pytest.raises(bd.TreeError, match="'A' is living"):
        bd.read_tree("((A:1,B:1):1,C:2);").with_ranges({"A": (0, 1)})


@pytest.mark.parametrize(
    "ranges",
    [
        {"F": "Campanian-Maastrichtian", "G": "upper jurassic"},
        {"F": ("Campanian", "Maastrichtian"), "G": (143_100, "Oxfordian")},
        "taxon,interval\nA_a,Recent\nB,0\nF,Campanian to Maastrichtian\nG,Late Jurassic\n",
        "early_interval\tlate_interval\tname\tn\nCampanian\tMaastrichtian\tF\t3\n"
        "Late Jurassic\t\tG\t1\nextant\t\tA a\t2\nextant\t\tB\t2\n",
        "F;Maastrichtian;Campanian\nG;Tithonian;Oxfordian\nA_a;Recent;Recent\nB;Recent;Recent\n",
    ],
)
def test_ranges_by_the_names_of_intervals(ranges):
    expected = {"F": (66_000, 83_600), "G": (143_100, 161_500)}
    found = bd.read_cladogram(TEXT, ranges, root_age="Triassic", time_unit="ka")
    assert found == bd.read_cladogram(TEXT, expected, root_age=(201_400, 251_902))


def test_a_variable_of_a_model_is_no_calibration():
    with pm.Model(), pytest.raises(bd.TreeError, match="variable of a model"):
        bd.read_cladogram(TEXT, {"inner": pm.LogNormal("age", 1, 0.2) + 1}, root_age=9)


def test_polytomies_are_resolved_as_random_joining_would_and_keep_their_ranges():
    ranges = {"x": (5, 6), "y": pm.Normal.dist(2, 0.1), "D": (1, 2)}
    trees = bd.read_cladograms("(((A,Z)y,B,C,D)x,E);", ranges, root_age=9, resolve=1800)
    # Of the 18 orders of joining four branches, 6 end with two pairs.
    even = sum(len(set(tree._topology.below(2).tip_labels) - {"Z"}) == 2 for tree in trees)
    assert abs(even - 600) < 4 * 20
    for tree in trees[:20]:
        nodes = tree._topology
        assert tree._ranges[nodes.common_ancestor(nodes.find_tips([*"ABCD"]))].tolist() == [5, 6]
        assert list(tree._densities) == [nodes.common_ancestor(nodes.find_tips([*"AZ"]))]
        assert sorted(tree.living_labels) == list("ABCEZ")


def test_a_sample_of_topologies_is_thinned_and_its_bad_tree_named():
    text = "((A,B),C);((A,C),B);((B,C),A);(A,B,C);"
    with pytest.raises(bd.TreeError, match="index 3: the tree has 1 polytomy"):
        bd.read_cladograms(text, root_age=3)
    found = bd.read_cladograms(text, root_age=3, thin=2)
    assert found == [bd.read_cladogram(text, root_age=3, index=k) for k in (0, 2)]


@pytest.mark.parametrize("name", ["trees.nex", "trees.nwk"])
def test_written_trees_are_read_by_another_program(tmp_path, name):
    tree = bd.read_tree("((('A-1':1,'B b':1):1)F:1,C:3);", fossils=True)
    file = bd.write_trees([tree, tree], tmp_path / name)
    assert [x.to_newick() for x in bd.read_trees(file, fossils=True)] == [tree.to_newick()] * 2
    _, other = dendropy.TreeList.get(path=file, schema="nexus" if "nex" in name else "newick")
    depths = {leaf.taxon.label: leaf.distance_from_root() for leaf in other.leaf_node_iter()}
    assert depths == {"A-1": 3, "B b": 3, "F": 1, "C": 3}


def test_inspect_describes_a_cladogram_and_names_its_own_options(tmp_path):
    (tree := tmp_path / "tree.nwk").write_text(TEXT)
    (table := tmp_path / "ranges.csv").write_text("taxon,stage\nF,Danian\nG,Albian\n")
    command = [
        "inspect",
        str(tree),
        "--ranges",
        str(table),
        "--time-unit",
        "Ma",
        "--living",
        "A_a,B",
    ]
    assert "--root-age YOUNGEST,OLDEST" in CliRunner().invoke(main, command).output
    more = ["--root-age", "0,150", "--calibrate", "B,G=120,130"]
    lines = CliRunner().invoke(main, command + more).output.splitlines()
    shown = {name: x.strip() for name, _, x in (line.partition(":") for line in lines)}
    assert (shown["Fossil ages"], shown["Crown age"]) == ("61.66 to 113.2", "120 to 150")
    assert shown["Calibrated nodes"] == "2 of 3"
