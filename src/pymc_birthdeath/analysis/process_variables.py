"""The birth-death terms of a model's log density, and variations on them."""

import math
from copy import copy
from dataclasses import replace

from pymc import Model
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable

from ..distributions.base import ProcessVariable, split
from ..distributions.tree import TreeVariable
from ..process.birth_death import BirthDeath
from ..process.parameters import current_shape


def process_variables(model: Model) -> list[TensorVariable]:
    """The model's ReconstructedTree, NodeAge and TipCount variables."""
    found = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, ProcessVariable)]
    if not found:
        raise ValueError("The model has no ReconstructedTree, NodeAge or TipCount.")
    return found


def process_of(variable: TensorVariable) -> BirthDeath:
    """The process that such a variable was built from."""
    if not hasattr(variable.tag, "birth_death"):
        raise ValueError(f"{variable.name!r} is a copy. Pass the model in which it was built.")
    return variable.tag.birth_death


def count_nodes(model: Model) -> int:
    """The number of node ages, or other values, that the model observes."""
    observed = (model.rvs_to_values[variable] for variable in model.observed_RVs)
    return max(1, sum(math.prod(current_shape(value)) for value in observed))


def log_density(
    model: Model,
    variable: TensorVariable,
    *,
    process: BirthDeath | None = None,
    every_node: bool = False,
) -> TensorVariable:
    """A variable's summed log density, optionally under another process or over every node."""
    op = variable.owner.op
    rng, size, *parameters = variable.owner.inputs
    timeline, origin, further = parts = split(parameters)
    if process is not None or every_node:  # These take the expression, which checks the loop.
        timeline = timeline if process is None else process._timeline(origin)
        parameters = [*timeline.tensors, origin, *further[:1], *parts.scheme_tensors]
    if every_node and isinstance(op, TreeVariable):
        # The density reads only the op's options. A new op would build its draws again, slowly.
        op = copy(op)
        op.options = replace(op.options, density=replace(op.options.density, compress=False))
    value = model.rvs_to_values[variable] if variable in model.observed_RVs else variable
    return _logprob(op, [value], rng, size, *parameters).sum()
