"""A third kind of data, defined here alone, takes the whole road. docs/architecture.md cites it."""

from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from twin import value

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.base import KINDS, Likelihood, UnsupportedError


@dataclass(frozen=True)
class Richness:
    """A clade of which only the crown age and the number of species are known."""

    n_tips: int
    crown_age: float
    stem_age: float | None = None


@dataclass(frozen=True)
class RichnessLikelihood(Likelihood):
    kind, tree_type = "richness", Richness

    @staticmethod
    def values(tree):
        return np.array([float(tree.n_tips)])

    @staticmethod
    def to_arrays(tree):
        return {"n_tips": np.array(tree.n_tips), "crown_age": np.array(tree.crown_age)}

    @staticmethod
    def from_arrays(arrays):
        return Richness(int(arrays["n_tips"]), float(arrays["crown_age"]))

    def expression(self, inputs, values):
        """Each of two founders leaves a geometric number of species, with the mean F."""
        place, n_tips = inputs.timeline.at(inputs.origin_age), values[..., 0]
        return pt.log(n_tips - 1) - 2 * place.log_f + (n_tips - 2) * place.log_g


CLADE = Richness(40, 10.0)


def model_with(observe):
    with pm.Model() as model:
        observe(bd.BirthDeath(pm.LogNormal("speciation", -1, 0.5)))
    return model


def as_variable(process):
    bd.ReconstructedTree("clade", process, observed=CLADE)


def as_potential(process):
    pm.Potential("clade", process.log_density(CLADE))


def yule_log_likelihood(rate):
    return stats.nbinom.logpmf(CLADE.n_tips - 2, 2, np.exp(-rate * CLADE.crown_age))


def test_log_density_takes_it():
    assert value(bd.BirthDeath(0.3).log_density(CLADE)) == pytest.approx(yule_log_likelihood(0.3))


@pytest.mark.slow
@pytest.mark.parametrize("observe", [as_variable, as_potential])
def test_it_is_sampled_saved_opened_and_reported(observe, tmp_path):
    fit = bd.sample(model_with(observe), chains=2, draws=1500, random_seed=1, progressbar=False)
    rates = np.linspace(0.01, 2, 4000)
    weights = np.exp(yule_log_likelihood(rates)) * stats.lognorm.pdf(rates, 0.5, scale=np.exp(-1))
    draws = fit.idata.posterior["speciation"].values
    assert abs(draws.mean() - np.average(rates, weights=weights)) < 4 * az.mcse(draws)
    assert fit.convergence.ok
    assert fit.accuracy.ok
    assert not fit.missing

    fit.save(tmp_path)
    opened = bd.load_fit(tmp_path)
    assert opened.tree == CLADE
    assert str(opened) == str(fit)
    assert opened.rates().equals(fit.rates())
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "40 tips" in str(fit)
    assert "speciation" in report
    assert "could not be made" not in report
    assert "There is no predictive check for a Richness" in report


def test_what_it_does_not_define_is_refused_with_the_reason(mock_sampler, tmp_path, monkeypatch):
    fit = bd.sample(model_with(as_variable), random_seed=1)
    for verb, reason in [
        (lambda: bd.predictive_check(fit), "no predictive check for a Richness"),
        (lambda: bd.past_diversity(fit), "ages that a richness tree lacks"),
        (lambda: bd.node_log_likelihood(fit), "cannot be left out of a Richness"),
    ]:
        with pytest.raises(UnsupportedError, match=reason):
            verb()

    fit.save(tmp_path)
    monkeypatch.delitem(KINDS, "richness")
    with pytest.raises(ValueError, match=r"kind 'richness'.*Import the module"):
        bd.load_fit(tmp_path)
