"""Running the sampler that suits a model."""

import json
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pymc import Model
from pymc.blocking import PointType

from .._support.compat import as_inference_data, group, nutpie_adaptation
from .._support.interrupts import Interrupted, watching_interrupts
from ..limits import usable_cores
from ..sampling.chains import Sample, sample_chains
from ..trees.errors import plural
from .compiled import CompiledModel
from .native import POINT
from .omissions import Omissions
from .run import Run

# Attributes of the sampler's statistics: its doubts about the modes, whether it searched for the
# one in which the clade shrinks, and the discrete variables whose every value it tried, in JSON.
DOUBTS, SOUGHT_MIRROR, TRIED = "doubts", "sought_mirror", "tried"

# Attributes of the posterior: the `Omissions` in making it, in JSON, and a mark of an interrupt.
MISSING, INTERRUPTED = "missing", "interrupted"

# After an interrupt, fewer draws than this in each chain are not worth keeping.
_FEWEST_KEPT = 20

# PyMC's names for the statistics that nutpie calls otherwise.
_PYMC_NAMES = {
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}

# A shorter run could not cross any valley often, and fails its verdict anyway.
_FEWEST_FOR_VALLEYS = 100

# A model with more parameters gets a diagonal mass matrix.
_MOST_FOR_LOW_RANK = 40

# Far down the tail of an exponential prior the gradient is constant. A chain that learns its scales
# from gradients there can freeze, with a step below this. All chains then learn from draws alone.
_COLLAPSED_STEP = 1e-6


class _Sampled(NamedTuple):
    values: PointType
    statistics: xr.Dataset
    cpu_time: float


def sample(
    compiled: CompiledModel,
    run: Run,
    data: Mapping[str, xr.Dataset],
    *,
    has_fields: bool,
    progressbar: bool,
    cores: int | None,
) -> Any:
    """Sample, and return the draws and the groups of `data` as `pm.sample` would.

    After an interrupt they are the draws so far, with a doubt. If there are none, it is raised.
    """
    missing, doubt, is_interrupted = Omissions(), None, False
    try:
        with watching_interrupts(defer=False):
            if by_tempering := compiled.needs_tempering:
                found = _with_events(compiled, run, progressbar, cores)
            else:
                found = _with_nutpie(compiled, run, has_fields, progressbar, cores)
    except Interrupted as interrupt:
        found, is_interrupted = interrupt.finished, True

    def across_valleys() -> _Sampled:
        valleys = compiled.uncrossed_valleys(found.values, by_tempering)
        return _with_events(compiled, run, progressbar, cores, valleys) if valleys else found

    if compiled.starts_apart and run.draws >= _FEWEST_FOR_VALLEYS and not is_interrupted:
        try:
            with watching_interrupts(defer=False):
                found = missing.attempt(
                    "the search for modes that it missed", across_valleys, found
                )
        except KeyboardInterrupt:
            is_interrupted = True
    if is_interrupted:
        sizes = found.statistics.sizes
        doubt = (
            f"Sampling was interrupted, with {plural(sizes['draw'], 'draw')} in each of "
            f"{plural(sizes['chain'], 'chain')}. Let it finish before you rely on it."
        )
    elif missing:
        doubt = "The search for missed modes did not finish."
    if doubt:
        doubts = found.statistics.attrs.get(DOUBTS), doubt
        found.statistics.attrs[DOUBTS] = " ".join(filter(None, doubts))
    excess = missing.attempt("its log densities", lambda: compiled.excess_density(found.values), 0)
    for name in {"lp", "logp"} & set(found.statistics):
        found.statistics[name] = found.statistics[name].copy(data=found.statistics[name] - excess)
    variables = compiled.variables_of(found.values, missing)
    posterior = missing.attempt(
        "the model's dims and coords", lambda: dataset(variables, compiled.model), None
    ) or dataset(variables, Model(model=None))
    posterior.attrs = {"sampling_cpu_time": found.cpu_time, "tuning_steps": run.tune}
    posterior.attrs |= {MISSING: json.dumps(missing)} if missing else {}
    posterior.attrs |= {INTERRUPTED: 1} if is_interrupted else {}
    groups = {"posterior": posterior, "sample_stats": found.statistics, **data}
    return as_inference_data(xr.DataTree.from_dict(groups))


