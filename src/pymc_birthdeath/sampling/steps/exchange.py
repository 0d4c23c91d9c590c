"""Trading a scan's events with a likeness of its model, which the compiled sampler explores.

A mode that needs several new events at once is out of reach of moves that add one at a time, and
parallel tempering is too slow for a model in general. So a chain has a companion: a ladder for the
same tree and the same priors on the events, with log-normal rates that are otherwise constant. The
two swap their events and the levels of their rates, by the Metropolis-Hastings rule for the product
of their posteriors. A poor likeness makes swaps rare, but never wrong.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ...distributions.base import parts_of
from ...distributions.tree import TreeVariable
from ...process.logspace import is_log_zero
from ...process.parameters import UNCOMPILED
from ...process.stepwise.kernel import AGE, EXTINCTION, MASS, SIZE, SPECIATION, History
from ..tempering import inputs
from ..tempering.ladder import Ladder
from .levels import Levels
from .slots import Block, ExtinctionBlock, Line
from .target import Target, Vector

Counts = dict[Block, int]

# The ladder's warm-up, in draws. Later it has this many sweeps between swaps for each likely event.
_WARM_UP = 300
_SWEEPS_PER_EVENT = 3

# The likeness's prior on a log rate is this much wider than the model's, and within these limits.
_WIDER = 1.25
_SPREADS = 0.02, 3.0


def exchanges_for(
    model: Model, target: Target, blocks: Sequence[Block], vector: Vector
) -> Iterator["Exchange"]:
    """One for each single observed tree that has scans which no other tree shares."""
    trees = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, TreeVariable)]
    parents = [set(ancestors([tree])) for tree in trees]
    for tree, own in zip(trees, parents, strict=True):
        alone = own.difference(*(other for other in parents if other is not own))
        scans = [block for block in blocks if model[block.slots.count] in alone]
        if tree.ndim == 1 and scans:
            exchange = Exchange(model, target, tree, scans, vector)
            if exchange.blocks:
                yield exchange


class Exchange:
    """The companion of a chain for one tree. `vector` is a typical point of the prior."""

    def __init__(
        self,
        model: Model,
        target: Target,
        tree: TensorVariable,
        scans: Sequence[Block],
        vector: Vector,
    ) -> None:
        (timeline, origin, _), scheme = parts_of(tree), parts_of(tree).scheme_tensors
        numbers = [model.rvs_to_values[tree], origin, pt.exp(timeline.log_kept[0]), *scheme]
        evaluate = target.compile(model.replace_rvs_by_values(numbers), mode=UNCOMPILED)
        ages, origin, kept, *scheme = evaluate(vector)
        options = tree.owner.op.options
        self._data = inputs.data_of(ages, origin, kept, options.scheme(*scheme), options.density)

        self._target, self._levels = target, Levels(model, target, timeline, ages)
        levels, slopes = self._levels(vector)
        self.blocks = _kinds(scans, slopes)
        if not self.blocks:
            return
        others = [kind for kind in (SPECIATION, EXTINCTION) if kind not in self.blocks]
        taken = np.concatenate([block.all_sizes for block in scans])
        self._free, self._axes = self._levels.handles(vector, others, taken)

        lines = self._lines(vector, levels, slopes)
        with np.errstate(all="ignore"):
            drawn = self._levels.prior_draws()
        for kind in others:
            lines[kind] = _normal_like(drawn[:, kind], levels[kind])
        centres, spreads = np.transpose([lines[SPECIATION], lines[EXTINCTION]])
        events = {kind: (x.slots.count_prior, x.slots.span) for kind, x in self.blocks.items()}
        survival = self.blocks[MASS].slots.survival if MASS in self.blocks else None
        self._prior = inputs.prior_of(events, np.exp(centres), spreads, survival)
        Ladder(self._data, self._prior, np.random.default_rng(0)).run(0)  # To compile it.

    def start(self, rng: np.random.Generator) -> None:
        """Warm up a new ladder."""
        self._rng = rng
        self._ladder = ladder = Ladder(self._data, self._prior, rng)
        ladder.search(ladder.run(_WARM_UP)[0])
        ladder.plan = ladder.plan._replace(sweeps=_SWEEPS_PER_EVENT * ladder.n_likely_events)

    def swap(self, vector: Vector, counts: Counts) -> tuple[Vector, Counts, bool]:
        """Advance the ladder, and try to swap. Return the chain's point, and whether it is new."""
        self._ladder.run(1)
        moved = self._swapped(vector, counts)
        vector, counts = moved or (vector, counts)
        self._hold(counts)
        return vector, counts, moved is not None

    def _hold(self, counts: Counts) -> None:
        for block, count in counts.items():
            self._target.hold(block.slots.count, count)

    def _swapped(self, vector: Vector, counts: Counts) -> tuple[Vector, Counts] | None:
        theirs = self._ladder.histories[0].copy()
        ours, old_weight = self._weigh(vector, counts, theirs)
        moved = self._take(vector, counts, theirs)
        if moved is None or not np.isfinite(old_weight):
            return None
        reached, new_weight = self._weigh(*moved, theirs)
        if not new_weight - old_weight > -self._rng.standard_exponential():
            return None
        # The rule holds only if the swap did as it should, and if swapping again would undo it.
        back = self._take(*moved, ours)
        if back is None or np.any(np.abs(back[0] - vector)[self._axes] > 1e-6):
            return None
        if not (_same(reached, theirs) and _same(self._weigh(*back, ours)[0], ours)):
            return None
        self._ladder.histories[0] = ours
        return moved

    def _weigh(self, vector: Vector, counts: Counts, base: History) -> tuple[History, float]:
        """A point as a history, and the model's log density there over that of the likeness.

        What is not swapped, such as a rate that the model fixes, is that of `base`.
        """
        self._hold(counts)
        history, (levels, slopes) = base.copy(), self._levels(vector)
        history[self._free, SIZE, 0] = np.exp(levels[self._free])
        volume = np.linalg.slogdet(slopes[self._free][:, self._axes])[1] + levels[self._free].sum()
        lines = self._lines(vector, levels, slopes)
        for kind, block in self.blocks.items():
            ages, sizes, log_volume = block.events(vector, counts[block], lines.get(kind))
            history[kind, AGE] = np.inf
            history[kind, AGE, : len(ages)], history[kind, SIZE, : len(sizes)] = ages, sizes
            volume += log_volume
        return history, self._target(vector) - volume - self._ladder.log_posterior(history)

    def _take(
        self, vector: Vector, counts: Counts, history: History
    ) -> tuple[Vector, Counts] | None:
        """A point with the events and the levels of a history, if there is one."""
        wanted = np.log(history[self._free, SIZE, 0])
        moved = self._levels.solve(vector, self._free, self._axes, wanted)
        if moved is None:
            return None
        lines, counts = self._lines(moved, *self._levels(moved)), dict(counts)
        for kind, block in self.blocks.items():
            ages, sizes = history[kind]
            counts[block] = int(np.isfinite(ages).sum())
            block.set_events(moved, ages[: counts[block]], sizes, lines.get(kind), self._rng)
        return moved, counts

    def _lines(self, vector: Vector, levels: Vector, slopes: NDArray) -> dict[int, Line]:
        """For each rate that shifts: its log median and spread, which may be variables."""
        sizes = {kind: block.all_sizes for kind, block in self.blocks.items() if kind != MASS}
        return {
            kind: (levels[kind] - slopes[kind, axes] @ vector[axes], slopes[kind, axes].sum())
            for kind, axes in sizes.items()
        }


