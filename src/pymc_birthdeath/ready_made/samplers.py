"""Running the sampler that suits a ready-made model."""

import time
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..compat import as_inference_data, group, nutpie_adaptation
from ..interrupts import watching_interrupts
from .model import ReadyModel
from .native import POINT
from .template import template_for


def sample(ready: ReadyModel, progressbar: bool, cores: int | None = None) -> Any:
    """All the draws that the settings ask for, or KeyboardInterrupt."""
    run = {"nutpie": _nutpie, "tempering": _tempering, "pymc": _pymc}[ready.sampler]
    # The samplers take an interrupt as a request to return the draws they have so far.
    with watching_interrupts(defer=False):
        return run(ready, progressbar, cores)


def _nutpie(ready: ReadyModel, progressbar: bool, cores: int | None) -> Any:
    import nutpie  # Slow to import, and only sampling needs it.

    settings = ready.settings
    with template_for(ready) as template:
        compiled = template.compiled()
        started = time.process_time()
        trace = nutpie.sample(
            compiled,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=cores,
            seed=settings.random_seed % 2**64,
            target_accept=settings.target_accept,
            progress_bar=progressbar,
            save_warmup=False,
            # Scaled by the gradients too, a field's trajectories end before they cross the long
            # lower tail of the extinction rate. The other models have few, correlated, parameters.
            **nutpie_adaptation("draw_diag" if settings.on_grid else "low_rank"),
        )
        cpu_time = time.process_time() - started
        points = group(trace, "posterior")[POINT].values
        draws = template.with_deterministics(template.constrained(points))
    statistics = group(trace, "sample_stats")
    return _assemble(ready, _dataset(draws, template.model), statistics, cpu_time)


def _tempering(ready: ReadyModel, progressbar: bool, cores: int | None) -> Any:
    from .tempered import sample_tempered  # It imports Numba.

    free, statistics, cpu_time = sample_tempered(ready, progressbar, cores)
    with template_for(ready) as template:
        draws, model = template.with_deterministics(free), template.model
    return _assemble(ready, _dataset(draws, model), _dataset(statistics, model), cpu_time)


def _pymc(ready: ReadyModel, progressbar: bool, cores: int | None) -> Any:
    settings = ready.settings
    return pm.sample(
        settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        random_seed=settings.random_seed,
        progressbar=progressbar,
        compute_convergence_checks=False,
        model=ready.model,
        nuts_sampler="pymc",
        target_accept=settings.target_accept,
    )


def _dataset(draws: dict[str, np.ndarray], model: pm.Model) -> xr.Dataset:
    variables = {}
    for name, values in draws.items():
        own = (f"{name}_dim_{axis}" for axis in range(values.ndim - 2))
        variables[name] = ("chain", "draw", *model.named_vars_to_dims.get(name, own)), values
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def _assemble(
    ready: ReadyModel, posterior: xr.Dataset, statistics: xr.Dataset, cpu_time: float
) -> Any:
    """The groups that `pm.sample` would give."""
    ages = np.array(ready.tree.ages)
    attributes = {"sampling_cpu_time": cpu_time, "tuning_steps": ready.settings.tune}
    groups = {
        "posterior": posterior.assign_attrs(attributes),
        "sample_stats": statistics,
        "observed_data": xr.Dataset(
            {"tree": ("tree_dim_0", ages)}, {"tree_dim_0": np.arange(len(ages))}
        ),
    }
    return as_inference_data(xr.DataTree.from_dict(groups))
