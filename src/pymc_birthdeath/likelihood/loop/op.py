"""The loop as a PyTensor operation, which also sorts the events and checks their ranges."""

import ctypes
import hashlib
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache
from typing import Any, ClassVar

import llvmlite.binding
import numba
import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from ..._support.caching import SOURCES, c_function
from ..._support.compat import WithPullback
from ..._support.pytensor_internals import (
    function_from_source,
    numba_njit,
    register_funcify_and_cache_key,
)
from ...process.abrupt import ADVICE
from ...process.parameters import known_value
from ...process.shapes import length
from ...process.steps import Steps


class StepwiseDensity(WithPullback, Op):
    """A log density and its derivatives, from a table and the `unknown` arguments.

    The arguments, of these `sizes`, are the origin age and the `Steps.tensors`. `digest` stands
    for the `sources`, so that operations are equal only if their definitions are. With several
    sources, every input has a row for each, and the value is the sum of their log densities.
    """

    __props__ = ("sizes", "unknown", "digest", "n_derivatives")
    known: Sequence[NDArray | None] = ()

    # A subclass's kernel, and how many of the first arguments have derivatives.
    loop: ClassVar[Callable]
    n_smooth: ClassVar[int]

    # Whether the kernel saves time by leaving out the derivatives that a graph does not use.
    is_lazy = False

    # Whether the ages of its steps are those of events, which the sampler may move.
    has_events = True

    def __init__(
        self, sizes: tuple[int, ...], unknown: tuple[int, ...], digest: str, sources: list
    ) -> None:
        self.sizes, self.unknown, self.digest, self.sources = sizes, unknown, digest, sources
        edges = (len(sizes) + np.cumsum([0, *sizes])).tolist()
        self.places, self.buffer_size = [slice(*edges[k : k + 2]) for k in unknown], edges[-1]
        self.n_derivatives = sum(index < self.n_smooth for index in unknown)

    def __str__(self) -> str:
        return type(self).__name__

    @classmethod
    def from_table(
        cls, table: TensorVariable, origin_age: TensorVariable, steps: Steps, source: Any = None
    ) -> TensorVariable:
        """Build the log density. Without the `source` of the table, it has no `definition`."""
        # Each input and output of an operation takes time to compile, so the numbers that are known
        # go before the table, where they fill their places in the loop's buffer.
        arguments = origin_age, *steps.tensors
        known = [known_value(x) for x in arguments]
        sizes = [length(x) if x.ndim else 1 for x in arguments]
        filled = [np.zeros(size) if x is None else x for x, size in zip(known, sizes, strict=True)]
        buffer = np.concatenate([sizes, *filled], axis=None)
        unknown = tuple(index for index, x in enumerate(known) if x is None)
        if source is None:
            load_loop(cls.loop)  # Such a graph may come compiled from the disk, and call it.
            data, digest, sources = pt.concatenate([buffer, table]), "", []
        else:
            data = pt.constant(np.concatenate([buffer, table.data]))
            digest, sources = hashlib.sha256(data.data).hexdigest(), [(source, known)]
        op = cls(tuple(sizes), unknown, digest, sources)
        op.known = known
        return op(data, *(arguments[index] for index in unknown), return_list=True)[0]

    @property
    def n_wanted(self) -> int:
        """The number of arguments up to the last by which the outputs have a derivative."""
        return self.unknown[self.n_derivatives - 1] + 1 if self.n_derivatives else 0

    def arguments(self, node: Apply) -> list[TensorVariable]:
        """All the arguments of a node that `from_table` made, the known ones included."""
        given = iter(node.inputs[1:])
        return [next(given) if x is None else pt.constant(x) for x in self.known]

    def steps(self, node: Apply) -> Steps:
        return Steps.from_tensors(self.arguments(node)[1:])

    def make_node(self, data: TensorVariable, *arguments: TensorVariable) -> Apply:
        derivatives = [x.type() for x in arguments[: self.n_derivatives]]
        return Apply(self, [data, *arguments], [pt.dscalar(), *derivatives])

    def infer_shape(self, *arguments: Any) -> Any:
        return [(), *arguments[-1][1 : 1 + self.n_derivatives]]

    def perform(self, node: Apply, inputs: Sequence[NDArray], outputs: Any) -> None:
        data = np.ascontiguousarray(np.atleast_2d(inputs[0]))
        buffers, loop, total = data[:, : self.buffer_size].copy(), load_loop(self.loop), 0.0
        for place, x in zip(self.places, inputs[1:], strict=True):
            buffers[:, place] = x.reshape(len(data), -1)
        for row, buffer in zip(data, buffers, strict=True):
            total += loop(row.ctypes.data + buffer.nbytes, buffer.ctypes.data, self.n_wanted)
        outputs[0][0] = np.array(total)
        for output, place, x in zip(outputs[1:], self.places, inputs[1:], strict=False):
            output[0] = buffers[:, place].reshape(x.shape).copy()

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        given = {k: x for k, x in enumerate(gradients) if not isinstance(x.type, DisconnectedType)}
        if list(given) == [0]:
            found = [given[0] * derivative for derivative in outputs[1:]]
        else:
            copies = [x.copy() for x in inputs[1:]]
            defined = self.definition(*copies)
            total = sum((defined[k] * gradient).sum() for k, gradient in given.items())
            found = pt.grad(total, copies[: self.n_derivatives], disconnected_inputs="ignore")
        undefined = [grad_undefined(self, k, x, ADVICE) for k, x in enumerate(inputs)]
        return [undefined[0], *found, *undefined[len(outputs) :]]

    def definition(self, *unknown: TensorVariable) -> list[TensorVariable]:
        """The outputs as the expression of the density, and its gradient."""
        copies = [x.copy() for x in unknown]  # One variable may be several of the arguments.
        if len(self.sources) == 1:
            value = self._of_source(self.sources[0], copies)
        else:
            rows = enumerate(self.sources)
            value = pt.add(*(self._of_source(source, [x[k] for x in copies]) for k, source in rows))
        smooth = copies[: self.n_derivatives]
        return [value, *(pt.grad(value, smooth, disconnected_inputs="ignore") if smooth else [])]

    def _of_source(self, source: tuple, unknown: list[TensorVariable]) -> TensorVariable:
        given = iter(unknown)
        origin_age, *fields = (next(given) if x is None else pt.constant(x) for x in source[1])
        return self.expression(source[0], origin_age, Steps.from_tensors(fields))

    @staticmethod
    def expression(source: tuple, origin_age: TensorVariable, steps: Steps) -> TensorVariable:
        """Build the expression that the loop stands for, from the `source` of its table."""
        raise NotImplementedError

    @staticmethod
    def surrogate(table: NDArray) -> tuple[NDArray, float]:
        """A table for the sampler's surrogate, or an empty one, and the number of branchings."""
        raise NotImplementedError


