"""All uses of PyTensor's private interfaces. `pyproject.toml` bounds its version."""

from collections.abc import Callable
from typing import Any

from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import (
    numba_njit,
    register_funcify_and_cache_key,
    register_funcify_default_op_cache_key,
)

__all__ = [
    "numba_njit",
    "register_funcify_and_cache_key",
    "register_funcify_default_op_cache_key",
]

# A decorator for the function that gives an operation its batched form.
register_vectorize = _vectorize_node.register


def numba_function_of(function: Any) -> Callable:
    """The Numba function inside a PyTensor function that was compiled in the mode "NUMBA"."""
    return function.vm.jit_fn


def function_from_source(source: str, name: str, names: dict[str, Any]) -> Callable:
    """The Python function that a text defines, in a form that PyTensor can keep on disk."""
    return compile_numba_function_src(source, name, names)


def set_inner_function(op: Any, function: Callable) -> None:
    """Make an `OpFromGraph` run this function, and not one that it would compile itself."""
    op._fn = function
