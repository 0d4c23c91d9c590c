"""Fits that know their time unit, with a mocked sampler."""

from functools import partial
from pathlib import Path

import pymc as pm
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.accuracy import Accuracy
from pymc_birthdeath.cli import main
from pymc_birthdeath.plots.geology import strip_of
from pymc_birthdeath.ready_made import fitting
from pymc_birthdeath.report import page, single

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")

NEWICK = "((A:30,B:30):40,(C:50,D:50):20);"
TREE = bd.read_tree(NEWICK)
fit = partial(bd.fit, draws=20, chains=2, random_seed=1, progressbar=False)


@pytest.fixture(autouse=True)
def _quick(tmp_path, monkeypatch, mock_sampler):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fitting, "_accuracy", lambda *_: Accuracy(0, 0, True, True, 1))
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})


def report(folder):
    return Path(folder, "report.html").read_text(encoding="utf-8").replace("&#39;", "'")


def unit_under(plot, *arguments, **options):
    strip = strip_of(plot(*arguments, **options, ax=Figure().subplots()))
    return strip and strip.unit


def test_names_give_the_same_model_as_numbers_and_are_kept(mock_sampler):
    named = fit(TREE, "shifts", shifts=["K-Pg", 5], time_unit="Ma")
    fit(TREE, "shifts", shifts=[5, 66])
    assert mock_sampler[0].settings == mock_sampler[1].settings
    opened = bd.load_fit(named.save("named"))
    assert opened.time_unit == "Ma"
    for text in str(opened), report("named"):
        assert "The shift 'K-Pg' is at age 66" in text
        assert "2024-12 of the ICS chart has Cretaceous-Paleogene at 66 Ma" in text
    with pytest.raises(ValueError, match="Fit it again"):
        opened.save("other", time_unit="ka")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass_extinctions": ["K-Pg"]}, "give time_unit='Ma'"),
        ({"mass_extinctions": "P-Tr", "time_unit": "Ma"}, "'P-Tr'.* older than.*time_unit='Ma'"),
        ({"model": "shifts", "shifts": ["K-Pg"], "time_unit": "ka"}, "'K-Pg'.* older than"),
        ({"time_unit": "weeks"}, "time_unit must be"),
    ],
)
def test_refusals_come_before_sampling(mock_sampler, options, message):
    for trees in TREE, [TREE, TREE]:
        with pytest.raises(ValueError, match=message):
            fit(trees, **options)
    assert not mock_sampler


def test_a_unit_can_be_given_on_saving():
    result = fit(TREE, "yule")
    assert "Stratigraphy" not in report(result.save("plain"))
    text = report(result.save("dated", time_unit=100))
    assert "per lineage and 100 million years" in text
    assert "International Commission on Stratigraphy, CC BY 4.0" in text
    assert (result.time_unit, unit_under(result.plot_rates)) == (None, None)
    assert unit_under(bd.load_fit("dated").plot_rates) == 100


def test_the_command_takes_names_and_speaks_of_its_own_option():
    Path("tree.nwk").write_text(NEWICK)
    run = partial(CliRunner().invoke, main, catch_exceptions=False)
    command = "fit tree.nwk --model yule --draws 20 --mass-extinction K-Pg"
    assert "give --time-unit Ma." in run(command).output
    assert "Is --time-unit 0.5 really" in run(command + " --time-unit 0.5").output
    assert "'K-Pg' is at age 0.66" in run(command + " --time-unit 100").output
    assert bd.load_fit("birthdeath-fit").time_unit == 100


def test_a_run_resumes_with_or_without_its_unit(mock_sampler):
    run = partial(fit, [TREE, TREE], "yule", workers=0, out="run")
    assert run(mass_extinctions=66).save("copy", time_unit="ka")
    assert (bd.load_fit("run").time_unit, bd.load_fit("copy").time_unit) == (None, "ka")
    run(mass_extinctions="K-Pg", time_unit="Ma")
    pooled = run(mass_extinctions=66)
    assert len(mock_sampler) == 2
    assert "'K-Pg' is at age 66" in report("run")
    assert unit_under(pooled.plot_rates) == unit_under(pooled.plot_trees) == "Ma"
    assert bd.past_diversity(pooled, n_draws=5).attrs["time_unit"] == "Ma"


def own_model(tree):
    with pm.Model() as model:
        process = bd.BirthDeath(pm.LogNormal("speciation", -2, 0.1), 0.12)
        bd.ReconstructedTree("tree", process, observed=tree)
    return model


@pytest.mark.slow
def test_your_own_model_keeps_its_unit_and_gives_past_diversity_without_its_code():
    assert fit(TREE, own_model, time_unit="ka").time_unit == "ka"
    result = bd.sample(own_model(TREE), draws=20, chains=2, time_unit="Ma")
    opened = bd.load_fit(result.save("own"))
    table = bd.past_diversity(opened, ages=[0, 40, 70])
    assert list(table) == ["age", "mean", "lower", "median", "upper"]
    assert table.equals(bd.past_diversity(result, ages=[0, 40, 70]))
    assert unit_under(bd.plots.diversity, table) == "Ma"
    ax = bd.plots.diversity(opened, ax=Figure().subplots())
    alive, lineages = (line.get_ydata() for line in ax.lines)
    assert (ax.get_yscale(), lineages[0], lineages[-1]) == ("log", 4, 2)
    assert (alive >= lineages).all()
    assert (alive > lineages).any()


@pytest.mark.slow
def test_every_figure_of_the_report_with_ages_has_the_strip(monkeypatch):
    found = []
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": None, **section(fit)})
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: found.extend(figure.axes))
    monkeypatch.setattr(single, "_PREDICTED_TREES", 20)
    monkeypatch.setattr(single, "_MOST_FIGURES", 1)
    result = fit(TREE, "mass-extinctions", time_unit="Ma")
    assert "Congruent histories</a>, which fit the tree" in report(result.save("scan"))
    with_ages = [ax for ax in found if "age" in ax.get_xlabel()]
    assert [(ax.get_xlabel(), strip_of(ax).unit) for ax in with_ages] == [("age (Ma)", "Ma")] * 10
    assert not any(strip_of(ax) for ax in found if ax not in with_ages)
    for support in result.event_support(), bd.event_support(result):
        assert unit_under(bd.plots.event_support, support) == "Ma"
    assert unit_under(bd.plots.rates, result) == unit_under(bd.plots.rates, result.rates()) == "Ma"
    assert unit_under(bd.plots.rates, result, time_unit=False) is None


def test_a_named_shift_is_not_drawn_as_an_estimate_beside_an_unknown_one():
    result = fit(TREE, "shifts", shifts=["E-O", "unknown"], time_unit="Ma")
    ax = bd.plots.event_ages(result, ax=Figure().subplots())
    assert ax.patches[0].get_data().values.sum() == pytest.approx(1)
    assert unit_under(bd.plots.prior_posterior, result, var_name="shift_age") == "Ma"
    assert unit_under(bd.plots.prior_posterior, result, var_name="extinction") is None
