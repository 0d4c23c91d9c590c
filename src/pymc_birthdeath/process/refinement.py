"""Finding, in NumPy, the spans of age in which the integration's polynomial misses a rate.

The polynomial through a span's 12 points is compared with the rate at its ends and 1,024 others.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import Legendre, legvander
from numpy.typing import NDArray

from .polynomials import N_POINTS, POINTS, WEIGHTS

# From a vector of ages to the speciation and the extinction rate at each, as two rows.
Rates = Callable[[NDArray], NDArray]

# A span is cut where the polynomial is off by more than this share of the rate.
TOLERANCE = 1e-8

# The number of cuts beyond which a gradient would be too slow.
MOST_CUTS = 500

_N_TESTS = 1024
_SHARES = np.concatenate([POINTS, [0], (np.arange(_N_TESTS) + 0.5) / _N_TESTS, [1]])
_TO_LEGENDRE = np.linalg.inv(legvander(2 * POINTS - 1, N_POINTS - 1)).T

# From values at the points to the polynomial at all `_SHARES`, and to its integral up to each.
_TO_VALUES = _TO_LEGENDRE @ legvander(2 * _SHARES - 1, N_POINTS - 1).T
_TO_INTEGRALS = _TO_LEGENDRE @ np.array(
    [Legendre.basis(degree).integ(lbnd=-1)(2 * _SHARES - 1) / 2 for degree in range(N_POINTS)]
)

# Errors count relative to the rate, or to these shares of the span's highest. The logarithm of
# the speciation rate enters at every node, but of the extinction rate only the integral does.
_OF_HIGHEST = np.array([1e-3, 1.0])[:, None, None]

# Nor does it matter how a rate runs that gives fewer events than this in a lineage's whole time.
_FEWEST_EVENTS = 1e-4


class Integrand:
    """The rates of one process with given parameters, and the `edges` of the spans in use.

    With `growth`, the polynomial must follow λ e^R as well as the rates.
    """

    def __init__(self, rates: Rates, edges: NDArray, growth: bool = False) -> None:
        self.rates, self.edges, self._growth = rates, np.union1d(0.0, edges), growth
        self._margin = 16 * np.spacing(self.edges[-1])  # Closer to an edge, a jump is on it.

    def count_events(self) -> float:
        """The integral of both rates, or NaN if either is negative."""
        widths = np.diff(self.edges)[:, None]
        values = self.rates((self.edges[:-1, None] + widths * POINTS).ravel())
        total = (values * (widths * WEIGHTS).ravel()).sum()
        return total if np.all(values >= 0) else np.nan

    def misfits(self) -> NDArray:
        """The largest relative error of the polynomial in each span."""
        return self._misfits(self.edges[:-1], self.edges[1:])

    def cuts(self) -> tuple[NDArray, bool]:
        """Further edges, and whether they make every span fit or are given up as too many.

        Spans are halved, and then joined again where they can be, which leaves one cut at a jump.
        """
        young, old, edges = self.edges[:-1], self.edges[1:], self.edges
        while (missed := self._misfits(young, old) > TOLERANCE).any():
            young, old = young[missed], old[missed]
            if len(edges) > 20 * MOST_CUTS or len(young) > MOST_CUTS:
                return np.setdiff1d(edges, self.edges), False
            middle = (young + old) / 2
            edges, young, old = np.union1d(edges, middle), np.r_[young, middle], np.r_[middle, old]
        return np.setdiff1d(self._joined(edges), self.edges), True

    def missed_spans(self, tolerance: float) -> NDArray:
        """The young and the old end of each, as rows."""
        return np.column_stack([self.edges[:-1], self.edges[1:]])[self.misfits() > tolerance]

    def _joined(self, edges: NDArray) -> NDArray:
        doubtful = np.setdiff1d(edges, self.edges)
        while len(doubtful):
            places = np.searchsorted(edges, doubtful[::2])  # No two of them are neighbours.
            needed = self._misfits(edges[places - 1], edges[places + 1]) > TOLERANCE
            edges, doubtful = np.delete(edges, places[~needed]), doubtful[1::2]
        return edges

    def _misfits(self, young: NDArray, old: NDArray) -> NDArray:
        young, old = young[:, None], old[:, None]
        ages = np.clip(young + (old - young) * _SHARES, young + self._margin, old - self._margin)
        values = self.rates(ages.clip(0).ravel()).reshape(2, *ages.shape)
        with np.errstate(all="ignore"):
            least = _OF_HIGHEST * abs(values).max(axis=-1, keepdims=True)
            # A steep rate also shows the rounding of its ages.
            rounding = np.ptp(values, axis=-1, keepdims=True) * self._margin / (old - young)
            scale = abs(values) + least + _FEWEST_EVENTS / self.edges[-1]
            errors = ((_error(values) - rounding) / scale).max(axis=(0, 2))
            if self._growth:
                allowed = (rounding / scale)[0].max(axis=1)
                errors = np.maximum(errors, _growth_errors(values, old - young) - allowed)
        # Where a rate is not a number, the density is not either, however its span is cut.
        return np.where((old - young)[:, 0] > 2 * self._margin, np.nan_to_num(errors), 0.0)


def _error(values: NDArray) -> NDArray:
    return abs(values - values[..., :N_POINTS] @ _TO_VALUES)


def _growth_errors(values: NDArray, widths: NDArray) -> NDArray:
    """The errors of λ e^R, less its closed form for the mean rates, which `Timeline` takes."""
    speciation, extinction = values
    net = (speciation - extinction)[:, :N_POINTS]
    growth, line = widths * (net @ _TO_INTEGRALS), widths * (net @ WEIGHTS)[:, None] * _SHARES
    mean, shift = (speciation[:, :N_POINTS] @ WEIGHTS)[:, None], growth.max(axis=1, keepdims=True)
    exact = speciation * np.exp(growth - shift)
    errors = _error(exact - mean * np.exp(line - shift)).max(axis=1)
    return errors / exact.max(axis=1).clip(np.finfo(float).tiny)


def in_words(spans: NDArray) -> str:
    """Rows of young and old ends, with those that touch joined."""
    spans = spans[np.argsort(spans[:, 0])]
    reached = np.maximum.accumulate(spans[:, 1])
    firsts = np.flatnonzero(np.r_[True, spans[1:, 0] > reached[:-1]])
    pairs = zip(spans[firsts, 0], reached[np.r_[firsts[1:], 0] - 1], strict=True)
    words = [f"{young:.4g} to {old:.4g}" for young, old in pairs]
    return ", ".join(words[:6]) + " and others" * (len(words) > 6)
