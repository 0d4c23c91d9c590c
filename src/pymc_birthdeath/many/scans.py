"""A scan's support for events, averaged over trees."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ..analysis.rates import middles
from ..analysis.support import STRONG, EventSupport, bins_table, support_of, two_log_bf
from ..priors.slots import Slots
from .mixture import Moments
from .record import Record

COLUMNS = ["probability", "probability_error", "prior_probability"]


@dataclass(frozen=True, eq=False)
class PooledSupport(EventSupport):
    """Support whose wording says how many of the `n_trees` trees are behind it."""

    n_trees: int

    def __str__(self) -> str:
        best = self.bins.loc[self.bins["two_log_bf"].idxmax()]
        if best.two_log_bf <= 2:
            return super().__str__()
        return (
            f"{super().__str__()} That span is reached by {best.trees:,.0f} of the "
            f"{self.n_trees:,} trees, and has strong support in {best.strong_trees:,.0f} of them."
        )


def support_by_span(posterior: xr.Dataset, slots: Slots, edges: NDArray) -> NDArray:
    """One tree's `COLUMNS`, in each span whose middle its prior allows. Elsewhere they are NaN.

    In a mere sliver of a span the prior probability is so small that any draw would be a finding.
    """
    ages, bins = middles(edges), np.full((len(COLUMNS), len(edges) - 1), np.nan)
    # For the oldest tree the prior begins at the middle of the first span, but for rounding.
    [where] = np.nonzero((ages >= slots.span[0] * (1 - 1e-9)) & (ages <= slots.span[1]))
    if where.size:
        support = support_of(posterior, slots, edges[where[0] : where[-1] + 2])
        bins[:, where] = support.bins[COLUMNS].to_numpy().T
    return bins


def own_support(bins: NDArray, edges: NDArray, n_draws: int) -> pd.DataFrame:
    """Make a table of one tree's `support_by_span`."""
    probability, error, prior = bins
    table = bins_table(edges, probability, error, prior, n_draws, pd.DataFrame())
    return table[np.isfinite(probability)]


class ScanMixture:
    """Gathers one scan. A span's probability and prior are means over the trees that reach it."""

    def __init__(self, name: str, edges: NDArray, first: Record) -> None:
        self._name, self._edges, self._n_draws = name, edges, first.header["n_draws"]
        self._number_prior = first.arrays[f"{name}_number"][2]
        self._bins, self._number = Moments(len(edges) - 1), Moments(len(self._number_prior))
        self._prior, self._strong = np.zeros(len(edges) - 1), np.zeros(len(edges) - 1, dtype=int)
        self._events: list[NDArray] = []

    def add(
        self, record: Record, chosen: NDArray, first_draw: int, bins: NDArray | None = None
    ) -> None:
        """One tree, whose `chosen` draws are the pooled ones from `first_draw` on.

        Its `bins` are by default those of the common axis.
        """
        number, events = (record.arrays[f"{self._name}_{x}"] for x in ("number", "events"))
        bins = record.arrays[f"{self._name}_bins"] if bins is None else bins
        [where] = np.nonzero(np.isfinite(bins[0]))
        probability, error, prior = bins[:, where]
        self._bins.add(where, probability, probability * (1 - probability), error**2)
        self._prior[where] += prior
        self._strong[where] += two_log_bf(probability, prior, self._n_draws) > STRONG
        probability, error, _ = number
        everywhere = np.arange(len(probability))
        self._number.add(everywhere, probability, probability * (1 - probability), error**2)
        if len(chosen):
            rows = events[np.isin(events[:, 0], chosen)]
            rows[:, 0] = first_draw + chosen.searchsorted(rows[:, 0])
            self._events.append(rows)

    def result(self) -> PooledSupport:
        rows = np.vstack(self._events)
        events = pd.DataFrame(rows, columns=["draw", "age", "survival"][: rows.shape[1]])
        events.insert(0, "chain", 0)

        count, probability, error = self._bins.count, self._bins.mean, self._bins.mean_error
        prior, n_draws = self._prior / count, self._n_draws * count
        bins = bins_table(self._edges, probability, error, prior, n_draws, events)
        bins = bins.assign(trees=count, strong_trees=self._strong)
        number = pd.DataFrame(
            {
                "probability": self._number.mean,
                "probability_error": self._number.mean_error,
                "prior_probability": self._number_prior,
            }
        ).rename_axis("number")
        return PooledSupport(
            self._name,
            bins[count > 0].reset_index(drop=True),
            number,
            events.astype({"draw": int}),
            int(self._number.count[0]),
        )
