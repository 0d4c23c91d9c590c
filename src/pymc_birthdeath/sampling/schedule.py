"""Which moves make up a sweep, for a given layout."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..likelihood.loop.history import AGE, EXTINCTION, MASS, SIZE, SPECIATION
from . import moves
from .gaps import PriorMap
from .history import ABOUT, COUNTER, FIRST, N_FREE, OWNED, Layout
from .tempering import ALWAYS, COLD, IN_RUN, ONCE

Move = tuple[Any, ...]

# Random walks serve this many smooth coordinates. More need NUTS at every temperature, and a draw
# from a mixture would seldom be accepted.
FEW = 12

# Where other moves do most of the work, a trajectory of NUTS has at most 2^this steps.
_SHALLOW = 3
_LONGEST_DRAG = 40


class Schedule:
    """The moves for a model whose first `n_smooth` coordinates have a gradient.

    A move is a row of `SweepPlan.moves`. Counts are the numbers of free ages, by history and kind.

    Attributes
    ----------
    wide
        Whether there are more than a few smooth coordinates.
    rough
        The coordinates without a gradient that no history holds.
    needs_gradient
        Whether the moves without one would mix badly.
    """

    def __init__(self, layout: Layout, n_smooth: int, prior: PriorMap) -> None:
        self._layout, self._n_smooth, self.wide = layout, n_smooth, n_smooth > FEW
        self._n_gaps, self._jagged, self._uneven = len(prior.gaps), prior.jagged, prior.uneven
        self._crossed = [axis for gap in prior.gaps for axis in np.flatnonzero(gap.weights)]
        self._loose = layout.others[layout.others < n_smooth].tolist()
        self.rough = layout.others[layout.others >= n_smooth].tolist()
        self.needs_gradient = self.wide or bool(self._loose)
        about = layout.places[:, :, ABOUT]
        self.slots, self.counters = about[..., N_FREE], about[..., COUNTER]
        self.owned = about[..., OWNED] * (self.slots > 0) > 0

    def sweep(self, counts: NDArray, deepest: int | None) -> list[Move]:
        """All moves. `deepest` is the greatest depth of NUTS, or None to do without it."""
        rows = [*self.of_sizes(counts), *self.of_ages(counts, far=True), *self._jumps()]
        rows += [(moves.HOP, axis, 1) for axis in self._uneven]
        if not self.wide:
            rows += [(moves.REDRAW, 0, 0, COLD)] * 3
        if deepest and self.wide:
            rows += [*self._dragged(), (moves.NUTS, 0, min(deepest, 7), ALWAYS)]
            rows += [(moves.NUTS, 0, deepest, ONCE)]
        elif deepest and self._n_smooth:
            rows.append((moves.NUTS, 1, min(deepest, _SHALLOW + 2 * bool(self._loose)), ONCE))
        # However poor the layout, this reaches everything.
        rows.append((moves.WALK, 0, len(self._layout.tables), COLD))
        for which, kind in np.argwhere(self.owned):
            rows += [(moves.SHUFFLE, which, kind, ONCE)] * int(self.slots[which, kind] > 1)
            for row in (AGE, SIZE) if self.counters[which, kind] >= 0 else ():
                first, number = self._layout.places[which, kind, row, 0], self.slots[which, kind]
                rows += [(moves.REFILL, first + (row == SIZE and kind != MASS), number, ONCE)] * 3
        return rows

    def table(self, rows: Iterable[Move], surrogate: bool) -> NDArray:
        """Build `SweepPlan.moves`. With `surrogate`, a history's plain moves make one run."""
        full = [(*row, ALWAYS, 0)[:5] if len(row) == 3 else (*row, 0)[:5] for row in rows]
        for which in np.flatnonzero(surrogate & (self._layout.fixed[:, 0, ABOUT, FIRST] >= 0)):
            run = [x for x in full if x[0] < moves.RUN and x[1] == which and x[3:] == (ALWAYS, 0)]
            others = [x for x in full if x not in run]
            head = [(moves.RUN, which, len(run), ALWAYS, 0)] * bool(run)
            full = [*head, *((*x[:3], IN_RUN, 0) for x in run), *others]
        return np.array(full, dtype=np.int64).reshape(-1, 5)

    def of_sizes(self, counts: NDArray) -> Iterator[Move]:
        """The moves of all but the ages and the discrete coordinates."""
        for which, places in enumerate(self._layout.places):
            free = (places[:, SIZE] >= 0).sum(axis=1)
            free -= (self.slots - counts)[which] * (self.counters[which] >= 0)
            if free[SPECIATION] and free[EXTINCTION] and not self.wide:
                yield from [(moves.LIFT, which, SPECIATION)] * (1 + free[SPECIATION])
            for kind, number in enumerate(free):
                yield from [(moves.RESIZE, which, kind)] * min(number, FEW // 2)
        if not self.wide:
            yield from ((moves.WALK, axis, 1) for axis in self._loose)

    def of_ages(self, counts: NDArray, far: bool) -> Iterator[Move]:
        """The moves of the ages and of discrete coordinates, but for the numbers of events."""
        for which, kind in np.argwhere(self.owned & (counts > 0)):
            yield from [(moves.SLIDE, which, kind)] * counts[which, kind]
            if kind != SPECIATION and self.owned[which, SPECIATION] and counts[which, SPECIATION]:
                yield moves.SLIDE_PAIR, which, kind
            if kind == EXTINCTION and counts[which, SPECIATION] and self._resizable(which, kind):
                yield from [(moves.LIFT_PAIR, which, kind)] * 2
            if far:
                move = moves.RELOCATE if self._resizable(which, kind) else moves.DISPLACE
                yield move, which, kind
        walked = np.union1d(self.rough, self._jagged[self._jagged >= self._n_smooth])
        yield from ((moves.WALK, axis, 1) for axis in walked.astype(int))
        if far:
            yield from self._hops()
            yield from ((moves.CROSS, gap, 1) for gap in range(self._n_gaps))

    def _hops(self) -> Iterator[Move]:
        """List the draws from the prior, which serve one that is far from uniform."""
        ages = self._layout.places[self.owned & (self.counters < 0)][:, AGE]
        axes = np.union1d(ages[ages >= 0], np.setdiff1d(self.rough, self._crossed)).astype(int)
        for run in np.split(axes, np.flatnonzero(np.diff(axes) > 1) + 1) if len(axes) else ():
            yield from [(moves.HOP, run[0], len(run))] * (1 + (len(run) - 1) // 3)

    def _jumps(self) -> Iterator[Move]:
        for which, kind in np.argwhere(self.counters >= 0):
            yield from [(moves.JUMP, which, kind)] * 2
            if kind == EXTINCTION and self.counters[which, SPECIATION] >= 0:
                yield from [(moves.JUMP_PAIR, which, 0), (moves.CONVERT, which, 0)] * 2

    def _dragged(self) -> Iterator[Move]:
        """Jumps that the smooth coordinates may need to follow."""
        scans = np.flatnonzero(self.counters[:, MASS] >= 0)
        jumps = [(moves.PLAIN_JUMP, which, MASS) for which in scans]
        for move in *self._hops(), *jumps, *[(moves.CROSS, 0, self._n_gaps)] * bool(self._n_gaps):
            yield *move, ALWAYS, _LONGEST_DRAG

    def _resizable(self, which: int, kind: int) -> bool:
        """Whether an event can take a new size along with its new age."""
        number = self.slots[which, kind] + (kind != MASS)
        return bool((self._layout.places[which, kind, SIZE, :number] >= 0).all())