def _kinds(scans: Sequence[Block], slopes: NDArray) -> dict[int, Block]:
    """The first scan for mass extinctions, and the first that drives each rate alone."""
    found: dict[int, Block] = {}
    for block in scans:
        driven = np.flatnonzero(slopes[:, block.all_sizes].sum(axis=1) > 0)
        if isinstance(block, ExtinctionBlock):
            found.setdefault(MASS, block)
        elif len(driven) == 1:
            found.setdefault(driven[0], block)
    return found


def _normal_like(draws: Vector, typical: float) -> Line:
    """The centre and spread for a log rate. The typical one serves where there are no draws."""
    draws = draws[np.isfinite(draws) & ~is_log_zero(draws)]
    if len(draws) < 10:
        return typical, _SPREADS[1]
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84])
    return middle, np.clip(_WIDER * (high - low) / 2, *_SPREADS)


def _same(first: History, second: History) -> bool:
    """But for rounding, and for the sizes beyond the last event."""
    counts = np.isfinite(first[:, AGE]).sum(axis=1) + (np.arange(len(first)) < MASS)
    used = np.arange(first.shape[-1]) < counts[:, None]
    pairs = (first[:, AGE], second[:, AGE]), (first[:, SIZE][used], second[:, SIZE][used])
    return all(np.allclose(x, y, rtol=1e-7, atol=0) for x, y in pairs)
