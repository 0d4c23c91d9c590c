"""The command line, the files it writes, and opening them again."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath import storage
from pymc_birthdeath.analysis.draws import free_draws, posterior_of
from pymc_birthdeath.ready_made import fitting
from pymc_birthdeath.sampling.draw_function import DrawFunction

FILES = ["posterior.nc", "rates.csv", "report.html", "summary.csv"]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def density(fit):
    return fit.model.compile_logp(mode=UNCOMPILED)(fit.model.initial_point())


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--sampling 6/8 --no-compress", {"sampling": 0.75, "compress": False}),
        (
            "--model shifts --shifts 2 --diversified 20 --mass-extinction unknown",
            {"model": "shifts", "shifts": 2, "sampling": bd.DiversifiedSampling(20)}
            | {"mass_extinctions": "unknown"},
        ),
        (
            "--model covariate --covariate climate.csv --extend-covariate --clades clades.csv "
            "--stem-age 6 --condition none --mass-extinction 2.5",
            {"model": "covariate", "covariate": bd.Covariate([0, 2, 4], [3, 9, 5], extend=True)}
            | {"sampling": bd.CladeSampling([1, 4], [3, 10]), "mass_extinctions": 2.5}
            | {"start": "stem", "condition": "none"},
        ),
    ],
    ids=["uniform", "diversified", "clades"],
)
@pytest.mark.slow
def test_the_command_saves_what_fit_returns(run, short_report, flags, options):
    outcome = run("tree.nwk", "--seed", "7", "--out", "a/b", *flags.split())
    assert outcome.exit_code == 0, outcome.output
    assert "fitted to 6 tips" in outcome.output
    assert sorted(contents("a/b")) == FILES

    expected, opened = (
        bd.fit(bd.read_tree("tree.nwk").with_stem_age(6), **options),
        bd.load_fit("a/b"),
    )
    assert density(opened) == pytest.approx(density(expected))
    pd.testing.assert_frame_equal(opened.summary(), expected.summary())
    pd.testing.assert_frame_equal(pd.read_csv("a/b/rates.csv"), expected.rates())
    assert "seed 7" in Path("a/b/report.html").read_text(encoding="utf-8")


def test_a_file_of_the_first_format_opens_whole(tmp_path, short_report):
    """The file was written by `birthdeath fit`. It must never be regenerated."""
    opened = bd.load_fit(Path(__file__).parents[1] / "data" / "fit-format-1.nc")
    settings = opened._record.source.settings
    assert (settings.model, settings.mass_extinctions, settings.random_seed) == (
        "covariate",
        (2,),
        1,
    )
    assert np.array_equal(opened.tree.ages, bd.example_tree("anoles").ages)
    # The rebuilt model must be the one that was sampled: it gives the sampler's own log density.
    posterior, stats = opened.idata.posterior, opened.idata.sample_stats
    draw = {name: posterior[name].values[0, 0] for name in posterior.data_vars}
    relative = np.array([draw["speciation"], 2 * draw["extinction"]]) / (np.log(82) / 6)
    point = {
        "speciation_softplus__": np.log(np.expm1(relative[0])),
        "extinction_softplus__": np.log(np.expm1(relative[1])),
        "effect_standardized": draw["effect_standardized"],
        "survival_interval__": np.log(draw["survival"] / (1 - draw["survival"])),
    }
    recorded = stats["lp" if "lp" in stats else "logp"].values[0, 0]
    recorded += np.log(-np.expm1(-relative) / relative).sum()  # It sampled log rates.
    assert opened.model.compile_logp(mode=UNCOMPILED)(point) == pytest.approx(recorded)
    assert sorted(contents(opened.save(tmp_path))) == FILES


@pytest.mark.parametrize(("name", "log_density"), [("horseshoe", -33.642034), ("scan", -60.618415)])
def test_saved_histories_keep_the_priors_that_they_were_sampled_with(name, log_density):
    """These files, and the densities that their first draws had then, must never be regenerated."""
    opened = bd.load_fit(Path(__file__).parents[1] / "data" / f"fit-format-1-{name}.nc")
    model = opened.model
    terms = [
        pm.logp(rv, model.rvs_to_values[rv] if rv.name == "tree" else rv) for rv in model.basic_RVs
    ]
    draws = [values[:1] for values in free_draws(model, posterior_of(opened.idata))]
    assert sum(x.sum() for x in DrawFunction(model, terms)(draws)) == pytest.approx(log_density)
    assert len(opened.summary()) > 6


def test_names_and_warnings_stay_text_in_the_report(run, short_report):
    Path("<b>&.nwk").write_text("(('<i>x':1,B:0.99):1,C:2);")
    outcome = run("<b>&.nwk", "--out", "out")
    assert outcome.stderr.count("Warning: ") == 1
    text = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;&amp;.nwk" in text
    assert "<b>" not in text
    assert "<h2>Warnings</h2>" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "FILE or --example"),
        ("absent.nwk", "absent.nwk"),
        ("clades.csv", "clades.csv"),
        ("tree.nwk --sampling 78", "write 0.78"),
        ("tree.nwk --sampling most", "'most'"),
        ("tree.nwk --sampling 0.5 --diversified 9", "only one of"),
        ("tree.nwk --diversified 3", "n_species is 3"),
        ("tree.nwk --model bisse", "'yule'"),
        ("tree.nwk --start stem", "--stem-age"),
        ("tree.nwk --stem-age 4", "4"),
        ("tree.nwk --model covariate --covariate climate.csv", "--extend-covariate"),
        ("tree.nwk --mass-extinction soon", "soon"),
        ("tree.nwk --out tree.nwk/x", "not a folder"),
    ],
)
def test_bad_input_is_one_message_and_writes_nothing(run, mock_sampler, arguments, message):
    before = sorted(os.listdir())
    outcome = run(*arguments.split())
    assert outcome.exit_code != 0
    assert message in outcome.stderr.partition("Error: ")[2]
    assert not mock_sampler
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError("The disk is full")])
@pytest.mark.parametrize(("module", "step"), [(fitting, "sample"), (storage, "render_report")])
def test_a_failed_run_leaves_earlier_output_alone(run, monkeypatch, module, step, failure):
    def fail(*_):
        raise failure

    Path("out").mkdir()
    for name in [*FILES, "notes.txt"]:
        Path("out", name).write_text("earlier")
    before = contents("out")
    monkeypatch.setattr(module, step, fail)
    assert run("tree.nwk", "--out", "out").exit_code != 0
    assert contents("out") == before


def test_an_interrupt_cannot_split_the_three_files(run, monkeypatch, short_report):
    replace = os.replace

    def interrupted(source, target):
        replace(source, target)
        if Path(target).name in FILES:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", interrupted)
    assert run("tree.nwk", "--out", "out").exit_code != 0
    assert sorted(contents("out")) == FILES


@pytest.mark.parametrize(
    ("attributes", "message"),
    [(None, "damaged"), ({}, "not written by"), ({"birthdeath_format": 99}, "format 99.*Upgrade")],
)
def test_other_files_are_refused(tmp_path, attributes, message):
    path = tmp_path / "posterior.nc"
    if attributes is None:
        path.write_text("no")
    else:
        xr.Dataset(attrs=attributes).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match=message):
        bd.load_fit(tmp_path)


def test_importing_help_and_reading_load_nothing_heavy():
    script = (
        "import sys, pymc_birthdeath as bd; from pymc_birthdeath.cli import main;"
        "bd.example_tree(); main(['fit', '--help'], standalone_mode=False);"
        "sys.exit(str({'pymc', 'pytensor', 'ete3', 'matplotlib'} & set(sys.modules) or '') or 0)"
    )
    outcome = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    assert "--sampling" in outcome.stdout
