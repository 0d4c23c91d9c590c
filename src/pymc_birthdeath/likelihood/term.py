"""One birth-death term of a model's log density: some data under a process."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from ..process.core import Process
from ..process.origin import warn_of_batch
from ..process.parameters import current_shape, is_random
from ..process.recorded import Recorded, record_of
from ..process.steps import Steps
from .base import Density, Inputs, Likelihood
from .kinds import kind_of, likelihood_for
from .origin import origin_of


@dataclass(frozen=True, eq=False)
class Term:
    """What the analysis needs of a variable, of a potential, or of a saved fit's tree.

    Attributes
    ----------
    values
        What is observed, which for a tree lies on the last axis. Or the variable, if it is free.
    trees
        The trees that were given, of which `values` may be only a part.
    lower
        What gives the `inputs`, where the model has its own.
    """

    name: str
    process: Process
    density: Density
    origin_age: TensorVariable
    values: TensorVariable
    trees: Sequence[Any] = ()
    lower: Callable[[], Inputs] | None = None

    @classmethod
    def of_tree(cls, name: str, process: Process, likelihood: Likelihood, tree: Any) -> "Term":
        origin = pt.constant(np.float64(origin_of(tree, likelihood.start)))
        return cls(name, process, likelihood, origin, pt.constant(likelihood.values(tree)), (tree,))

    @property
    def is_tree(self) -> bool:
        return isinstance(self.density, Likelihood)

    @property
    def likelihood(self) -> Likelihood:
        assert isinstance(self.density, Likelihood)
        return self.density

    @cached_property
    def inputs(self) -> Inputs:
        if self.lower is not None:
            return self.lower()
        return replace(self.density.lower(self.process, self.origin_age), trees=self.trees)

    @cached_property
    def parts(self) -> dict[str, "Term"]:
        """For a tree in parts, a term that stands for each. Their densities are no whole trees'."""
        if not self.process.clades:
            return {}
        found = self.likelihood.split(self.process, self.trees[0], self.origin_age)
        return {name: Term(f"{self.name}/{name}", *part) for name, part in found.items()}

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch that its processes, origins and trees make."""
        trees = current_shape(self.values)[:-1] if self.is_tree else ()
        return np.broadcast_shapes(trees, current_shape(self.origin_age), self.process_shape)

    @cached_property
    def process_shape(self) -> tuple[int, ...]:
        """The shape of the batch that its processes alone make."""
        steps = Steps.of(self.process, self.process.leaves_fossils)
        if steps or not self.inputs.timeline.batch_ndim:
            return ()
        return current_shape(self.inputs.timeline.batch_zeros)

    @property
    def size(self) -> int:
        """The number of values that the density sums over, in all members of any batch."""
        shape = current_shape(self.values)
        return math.prod((*self.batch_shape, shape[-1]) if self.is_tree else shape)

    def log_density(self) -> TensorVariable:
        """Build the log density as it is sampled, for each member of any batch."""
        return self.density.log_density(self.inputs, self.values)

    def expression(
        self, process: Process | None = None, cuts: Any = None, *, finer: bool = False
    ) -> TensorVariable:
        """Build the log density by its definition, optionally under a variation on the process."""
        inputs = self.inputs
        if finer and (process or self.process).clades:
            process = self.density.refined(process or self.process)
        if process is not None:
            inputs = self.density.lower_again(inputs, process, cuts)
        build = self.density.on_finer_grid if finer else self.density.expression
        return build(inputs, self.values)


def tree_log_density(process: Process, tree: Any, batch: bool, **options: Any) -> TensorVariable:
    """Build `BirthDeath.log_density`, with a record by which `term_of` finds its parts again."""
    kind_of(tree)
    process, likelihood, tree = likelihood_for(process, tree, **options)
    term = Term.of_tree("", process, likelihood, tree)
    likelihood.check(process, tree, term.origin_age, is_random(process.recipe.tensors))
    value = term.log_density()
    if value.ndim and not batch and is_random([value]):
        warn_of_batch(term.process_shape)
    return Recorded(process.recipe, (tree, likelihood)).record(value, term.origin_age)


def term_of(variable: Variable, *, recheck: bool = False) -> Term | None:
    """The term of a result of `BirthDeath.log_density`. Changed data can be checked again first."""
    if (node := record_of(variable)) is None or node.op.term is None:
        return None
    (tree, likelihood), origin = node.op.term, node.inputs[1]
    if recheck:
        node.op.recheck(node, lambda process: likelihood.check(process, tree, origin, True))
    return Term.of_tree("", node.op.process(node), likelihood, tree)
