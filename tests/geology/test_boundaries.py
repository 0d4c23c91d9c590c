"""The chart, time units, and the names of boundaries."""

from itertools import pairwise

import pytest

import pymc_birthdeath as bd
from pymc_birthdeath.geology.chart import intervals


@pytest.mark.parametrize(
    ("ranks", "number", "oldest"),
    [({"stage"}, 102, 538.8), ({"epoch"}, 38, 538.8), ({"period", "eon"}, 24, 4567)],
)
def test_each_row_of_the_chart_has_no_gap_and_every_boundary_has_a_name(ranks, number, oldest):
    row = [x for x in intervals() if x.rank in ranks or ("stage" in ranks and x.name == "Pridoli")]
    row.sort(key=lambda x: x.young)
    assert (len(row), row[0].young, row[-1].old) == (number, 0, oldest)
    for later, earlier in pairwise(row):
        assert later.young < later.old == earlier.young
        for name in f"{earlier.name}-{later.name}", f"end-{earlier.name}", f"base-{later.name}":
            assert bd.geological_age(name, "Ma") == later.old


@pytest.mark.parametrize(
    ("names", "age"),
    [
        (
            "K-Pg, K/Pg, K–Pg, k-t, Cretaceous-Tertiary, CRETACEOUS-PALAEOGENE, the K-Pg boundary",
            66,
        ),
        ("Paleogene-Cretaceous, Upper Cretaceous/Palaeocene, Mesozoic-Cenozoic", 66),
        ("end-Permian, end of the Permian, P-Tr, P-T", 251.902),
        ("Eocene-Oligocene, E-O", 33.9),
        ("Oligocene-Miocene, Pg-Ng", 23.04),
        ("J-K", 143.1),
        ("Cenomanian-Turonian, end-Cenomanian", 93.9),
        ("Tr-J, end-Triassic", 201.4),
        ("O-S, end-Ordovician", 443.1),
        ("Precambrian-Cambrian", 538.8),
    ],
)
def test_the_ways_to_name_a_boundary(names, age):
    assert {bd.geological_age(name, "Ma") for name in names.split(", ")} == {age}


@pytest.mark.parametrize(
    ("unit", "age"),
    [("ka", 33_900), ("Ga", 0.0339), ("years", 33_900_000), (100, 0.339), ("myr", 33.9)],
)
def test_an_age_is_exactly_what_one_would_type_in_that_unit(unit, age):
    assert bd.geological_age("Eocene-Oligocene", unit) == age


@pytest.mark.parametrize("unit", [None, True, 0, -1, float("nan"), "inf", "weeks", ["Ma"]])
def test_a_bad_unit_is_refused(unit):
    with pytest.raises(ValueError, match="time_unit must be 'Ma'"):
        bd.geological_age("K-Pg", unit)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("KPg", "Did you mean 'K-Pg'"),
        ("end-Permain", "Did you mean 'end-Permian'"),
        ("Cenomanian-Coniacian", "not adjacent"),
        ("Eocene-Miocene", r"Eocene \(56 to 33.9 Ma\) and the Miocene .* not adjacent"),
        ("Paleogene-Eocene", "not adjacent"),
        ("Eocene", r"ambiguous.*'base-Eocene' \(56 Ma\) or 'end-Eocene'"),
        ("C-P", "ambiguous.*Carboniferous-Permian.*Cretaceous-"),
        ("C-T", "names in full"),
        ("end-Holocene", "the present"),
        ("", "Name two adjacent"),
    ],
)
def test_a_bad_name_is_told_what_to_write(name, message):
    with pytest.raises(ValueError, match=message):
        bd.geological_age(name, "Ma")


def test_the_parts_of_a_model_point_to_the_function():
    with pytest.raises(TypeError, match=r"bd.geological_age\('K-Pg'"):
        bd.Piecewise([1, 2, 3], [5, "K-Pg"])
    with pytest.raises(TypeError, match=r"bd.geological_age\('end-Permian'"):
        bd.MassExtinctions("end-Permian", 0.1)
    with pytest.raises(TypeError, match=r"not \['soon'\]\.$"):
        bd.MassExtinctions(["soon"], 0.1)
