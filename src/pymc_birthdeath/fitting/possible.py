"""Whether a sampler could have given the draws of a saved fit that has no checksums.

Damage mostly leaves a block of zeros. Each check raises a ValueError that says what it found.
"""

import re

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from .._support.compat import group
from ..analysis.accuracy import Accuracy
from ..analysis.draws import by_chain, free_draws, spaced
from ..likelihood.base import Likelihood
from ..likelihood.kinds import likelihood_from
from ..likelihood.term import Term
from ..sampling.draw_function import DrawFunction
from .description import FOLLOWS, Description
from .stored import StoredProcesses

# PyMC 5 holds some constants in single precision.
_RELATIVE_ERROR, _LOG_ERROR = 1e-4, 0.05

# A variable with draws as small as this may have others that were rounded to 0.
_NEAR_UNDERFLOW = 1e-100

_SHORTEST_BLOCK, _DRAWS_TO_RECOMPUTE = 8, 8


def check_bookkeeping(groups: xr.DataTree) -> None:
    """Positions have labels of their own, and a step with a divergence's error has diverged."""
    for node in groups.descendants:
        for name, index in node.indexes.items():
            if re.fullmatch(r"chain|draw|.*_dim_\d+", str(name)) and not index.is_unique:
                raise ValueError(f"the labels of {node.path}/{name} repeat")
    statistics = group(groups, "sample_stats")
    error = statistics.get("divergence_energy_error")
    if error is not None and np.any((error.values > 0) & ~statistics["diverging"].values):
        raise ValueError("the record of divergent steps contradicts itself")


def check_with_model(
    model: pm.Model, tree: Term, posterior: xr.Dataset, statistics: xr.Dataset, accuracy: Accuracy
) -> None:
    """Each draw must be one that its prior allows, and agree with what follows from it."""
    draws, derived = free_draws(model, posterior), model.deterministics
    priors = [pm.logp(rv, rv) for rv in model.free_RVs]
    with np.errstate(all="ignore"):
        found = DrawFunction(model, [*priors, *derived])(draws)
    for rv, values, log_prior in zip(model.free_RVs, draws, found, strict=False):
        _check_continuous(rv.name, values)
        if not np.all(log_prior > -np.inf):
            raise ValueError(f"{rv.name} has draws that its prior rules out")
    for variable, values in zip(derived, found[len(priors) :], strict=True):
        [stored] = by_chain(posterior, [variable.name])
        if not np.allclose(stored.reshape(values.shape), values, _RELATIVE_ERROR, 0, True):
            raise ValueError(f"the draws of {variable.name} do not follow from the others")
    recorded = statistics.get("tree_log_likelihood")
    if accuracy.ok and recorded is not None and recorded.size == len(draws[0]):
        _check_likelihood(model, tree, draws, recorded.values.ravel())


def _check_likelihood(model: pm.Model, tree: Term, draws: list[NDArray], recorded: NDArray) -> None:
    """A count of events may well be 0, but then the sampler recorded the likelihood of none."""
    suspects = [max(_runs_of_zeros(x), key=len) for x in draws if x.dtype.kind == "i"]
    parts = (x for x in (np.arange(len(recorded)), *suspects) if len(x))
    chosen = np.concatenate([spaced([x], _DRAWS_TO_RECOMPUTE)[0] for x in parts])
    likelihood = DrawFunction(model, [tree.log_density()])
    [found] = likelihood([x[chosen] for x in draws], tree.size)
    # In format 1 the record leaves out a constant.
    if not np.ptp(found - recorded[chosen]) <= _LOG_ERROR + 1e-6 * np.abs(found).max():
        raise ValueError("some draws do not have the likelihood that was recorded with them")


def check_without_model(
    description: Description,
    posterior: xr.Dataset,
    processes: StoredProcesses,
    prior: xr.Dataset | None,
) -> None:
    """A derived value may be 0 now and then, but hardly in one block of draws and in no others."""
    for name, (_, words) in description.parameters.items():
        [values] = by_chain(posterior, [name])
        if words != FOLLOWS or not values.any():
            _check_continuous(name, values)
    for tree in processes.layout["trees"]:
        for ages in np.atleast_2d(processes.arrays[tree["ages"]].values):
            check_ages(ages, likelihood_from(tree["density"]))
    if any(x.dtype.kind != "f" for x in posterior.data_vars.values()):
        return  # A discrete variable can switch a rate off for a while.
    for draws in posterior, processes.arrays, prior or xr.Dataset():
        for key, array in draws.data_vars.items():
            runs = _runs_of_zeros(array.values.ravel()) if "draw" in array.dims else []
            if len(runs) == 1 and _SHORTEST_BLOCK <= len(runs[0]) < array.size:
                raise ValueError(f"{key} has a block of zeros")


def check_ages(ages: NDArray, likelihood: Likelihood) -> None:
    """The observed values must be those of a tree."""
    if not np.array_equal(likelihood.values(likelihood.tree_from(ages)), ages):
        raise ValueError("the node ages do not ascend")


def _check_continuous(name: str, values: NDArray) -> None:
    if values.dtype.kind == "f":
        if not np.isfinite(values).all():
            raise ValueError(f"{name} has draws that are not finite")
        if not values.all() and np.all(np.abs(values[values != 0]) > _NEAR_UNDERFLOW):
            raise ValueError(f"{name} has draws of exactly 0")


def _runs_of_zeros(values: NDArray) -> list[NDArray]:
    """The indices in each run of zeros."""
    places = np.flatnonzero(values == 0)
    return np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
