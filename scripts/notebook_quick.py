"""What `run_notebooks.py --quick` does to a kernel before the first cell.

Compiling and sampling take nearly all of a notebook's time, and have tests of their own. Here
nothing is compiled, and the "posterior" is a few draws from the prior. Every cell runs, on real
models and on draws of the right shape, but its numbers mean nothing. Checks of numerical accuracy
are skipped too, and a saved report is empty.
"""

import gc
import inspect
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_birthdeath import storage
from pymc_birthdeath._support.compat import as_data_tree, as_inference_data
from pymc_birthdeath.analysis.accuracy import Accuracy
from pymc_birthdeath.analysis.draws import prior_of
from pymc_birthdeath.analysis.evidence import estimate
from pymc_birthdeath.fitting import attempts, own
from pymc_birthdeath.many import reduction
from pymc_birthdeath.ready_made import fitting

CHAINS, DRAWS = 2, 100

_SIGNATURE = inspect.signature(pm.sample)


def sample_the_prior(*args: Any, **kwargs: Any) -> Any:
    """Stand in for `pm.sample`."""
    given = _SIGNATURE.bind(*args, **kwargs).arguments
    model = pm.modelcontext(given.get("model"))
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    prior = prior_of(None, model, names, CHAINS * DRAWS, np.random.default_rng(0))
    coords = {"chain": range(CHAINS), "draw": range(DRAWS)}
    posterior = xr.Dataset(coords=coords)
    for name in names:
        dims = model.named_vars_to_dims.get(name) or prior[name].dims[2:]
        values = prior[name].values.reshape(CHAINS, DRAWS, *prior[name].shape[2:])
        posterior[name] = ("chain", "draw", *dims), values
        labels = {dim: model.coords.get(dim) for dim in dims}
        posterior = posterior.assign_coords({d: list(x) for d, x in labels.items() if x})
    diverging = ("chain", "draw"), np.zeros((CHAINS, DRAWS), dtype=bool)
    statistics = xr.Dataset({"diverging": diverging}, coords)
    groups = {"posterior": posterior, "sample_stats": statistics}
    return as_inference_data(xr.DataTree.from_dict(groups))


def _sample_ready_made(ready: Any, *_: Any) -> Any:
    """Stand in for the sampler of `bd.fit`, which also records the tree's ages."""
    groups = as_data_tree(sample_the_prior(model=ready.model))
    groups["observed_data"] = xr.Dataset({"tree": ("tree_dim_0", np.array(ready.term.values.data))})
    return as_inference_data(groups)


def _replace(module: Any, name: str, function: Any) -> None:
    getattr(module, name)  # After a renaming, fail rather than quietly become slow.
    setattr(module, name, function)


def apply() -> None:
    """Switch this process to quick mode, for good."""
    pytensor.config.mode = "FAST_COMPILE"
    pytensor.config.cxx = ""
    # Building graphs is most of what is left, and much of that is bookkeeping.
    pytensor.config.traceback__limit = 0
    gc.freeze()
    gc.set_threshold(200_000)
    unknown = {"evidence": [None, None, ["These are draws from the prior."]], "observed": None}
    _replace(reduction, "_evidence", lambda *_: unknown)
    pm.sample = sample_the_prior
    _replace(fitting, "sample", _sample_ready_made)
    _replace(own, "sample", lambda compiled, *_, **__: sample_the_prior(model=compiled.model))
    accurate = Accuracy(0.0, 0.0, True, True, n_draws=1)
    _replace(fitting, "_accuracy", lambda *_: accurate)
    _replace(own, "check_accuracy", lambda *_, **__: accurate)
    _replace(attempts, "log_densities", lambda *_: [])
    _replace(storage, "render_report", lambda _: "")
    _replace(estimate, "evidence_of", lambda *_: estimate.Evidence(0.0, 0.0, ()))
