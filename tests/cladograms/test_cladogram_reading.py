"""Topologies and tables of ranges, as users have them."""

import pickle

import pandas as pd
import pytest

import pymc_birthdeath as bd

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
        ({"ranges": {"F": "Maastrichtian"}}, "must be an age or"),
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
