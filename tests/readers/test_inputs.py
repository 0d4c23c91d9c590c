"""Small files of kinds that real ones showed. The tests beside this one vary each kind."""

from pathlib import Path

import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from pymc_birthdeath import TreeError, TreeWarning, read_tree, read_trees
from pymc_birthdeath.cli import main
from pymc_birthdeath.readers import read_clade_counts, read_covariate

INPUTS = Path(__file__).parent / "inputs"


def points(name):
    covariate = read_covariate(INPUTS / name, standardize=False)
    return covariate.ages.tolist(), covariate.values.tolist()


@pytest.mark.parametrize(
    ("name", "ages", "labels"),
    [
        ("translate_apostrophe.nex", [1, 2], ("Grevy's_zebra", "B", "C")),
        ("translate_case.nex", [1, 2], ("Homo", "Pan", "Mus")),
        ("data_block_numbers.nex", [1, 2], ("Homo", "Pan", "Mus")),
        ("r_console_tree.txt", [1, 2], ("A", "B", "C")),
        ("named_tree.nwk", [1, 2], ("A", "B", "C")),
        ("root_edge_nan.nwk", [1, 2], ("A", "B", "C")),
        ("r8s_log.txt", [10, 15], ("A", "B", "C")),
        ("r_write.txt", [0.4, 1.1, 1.25, 2.5, 4.5, 7.5, 10.75], None),
        ("r_dput.txt", [1.25, 4.5, 10.75], None),
    ],
)
def test_trees(name, ages, labels):
    tree = read_tree(INPUTS / name)
    assert (tree.ages.tolist(), tree.tip_labels, tree.stem_age) == (ages, labels, None)


@pytest.mark.parametrize("options", [[], ["--index", "1"]])
def test_mrbayes_trees_are_in_time_and_inspect_says_why(options):
    path = INPUTS / "mrbayes_clockrate.t"
    assert_allclose([tree.ages for tree in read_trees(path)], [[10, 30], [10, 30]])
    output = CliRunner().invoke(main, ["inspect", str(path), *options]).output
    assert "Crown age:  30\n" in output
    assert "time × clock rate" in output


def test_traits_are_no_tree():
    with pytest.raises(TreeError, match="'Abies_alba', these look like tips"):
        read_tree(INPUTS / "trait_table.txt")


def test_covariates():
    assert points("temperature_headed_T.csv") == ([0, 5, 10], [3.5, 6, 8])
    assert points("gmt_sea_level.dat") == ([0, 5, 10], [0, 12, 30])


def test_codes_for_missing_values():
    with pytest.warns(TreeWarning, match=r"1 row has no value .*line 4.*-99\.9"):
        assert points("declared_missing_code.txt") == ([0, 10], [3, 8])
    with pytest.raises(TreeError, match=r"line 3.*'9999'.*code for a missing value"):
        points("missing_code_9999.csv")


@pytest.mark.parametrize("name", ["ka_in_units_row.csv", "plain_units_row.csv"])
def test_thousands_of_years(name):
    with pytest.warns(TreeWarning, match=r"not in millions of years \(the column 'Age \(?k"):
        assert points(name) == ([0, 5000, 10000], [3.5, 6, 8])


def test_a_record_may_start_centuries_ago_but_must_reach_the_origin():
    covariate = read_covariate(INPUTS / "starts_600_years_ago.csv")
    covariate._check_covers(10)
    for origin in (0.1, 21):
        with pytest.raises(TreeError, match=r"spans ages 0\.0006 to 20"):
            covariate._check_covers(origin)


@pytest.mark.parametrize(
    ("name", "ages", "missing"),
    [
        ("one_tip_clade.csv", [1, 4], [46, 34]),
        ("count_with_thousands.csv", [1, 2], [1118, 7]),
        ("bamm_sampling.txt", [1, 2], [2, 6]),
    ],
)
def test_clade_tables(name, ages, missing):
    found = read_clade_counts(INPUTS / name).resolve(read_tree(INPUTS / "clades_tree.nwk"))
    assert (found.crown_ages.tolist(), found.missing.tolist()) == (ages, missing)
