"""A model's prior times likelihood, as a density over one vector of real numbers."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pymc import Model
from pymc.logprob.transforms import CircularTransform
from pymc.pytensorf import compile as compile_function
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from ...sampling.density import unconstrained
from ...sampling.draw_function import DrawFunction
from ..draws import free_draws
from .normalisation import log_prior_correction


class JointDensity:
    """The density on PyMC's unconstrained scale. Its integral is the evidence.

    A discrete value is spread evenly over the unit interval around it, which keeps that integral.

    Attributes
    ----------
    columns
        For each free variable, where its values lie in the vector, in their own shape.
    discrete
        The columns that hold discrete variables.
    """

    def __init__(self, model: Model) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variables: its evidence is its likelihood.")
        self.model = model
        self._correction = log_prior_correction(model)
        shapes = model.eval_rv_shapes()
        self.columns: dict[TensorVariable, NDArray] = {}
        self.names: list[str] = []
        for variable in model.free_RVs:
            shape = shapes[model.rvs_to_values[variable].name]
            size = int(np.prod(shape))
            self.columns[variable] = (len(self.names) + np.arange(size)).reshape(shape)
            self.names += [variable.name] * size
        whole = [at.ravel() for x, at in self.columns.items() if not x.dtype.startswith("float")]
        self.discrete = np.concatenate([np.zeros(0, int), *whole])

    def read(self, posterior: xr.Dataset, rng: np.random.Generator) -> NDArray:
        """The draws as (chain, draw, column)."""
        model = self.model
        pairs = zip(model.free_RVs, free_draws(model, posterior), strict=True)
        draws = [values.astype(variable.dtype) for variable, values in pairs]
        try:
            parts = DrawFunction(model, unconstrained(model, model.free_RVs))(draws)
            points = np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float)
            points = points.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
        except TypeError:
            points = np.zeros(0)
        if points.shape[-1] != len(self.names):
            raise ValueError("The draws do not have this model's shapes. Are they from it?")
        points[..., self.discrete] += rng.uniform(-0.5, 0.5, points[..., self.discrete].shape)
        return points

    def __call__(self, points: NDArray) -> NDArray:
        """The log density at each row."""
        function = self._function
        values = np.array([float(function(point)) for point in np.ascontiguousarray(points)])
        return np.where(np.isfinite(values), values + self._correction, -np.inf)

    @cached_property
    def _function(self) -> Any:
        model, vector = self.model, pt.tensor("vector", shape=(len(self.names),), dtype="float64")
        logp, replacements = model.logp(), {}
        for variable, columns in self.columns.items():
            value = model.rvs_to_values[variable]
            first = int(columns.min(initial=len(self.names)))
            part = vector[first : first + columns.size].reshape(columns.shape)
            if not value.dtype.startswith("float"):
                part = pt.round(part)
            if isinstance(model.rvs_to_transforms[variable], CircularTransform):
                logp = pt.switch((abs(part) <= np.pi).all(), logp, -np.inf)  # One turn only.
            replacements[value] = value.type.filter_variable(part.astype(value.dtype))
        function = compile_function([vector], graph_replace(logp, replacements, strict=False))
        function.trust_input = True
        return function
