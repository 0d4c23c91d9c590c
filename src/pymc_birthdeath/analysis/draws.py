"""Evaluating a model's tensors at its posterior draws."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pymc import Model, draw, modelcontext
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from ..compat import group, group_or_nothing
from ..process.evaluation import numpy_function
from ..process.functions import substitute
from ..process.parameters import UNCOMPILED, current_shape, is_random, present_value
from ..sampling.structure import Structure

# Draws are evaluated together, up to this many of them and of the values in their largest array.
_DRAWS_AT_A_TIME, _VALUES_AT_A_TIME = 500, 200_000


def is_fit(source: Any) -> bool:
    """Whether this is the fit of one model, which brings its draws and that model."""
    if hasattr(source, "_draws_and_model"):
        return True
    return isinstance(getattr(source, "model", None), Model) and hasattr(source, "idata")


def idata_and_model(
    idata: Any, model: Model | None, only_process: bool = False
) -> tuple[Any, Model]:
    """The draws and their model, from a `Fit`, or as given, or with the model in context.

    With `only_process`, a fit may give a stand-in that has its trees and processes, but no priors.
    Every function of draws comes through here, and so none combines old draws with new data.
    """
    if hasattr(idata, "_draws_and_model"):
        draws, model = idata._draws_and_model(model, only_process)
    else:
        draws, model = _as_given(idata, model)
    check_data(model, draws)
    return draws, model


def check_data(model: Model, idata: Any) -> None:
    """Refuse a model whose data are not those that were recorded with the draws."""
    observed = {x.name: model.rvs_to_values[x] for x in model.observed_RVs}
    constant = {x.name: x for x in model.data_vars}
    for kind, variables in ("observed_data", observed), ("constant_data", constant):
        recorded = group_or_nothing(idata, kind)
        for name in variables.keys() & set(recorded):
            now, then = np.asarray(present_value(variables[name])).ravel(), np.ravel(recorded[name])
            if now.shape != then.shape or not np.allclose(now, then, 1e-9, 0, equal_nan=True):
                raise ValueError(
                    f"{name!r} is not what it was when these draws were made. Pass the model that "
                    "was sampled, and undo any pm.set_data, or sample again."
                )


def _as_given(idata: Any, model: Model | None) -> tuple[Any, Model]:
    if is_fit(idata):
        if model is not None and model is not idata.model:
            raise ValueError("A Fit brings its own model. Leave the other one out.")
        return idata.idata, idata.model
    if hasattr(idata, "only_converged"):
        raise TypeError(
            "This needs the fit of one tree. A pooled fit has its own rates(), plot_rates() and "
            "event_support()."
        )
    if model is None and Model.get_context(error_if_none=False) is None:
        raise TypeError("Give a Fit, or the draws together with their model.")
    if not isinstance(model, Model | None):
        raise TypeError(f"model must be a pm.Model, not a {type(model).__name__}.")
    return idata, modelcontext(model)


def posterior_of(idata: Any) -> xr.Dataset:
    """The posterior group of what `pm.sample` returned."""
    try:
        return group(idata, "posterior")
    except (KeyError, TypeError):
        raise TypeError(
            f"Expected the result of pm.sample, not a {type(idata).__name__}."
        ) from None


def by_chain(posterior: xr.Dataset, names: Sequence[str]) -> list[NDArray]:
    """The draws of each of these variables, by chain and draw."""
    if missing := [name for name in names if name not in posterior]:
        raise ValueError(f"The posterior has no draws of {missing}. Is it from this model?")
    return [posterior[name].transpose("chain", "draw", ...).values for name in names]


def free_draws(model: Model, posterior: xr.Dataset) -> list[NDArray]:
    """The draws of each free variable, with all chains on one leading axis."""
    arrays = by_chain(posterior, [rv.name for rv in model.free_RVs])
    return [array.reshape(-1, *array.shape[2:]) for array in arrays]


def spaced(draws: Sequence[NDArray], number: int) -> list[NDArray]:
    """That many of `free_draws`, evenly spaced, or all if there are no more."""
    total = len(draws[0])
    chosen = np.linspace(0, total - 1, min(number, total)).astype(int)
    return [values[chosen] for values in draws]


def stored_prior(source: Any) -> tuple[xr.Dataset, xr.Dataset] | None:
    """The prior and posterior draws of a fit that was opened without its model, if it has both."""
    return getattr(source, "_stored_prior", None)


def prior_of(
    idata: Any, model: Model, names: Sequence[str], number: int, rng: np.random.Generator
) -> xr.Dataset:
    """The prior draws that `idata` has of some variables, or else that many new ones."""
    if hasattr(idata, "prior") and set(names) <= set(group(idata, "prior").data_vars):
        return group(idata, "prior")
    if model.potentials and set(model.potentials) - set(Structure(model).likelihood):
        raise ValueError(
            "Draws from the prior would ignore the model's pm.Potential. Sample the model without "
            "its data, and use those draws."
        )
    values = DrawFunction(model, [model[name] for name in names])(_draw_free(model, number, rng))
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 1))), x[None])
            for name, x in zip(names, values, strict=True)
        }
    )


class DrawFunction:
    """The value of each tensor at each of `free_draws`, on a new leading axis.

    It runs on NumPy, since compiling takes longer than a few thousand evaluations do. With
    `unconstrained`, it takes the draws on the sampler's scale.
    """

    def __init__(
        self, model: Model, outputs: Sequence[TensorVariable], unconstrained: bool = False
    ) -> None:
        used = set(ancestors(outputs, blockers=model.basic_RVs))
        if observed := {x: model.rvs_to_values[x] for x in model.observed_RVs if x in used}:
            outputs = [substitute(x, observed | {y: y for y in model.free_RVs}) for x in outputs]
        if is_random(outputs, model.free_RVs):
            raise ValueError(
                "The process depends on variables that are not free in this model. Build the "
                "process inside the model's `with` block, from that model's own variables."
            )
        self._inputs, self._outputs = list(model.free_RVs), list(outputs)
        if unconstrained:
            self._inputs, self._outputs = model.value_vars, model.replace_rvs_by_values(outputs)

    def __call__(self, draws: Sequence[NDArray], n_nodes: int = 1) -> list[NDArray]:
        """For tensors that sum over a tree, its number of nodes keeps the memory in bounds."""
        if not self._outputs:
            return []
        at_a_time = int(np.clip(_VALUES_AT_A_TIME // n_nodes, 1, _DRAWS_AT_A_TIME))
        try:
            results = [
                self._batch([values[first : first + at_a_time] for values in draws])
                for first in range(0, len(draws[0]), at_a_time)
            ]
        except Exception:
            # A graph cannot be batched if the shapes within it differ between draws. Any other
            # fault will show again.
            results = [
                [np.asarray(x)[None] for x in self._single(*point)]
                for point in zip(*draws, strict=True)
            ]
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    def _batch(self, draws: list[NDArray]) -> list[NDArray]:
        return [
            np.broadcast_to(x, (len(draws[0]), *x.shape[x.ndim - output.ndim :]))
            for x, output in zip(self._batched(*draws), self._outputs, strict=True)
        ]

    @cached_property
    def _batched(self) -> Callable[..., list[NDArray]]:
        inputs = [rv.type.clone(shape=(None, *rv.type.shape))() for rv in self._inputs]
        replacements = dict(zip(self._inputs, inputs, strict=True))
        return numpy_function(inputs, vectorize_graph(self._outputs, replacements))

    @cached_property
    def _single(self) -> Callable[..., list[NDArray]]:
        return numpy_function(self._inputs, self._outputs)


def _draw_free(model: Model, number: int, rng: np.random.Generator) -> list[NDArray]:
    """Prior draws as from `free_draws`: all at once where that is safe, since it is far faster."""
    # The graphs inside some distributions take the default mode.
    with np.errstate(all="ignore"), pytensor.config.change_flags(mode="FAST_COMPILE"):
        batched: dict[TensorVariable, TensorVariable] = {}
        for rv in model.free_RVs:
            op, inputs = rv.owner.op, rv.owner.inputs
            parameters = [x for x in inputs if not isinstance(x.type, RandomType)]
            scalar = isinstance(op, RandomVariable) and not any([op.ndim_supp, *op.ndims_params])
            if not is_random(parameters):
                batched[rv] = change_dist_size(rv, number, expand=True)
            elif scalar and not is_random(parameters, list(batched)):
                aligned = vectorize_graph(
                    [pt.atleast_Nd(x, n=rv.ndim) for x in inputs[2:]], batched
                )
                size, generator = (number, *current_shape(rv)), pytensor.shared(rng)
                batched[rv] = op.make_node(generator, size, *aligned).outputs[1]
            else:
                break
        else:
            return draw(list(batched.values()), random_seed=rng, mode=UNCOMPILED)
        values = draw(model.free_RVs, number + 1, random_seed=rng, mode=UNCOMPILED)
    return [x[:number] for x in values]
