"""A model's log density as a function of one flat vector: event ages first, then the rest."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pymc.blocking import DictToArrayBijection, PointType, RaveledVars
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import join_nonshared_inputs, make_shared_replacements, rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable
from scipy.optimize import minimize

Vector = NDArray[np.float64]


class Target:
    """The density, on PyMC's unconstrained scale, of the ages and of all that has a gradient.

    Other variables, such as discrete ones, keep the values of the last point that was `read`.
    A mode without rewrites needs ``rewrite=False``: PyMC's first ones alone leave NaN gradients.
    """

    def __init__(
        self,
        model: Model,
        ages: list[TensorVariable],
        point: PointType,
        compile_kwargs: dict[str, Any],
        rewrite: bool = True,
    ) -> None:
        logp = rewrite_pregrad(model.logp()) if rewrite else model.logp()
        rest = [x for x in model.continuous_value_vars if x not in ages and _has_gradient(logp, x)]
        variables = ages + rest
        self.names = [variable.name for variable in variables]
        self.n_ages = sum(np.size(point[age.name]) for age in ages)
        self._layout = self._ravel(point).point_map_info

        self._point, self._variables, self._rest = point, variables, rest
        self._compile_kwargs = compile_kwargs
        self._shared = make_shared_replacements(point, variables, model)
        self._held = {variable.name: holder for variable, holder in self._shared.items()}
        self._value = self.compile([logp])
        self._with_gradient = self.compile([logp, self.gradient_of(logp)]) if rest else None

    def gradient_of(self, scalar: TensorVariable) -> TensorVariable:
        """In all but the ages, as one vector."""
        parts = pt.grad(scalar, self._rest, disconnected_inputs="ignore")
        return pt.concatenate([part.ravel() for part in parts])

    def compile(self, outputs: list[TensorVariable], **kwargs: Any) -> Any:
        """Tensors of the model's value variables, as a function of the vector."""
        outputs, vector = join_nonshared_inputs(self._point, outputs, self._variables, self._shared)
        kwargs = self._compile_kwargs | {"on_unused_input": "ignore"} | kwargs
        function = compile_function([vector], outputs, **kwargs)
        function.trust_input = True
        with np.errstate(all="ignore"):
            # Numba compiles at the first call, which would otherwise be in each chain's process.
            function(self._ravel(self._point).data)
        return function

    def read(self, point: PointType) -> Vector:
        """The vector of a point."""
        for name in self._held:
            self.hold(name, point[name])
        return self._ravel(point).data

    def write(self, vector: Vector, point: PointType) -> PointType:
        """The point with the vector's values."""
        return DictToArrayBijection.rmap(RaveledVars(vector, self._layout), start_point=point)

    def __call__(self, vector: Vector) -> float:
        value = float(self._value(vector)[0])
        return value if np.isfinite(value) else -np.inf

    def with_gradient(self, vector: Vector) -> tuple[float, Vector]:
        """The density, and its gradient in all but the ages. There must be some such variable."""
        assert self._with_gradient is not None
        return self._with_gradient(vector)

    def indices(self, name: str) -> NDArray:
        """Where a variable lies in the vector."""
        sizes = [size for _, _, size, _ in self._layout]
        place = self.names.index(name)
        return sum(sizes[:place]) + np.arange(sizes[place])

    def hold(self, name: str, value: Any) -> None:
        """Set a variable that is not in the vector."""
        self._held[name].set_value(np.asarray(value), borrow=True)

    def optimise_rest(self, start: Vector, scale: Vector, effort: int) -> tuple[Vector, float]:
        """Climb for about `effort` evaluations with the ages held. Return the best point seen."""
        best, best_value = start, self(start)
        with_gradient = self._with_gradient
        if with_gradient is None or best_value == -np.inf:
            return best, best_value
        n_ages, first_value = self.n_ages, best_value

        def loss(steps: Vector) -> tuple[float, Vector]:
            nonlocal best, best_value
            vector = start.copy()
            vector[n_ages:] += scale[n_ages:] * steps
            value, gradient = with_gradient(vector)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return 1e10, np.zeros_like(steps)
            if value > best_value:
                best, best_value = vector, float(value)
            return first_value - value, -gradient * scale[n_ages:]

        options = {"maxfun": effort, "gtol": 0.05, "ftol": 1e-3}
        minimize(loss, np.zeros(len(start) - n_ages), jac=True, method="L-BFGS-B", options=options)
        return best, best_value

    def curvature(self, vector: Vector, scale: Vector) -> NDArray:
        """Minus the Hessian of the parameters with a gradient, in units of their scale."""
        with_gradient, units = self._with_gradient, scale[self.n_ages :]
        if with_gradient is None:
            return np.zeros((0, 0))
        steps = 0.05 * np.diag(scale)[self.n_ages :]
        rows = [with_gradient(vector - step)[1] - with_gradient(vector + step)[1] for step in steps]
        matrix = np.array(rows) * units / 0.1
        return (matrix + matrix.T) / 2 if np.isfinite(matrix).all() else np.eye(len(units))

    def _ravel(self, point: PointType) -> RaveledVars:
        return DictToArrayBijection.map({name: point[name] for name in self.names})


def _has_gradient(logp: TensorVariable, variable: TensorVariable) -> bool:
    try:
        pt.grad(logp, variable)
    except (NotImplementedError, NullTypeGradError):
        return False
    return True
