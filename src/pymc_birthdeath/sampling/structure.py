"""Reading a model's graph for its birth-death terms, its unknown ages and its scans.

Operations and names are used where possible, since a copy of a model may lose its tags.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from pymc import Model
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..distributions.base import ProcessVariable, parts_of, process_of
from ..distributions.node_age import NodeAgeVariable
from ..distributions.tip_count import TipCountVariable
from ..distributions.tree import TREE_VARIABLES
from ..process.abrupt import AbruptAge
from ..process.birth_death import recheck_term, tree_term_of
from ..process.events import sets_gradual_age
from ..process.mirror import may_have_mirror
from ..process.parameters import current_shape
from ..process.stepwise.op import StepwiseDensity
from ..trees.fossil_tree import all_ages

# The endings of the names of a scan's variables.
COUNT, SLOT_AGE, SLOT_SURVIVAL, SLOT_RATE = "_count", "_slot_age", "_slot_survival", "_slot_rate"


class Scan(NamedTuple):
    """The variables of an unknown number of events. Only the first `count` slots have an effect."""

    count: TensorVariable
    ages: TensorVariable
    sizes: TensorVariable

    @property
    def shifts(self) -> bool:
        return self.sizes.name.endswith(SLOT_RATE)


class Structure:
    """What the sampler needs to know of a model.

    Attributes
    ----------
    likelihood
        The observed variables, and the potentials that hold a birth-death term. They are tempered.
    ages
        The free variables that set the age of an abrupt event.
    discrete
        The discrete free variables on which a process depends.
    """

    def __init__(self, model: Model) -> None:
        self.model, free = model, model.free_RVs
        variables = [x for x in model.basic_RVs if isinstance(x.owner.op, ProcessVariable)]
        for variable in variables:
            process_of(variable)  # In a copy of a model, this restores what its variables are for.
        self._below = {x: list(ancestors([x], blockers=model.basic_RVs)) for x in model.potentials}
        for variable in (x for below in self._below.values() for x in below):
            recheck_term(variable)
            tree_term_of(variable)  # As `process_of` does above.
        potentials = [x for x, below in self._below.items() if any(map(_is_term, below))]
        self.likelihood = [*model.observed_RVs, *potentials]

        inputs = [x for variable in variables for x in variable.owner.inputs]
        graph = list(ancestors([*inputs, *potentials], blockers=model.basic_RVs))
        steps = [x.owner.op.steps(parts_of(x)) for x in variables]
        steps += [x.owner.op.steps(x.owner) for x in graph if _has_history(x)]

        parameters = [x for variable in model.basic_RVs for x in variable.owner.inputs]
        others = ancestors([*parameters, *model.potentials], blockers=model.basic_RVs)
        marked = [x for x in (*graph, *others) if _made_by(x, AbruptAge)]
        marked += [x for fields in steps if fields for x in fields.ages]
        setting, used = set(ancestors(marked, blockers=model.basic_RVs)), set(graph)
        self.ages = [x for x in free if x in setting and is_continuous(x)]
        self.discrete = [x for x in free if x in used | setting and not is_continuous(x)]
        self.scans = list(_scans(free))

    @cached_property
    def gradual_ages(self) -> list[TensorVariable]:
        """The free variables that set the age of an event with a duration."""
        return [x for x in self.model.free_RVs if is_continuous(x) and sets_gradual_age(x)]

    @property
    def has_events(self) -> bool:
        """Whether NUTS alone cannot sample the model's processes."""
        return bool(self.ages or self.discrete or self.scans)

    @cached_property
    def may_have_mirror(self) -> bool:
        """Whether any tree is given its tips, so that a shrinking clade may fit it too."""
        observed = self.model.observed_RVs
        trees = [x for x in observed if _made_by(x, TREE_VARIABLES)]
        pairs = [(process_of(x), x.owner.op.options.density.condition) for x in trees]
        if not any(_made_by(x, TipCountVariable) for x in observed):  # That completes the tree.
            pairs += [(process_of(x), "tips") for x in observed if _made_by(x, NodeAgeVariable)]
        terms = filter(None, (tree_term_of(x) for below in self._below.values() for x in below))
        pairs += [(term.process, term.density.condition) for term in terms]
        return any(may_have_mirror(*pair) for pair in pairs)

    @property
    def has_dependent_priors(self) -> bool:
        """Whether one variable's prior may depend on another."""
        parameters = [x for variable in self.model.free_RVs for x in variable.owner.inputs]
        hierarchical = not set(self.model.free_RVs).isdisjoint(ancestors(parameters))
        return hierarchical or any(x not in self.likelihood for x in self.model.potentials)

    def stepwise_terms(self) -> list[Apply]:
        """The operation of each tree that has the compiled loop."""
        model = self.model
        trees = [x for x in model.observed_RVs if _made_by(x, TREE_VARIABLES)]
        terms = [_logprob(x.owner.op, [model.rvs_to_values[x]], *x.owner.inputs) for x in trees]
        graph = ancestors([*terms, *model.potentials], blockers=model.basic_RVs)
        return list(dict.fromkeys(x.owner for x in graph if _has_history(x)))

    def count_observations(self) -> int:
        """The number of node ages and other values in the likelihood."""
        model = self.model
        shapes = [current_shape(model.rvs_to_values[x]) for x in model.observed_RVs]
        terms = filter(None, (tree_term_of(x) for below in self._below.values() for x in below))
        return sum(map(math.prod, shapes)) + sum(len(all_ages(term.tree)) for term in terms)


def is_continuous(variable: Variable) -> bool:
    return variable.dtype.startswith("float")


def _made_by(variable: Variable, kind: type | tuple[type, ...]) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)


def _has_history(variable: Variable) -> bool:
    return _made_by(variable, StepwiseDensity) and variable.owner.op.has_events


def _is_term(variable: Variable) -> bool:
    return tree_term_of(variable) is not None or _made_by(variable, (AbruptAge, StepwiseDensity))


def _scans(variables: Sequence[TensorVariable]) -> Iterator[Scan]:
    named = {x.name: x for x in variables}
    for name in (x.removesuffix(SLOT_AGE) for x in named if x.endswith(SLOT_AGE)):
        for sizes in SLOT_SURVIVAL, SLOT_RATE:
            if {name + COUNT, name + sizes} <= named.keys():
                yield Scan(*(named[name + ending] for ending in (COUNT, SLOT_AGE, sizes)))
