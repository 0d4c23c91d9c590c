"""What ArviZ makes of a fit's draws."""

import pickle
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath import storage
from pymc_birthdeath._support.compat import group
from pymc_birthdeath.fitting import groups

TREE = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0], stem_age=12)
OTHER = bd.DatedTree([0.2, 0.3, 1.5, 2.5, 3.0, 4.0, 6.0])
FOSSILS = bd.FossilTree(TREE.ages, fossil_ages=[2.8], ancestor_ages=[4.4])
SHORT = {"chains": 2, "draws": 10, "random_seed": 1}
IS_OLD = az.__version__.startswith("0.")

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


def process(shape=(), **options):
    name = f"rate_{len(pm.modelcontext(None).free_RVs)}"
    return bd.BirthDeath(pm.LogNormal(name, -1.2, 0.3, shape=shape), 0.1, **options)


def observing(tree=TREE, made=process, **options):
    return lambda: bd.ReconstructedTree("tree", made(), observed=tree, **options)


def several():
    bd.ReconstructedTree("tree", process(), observed=TREE)
    bd.ReconstructedTree("fossils", process(fossilization=0.1), observed=FOSSILS)
    pm.Potential("other", process().log_density(OTHER))


def with_other_data():
    bd.ReconstructedTree("tree", made := process(), observed=TREE)
    pm.Normal("estimates", made.speciation.value, 0.1, observed=[0.2, 0.4])
    pm.Potential("belief", -made.speciation.value)


def mixed():
    densities = process((2,)).log_density(TREE, batch=True)
    pm.Potential("either", pt.logsumexp(densities + pt.log(pm.Dirichlet("weights", [2, 2]))))


MODELS = {
    **{
        f"{start}, {condition}": observing(start=start, condition=condition)
        for start in ("crown", "stem")
        for condition in ("survival", "tips", "none")
    },
    "unknown stem": lambda: observing(start="stem", origin_age=pm.Uniform("stem", 10, 14))(),
    "sampled": observing(made=lambda: process(sampling=pm.Beta("share", 4, 2)), condition="none"),
    "smooth": observing(
        made=lambda: bd.BirthDeath(bd.ExponentialRate(0.3, pm.Normal("a", 0, 0.1)))
    ),
    "diversified": observing(made=lambda: process(sampling=bd.DiversifiedSampling(20))),
    "clades": observing(made=lambda: process(sampling=bd.CladeSampling([4.0], [3]))),
    "fossils": observing(FOSSILS, lambda: process(fossilization=pm.Gamma("finds", 4, 40))),
    "batch": observing([TREE, OTHER], lambda: process((2,))),
    "several": several,
    "other data": with_other_data,
    "weighted": lambda: pm.Potential("tree", 0.5 * process().log_density(TREE)),
    "mixed": mixed,
}


def totals(idata, name):
    arrays = group(idata, name).data_vars.values()
    return sum(x.values.reshape(2, 10, -1).sum(axis=2) for x in arrays).ravel()


def exact(model, terms, posterior):
    """By PyMC's own density, draw by draw."""
    values = model.rvs_to_values
    found = [
        pm.logp(x, values[x] if x in model.observed_RVs else x) if x in values else x for x in terms
    ]
    total = pm.compile(
        model.free_RVs, sum(x.sum() for x in found), mode=UNCOMPILED, on_unused_input="ignore"
    )
    with np.errstate(all="ignore"):
        draws = np.ndindex(2, 10)
        return np.array(
            [total(*(posterior[x.name].values[k] for x in model.free_RVs)) for k in draws]
        )


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)
@pytest.mark.slow
def test_the_groups_sum_to_the_model_s_densities_also_once_saved(build, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "render_report", lambda fit: "")
    with pm.Model() as model:
        build()
        fit = bd.sample(**SHORT)
    beliefs = [x for x in model.potentials if x.name == "belief"]
    observed = [x for x in (*model.observed_RVs, *model.potentials) if x not in beliefs]
    likelihood = exact(model, observed, fit.idata.posterior)
    prior = exact(model, [*model.free_RVs, *beliefs], fit.idata.posterior)
    for idata in fit.idata, bd.load_fit(fit.save(tmp_path)).idata:
        assert len(idata.log_likelihood.data_vars) == 1
        assert np.ptp(totals(idata, "log_likelihood") - likelihood) < 1e-6 < np.ptp(likelihood)
        assert_allclose(totals(idata, "log_prior"), prior, atol=1e-6)


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.parametrize("most", [groups._MOST_POINTWISE, 10])
def test_so_do_those_of_a_ready_made_scan_however_large(monkeypatch, most):
    monkeypatch.setattr(groups, "_MOST_POINTWISE", most)
    fit = bd.fit(TREE, "mass-extinctions", **SHORT)
    idata, model = fit.idata, fit.model
    assert idata.log_likelihood.sizes["node"] == (1 if most == 10 else TREE.n_tips)
    likelihood = exact(model, model.observed_RVs, idata.posterior)
    assert np.ptp(totals(idata, "log_likelihood") - likelihood) < 1e-6
    assert_allclose(totals(idata, "log_prior"), exact(model, model.free_RVs, idata.posterior))


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.parametrize("start", ["crown", "stem"])
def test_loo_has_a_term_for_each_node_and_founder(start):
    result = bd.fit(TREE, start=start, sampling=0.6, chains=2, draws=250)
    terms = result.idata.log_likelihood["tree"]
    nodes, origin = (TREE.ages, 12) if start == "stem" else (TREE.ages[:-1], 10)
    birth, death = (float(result.idata.posterior[x][1, 3]) for x in ("speciation", "extinction"))

    def cumulative(age):  # Yang and Rannala's (1997) distribution of node ages, which is G.
        decay = np.exp((death - birth) * age)
        return 0.6 * birth * (1 - decay) / (0.6 * birth + (0.4 * birth - death) * decay)

    slope = (cumulative(nodes + 1e-5) - cumulative(nodes - 1e-5)) / 2e-5
    founders = [1 - cumulative(origin)] * (TREE.n_tips - len(nodes))
    assert_allclose(terms[1, 3], np.log([*slope, *founders]), rtol=1e-6)
    assert terms["term"].values.tolist().count("tree: founder") == len(founders)
    assert_allclose(pickle.loads(pickle.dumps(result.idata)).log_likelihood["tree"], terms)
    given_tips = bd.node_log_likelihood(result.idata, result.model).log_likelihood["tree"]
    assert_allclose(given_tips[1, 3], np.log(slope / cumulative(origin)), rtol=1e-6)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        assert az.loo(result.idata, pointwise=True).pareto_k.size == TREE.n_tips


