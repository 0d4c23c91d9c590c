"""Finding the birth-death terms of a model."""

import math
from dataclasses import replace

from pymc import Model
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..likelihood.term import Term, term_of
from ..process.parameters import current_shape
from .base import ProcessVariable, term_of_variable


def variable_terms(model: Model, observed: bool = False) -> list[Term]:
    """The terms of all ReconstructedTree, NodeAge and TipCount variables, or the observed ones."""
    variables = model.observed_RVs if observed else model.basic_RVs
    found = (x for x in variables if isinstance(x.owner.op, ProcessVariable))
    return [term_of_variable(model, x) for x in found]


def potential_terms(model: Model, potentials: list[TensorVariable] | None = None) -> list[Term]:
    """The terms of `BirthDeath.log_density` in potentials, from which they take their names."""
    named = []
    for potential in model.potentials if potentials is None else potentials:
        terms = list(filter(None, map(term_of, ancestors([potential], model.basic_RVs))))
        for index, term in enumerate(terms):
            named.append(replace(term, name=potential.name + f"_{index}" * (len(terms) > 1)))
    return named


def observed_trees(model: Model) -> list[Term]:
    """The terms of the observed trees: those of variables, and then those of potentials."""
    return [x for x in variable_terms(model, observed=True) if x.is_tree] + potential_terms(model)


def count_values(model: Model) -> int:
    """The number of node ages, or other values, that the model observes."""
    observed = (current_shape(model.rvs_to_values[x]) for x in model.observed_RVs)
    return max(1, sum(map(math.prod, observed)) + sum(x.size for x in potential_terms(model)))
