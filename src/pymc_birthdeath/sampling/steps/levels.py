"""The overall level of each rate of a tree's process, as a function of a model's variables."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model, draw
from scipy.linalg import qr

from ...process.parameters import UNCOMPILED
from ...process.timeline import Timeline
from .target import Target, Vector

# A level is the mean log rate at these quantiles of the node ages.
_QUANTILES = np.linspace(0.1, 0.9, 5)

_NEWTON_STEPS = 30
_LONGEST_STEP = 2.0
_TOLERANCE = 1e-10
_PRIOR_DRAWS = 200


class Levels:
    """Of the speciation rate and of the extinction rate."""

    def __init__(self, model: Model, target: Target, timeline: Timeline, ages: NDArray) -> None:
        place = timeline.at(pt.constant(np.quantile(ages, _QUANTILES)))
        rates = timeline.births, timeline.deaths
        self._levels = pt.stack([place.pick(rate.log_mean).mean() for rate in rates])
        [levels] = model.replace_rvs_by_values([self._levels])
        slopes = pt.stack([target.gradient_of(levels[kind]) for kind in range(2)])
        self._function = target.compile([levels, slopes])
        self._n_ages = target.n_ages

    def __call__(self, vector: Vector) -> tuple[Vector, NDArray]:
        """Both levels, and their slopes along each axis of the vector."""
        levels, slopes = self._function(vector)
        return levels, np.concatenate([np.zeros((2, self._n_ages)), slopes], axis=1)

    def prior_draws(self) -> NDArray:
        """By draw and rate. There are none if a prior is flat."""
        try:
            # They only shape a proposal, so a fixed seed costs nothing and keeps runs repeatable.
            return draw(self._levels, _PRIOR_DRAWS, random_seed=0, mode=UNCOMPILED)
        except NotImplementedError:
            return np.empty((0, 2))

    def handles(self, vector: Vector, kinds: list[int], taken: NDArray) -> tuple[NDArray, NDArray]:
        """Those of the levels that can be set freely, and as many axes with which to set them."""
        slopes = self(vector)[1]
        slopes[:, taken] = 0
        free: list[int] = []
        for kind in kinds:
            if np.linalg.matrix_rank(slopes[[*free, kind]], tol=1e-8) > len(free):
                free.append(kind)
        axes = qr(slopes[free], pivoting=True, mode="r")[1][: len(free)] if free else []
        return np.array(free, dtype=int), np.array(axes, dtype=int)

    def solve(self, vector: Vector, kinds: NDArray, axes: NDArray, wanted: Vector) -> Vector | None:
        """The vector, moved along the axes to where those levels are as wanted, or None."""
        vector = vector.copy()
        for _ in range(_NEWTON_STEPS):
            levels, slopes = self(vector)
            miss, matrix = wanted - levels[kinds], slopes[kinds][:, axes]
            if np.all(np.abs(miss) < _TOLERANCE):
                return vector
            if not abs(np.linalg.det(matrix)) > 1e-300:
                break
            step = np.linalg.solve(matrix, miss)
            vector[axes] += step / max(1, np.abs(step).max() / _LONGEST_STEP)
        return None
