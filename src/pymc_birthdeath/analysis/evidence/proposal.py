"""A normalised density that resembles a sample, and from which it is easy to draw.

Each coordinate is first bent so that its own distribution is about normal. That takes up skew, long
tails and most of the modes of an event age. A mixture of normals then follows their dependence.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.vq import vq
from scipy.linalg import solve_triangular
from scipy.optimize import isotonic_regression
from scipy.special import logsumexp, ndtr, softmax

_COMPONENTS = (2, 4, 8, 16)
_EM_STEPS = 20
_MOST_DRAWS = 8000
_STRETCHES = 8

# The bend is fitted between these normal scores, and is straight beyond.
_REACH = 2.5


class Proposal:
    """Fitted to draws (rows), in the order in which the chains gave them."""

    def __init__(self, draws: NDArray, rng: np.random.Generator) -> None:
        draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
        # Each knot of each coordinate costs about 1 / draws of fit, through its own noise.
        n_knots = int(np.clip(np.sqrt(len(draws) / draws.shape[1]), 5, 25))
        scores = np.linspace(-_REACH, _REACH, n_knots)
        knots = np.quantile(draws, ndtr(scores), axis=0).T
        self._scores = np.broadcast_to(scores, knots.shape)
        least = 1e-3 * draws.std(axis=0)[:, None] / n_knots  # A chain that lingers gives ties.
        self._knots = knots + least * np.arange(n_knots)
        self._mixture = _best_mixture(_bend(draws, self._knots, self._scores)[0], rng)

    def draw(self, number: int, rng: np.random.Generator) -> NDArray:
        return _bend(self._mixture.draw(number, rng), self._scores, self._knots)[0]

    def log_density(self, points: NDArray) -> NDArray:
        scores, log_slope = _bend(points, self._knots, self._scores)
        return self._mixture.log_density(scores) + log_slope


def _bend(points: NDArray, knots: NDArray, images: NDArray) -> tuple[NDArray, NDArray]:
    """Map each column piecewise linearly. Also gives the log Jacobian of each row."""
    piece = np.array([k[1:-1].searchsorted(x) for k, x in zip(knots, points.T, strict=True)]).T
    at = np.arange(len(knots)), piece
    slopes = (np.diff(images) / np.diff(knots))[at]
    return images[at] + slopes * (points - knots[at]), np.log(slopes).sum(axis=1)


@dataclass(frozen=True)
class _Mixture:
    """Normal components, with the Cholesky factors of their covariances."""

    weights: NDArray
    means: NDArray
    factors: NDArray

    def draw(self, number: int, rng: np.random.Generator) -> NDArray:
        parts = zip(rng.multinomial(number, self.weights), self.means, self.factors, strict=True)
        return np.vstack([m + rng.normal(size=(n, len(m))) @ factor.T for n, m, factor in parts])

    def log_terms(self, points: NDArray) -> NDArray:
        """(component, point)"""
        terms = [
            np.log(weight)
            - np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum()
            - (solve_triangular(factor, (points - mean).T, lower=True) ** 2).sum(axis=0) / 2
            for weight, mean, factor in zip(self.weights, self.means, self.factors, strict=True)
        ]
        return np.array(terms)

    def log_density(self, points: NDArray) -> NDArray:
        return logsumexp(self.log_terms(points), axis=0)


def _best_mixture(points: NDArray, rng: np.random.Generator) -> _Mixture:
    """Add components for as long as that helps on the last quarter of the points."""
    fitting, held_out = np.split(points, [3 * len(points) // 4])
    best = _single(fitting)
    best_score = best.log_density(held_out).mean()
    for number in _COMPONENTS:
        if len(fitting) < 5 * number * points.shape[1]:
            break
        labels, _ = vq(fitting, rng.choice(fitting, number, replace=False))
        mixture = _improve(fitting, labels == np.arange(number)[:, None], _EM_STEPS)
        score = mixture.log_density(held_out).mean()
        if score > best_score:
            best, best_score = mixture, score
        elif number > _COMPONENTS[0]:
            break
    if len(best.weights) == 1:
        return _single(points)
    return _improve(points, softmax(best.log_terms(points), axis=0), _EM_STEPS // 4)


def _single(points: NDArray) -> _Mixture:
    return _Mixture(np.ones(1), points.mean(axis=0)[None], np.linalg.cholesky([_cleaned(points)]))


def _cleaned(points: NDArray) -> NDArray:
    """The covariance, less the structure that noise alone would give it.

    Noise spreads the eigenvalues apart, the more so in autocorrelated draws. So the variance along
    each axis is measured on a stretch of the draws that had no part in choosing the axes.
    """
    sizes = points.std(axis=0)
    scaled = (points - points.mean(axis=0)) / sizes
    scatter = scaled.T @ scaled
    variances = [
        ((stretch @ np.linalg.eigh(scatter - stretch.T @ stretch)[1]) ** 2).mean(axis=0)
        for stretch in np.array_split(scaled, _STRETCHES)
    ]
    values, axes = isotonic_regression(np.mean(variances, axis=0)).x, np.linalg.eigh(scatter)[1]
    return (axes * values.clip(1e-10)) @ axes.T * np.outer(sizes, sizes)


def _improve(points: NDArray, shares: NDArray, n_steps: int) -> _Mixture:
    """Expectation-maximisation, from the share that each component (row) has in each point."""
    overall, pull = _cleaned(points), points.shape[1] + 2
    for _ in range(n_steps):
        shares = shares[shares.sum(axis=1) > 1]
        counts = shares.sum(axis=1)
        means = shares @ points / counts[:, None]
        covariances = [
            ((points - mean).T * share @ (points - mean) + pull * overall) / (count + pull)
            for share, mean, count in zip(shares, means, counts, strict=True)
        ]
        mixture = _Mixture(counts / counts.sum(), means, np.linalg.cholesky(covariances))
        shares = softmax(mixture.log_terms(points), axis=0)
    return mixture
