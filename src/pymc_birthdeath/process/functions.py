"""Reading the graph of a user's rate function: its parameters, its breaks and its centres."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import SearchsortedOp
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from .parameters import known_value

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
    SearchsortedOp,
)
_CORNERS = (scalar.Abs, scalar.Clip, type(scalar.maximum), type(scalar.minimum))
_COMPARISONS = (scalar.LogicalComparison, SearchsortedOp, *_CORNERS[1:])

ADVICE = (
    "Use bd.Piecewise or bd.PiecewiseLinear, or list those ages with "
    "bd.RateFunction(function, breaks=[...]). They may be PyMC variables."
)

_NO_PRIOR_ON_AGES = (
    "A rate function cannot make a random variable from its ages, as gp.prior(...) does, or ask "
    "for their values: it is evaluated at many sets of ages. Make the variables outside it. For a "
    "Gaussian process, use f = gp.prior('f', X=knots[:, None]) at fixed ages, and then "
    "bd.PiecewiseLinear(pm.math.exp(f), knots). Build the model anew, as it may now hold a "
    "part of that variable."
)


@dataclass(frozen=True, eq=False)
class Formula:
    """The graph from ages and parameters to rates. It holds no variable of any model."""

    ages: TensorVariable
    parameters: list[TensorVariable]
    rates: TensorVariable

    def __call__(self, parameters: Sequence[TensorVariable], ages: Variable) -> TensorVariable:
        pairs = zip([self.ages, *self.parameters], [ages, *parameters], strict=True)
        return substitute(self.rates, {x: pt.as_tensor(y).astype(x.dtype) for x, y in pairs})


def substitute(output: TensorVariable, given: dict[Variable, Variable]) -> TensorVariable:
    """The graph on other tensors, whose types may know more of their shapes, or less."""
    new = dict(given)
    for node in toposort([output], blockers=list(given)):
        if not new.keys().isdisjoint(node.inputs):
            made = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs], strict=False)
            new.update(zip(node.outputs, made.outputs, strict=True))
    return new.get(output, output)


def trace(function: Callable, ages: TensorVariable) -> TensorVariable:
    """The graph of the function's rates at these ages."""
    try:
        rates = pt.atleast_1d(pt.as_tensor_variable(function(ages)).astype("float64"))
    except MissingInputError as error:  # Something asked for the number or the values of the ages.
        raise ValueError(_NO_PRIOR_ON_AGES) from error
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            "A rate function must take a PyTensor tensor of ages and return their rates. Write "
            f"it with pm.math or pytensor.tensor, not math, SciPy or `if`. It raised: {error}"
        ) from error
    drawn = [x for x in toposort([rates], blockers=[ages]) if _is_draw(x)]
    if ages in set(ancestors([x for node in drawn for x in node.inputs])):
        raise ValueError(_NO_PRIOR_ON_AGES)
    return rates


def parameters_of(ages: TensorVariable, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
    """The tensors that do not depend on the ages, where they meet those that do."""
    dependent, met = {ages}, list[Variable]()
    for node in toposort(outputs, blockers=[ages]):
        if not dependent.isdisjoint(node.inputs):
            met += node.inputs
            dependent.update(node.outputs)
    others = (x for x in dict.fromkeys([*met, *outputs]) if x not in dependent)
    return [x for x in others if isinstance(x, TensorVariable) and not isinstance(x, Constant)]


def separate(ages: TensorVariable, rates: TensorVariable) -> tuple[Formula, list[TensorVariable]]:
    """The formula, and the parameters that it is given."""
    parameters = parameters_of(ages, [rates])
    inputs = [x.type() for x in (ages, *parameters)]
    graph = substitute(rates, dict(zip([ages, *parameters], inputs, strict=True)))
    return Formula(inputs[0], inputs[1:], graph), parameters


class Features(NamedTuple):
    """Where a function may change quickly, as far as its graph shows.

    Attributes
    ----------
    breaks
        What it compares the ages with.
    centres
        What it subtracts from them, as a pulse or a sigmoid does.
    is_rough
        Whether it may have other jumps or corners.
    """

    breaks: list[TensorVariable]
    centres: list[TensorVariable]
    is_rough: bool


def find_features(ages: TensorVariable, rates: TensorVariable, has_breaks: bool) -> Features:
    """Unless the user `has_breaks`, another jump that can move is an error, and a corner a warning.

    Those at fixed ages are left to `refinement`, which finds them.
    """
    breaks, centres, is_rough = list[TensorVariable](), list[TensorVariable](), False
    plain_ages: set[Variable] = {ages}
    dependent: set[Variable] = {ages}
    moving: set[Variable] = set()
    for node in toposort([rates], blockers=[ages]):
        if dependent.isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i):
            continue
        operation, others = _operation(node), [x for x in node.inputs if x not in dependent]
        if plain_ages.issuperset(dependent.intersection(node.inputs)):
            if isinstance(operation, DimShuffle):
                plain_ages.update(node.outputs)
            elif isinstance(operation, _COMPARISONS):
                breaks += [x.ravel() for x in others]
                operation = None
            elif isinstance(operation, scalar.Sub | scalar.Add):
                sign = 1 if isinstance(operation, scalar.Sub) else -1
                centres += [sign * x.ravel().astype("float64") for x in others]
        dependent.update(node.outputs)
        tensors = (x for x in others if isinstance(x, TensorVariable))
        if moves := moving.intersection(node.inputs) or any(map(_can_change, tensors)):
            moving.update(node.outputs)
        jumps = isinstance(operation, _JUMPS) or _truncates(node)
        is_rough |= jumps or isinstance(operation, _CORNERS)
        if moves and jumps and not has_breaks:
            raise ValueError(
                f"The rate function uses `{operation}`, so it may jump at ages that cannot be "
                f"read from it. {ADVICE}"
            )
        if moves and isinstance(operation, _CORNERS) and not has_breaks:
            warnings.warn(
                f"The rate function uses `{operation}`, so it may have corners, where its "
                f"integral loses accuracy. {ADVICE} An empty list says that there are none.",
                stacklevel=5,
            )
    return Features(breaks, centres, is_rough)


def _is_draw(node: Apply) -> bool:
    return any(isinstance(x.type, RandomType) for x in node.inputs)


def _can_change(x: TensorVariable) -> bool:
    return known_value(x) is None


def _truncates(node: Apply) -> bool:
    if not isinstance(_operation(node), scalar.Cast):
        return False
    return node.inputs[0].dtype.startswith("float") and "float" not in node.outputs[0].dtype


def _operation(node: Apply) -> object:
    op = getattr(node.op, "core_op", node.op)
    return getattr(op, "scalar_op", op)
