"""Draws from the prior, in place of those of a sampler."""

import numpy as np
import pymc as pm
import xarray as xr
from twin import UNCOMPILED

from pymc_birthdeath.compat import as_inference_data
from pymc_birthdeath.ready_made import fitting, priors, template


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


def mock_sampler(monkeypatch):
    """Make `fit` return prior draws without compiling. Gives the list of models it sampled."""
    sampled = []

    def sample(ready, progressbar, cores):
        sampled.append(ready)
        return prior_as_posterior(
            ready.model, ready.settings.chains, min(ready.settings.draws, 250)
        )

    monkeypatch.setattr(fitting, "sample", sample)
    monkeypatch.setattr(priors, "SPREAD", 0.5)  # The true priors reach rates that no tree has.
    monkeypatch.setattr(template, "_templates", type(template._templates)())
    return sampled