def _with_nutpie(
    compiled: CompiledModel, run: Run, has_fields: bool, progressbar: bool, cores: int | None
) -> _Sampled:
    import nutpie  # Slow to import, and only sampling needs it.

    density = compiled.for_nutpie()
    # Scaled by the gradients too, a field's trajectories end before they cross the long lower tail
    # of the extinction rate. Small models have correlated parameters.
    diagonal = has_fields or density.n_dim > _MOST_FOR_LOW_RANK
    started = time.process_time()

    def sampled(points: xr.DataArray, statistics: xr.Dataset) -> _Sampled:
        cpu_time = time.process_time() - started
        values, excess = compiled.values_of(points.values)
        statistics = statistics.assign(logp=statistics["logp"] - excess)
        return _Sampled(values, with_pymc_names(statistics), cpu_time)

    for is_diagonal in [True] if diagonal else [False, True]:
        trace = None
        try:
            # nutpie takes an interrupt as a request to return the draws that it has so far.
            with watching_interrupts(defer=False):
                trace = nutpie.sample(
                    density,
                    draws=run.draws,
                    tune=run.tune,
                    chains=run.chains,
                    cores=min(run.chains, cores or usable_cores()),
                    seed=run.random_seed % 2**64,
                    target_accept=run.target_accept,
                    progress_bar=progressbar,
                    save_warmup=False,
                    **nutpie_adaptation("draw_diag" if is_diagonal else "low_rank"),
                )
        except KeyboardInterrupt:
            if trace is None or (made := _made_so_far(trace)) is None:
                raise
            raise Interrupted(sampled(*made)) from None
        compiled.density.raise_errors()
        if group(trace, "sample_stats")["step_size"].min() > _COLLAPSED_STEP:
            break
    return sampled(group(trace, "posterior")[POINT], group(trace, "sample_stats"))


def _made_so_far(trace: Any) -> tuple[xr.DataArray, xr.Dataset] | None:
    """Cut an interrupted run to the chains, and the length, that leave the most draws."""
    points = group(trace, "posterior")[POINT]
    lengths = np.isfinite(points.values).all(axis=-1).sum(axis=1)
    length = max(lengths, key=lambda x: x * (lengths >= x).sum(), default=0)
    if length < _FEWEST_KEPT:
        return None
    kept: dict[str, Any] = {"chain": np.flatnonzero(lengths >= length), "draw": slice(length)}
    statistics = group(trace, "sample_stats").isel(kept)
    return points.isel(kept), statistics.assign_coords(chain=np.arange(len(kept["chain"])))


def _with_events(
    compiled: CompiledModel,
    run: Run,
    progressbar: bool,
    cores: int | None,
    valleys: dict[int, NDArray] | None = None,
) -> _Sampled:
    assert run.target_accept is not None
    sampler = compiled.for_events(run.target_accept, valleys)
    started = time.process_time()

    def sampled(found: Sample) -> _Sampled:
        cpu_time = time.process_time() - started
        statistics = dataset(found.statistics, Model(model=None))
        statistics.attrs = {DOUBTS: " ".join(found.doubts)} if found.doubts else {}
        statistics.attrs |= {SOUGHT_MIRROR: 1} if sampler.seeks_mirror else {}
        statistics.attrs |= {TRIED: json.dumps(found.tried)} if found.tried else {}
        return _Sampled(sampler.density.point_of(found.points), statistics, cpu_time)

    try:
        found = sample_chains(
            sampler,
            draws=run.draws,
            tune=run.tune,
            chains=run.chains,
            random_seed=run.random_seed,
            cores=cores,
            progressbar=progressbar,
            apart=compiled.starts_apart,
        )
    except Interrupted as interrupt:
        raise Interrupted(sampled(interrupt.finished)) from None
    return sampled(found)


def with_pymc_names(statistics: xr.Dataset) -> xr.Dataset:
    """The sampler's statistics, with those of nutpie under PyMC's names as well as their own."""
    return statistics.assign(
        {new: statistics[old] for old, new in _PYMC_NAMES.items() if old in statistics}
    )


def dataset(
    arrays: Mapping[str, NDArray], model: Model, leading: tuple[str, ...] = ("chain", "draw")
) -> xr.Dataset:
    """With the model's dimensions and coordinates, as PyMC would name them."""
    variables = {}
    for name, values in arrays.items():
        named = model.named_vars_to_dims.get(name) or [None] * (values.ndim - len(leading))
        own = (dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named))
        variables[name] = (*leading, *own), values
    found = xr.Dataset(variables)
    labels = {dim: model.coords.get(dim) or range(size) for dim, size in found.sizes.items()}
    return found.assign_coords({dim: _labels(x) for dim, x in labels.items()})


def _labels(given: Any) -> NDArray:
    """Labels such as tuples become text, which a file can hold."""
    array = np.array(given)
    return array if array.ndim == 1 and array.dtype != object else np.array([str(x) for x in given])
