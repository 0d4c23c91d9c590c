"""A model's log density as C functions of one vector, on PyMC's unconstrained scale."""

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pymc.blocking import PointType
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import NullType, NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba import NumbaLinker
from pytensor.tensor import TensorVariable

from .._support.caching import c_function
from .._support.pytensor_internals import numba_function_of
from ..process.evaluation import numpy_function
from ..process.parameters import is_random
from ..process.shapes import length
from .structure import Structure, is_continuous

# Of more vectors than the first number, those up to the second in length are joined as scalars.
_MOST_JOINED, _SHORT = 32, 4

# The arguments are the point, the data, a power, and room for the results.
_DOUBLES = numba.types.CPointer(numba.float64)
_SIGNATURE = numba.void(_DOUBLES, _DOUBLES, numba.float64, _DOUBLES)
_Function = ctypes.CFUNCTYPE(
    None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p
)


class Coordinates(NamedTuple):
    """Other coordinates for some of a model's value variables, which then stand for the new ones.

    `values` has the model's own in terms of those, and `log_jacobian` is that of this map.
    """

    values: dict[TensorVariable, TensorVariable]
    log_jacobian: TensorVariable


class ModelDensity:
    """Two functions, whose results both begin with the log prior and the log likelihood.

    After those, `value` gives the arguments of each stepwise term, unless its power is 0.
    `gradient` gives the derivatives of prior + power × likelihood by the smooth coordinates.

    Parameters
    ----------
    point
        It gives the variables' shapes.
    events
        Continuous variables to treat as ages, beside those of abrupt events.
    compile_kwargs
        With a mode other than Numba's, the functions call back into Python, which is slow.
    data, key
        Shared scalars and vectors that stay inputs, and what to keep the functions on disk under.
        Other shared variables count with their present values.
    coordinates
        Those of the vector, where they are not PyMC's.

    Attributes
    ----------
    places
        The coordinates of each free variable. The first `n_smooth` of all have a gradient.
    integer
        Whether each coordinate is an integer.
    lengths
        For each stepwise term, those of its origin age and of the fields of its `Steps`.
    n_kinds
        For each stepwise term, the number of kinds in its history.
    lacks_gradient
        Whether compiling `gradient` has found a smooth coordinate that has none.
    """

    lacks_gradient, _coordinates = False, None

    def __init__(
        self,
        structure: Structure,
        point: PointType,
        *,
        events: Sequence[TensorVariable] = (),
        compile_kwargs: dict[str, Any] | None = None,
        data: Sequence[SharedVariable] = (),
        key: Any = None,
        coordinates: Coordinates | None = None,
    ) -> None:
        self.structure, model = structure, structure.model
        self._compile_kwargs, self._data, self._key = compile_kwargs or {}, list(data), key
        self._coordinates = coordinates
        self.ages = list(dict.fromkeys([*structure.ages, *events]))
        rough = {*self.ages, *(x for scan in structure.scans for x in scan)}
        self._smooth = [x for x in model.free_RVs if is_continuous(x) and x not in rough]
        self.places: dict[TensorVariable, NDArray] = {}
        self.size = self.n_smooth = 0
        for variable in sorted(model.free_RVs, key=lambda x: x not in self._smooth):
            shape = np.shape(point[model.rvs_to_values[variable].name])
            self.places[variable] = self.size + np.arange(math.prod(shape)).reshape(shape)
            self.size += math.prod(shape)
            self.n_smooth += math.prod(shape) * (variable in self._smooth)
        self.integer = np.zeros(self.size, bool)
        for variable, at in self.places.items():
            self.integer[at] = not is_continuous(variable)
        self._values = [(model.rvs_to_values[x], at) for x, at in self.places.items()]
        self._stepwise = structure.stepwise_terms()
        self.lengths = [node.op.sizes for node in self._stepwise]
        self.n_kinds = [len(node.op.steps(node).ages) for node in self._stepwise]
        self.n_results = 2 + max(self.size, sum(map(sum, self.lengths)))
        self._frozen: dict[SharedVariable, NDArray] = {}
        self._errors: list[BaseException] = []

    def vector_of(self, point: PointType) -> NDArray:
        return np.concatenate([point[x.name] for x, _ in self._values], axis=None, dtype=float)

    def point_of(self, vector: NDArray) -> PointType:
        """The values of the variables. Any leading axes are kept."""
        return {x.name: np.asarray(vector[..., at], x.dtype) for x, at in self._values}

    def data(self) -> NDArray:
        """The present data, as the functions take them."""
        values = [np.ravel(x.get_value(borrow=True)) for x in self._data]
        if len(values) > 1:  # They begin with the edges of each.
            values.insert(0, len(values) + 1 + np.cumsum([0, *map(len, values)]))
        return np.concatenate([[sum(map(len, values))], *values], dtype=float)

    def tables(self) -> list[tuple[Any, NDArray]]:
        """The operation of each stepwise term, and the table of its present tree."""
        pairs = zip(self._tables(), self._stepwise, strict=True) if self._stepwise else ()
        return [(node.op, data[node.op.buffer_size :]) for data, node in pairs]

    def refreshed(self, point: PointType) -> "ModelDensity":
        """Return this density, or after `pm.set_data` a new one that has those data as inputs."""
        same = partial(np.array_equal, equal_nan=True)
        changed = [x for x, then in self._frozen.items() if not same(x.get_value(), then)]
        if not changed:
            return self
        data = [*self._data, *(x for x in changed if x.ndim <= 1)]
        return ModelDensity(self.structure, point, compile_kwargs=self._compile_kwargs, data=data)

    def evaluator(self, data: NDArray, gradient: bool = False) -> Callable[[NDArray], NDArray]:
        """Wrap `value` or `gradient` for Python, at a power of 1, with a row for each point."""
        function = _Function((self.gradient if gradient else self.value)[0])

        def evaluate(points: NDArray) -> NDArray:
            points = np.ascontiguousarray(points, dtype=float)
            results = np.full((len(points), self.n_results), np.nan)
            source, target, given = points.ctypes.data, results.ctypes.data, data.ctypes.data
            for row in range(len(points)):
                function(source + 8 * row * self.size, given, 1, target + 8 * row * self.n_results)
            self.raise_errors()
            return results

        return evaluate

    def raise_errors(self) -> None:
        """A call back into Python cannot raise an interrupt itself."""
        if self._errors:
            error, self._errors[:] = self._errors[0], []
            raise error

    @cached_property
    def value(self) -> tuple[int, Any]:
        """The function's address, and what keeps it alive."""
        return self._compiled("value", self._value_graph)

    @cached_property
    def gradient(self) -> tuple[int, Any]:
        return self._compiled("gradient", self._gradient_graph)

    def __getstate__(self) -> dict[str, Any]:
        """Another process compiles again, since addresses mean nothing there."""
        compiled = "value", "gradient", "_tables"
        return {name: x for name, x in vars(self).items() if name not in compiled}

    @cached_property
    def _tables(self) -> Callable:
        return numpy_function([], [node.inputs[0] for node in self._stepwise])

    @cached_property
    def _terms(self) -> list[TensorVariable]:
        model, likelihood = self.structure.model, self.structure.likelihood
        priors = [x for x in (*model.free_RVs, *model.potentials) if x not in likelihood]
        terms = (model.logp(x) if x else pt.constant(0.0) for x in (priors, likelihood))
        prior, of_data = (x.astype("float64") for x in terms)
        if self._coordinates is None:
            return [prior, of_data]
        # The new coordinates are put in by way of copies, or they would be replaced in turn.
        new = self._coordinates.values
        copies = {x: x.type() for x in new}
        detached = graph_replace([prior, of_data], copies, strict=False)
        prior, of_data = graph_replace(detached, {copies[x]: new[x] for x in new}, strict=False)
        return [prior + self._coordinates.log_jacobian, of_data]

    def _value_graph(self, power: TensorVariable) -> list[TensorVariable]:
        fields = [pt.atleast_1d(x) for node in self._stepwise for x in node.op.arguments(node)]
        fields = [x for x in fields if length(x)] or [pt.constant(np.zeros(0))]
        return [*self._terms, *self.structure.model.replace_rvs_by_values([_joined(fields)])]

    def _gradient_graph(self, power: TensorVariable) -> list[TensorVariable]:
        prior, likelihood = rewrite_pregrad(self._terms)
        values = [self.structure.model.rvs_to_values[x] for x in self._smooth]
        total = prior + power * likelihood
        try:
            found = pt.grad(total, values, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            # 0 stands for one that does not exist. NUTS then leaves that coordinate to other moves.
            found, self.lacks_gradient = [_derivative(total, x) for x in values], True
        return [prior, likelihood, pt.concatenate([x.ravel() for x in found]).astype("float64")]

    def _compiled(self, name: str, graph: Callable) -> tuple[int, Any]:
        def function(**options: Any) -> Any:
            vector, data = pt.tensor(shape=(self.size,), dtype="float64"), pt.dvector()
            outputs = self._of_inputs(graph(power := pt.dscalar()), vector, data)
            if options["mode"] == "NUMBA" and is_random(outputs):
                raise NotImplementedError("Only PyTensor can update a random generator.")
            options = self._compile_kwargs | options | {"on_unused_input": "ignore"}
            return compile_function([vector, data, power], outputs, **options)

        def native() -> Callable:
            return _native(numba_function_of(function(mode="NUMBA")), self.size, name == "gradient")

        mode = self._compile_kwargs.get("mode")
        if mode is None or isinstance(get_mode(mode).linker, NumbaLinker):
            try:
                return c_function(self._key and (self._key, name), _SIGNATURE, native)
            except (numba.NumbaError, NotImplementedError):
                mode = pytensor.config.mode
        callback = _through_python(function(mode=get_mode(mode)), self.size, self._errors)
        return ctypes.cast(callback, ctypes.c_void_p).value or 0, callback

    def _of_inputs(
        self, outputs: list[TensorVariable], vector: TensorVariable, data: TensorVariable
    ) -> list[TensorVariable]:
        replacements = {}
        for value, at in self._values:
            first = int(at.min(initial=self.size))
            part = vector[first : first + at.size].reshape(at.shape) if at.ndim else vector[first]
            replacements[value] = value.type.filter_variable(part.astype(value.dtype))
        for x in _shared_tensors(outputs):
            if x not in self._data:
                self._frozen[x] = x.get_value()
                replacements[x] = x.type.filter_variable(pt.constant(self._frozen[x]))
                continue
            start, stop = (data[self._data.index(x) + k].astype("int64") for k in range(2))
            part = data[start:stop] if len(self._data) > 1 else data
            replacements[x] = x.type.filter_variable((part if x.ndim else part[0]).astype(x.dtype))
        return graph_replace(outputs, replacements, strict=False)


def starting_point(model: Model) -> PointType:
    """Each variable's usual starting value on the sampler's scale, found without compiling."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return model.initial_point(random_seed=0)


def unconstrained(model: Model, variables: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Free variables on the sampler's scale."""
    pairs = ((x, model.rvs_to_transforms[x]) for x in variables)
    return [x if scale is None else scale.forward(x, *x.owner.inputs) for x, scale in pairs]


def _shared_tensors(outputs: Sequence[TensorVariable]) -> list[SharedVariable]:
    """List a graph's shared tensors, such as those of `pm.Data` and the lengths of dimensions."""
    found = (x for x in graph_inputs(outputs) if isinstance(x, SharedVariable))
    return [x for x in found if isinstance(x, TensorVariable)]


def _joined(vectors: list[TensorVariable]) -> TensorVariable:
    """Concatenate vectors. Numba takes minutes over `pt.concatenate` of hundreds of them."""
    if len(vectors) <= _MOST_JOINED:
        return pt.concatenate(vectors)
    parts = []
    for is_short, group in groupby(vectors, lambda x: length(x) <= _SHORT):
        run = list(group)
        parts += [pt.stack([x[k] for x in run for k in range(length(x))])] if is_short else run
    return pt.concatenate(parts)


def _derivative(total: TensorVariable, value: TensorVariable) -> TensorVariable:
    """The derivative by one variable, or zeros if it has none."""
    try:
        found = pt.grad(total, value, disconnected_inputs="ignore", null_gradients="return")
    except NotImplementedError:
        return pt.zeros_like(value)
    return pt.zeros_like(value) if isinstance(found.type, NullType) else found


def _native(function: Any, size: int, always: bool) -> Callable:
    def density(point: Any, data: Any, power: float, results: Any) -> None:
        try:
            given = numba.carray(data, int(data[0]) + 1)[1:]
            prior, likelihood, rest = function(numba.carray(point, size), given, np.asarray(power))
        except Exception:
            results[0] = -np.inf
            return
        results[0], results[1] = prior.item(), likelihood.item()
        for index in range(len(rest) if always or power else 0):
            results[2 + index] = rest[index]

    return density


def _through_python(function: Any, size: int, errors: list[BaseException]) -> Any:
    lock = threading.Lock()  # A function keeps its values in itself, and chains may be threads.

    def array(address: int, number: int) -> NDArray:
        return np.frombuffer((ctypes.c_double * number).from_address(address))

    def density(point: int, data: int, power: float, results: int) -> None:
        array(results, 1)[0] = -np.inf
        if errors:
            return
        try:
            given = array(data, int(array(data, 1)[0]) + 1)[1:]
            with lock, np.errstate(all="ignore"):
                found = np.concatenate(function(array(point, size), given, power), axis=None)
            array(results, len(found))[:] = found
        except (ArithmeticError, IndexError, ValueError):
            pass
        except BaseException as error:
            errors.append(error)

    return _Function(density)
