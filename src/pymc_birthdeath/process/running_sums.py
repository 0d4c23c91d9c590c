"""Running sums along the last axis, of numbers and of logarithms.

No one shift keeps every running sum of exponentials in range. In PyTensor's own operations each sum
needs a shift of its own, and those would be much of a density's graph and of its cost. A loop needs
one exponential for each term, so this is an operation of ours, which only JAX gets spelled out.
"""

import math
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import optdb
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable

from .._support.compat import WithPullback
from .._support.pytensor_internals import (
    numba_njit,
    register_funcify_default_op_cache_key,
    register_vectorize,
)
from .logspace import LOG_ZERO, SMALLEST, log_add
from .shapes import length, prepend, static_shape, with_last_axes

# The longest axis that is summed directly. That costs its length squared, but its small graph
# compiles much faster.
_LONGEST_BLOCK = 32

# PyTensor's cache of compiled loops does not see their code.
_VERSION = zlib.crc32(Path(__file__).read_bytes())


def sum_before(x: TensorVariable, size: int) -> TensorVariable:
    """For each place on the last axis, which has the given size, the sum of all before it."""
    if size <= _LONGEST_BLOCK:
        return pt.switch(np.tri(size, k=-1, dtype=bool), x[..., None, :], 0.0).sum(axis=-1)
    return prepend(0.0, pt.cumsum(x[..., :-1], axis=-1))


def log_sum_before(x: TensorVariable, size: int, first: float = LOG_ZERO) -> TensorVariable:
    """ln(e^first + `sum_before` (e^x)), for terms no smaller than `LOG_ZERO`."""
    return LogSumBefore(float(first))(with_last_axes(x, size))


class _ByRow(WithPullback, Op):
    """Takes float64 tensors of one shape, and gives another."""

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1][:1]


class LogSumBefore(_ByRow):
    __props__ = ("first",)

    def __init__(self, first: float) -> None:
        self.first = first

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: Any) -> None:
        outputs[0][0] = _accumulate(inputs[0], self.first)

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[TensorVariable]:
        return [LogSumBeforeGradient()(*inputs, *outputs, gradients[0].astype("float64"))]

    def spelled_out(self, x: TensorVariable) -> TensorVariable:
        return log_add(_in_blocks(x, length(x)), pt.constant(np.float64(self.first)))


class LogSumBeforeGradient(_ByRow):
    """Σ g[i] e^(x[j] - y[i]) over i > j, from the terms x, their sums y and the gradient g of y."""

    __props__ = ()

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: Any) -> None:
        x, y, gradient = inputs
        with np.errstate(all="ignore"):
            by_sign = np.log(np.maximum([gradient, -gradient], 0)) - y
            parts = np.exp(x + _accumulate(by_sign[..., ::-1], -np.inf)[..., ::-1])
            outputs[0][0] = parts[0] - parts[1]

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[TensorVariable]:
        copies = [x.copy() for x in inputs]  # So that y does not count as a function of x.
        return pt.grad(None, copies, known_grads={self.spelled_out(*copies): gradients[0]})

    def spelled_out(
        self, x: TensorVariable, y: TensorVariable, gradient: TensorVariable
    ) -> TensorVariable:
        earlier = np.tri(length(x), k=-1, dtype=bool)
        shares = pt.exp(pt.switch(earlier, x[..., None, :] - y[..., None], LOG_ZERO))
        return (gradient[..., None] * shares).sum(axis=-2)


def _accumulate(x: NDArray, first: float) -> NDArray:
    terms = np.empty(x.shape)
    terms[..., 0], terms[..., 1:] = first, x[..., :-1]
    with np.errstate(invalid="ignore"):
        return np.logaddexp.accumulate(terms, axis=-1, out=terms)


@register_vectorize(_ByRow)
def _with_batch_axes(op: _ByRow, node: Apply, *inputs: TensorVariable) -> Apply:
    size = length(node.inputs[0])
    return op.make_node(*(with_last_axes(x, size) for x in pt.broadcast_arrays(*inputs)))


@register_funcify_default_op_cache_key(LogSumBefore)
def _sums_in_numba(op: LogSumBefore, **_: Any) -> tuple[Any, int]:
    first = op.first

    @numba_njit(fastmath=False, error_model="numpy")
    def sums(x: NDArray) -> NDArray:
        y = np.empty(x.shape)
        for row in np.ndindex(x.shape[:-1]):
            terms, out, shift, total = x[row], y[row], first, 1.0
            for index in range(len(terms)):
                out[index] = shift + math.log(total)
                if terms[index] > shift:
                    shift, total = terms[index], 1 + total * math.exp(shift - terms[index])
                else:
                    total += math.exp(terms[index] - shift)
        return y

    return sums, _VERSION


@register_funcify_default_op_cache_key(LogSumBeforeGradient)
def _gradient_in_numba(op: LogSumBeforeGradient, **_: Any) -> tuple[Any, int]:
    @numba_njit(fastmath=False, error_model="numpy")
    def gradient_of_terms(x: NDArray, y: NDArray, gradient: NDArray) -> NDArray:
        result = np.empty(x.shape)
        for row in np.ndindex(x.shape[:-1]):
            terms, sums, given, out, later = x[row], y[row], gradient[row], result[row], 0.0
            out[-1] = 0
            for index in range(len(terms) - 1, 0, -1):
                # Each sum hands its gradient on to its last term and to the sum before, by share.
                later += given[index]
                out[index - 1] = later * math.exp(terms[index - 1] - sums[index])
                later *= math.exp(sums[index - 1] - sums[index])
        return result

    return gradient_of_terms, _VERSION


@node_rewriter([_ByRow])
def _spell_out(_: Any, node: Apply) -> list[TensorVariable]:
    return [node.op.spelled_out(*node.inputs)]


optdb.register("spell_out_log_sums", in2out(_spell_out), "jax", position=0.5)


def _in_blocks(x: TensorVariable, size: int) -> TensorVariable:
    """A long axis is summed in blocks, and then the blocks' totals are."""
    if size <= _LONGEST_BLOCK:
        return _log_sum(pt.switch(np.tri(size, k=-1, dtype=bool), x[..., None, :], LOG_ZERO))
    block = min(math.isqrt(size), _LONGEST_BLOCK)
    n_blocks = math.ceil(size / block)
    # The last block is filled up with repeats, whose sums are dropped again below.
    blocks = x[..., np.minimum(np.arange(n_blocks * block), size - 1).reshape(n_blocks, block)]
    earlier_blocks = _in_blocks(_log_sum(blocks), n_blocks)
    sums = log_add(earlier_blocks[..., None], _in_blocks(blocks, block))
    return sums.reshape((*static_shape(x)[:-1], n_blocks * block))[..., :size]


def _log_sum(terms: TensorVariable) -> TensorVariable:
    shift = disconnected_grad(terms.max(axis=-1))
    # The sum is at least 1. SMALLEST only stops PyTensor from seeing it and shifting once more.
    return shift + pt.log(pt.exp(terms - shift[..., None]).sum(axis=-1) + SMALLEST)
