"""Knowing a model again: by its graph, or by its log density at some draws."""

import hashlib
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr
from pymc import Model
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType

from .._support.compat import inner_graph
from ..process.evaluation import numpy_function
from ..sampling.density import unconstrained

_N_DRAWS = 5

# PyMC 5 holds some constants of a prior in single precision.
_TOLERANCE = 1e-4


def fingerprint(outputs: Sequence[Variable]) -> str:
    """A hash of a graph's operations, numbers and names, which is the same in every process."""
    hashes: dict[Variable, str] = {}

    def of(variable: Variable) -> str:
        if variable not in hashes:  # An input.
            hashes[variable] = _digest(str(variable.type), _content(variable) or str(len(hashes)))
        return hashes[variable]

    for node in toposort(outputs):
        parts = [type(node.op).__name__, re.sub(r"0x[0-9a-f]+", "", str(node.op))]
        parts += [repr(getattr(node.op, name, None)) for name in ("idx_list", "axis", "new_order")]
        if isinstance(node.op, OpFromGraph | Scan):
            parts.append(fingerprint(inner_graph(node.op)[1]))
        own = _digest(*parts, *map(of, node.inputs))
        hashes.update({x: f"{own}.{index}" for index, x in enumerate(node.outputs)})
    return _digest(*map(of, outputs))


def _content(variable: Variable) -> bytes | str | None:
    """What an input holds, or its name. The state of a random generator is no part of a model."""
    if isinstance(variable.type, RandomType) or not isinstance(variable, Constant | SharedVariable):
        return variable.name
    data = variable.data if isinstance(variable, Constant) else variable.get_value()
    return _digest(str(data.shape), data.tobytes()) if isinstance(data, np.ndarray) else repr(data)


def model_fingerprint(model: Model) -> str:
    """A hash of a model's log density and of all that it records."""
    names = [x.name for x in (*model.basic_RVs, *model.deterministics)]
    graphs = [model.logp(), *model.replace_rvs_by_values(model.deterministics)]
    return _digest(*names, fingerprint(graphs))


def log_densities(model: Model, posterior: xr.Dataset) -> list[list[float]]:
    """For some draws of the first chain: its label, the draw's, and the model's log density."""
    places = np.linspace(0, posterior.sizes["draw"] - 1, _N_DRAWS).astype(int)
    labels = [(int(posterior["chain"][0]), int(posterior["draw"][x])) for x in places]
    values = _log_densities(model, posterior, labels)
    return [[*label, value] for label, value in zip(labels, values, strict=True)]


def check_same_model(model: Model, posterior: xr.Dataset, recorded: list[list[float]]) -> None:
    """Raise a ValueError unless the model has the log densities that were recorded."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a pm.Model, not a {type(model).__name__}.")
    advice = "Give the model that was sampled, with the same priors and data."
    if missing := [x.name for x in model.free_RVs if x.name not in posterior]:
        raise ValueError(f"The fit has no draws of {', '.join(missing)}. {advice}")
    kept = [x for x in recorded if x[0] in posterior["chain"] and x[1] in posterior["draw"]]
    try:
        found = _log_densities(model, posterior, [(int(x[0]), int(x[1])) for x in kept])
    except (TypeError, ValueError, IndexError, AssertionError) as error:
        raise ValueError(f"The draws do not have this model's shapes. {advice}") from error
    if not np.allclose(found, [x[2] for x in kept], rtol=1e-11, atol=_TOLERANCE, equal_nan=True):
        raise ValueError(f"This model has another log density at the fit's draws. {advice}")


def _log_densities(
    model: Model, posterior: xr.Dataset, labels: list[tuple[int, int]]
) -> list[float]:
    unconstrain = numpy_function(model.free_RVs, unconstrained(model, model.free_RVs))
    density = numpy_function(model.value_vars, [model.logp(jacobian=False)])
    draws = (posterior.sel(chain=chain, draw=draw) for chain, draw in labels)
    points = ([draw[x.name].values.astype(x.dtype) for x in model.free_RVs] for draw in draws)
    return [float(density(*unconstrain(*point))[0]) for point in points]


def _digest(*parts: str | bytes) -> str:
    return hashlib.sha256(
        b"\0".join(x if isinstance(x, bytes) else x.encode() for x in parts)
    ).hexdigest()
