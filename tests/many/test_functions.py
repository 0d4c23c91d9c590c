"""A user's function over many trees."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_birthdeath as bd
from pymc_birthdeath import storage

TREES = [bd.DatedTree(np.array([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0]) * x) for x in (1, 1.5, 2)]
SHORT = {"chains": 2, "draws": 20, "workers": 0, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")


def yule_with(rate_of, shape_of=lambda tree: ()):
    def build(tree):
        with pm.Model() as model:
            rate = pm.Exponential("rate", rate_of(tree), shape=shape_of(tree))
            bd.ReconstructedTree("tree", bd.BirthDeath(rate.sum()), observed=tree)
        return model

    return build


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [False, True], ids=["local", "Dask"])
@pytest.mark.long_cases("Dask")
def test_a_closure_is_really_fitted_in_other_processes(cluster, tmp_path):
    def run(**where):
        build = yule_with(lambda tree: tree.crown_age)
        return bd.fit(TREES[:2], build, out=tmp_path, random_seed=1, progressbar=False, **where)

    if cluster:
        import distributed

        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with distributed.LocalCluster(1, **options) as local, distributed.Client(local) as client:
            pooled = run(client=client)
    else:
        pooled = run(workers=1)
    for tree, row in zip(TREES, pooled.summary(by_tree=True).itertuples(), strict=False):
        exact = stats.gamma(7, scale=1 / (tree.ages.sum() + 2 * tree.crown_age))
        assert row.mean == pytest.approx(
            exact.mean(), abs=4 * exact.std() / row.effective_size**0.5
        )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Your own model on 2 trees" in page
    assert "could not be made" not in page
    assert str(bd.load_fit(tmp_path)) == str(pooled)


@pytest.mark.slow
def test_a_run_resumes_only_with_the_same_model(mock_sampler, monkeypatch, tmp_path):
    monkeypatch.setattr(storage, "render_pooled_report", lambda pooled: "")
    first = bd.fit(TREES, yule_with(lambda tree: 10), out=tmp_path, **SHORT)
    (tmp_path / "tree-fits" / "000001.npz").unlink()
    # Only the last tree's prior changes.
    changed = yule_with(lambda tree: 10 if tree.crown_age < 20 else 11)
    with pytest.raises(ValueError, match="model of the tree at index 2 has changed"):
        bd.fit(TREES, changed, out=tmp_path, **SHORT)
    with pytest.raises(ValueError, match="model was 'own' and is now 'yule'"):
        bd.fit(TREES, "yule", out=tmp_path, **SHORT)
    again = bd.fit(TREES, yule_with(lambda tree: 10), out=tmp_path, **SHORT)
    assert len(mock_sampler) == 4
    assert again.summary().equals(first.summary())


@pytest.mark.usefixtures("mock_sampler")
def test_a_tree_whose_model_cannot_be_pooled_is_left_out():
    build = yule_with(
        lambda tree: 1 / (20 - tree.crown_age), lambda tree: 1 + (tree.crown_age > 10)
    )
    with pytest.warns(bd.TreeWarning, match="Left out"):
        problems = bd.fit(TREES, build, **SHORT).trees["problem"]
    assert "differs from the first tree's in rate" in problems[1]
    assert "raised ZeroDivisionError" in problems[2]


@pytest.mark.usefixtures("mock_sampler")
@pytest.mark.slow
def test_a_run_with_replaced_priors_resumes_only_with_those(monkeypatch, tmp_path):
    monkeypatch.setattr(storage, "render_pooled_report", lambda pooled: "")
    for _ in range(2):
        bd.fit(TREES[:2], priors={"extinction": pm.Weibull.dist(2, 0.1)}, out=tmp_path, **SHORT)
    for priors in {"extinction": pm.Weibull.dist(2, 0.2)}, None:
        with pytest.raises(ValueError, match="priors was"):
            bd.fit(TREES[:2], priors=priors, out=tmp_path, **SHORT)
