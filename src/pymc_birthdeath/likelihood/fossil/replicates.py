"""Trees with fossils that a model's draws predict, and the curves by which they are compared."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...process.conditions import Condition
from ...simulation.fossil_lineages import (
    Nodes,
    can_meet,
    extant_founders,
    grow_seen,
    log_expected_samples,
)
from ...simulation.fossil_rates import FossilRates
from ...trees import FossilTree
from ..prediction import GRID, Prediction, Request, Statistic, band, curve_row, of_tree

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws

_N_CELLS = 512

# Of a cladogram's datings, this many stand for the observed tree.
_DATINGS = 20

# Fewer fossils stray less from their expected spread, and would make a large tree look unusual.
_FEWEST_FOR_SPREAD = 10
_DRAWS_FOR_SPREAD = 25
_SHARES = np.linspace(0, 1, len(GRID))

# Trees are grown together, as many as could have this many samples in all.
_SAMPLES_AT_A_TIME, _MOST_AT_A_TIME = 2_000_000, 250

# A tree is not begun if its expected size is this many times the limit.
_HOPELESS = 100

_COUNTS: dict[str, Callable] = {
    "living_tips": lambda tree: tree.n_living,
    "fossil_tips": lambda tree: tree.fossil_ages.size,
    "sampled_ancestors": lambda tree: tree.ancestor_ages.size,
}


def predict(drawn: "ProcessDraws", request: Request) -> Prediction:
    """Compare a dated tree with predicted ones. An unknown stem age is at its median."""
    density, oldest = drawn.likelihood, (ages := drawn.tree()._all_ages).max(initial=0.0)
    stem_age = max(np.median(drawn.origin_ages), oldest) if density.start == "stem" else None
    return predict_from(density, drawn, request, [density.tree_from(ages, stem_age)])


def predict_from(
    density: Any, drawn: "ProcessDraws", request: Request, seen: list[FossilTree]
) -> Prediction:
    """Compare the one tree that was `seen`, or a dating for each draw, with predicted trees."""
    replicates = FossilReplicates(density, drawn, seen, request.n_draws, request.rng)
    tree, ages, has_fossils = seen[0], replicates.ages, drawn.process.leaves_fossils
    statistics = {**_COUNTS, **request.statistics}
    if is_undated := drawn.likelihood.is_undated:
        counts = {"living_tips": _COUNTS["living_tips"], "fossil_count": lambda x: x.n_fossils}
        statistics = {**dict(list(counts.items())[: 1 + has_fossils]), **request.statistics}
    seen = [seen[k] for k in np.unique(np.linspace(0, len(seen) - 1, _DATINGS).astype(int))]
    observed = {k: [of_tree(k, x, y, observed=True) for y in seen] for k, x in statistics.items()}
    max_tips = request.max_tips or max(10_000, 30 * (tree.n_living + tree.n_fossils))
    values, curves = [], []
    for each in replicates.trees(max_tips):
        values.append([of_tree(name, x, each) for name, x in statistics.items()])
        curves.append(replicates.curves(each))
    predicted = dict(zip(statistics, np.reshape(values, (-1, len(statistics))).T, strict=True))
    lineages, fossils, excess = np.reshape(curves, (-1, 3, len(ages))).swapaxes(0, 1)
    excess = excess[~np.isnan(excess[:, 0])]

    unknown, own = replicates.n_failed + replicates.n_too_large, [*map(replicates.curves, seen)]
    rows = {
        name: _mean_of([Statistic(x, predicted[name]).row(unknown) for x in by_dating])
        for name, by_dating in observed.items()
    }
    rows["lineages"] = _mean_of([curve_row(x[0], lineages, unknown) for x in own])
    if has_fossils or not is_undated:
        rows["fossils"] = _mean_of([curve_row(x[1], fossils, unknown) for x in own])
    if tree.n_fossils >= _FEWEST_FOR_SPREAD:
        row = _mean_of([curve_row(x[2], excess, unknown) for x in own])
        rows["fossils_given_lineages"] = row | {"undefined": len(fossils) - len(excess)}

    notes, n_draws, typical = [], len(values) + unknown, np.median(own, axis=0)
    if is_undated:
        notes.append(
            f"The cladogram's ages are those of {len(seen)} posterior datings, over which the tail "
            "probabilities are averaged. The model shaped those ages, so only the numbers of "
            "samples and the fossils' ranges can tell much against it."
        )
    if replicates.density.condition == "none":
        notes.append(
            "The model has no condition, but only a clade that left a sample has a tree. The trees "
            "are predicted given a sample from each founding lineage."
        )
    if replicates.n_too_large:
        notes.append(
            f"{replicates.n_too_large:,} of {n_draws:,} predicted trees have more than "
            f"{max_tips:,} samples, or are all but sure to. They count as extreme, so the tail "
            "probabilities are upper bounds, and the bands leave them out."
        )
    lineage_bands = band(lineages) | band(lineages[:0], "_given_tips")
    fossil_bands = band(fossils) | {
        name: replicates.fossils_with(np.broadcast_to(x, ages.shape))
        for name, x in band(excess, "_given_lineages").items()
    }
    by_age = {"age": ages, "observed": typical[0], **lineage_bands}
    table = pd.DataFrame({"age": ages, "observed": typical[1], **fossil_bands})
    left_out = replicates.n_failed, replicates.n_too_large
    return Prediction(
        rows, predicted, by_age, notes, *left_out, table if "fossils" in rows else None
    )


def _mean_of(rows: list[dict[str, float]]) -> dict[str, float]:
    """Average over datings what depends on them."""
    names = "observed", "tail_probability", "least_tail_probability"
    return rows[0] | {name: float(np.mean([row[name] for row in rows])) for name in names}


class FossilReplicates:
    """One predicted tree for each draw, unless it cannot be computed or is too large.

    Attributes
    ----------
    ages : (ages,)
        Those of the curves.
    n_failed, n_too_large : int
        The draws so far that gave no tree: a parameter was out of range or ruled out the condition,
        or the tree had too many samples.
    """

    def __init__(
        self,
        density: Any,
        drawn: "ProcessDraws",
        seen: list[FossilTree],
        number: int,
        rng: np.random.Generator,
    ) -> None:
        self.density, self._seen = density, seen[:_DATINGS]
        self.n_failed = self.n_too_large = 0
        self._tables, self._origins, self._rng = drawn.fossil_timeline(), drawn.origin_ages, rng
        # With few draws, each predicts several trees.
        self._rows = np.resize(np.arange(drawn.n_draws), number)
        oldest = np.array([tree._all_ages.max(initial=0.0) for tree in seen])
        if density.start == "crown":
            self._origins = np.broadcast_to(oldest, drawn.n_draws)
        self.ages = GRID * max(self._origins.min(), oldest.min())

    def trees(self, max_samples: int) -> Iterator[FossilTree]:
        """The predicted trees, with their ages but no topology."""
        step = int(np.clip(_SAMPLES_AT_A_TIME // max_samples, 1, _MOST_AT_A_TIME))
        for first in range(0, len(self._rows), step):
            yield from self._trees_of(self._rows[first : first + step], max_samples)
        if self.n_failed == len(self._rows):
            raise ValueError(
                "No draw gives a process that can meet the model's condition: each has a rate or "
                "age that is negative or not finite, a probability outside [0, 1], or no chance of "
                "a sample."
            )

    def curves(self, tree: FossilTree) -> NDArray:
        """The lineages at each age, the fossils that are at least so old, and their excess.

        Given its lineages, the model expects some share of a tree's fossils to be older than each
        age. The excess over that is taken at evenly spaced shares, not ages, and divided by the
        root of the number of fossils, so that it varies alike in all trees. It is NaN with few.
        """
        fossils = np.sort(np.r_[tree.fossil_ages, tree.ancestor_ages])
        older = len(fossils) - fossils.searchsorted(self.ages)
        found = self._older_shares(tree, fossils)[::-1].searchsorted(_SHARES, "right")
        number = len(fossils) if len(fossils) >= _FEWEST_FOR_SPREAD else np.nan
        excess = (found - number * _SHARES) / np.sqrt(number)
        return np.array([tree._count_lineages(self.ages, "left"), older, excess])

    def fossils_with(self, excess: NDArray) -> NDArray:
        """The observed tree's fossils by age, if they had this excess."""
        shares = np.mean([self._older_shares(tree, self.ages) for tree in self._seen], axis=0)
        number = self._seen[0].n_fossils
        counts = number * shares + np.sqrt(number) * np.interp(shares, _SHARES, excess)
        return counts.clip(0, number)

    def _older_shares(self, tree: FossilTree, ages: NDArray) -> NDArray:
        origin = tree.crown_age if tree.stem_age is None else tree.stem_age
        steps = np.sort(np.r_[self.ages[self.ages < origin], tree.ages, tree.fossil_ages, origin])
        rates = self._fossil_rate[self.ages[1:-1].searchsorted(steps[:-1], "right")]
        counts = np.diff(steps) * rates * tree._count_lineages(steps[:-1], "right")
        younger = np.r_[0.0, counts.cumsum()]
        return 1 - np.interp(ages, steps, younger / (younger[-1] or 1))

    @cached_property
    def _fossil_rate(self) -> NDArray:
        """The median of ψ/S between the ages, at which a lineage of a tree leaves fossils.

        It is the same for the observed tree and all predicted ones, so its errors only cost power.
        """
        few = np.linspace(0, len(self._origins) - 1, _DRAWS_FOR_SPREAD).astype(int)
        *tables, origins = (x[np.unique(few)] for x in (*self._tables, self._origins))
        middles = self.ages[1:] - np.diff(self.ages) / 2
        with np.errstate(all="ignore"):
            rates = FossilRates.of(tables, origins, _N_CELLS)
            rows = zip(rates.ages, rates.fossils, rates.sampled, strict=True)
            ratios = [np.interp(middles, x, y) / np.interp(middles, x, z) for x, y, z in rows]
        return np.median(np.nan_to_num(ratios, posinf=0).clip(0, 1e100), axis=0)

    def _trees_of(self, draws: NDArray, max_samples: int) -> Iterator[FossilTree]:
        given = self.density.condition
        condition: Condition = "sampled" if given == "none" else given
        distinct, rows = np.unique(draws, return_inverse=True)
        tables, origins = [x[distinct] for x in self._tables], self._origins[distinct]
        valid = self._tables.valid[distinct]
        with np.errstate(all="ignore"):
            rates = FossilRates.of(tables, origins, _N_CELLS)
            usable = valid & (origins > 0) & rates.is_finite & can_meet(rates, condition)
            rates, origins = rates[usable], origins[usable]
            rows = (usable.cumsum() - 1)[rows[usable[rows]]]
            self.n_failed += len(draws) - len(rows)
            extant = extant_founders(rates, rows, self.density.founders, condition, self._rng)
            begun = log_expected_samples(rates, rows, extant) < np.log(_HOPELESS * max_samples)
        self.n_too_large += int((~begun).sum())
        if not begun.any():
            return
        nodes, sizes = grow_seen(rates, rows[begun], extant[begun], max_samples, self._rng)
        self.n_too_large += int((sizes > max_samples).sum())
        for ages, size, origin in zip(_by_kind(nodes), sizes, origins[rows[begun]], strict=True):
            if size <= max_samples:
                stem_age = origin if self.density.start == "stem" else None
                yield FossilTree(
                    ages[0], fossil_ages=ages[1], ancestor_ages=ages[2], stem_age=stem_age
                )


def _by_kind(nodes: Nodes) -> Iterator[list[NDArray]]:
    """For each tree, the ages of its branchings, fossil tips, ancestors and living tips."""
    keys = 4 * nodes.trees + nodes.is_fossil_tip + 2 * nodes.is_ancestor + 3 * nodes.is_living
    counts = np.bincount(keys, minlength=4 * (nodes.trees.max() + 1))
    groups = np.split(nodes.ages[keys.argsort(kind="stable")], counts.cumsum()[:-1])
    return (groups[first : first + 4] for first in range(0, len(groups), 4))