@cache
def load_loop(loop: Callable) -> Any:
    """The loop as a C function. Compiled code that holds its operation needs it loaded."""
    pointer = numba.types.CPointer(numba.float64)
    signature = numba.float64(pointer, pointer, numba.int64)
    address, owner = c_function((loop.__module__,), signature, lambda: loop)
    llvmlite.binding.add_symbol(_symbol(loop), address)
    arguments = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64
    function: Any = ctypes.CFUNCTYPE(ctypes.c_double, *arguments)(address)
    function.owner = owner
    return function


def _symbol(loop: Callable) -> str:
    """The name by which graphs call a loop. As a part of them, each would optimise it again."""
    return f"birthdeath_{'_'.join(loop.__module__.split('.')[-2:])}_{SOURCES[:16]}"


@register_funcify_and_cache_key(StepwiseDensity)
def _in_numba(op: StepwiseDensity, node: Apply, **_: Any) -> tuple[Any, str]:
    """Write `perform` out for these arguments, since Numba has no lists of mixed arrays."""
    load_loop(op.loop)
    symbol = _symbol(op.loop)
    size, several = op.buffer_size, node.inputs[0].ndim == 2
    # For one clade the buffer is a vector, and the loop over rows runs once.
    rows, row, each = ("len(data), ", "k, ", ":, ") if several else ("", "", "")
    checks, body, results = [], [], ["np.asarray(value)"]
    for index, (place, x) in enumerate(zip(op.places, node.inputs[1:], strict=True)):
        first, number, name = place.start, place.stop - place.start, f"x{index}"
        checks.append(f"assert {name}.size == {number}{' * len(data)' * several}")
        if x.ndim > several:
            body.append(f"for i in range({number}): buffer[{row}{first} + i] = {name}[{row}i]")
            results.append(f"buffer[{each}{first}:{place.stop}]")
        else:
            body.append(f"buffer[{row}{first}] = {name}{'[k]' if several else '.item()'}")
            results.append(f"np.asarray(buffer[{each}{first}])")
    body = [
        f"for i in range({size}): buffer[{row}i] = data[{row}i]",
        *body,
        f"table, given = data[{row}{size}:].ctypes.data, buffer[{row}:].ctypes.data",
        f"value += evaluate(table, given, {op.n_wanted})",
    ]
    lines = [
        f"def stepwise_density(data, {', '.join(f'x{k}' for k in range(len(op.places)))}):",
        *checks,
        f"value, buffer = 0.0, np.empty(({rows}{size},))",
        f"for k in range({'len(data)' if several else 1}):",
        *(f"    {line}" for line in body),
        "assert buffer.size",  # Numba could otherwise free the buffer before the call.
        f"return {', '.join(results[: len(node.outputs)])}",
    ]
    source = "\n    ".join(lines)
    signature = numba.float64(numba.uintp, numba.uintp, numba.int64)
    evaluate = numba.types.ExternalFunction(symbol, signature)
    function = function_from_source(source, "stepwise_density", {"np": np, "evaluate": evaluate})
    key = hashlib.sha256(f"{symbol} {source}".encode()).hexdigest()
    return numba_njit(function, fastmath=False), key


@register_specialize
@node_rewriter([StepwiseDensity])
def drop_unused_birth_death_derivatives(fgraph: Any, node: Apply) -> dict | None:
    """Replace a lazy loop by one that ends its outputs with the last that is used."""
    last = max((k for k, x in enumerate(node.outputs) if fgraph.clients[x]), default=0)
    if not node.op.is_lazy or last == node.op.n_derivatives:
        return None
    op = copy(node.op)
    op.n_derivatives = last
    pairs = zip(node.outputs, op(*node.inputs, return_list=True), strict=False)
    return {old: new for old, new in pairs if fgraph.clients[old]}


@node_rewriter([StepwiseDensity])
def _spell_out(_: Any, node: Apply) -> list[TensorVariable]:
    return node.op.definition(*node.inputs[1:])


optdb.register("spell_out_stepwise", in2out(_spell_out), "jax", "pytorch", "mlx", position=0.4)
