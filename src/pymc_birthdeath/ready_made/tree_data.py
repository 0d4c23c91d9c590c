"""One vector for all that a compiled function needs to know of a tree.

What depends on the tree alone is taken out of the graph, and computed once for each tree. PyTensor
does as much for constants, but then compiles their values into the function. There is only one
vector because nutpie passes a C function one address.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from ..process.evaluation import numpy_function
from ..process.shapes import with_last_axes


class Packed:
    """A shared vector that begins with named arrays of fixed shapes."""

    def __init__(self, arrays: dict[str, NDArray]) -> None:
        self.vector = pytensor.shared(_flat(list(arrays.values())), "tree_data")
        self.parts: dict[str, TensorVariable] = {}
        self._size = 0
        for name, array in arrays.items():
            self.parts[name] = self._part(self._size, self._size + array.size, array.shape)
            self._size += array.size

    def set(self, arrays: dict[str, NDArray]) -> None:
        """Give the named arrays new values. A hoisted tensor then needs `update`."""
        self.vector.set_value(_flat(list(arrays.values())))

    def hoist(self, tensor: TensorVariable, parameters: Sequence[TensorVariable]) -> TensorVariable:
        """The tensor, reading from the vector what depends only on shared variables. Call it once.

        Such parts may have a first axis of any length, if that is the same for all of them.
        """
        parts = _derived_inputs(tensor, parameters)
        self._evaluate = numpy_function([], parts)
        shapes = [
            (-1, *value.shape[1:]) if part.type.shape[:1] == (None,) else value.shape
            for part, value in zip(parts, self._evaluate(), strict=True)
        ]
        self.layout = shapes
        self._order = sorted(range(len(parts)), key=lambda index: -1 in shapes[index])
        fixed = self._size + sum(math.prod(shape) for shape in shapes if -1 not in shape)
        columns = -sum(math.prod(shape) for shape in shapes if -1 in shape)
        rows = (self.vector.shape[0] - fixed) // max(columns, 1)
        start, replacements = self._size, {}
        for index in self._order:
            size = math.prod(shapes[index])
            stop = start + (size if size >= 0 else -size * rows)
            part = self._part(start, stop, shapes[index])
            replacements[parts[index]], start = part.astype(parts[index].dtype), stop
        self._varying = [index for index, shape in enumerate(shapes) if -1 in shape]
        self.update()
        return _replaced(tensor, replacements, parameters)

    def update(self) -> None:
        """Compute the hoisted parts from the present values of all shared variables."""
        values = self._evaluate()
        assert len({len(values[index]) for index in self._varying}) <= 1
        named = self.vector.get_value()[: self._size]
        self.vector.set_value(_flat([named, *(values[index] for index in self._order)]))

    def _part(self, start: object, stop: object, shape: tuple[int, ...]) -> TensorVariable:
        if set(shape) <= {1}:
            # A slice would need a check of its shape, whose message Numba takes seconds to compile.
            return pt.shape_padleft(self.vector[start], len(shape))
        part = self.vector[start:stop]
        part = part.reshape(shape) if len(shape) > 1 else part
        known = shape[1:] if shape[0] == -1 else shape
        return with_last_axes(part, *known) if known else part


def _flat(arrays: Sequence[NDArray]) -> NDArray:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=np.float64)


def _derived_inputs(tensor: TensorVariable, parameters: Sequence[TensorVariable]) -> list[Variable]:
    """The largest parts of a graph that depend on shared variables and on no parameter."""
    varying: set[Variable] = set(parameters)
    derived: set[Variable] = set()
    parts: dict[Variable, None] = {}
    for node in toposort([tensor], blockers=parameters):
        derived.update(x for x in node.inputs if isinstance(x, SharedVariable))
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
            parts.update(dict.fromkeys(_tensors_in(node.inputs, derived)))
        elif derived.intersection(node.inputs):
            derived.update(node.outputs)
    return list(parts)


def _replaced(
    tensor: TensorVariable, parts: dict[Variable, Variable], parameters: Sequence[TensorVariable]
) -> TensorVariable:
    """`graph_replace`, which in PyTensor 2 fails where one part depends on another."""
    new = {old: old.type.filter_variable(part) for old, part in parts.items()}
    for node in toposort([tensor], blockers=[*parameters, *parts]):
        if any(x in new for x in node.inputs):
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
            new = dict(zip(node.outputs, copy.outputs, strict=True)) | new
    return new.get(tensor, tensor)


def _tensors_in(variables: Sequence[Variable], derived: set[Variable]) -> Iterator[Variable]:
    """List the `derived` variables. An index, which is no tensor, gives way to its inputs."""
    for variable in variables:
        if variable in derived:
            is_tensor = isinstance(variable, TensorVariable)
            yield from [variable] if is_tensor else _tensors_in(variable.owner.inputs, derived)
