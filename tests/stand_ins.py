"""Draws from the prior, in place of those of a sampler."""

import numpy as np
import pymc as pm
import xarray as xr
from twin import UNCOMPILED

from pymc_birthdeath._support.compat import as_inference_data
from pymc_birthdeath.fitting import own
from pymc_birthdeath.fitting.samplers import dataset
from pymc_birthdeath.many import reduction
from pymc_birthdeath.ready_made import fitting, priors, template

NO_EVIDENCE = {"evidence": [None, None, ["These are draws from the prior."]], "observed": None}


def prior_as_posterior(model, chains=4, draws=250):
    """Independent draws of a model's variables, laid out as `pm.sample` would."""
    variables = model.free_RVs + model.deterministics
    values = pm.draw(variables, chains * draws, random_seed=0, mode=UNCOMPILED)
    shaped = (x.reshape(chains, draws, *x.shape[1:]) for x in values)
    posterior = dataset({x.name: y for x, y in zip(variables, shaped, strict=True)}, model)
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset(
            {"diverging": (("chain", "draw"), np.zeros((chains, draws), dtype=bool))}
        ),
        **own._data(model),
    }
    return as_inference_data(xr.DataTree.from_dict(groups))


def posterior_from(**draws):
    """One chain with these draws of scalars."""
    posterior = dataset({name: np.array([x]) for name, x in draws.items()}, pm.Model(model=None))
    return as_inference_data(xr.DataTree.from_dict({"posterior": posterior}))


def mock_sampler(monkeypatch):
    """Make `fit` and `sample` return prior draws without compiling. Gives their models."""
    sampled = []

    def sample(ready, progressbar, cores):
        sampled.append(ready)
        return prior_as_posterior(
            ready.model, ready.settings.chains, min(ready.settings.draws, 250)
        )

    def sample_own(compiled, run, data, **options):
        sampled.append(compiled.model)
        return prior_as_posterior(compiled.model, run.chains, min(run.draws, 250))

    monkeypatch.setattr(fitting, "sample", sample)
    monkeypatch.setattr(own, "sample", sample_own)
    monkeypatch.setattr(reduction, "_evidence", lambda *_: NO_EVIDENCE)  # It would compile.
    monkeypatch.setattr(priors, "SPREAD", 0.5)  # The true priors reach rates that no tree has.
    monkeypatch.setattr(template, "_templates", type(template._templates)())
    return sampled
