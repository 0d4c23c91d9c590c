"""Keeping a process in a model's graph, so that every copy of the model can build it again.

`pm.do`, `pm.observe` and `freeze_dims_and_data` replace a graph's variables, and lose or outdate
whatever hangs on them. An operation survives, and its inputs are replaced with the rest.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_canonicalize

from .._support.compat import WithPullback
from .._support.pytensor_internals import register_vectorize
from .abrupt import OffersStep
from .parameters import present_value

# What a variable's tag may say of its part in a prior or a process.
_NOTES = ("event_slots", "field_part", "sets_gradual_age")


class Recipe:
    """How to build a process from its tensors. The variables that observe one process share it."""

    def __init__(self, process: Any, build: Any, tensors: Sequence[TensorVariable]) -> None:
        self.build, self.tensors = build, tuple(tensors)
        self.notes: dict[str, dict[str, Any]] = {}
        self._built = [(self.tensors, process)]

    def process(self, tensors: Sequence[TensorVariable]) -> Any:
        """Give the one process of these tensors: the user's own, or that of the latest copy."""
        for known, process in self._built:
            if known == tuple(tensors):
                return process
        for variable in ancestors(tensors):
            vars(variable.tag).update(self.notes.get(variable.name or "", {}))
        self._built[1:] = [(tuple(tensors), self.build(tensors))]
        return self._built[-1][1]

    def take_notes(self) -> None:
        for variable in ancestors(self.tensors):
            notes = {name: x for name, x in vars(variable.tag).items() if name in _NOTES}
            if variable.name and notes:
                self.notes[variable.name] = notes

    def __getstate__(self) -> dict[str, Any]:
        return {"build": self.build, "notes": self.notes, "tensors": (), "_built": [((), None)]}


class Recorded(OffersStep, WithPullback, Op):
    """The identity on its first input. The others are an origin age and the tensors of the recipe.

    For a tree's density in a potential, `term` has that tree and its likelihood. For a variable,
    `trees` has those that it observes, of which PyMC keeps only the ages.
    """

    trees: tuple = ()

    def __init__(self, recipe: Recipe, term: Any = None, trees: tuple = ()) -> None:
        self.recipe, self.term, self.trees = recipe, term, trees
        self._first_data: list[bytes | None] = []
        self._checked_data: list[bytes | None] = []

    def __str__(self) -> str:
        return "Recorded"

    def make_node(self, value: TensorVariable, *others: TensorVariable) -> Apply:
        return Apply(self, [value, *others], [value.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        outputs[0][0] = np.array(inputs[0])

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1][:1]

    def do_constant_folding(self, *_: Any) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] for index in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Variable]:
        return [gradients[0], *(DisconnectedType()() for _ in inputs[1:])]

    def record(self, value: TensorVariable, origin_age: TensorVariable) -> TensorVariable:
        """Apply the operation, and remember the data that the process had."""
        self.recipe.take_notes()
        inputs = value, origin_age, *self.recipe.tensors
        self._first_data = self._checked_data = _data_of(inputs)
        return self(*inputs)

    def process(self, node: Apply) -> Any:
        """The process of a node, made of the variables of the node's own graph."""
        return self.recipe.process(node.inputs[2:])

    def recheck(self, node: Apply, check: Callable[[Any], Any]) -> Any:
        """If the node has other data than the first, call `check` with the process built again.

        Building it checks each value. The same data give their warnings only once.
        """
        if (data := _data_of(node.inputs)) == self._first_data:
            return None
        is_repeat = data == self._checked_data
        with warnings.catch_warnings(action="ignore") if is_repeat else nullcontext():
            result = check(self.recipe.build(node.inputs[2:]))
        self._checked_data = data
        return result


def _data_of(inputs: Sequence[TensorVariable]) -> list[bytes | None]:
    return [None if x is None else x.tobytes() for x in map(present_value, inputs[1:])]


def record_of(variable: Variable) -> Apply | None:
    """The node that has made the variable, if it is such a record."""
    node = variable.owner
    return node if node is not None and isinstance(node.op, Recorded) else None


@register_vectorize(Recorded)
def _vectorize(op: Recorded, node: Apply, value: TensorVariable, *_: Any) -> Apply:
    return pt.tensor_copy(value).owner


@node_rewriter([Recorded])
def _drop(_: Any, node: Apply) -> list[Variable]:
    return node.inputs[:1]


@node_rewriter([Recorded])
def _drop_from_term(_: Any, node: Apply) -> list[Variable] | None:
    """Remove a potential's record, so that clades can be joined. `logp` needs a variable's."""
    return None if node.op.term is None else node.inputs[:1]


register_canonicalize(_drop_from_term)
optdb.register("birthdeath_recorded", in2out(_drop), "fast_run", "fast_compile", position=0.05)
