"""Arithmetic on the four points of a panel at once, which Numba would not vectorise by itself.

The values are tuples of four floats. LLVM keeps each in one vector register where the processor has
such, and splits it where it does not.
"""

from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.extending import intrinsic

from ..._support.caching import inlined

Four: TypeAlias = tuple[float, float, float, float]

_FOUR, _VECTOR = numba.types.UniTuple(numba.float64, 4), ir.VectorType(ir.DoubleType(), 4)


def _as_vector(builder: Any, four: Any) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(4):
        value = builder.extract_value(four, lane)
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _as_tuple(context: Any, builder: Any, vector: Any) -> Any:
    values = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(4)]
    return context.make_tuple(builder, _FOUR, values)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read a row of a contiguous array, whose last axis has four values."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.load(_address(context, builder, signature, arguments), align=8)
        return _as_tuple(context, builder, vector)

    return _FOUR(array, numba.intp), build


@intrinsic
def store(_: Any, array: Any, row: Any, four: Any) -> Any:
    """Write such a row."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(_as_vector(builder, arguments[2]), address, align=8)

    return numba.void(array, numba.intp, _FOUR), build


def _by_lane(instruction: str) -> Any:
    @intrinsic
    def operation(_: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            vectors = (_as_vector(builder, x) for x in arguments)
            result = getattr(builder, instruction)(*vectors, flags=["contract"])
            return _as_tuple(context, builder, result)

        return _FOUR(_FOUR, _FOUR), build

    return operation


plus, times = _by_lane("fadd"), _by_lane("fmul")


@inlined
def each(value: float) -> Four:
    return value, value, value, value


@inlined
def scaled(four: Four, factor: float) -> Four:
    return times(four, each(factor))


@inlined
def total_of(four: Four) -> float:
    return (four[0] + four[2]) + (four[1] + four[3])


@inlined
def combined(rows: Any, first: int, weights: Four) -> Four:
    """Sum four rows of an array, from the `first` on, with these weights."""
    one = plus(scaled(load(rows, first), weights[0]), scaled(load(rows, first + 1), weights[1]))
    two = plus(scaled(load(rows, first + 2), weights[2]), scaled(load(rows, first + 3), weights[3]))
    return plus(one, two)
