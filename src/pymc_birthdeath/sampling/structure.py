"""Reading a model's graph for its birth-death terms, its unknown ages and its scans.

A copy of a model may lose its variables' tags. The `Recorded` operation of a process keeps those
that matter in the graph, and building the process again restores them.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from pymc import Model
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..distributions.base import ProcessVariable, name_inputs
from ..distributions.terms import observed_trees, variable_terms
from ..distributions.tip_count import TipCountVariable
from ..distributions.tree import TreeVariable
from ..likelihood.loop.op import StepwiseDensity
from ..likelihood.term import term_of
from ..process.abrupt import AbruptAge
from ..process.events import sets_gradual_age
from ..process.recorded import record_of


class Scan(NamedTuple):
    """The variables of an unknown number of events. Only the first `count` slots have an effect."""

    count: TensorVariable
    ages: TensorVariable
    sizes: TensorVariable

    @property
    def shifts(self) -> bool:
        return slots_of(self.count).survival is None


class Structure:
    """What the sampler needs to know of a model.

    Attributes
    ----------
    likelihood
        The observed variables, and the potentials that hold a birth-death term. They are tempered.
    prior_potentials
        The other potentials.
    ages
        The free variables that set the age of an abrupt event.
    linked
        The free variables whose posterior is not independent of the processes.
    discrete
        Those of them that are discrete.
    """

    def __init__(self, model: Model) -> None:
        self.model, free = model, model.free_RVs
        variables = [x for x in model.basic_RVs if isinstance(x.owner.op, ProcessVariable)]
        self._below = {x: list(ancestors([x], blockers=model.basic_RVs)) for x in model.potentials}
        # In a copy of a model, building the processes restores what its variables are for.
        variable_terms(model)
        for variable in (x for below in self._below.values() for x in below):
            term_of(variable, recheck=True)
        potentials = [x for x, below in self._below.items() if any(map(_is_term, below))]
        self.likelihood = [*model.observed_RVs, *potentials]
        self.prior_potentials = [x for x in model.potentials if x not in potentials]

        inputs = [x for variable in variables for x in variable.owner.inputs]
        graph = list(ancestors([*inputs, *potentials], blockers=model.basic_RVs))
        steps = [name_inputs(x.owner.inputs[2:], x.owner.op.groups).steps for x in variables]
        steps += [x.owner.op.steps(x.owner) for x in graph if _has_history(x)]

        parameters = [x for variable in model.basic_RVs for x in variable.owner.inputs]
        others = ancestors([*parameters, *model.potentials], blockers=model.basic_RVs)
        marked = [x for x in (*graph, *others) if _made_by(x, AbruptAge)]
        marked += [x for fields in steps if fields for x in fields.ages]
        setting, used = set(ancestors(marked, blockers=model.basic_RVs)), set(graph)
        self.ages = [x for x in free if x in setting and is_continuous(x)]
        groups = self.groups([*model.basic_RVs, *model.potentials])
        self.linked = [x for group in groups if (used | setting) & set(group) for x in group]
        self.discrete = [x for x in self.linked if not is_continuous(x)]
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
        pairs = [(x.process, x.likelihood.condition) for x in observed_trees(self.model)]
        if not any(_made_by(x, TipCountVariable) for x in self.model.observed_RVs):
            # Node ages are given the tips, unless a count completes the tree.
            observed = variable_terms(self.model, observed=True)
            pairs += [(x.process, "tips") for x in observed if not x.is_tree]
        return any(process.may_have_mirror(condition) for process, condition in pairs)

    def refuse_free_trees(self, assigned: Container[TensorVariable] = ()) -> None:
        """Raise a ValueError for an unobserved tree, unless it has a step or a transform."""
        model = self.model
        for tree in (x for x in model.free_RVs if _made_by(x, TreeVariable)):
            if model.rvs_to_values[tree] not in assigned and model.rvs_to_transforms[tree] is None:
                raise ValueError(
                    f"The ReconstructedTree {tree.name!r} is not observed, and a sampler cannot "
                    "move its ages. Give it observed=tree. To draw trees from the prior, use "
                    "pm.sample_prior_predictive() or bd.simulate(), and to predict one, add it "
                    "after sampling and call pm.sample_posterior_predictive()."
                )

    def parents(self, term: TensorVariable) -> list[TensorVariable]:
        """The free variables that a variable's distribution or a potential depends on directly."""
        model = self.model
        inputs = term.owner.inputs if term in model.basic_RVs else [term]
        found = set(ancestors(inputs, blockers=model.basic_RVs))
        return [x for x in model.free_RVs if x in found]

    def groups(self, terms: Iterable[TensorVariable]) -> list[list[TensorVariable]]:
        """The free variables, in the smallest groups that these terms leave independent."""
        free = self.model.free_RVs
        together = {x: {x} for x in free}
        for term in terms:
            members = (together[x] for x in (term, *self.parents(term)) if x in together)
            merged: set[TensorVariable] = set().union(*members)
            together |= dict.fromkeys(merged, merged)
        distinct = {id(group): group for group in together.values()}
        return [[x for x in free if x in group] for group in distinct.values()]

    @cached_property
    def prior_groups(self) -> list[list[TensorVariable]]:
        """The free variables, in groups whose priors are independent of each other."""
        return self.groups([*self.model.free_RVs, *self.prior_potentials])

    def stepwise_terms(self) -> list[Apply]:
        """The operation of each tree that has the compiled loop."""
        model = self.model
        terms = [x.log_density() for x in variable_terms(model, observed=True) if x.is_tree]
        graph = ancestors([*terms, *model.potentials], blockers=model.basic_RVs)
        return list(dict.fromkeys(x.owner for x in graph if _has_history(x)))


def is_continuous(variable: Variable) -> bool:
    return variable.dtype.startswith("float")


def _made_by(variable: Variable, kind: type | tuple[type, ...]) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)


def _has_history(variable: Variable) -> bool:
    return _made_by(variable, StepwiseDensity) and variable.owner.op.has_events


def _is_term(variable: Variable) -> bool:
    return record_of(variable) is not None or _made_by(variable, (AbruptAge, StepwiseDensity))


def slots_of(variable: Variable) -> Any:
    """The `Slots` of the scan that a random variable was marked as a part of, or None."""
    return getattr(variable.tag, "event_slots", None)


def _scans(variables: Sequence[TensorVariable]) -> Iterator[Scan]:
    """The scans whose three marked variables are all free."""
    marked = {x.name: x for x in variables if slots_of(x)}
    for slots in dict.fromkeys(map(slots_of, marked.values())):
        names = slots.count, slots.ages, slots.sizes
        if set(names) <= marked.keys():
            yield Scan(*map(marked.__getitem__, names))
