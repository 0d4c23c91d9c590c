"""What was written against, or saved by, a release still works.

Each folder beside this file was made by the commit of its name, and must never be regenerated. Each
folder of its `fits` is as that version saved it, without its report. `summary.csv` and
`expected.json` hold what that version gave on opening it.
"""

import gzip
import json
import pickle
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from release import interface, models
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath.fitting.own import OwnModel
from pymc_birthdeath.report import page

HERE = Path(__file__).parent
RELEASES = "011ddfd", "59a7b4a"
NAMES, COMMANDS = (
    {release: json.loads((HERE / release / f"{x}.json").read_text()) for release in RELEASES}
    for x in ("names", "commands")
)
FOLDERS = sorted(HERE.glob("*/fits/*"))
POOLED = [folder for folder in FOLDERS if folder.name.startswith("many")]
SINGLE = [folder for folder in FOLDERS if folder not in POOLED]
REBUILT = [x for x in SINGLE if '"log_densities"' in (x / "expected.json").read_text("utf-8")]


def name_of(folder):
    return f"{folder.parents[1].name}-{folder.name}"


def still_takes(now, then):
    """Whether every call that fitted the earlier parameters means the same to the present ones."""
    by_place = [x for x in then if x[1].startswith("POSITIONAL")]
    added = [x for x in now if x not in then]
    return (
        now[: len(by_place)] == by_place
        and all(x in now for x in then)
        and all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize(
    ("now", "compatible"),
    [
        (lambda tree, model="yule", extra=1, *, more=2, seed=None: 0, True),
        (lambda trees, model="yule", *, seed=None: 0, False),
        (lambda tree, extra=1, model="yule", *, seed=None: 0, False),
        (lambda tree, model="constant", *, seed=None: 0, False),
        (lambda tree, *, model="yule", seed=None: 0, False),
        (lambda tree, model="yule", *, more, seed=None: 0, False),
        (lambda tree, model="yule": 0, False),
    ],
)
def test_only_optional_additions_count_as_compatible(now, compatible):
    then = interface.parameters(lambda tree, model="yule", *, seed=None: 0)
    assert still_takes(interface.parameters(now), then) == compatible


@pytest.mark.parametrize(("release", "path"), [(x, y) for x in RELEASES for y in NAMES[x]])
def test_a_released_name_keeps_its_members_and_signatures(release, path):
    now, members = interface.describe(path), NAMES[release][path]
    assert set(members) - set(now) == set()
    assert [name for name, then in members.items() if not still_takes(now[name], then)] == []


@pytest.mark.parametrize(("release", "command"), [(x, y) for x in RELEASES for y in COMMANDS[x]])
def test_a_released_command_keeps_its_flags(release, command):
    now = json.loads(json.dumps(interface.commands()[command]))
    for flag, then in COMMANDS[release][command].items():
        found = now.pop(flag)
        assert set(found["choices"]) >= set(then["choices"]), flag
        assert found | {"choices": then["choices"]} == then, flag
    assert not [flag for flag, added in now.items() if added["required"]]


def test_there_is_a_saved_fit_of_every_released_model():
    released = {x for each in COMMANDS.values() for x in each["fit"]["--model"]["choices"]}
    assert released <= {folder.name for folder in SINGLE}


def assert_table(found, path, index=None, **options):
    saved = pd.read_csv(path, index_col=index)
    pd.testing.assert_frame_equal(
        found[list(saved)], saved, check_names=False, check_dtype=False, rtol=1e-9, **options
    )


@pytest.mark.parametrize("folder", SINGLE, ids=name_of)
def test_a_saved_fit_gives_the_same_results(folder):
    fit, expected = bd.load_fit(folder), json.loads((folder / "expected.json").read_text("utf-8"))
    assert_table(fit.summary(), folder / "summary.csv", 0)
    assert_table(fit.rates(), folder / "rates.csv")
    added = [x for x in fit.convergence.cautions if x not in expected["printed"]]
    assert str(fit).splitlines() == [*expected["printed"], *added]
    assert json.loads(json.dumps(fit._record.description.parameters)) == expected["parameters"]
    assert [x.n_tips for x in fit._record.description.trees] == expected.get("n_tips", [25])
    assert fit.accuracy.ok
    assert fit.convergence.problems
    assert np.isfinite(next(iter(fit.idata.log_likelihood.data_vars.values()))).all()
    assert fit.missing == ()
    if (folder / "events.csv").exists():
        for name, saved in pd.read_csv(folder / "events.csv").groupby("event"):
            found, seen = bd.event_support(fit, name=name).bins, saved["probability"].values > 0
            assert_allclose(found["probability"], saved["probability"])
            assert_allclose(found["two_log_bf"][seen], saved["two_log_bf"][seen])


@pytest.mark.parametrize("folder", REBUILT, ids=name_of)
@pytest.mark.slow
def test_a_model_that_is_rebuilt_from_its_settings_has_the_priors_that_were_sampled(folder):
    fit, expected = bd.load_fit(folder), json.loads((folder / "expected.json").read_text("utf-8"))
    assert isinstance(fit.process, bd.BirthDeath)
    assert [fit.tree.n_tips] == expected.get("n_tips", [25])
    model, posterior = fit.model, fit.idata.posterior
    assert [x.name for x in model.basic_RVs] == list(expected["log_densities"])
    values = [model.rvs_to_values[x] if x.name == "tree" else x for x in model.basic_RVs]
    terms = [pm.logp(x, value).sum() for x, value in zip(model.basic_RVs, values, strict=True)]
    density = model.compile_fn(terms, inputs=model.free_RVs, mode=UNCOMPILED, point_fn=False)
    with np.errstate(all="ignore"):
        found = [density(*(posterior[x.name].values[0, k] for x in model.free_RVs)) for k in (0, 2)]
    found = np.array(found)
    saved = np.transpose(list(expected["log_densities"].values()))[::2]
    assert_allclose(found[:, -1], saved[:, -1], rtol=1e-9)
    # The values are PyMC 6's. PyMC 5 holds some constants of the priors in single precision.
    assert_allclose(found, saved, rtol=0, atol=1e-6 if pm.__version__[0] == "5" else 1e-9)


@pytest.mark.parametrize("name", models.OWN)
def test_a_user_s_saved_fit_knows_its_model_again(name):
    fit = bd.load_fit(HERE / "59a7b4a" / "fits" / name, model=(model := models.OWN[name]()))
    assert bd.check_accuracy(fit).ok
    assert set(fit.idata.log_prior.data_vars) == {x.name for x in model.free_RVs}


@pytest.mark.parametrize("folder", POOLED, ids=name_of)
def test_a_saved_run_gives_the_same_results(folder):
    pooled, expected = bd.load_fit(folder), json.loads((folder / "expected.json").read_text())
    assert_table(pooled.summary(), folder / "summary.csv", 0)
    assert_table(pooled.summary(by_tree=True), folder / "tree_summaries.csv", [0, 1])
    assert_table(pooled.rates(), folder / "rates.csv")
    assert str(pooled).splitlines() == expected["printed"]
    assert pooled.trees["status"].tolist() == pd.read_csv(folder / "trees.csv")["status"].tolist()
    if (folder / "events.csv").exists():
        saved = pd.read_csv(folder / "events.csv").drop(columns="event")
        pd.testing.assert_frame_equal(pooled.mass_extinction_support(), saved)


def test_pickled_data_still_open():
    saved = pickle.loads((HERE / "011ddfd" / "data-types.pickle").read_bytes())
    assert saved["tree"].to_newick() == bd.read_tree("((A:1,B:1):1,C:2):0.5;").to_newick()
    assert saved["covariate"].ages.tolist() == [0, 3, 8, 20]
    assert [x.tolist() for x in saved["clades"].resolve(saved["tree"])] == [[1], [3]]


def test_pickled_trees_still_open():
    saved = pickle.loads((HERE / "59a7b4a" / "trees.pickle").read_bytes())
    assert saved["tree"].to_newick() == models.tree().to_newick()
    assert saved["fossil tree"].to_newick() == models.fossil_tree().to_newick()
    assert saved["ages"].ages.tolist() == models.tree().ages.tolist()
    assert [type(x) for x in saved["complete"]] == [bd.CompleteTree]


def skip_unless_same(versions):
    then = {x: y.split(".")[:2] for x, y in versions.items()}
    if changed := [x for x in then if version(x).split(".")[:2] != then[x]]:
        pytest.skip(f"it holds objects of other versions of {', '.join(changed)}")


@pytest.mark.parametrize("index", [0, 1], ids=["two trees", "every other kind of term"])
def test_a_pickled_model_keeps_its_log_density(index):
    file = HERE / "59a7b4a" / f"models-pymc{pm.__version__[0]}.pickle.gz"
    saved = pickle.loads(gzip.decompress(file.read_bytes()))
    skip_unless_same(saved["versions"])
    if saved["python"] != list(sys.version_info[:2]):
        pytest.skip("it holds the bytecode of another Python")
    content, expected = saved["models"][index]
    model = pickle.loads(content)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = model.compile_logp(mode=UNCOMPILED)(model.initial_point())
    assert found == pytest.approx(expected, rel=1e-9)
    assert len(OwnModel(model).describe().trees) == 2 + index


@pytest.mark.parametrize("name", ["ready-made", "fossils", "own", "pooled"])
def test_a_pickled_fit_still_opens(name, tmp_path, monkeypatch):
    saved = pickle.loads((HERE / "59a7b4a" / f"fits-pymc{pm.__version__[0]}.pickle").read_bytes())
    skip_unless_same(saved["versions"])
    fit = pickle.loads(saved["fits"][name])
    assert str(fit) == saved["printed"][name]
    assert "speciation" in fit.idata.posterior
    # A user's model holds bytecode, which only the same Python can run.
    if name != "pooled" and (name != "own" or saved["python"] == list(sys.version_info[:2])):
        assert bd.check_accuracy(fit).ok
        assert fit.idata.log_likelihood.sizes["node"] == (1 if name == "fossils" else 9)
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})
    assert bd.load_fit(fit.save(tmp_path)).summary().equals(fit.summary())
