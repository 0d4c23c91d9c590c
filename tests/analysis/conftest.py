import signal

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from twin import UNCOMPILED

from pymc_birthdeath.compat import as_inference_data
from pymc_birthdeath.ready_made import fitting, template
from pymc_birthdeath.ready_made import priors as ready_priors


def prior_as_posterior(model, chains=4, draws=250):
    """Independent draws of a model's variables, laid out as `pm.sample` would."""
    variables = model.free_RVs + model.deterministics
    values = pm.draw(variables, chains * draws, random_seed=0, mode=UNCOMPILED)
    posterior = {}
    for variable, array in zip(variables, values, strict=True):
        own = [f"{variable.name}_dim_{axis}" for axis in range(variable.ndim)]
        dims = ("chain", "draw", *model.named_vars_to_dims.get(variable.name, own))
        posterior[variable.name] = dims, array.reshape(chains, draws, *array.shape[1:])
    groups = {
        "posterior": xr.Dataset(posterior, {"chain": range(chains), "draw": range(draws)}),
        "sample_stats": xr.Dataset(
            {"diverging": (("chain", "draw"), np.zeros((chains, draws), dtype=bool))}
        ),
        "observed_data": xr.Dataset({"tree": ("node", model.rvs_to_values[model["tree"]].data)}),
    }
    return as_inference_data(xr.DataTree.from_dict(groups))


@pytest.fixture(autouse=True)
def _interruptible():
    """A shell starts background jobs with interrupts ignored, and some tests here send one."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def draw_prior():
    return prior_as_posterior


@pytest.fixture
def mock_sampler(monkeypatch):
    """Make `fit` return prior draws without compiling. Gives the list of models it sampled."""
    sampled = []

    def sample(ready, progressbar, cores):
        sampled.append(ready)
        return prior_as_posterior(
            ready.model, ready.settings.chains, min(ready.settings.draws, 250)
        )

    monkeypatch.setattr(fitting, "sample", sample)
    monkeypatch.setattr(
        ready_priors, "SPREAD", 0.5
    )  # The true priors reach rates that no tree has.
    monkeypatch.setattr(template, "_templates", type(template._templates)())
    return sampled
