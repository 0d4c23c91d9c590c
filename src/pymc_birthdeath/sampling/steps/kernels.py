"""Independent proposals for a few continuous parameters, from where they were while tuning.

Once the ages mix well, the rates are the slowest: NUTS creeps along the curved ridge between a
vague extinction rate and the speciation rates. A draw from a kernel estimate crosses it at once.
"""

import numpy as np
from numpy.typing import NDArray

from .target import Target, Vector

# With more parameters, such a draw is seldom accepted.
MOST_PARAMETERS = 10

_MOST_KERNELS = 300
_TRIES = 4

# The degrees of freedom of each kernel, whose tails then reach where tuning has not been.
_TAILS = 5.0


class KernelEstimate:
    """A mixture of equal t distributions around some draws, which lie on the first axis."""

    def __init__(self, draws: NDArray) -> None:
        draws = draws[:: 1 + len(draws) // _MOST_KERNELS]
        number, size = draws.shape
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
        widths = np.sqrt(np.maximum(variances, 1e-24)) * number ** (-1 / (size + 4))
        self._expand, self._standardize = (axes * widths).T, axes / widths
        self._mean = draws.mean(axis=0)
        self._centres = (draws - self._mean) @ self._standardize

    def move(
        self, target: Target, vector: Vector, value: float, rng: np.random.Generator
    ) -> tuple[Vector, float]:
        """A few Metropolis-Hastings tries for all but the ages."""
        number, size = self._centres.shape
        noise = rng.normal(size=(_TRIES, size)) / np.sqrt(
            rng.chisquare(_TAILS, (_TRIES, 1)) / _TAILS
        )
        scores = self._centres[rng.integers(number, size=_TRIES)] + noise
        present = (vector[target.n_ages :] - self._mean) @ self._standardize
        squares = ((np.vstack([present, scores])[:, None] - self._centres) ** 2).sum(axis=-1)
        here, *others = np.log(((1 + squares / _TAILS) ** (-(_TAILS + size) / 2)).sum(axis=1))
        for rest, there in zip(self._mean + scores @ self._expand, others, strict=True):
            proposal = np.concatenate([vector[: target.n_ages], rest])
            new_value = target(proposal)
            if new_value - value + here - there > -rng.standard_exponential():
                vector, value, here = proposal, new_value, there
        return vector, value
