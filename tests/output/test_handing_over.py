"""What goes to co-authors and into a paper: traces, tables, the methods and shared figures."""

import html
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from click.testing import CliRunner
from matplotlib.colors import same_color
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.recent_events import recent_events
from pymc_birthdeath.cli import main
from pymc_birthdeath.cli.common import plain_messages
from pymc_birthdeath.plots.geology import strip_of
from pymc_birthdeath.report import page
from pymc_birthdeath.trees.errors import beside

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")

TREE = bd.read_tree("(((A:1,B:1):3,C:4):6,((D:2,E:2):5,F:7):3);")
RUN = {"draws": 50, "tune": 30, "chains": 2, "random_seed": 7, "progressbar": False}


@pytest.fixture
def result(mock_sampler):
    return bd.fit(
        TREE, "shifts", shifts=[5], sampling=0.8, time_unit="Ma", target_accept=0.93, **RUN
    )


@pytest.fixture
def only_methods(monkeypatch):
    attempt = page.attempt
    monkeypatch.setattr(
        page,
        "attempt",
        lambda x, fit: attempt(x, fit) if x.__name__ == "<lambda>" else {"error": "Left out."},
    )


def methods_in(folder):
    text = (folder / "report.html").read_text(encoding="utf-8")
    return html.unescape(re.search(r'id="methods".*?<p>(.*?)</p>', text, re.DOTALL)[1])


def test_a_trace_has_every_draw(result, tmp_path):
    trace = pd.read_csv(result.write_trace(tmp_path / "x.log", rates=3), sep="\t")
    summary = result.summary()
    assert trace["Iteration"].tolist() == list(range(100))
    assert trace["Replicate_ID"].tolist() == [0] * 50 + [1] * 50
    assert_allclose(trace[summary.index].mean(), summary["mean"])
    *births, death = trace.loc[0, summary.index]
    process = bd.BirthDeath(bd.Piecewise(births, [5]), death, sampling=0.8)
    assert_allclose(trace.loc[0, "Likelihood"], process.log_density(TREE).eval(mode="FAST_COMPILE"))
    assert_allclose(trace["Posterior"], trace["Likelihood"] + trace["Prior"])
    assert_allclose(trace["speciation_rate[1]"], trace["speciation[0]"])
    assert_allclose(trace["speciation_rate[3]"], trace["speciation[1]"])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_reads_a_trace_whatever_its_names(mock_sampler, tmp_path):
    with pm.Model(coords={"epoch": ["since #2", "Cope's time"]}):
        rates = pm.LogNormal("birth rate", -1, 0.3, dims="epoch")
        bd.ReconstructedTree("tree", bd.BirthDeath(bd.Piecewise(rates, [5]), 0.1), observed=TREE)
        own = bd.sample(**RUN)
    own.write_trace(tmp_path / "x.log")
    code = "cat(sprintf('%.15g', colMeans(read.table('x.log', header=TRUE))[6:7]))"
    printed = subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, check=True)
    assert_allclose(np.array(printed.stdout.split(), dtype=float), own.summary()["mean"])


def test_the_command_writes_a_trace_of_one_tree_or_many(mock_sampler, only_methods, tmp_path):
    for name, number, first in ("one", 1, "Replicate_ID"), ("many", 2, "Tree"):
        (path := tmp_path / f"{name}.nwk").write_text(TREE.to_newick() * number)
        words = ["fit", str(path), "--trace", "--draws", "20", "--out", str(tmp_path / name)]
        done = CliRunner().invoke(main, words + ["--workers", "0"] * (number > 1))
        assert "trace.log" in done.output
        trace = pd.read_csv(tmp_path / name / "trace.log", sep="\t")
        assert list(trace)[:2] == ["Iteration", first]
        assert list(trace)[-2:] == ["speciation", "extinction"]
    assert "to each of 2 trees" in methods_in(tmp_path / "many")


def test_rates_at_any_level(result):
    draws = bd.rate_draws(result, ages=[2])["speciation", 2.0]
    assert_allclose(draws, result.idata.posterior["speciation"].values[..., 0].ravel())
    row = result.rates(level=0.5).iloc[0]
    assert_allclose(row[["lower", "upper"]].astype(float), np.quantile(draws, [0.25, 0.75]))
    with pytest.raises(ValueError, match=r"probability such as 0\.95"):
        result.rates(level=95)


