"""Bridge sampling: the integral of a density, from its own draws and those of a proposal."""

from dataclasses import dataclass

import arviz as az
import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

# Log ratios beyond this say the same: that a draw could only have come from one side.
_DECISIVE = 4.0


@dataclass(frozen=True)
class Bridge:
    """The log integral, its standard error, and a check of the draws.

    `misfit` is standard normal if the draws are from the density. The odds that a draw is the
    density's rather than the proposal's must grow in proportion to their ratio, and this is the
    score test of that slope.
    """

    estimate: float
    standard_error: float
    misfit: float


def bridge(at_posterior: NDArray, at_proposal: NDArray) -> Bridge:
    """Meng and Wong's optimal estimate, from ln(density / proposal) at both kinds of draws.

    The posterior's are by chain and draw, and autocorrelated. The proposal's are independent.
    """
    both = np.concatenate([at_posterior.ravel(), at_proposal])
    if not (np.isfinite(at_posterior).any() and np.isfinite(at_proposal).any()):
        return Bridge(np.nan, np.inf, 0.0)
    low, high = both[np.isfinite(both)].min() - 50, both[np.isfinite(both)].max() + 50

    def imbalance(centre: float, log_odds: float) -> float:
        """The log ratio of the two sides of Meng and Wong's fixed-point equation.

        Its root is the log evidence.
        """
        above = logsumexp(log_expit(at_proposal - centre + log_odds)) - np.log(at_proposal.size)
        below = logsumexp(log_expit(centre - log_odds - at_posterior)) - np.log(at_posterior.size)
        return above - below - log_odds

    # Each side counts for its effective number of draws, which needs a first estimate.
    first = brentq(imbalance, low, high, args=(0.0,))
    log_odds = np.log(_effective_size(expit(first - at_posterior)) / at_proposal.size)
    estimate = brentq(imbalance, low, high, args=(log_odds,))

    posterior, proposal = at_posterior - estimate + log_odds, at_proposal - estimate + log_odds
    denominators, numerators = _relative(log_expit(-posterior)), _relative(log_expit(proposal))

    # Centred so that the error of the estimate itself does not move the score.
    clipped = [np.clip(x, -_DECISIVE, _DECISIVE) for x in (posterior, proposal)]
    middle = np.average(clipped[1], weights=numerators * expit(-proposal) + 1e-300)
    scores = denominators * (clipped[0] - middle), numerators * (clipped[1] - middle)
    misfit = (scores[0].mean() - scores[1].mean()) / (_error_of_difference(*scores) + 1e-12)
    return Bridge(float(estimate), _error_of_difference(denominators, numerators), float(misfit))


def _relative(log_values: NDArray) -> NDArray:
    """Values over their mean."""
    return np.exp(log_values - logsumexp(log_values)) * log_values.size


def _error_of_difference(chains: NDArray, independent: NDArray) -> float:
    variances = chains.var() / _effective_size(chains), independent.var() / independent.size
    return float(np.sqrt(sum(variances)))


def _effective_size(chains: NDArray) -> float:
    if np.ptp(chains) == 0:
        return chains.size
    return min(float(az.ess((chains - chains.mean()) / np.ptp(chains), method="mean")), chains.size)
