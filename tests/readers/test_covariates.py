"""Which column of a covariate holds the ages, in what unit, and which values are only codes."""

import pytest

from pymc_birthdeath import TreeError, TreeWarning, read_tree
from pymc_birthdeath.readers import read_covariate

CLEAN = [0, 5, 10], [3.5, 6, 8]
ROWS, SWAPPED = "0,3.5\n5,6\n10,8\n", "3.5,0\n6,5\n8,10\n"


def points(text, **options):
    covariate = read_covariate(text, standardize=False, **options)
    return covariate.ages.tolist(), covariate.values.tolist()


@pytest.mark.parametrize(
    ("age", "value"),
    [
        ("Age model (Ma)", "T"),
        ("GTS2020 age", "T [°C]"),
        ("Age_GTS2012", "t"),
        ("Tuned time", "T_degC"),
        ("Alter (Mio. Jahre)", "T (K)"),
        ("Myr BP", "T"),
        ("T (Ma)", "T (C)"),
        ("t", "T"),
        ("T", "Temperature"),
        ("t", "CO2"),
        ("Age", "Height"),
        ("Age model [Ma]", "Sedimentation (cm/kyr)"),
        ("Age model (Ma)", "Residence time"),
        ("AgeMa", "flux (g kyr-1)"),
        ("Age (millions of years ago)", "T"),
        ("Age (10^6 yr)", "T"),
        ("Time (m.y. B.P.)", "T"),
    ],
)
def test_the_ages_are_found_in_either_column(age, value):
    assert points(f"{age},{value}\n{ROWS}") == points(f"{value},{age}\n{SWAPPED}") == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        f"T,Age\n°C,Ma\n{SWAPPED}",
        f"Age,d18O\nMa BP,per mil VPDB\n{ROWS}",
        f"# T,Age model\n# degC,Myr\n# Missing value: -999\n{SWAPPED}",
        f"# Calibrated ages\n{ROWS}",
        f"t,anything\n{ROWS}",
        "> T (C)\tAge (Ma)\n3.5\t0\n6\t5\n8\t10\n",
        "Sea level\n> T (C)\tAge (Ma)\n3.5\t0\n6\t5\n8\t10\n",
        f"# T,Age\n(C),Ma\n{SWAPPED}",
        "T (C)   Age model (Ma)\n3.5 0\n6 5\n8 10\n",
        f"Age,Temp\n-,-\n{ROWS}",
        ">\n0 3.5\n5 6\n> second part\n10 8\n",
        f"# Smoothed over 500 kyr, in the year 2008\nage,temp\n{ROWS}",
        f"# Ages in Ma, from a model in kyr\nage,temp\n{ROWS}",
        f"# Resampled from ages in ka\nAge (Ma),temp\n{ROWS}",
        f"# missing: 6\nage,temp\n{ROWS}",
    ],
)
def test_titles_and_units_that_change_nothing(text):
    assert points(text) == CLEAN


@pytest.mark.parametrize(
    "header", ["depth,T", "T,Alter", "Edad,T (C)", "height (m),d13C", "Age model A,Age model B"]
)
def test_two_columns_that_could_be_ages_need_a_choice(header):
    with pytest.raises(TreeError, match="age_column="):
        points(f"{header}\n{ROWS}")
    assert points(f"{header}\n{ROWS}", age_column=header.partition(",")[0]) == CLEAN


def test_only_the_ages_run_one_way():
    assert points("T,dust\n0,3\n5,9\n10,8\n") == ([0, 5, 10], [3, 9, 8])


def test_curves_of_a_gmt_file_are_not_averaged():
    with pytest.raises(TreeError, match="several curves"):
        points("> mean\n0 1\n10 2\n> upper\n0 3\n10 4\n")


@pytest.mark.parametrize(
    "unit",
    [
        *["ka", "KA", "kyr", "Kyrs", "ky", "kya", "k.y.", "ka BP", "kaBP", "kyr B.P.", "cal ka BP"],
        *["kiloyears", "kilo-annum", "thousand years", "thousands of years ago", "10^3 yr"],
        *[
            "10³ years",
            "1000 yr",
            "x1000 years",
            "yr",
            "years",
            "yrBP",
            "cal yr BP",
            "calBP",
            "b2k",
        ],
        *["Ga", "Gyr", "billion years"],
    ],
)
def test_other_units_are_pointed_out_wherever_they_stand(unit):
    for head in (
        f"Age ({unit}),Temp",
        f"age_{unit.replace(' ', '_')},T",
        f"Time/{unit},Temp",
        f"Age,Temp\n{unit},deg C",
        f"Age,Temp\n[{unit}],",
        f"# Age units: {unit}\nAge,Temp",
        f"Time is in {unit}\n\nAge,Temp",
        f"# Age,Temp\n# {unit},C",
        f"Age,Temp\n# {unit}",
    ):
        with pytest.warns(TreeWarning, match="3 ages are not in millions of years"):
            assert points(f"{head}\n{ROWS}") == CLEAN, head