def test_a_saved_fit_has_its_summary_and_spares_the_users(result, only_methods, tmp_path):
    saved = pd.read_csv(result.save(tmp_path) / "summary.csv", index_col="parameter")
    assert_allclose(saved, result.summary())
    (tmp_path / "summary.csv").write_text("my own")
    with pytest.warns(UserWarning, match="not from a fit, so it was kept"):
        result.save(tmp_path)
    assert (tmp_path / "summary.csv").read_text() == "my own"


def test_the_methods_say_what_was_run(result, only_methods, tmp_path):
    text = methods_in(result.save(tmp_path))
    expected = "Höhna 2015", "6 tips", "age 10 Ma", "probability 0.8", "2 chains of 50 draws"
    expected += (
        "30 tuning steps",
        "acceptance of 0.93",
        "seed 7",
        "LogNormal(",
        "must not be relied",
    )
    expected += ("shift_age", "fixed at 5")
    assert [words for words in expected if words not in text] == []
    assert "May et al." not in text


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit, **options: fit.plot_rates(**options),
        lambda fit, **options: bd.plots.diversity(fit, n_draws=20, **options),
    ],
)
def test_two_fits_share_a_figure(result, draw):
    ax = Figure().subplots()
    for color, label in ("red", "first"), ("green", "second"):
        draw(result, ax=ax, color=color, label=label)
    lines = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    assert same_color([lines[x].get_color() for x in ("first", "second")], ["red", "green"])
    assert len(lines) == len(ax.get_legend().get_texts())


def test_geological_time_goes_under_a_negative_axis():
    found = []
    for limits in (100, 0), (-100, 0):
        ax = Figure().subplots(subplot_kw={"xlim": limits})
        cells = strip_of(bd.plots.geological_time("Ma", ax=ax)).cells()
        found.append(
            {interval.labels[0]: box.intervalx.round(6).tolist() for interval, box in cells}
        )
    assert "Cretaceous" in found[0]
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("value", "shown"),
    [(0.0499, "0.0499"), (0.05004, "0.05004"), (0.05, "0.05"), (0.0312, "0.031")],
)
def test_a_tail_probability_is_not_rounded_onto_its_limit(value, shown):
    assert beside(value, 0.05) == shown


def test_the_steps_need_no_import_of_their_own():
    assert "steps" in bd.__all__


def test_a_ready_made_model_is_checked_without_a_fit():
    model = bd.build_model(TREE, "yule", priors={"speciation": "Uniform(0.0999, 0.1001)"})
    check = bd.predictive_check(model, n_draws=2000, random_seed=1)
    tips = check.predicted["tip_count"]
    assert check.group == "prior"
    assert abs(tips.mean() - 2 * np.exp(1)) < 4 * tips.sem()
    with pytest.raises(ValueError, match="draws is for fit"):
        bd.build_model(TREE, draws=10)


@pytest.mark.parametrize("fossils", [False, True])
def test_simulate_returns_what_it_drew(fossils):
    with pm.Model():
        rate = pm.Deterministic("rate", 0.001 + 0.5 * pm.Bernoulli("fast", 0.5))
    found = {"fossilization": pm.Uniform.dist(0, 0.001)} if fossils else {}
    trees = bd.simulate(bd.BirthDeath(rate, **found), crown_age=10, size=40, random_seed=1)
    table = trees.parameters
    assert list(table) == ["fast", *found, "rate"]
    assert [tree.n_tips > 3 for tree in trees] == (table["fast"] == 1).tolist()
    assert bd.simulate(bd.BirthDeath(0.1), crown_age=5, size=2).parameters.shape == (2, 0)


def test_the_command_does_not_repeat_arviz_s_notice(capsys):
    with plain_messages():
        warnings.warn("\nArviZ is undergoing a major refactor", FutureWarning, stacklevel=1)
    assert capsys.readouterr().err == ""


def test_with_fossils_no_refused_scheme_is_advised():
    kinds, nodes = {"a mass extinction": np.full((10, 1), 0.01)}, np.arange(1.0, 10)
    advised = ["diversified" in recent_events(kinds, nodes, 10, "", x)[0] for x in (True, False)]
    assert advised == [True, False]
