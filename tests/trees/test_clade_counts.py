"""Tables of missing species, resolved against a tree."""

import pytest

from pymc_birthdeath import DatedTree, TreeError, read_tree
from pymc_birthdeath.readers import read_clade_counts

TREE = read_tree("(((A_a:1,B:1)Pinus:1,C:2)Pinacées:3,(D:1.04,E:1.04):3.96);")


def resolve(text, tree=TREE, **options):
    ages, missing = read_clade_counts(text, **options).resolve(tree)
    return ages.tolist(), missing.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "clade,missing\nPinus,3\nPinacées,10\n",
        "Clade\tMissing species\nPinus\t3.0\nPinace\u0301es\t1.0E+01\n",
        "tips,n_missing\nA_a B,3\nB C A_a,10\n",
        "tips,unsampled\nA a;B,3\nB|C,10\n",
        'clade;species (missing)\nPinus;3\n"B, C";10\n',
        "name,tip1,tip2,missing\npines,A a,B,3\nfamily,C,B,10\n",
        "clade,tips,missing\nPinus,,3\nwider,B + C,10\n",
        "family,tips,missing\nPinus,2,3\nPinacées,3,10\n",
        "crown age;missing\n1,00;3\n2;10\n",
        "clade,age,missing\nPinus,1.0,3\nunlabelled,2,10\n",
        '"missing"\n"Pinus" 3\n"Pinacées" 10\n',
        "clade,total\nPinus,5\nPinacées,16\n",
        "age,total species,percent missing\n1.00,5,60\n2,16,81\n",
        "clade,total,sampled,missing\nPinus,5,2,3\nPinacées,16,3,10\n",
    ],
)
def test_every_way_to_name_and_count(text):
    assert resolve(text) == ([1, 2], [3, 10])


def test_nested_totals_count_each_species_once():
    text = "tips,total\nB D,30\nA_a B,5\nD E,4\nB C,16\n"
    assert resolve(text) == ([5, 1, 1.04, 2], [10, 3, 2, 10])


@pytest.mark.parametrize("name", ["species", "n", "count", "total missing"])
def test_a_bare_count_is_never_guessed(name):
    text = f"clade,{name}\nPinus,5\n"
    with pytest.raises(TreeError, match="counts="):
        resolve(text)
    assert resolve(text, counts="missing")[1] == [5]
    assert resolve(text, counts="total")[1] == [3]


def test_options_choose_a_column_but_cannot_overrule_it():
    text = "clade,missing low,missing high\nPinus,1,9\n"
    with pytest.raises(TreeError, match="count_column="):
        resolve(text)
    assert resolve(text, count_column="Missing high")[1] == [9]
    with pytest.raises(TreeError, match="contradicts"):
        resolve("clade,total\nPinus,5\n", counts="missing")
    with pytest.raises(TreeError, match="'missing' or 'total', got 'all'"):
        resolve(text, counts="all")


def test_crown_ages_need_no_topology_but_totals_do():
    tree = DatedTree([1.234, 5])
    assert resolve("age,missing\n1.2,4\n", tree) == ([1.234], [4])
    for text in ("age,total\n1.2,4\n", "clade,missing\nPinus,4\n"):
        with pytest.raises(TreeError, match="needs a topology"):
            resolve(text, tree)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Pinus,3\nPinacées,4\n", "no header"),
        ("node,missing\n7,3\n", "which column gives the clades"),
        ("clade,missing\nPinus,-1\n", "line 2.*'-1' is not a count"),
        ("clade,missing\nPinus,2.5\n", "not a count"),
        ("clade;missing\nPinus;1.000\n", "not a count"),
        ("clade,missing\nPinus,1\n,2\n", "line 3.*names no clade"),
        ("clade,missing\nPinnus,1\n", "line 2.*Did you mean 'Pinus'"),
        ("tips,missing\nB Z,1\n", "no tip labelled 'Z'"),
        ("tips,missing\nB,1\n", "one tip"),
        ("tips,missing\nA_a,B,1\n", "3 cells"),
        ("clade,missing\nPinus,1\nA_a B,2\n", "line 3.*same clade as on line 2"),
        ("clade,total\nPinacées,2\n", "total of 2 .* 3 tips"),
        ("clade,total\nPinus,9\nPinacées,9\n", "line 3.*7 missing from clades within"),
        ("clade,total,missing\nPinus,5,4\n", "does not fit"),
        ("clade,age,missing\nPinus,2.0,4\n", "is 1, not 2"),
        ("age,missing\n3.0,4\n", "no node .* nearest is 2"),
        ("age,total\n1,4\n", "2 nodes have about this age"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(TreeError, match=message):
        resolve(text)


def test_a_duplicate_label_names_no_clade():
    tree = read_tree("((A:1,B:1)100:1,(C:1,D:1)100:1);")
    with pytest.raises(TreeError, match="'100' is a duplicate"):
        resolve("clade,missing\n100,1\n", tree)
