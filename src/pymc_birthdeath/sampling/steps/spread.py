"""The shape of the posterior of the parameters that have a gradient, near one point."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .target import Target, Vector


@dataclass(frozen=True)
class Spread:
    """A square root of the covariance that the curvature implies, and its inverse.

    `log_volume` is the log determinant of `expand`.
    """

    expand: NDArray
    standardize: NDArray
    log_volume: float

    @classmethod
    def at(cls, target: Target, vector: Vector, scale: Vector) -> "Spread":
        """Measure it, with two gradients for each parameter."""
        units = scale[target.n_ages :]
        curvatures, axes = np.linalg.eigh(target.curvature(vector, scale))
        sizes = np.clip(curvatures, 1e-3, None) ** -0.5
        return cls(
            expand=units[:, None] * (axes * sizes) @ axes.T,
            standardize=(axes / sizes) @ axes.T / units,
            log_volume=np.log(sizes).sum() + np.log(units).sum(),
        )
