"""Finding the jumps and corners of a user's rate function, which integration would not see."""

import warnings

from pytensor import scalar
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import SearchsortedOp
from pytensor.tensor.shape import Shape, Shape_i

_JUMPS = (
    scalar.LogicalComparison,
    scalar.Ceil,
    scalar.Floor,
    scalar.IntDiv,
    scalar.Mod,
    scalar.RoundHalfAwayFromZero,
    scalar.RoundHalfToEven,
    scalar.Sign,
    scalar.Trunc,
)
_CORNERS = (scalar.Abs, scalar.Clip, type(scalar.maximum), type(scalar.minimum))
_COMPARISONS = (scalar.LogicalComparison, SearchsortedOp, *_CORNERS[1:])

_ADVICE = (
    "Use bd.Piecewise or bd.PiecewiseLinear, or list those ages with "
    "bd.RateFunction(function, breaks=[...]). An empty list says that there are none."
)


def find_breaks(ages: TensorVariable, rates: TensorVariable) -> list[TensorVariable]:
    """What the graph from ages to rates compares the ages with, as vectors.

    A jump at any other age is an error, and a corner a warning.
    """
    breaks = []
    plain_ages: set[Variable] = {ages}
    dependent: set[Variable] = {ages}
    for node in toposort([rates], blockers=[ages]):
        if dependent.isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i):
            continue
        operation = _operation(node)
        if plain_ages.issuperset(dependent.intersection(node.inputs)):
            if isinstance(operation, DimShuffle):
                plain_ages.update(node.outputs)
            elif isinstance(operation, _COMPARISONS):
                breaks += [x.ravel() for x in node.inputs if x not in dependent]
                operation = None
        dependent.update(node.outputs)
        if isinstance(operation, (*_JUMPS, SearchsortedOp)):
            raise ValueError(
                f"The rate function uses `{operation}`, so it may jump at ages that cannot be "
                f"read from it. {_ADVICE}"
            )
        if isinstance(operation, _CORNERS):
            warnings.warn(
                f"The rate function uses `{operation}`, so it may have corners, where its "
                f"integral loses accuracy. {_ADVICE}",
                stacklevel=5,
            )
    return breaks


def _operation(node: Apply) -> object:
    op = getattr(node.op, "core_op", node.op)
    return getattr(op, "scalar_op", op)
