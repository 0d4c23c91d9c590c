"""Taking what depends on data alone out of a graph, so that it is computed once for each tree."""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from ..simulation.evaluation import numpy_function


class Hoisted:
    """A tensor whose parts that depend only on shared variables are shared variables themselves.

    PyTensor does as much for constants, but then compiles their values into the function.
    """

    def __init__(self, tensor: TensorVariable, parameters: Sequence[TensorVariable]) -> None:
        varying: set[Variable] = set(parameters)
        derived: set[Variable] = set()
        parts: dict[Variable, None] = {}
        for node in toposort([tensor], blockers=parameters):
            if varying.intersection(node.inputs):
                varying.update(node.outputs)
                parts.update(dict.fromkeys(_tensors_in(node.inputs, derived)))
            elif any(x in derived or isinstance(x, SharedVariable) for x in node.inputs):
                derived.update(node.outputs)
        self._evaluate = numpy_function([], list(parts))
        self.holders = [
            pytensor.shared(np.asarray(value), name=f"hoisted_{index}", shape=part.type.shape)
            for index, (part, value) in enumerate(zip(parts, self._evaluate(), strict=True))
        ]
        self.tensor = graph_replace(tensor, dict(zip(parts, self.holders, strict=True)))

    def update(self) -> None:
        """Follow a change of the shared variables."""
        for holder, value in zip(self.holders, self._evaluate(), strict=True):
            holder.set_value(np.asarray(value))


def _tensors_in(variables: Sequence[Variable], derived: set[Variable]) -> Iterator[Variable]:
    """Those that are derived. Only tensors can be shared, so an index gives way to its inputs."""
    for variable in variables:
        if variable in derived:
            is_tensor = isinstance(variable, TensorVariable)
            yield from [variable] if is_tensor else _tensors_in(variable.owner.inputs, derived)
