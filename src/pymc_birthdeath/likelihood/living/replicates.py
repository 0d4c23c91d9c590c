"""Trees that a model's draws predict, sampled as the observed tree was."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.arrays import at_ages
from ...process.sampling import CladeSampling, DiversifiedSampling
from ...process.timeline import Place
from ...simulation.ages import ages_given_tips
from ...simulation.batch import Batch
from ...trees import DatedTree
from ..lineage_curves import free_curves, gamma_of, older_splits
from ..prediction import GRID, Prediction, Request, Statistic, band, curve_row, of_tree

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws

_STEM_STEPS = 64
_NODES_AT_A_TIME = 2_000_000

# Gamma magnifies errors by the root of the number of tips, so beyond this it is left unknown.
_MOST_TIPS_FOR_GAMMA = 1e15


def predict(drawn: "ProcessDraws", request: Request) -> Prediction:
    replicates, statistics = Replicates(drawn, request.n_draws, request.rng), request.statistics
    if statistics and isinstance(replicates.scheme, CladeSampling):
        raise ValueError(
            "Statistics of your own cannot be checked under CladeSampling: the model does not say "
            "which species a predicted tree would lack."
        )
    max_tips = request.max_tips or max(100_000, 10 * replicates.tree.n_tips)

    numbers = _built_in(replicates)
    curves = {"lineages": replicates.curves} if replicates.tips_are_free else {}
    curves["lineages_given_tips"] = replicates.curves_given_tips
    shared = slice(replicates.n_shared)
    observed = np.median(replicates.observed[:, shared], axis=0)
    numbers |= _own(replicates, statistics, max_tips)

    rows = {name: number.row(replicates.n_failed) for name, number in numbers.items()}
    for name, predicted in curves.items():
        rows[name] = curve_row(observed, predicted[:, shared], replicates.n_failed)
    bands = {"age": replicates.ages[0, shared], "observed": observed}
    for suffix, predicted in ("", replicates.curves), ("_given_tips", replicates.curves_given_tips):
        bands |= band(predicted[:, shared], suffix)
    values = {name: number.predicted for name, number in numbers.items()}
    return Prediction(rows, values, bands, _notes(replicates), replicates.n_failed)


class Replicates:
    """One predicted tree for each draw at which the process can be computed.

    Attributes
    ----------
    tree : DatedTree
        The observed one.
    n_failed : int
        The number of draws with a parameter out of range, which have no row in any array.
    ages : (draws, ages)
        The first `n_shared` of them are the same for all draws. Any others reach an unknown origin.
    n_species : (draws,)
        The observed number of species, which only a sampling scheme makes differ from the tips.
    """

    def __init__(self, drawn: "ProcessDraws", number: int, rng: np.random.Generator) -> None:
        self.density, self.scheme = drawn.likelihood, drawn.process.scheme
        self._drawn, self._rng = drawn, rng

        observed = drawn.tree().ages
        origins, stem = drawn.origin_ages, self.density.start == "stem"
        stem_age = max(np.median(origins), observed[-1]) if stem else None
        self.tree = DatedTree(observed, stem_age=stem_age)
        n_tips = pt.constant(np.float64(self.tree.n_tips))
        [n_species] = drawn.values([self.scheme._n_species(n_tips)], [0])

        # A prior may put the stem after the crown, but the curves must cover the observed tree.
        shared = GRID * max(drawn.span, self.tree.crown_age)
        ages = np.tile(shared, (len(origins), 1))
        if origins.max() > shared[-1]:
            beyond = np.geomspace(shared[-1], np.maximum(origins, shared[-1]), _STEM_STEPS, axis=1)
            ages = np.hstack([ages, beyond])
        timeline = drawn.timeline()
        log_f, log_g = at_ages(timeline, np.minimum(ages, origins[:, None]), _log_f_and_g)
        # With few draws, each predicts several trees.
        rows = np.resize(np.arange(len(origins)), number)
        usable = timeline.valid & (origins > 0) & np.isfinite(log_f + log_g).all(axis=1)
        rows = rows[(usable & (n_species >= self.tree.n_tips))[rows]]
        if not rows.size:
            raise ValueError(
                "No draw gives a process: each has a rate or age that is negative or not finite, "
                "or a probability outside (0, 1]."
            )
        self.n_failed, self.n_shared = number - len(rows), len(shared)
        self.ages, self.n_species, self._origins = ages[rows], n_species[rows], origins[rows]
        self._log_f, self._log_g = log_f[rows], log_g[rows]
        self._timeline = tuple(x[rows] for x in timeline)

    @property
    def tips_are_free(self) -> bool:
        """Whether the model predicts the number of species."""
        return self.density.condition != "tips"

    @cached_property
    def complete(self) -> NDArray:
        """The lineages that lead to all species that the process counts, by draw and age."""
        if not self.tips_are_free:
            return self._complete_given_tips
        return free_curves(self._log_f, self.density.founders, self._rng)

    @property
    def curves(self) -> NDArray:
        """The lineages of each predicted tree."""
        return self._sampled(self.complete)

    @property
    def curves_given_tips(self) -> NDArray:
        """The lineages of predicted trees with the observed number of species."""
        return self._sampled(self._complete_given_tips)

    @cached_property
    def observed(self) -> NDArray:
        """The observed lineages. Species missing from clades are put in, at ages from each draw."""
        curves = DatedTree(self.tree.ages).lineages_through_time(self.ages)
        if not isinstance(self.scheme, CladeSampling):
            return curves
        drawn = self._drawn.thinned(25).values([self.scheme.ages, self.scheme.missing], [1, 1])
        clade_ages, missing = (np.median(x, axis=0) for x in drawn)
        # Each clade's species are shared between the ages on either side of its own.
        n_ages = self.ages.shape[1]
        place = np.interp(clade_ages, self.ages[0], np.arange(n_ages))
        below = np.minimum(place.astype(int), n_ages - 2)
        shares = np.r_[below + 1 - place, place - below] * np.tile(missing, 2)
        totals = np.bincount(np.r_[below, below + 1], shares, n_ages).cumsum().round()
        return curves + older_splits(self._log_g, np.diff(totals, prepend=0), self._rng)

    def trees(self, rows: NDArray) -> Iterator[DatedTree]:
        """The predicted trees of some draws in full. Each must have two tips or more."""
        n_tips, n_species = self.curves[:, 0], self.complete[:, 0]
        groups = n_tips[rows].cumsum() // _NODES_AT_A_TIME
        for part in (rows[groups == group] for group in np.unique(groups)):
            batch = Batch(self._timeline, self._origins)[part]
            sizes = n_tips[part], n_species[part]
            found = ages_given_tips(batch, self.density.founders, *sizes, self._rng)
            for ages, origin in zip(found, self._origins[part], strict=True):
                yield DatedTree(ages, stem_age=origin if self.density.start == "stem" else None)

    @cached_property
    def _complete_given_tips(self) -> NDArray:
        entering = np.zeros(self.ages.shape)
        entering[:, -1] = self.n_species - self.density.founders
        return self.density.founders + older_splits(self._log_g, entering, self._rng)

    def _sampled(self, curves: NDArray) -> NDArray:
        if isinstance(self.scheme, DiversifiedSampling):
            return np.minimum(curves, self.tree.n_tips)
        return curves


def _log_f_and_g(place: Place) -> list[TensorVariable]:
    return [place.log_f, place.log_g]


def _built_in(replicates: Replicates) -> dict[str, Statistic]:
    numbers = {}
    if replicates.tips_are_free and np.ptp(replicates.n_species) == 0:
        numbers["tip_count"] = Statistic(replicates.n_species[0], replicates.complete[:, 0])
    if replicates.tree.n_tips > 2:
        observed = replicates.tree.gamma()
        if isinstance(replicates.scheme, CladeSampling):
            observed = float(np.median(gamma_of(replicates.observed, replicates.ages)))
        too_large = replicates.curves[:, 0] > _MOST_TIPS_FOR_GAMMA
        predicted = np.where(too_large, np.nan, gamma_of(replicates.curves, replicates.ages))
        numbers["gamma"] = Statistic(observed, predicted, int(too_large.sum()))
    return numbers


def _own(
    replicates: Replicates, statistics: Mapping[str, Callable], max_tips: int
) -> dict[str, Statistic]:
    if not statistics:
        return {}
    observed = {k: of_tree(k, x, replicates.tree, observed=True) for k, x in statistics.items()}
    n_tips = replicates.curves[:, 0]
    rows = np.flatnonzero((n_tips >= 2) & (n_tips <= max_tips))
    predicted = np.full((len(statistics), len(n_tips)), np.nan)
    for row, tree in zip(rows, replicates.trees(rows), strict=True):
        predicted[:, row] = [of_tree(name, each, tree) for name, each in statistics.items()]
    return {
        name: Statistic(value, values, int((n_tips > max_tips).sum()))
        for (name, value), values in zip(observed.items(), predicted, strict=True)
    }


def _notes(replicates: Replicates) -> list[str]:
    notes = []
    if not replicates.tips_are_free:
        notes.append(
            "The model is conditioned on the number of species, so every predicted tree has as "
            "many as were observed."
        )
    if isinstance(replicates.scheme, DiversifiedSampling):
        notes.append(
            "The number of species counts those missing from the tree. A predicted tree holds "
            f"their oldest splits, up to {replicates.tree.n_tips:,} tips."
        )
    if isinstance(replicates.scheme, CladeSampling):
        notes.append(
            "Predicted trees hold all species. The missing ones were put into the observed tree at "
            "ages drawn from the model, which makes the checks of its shape more lenient."
        )
    return notes
