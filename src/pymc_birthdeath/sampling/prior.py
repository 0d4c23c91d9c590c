"""Draws from a model's prior, without compiling: exact ones, and ones that visit all its parts."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Ordered
from pymc.pytensorf import compile as compile_function
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..process.evaluation import numpy_function
from ..process.functions import substitute
from ..process.parameters import UNCOMPILED, current_shape, is_random
from .density import ModelDensity, unconstrained
from .draw_function import DrawFunction
from .structure import is_continuous, slots_of

# An integer takes at least this many of its values, however rare, if it has so many.
_NEAR_VALUES = 48

_Drawn = dict[TensorVariable, NDArray]


def draw_free(model: pm.Model, number: int, rng: np.random.Generator) -> list[NDArray]:
    """Draw each free variable a `number` of times from its prior, without any potentials."""
    drawn: _Drawn = {}
    with uncompiled():
        for variable in model.free_RVs:
            drawn[variable] = _draw(model, variable, drawn, number, rng)
    return list(drawn.values())


def spread_points(density: ModelDensity, start: NDArray, number: int) -> NDArray:
    """Points from a prior in which every class of a discrete variable or a mixture is common.

    They only shape proposals and starts, so they need not be exact, and their seed is fixed. A
    coordinate that cannot be drawn, as under a flat prior, stays at the start.
    """
    model, rng, drawn = density.structure.model, np.random.default_rng(0), _Drawn()
    values = density.point_of(start[None])
    constrain = DrawFunction(model, model.free_RVs, unconstrained=True)
    with uncompiled():
        at_start = constrain([values[x.name] for x in model.value_vars])
        for variable, fallback in zip(model.free_RVs, at_start, strict=True):
            found = np.repeat(fallback, number, axis=0)
            with suppress(Exception):  # A user's own distribution may raise anything.
                found = _draw(model, _with_equal_weights(variable), drawn, number, rng)
            with suppress(Exception):
                found = _evened(variable, found, drawn, rng)
            drawn[variable] = _in_order(model, variable, found)
        variables = list(density.places)
        columns = DrawFunction(model, unconstrained(model, variables))(list(drawn.values()))
    points = np.hstack([x.reshape(number, -1) for x in columns], dtype=float)
    for column, value in zip(points.T, start, strict=True):  # A transform may cut the range.
        if not (valid := np.isfinite(column)).all():
            column[~valid] = rng.choice(column[valid], (~valid).sum()) if valid.any() else value
    return points


@contextmanager
def uncompiled() -> Iterator[None]:
    """Keep from compiling the graphs inside some distributions, which take the default mode."""
    with np.errstate(all="ignore"), pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def _draw(
    model: pm.Model, variable: TensorVariable, drawn: _Drawn, number: int, rng: np.random.Generator
) -> NDArray:
    """A draw of the variable for each draw of its parents: all at once where that is safe."""
    used = set(ancestors(variable.owner.inputs, blockers=model.basic_RVs))
    parents = {x: values for x, values in drawn.items() if x in used}
    if observed := {x: model.rvs_to_values[x] for x in model.observed_RVs if x in used}:
        variable = substitute(variable, observed | {x: x for x in parents})
    if not parents:
        batch = change_dist_size(variable, number, expand=True)
        return pm.draw(batch, random_seed=rng, mode=UNCOMPILED)
    op, parameters = variable.owner.op, variable.owner.inputs[2:]
    is_scalar = isinstance(op, RandomVariable) and not any([op.ndim_supp, *op.ndims_params])
    if is_scalar and not is_random(parameters, list(parents)):
        given = {x: pt.constant(values.astype(x.dtype)) for x, values in parents.items()}
        aligned = vectorize_graph([pt.atleast_Nd(x, n=variable.ndim) for x in parameters], given)
        size = number, *current_shape(variable)
        return op.rng_fn(rng, *numpy_function([], aligned)(), size).astype(variable.dtype)
    seed = int(rng.integers(2**31))
    function = compile_function(list(parents), variable, random_seed=seed, mode=UNCOMPILED)
    return np.array([function(*row) for row in zip(*parents.values(), strict=True)])


def _with_equal_weights(variable: TensorVariable) -> TensorVariable:
    """The data may favour a class that the prior makes too rare to be drawn."""
    op, inputs = variable.owner.op, list(variable.owner.inputs)
    if slots_of(variable) or not isinstance(op, pm.Mixture | pm.Categorical | pm.Bernoulli):
        return variable
    index = 1 if isinstance(op, pm.Mixture) else -1
    weights = inputs[index]
    if isinstance(op, pm.Bernoulli):
        equal = pt.switch((weights > 0) & (weights < 1), 0.5, weights)
    else:
        equal = (weights > 0) / (weights > 0).sum(axis=-1, keepdims=True).astype("float64")
    inputs[index] = weights.type.filter_variable(equal.astype(weights.dtype))
    return op.make_node(*inputs).outputs[variable.index]


def _evened(
    variable: TensorVariable, draws: NDArray, drawn: _Drawn, rng: np.random.Generator
) -> NDArray:
    """Replace half of an integer's draws by any value that was seen, or one near those."""
    if is_continuous(variable) or slots_of(variable) or getattr(variable.owner.op, "ndim_supp", 1):
        return draws
    offsets = np.r_[0, np.outer(np.arange(1, _NEAR_VALUES), [1, -1]).ravel()]
    near = np.add.outer(offsets, np.median(draws, axis=0)).astype(draws.dtype)
    given = substitute(variable, {x: pt.constant(y[0], dtype=x.dtype) for x, y in drawn.items()})
    possible = np.isfinite(pm.logp(given, near).eval(mode=UNCOMPILED))
    table = draws.reshape(len(draws), -1).copy()
    columns = (x.reshape(len(x), -1).T for x in (table, near, possible))
    for column, values, allowed in zip(*columns, strict=True):
        choices = np.union1d(column, values[allowed][:_NEAR_VALUES])
        column[::2] = rng.choice(choices, len(column[::2]))
    return table.reshape(draws.shape)


def _in_order(model: pm.Model, variable: TensorVariable, draws: NDArray) -> NDArray:
    """PyMC's draws take no notice of an `ordered` transform."""
    transform = model.rvs_to_transforms[variable]
    for part in getattr(transform, "transform_list", [transform]):
        if isinstance(part, Ordered):
            return np.sort(draws)[..., :: 1 if part.ascending else -1]
    return draws
