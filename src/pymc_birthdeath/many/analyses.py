"""The analyses of a fit, made for each tree of a run and then summarised."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..analysis.convergence import levels_of
from ..analysis.dating import datings_of
from ..analysis.diversity import diversity_table, histories_of
from ..analysis.evidence.estimate import Evidence
from ..analysis.predictive import PooledCheck, predictive_check
from ..analysis.process_draws import ProcessDraws
from ..analysis.rates import N_SPANS, middles, mixture_table, parse_ages, parse_bins, rates_by_draw
from ..geology.units import TimeUnit
from .folder import Folder
from .kept import KeptTree, evidence_in, unpack_slots
from .mixture import allowance, spread
from .pooling import pool, records
from .record import POOLED_DRAWS, Record
from .scans import PooledSupport, ScanMixture, own_support, support_by_span

# However many trees there are, each gives a mixture this many values.
_FEWEST_EACH = 10

# A tree's quantiles are kept from 0.005 to 0.995.
_WIDEST = 0.99


class TreeByTree:
    """A base of `PooledRecord`. The public functions of `analysis` hand a pooled fit to these."""

    folder: Folder
    fitted: pd.DataFrame

    @property
    def time_unit(self) -> TimeUnit | None:
        scale = self.folder.plan.time_scale
        return scale.unit if scale else None

    @property
    def oldest_origin(self) -> float:
        return float(self.fitted["origin_age"].max())

    def each_tree(self) -> Iterator[tuple[int, KeptTree]]:
        return ((k, KeptTree.of(x, self.time_unit)) for k, x in self._records())

    def evidences(self) -> dict[int, tuple[Evidence, Any]]:
        return {index: evidence_in(record) for index, record in self._records()}

    def predictive_check(self, rng: np.random.Generator, **options: Any) -> PooledCheck:
        each = {k: predictive_check(x, random_seed=rng, **options) for k, x in self.each_tree()}
        return PooledCheck._of(each)

    def rates_by_tree(
        self, ages: NDArray, var_name: str | None
    ) -> Iterator[tuple[int, dict[str, NDArray]]]:
        """Each tree's rates by draw and age. They are NaN beyond its origin."""
        for index, drawn, reached in self._drawn(ages, var_name):
            rates = rates_by_draw(drawn.thinned(self._n_each), ages.clip(None, drawn.span))
            yield index, {name: np.where(reached, x, np.nan) for name, x in rates.items()}

    def rates_in(self, bins: Any, var_name: str | None, level: float) -> pd.DataFrame:
        """The pooled rates: on the common axis from every draw, or elsewhere from those kept."""
        if bins is None and var_name is None:
            return pool(self.folder, self.fitted, checked_level(level)).rates
        oldest = self.oldest_origin
        if var_name is not None:  # It may be a clade, which is younger.
            oldest = max(drawn.span for _, drawn, _ in self._drawn(np.zeros(1), var_name))
        edges = parse_bins(N_SPANS if bins is None else bins, oldest)
        parts = [(1.0, rates) for _, rates in self.rates_by_tree(middles(edges), var_name)]
        return mixture_table(parts, edges, level, of_trees=True)

    def past_diversity(
        self, given: Any, n_draws: int, var_name: str | None, by_tree: bool
    ) -> pd.DataFrame:
        ages, rng = parse_ages(given, self.oldest_origin), np.random.default_rng(0)
        tables, means, counts = {}, [], []
        for index, drawn, reached in self._drawn(ages, var_name):
            own = ages.clip(None, drawn.span)
            expected, histories = histories_of(drawn, own, n_draws, rng)
            tables[index] = diversity_table(ages, expected.mean(axis=0), histories)[reached]
            means.append(np.where(reached, expected.mean(axis=0), np.nan))
            chosen = np.linspace(0, len(histories) - 1, min(self._n_each, 1000)).astype(int)
            counts.append(np.where(reached, histories[chosen], np.nan))
        if by_tree:
            return pd.concat(tables, names=["tree"]).reset_index(level=0).reset_index(drop=True)
        n_trees = np.isfinite(means).sum(axis=0)
        some = n_trees > 0
        mean = np.nanmean(np.array(means)[:, some], axis=0)
        return diversity_table(ages[some], mean, np.vstack(counts)[:, some]).assign(
            trees=n_trees[some]
        )

    def dated_trees(self, number: int, random_seed: int | None) -> list[Any]:
        """Date each cladogram about equally often."""
        places = np.arange(number) * len(self.fitted) // number
        shares, trees = np.bincount(places, minlength=len(self.fitted)), list[Any]()
        for (index, kept), share in zip(self.each_tree(), shares.tolist(), strict=True):
            seed = self.folder.plan.seed_of(index) + (random_seed or 0)
            trees += datings_of(kept, None, share, None, seed) if share else []
        return trees

    def support_in(self, name: str, bins: Any) -> PooledSupport:
        """Pool a scan's support in spans other than those of the common axis."""
        edges, mixture, filled = self._edges(bins), None, 0
        with np.errstate(all="ignore"):
            for position, (_, record) in enumerate(self._records()):
                mixture = mixture or ScanMixture(name, edges, record)
                available = record.arrays["draws"].shape[1]
                each, stride = allowance(len(self.fitted), available)
                chosen = spread(
                    np.arange(each * (position % stride == 0)), each, available, position
                )
                own = support_by_span(*unpack_slots(record, name), edges)
                mixture.add(record, chosen, filled, own)
                filled += len(chosen)
            assert mixture is not None
            if (support := mixture.result()).bins.empty:
                raise ValueError(
                    f"No tree's prior allows an event in the middle of a span of {bins}."
                )
        return support

    def support_by_tree(self, name: str, bins: Any) -> pd.DataFrame:
        """Each tree's own support. Without `bins` it is on the common axis."""
        edges = np.array(self.folder.plan.edges) if bins is None else self._edges(bins)
        tables = {}
        for index, record in self._records():
            own = record.arrays[f"{name}_bins"]
            own = own if bins is None else support_by_span(*unpack_slots(record, name), edges)
            with np.errstate(all="ignore"):
                tables[index] = own_support(own, edges, record.header["n_draws"])
        return pd.concat(tables, names=["tree"]).reset_index(level=0).reset_index(drop=True)

    def _edges(self, bins: Any) -> NDArray:
        return parse_bins(bins, self.oldest_origin, clip=True)

    @property
    def _n_each(self) -> int:
        return max(POOLED_DRAWS // len(self.fitted), _FEWEST_EACH)

    def _records(self) -> Iterator[tuple[int, Record]]:
        return records(self.folder, self.fitted.index)

    def _drawn(
        self, ages: NDArray, var_name: str | None
    ) -> Iterator[tuple[int, ProcessDraws, NDArray]]:
        """Each tree's draws, and which of the ages it reaches."""
        for index, kept in self.each_tree():
            drawn = ProcessDraws.of_posterior(kept, None, var_name, one_tree=True)
            yield index, drawn, ages <= drawn.span


def checked_level(level: float) -> float:
    """Refuse an interval that is wider than the quantiles which a run keeps."""
    if levels_of(level)[2] > (1 + _WIDEST) / 2:
        raise ValueError(f"A pooled fit keeps intervals up to level={_WIDEST}. Use bd.rate_draws.")
    return level
