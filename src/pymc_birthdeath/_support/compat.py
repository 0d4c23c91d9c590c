"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

import inspect
import warnings
from collections.abc import Container, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pytensor
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

_NEW_GENERATION = int(pytensor.__version__.partition(".")[0]) >= 3

# In PyMC 5 the LKJ densities do not integrate to 1.
LKJ_IS_NORMALISED = _NEW_GENERATION


class WithPullback:
    """A base for an operation that defines `pullback`, which PyTensor 2 calls `L_op`."""

    if not _NEW_GENERATION:

        def L_op(self: Any, *arguments: Any) -> Any:
            return self.pullback(*arguments)


def draw_with(sampler: Any, *parameters: Any, **kwargs: Any) -> tuple[Variable, TensorVariable]:
    """Call a sampler from `pytensor.tensor.random`; return the next generator and the draws."""
    if _NEW_GENERATION:
        return sampler(*parameters, return_next_rng=True, **kwargs)
    return tuple(sampler(*parameters, **kwargs).owner.outputs)


def inner_graph(op: Any) -> tuple[list[Variable], list[Variable]]:
    """The inputs and outputs of an `OpFromGraph`, in a form that can be compiled."""
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return graph.inputs, graph.outputs


def as_inference_data(tree: xr.DataTree) -> Any:
    """Groups of draws in the container that this generation's `pm.sample` returns."""
    return tree if _NEW_GENERATION else _arviz().InferenceData.from_datatree(tree)


def as_data_tree(idata: Any) -> xr.DataTree:
    """A shallow copy of what `pm.sample` returned, as a DataTree."""
    return idata.copy() if _NEW_GENERATION else idata.to_datatree()


def with_groups(idata: Any, groups: Mapping[str, xr.Dataset | None]) -> Any:
    """A shallow copy with these groups, and without those that are None.

    `pm.compute_log_likelihood` and `pm.compute_log_prior` may replace theirs.
    """
    given = {name: x for name, x in groups.items() if x is not None}
    if _NEW_GENERATION:
        copy = idata.drop_nodes(list(groups), errors="ignore")
        copy.update({name: xr.DataTree(x) for name, x in given.items()})
        return copy
    kept = {name: idata[name] for name in idata.groups() if name not in groups}
    copy = _arviz().InferenceData(attrs=idata.attrs, **kept, **given)
    copy.add_groups = partial(_add_or_replace, copy)
    return copy


def _add_or_replace(idata: Any, group_dict: Any = None, *others: Any, **named: Any) -> Any:
    """ArviZ 0.x refuses to add a group that is there."""
    for name in "log_likelihood", "log_prior":
        if name in {**(group_dict or {}), **named} and name in idata:
            delattr(idata, name)
    return type(idata).add_groups(idata, group_dict, *others, **named)


def group(idata: Any, name: str) -> xr.Dataset:
    """One group of draws."""
    found = idata[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def group_or_nothing(idata: Any, name: str) -> Any:
    """The group, or an empty mapping if there is none of this name."""
    names = idata.children if isinstance(idata, xr.DataTree) else idata
    return group(idata, name) if isinstance(names, Container) and name in names else {}


def bulk_size(draws: np.ndarray) -> float:
    """The effective sample size of the ranks of (chain, draw) values."""
    return float(_arviz().ess(draws))


def tail_size(draws: np.ndarray) -> float:
    """The effective sample size of the 5% and 95% quantiles of (chain, draw) values."""
    return float(_arviz().ess(draws, method="tail", prob=(0.05, 0.95)))


def can_rescale_steps() -> bool:
    """Whether a field may have `n_younger`. PyMC 5 takes minutes or more to rewrite that graph."""
    import pymc

    return int(pymc.__version__.split(".")[0]) >= 6


def split_r_hat(draws: np.ndarray) -> float:
    """The rank-normalised split R-hat of (chain, draw) values."""
    return float(_arviz().rhat(draws))


def smooth_weights(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed log weights, and the shape k of their tail."""
    if _NEW_GENERATION:
        from arviz_stats.base import array_stats

        smoothed, shape = array_stats.psislw(-log_weights)  # It takes log likelihoods.
    else:
        smoothed, shape = _arviz().psislw(log_weights)
    return np.asarray(smoothed), float(shape)


def power_scaling(
    draws: np.ndarray, log_prior: np.ndarray, log_likelihood: np.ndarray
) -> dict[str, np.ndarray]:
    """The sensitivity of (chain, draw, parameter) values to the "prior" and to the "likelihood"."""
    arrays = {"posterior": draws, "log_prior": log_prior, "log_likelihood": log_likelihood}
    dims = "chain", "draw", "parameter"
    groups = {name: xr.Dataset({"x": (dims[: x.ndim], x)}) for name, x in arrays.items()}
    idata = as_inference_data(xr.DataTree.from_dict(groups))
    function, name = (
        (_arviz().psense, "group") if _NEW_GENERATION else (_arviz().psens, "component")
    )
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # Its uses of xarray.
        found = dict.fromkeys(["prior", "likelihood"], np.zeros(draws.shape[-1]))
        varying = (x for x in found if np.ptp(arrays[f"log_{x}"]))  # A flat one has no weights.
        return found | {x: function(idata, **{name: x})["x"].values for x in varying}


def nutpie_adaptation(kind: Literal["draw_diag", "low_rank"]) -> dict[str, Any]:
    """The arguments of `nutpie.sample` for that kind of mass matrix."""
    import nutpie  # Slow to import, and only sampling needs it.

    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": kind}
    if kind == "low_rank":
        return {"low_rank_modified_mass_matrix": True}
    return {"use_grad_based_mass_matrix": False}


def _arviz() -> Any:
    import arviz  # Slow to import, and the densities and simulators do without it.

    return arviz
