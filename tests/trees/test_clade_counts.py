"""Tables of missing species, resolved against a tree."""

import pytest

from pymc_birthdeath import DatedTree, TreeError, TreeWarning, read_tree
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


@pytest.mark.parametrize(
    "text",
    [
        "clade,total\nC,35\nD,1\nE,8\n",
        "genus,richness\nC,35\nD,1\nE,8\n",
        "tip.label\tdiversity\nC\t35\nD\t1\nE\t8\n",
        "taxon,missing\nC,34\nD,0\nE,7\n",
        "family,exemplar,total\nx,C,35\ny,D,1\nz,E,8\n",
        "tip1,tip2,total\nC,C,35\nD,,1\nE,NA,8\n",
        "clade,age,total\nC,2,35\nD,1.04,1\nE,1.0,8\n",
        '"","total"\n"C",35\n"D",1\n"E",8\n',
    ],
)
def test_a_clade_of_one_tip_has_its_stem_age(text):
    assert resolve(text) == ([2, 1.04, 1.04], [34, 0, 7])


def test_a_wider_total_includes_the_species_of_a_tip():
    assert resolve("clade,total\nPinacées,40\nA a,10\nC,20\n") == ([2, 1, 2], [9, 9, 19])


def test_a_tip_with_no_branch_has_no_room_for_species():
    with pytest.warns(TreeWarning, match="zero-length"):
        tree = read_tree("((A:0,B:0):1,C:1);")
    with pytest.raises(TreeError, match="branch of length 0"):
        resolve("clade,total\nA,3\n", tree)


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ('clade,missing\nPinus,"1,000"\nC,"12,000"\n', [1000, 12000]),
        ("clade;missing\nPinus;1.118\nC;7\n", [1118, 7]),
        ("clade;missing\nPinus;1.000\nC;7\n", [1000, 7]),
        ("clade\tmissing\nPinus\t1,118\nC\t1,234,567\n", [1118, 1234567]),
        ("clade\tmissing\nPinus\t1 118\nC\t2'500\n", [1118, 2500]),
        ("clade missing\nPinus 1,118\nC 7\n", [1118, 7]),
        ('clade,total\nPinus,"1,118"\n', [1116]),
    ],
)
def test_a_mark_in_a_count_sets_off_thousands(text, missing):
    assert resolve(text)[1] == missing


@pytest.mark.parametrize("separator", ["\t", " ", ",", ";"])
@pytest.mark.parametrize("first", ["1", "1.0\t\t", "# backbone\n1.00"])
def test_bamm_sampling_fractions(separator, first):
    rows = ["A_a pines 0.33", "D rest 1", "C c 0.1", "B pines 0.33"]
    text = "\r\n".join([first, *(row.replace(" ", separator) for row in rows)])
    assert resolve(text) == ([1, 2], [4, 9])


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
        ("clade,missing\nA,1\n", "genus of 'A_a', list its tips"),
        ("clade,missing\nB,1\nB,2\n", "line 3.*same clade as on line 2"),
        ("clade,total\nB,0\n", "total of 0 .* 1 tip"),
        ("clade,age,total\nC,0.5,4\n", "stem age in this tree is 2, not 0.5"),
        ("clade,missing\nPinus,1.000\nC,12.500\n", "not a count"),
        ("clade,missing\nPinus,1.118\nC,7.0\n", "line 2.*not a count"),
        ("0.8\nB\tx\t0.5\n", "BAMM.*backbone fraction below 1"),
        ("1\nA_a\tx\t0.5\nB\tx\t0.4\n", "line 3.*BAMM.*another fraction"),
        ("1\nA_a\tx\t50\n", "line 2.*'50' is not a sampling fraction"),
        ("1\nA_a\tx\t0.5\nB\tx\n", "line 3.*not a row of a BAMM"),
        ("1\nA_a\tx\t0.5\nC\tx\t0.5\n", "is a group in this tree"),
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
