"""Finding a model's posterior draws, and draws from its prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pymc import Model, modelcontext

from .._support.compat import group, group_or_nothing
from ..process.parameters import present_value
from ..sampling.draw_function import DrawFunction
from ..sampling.prior import draw_free
from ..sampling.structure import Structure


def record_in(source: Any) -> Any:
    """The `FitRecord` that this is, or that this `Fit` wraps, or else None."""
    record = getattr(source, "_record", source)
    return record if hasattr(record, "known_terms") else None


def pooled_in(source: Any, model: Model | None = None) -> Any:
    """The `PooledRecord` that this is, or that this `PooledFit` wraps, or else None."""
    if not hasattr(record := getattr(source, "_record", source), "each_tree"):
        return None
    if model is not None:
        raise ValueError("A PooledFit brings its own models. Leave the other one out.")
    return record


def refuse_by_tree(by_tree: bool) -> None:
    if by_tree:
        raise ValueError("by_tree is for a fit of many trees. Leave it out.")


def is_fit(source: Any) -> bool:
    """Whether this is the fit of one model, which brings its draws and that model."""
    if record_in(source):
        return True
    return isinstance(getattr(source, "model", None), Model) and hasattr(source, "idata")


def idata_and_model(idata: Any, model: Model | None) -> tuple[Any, Model]:
    """The draws and their model, from a `Fit`, or as given, or with the model in context.

    Every function of a model's draws comes through here, so none combines old draws with new data.
    """
    record = record_in(idata)
    draws, model = record.draws_and_model(model) if record else _as_given(idata, model)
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
            "This needs the fit of one tree. Repeat that of one, with its seed from `pooled.trees`."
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
    """Take a `number` of `free_draws`, evenly spaced, or all if there are no more."""
    total = len(draws[0])
    chosen = np.linspace(0, total - 1, min(number, total)).astype(int)
    return [values[chosen] for values in draws]


def prior_of(
    idata: Any, model: Model, names: Sequence[str], number: int, rng: np.random.Generator
) -> xr.Dataset:
    """The prior draws that `idata` has of some variables, or else that many new ones."""
    if hasattr(idata, "prior") and set(names) <= set(group(idata, "prior").data_vars):
        return group(idata, "prior")
    if model.potentials and Structure(model).prior_potentials:
        raise ValueError(
            "Draws from the prior would ignore the model's pm.Potential. Sample the model without "
            "its data, and use those draws."
        )
    values = DrawFunction(model, [model[name] for name in names])(draw_free(model, number, rng))
    return xr.Dataset(
        {
            name: (("chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 1))), x[None])
            for name, x in zip(names, values, strict=True)
        }
    )
