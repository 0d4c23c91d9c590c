"""A finished fit is not lost or mixed with another, whatever goes wrong as it is saved."""

import errno
import os
import re
import shutil
import sys
import tempfile
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pandas as pd
import pymc as pm
import pytest

import pymc_birthdeath as bd
from pymc_birthdeath import storage

pytestmark = [
    pytest.mark.usefixtures("short_report"),
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
]

FITS = Path(__file__).parents[1] / "release" / "011ddfd" / "fits"
FILES = ["posterior.nc", "rates.csv", "report.html", "summary.csv"]
ODD = "Fran\udce7ois"  # As Python gives a name in Latin-1.
MANY = ["two.trees", "--model", "yule", "--workers", "0", "--quiet"]


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch, run):
    """The places to which draws are rescued are all the test's."""
    for name in "home", "temporary":
        (tmp_path / name).mkdir()
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    Path("two.trees").write_text("((A:1,B:1):1,C:2);\n((A:2,B:2):1,C:3);")


@pytest.fixture(scope="module")
def fit():
    return bd.load_fit(FITS / "yule")


@pytest.fixture
def earlier():
    """The files of a scan, which are in the folder `out`."""
    shutil.copytree(FITS / "mass-extinctions", "out")
    Path("out/report.html").write_text("earlier")
    return contents("out")


def contents(folder):
    return {x.name: x.is_dir() or x.read_bytes() for x in Path(folder).iterdir()}


