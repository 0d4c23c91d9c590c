"""Evaluating the process's graphs on large arrays without compiling them."""

import threading
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import (
    MergeOptimizer,
    SequentialGraphRewriter,
    in2out,
    node_rewriter,
)
from pytensor.link.vm import VMLinker
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable

from .._support.compat import inner_graph

_MOST_OPERANDS = 16
_FOR_LOOPS = Mode(VMLinker(use_cloop=False, c_thunks=False), optimizer=None)


@node_rewriter([pt.clip, pt.softplus, pt.second])
def _to_ufuncs(_: Any, node: Apply) -> list[TensorVariable]:
    """Replace the operations that an uncompiled graph evaluates one element at a time."""
    x, *others = node.inputs
    if node.op == pt.clip:
        return [pt.minimum(pt.maximum(x, others[0]), others[1])]
    if node.op == pt.second:
        return [pt.switch(pt.eq(x, x), others[0], others[0])]
    return [pt.maximum(x, 0.0) + pt.log1p(pt.exp(-pt.abs(x)))]


@node_rewriter([pt.add, pt.mul])
def _few_operands(_: Any, node: Apply) -> list[TensorVariable] | None:
    """NumPy takes at most 32 operands, and a model's log density sums all of its terms at once."""
    if len(node.inputs) <= _MOST_OPERANDS:
        return None
    starts = range(0, len(node.inputs), _MOST_OPERANDS)
    parts = [node.inputs[first : first + _MOST_OPERANDS] for first in starts]
    return [reduce(node.op, (node.op(*x) if len(x) > 1 else x[0] for x in parts))]


@node_rewriter([Scan])
def _uncompiled_loop(_: Any, node: Apply) -> list[TensorVariable] | None:
    """A loop compiles its body whatever the mode of its function, unless it has its own."""
    if node.op.mode is not None:
        return None
    body = FunctionGraph(*inner_graph(node.op), clone=True)
    in2out(_to_ufuncs, _few_operands).rewrite(body)
    loop = Scan(body.inputs, body.outputs, node.op.info, mode=_FOR_LOOPS)
    return loop(*node.inputs, return_list=True)


_WITH_NUMPY = Mode(
    "py",
    SequentialGraphRewriter(MergeOptimizer(), in2out(_to_ufuncs, _few_operands, _uncompiled_loop)),
)


def numpy_function(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> Callable[..., list[NDArray]]:
    """A function that runs the graph with NumPy."""
    function = pytensor.function(
        list(inputs), list(outputs), mode=_WITH_NUMPY, on_unused_input="ignore"
    )
    lock = threading.Lock()  # A function keeps its values in itself, and may be shared.

    def call(*values: Any) -> list[NDArray]:
        with lock, np.errstate(all="ignore"):
            return function(*values)

    return call
