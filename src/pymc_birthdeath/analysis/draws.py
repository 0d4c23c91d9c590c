"""Evaluating a model's tensors at its posterior draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from numpy.typing import NDArray
from pymc import Model
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import MergeOptimizer, SequentialGraphRewriter, in2out
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.basic import constant_folding

from ..compat import group

# Compiling takes longer than a few thousand evaluations do, so only repeated work is removed.
_UNCOMPILED = Mode("py", SequentialGraphRewriter(MergeOptimizer(), in2out(constant_folding)))


def posterior_of(idata: Any) -> xr.Dataset:
    """The posterior group of what `pm.sample` returned."""
    try:
        return group(idata, "posterior")
    except (KeyError, TypeError):
        raise TypeError(
            f"Expected the result of pm.sample, not a {type(idata).__name__}."
        ) from None


def free_draws(model: Model, posterior: xr.Dataset) -> list[NDArray]:
    """The draws of each free variable, with all chains on one leading axis."""
    missing = [rv.name for rv in model.free_RVs if rv.name not in posterior]
    if missing:
        raise ValueError(f"The posterior has no draws of {missing}. Is it from this model?")
    arrays = (posterior[rv.name].transpose("chain", "draw", ...).values for rv in model.free_RVs)
    return [array.reshape(-1, *array.shape[2:]) for array in arrays]


def at_draws(
    model: Model,
    outputs: Sequence[TensorVariable],
    draws: Sequence[NDArray],
    mode: Any = _UNCOMPILED,
) -> list[NDArray]:
    """The value of each tensor at each of `free_draws`, on a new leading axis."""
    inputs = model.free_RVs
    if any(isinstance(x.type, RandomType) for x in ancestors(outputs, blockers=inputs)):
        raise ValueError(
            "The process depends on variables that are not free in this model. Pass the model in "
            "which it was built, not a copy made by pm.do or pm.observe."
        )
    with np.errstate(all="ignore"):
        function = pytensor.function(inputs, list(outputs), mode=mode, on_unused_input="ignore")
        results = [function(*draw) for draw in zip(*draws, strict=True)]
    return [np.array(values) for values in zip(*results, strict=True)]
