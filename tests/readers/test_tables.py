"""Tables of node ages and covariates, as programs and people write them."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_birthdeath import DatedTree, TreeError, TreeWarning, read_tree
from pymc_birthdeath.readers import read_covariate
from pymc_birthdeath.trees import Covariate


@pytest.mark.parametrize(
    "text",
    [
        "age\n0.5\n1.25\n3\n",
        "3\n0.5\n1.25",
        "AGE\r\n\r\n3\r\n \r\n1.25\r\n.5\r\n",
        "Age (Ma, median)\r0,5\r1,25\r3,0\r",
        "0,5\n1,25\n3\n",
        'age\n"0,5"\n"1,25"\n"3"\n',
        "Node ages of 4 anoles\n\nage\n5e-1\n1.25\n3\n",
        "Smith et al., 2008\nnode,age\na,0.5\nb,1.25\nc,3\n",
        "Figure 2 data\nnode age\na 0.5\nb 1.25\nc 3\n",
        "Ages\nbranching.times\n(Myr)\n0.5\n1.25\n3\n",
        "# from 4 tips\n0.5\n# 7\n1.25\n3\n",
        "age\n0.5\n1.25\n3\n\nSource: our own tree\n",
        '"","x"\n"5",3\n"6",1.25\n"7",0.5\n',
        '"";"x"\n"5";3\n"6";1,25\n"7";0,5\n',
        '"x"\n"5" 3\n"6" 1.25\n"7" 0.5\n',
        '"5" 3\n"6" 1.25\n"7" 0.5\n',
        "  age\n1 0.5\n2 1.25\n3 3.00\n",
        ",0\n0,0.5\n1,1.25\n2,3.0\n",
        "sep=;\nage;;\n0,5;;\n;;\n1,25;;\n3;;\n",
        "node\tlower\tNodeAge\tupper\n5\t0\t0.5\t1\n6\t1\t1.25\t2\n7\t2\t3\t4\n",
        'note,age\n"two\nlines, too",0.5\n,1.25\nc,3\n',
        "age\n\u00a00.5\u200b\n1.25\u00a0\n+3\n",
    ],
)
def test_node_ages(text):
    assert read_tree(text) == DatedTree([0.5, 1.25, 3])


@pytest.mark.parametrize(
    ("text", "ages"),
    [
        ("node,age\n1,5\n2,7\n", [5, 7]),
        ("age\n4,5\n2,7\n", [2.7, 4.5]),
        ("0,5\n0,7\n", [0.5, 0.7]),
        ("id;age\na;1,234\n", [1.234]),
        ("age\n1.234\n", [1.234]),
        ('age\n"1,234.5"\n2\n', [2, 1234.5]),
        ("id;age\na;1.234,5\nb;1 000\n", [1000, 1234.5]),
    ],
)
def test_commas_are_settled_by_their_context(text, ages):
    assert read_tree(text).ages.tolist() == ages


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,7\n", "ambiguous"),
        ("age\n1,5\n2,7\n3,1\n", "ambiguous"),
        ("id\tage\na\t1,200\nb\t950\n", "line 2.*'1,200' is ambiguous"),
        ("id;age\na;1.200\nb;950\n", "line 2.*'1.200' is ambiguous"),
        ("id;age\na;1.5\nb;2,5\nc;3,5\n", "line 2.*mixes points and commas"),
        ("age\n1\nNA\n2\n", "line 3.*missing"),
        ('age\n1\n""\n2\n', "line 3.*missing"),
        ('age\n""\n1\n2\n', "line 2.*missing"),
        ("NaN\n1\n2\n", "line 1.*missing"),
        ("#N/A\n1\n2\n", "line 1.*missing"),
        ("O.5\n1\n2\n", "line 1.*not a number"),
        ("1.2.3\n1\n2\n", "line 1.*not a number"),
        ("age\nold\n1\n2\n", "line 2.*'old' is not a number"),
        ("n1,1\nnode,age\nn2,2\nn3,3\n", "line 2.*not a number"),
        ("age\n1\n-2\n", "line 3.*negative"),
        ("age\n1\n1e999\n", "not finite"),
        ("node,age\na,1\nb,2\nTotal,3\n", "line 4.*summary"),
        ("node,age\na,1\nb,2,5\nc,3\n", "line 3.*3 cells"),
        ("1.5 2.5 3.5\n4.5 5.5 6.5\n", "one age to a row"),
        ("age_min,age_max\n1,2\n3,4\n", "which column"),
        ("species,age\nA,1\nB,2\n", "tips, not nodes"),
        ("age\n1 234\n2 345\n", "2 cells"),
        ("node\n6\n7\n", "which column"),
        ("node,age\n6,\n7,\n", "which column"),
        ("edge.length\n1\n2\n", "which column"),
        ("age,temperature\n0,3.5\n1,4\n", "not a tree.*read_covariate"),
        ("Anoles\nage\n", "no rows of numbers"),
    ],
)
def test_doubtful_node_ages_are_refused(text, message):
    with pytest.raises(TreeError, match=message):
        read_tree(text)


def test_ages_of_zero_may_be_tips():
    with pytest.warns(TreeWarning, match="2 ages are zero .*line 2"):
        assert read_tree("age\n0\n0\n1\n").n_tips == 4


@pytest.mark.parametrize(
    "text",
    [
        "Age,Temperature\n0,3.5\n1.5,-4\n10,8\n",
        "temp, TIME\n8, 10\n3.5, 0\n-4, 1.5\n",
        "0,3.5\n1.5,-4\n10,8\n",
        "Climate, smoothed\n\nAge (Ma);T (°C)\n0;3,5\n;\n1,5;−4\n10;8\n",
        "Age (Ma)   d18O (per mil)\n 0  3,5\n 1,5  -4\n10  8,0\n",
        "age_ma\tsite\tlevel\nMa\t\tm\n0\ta b\t3.5\n1.5\t\t-4\n10\tc\t8\n",
        '"age" "co2"\n"1" 0 3.5\n"2" 1.5 -4\n"3" 10 8\n',
        '"age","co2"\n"7",0,3.5\n"8",1.5,-4\n"9",10,8\n',
        '"X","V1","V2"\n1,0,3.5\n2,1.5,-4\n3,10,8\n',
        'age,temp\n0,"3,5"\n"1,5",-4\n10,8\n',
        "# temp age\n3.5 0\n-4 1.5\n8 10\n",
        "age,temp\n1.5,-3\n0,3.5\n10,8\n1.5,-5\n",
    ],
)
def test_covariates(text):
    covariate = read_covariate(text, standardize=False)
    assert (covariate.ages.tolist(), covariate.values.tolist()) == ([0, 1.5, 10], [3.5, -4, 8])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_tables_in_other_encodings(encoding, tmp_path):
    path = tmp_path / "table.nwk"
    path.write_bytes(gzip.compress("âge\t°C\tx\n0\t1\t5\n2\t3\t6\n".encode(encoding)))
    covariate = read_covariate(path, age_column="ÂGE", value_column="°C", standardize=False)
    assert covariate.values.tolist() == [1, 3]


def test_pandas_tables():
    frame = pd.DataFrame({"level": [0.1, 1 / 3], "age": [2.0, 1.0]})
    assert read_covariate(frame, standardize=False).values.tolist() == [1 / 3, 0.1]
    assert read_tree(frame[["age"]]) == read_tree(frame["age"]) == DatedTree([1, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,a,b\n0,1,2\n1,2,3\n", "'a', 'b'.*value_column="),
        ("depth,level\n0,1\n1,2\n", "age_column="),
        ("age,temp\n0,5,3\n1,6,4\n", "line 2.*3 cells"),
        ("age,temp\n0,1\n1,<2\n2,3\n", "line 3, column 'temp': '<2'"),
        ("age,temp\n0,1\n,2\n2,3\n", "line 3, column 'age'.*missing"),
        ("0,1x\n1,2\n2,3\n", "line 1.*not a number"),
        ("age,temp\n0,1\n1,-999.9\n2,3\n", "line 3.*code for a missing value"),
        ("age\t\ttemp\n0\t\t1\n10\t2\n20\t\t3\n", "column 2 has numbers but no name"),
        ("age,level\n0,-1\n1,2\nn=2\n", "line 4"),
        ("age,temp\n0,1\n-1,2\n", "negative"),
        ("age,temp\n0,1\n0,2\n", "two or more different ages"),
        ("age,temp\n0,0.1\n1,0.1\n3,0.1\n", "constant"),
        ("(A:1,B:1);", "looks like trees"),
    ],
)
def test_doubtful_covariates_are_refused(text, message):
    with pytest.raises(TreeError, match=message):
        read_covariate(text)


def test_gaps_in_a_covariate_are_counted():
    with pytest.warns(TreeWarning, match="2 rows have no value .*line 3"):
        assert read_covariate("age,t2\n0,1\n1,NA\n2,\n3,4\n").ages.tolist() == [0, 3]


def test_a_value_among_its_like_is_no_placeholder():
    covariate = read_covariate("age,depth\n0,-950\n1,-999\n", standardize=False)
    assert covariate.values.tolist() == [-950, -999]


def test_ages_in_thousands_of_years_are_pointed_out():
    with pytest.warns(TreeWarning, match=r"not in millions.*'Age \(ka\)'"):
        assert read_covariate("Age (ka),temp\n0,1\n800,2\n").ages[-1] == 800
    assert read_covariate("Age (million years),temp\n0,1\n8,2\n").ages[-1] == 8


def test_scaling_is_over_time_and_not_over_rows():
    ages, values = [0, 1, 10], [300, 900, 400]
    crowded = np.append(np.linspace(0, 1, 500), 10)
    curve = np.interp((np.arange(10**5) + 0.5) / 10**4, ages, values)
    for covariate in (
        Covariate(ages, values),
        Covariate(crowded, np.interp(crowded, ages, values)),
    ):
        assert_allclose([covariate.center, covariate.scale], [curve.mean(), curve.std()], rtol=1e-8)
        assert_allclose(covariate.values[[0, -1]] * covariate.scale + covariate.center, [300, 400])


def test_a_covariate_must_cover_the_tree():
    Covariate([0, 0.3], [1, 2])._check_covers(0.1 + 0.2)
    Covariate([0.06, 66], [1, 2])._check_covers(66)
    for ages, span in (([0, 65.99], r"0 to 65\.99"), ([0.5, 90], r"0\.5 to 90")):
        with pytest.raises(TreeError, match=f"ages {span}, but the tree spans 0 to 66.*extend="):
            Covariate(ages, [1, 2])._check_covers(66)
        Covariate(ages, [1, 2], extend=True)._check_covers(66)


def test_a_covariate_stays_immutable_through_pickling():
    covariate = pickle.loads(pickle.dumps(Covariate([0, 2], [1, 3], extend=True)))
    assert (covariate.center, covariate.extend) == (2, True)
    with pytest.raises(ValueError, match="read-only"):
        covariate.values[0] = 0
    with pytest.raises(AttributeError):
        covariate.scale = 2


def test_ages_and_values_must_pair_up():
    with pytest.raises(TreeError, match="3 ages but 2 values"):
        Covariate([0, 1, 2], [1, 2])
