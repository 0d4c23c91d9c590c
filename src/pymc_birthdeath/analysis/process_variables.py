"""The birth-death terms of a model's log density, and variations on them."""

import math
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.abstract import _logprob
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..distributions.base import ProcessVariable, parts_of, process_of, split
from ..distributions.tree import TREE_VARIABLES, TreeVariable
from ..process.birth_death import BirthDeath, Density, tree_term_of
from ..process.fossil_timeline import FossilTimeline
from ..process.parameters import current_shape
from ..process.timeline import Timeline
from ..trees.fossil_tree import all_ages


def process_variables(model: Model, needed: bool = True) -> list[TensorVariable]:
    """The model's ReconstructedTree, NodeAge and TipCount variables."""
    found = [rv for rv in model.basic_RVs if isinstance(rv.owner.op, ProcessVariable)]
    if needed and not found:
        advice = " For a density in a pm.Potential, use the Fit of bd.sample()." * bool(
            model.potentials
        )
        raise ValueError(f"The model has no ReconstructedTree, NodeAge or TipCount.{advice}")
    return found


class ObservedTree(NamedTuple):
    """A tree of a model, or a batch of trees, whose ages lie on the last axis."""

    name: str
    process: BirthDeath
    ages: TensorVariable
    density: Density
    origin_age: TensorVariable


def observed_trees(model: Model) -> list[ObservedTree]:
    """Those of its ReconstructedTree variables, and then those of its potentials."""
    trees = [
        ObservedTree(
            x.name,
            process_of(x),
            model.rvs_to_values[x],
            x.owner.op.options.density,
            parts_of(x).origin_age,
        )
        for x in model.observed_RVs
        if isinstance(x.owner.op, TREE_VARIABLES)
    ]
    return trees + trees_in_potentials(model)


def trees_in_potentials(
    model: Model, potentials: list[TensorVariable] | None = None
) -> list[ObservedTree]:
    """Those whose `BirthDeath.log_density` a potential holds. They take their names from it."""
    trees = []
    for potential in model.potentials if potentials is None else potentials:
        terms = list(filter(None, map(tree_term_of, ancestors([potential], model.basic_RVs))))
        for index, (process, tree, density, origin) in enumerate(terms):
            name = f"{potential.name}_{index}" if len(terms) > 1 else potential.name
            batch = current_shape(process._timeline(origin).batch_zeros)
            ages = pt.constant(np.tile(all_ages(tree), (*batch, 1)))
            trees.append(ObservedTree(name, process, ages, density, origin))
    return trees


def count_nodes(model: Model) -> int:
    """The number of node ages, or other values, that the model observes."""
    observed = (model.rvs_to_values[variable] for variable in model.observed_RVs)
    others = (tree.ages for tree in trees_in_potentials(model))
    return max(1, sum(math.prod(current_shape(value)) for value in (*observed, *others)))


def log_density(model: Model, variable: TensorVariable, *options: Any) -> TensorVariable:
    """The sum of `log_densities`."""
    return log_densities(model, variable, *options).sum()


def log_densities(
    model: Model,
    variable: TensorVariable,
    timeline: Timeline | FossilTimeline | None = None,
    every_node: bool = False,
) -> TensorVariable:
    """A variable's log density by batch, optionally on another timeline and over every node."""
    op = variable.owner.op
    rng, size, *parameters = variable.owner.inputs
    # Another timeline takes the expression, which checks the loop.
    if isinstance(timeline, FossilTimeline):
        parameters = [*timeline.living.tensors, split(parameters).origin_age, *timeline.tensors]
    elif timeline is not None:
        _, origin, further = parts = split(parameters)
        parameters = [*timeline.tensors, origin, *further[:1], *parts.scheme_tensors]
    if every_node and isinstance(op, TreeVariable):
        # The density reads only the op's options. A new op would build its draws again, slowly.
        op = copy(op)
        op.options = replace(op.options, density=replace(op.options.density, compress=False))
    value = model.rvs_to_values[variable] if variable in model.observed_RVs else variable
    return _logprob(op, [value], rng, size, *parameters)
