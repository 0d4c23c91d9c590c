"""A model's prior times likelihood, as a density over one vector of real numbers."""

import numpy as np
import pytensor
import xarray as xr
from numpy.typing import NDArray
from pymc import Model
from pymc.logprob.transforms import CircularTransform

from ...sampling.density import ModelDensity, starting_point, unconstrained
from ...sampling.draw_function import DrawFunction
from ...sampling.structure import Structure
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

    def __init__(
        self, model: Model, compiled: ModelDensity | None = None, by_gradient: bool = False
    ) -> None:
        """A sampler may have `compiled` the density already, perhaps only with its gradient."""
        if not model.free_RVs:
            raise ValueError("The model has no free variables: its evidence is its likelihood.")
        self.model = model
        self._correction = log_prior_correction(model)
        options = {"mode": "FAST_COMPILE"} if pytensor.config.mode == "FAST_COMPILE" else None
        self._by_gradient = by_gradient
        self._density = compiled or ModelDensity(
            Structure(model), starting_point(model), compile_kwargs=options
        )
        self.columns, self.discrete = self._density.places, np.flatnonzero(self._density.integer)
        self.names = [x.name for x, at in self.columns.items() for _ in range(at.size)]

    def read(self, posterior: xr.Dataset, rng: np.random.Generator) -> NDArray:
        """The draws as (chain, draw, column)."""
        model = self.model
        pairs = zip(model.free_RVs, free_draws(model, posterior), strict=True)
        draws = [values.astype(variable.dtype) for variable, values in pairs]
        try:
            parts = DrawFunction(model, unconstrained(model, list(self.columns)))(draws)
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
        points = np.where(self._density.integer, points.round(), points)
        evaluate = self._density.evaluator(self._density.data(), self._by_gradient)
        values = evaluate(points)[:, :2].sum(axis=1)
        for variable, at in self.columns.items():
            if isinstance(self.model.rvs_to_transforms[variable], CircularTransform):
                values[(abs(points[:, at.ravel()]) > np.pi).any(axis=1)] = -np.inf  # One turn only.
        return np.where(np.isfinite(values), values + self._correction, -np.inf)
