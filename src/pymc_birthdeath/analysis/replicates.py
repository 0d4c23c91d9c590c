"""Trees that a model's draws predict, sampled as the observed tree was."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ..distributions.base import parts_of
from ..process.sampling import CladeSampling, DiversifiedSampling
from ..process.timeline import Place, Timeline
from ..simulation.ages import draw_ages
from ..trees import DatedTree
from .lineage_curves import free_curves, older_splits
from .process_draws import ProcessDraws, at_ages

# The ages of the curves as shares of the origin. They crowd at the present, as the nodes do.
GRID = np.linspace(0, 1, 513) ** 2
_STEM_STEPS = 64
_NODES_AT_A_TIME = 2_000_000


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

    def __init__(self, drawn: ProcessDraws, number: int, rng: np.random.Generator) -> None:
        [variable] = drawn.variables
        self.density = variable.owner.op.options.density
        self.scheme = drawn.process._scheme
        self._drawn, self._rng = drawn, rng

        observed = drawn.tree().ages
        origins, stem = drawn.origin_ages, self.density.start == "stem"
        stem_age = max(np.median(origins), observed[-1]) if stem else None
        self.tree = DatedTree(observed, stem_age=stem_age)
        n_tips = parts_of(variable).n_tips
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
        usable = timeline[-1] & (origins > 0) & np.isfinite(log_f + log_g).all(axis=1)
        rows = rows[(usable & (n_species >= self.tree.n_tips))[rows]]
        if not rows.size:
            raise ValueError(
                "No draw gives a process: each has a rate or age that is negative or not finite, "
                "or a probability outside (0, 1]."
            )
        self.n_failed, self.n_shared = number - len(rows), len(shared)
        self.ages, self.n_species, self._origins = ages[rows], n_species[rows], origins[rows]
        self._log_f, self._log_g = log_f[rows], log_g[rows]
        self._timeline = [x[rows] for x in timeline]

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
        """The same for trees of the observed number of species."""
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
            found = draw_ages(
                Timeline(*(pt.constant(x[part]) for x in self._timeline)),
                self._origins[part],
                start=self.density.start,
                n_tips=n_tips[part],
                n_species=n_species[part],
                rng=self._rng,
                max_tips=int(n_tips[part].max()),
            )
            for ages, origin in zip(found, self._origins[part], strict=True):
                assert ages is not None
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
