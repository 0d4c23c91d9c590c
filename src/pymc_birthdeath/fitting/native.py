"""A model's log density and gradient as a C function for nutpie.

nutpie's own function holds addresses, so each process would compile it again, for seconds. This one
can get the tree through its last argument, and then is kept on disk.
"""

import ctypes
import dataclasses
import math
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from ..caching import c_function
from ..pytensor_internals import numba_function_of
from ..sampling.density import as_constant, shared_tensors
from ..sampling.gaps import PriorMap

POINT = "point"

# How nutpie calls a C function is not public, so this has been checked for these versions only.
# Others call it through Python, which is slower.
_CHECKED_NUTPIE = ("0.16.",)

_DOUBLES = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.int64(numba.uint64, _DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES)
_Callback = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


class NativeDensity:
    """That of a model whose shared variables count with their present values, but for `data`.

    The `repr` of any key must tell the model from every other that this package can build.
    """

    def __init__(
        self, key: Any, model: pm.Model, data: TensorVariable | None, shapes: list[tuple[int, ...]]
    ) -> None:
        self._address, self._owner = c_function(
            key and (key, shapes), _SIGNATURE, lambda: _define(model, data, shapes)
        )

    def for_nutpie(self, data: NDArray, centre: NDArray, prior: PriorMap | None = None) -> Any:
        """What `nutpie.sample` takes. It records only `POINT`.

        Chains start from draws of the `prior`, or else near the centre.
        """
        import nutpie.compile_pymc  # Slow to import, and only sampling needs it.

        heights = partial(self.log_densities, data)
        data, size = np.r_[len(data), data], len(centre)

        def start(seed: int) -> NDArray:
            rng = np.random.default_rng(seed)
            drawn = None if prior is None else prior.scattered(heights, rng)
            return centre + rng.uniform(-1, 1, size) if drawn is None else drawn

        if prior is not None:
            start(0)  # The prior is drawn from here, and not in the threads of the chains.

        if not version("nutpie").startswith(_CHECKED_NUTPIE):
            return _through_python(partial(self._evaluate, data), size, start)
        kind = nutpie.compile_pymc.CompiledPyMCModel
        copy = ctypes.cast(_copy, ctypes.c_void_p).value
        fields = dict.fromkeys(field.name for field in dataclasses.fields(kind)) | {
            "compiled_logp_func": SimpleNamespace(address=self._address, owner=self._owner),
            "compiled_expand_func": SimpleNamespace(address=copy),
            "initial_point_func": start,
            "user_data": data,
            "n_expanded": size,
            "shape_info": ([POINT], [slice(0, size)], [(size,)]),
            "_n_dim": size,
            "_shapes": {POINT: (size,)},
            "_coords": {},
        }
        return kind(**fields)

    def log_densities(self, data: NDArray, points: NDArray) -> NDArray:
        """The log density at each row of points."""
        data = np.r_[len(data), data]
        return np.array([self._evaluate(data, point)[0] for point in points])

    def _evaluate(self, data: NDArray, point: NDArray) -> tuple[float, NDArray]:
        """The log density and its gradient, for Python."""
        arrays = np.ascontiguousarray(point), np.zeros(len(point)), np.zeros(1), data
        failed = _Callback(self._address)(len(point), *(x.ctypes.data for x in arrays))
        return -np.inf if failed else arrays[2][0], arrays[1]


def _through_python(evaluate: Callable, size: int, start: Callable[[int], NDArray]) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        size,
        lambda: evaluate,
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


def _define(
    model: pm.Model, data: TensorVariable | None, shapes: list[tuple[int, ...]]
) -> Callable:
    stops = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    point, given = pt.vector(shape=(stops[-1],), dtype="float64"), pt.dvector()
    replacements = {}
    for value, shape, stop in zip(model.value_vars, shapes, stops, strict=True):
        part = point[stop - math.prod(shape) : stop].reshape(shape) if shape else point[stop - 1]
        replacements[value] = value.type.filter_variable(part.astype(value.dtype))
    logp = rewrite_pregrad(model.logp())
    gradient = pt.concatenate([x.ravel() for x in pt.grad(logp, model.value_vars)])
    for x in shared_tensors([logp, gradient]):
        replacements[x] = given if x is data else as_constant(x)
    outputs = graph_replace([logp, gradient], replacements)
    function = numba_function_of(
        compile_function([point, given], outputs, mode="NUMBA", on_unused_input="ignore")
    )

    def density(size: Any, point: Any, gradient: Any, value: Any, data: Any) -> int:
        """nutpie takes a result above 0 for a divergence."""
        try:
            tree_data = numba.carray(data, int(data[0]) + 1)[1:]
            logp, found = function(numba.carray(point, size), tree_data)
        except Exception:
            return 1
        value[0] = total = logp.item()
        for index in range(size):
            gradient[index] = found[index]
            total += found[index]
        return 0 if math.isfinite(total) else 4

    return density