@contextmanager
def largest_file(size):
    """The system itself refuses to write more, as it does on a full disk."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "dont_write_bytecode", True)  # Python 3.11 would keep a truncated file.
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def fail(monkeypatch, name, when, code=errno.EACCES):
    """Make a function of `os` fail for some arguments."""
    function = getattr(os, name)

    def failing(*arguments, **named):
        if when(*arguments):
            raise OSError(code, os.strerror(code))
        return function(*arguments, **named)

    monkeypatch.setattr(os, name, failing)


def rescued(message):
    return Path(re.search(r"[^\s']*birthdeath-rescued-\w+", message)[0])


@pytest.mark.parametrize("size", [0, 3000, 20_000])
def test_a_full_disk_leaves_the_earlier_fit_and_the_new_one(fit, earlier, size):
    with pytest.raises(OSError, match="as they were") as caught, largest_file(size):
        fit.save("out")
    assert caught.value.errno == errno.EFBIG
    assert contents("out") == earlier
    pd.testing.assert_frame_equal(bd.load_fit(fit.save("other")).summary(), fit.summary())


def test_a_disk_may_prove_full_only_when_it_is_flushed(fit, earlier, monkeypatch):
    fail(monkeypatch, "fsync", lambda _: True, errno.ENOSPC)
    with pytest.raises(OSError, match="Cannot write to out: No space"):
        fit.save("out")
    assert contents("out") == earlier


@pytest.mark.parametrize("nth", range(7))
def test_any_move_that_fails_is_undone(fit, earlier, monkeypatch, nth):
    calls = count()
    fail(monkeypatch, "replace", lambda *_: next(calls) == nth)
    with pytest.raises(PermissionError, match=r"Cannot replace out.\w+\.\w+: .* as they were"):
        fit.save("out")
    assert contents("out") == earlier


@pytest.mark.parametrize("nth", range(1, 7))
def test_moves_that_cannot_be_undone_mix_nothing_and_say_so(fit, earlier, monkeypatch, nth):
    calls = count()
    fail(monkeypatch, "replace", lambda *_: next(calls) >= nth)
    with pytest.raises(PermissionError, match="does not hold a whole fit") as caught:
        fit.save("out")
    [aside] = Path("out").glob("earlier-fit-*")
    assert aside.name in str(caught.value)
    left = {name: x for name, x in contents("out").items() if name in [*FILES, "events.csv"]}
    assert len({x == earlier[name] for name, x in left.items()}) <= 1
    assert (contents("out") | contents(aside)).items() >= earlier.items()
    if not left:
        with pytest.raises(FileNotFoundError, match=aside.name):
            bd.load_fit("out")


def test_the_command_saves_elsewhere_if_a_table_is_held_open(run, earlier, monkeypatch):
    held = Path("out/rates.csv")
    fail(monkeypatch, "replace", lambda *paths: held in paths)
    outcome = run("tree.nwk", "--model", "yule", "--out", "out")
    assert outcome.exit_code == 1
    assert f"Cannot replace {held}" in outcome.stderr
    assert contents("out") == earlier
    assert sorted(contents(rescued(outcome.stderr))) == FILES
    assert bd.load_fit(rescued(outcome.stderr)).tree.n_tips == 6


def test_the_command_keeps_the_draws_where_only_they_have_room(run, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "render_report", lambda fit: " " * 2_000_000)
    here = f"{tmp_path}{os.sep}birthdeath-rescued-"
    fail(monkeypatch, "mkdir", lambda path, *_: str(path).startswith(here), errno.ENOSPC)
    with largest_file(1_000_000):
        outcome = run("tree.nwk", "--model", "yule", "--out", "out")
    assert outcome.exit_code == 1
    assert rescued(outcome.stderr).parent == tmp_path / "home"
    assert os.listdir(rescued(outcome.stderr)) == ["posterior.nc"]
    assert bd.load_fit(rescued(outcome.stderr)).tree.n_tips == 6


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_the_command_keeps_the_draws_if_the_report_is_stopped(run, monkeypatch, failure):
    def stop(_):
        raise failure

    monkeypatch.setattr(storage, "render_report", stop)
    outcome = run("tree.nwk", "--model", "yule")
    assert outcome.exit_code == 1
    assert bd.load_fit(rescued(outcome.stderr)).tree.n_tips == 6


def test_with_no_room_anywhere_the_command_gives_the_estimates_and_the_seed(run):
    with largest_file(1000):
        outcome = run("tree.nwk", "--model", "yule", "--seed", "7")
    assert "speciation" in outcome.stdout
    assert "--seed 7" in outcome.stderr
    assert not list(Path().rglob("birthdeath-rescued-*"))


def test_a_tree_that_cannot_be_written_is_kept_with_its_run_elsewhere(
    run, monkeypatch, mock_sampler
):
    second = Path("out/tree-fits/000001.npz").absolute()
    fail(monkeypatch, "replace", lambda _, target: target == second, errno.ENOSPC)
    outcome = run(*MANY, "--out", "out")
    assert outcome.exit_code == 1
    assert f"Cannot write {second}: No space" in outcome.stderr
    assert f"give --out '{rescued(outcome.stderr)}'" in outcome.stderr
    assert "pooled over 2 trees" in run(*MANY, "--out", str(rescued(outcome.stderr))).stdout
    assert len(mock_sampler) == 2


def test_a_run_keeps_its_trees_if_its_tables_cannot_be_replaced(run, monkeypatch):
    shutil.copytree(FITS / "many-scan", "saved")
    pooled, before = bd.load_fit("saved"), contents("saved")
    fail(monkeypatch, "replace", lambda _, target: target.name == "summary.csv")
    with pytest.raises(PermissionError, match=r"summary\.csv"):
        pooled.save("saved")
    assert contents("saved")["posterior.nc"] == before["posterior.nc"]
    with pytest.raises(OSError, match="only some of the trees"), largest_file(100):
        pooled.save("full")

    assert "The finished trees are saved" in run(*MANY, "--out", "out").stderr
    assert len(bd.load_fit("out").summary(by_tree=True)) == 2


def copy_to_odd_name(name):
    try:
        return shutil.copy(name, f"{ODD}-{name}")
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only names in UTF-8")


def test_names_need_not_be_in_utf_8(run):
    Path("tree.nwk").write_text("(((A:1,B:0.99):2,(C:2,D:2):1):2,(E:4,F:4):1);")
    tree, clades, climate = map(copy_to_odd_name, ["tree.nwk", "clades.csv", "climate.csv"])
    flags = f"--model covariate --covariate {climate} --extend-covariate --clades {clades}"
    outcome = run(tree, "--out", ODD, *flags.split())
    assert outcome.exit_code == 0, outcome.output
    assert "Fran\ufffdois-tree.nwk" in Path(ODD, "report.html").read_text(encoding="utf-8")
    assert bd.load_fit(ODD).tree.n_tips == 6


def test_nor_need_those_of_many_trees(run):
    Path("two.trees").write_text("((A:1,B:0.995):1,C:2);\n((A:1,B:3):1,C:2);")
    outcome = run(copy_to_odd_name("two.trees"), *MANY[1:], "--out", ODD)
    assert outcome.exit_code == 0, outcome.output
    assert "Fran\ufffdois" in pd.read_csv(Path(ODD, "trees.csv")).loc[1, "problem"]
    assert bd.load_fit(ODD).trees.loc[1, "status"] == "failed"


@pytest.mark.parametrize(
    ("name", "label", "message"), [(ODD, "a", "UTF-8"), ("rate", ODD, "UTF-8"), ("b/d", "a", "'/'")]
)
def test_a_model_that_could_not_be_saved_is_not_sampled(mock_sampler, name, label, message):
    with pm.Model(coords={"clade": [label]}) as model:
        rate = pm.LogNormal("speciation", dims="clade")
        bd.ReconstructedTree("tree", bd.BirthDeath(rate[0]), observed=bd.DatedTree([1, 2]))
        pm.Deterministic("double", 2 * rate).name = name  # PyMC 6 itself refuses some names.
    with pytest.raises(ValueError, match=message):
        bd.sample(model)
    assert not mock_sampler
