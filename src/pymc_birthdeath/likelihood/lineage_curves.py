"""Random lineages through time on a grid of ages, at a cost that does not grow with the tree.

Arrays have a row for each draw and a column for each age, from the present to the origin.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

# Counts stop growing near 1e100, so that their squares are still finite.
_LARGEST_LOG_COUNT = 230.0

# Above this mean a Poisson count is drawn as a normal one; its skewness is below 1e-4.
_LARGEST_POISSON = 1e9


def free_curves(log_f: NDArray, founders: int, rng: np.random.Generator) -> NDArray:
    """Curves given survival.

    The reconstructed tree is a Yule tree in the time ln F(T) - ln F(a), and a Yule tree's splits
    are a Poisson process in e^time whose rate is gamma distributed.
    """
    growth = np.exp(np.minimum(log_f[:, -1:] - log_f, _LARGEST_LOG_COUNT))
    means = rng.standard_gamma(founders, (len(log_f), 1)) * np.maximum(-np.diff(growth), 0)
    splits = np.where(
        means > _LARGEST_POISSON,
        rng.normal(means, np.sqrt(means)).round(),
        rng.poisson(np.minimum(means, _LARGEST_POISSON)),
    )
    older = splits[:, ::-1].cumsum(axis=1)[:, ::-1]
    return founders + np.pad(older, [(0, 0), (0, 1)])


def older_splits(log_g: NDArray, entering: NDArray, rng: np.random.Generator) -> NDArray:
    """How many splits are older than each age, if `entering` of them lie somewhere below each.

    A split below the age b is younger than a with probability G(a) / G(b).
    """
    entering = np.broadcast_to(entering, log_g.shape).astype(np.int64)
    chances = -np.expm1(np.minimum(-np.diff(log_g), 0))
    older = np.zeros(log_g.shape)
    waiting = np.zeros(len(log_g), dtype=np.int64)
    for column in range(log_g.shape[1] - 2, 0, -1):
        waiting += entering[:, column + 1]
        placed = rng.binomial(waiting, chances[:, column])
        waiting -= placed
        older[:, column] = older[:, column + 1] + placed
    older[:, 0] = entering.sum(axis=1)
    return older


def gamma_of(curves: NDArray, ages: NDArray) -> NDArray:
    """`DatedTree.gamma` of each curve, taken as exponential between ages. NaN below three tips.

    The sum of the T_k is the integral of L (n - L) from the crown, and T_n is that of L.
    """
    n_tips = curves[:, 0]
    young, old = np.maximum(curves[:, :-1], 2), np.maximum(curves[:, 1:], 2)
    since_crown = ((curves[:, :-1] >= 2) * 0.5 + (curves[:, 1:] >= 2) * 0.5) * np.diff(ages)
    change = np.log(old / young)
    length = (since_crown * young * exprel(change)).sum(axis=1)
    squares = (since_crown * young**2 * exprel(2 * change)).sum(axis=1)
    with np.errstate(all="ignore"):
        mean = (n_tips - squares / length) / (n_tips - 2)
        return np.where(n_tips > 2, (mean - 0.5) * np.sqrt(12 * (n_tips - 2)), np.nan)


def count_as_extreme(observed: NDArray, curves: NDArray) -> int:
    """How many curves stray from the rest at least as far as the observed one does.

    At each age a curve has a rank from the nearer end. Curves are ordered by their lowest rank,
    then by their second lowest, and so on, so that looking at many ages finds no more by chance.
    """
    from scipy.stats import rankdata  # It is slow to import.

    ranks = rankdata(np.vstack([observed, curves]), axis=0)
    ranks = np.sort(np.minimum(ranks, len(ranks) + 1 - ranks), axis=1)
    differences = ranks[1:] - ranks[0]
    first = np.take_along_axis(differences, (differences != 0).argmax(axis=1)[:, None], axis=1)
    return int((first <= 0).sum())