@pytest.mark.parametrize(
    "text",
    [
        f"AgeKa,T\n{ROWS}",
        f"Age (a),T\n{ROWS}",
        f"Age,Temp\nyears before 1950,deg\n{ROWS}",
        f"Age,Temp\nka (GTS2012),K\n{ROWS}",
        f"kyr,T\n{ROWS}",
        f"A 10 kyr record\nage,temp\n{ROWS}",
        f"age,temp\n{ROWS}Note: ages in thousands of years\n",
        "Age Temp\nka BP degC\n0 3.5\n5 6\n10 8\n",
        "Age (kyr BP)  Temp\n0 3.5\n5 6\n10 8\n",
        "age,unit,temp\n0,ka,3.5\n5,ka,6\n10,ka,8\n",
        "age,temp\n0,3.5\n5,6\n20000,8\n",
    ],
)
def test_other_signs_of_another_unit(text):
    with pytest.warns(TreeWarning, match="not in millions of years"):
        assert points(text)[1] == CLEAN[1]


@pytest.mark.parametrize(
    ("note", "code"),
    [
        ("# Missing_Values: -999", "-999.00"),
        ("# missing_value = 0", "0"),
        ("Missing value;-99,9", "-99,9"),
        ("MISSING DATA FLAG 7", "7"),
        ("% Missing data are denoted by -1.", "-1"),
        ("# NoData: -9999", "−9999"),
        ("# _FillValue = 1e+20", "1.0E20"),
        ("# missing values: -999 or -888", "-888"),
        ("# -99 = no data", "-99"),
        ("Temperatures (99.99 indicates a missing value)", "99.99"),
        ("# NA = -1", "-1"),
    ],
)
def test_a_declared_code_is_a_gap(note, code):
    for rows in (f"0;3\n5;{code}\n10;8\n", f"5;{code}\n0;3\n10;8\n"):
        with pytest.warns(TreeWarning, match="1 row has no value"):
            assert points(f"{note}\nage;temp\n{rows}") == ([0, 10], [3, 8])


def test_a_declared_code_is_no_age():
    with pytest.warns(TreeWarning, match="1 row has no value"):
        assert points(f"# Missing value: 999\nage,temp\n{ROWS}999,4\n") == CLEAN


@pytest.mark.parametrize(
    ("values", "code"),
    [
        *[
            ("3 8", x)
            for x in [
                "99",
                "-99",
                "99.9",
                "-99.9",
                "999",
                "-999.25",
                "9999.99",
                "-8888",
                "-32768",
                "1e20",
                "-1e34",
            ]
        ],
        ("3 8", "9.96921e36"),
        ("3 8", "-1000"),
        ("3.1 4", "-9.99"),
        ("280 4000", "-99"),
        ("180 300", "999"),
        ("-120 200", "-999"),
    ],
)
def test_an_undeclared_code_is_refused_unless_it_is_called_real(values, code):
    text = "age,x\n0,{}\n1,{code}\n2,{code}\n3,{}\n".format(*values.split(), code=code)
    with pytest.raises(TreeError, match=r"line 3.*code for a missing value.*Missing value: none"):
        points(text)
    assert points("# Missing value: none\n" + text)[1][1] == float(code)


@pytest.mark.parametrize("values", ["280 999 1500", "5 99 40", "-40 -99 20", "0 0 1", "1 1.1 700"])
def test_values_that_may_be_real_are_kept(values):
    assert points("age,x\n0,{}\n1,{}\n2,{}\n".format(*values.split()))[1] == [
        *map(float, values.split())
    ]


@pytest.mark.parametrize("text", ["age\n3\n9999\n8\n", "# Missing value: 99\nage\n3\n99\n8\n"])
def test_a_code_is_no_node_age(text):
    with pytest.raises(TreeError, match="code for a missing value"):
        read_tree(text)
