"""Fitting many trees: arguments, bad trees, the folder and the command, with a mocked sampler."""

import gc
import json
import os
import shutil
import signal
from collections import OrderedDict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pymc_birthdeath as bd
from pymc_birthdeath.cli import main
from pymc_birthdeath.many import folder as folders
from pymc_birthdeath.many import reduction, task  # noqa: F401 (It must load before it is patched.)
from pymc_birthdeath.ready_made import model, template
from pymc_birthdeath.report import page
from pymc_birthdeath.report.pooled import render_pooled_report

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")

SAVED = Path(__file__).parents[1] / "data" / "many-trees-format-1"
TABLES = {"summary.csv", "rates.csv", "trees.csv", "tree_summaries.csv", "posterior.nc"}


def newick(scale):
    lengths = np.array([1, 1, 2, 2, 2, 1, 2, 4, 4, 1]) * scale
    return "(((A:{},B:{}):{},(C:{},D:{}):{}):{},(E:{},F:{}):{});".format(*lengths)


NEWICKS = [newick(scale) for scale in (1, 2, 3, 4)]

# The models with the mocked priors, kept from one test to the next.
TEMPLATES = OrderedDict()


@pytest.fixture(autouse=True)
def fitted(tmp_path, monkeypatch, mock_sampler):
    """The crown age and settings of each tree that is fitted, in a folder with `four.trees`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(template, "_templates", TEMPLATES)
    Path("four.trees").write_text("\n".join(NEWICKS))
    Path("one.nwk").write_text(NEWICKS[0])
    calls, build = [], model.ReadyModel

    def recording(tree, settings):
        calls.append((tree.crown_age, settings))
        return build(tree, settings)

    monkeypatch.setattr(model, "ReadyModel", recording)
    return calls


@pytest.fixture
def _no_figures(monkeypatch):
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})


def fit(trees="four.trees", model="yule", **options):
    return bd.fit(trees, model, **{"workers": 0, "progressbar": False, **options})


def command(arguments, **options):
    return CliRunner().invoke(main, arguments.split(), catch_exceptions=False, **options)


def ages(fitted):
    return [age for age, _ in fitted]


def test_a_tree_keeps_its_seed_however_it_is_selected(fitted):
    whole = fit(random_seed=3).trees["random_seed"]
    assert whole.tolist() == [settings.random_seed for _, settings in fitted]
    assert whole.is_unique
    for part in (
        fit(random_seed=3, burn_in=0.25, thin=2),
        fit(bd.read_trees("four.trees", burn_in=1), random_seed=3, thin=2),
    ):
        assert part.trees["random_seed"].to_dict() == whole[[1, 3]].to_dict()
    assert ages(fitted[4:]) == [10, 20, 10, 20]
    assert fit(burn_in=3, random_seed=4).trees.loc[3, "random_seed"] != whole[3]


def test_a_list_holds_clades_each_with_its_sampling(fitted):
    clades = ["one.nwk", bd.DatedTree([1, 30]), NEWICKS[1]]
    pooled = fit(clades, sampling=np.array([0.5, 1, 0.25]))
    assert [(age, x.sampling) for age, x in fitted] == [(5, 0.5), (30, 1), (10, 0.25)]
    assert "3 to 6 tips" in repr(pooled)
    assert isinstance(fit(["one.nwk"]), bd.PooledFit)
    assert isinstance(bd.fit([1, 2, 3], "yule"), bd.Fit)


def test_clade_counts_are_found_in_each_tree(fitted):
    fit(sampling=bd.read_clade_counts("tips,missing\nA B,3\nE F,10\n"), thin=2)
    assert [x.sampling.ages.eval().tolist() for _, x in fitted] == [[1, 4], [3, 12]]


@pytest.mark.parametrize(
    ("trees", "options", "message"),
    [
        ("one.nwk", {"workers": 2}, "workers is for many trees"),
        ("one.nwk", {"thin": 2}, "thin is for many trees"),
        ("one.nwk", {"out": "x"}, r"\.save\(folder\)"),
        ("four.trees", {"burn_in": 4}, "four.trees: burn_in=4 leaves none"),
        ("four.trees", {"thin": 0}, "thin must be"),
        ("four.trees", {"workers": -1}, "workers"),
        ("four.trees", {"workers": 2, "client": object()}, "only one of them"),
        ("four.trees", {"client": 3}, "Client or a scheduler's address"),
        ("four.trees", {"sampling": [1, 1]}, "2 values for 4 trees"),
        ("four.trees", {"sampling": 78}, "0.78"),
        ("four.trees", {"sampling": bd.CladeSampling([1], [2])}, "read_clade_counts"),
        ("four.trees", {"condition": "luck"}, "condition"),
        ("four.trees", {"start": "stem"}, "None of the trees.*stem age"),
        ("four.trees", {"out": "one.nwk/x"}, "not a folder"),
        (["four.trees"], {}, "each item of a list must hold one"),
    ],
)
def test_senseless_arguments_are_refused_before_any_work(fitted, trees, options, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        bd.fit(trees, "yule", **options)
    assert not fitted
    assert sorted(os.listdir()) == ["four.trees", "one.nwk"]


@pytest.mark.usefixtures("_no_figures")
def test_bad_trees_are_reported_and_can_be_repaired(fitted):
    lines = [
        NEWICKS[0],
        "((A:1,B:3):1,C:2);",
        "((A:1,B:x):1,C:2);",
        f"({newick(2)[:-1]}:1,G:11);",
        NEWICKS[3],
    ]
    Path("bad.trees").write_text("\n".join(lines))
    options = {"sampling": bd.DiversifiedSampling(6), "out": "out"}
    with pytest.warns(bd.TreeWarning, match=r"3 of 5 trees \(index 1, 2, 3\)"):
        pooled = fit("bad.trees", **options)
    trees = pooled.trees
    assert (trees["status"] == "failed").tolist() == [False, True, True, True, False]
    assert "index 1" in trees.loc[1, "problem"]
    assert "line 3" in trees.loc[2, "problem"]
    assert "has 7 tips" in trees.loc[3, "problem"]
    assert set(pooled.idata.posterior["tree"].values) == {0, 4}

    fitted.clear()
    Path("bad.trees").write_text("\n".join([lines[0], NEWICKS[1], *lines[2:]]))
    with pytest.warns(bd.TreeWarning, match=r"2 of 5 trees \(index 2, 3\)"):
        fit("bad.trees", **options)
    assert ages(fitted) == [10, 11]


@pytest.mark.usefixtures("_no_figures")
def test_a_run_in_which_every_tree_failed_does_not_block_its_folder():
    with pytest.raises(ValueError, match=r"None of the trees.*n_species is 3"):
        fit(sampling=bd.DiversifiedSampling(3), out="out")
    assert len(fit(sampling=bd.DiversifiedSampling(30), thin=4, out="out").trees) == 1


@pytest.mark.usefixtures("_no_figures")
@pytest.mark.parametrize("out", ["out", None])
def test_an_interrupted_run_resumes_with_the_seed_that_it_chose(fitted, monkeypatch, out):
    replace = os.replace

    def interrupted(source, target):
        if Path(target).name == "000001.npz":
            signal.raise_signal(signal.SIGINT)
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:  # noqa: PT012
        patch.setattr(os, "replace", interrupted)
        fit(out=out)
    out = caught.value.__notes__[0].split("'")[1]
    partial = bd.load_fit(out)
    assert (partial.trees["status"] == "unfinished").tolist() == [False, False, True, True]
    assert "no result yet for 2 of 4" in str(partial.convergence)

    resumed = fit(out=out)
    assert ages(fitted) == [5, 10, 15, 20]
    assert resumed.trees["random_seed"].equals(partial.trees["random_seed"])
    assert resumed.trees["random_seed"].tolist() == [x.random_seed for _, x in fitted]
    shutil.rmtree(out)


@pytest.mark.usefixtures("_no_figures")
def test_a_folder_takes_only_its_own_run(fitted, monkeypatch):
    options = {"thin": 2, "random_seed": 1, "out": "out"}
    fit(**options)
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    Path("other.trees").write_text("\n".join([*NEWICKS[:2], newick(2.5)]))
    for changes, message in [
        ({"model": "constant"}, "model was 'yule' and is now 'constant'"),
        ({"random_seed": 2, "draws": 50}, "draws was 2000 and is now 50; random_seed was 1"),
        ({"sampling": 0.5}, "sampling was 1.0 and is now 0.5"),
        ({"thin": 1}, r"2 trees \(index 0, 2\), not 4 trees"),
        ({"trees": "other.trees"}, "differ for the tree at index 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(**options | changes)
    with folders.locked(Path("out")), pytest.raises(OSError, match="Another run is writing"):
        fit(**options)
    with pytest.raises(OSError, match="holds a run on many trees"):
        bd.fit("one.nwk", "yule").save("out")
    with pytest.raises(ValueError, match="different run"):
        fit(burn_in=3).save("out")
    monkeypatch.setattr("pymc_birthdeath.many.plan.version", lambda _: "99")
    with pytest.raises(ValueError, match=r"pymc-birthdeath was '.*' and is now '99'"):
        fit(**options)
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before
    assert ages(fitted) == [5, 15, 20]


@pytest.mark.usefixtures("_no_figures")
def test_damaged_and_misplaced_records_are_fitted_again(fitted):
    expected = fit(out="out").summary()
    files = sorted(Path("out/tree-fits").iterdir())
    files[1].write_bytes(files[1].read_bytes()[:-100])
    shutil.copy(files[0], files[3])
    pd.testing.assert_frame_equal(fit(out="out").summary(), expected)
    assert ages(fitted[4:]) == [10, 20]


def test_a_worker_of_another_version_stops_the_run(fitted, monkeypatch):
    monkeypatch.setattr(task, "version", lambda _: "0.0.1")
    with pytest.raises(RuntimeError, match=r"has pymc-birthdeath 0\.0\.1"):
        fit()
    assert not fitted


@pytest.mark.usefixtures("_no_figures")
def test_a_temporary_run_can_be_saved_and_then_leaves_nothing():
    pooled = fit(thin=2)
    temporary, expected = pooled._record.folder.path, pooled.summary(by_tree=True)
    pooled.save("kept")
    del pooled
    gc.collect()
    assert not temporary.exists()
    pd.testing.assert_frame_equal(bd.load_fit("kept/posterior.nc").summary(by_tree=True), expected)


@pytest.mark.parametrize("model", ["shifts", "mass-extinctions"])
def test_pooling_one_tree_gives_that_trees_fit(model):
    pooled = fit(["one.nwk"], model)
    alone = bd.fit("one.nwk", model, random_seed=pooled.trees.loc[0, "random_seed"])
    pd.testing.assert_frame_equal(
        pooled.summary(by_tree=True).loc[0], alone.summary(), check_names=False
    )
    assert np.allclose(pooled.summary()[["mean", "sd"]], alone.summary()[["mean", "sd"]])
    assert np.array_equal(
        pooled.idata.posterior["speciation"].values.ravel(),
        alone.idata.posterior["speciation"].values.ravel(),
    )
    columns = ["young", "old", "mean", "sd"]
    rates = bd.rates_through_time(alone, bins=None if model == "mass-extinctions" else 100)
    assert np.allclose(pooled.rates()[columns], rates[columns])
    if model == "mass-extinctions":
        own = alone.mass_extinction_support()
        pd.testing.assert_frame_equal(pooled.mass_extinction_support()[list(own)], own)


def test_a_scan_leaves_out_a_span_that_a_tree_barely_reaches():
    trees = [bd.DatedTree([1, 2, age]) for age in (5 + 1e-9, 10)]
    support = fit(trees, "mass-extinctions").mass_extinction_support()
    assert support["trees"].tolist() == [2] * 50 + [1] * 50
    assert not support["strong_trees"].any()


def test_the_command_writes_tables_and_a_whole_report(fitted):
    Path("<b>.trees").write_text("\n".join([*NEWICKS, "((A:1,B:3):1,C:2);"]))
    arguments = "fit <b>.trees --model shifts --burn-in 0.4 --workers 0 --out out"
    outcome = command(arguments)
    assert outcome.exit_code == 0, outcome.output
    assert "Fitting 3 of 5 trees" in outcome.stderr
    assert "3/3" in outcome.stderr
    assert "could not be fitted: 1 of 3 trees (index 4)" in outcome.stdout
    assert set(os.listdir("out")) >= TABLES
    text = Path("out/report.html").read_text(encoding="utf-8")
    assert "could not be made" not in text
    assert "<b>" not in text
    assert "<style>" in text
    assert text.count("<img") == 7

    opened = bd.load_fit("out")
    pd.testing.assert_frame_equal(pd.read_csv("out/rates.csv"), opened.rates())
    by_tree = pd.read_csv("out/tree_summaries.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(by_tree, opened.summary(by_tree=True))


@pytest.mark.usefixtures("_no_figures")
def test_the_command_reads_standard_input_or_one_tree():
    outcome = command("fit - --model yule --thin 3 --workers 0", input="".join(NEWICKS))
    assert "pooled over 2 trees" in outcome.stdout
    assert command("fit four.trees --model yule --index 2 --out one").exit_code == 0
    assert bd.load_fit("one").tree.crown_age == 15
    assert "holds an earlier fit" in command("fit four.trees --out one").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("four.trees --index 1 --burn-in 1", "--burn-in is for many trees"),
        ("one.nwk --workers 2", "--workers is for many trees"),
        ("four.trees --workers 2 --scheduler tcp://127.0.0.1:0", "not both"),
        ("four.trees --stem-age 30", "--stem-age is for one tree"),
        ("four.trees --burn-in 9", "--burn-in 9 leaves none"),
    ],
)
def test_the_command_refuses_senseless_options(arguments, message):
    outcome = command(f"fit {arguments}")
    assert outcome.exit_code != 0
    assert message in outcome.stderr
    assert sorted(os.listdir()) == ["four.trees", "one.nwk"]


def test_a_folder_of_the_first_format_opens_whole():
    """The folder was written by `birthdeath fit`, with its tables. It must never be regenerated."""
    opened = bd.load_fit(SAVED)
    assert opened.trees["status"].tolist() == ["unconverged", "failed", "unconverged"]
    for table, name, index in [
        (opened.summary(), "summary.csv", 0),
        (opened.summary(by_tree=True), "tree_summaries.csv", [0, 1]),
        (opened.rates(), "rates.csv", None),
    ]:
        saved = pd.read_csv(SAVED / name, index_col=index)
        pd.testing.assert_frame_equal(table[list(saved)], saved, check_names=False)
    saved = pd.read_csv(SAVED / "events.csv").drop(columns="event")
    pd.testing.assert_frame_equal(opened.mass_extinction_support()[list(saved)], saved)
    text = render_pooled_report(opened._record)
    assert "The scan for mass extinctions" in text
    assert "could not be made" not in text


@pytest.mark.parametrize(
    ("content", "message"), [("[", "damaged"), (json.dumps({"format": 99}), "format 99.*Upgrade")]
)
def test_other_folders_are_refused(content, message):
    Path("many-trees.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        bd.load_fit(".")
