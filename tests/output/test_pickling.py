"""Fits travel through pickle, as joblib, Dask and notebook caches need."""

import copy
import gc
import pickle
import threading
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_birthdeath as bd
from pymc_birthdeath._support.compat import group

pytestmark = [
    pytest.mark.usefixtures("short_report"),
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
]

FITS = Path(__file__).parents[1] / "release" / "011ddfd" / "fits"
TREE = bd.read_tree("(((A:1,B:1):2,(C:2,D:2):1):2,(E:4,F:4):1);")
COPIERS = [
    lambda fit: pickle.loads(pickle.dumps(fit)),
    lambda fit: pickle.loads(cloudpickle.dumps(fit)),
    copy.deepcopy,
]


def own_model(function=False):
    with pm.Model() as model:
        rate = pm.LogNormal("rate", -1, 0.3)
        speciation = bd.RateFunction(lambda age: rate + 0.01 * age) if function else rate
        bd.ReconstructedTree("tree", bd.BirthDeath(speciation, 0.1), observed=TREE)
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda: bd.fit(TREE, "yule", draws=20),
        lambda: bd.load_fit(FITS / "mass-extinctions"),
        lambda: bd.sample(own_model(), draws=20),
        *(
            pytest.param(make, marks=pytest.mark.long)
            for make in (
                lambda: bd.load_fit(FITS / "covariate"),
                lambda: bd.load_fit(FITS / "constant-clades"),
                lambda: bd.fit(TREE, priors={"extinction": pm.Weibull.dist(2, 0.1)}, draws=20),
                lambda: bd.sample(own_model(function=True), draws=20),
                lambda: bd.load_fit(bd.sample(own_model(), draws=20).save("a"), model=own_model()),
            )
        ),
    ],
)
def test_a_fit_is_copied_with_its_model_after_any_use(make, mock_sampler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = make()
    fresh = pickle.dumps(fit)
    rates, text, accuracy = fit.rates(), str(fit), bd.check_accuracy(fit)
    groups = {name: group(fit.idata, name) for name, _ in fit.idata.items()}
    fit.save("out")
    assert len(pickle.dumps(fit)) < len(fresh) + 30_000
    for found in copy.deepcopy(fit), pickle.loads(cloudpickle.dumps(pickle.loads(fresh))):
        found = pickle.loads(pickle.dumps(found))
        pd.testing.assert_frame_equal(found.rates(), rates)
        assert str(found) == text
        assert bd.check_accuracy(found) == accuracy
        assert found.tree.tip_labels == fit.tree.tip_labels
        assert type(found.process.speciation) is type(fit.process.speciation)
        for name, expected in groups.items():
            xr.testing.assert_allclose(group(found.idata, name), expected, rtol=1e-12)
    assert bd.load_fit(found.save("again")).summary().equals(fit.summary())


def test_a_model_that_cannot_be_pickled_is_left_out(mock_sampler):
    model = own_model()
    model.lock = threading.Lock()
    fit = bd.sample(model, draws=20)
    found = pickle.loads(pickle.dumps(fit))
    assert found.rates().equals(fit.rates())
    with pytest.raises(ValueError, match="needs the PyMC model"):
        bd.check_accuracy(found)
    assert bd.check_accuracy(found, model).ok
    assert fit.model is model


@pytest.mark.parametrize("copier", COPIERS)
def test_a_pooled_fit_outlasts_its_folder(copier, mock_sampler, tmp_path):
    pooled = bd.fit([TREE, bd.DatedTree([1, 7])], "yule", draws=20, workers=0, progressbar=False)
    folder, rates, draws = pooled._record.folder.path, pooled.rates(by_tree=True), pooled.idata
    found = copier(pooled)
    del pooled
    gc.collect()
    assert not folder.exists()
    assert np.array_equal(found.idata.posterior["speciation"], draws.posterior["speciation"])
    for each in copier(found), bd.load_fit(found.save(tmp_path)):
        pd.testing.assert_frame_equal(each.rates(by_tree=True), rates)