@pytest.mark.usefixtures("mock_sampler")
def test_pymc_can_still_add_its_own_groups():
    result = bd.fit(TREE, "yule", **SHORT)
    options = {"progressbar": False, "compile_kwargs": {"mode": UNCOMPILED}, "model": result.model}
    ours = result.idata.log_prior["speciation"].values
    pm.compute_log_likelihood(result.idata, **options)
    pm.stats.compute_log_prior(result.idata, **options)
    assert result.idata.log_likelihood["tree"].shape == (2, 10)
    assert_allclose(result.idata.log_prior["speciation"], ours)


@pytest.mark.usefixtures("mock_sampler")
def test_a_node_cannot_be_left_out_under_diversified_sampling():
    result = bd.fit(TREE, sampling=bd.DiversifiedSampling(20), **SHORT)
    assert result.idata.log_likelihood["term"].values.tolist() == ["tree"]
    with pytest.raises(ValueError, match="cannot be left out"):
        bd.node_log_likelihood(result)


def sensitivity(idata, part):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        found = az.psens(idata, component=part) if IS_OLD else az.psense(idata, group=part)
    return float(found["speciation"])


@pytest.mark.slow
def test_a_strong_prior_on_the_anoles_is_not_taken_for_a_conflict(tmp_path):
    priors = {"speciation": "LogNormal(-0.9, 0.05)"}
    fit = bd.fit(bd.example_tree("anoles"), priors=priors, random_seed=1, progressbar=False)
    to_prior, to_likelihood = (sensitivity(fit.idata, x) for x in ("prior", "likelihood"))
    assert to_prior > 0.05
    assert to_likelihood == pytest.approx(0.025, abs=0.012)
    page = (fit.save(tmp_path) / "report.html").read_text("utf-8")
    row = f"<td>{to_prior:.3f}</td><td>{to_likelihood:.3f}</td><td>⚠ The prior is strong"
    assert f"<th>speciation</th>{row}" in page


@pytest.mark.slow
@pytest.mark.parametrize("model", ["constant", "shifts"], ids=["NUTS", "tempering"])
def test_arviz_reads_a_real_fit(model):
    [tree] = bd.simulate(bd.BirthDeath(0.3, 0.1), crown_age=20, n_tips=150, random_seed=1)
    fit = bd.fit(tree, model, draws=500, random_seed=1, progressbar=False)
    idata, statistics = fit.idata, fit.idata.sample_stats
    assert "lp" in statistics
    if model == "constant":
        assert {"tree_depth", "acceptance_rate", "energy", "depth"} <= set(statistics.data_vars)
    assert az.summary(idata, var_names=["extinction"])["mean"].astype(
        float
    ).item() == pytest.approx(fit.summary().loc["extinction", "mean"], rel=0.1)

    with warnings.catch_warnings(action="ignore"):  # The oldest nodes may have a high Pareto k.
        by_node = bd.node_log_likelihood(fit, predict=True, random_seed=1)
        found = az.loo_pit(by_node, y="tree") if IS_OLD else az.loo_pit(by_node)["tree"]
    # Each node's level under the posterior mean of its distribution function.
    levels = (by_node.posterior_predictive["tree"].values.ravel()[:, None] < tree.ages[:-1]).mean(0)
    assert_allclose(found, levels, atol=0.06)
    assert stats.kstest(np.asarray(found), "uniform").pvalue > 1e-3
