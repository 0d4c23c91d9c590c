"""Giving nutpie a model's compiled gradient, which it calls without Python.

nutpie's own function holds addresses, so each process would compile it again, for seconds. That of
`ModelDensity` can get the tree as an argument, and then is kept on disk.
"""

import ctypes
import dataclasses
import math
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from .._support.caching import c_function
from ..sampling.density import ModelDensity
from ..sampling.nuts import call_density

POINT = "point"

# How nutpie calls a C function is not public, so this has been checked for these versions only.
# Others call it through Python, which is slower.
_CHECKED_NUTPIE = ("0.16.",)

_DOUBLES = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES)


def for_nutpie(density: ModelDensity, start: Callable[[int], NDArray]) -> Any:
    """Build what `nutpie.sample` takes. `start` gives a chain's first point from a seed.

    It records only `POINT`, which has the density's coordinates.
    """
    import nutpie.compile_pymc  # Slow to import, and only sampling needs it.

    if not version("nutpie").startswith(_CHECKED_NUTPIE):
        return _through_python(density, start)
    kind, size = nutpie.compile_pymc.CompiledPyMCModel, density.size
    copy = ctypes.cast(_copy, ctypes.c_void_p).value
    fields = dict.fromkeys(field.name for field in dataclasses.fields(kind)) | {
        "compiled_logp_func": SimpleNamespace(address=_adapter()[0], owner=density),
        "compiled_expand_func": SimpleNamespace(address=copy),
        "initial_point_func": start,
        "user_data": np.r_[density.gradient[0], density.data()],
        "n_expanded": size,
        "shape_info": ([POINT], [slice(0, size)], [(size,)]),
        "_n_dim": size,
        "_shapes": {POINT: (size,)},
        "_coords": {},
    }
    return kind(**fields)


def _through_python(density: ModelDensity, start: Callable[[int], NDArray]) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    size, evaluate = density.size, density.evaluator(density.data(), gradient=True)

    def with_gradient(point: NDArray) -> tuple[float, NDArray]:
        [found] = evaluate(point[None])[:, : 2 + size]
        return found[:2].sum() if np.isfinite(found).all() else -np.inf, found[2:]

    return from_pyfunc(
        size,
        lambda: with_gradient,
        lambda *_: lambda point: {POINT: np.array(point)},
        [np.dtype("float64")],
        [(size,)],
        [POINT],
        make_initial_point_fn=start,
    )


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, ctypes.c_uint64, *[ctypes.c_void_p] * 3)
def _copy(size: int, _: int, point: int, recorded: int, __: int) -> int:
    ctypes.memmove(recorded, point, 8 * size)
    return 0


@cache
def _adapter() -> tuple[int, Any]:
    return c_function((__name__,), _SIGNATURE, lambda: _with_nutpie_s_arguments)


def _with_nutpie_s_arguments(size: Any, point: Any, gradient: Any, value: Any, given: Any) -> int:
    """Call the function whose address precedes its data. A result above 0 is a divergence."""
    data, results = numba.carray(given, 2), np.empty(np.int64(size) + 2)
    call_density(np.int64(data[0]), point, data[1:], 1.0, results)
    value[0] = total = results[0] + results[1]
    for index in range(len(results) - 2):
        gradient[index] = results[2 + index]
        total += results[2 + index]
    return 0 if math.isfinite(total) else 4
