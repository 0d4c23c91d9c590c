"""Which models may be compared, and the command that compares saved fits."""

import io
from pathlib import Path

import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.evidence import comparison
from pymc_birthdeath.analysis.evidence.comparability import check_comparable
from pymc_birthdeath.analysis.evidence.estimate import Evidence
from pymc_birthdeath.cli import main

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0], stem_age=12)
SAVED = Path(__file__).parents[1] / "data" / "fit-format-1.nc"


def model_of(kind=bd.ReconstructedTree, sampling=1, name="tree", observed=TREE, **options):
    with pm.Model() as model:
        process = bd.BirthDeath(pm.LogNormal("rate"), sampling=sampling)
        kind(name, process, observed=observed, **options)
    return model


def with_data(name, process, observed):
    bd.ReconstructedTree(name, process, observed=pm.Data("ages", observed.ages))


def as_potential(name, process, observed):
    pm.Potential(name, process.log_density(observed))


def with_count(name, process, observed):
    bd.ReconstructedTree(name, process, observed=observed)
    bd.TipCount("count", process, observed=observed, batch=True)


def clades(*pairs):
    return {"sampling": bd.CladeSampling(*zip(*pairs, strict=True))}


DIVERSIFIED = {"sampling": bd.DiversifiedSampling(20)}
TIPS, STEM, COUNT = {"condition": "tips"}, {"start": "stem"}, {"kind": bd.TipCount}


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({}, {"observed": bd.DatedTree(TREE.ages * 10)}, "data differ.*time unit"),
        ({}, {"observed": bd.DatedTree(TREE.ages[1:])}, "7 values.*6 values"),
        ({}, STEM, "`start` .crown, against stem"),
        ({}, TIPS, "`condition` .survival, against tips"),
        ({}, {"of": "labeled_history"}, "`of`.*constant factor"),
        (STEM, STEM | {"origin_age": 15}, "`origin age` .12, against 15"),
        ({}, DIVERSIFIED, "uniform, against diversified"),
        (DIVERSIFIED, {"sampling": bd.DiversifiedSampling(30)}, "20, against 30"),
        (TIPS, TIPS | clades((4, 2)), "by clade"),
        (clades((4, 2), (7, 3)), clades((4, 3), (7, 2)), "missing species"),
        (TIPS, {"kind": bd.NodeAge}, "ReconstructedTree, against NodeAge"),
        ({}, {"kind": with_count}, r"against ReconstructedTree \+ TipCount"),
        (COUNT, COUNT | {"condition": "none"}, "`condition`"),
        (COUNT, COUNT | STEM, "`start`"),
        ({}, {"kind": as_potential}, "Potential hides"),
    ],
)
def test_densities_of_different_things_are_refused(first, second, reason):
    with pytest.raises(ValueError, match=f"Cannot compare.*'b'.*{reason}"):
        bd.compare({"a": (None, model_of(**first)), "b": (None, model_of(**second))})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"name": "other", "compress": False}),
        ({}, {"kind": with_data}),
        ({}, {"sampling": 0.5}),
        (TIPS, TIPS | DIVERSIFIED),
        (clades((4, 2), (7, 3)), clades((7, 3), (4, 2))),
    ],
)
def test_densities_of_the_same_thing_are_accepted(first, second):
    assert check_comparable({"a": model_of(**first), "b": model_of(**second)}) is None


def test_wrong_arguments_are_explained():
    pair = None, model_of()
    with pytest.raises(TypeError, match="by name"):
        bd.compare([pair, pair])
    with pytest.raises(ValueError, match="two or more"):
        bd.compare({"a": pair})
    with pytest.raises(TypeError, match="'b' must be a Fit or a pair"):
        bd.compare({"a": pair, "b": pair[::-1]})


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command beside two saved fits, named a and =b, with the given evidences."""
    monkeypatch.chdir(tmp_path)
    for name in "a", "=b":
        Path(name).mkdir()
        Path(name, "posterior.nc").write_bytes(SAVED.read_bytes())

    def run(*arguments, second=None):
        results = iter([Evidence(-11.0, 0.03), second or Evidence(-10.0, 0.04)])
        monkeypatch.setattr(comparison, "evidence_of", lambda *_: next(results))
        return CliRunner().invoke(main, ["compare", *arguments])

    return run


@pytest.mark.slow
def test_the_command_prints_the_best_model_first(run):
    rows = [line.split() for line in run("a", "=b").stdout.splitlines()[1:3]]
    assert rows[0] == ["=b", "-10.000", "±", "0.040", "0.00", "±", "0.00", "0.731"]
    assert rows[1] == ["a", "-11.000", "±", "0.030", "-2.00", "±", "0.10", "0.269"]
    table = pd.read_csv(io.StringIO(run("a", "=b", "--csv").stdout), index_col="model")
    assert table.two_log_bf.to_dict() == {"./=b": 0, "a": -2}


@pytest.mark.filterwarnings("always::pymc_birthdeath.ConvergenceWarning")
def test_the_command_shows_no_figure_that_cannot_be_trusted(run):
    result = run("a", "=b", second=Evidence(-10.0, float("inf"), ("Some reason.",)))
    assert result.stdout.splitlines()[2].split() == ["=b", "not", "reliable", "-", "-"]
    assert "Some reason." in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["a"], "two or more"), (["a", "a/posterior.nc"], "twice"), (["a", "c"], "no saved fit")],
)
def test_the_command_explains_bad_arguments(run, arguments, message):
    result = run(*arguments)
    assert result.exit_code != 0
    assert message in result.stderr
