"""The HTML page."""

import re

import pytest
from matplotlib.figure import Figure

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.accuracy import Accuracy
from pymc_birthdeath.ready_made import fitting
from pymc_birthdeath.report import page, single

TREE = bd.example_tree("anoles")

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _less_work(monkeypatch):
    monkeypatch.setattr(fitting, "_accuracy", lambda *_: Accuracy(0, 0, True, True, 1))
    for name in "_PREDICTED_TREES", "_PULLED_DRAWS", "_CONGRUENT_DRAWS", "_DIVERSITY_DRAWS":
        monkeypatch.setattr(single, name, 20)


@pytest.mark.slow
def test_a_scan_on_many_epochs_has_every_section_but_not_every_rate(mock_sampler):
    fit = bd.fit(TREE, "mass-extinctions", background="horseshoe", epochs=12, draws=50, chains=2)
    text = single.render_report(fit._record)
    assert "could not be made" not in text
    for words in "The scan for mass extinctions", "12 values of speciation", "Magee AF", "May MR":
        assert words in text
    assert "<th>speciation[11]</th>" in text
    assert "<th>speciation[1]</th>" not in text
    # The mock's posterior is the prior, which the page must notice.
    assert "adds little to the prior of speciation[0]" in text
    assert text.count("<img") == text.count('src="data:image/png') == 17
    assert not re.search(r"<(script|link)|url\(", text)


@pytest.mark.slow
def test_smooth_rates_from_a_stem_with_missing_clades_have_every_section(mock_sampler, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    options = {"sampling": bd.CladeSampling([2], [30]), "start": "stem", "condition": "none"}
    fit = bd.fit(TREE.with_stem_age(7), "exponential", draws=20, **options)
    text = single.render_report(fit._record)
    assert "could not be made" not in text
    assert "missing ones were put into the observed tree" in text
    assert "the chance that the clade survived" in text
    assert "This is not estimated. Past diversity needs uniform sampling" in text


def test_the_same_fit_gives_the_same_checks(mock_sampler, monkeypatch):
    monkeypatch.setattr(page, "image", lambda *_, **__: "")
    fits = [bd.fit(TREE, "yule", draws=50, random_seed=seed)._record for seed in (1, 1, 2)]
    first, again, other = (
        (repr(single.predictive(fit, "tree")["check"]), single.prior_against_posterior(fit))
        for fit in fits
    )
    assert first == again
    assert first[0] != other[0]
    assert first[1] != other[1]


@pytest.mark.parametrize("broken", [lambda fit: float("<b>"), lambda fit: {}])
def test_a_section_that_fails_does_not_lose_the_fit(mock_sampler, monkeypatch, tmp_path, broken):
    monkeypatch.setattr(single, "_OF_A_TREE", dict.fromkeys(single._OF_A_TREE, broken))
    fit = bd.fit(TREE, draws=50)
    text = (fit.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert text.count("could not be made") == len(single._OF_A_TREE) - 1  # It needs no dating.
    assert "The model could not be checked against the tree" in text
    assert "<b>" not in text
    assert bd.load_fit(tmp_path).summary().equals(fit.summary())
