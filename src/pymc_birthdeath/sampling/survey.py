"""Trying each part of a prior that a chain does not visit, to learn whether it should.

A chain that is put into a part and soon leaves it, yet does not come back, shows that the part has
little posterior mass: in equilibrium as much flows in as out. One that stays has found a mode. That
mode gets a move of its own, and if the chain still cannot pass, the sampler says so.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..trees.errors import first_few
from . import moves
from .crossing import CENTRE, LONGEST_UNIT, SPREAD
from .gaps import Gap, best_of
from .history import HIGH, LOW
from .modes import Mixture
from .sampler import Sampler
from .schedule import Move
from .tempering import COLD, Draws, Replicas, SweepPlan

# A chain visits a part freely if it has entered it this often in the latest draws.
_ENTRIES = 3

# A trial starts from the best of this many draws of the prior, and settles for this many sweeps,
# twice. Then it may leave during so many, and is otherwise described by so many.
_STARTS, _SETTLING, _LEAVING, _DESCRIBING = 16, 10, 10, 80

# At the end of tuning, a mode with its own move has this many sweeps in which to be left.
_LAST_CHANCE = 100

# A mode whose log mass is this much below the chain's own does not matter.
_NEGLIGIBLE = 20.0

_LEARNING_RATE = 0.1


class _Mode(NamedTuple):
    """Draws in a part that the chain was slow to leave, and its replica at their end."""

    points: NDArray
    log_mass: float
    replica: Replicas


class Survey:
    """What one chain has found out about the parts of its model's gaps.

    Attributes
    ----------
    doubted
        The indices of the gaps with a part that the chain neither visits nor could rule out.
    """

    def __init__(self, sampler: Sampler, rng: np.random.Generator) -> None:
        self._sampler, self._rng, self._gaps = sampler, rng, sampler.prior.gaps
        self._left: set[tuple[int, int]] = set()
        self._modes: dict[tuple[int, int], _Mode] = {}
        self._fitted: dict[int, Gap] = {}
        self.doubted: list[int] = []

    @property
    def crossings(self) -> list[Gap]:
        """The prior's gaps, and then those with the centres that the posterior has in each part."""
        return [*self._gaps, *self._fitted.values()]

    @property
    def moves(self) -> list[Move]:
        """The moves between the modes that were found."""
        first = len(self._gaps)
        return [(moves.CROSS, first + index, 1, COLD) for index in range(len(self._fitted))] * 2

    @property
    def tried(self) -> NDArray:
        """Whether each coordinate is an integer whose values were all visited or ruled out."""
        sampler = self._sampler
        found = np.zeros(sampler.density.size, bool)
        for axis in sampler.prior.discrete:  # The prior may allow only one.
            values = np.unique(sampler.prior.points[:, axis])
            beside = (self._allows(sampler.start, axis, values[0] + side) for side in (-1, 1))
            found[axis] = len(values) == 1 and not any(beside)
        for gap in self._gaps:
            found |= gap.moved
        for index in self.doubted:
            found &= ~self._gaps[index].moved
        return found & sampler.density.integer

    @property
    def doubts(self) -> list[str]:
        """The doubts about the `doubted` gaps, in words."""
        places = self._sampler.density.places.items()
        deciding = np.any([self._gaps[index].weights for index in self.doubted], axis=0)
        names = [x.name for x, at in places if self.doubted and deciding[at].any()]
        return [
            f"The sampler cannot vouch for the posterior of {first_few(names)}: the prior has "
            "separate parts, and the chains cannot pass to one that may matter."
        ][: len(names)]

    def explore(self, plan: SweepPlan, replicas: Replicas, draws: Draws, mixture: Mixture) -> None:
        """Try the parts that the draws seldom enter. The chain may go on from one of them."""
        for index, gap in enumerate(self._gaps):
            visited = _visited(gap, draws)
            for part in set(range(len(gap.cuts))) - visited:
                if (index, part) not in self._left:
                    self._try(index, part, visited, plan, replicas, mixture)
            if modes := {part: x for (own, part), x in self._modes.items() if own == index}:
                home = int(gap.parts_of(replicas.points[0]))
                if home not in modes:
                    modes[home] = self._described(index, plan, _alone(replicas, replicas.points[0]))
                if len(modes) > 1:
                    self._fitted[index] = self._fitted_to(gap, modes)
                    noise = self._rng.gumbel(size=len(modes))
                    masses = [x.log_mass for x in modes.values()] + noise
                    replicas.points[0] = list(modes.values())[masses.argmax()].points[-1]

    def review(self, plan: SweepPlan, replicas: Replicas, draws: Draws, mixture: Mixture) -> None:
        """At the end of tuning, find the gaps that are `doubted`."""
        for index, gap in enumerate(self._gaps):
            visited = _visited(gap, draws)
            if self._is_held_at_an_end(gap, draws):
                self.doubted.append(index)
            for part in set(range(len(gap.cuts))) - visited:
                if (index, part) not in self._left and (index, part) not in self._modes:
                    self._try(index, part, visited, plan, replicas, mixture)
                mode = self._modes.get((index, part))
                if mode is None or self._leaves(
                    gap, visited, plan, mode.replica, _LAST_CHANCE, mixture
                ):
                    continue
                at_home = draws.points[np.isin(gap.parts_of(draws.points), list(visited))][-1]
                home = self._described(index, plan, _alone(replicas, at_home))
                if not mode.log_mass < home.log_mass - _NEGLIGIBLE:
                    self.doubted.append(index)
                    break

    def _is_held_at_an_end(self, gap: Gap, draws: Draws) -> bool:
        """Whether an integer stays at its last known value, though the prior goes further."""
        sampler, [axis, *others] = self._sampler, np.flatnonzero(gap.weights).tolist()
        if others or not sampler.density.integer[axis]:
            return False
        values, known = draws.points[:, axis], sampler.prior.points[:, axis]
        for side in -1, 1:
            end = side * (side * known).max()
            is_held = np.median(values) == end and end + side not in values
            if is_held and self._allows(draws.points[-1], axis, end + side):
                return True
        return False

    def _allows(self, point: NDArray, axis: int, value: float) -> bool:
        """Whether the prior allows a point with this value of an integer."""
        changed, (low, high) = point.copy(), self._sampler.layout.properties[axis, [LOW, HIGH]]
        changed[axis] = value
        return bool(low <= value <= high and self._sampler.evaluate(changed[None])[0, 0] > -np.inf)

    def _try(
        self,
        index: int,
        part: int,
        visited: set[int],
        plan: SweepPlan,
        replicas: Replicas,
        mixture: Mixture,
    ) -> None:
        """Settle in a part, and then note either that it was left or the mode that it has."""
        gap, sampler = self._gaps[index], self._sampler
        self._modes.pop((index, part), None)
        if (start := self._start(gap, part, replicas.points[0])) is None:
            self._left.add((index, part))  # The prior or the data rule it out.
            return
        replica = _alone(replicas, start)
        pinned = plan._replace(pinned=index, sweeps=_SETTLING, learning_rate=_LEARNING_RATE)
        for _ in range(2):
            if sampler.uses_nuts:
                better = sampler.optimised(replica.points[0])
                replica.points[0] = better if gap.parts_of(better) == part else replica.points[0]
            sampler.advance(pinned, replica, 1, self._rng, mixture)
        # Leaving by a mode's own move would show nothing new, and that move must stay.
        own = plan._replace(moves=plan.moves[~_is_fitted(plan.moves, len(self._gaps))])
        if self._leaves(gap, visited, own, replica, _LEAVING, mixture):
            self._left.add((index, part))
        else:
            self._modes[index, part] = self._described(index, plan, replica)

    def _start(self, gap: Gap, part: int, point: NDArray) -> NDArray | None:
        """The chain's point with the gap's coordinates from the prior, or else a whole new one."""
        prior = self._sampler.prior.points
        drawn = self._rng.choice(prior[gap.parts_of(prior) == part], 4 * _STARTS)
        for starts in np.where(gap.moved, drawn[:_STARTS], point), drawn:
            if (best := best_of(self._sampler.log_density, starts)) is not None:
                return best
        return None

    def _leaves(
        self, gap: Gap, goals: set, plan: SweepPlan, at: Replicas, sweeps: int, mixture: Mixture
    ) -> bool:
        plan, replica = plan._replace(sweeps=1), _alone(at, at.points[0])
        for _ in range(sweeps // _LEAVING):
            draws = self._sampler.advance(plan, replica, _LEAVING, self._rng, mixture)
            if goals.intersection(gap.parts_of(draws.points).tolist()):
                return True
        return False

    def _described(self, index: int, plan: SweepPlan, replica: Replicas) -> _Mode:
        plan = plan._replace(pinned=index, sweeps=1, learning_rate=_LEARNING_RATE / 5)
        draws = self._sampler.advance(plan, replica, _DESCRIBING * 3 // 2, self._rng)
        points, heights = draws.points[-_DESCRIBING:], draws.statistic("lp")[-_DESCRIBING:]
        spreads = points.std(axis=0)[~self._sampler.density.integer]
        # A coordinate that stood still may be in a narrow mode of any mass.
        return _Mode(points, heights.mean() + np.log(spreads[spreads > 1e-12]).sum(), replica)

    def _fitted_to(self, gap: Gap, modes: dict[int, _Mode]) -> Gap:
        """Every smooth coordinate moves, since small changes of many can add up to a large one."""
        density = self._sampler.density
        draws = {part: mode.points for part, mode in modes.items()}
        related = gap.moved | ~density.integer
        fitted = Gap.between(gap.weights, gap.cuts, draws, density.integer, related)
        shapes, smooth = fitted.shapes.copy(), slice(density.n_smooth)
        for part, points in draws.items():
            shapes[part, CENTRE, smooth] = points[:, smooth].mean(axis=0)
        shapes[:, LONGEST_UNIT] = np.inf
        shapes[:, SPREAD, ~gap.moved] = 1
        return replace(fitted, shapes=shapes)


def _visited(gap: Gap, draws: Draws) -> set[int]:
    """The parts that the draws enter freely, and the one in which most of the later ones lie."""
    parts = gap.parts_of(draws.points)
    entries = np.bincount(parts[1:][parts[1:] != parts[:-1]])
    usual = np.bincount(parts[len(parts) // 2 :]).argmax()
    return {int(usual), *np.flatnonzero(entries >= _ENTRIES).tolist()}


def _alone(replicas: Replicas, point: NDArray) -> Replicas:
    """A copy of the untempered replica, with all that it has learned, at another point."""
    copy = Replicas._make(x[:1].copy() for x in replicas)
    copy.points[0] = point
    return copy


def _is_fitted(table: NDArray, n_gaps: int) -> NDArray:
    return (table[:, 0] == moves.CROSS) & (table[:, 1] >= n_gaps)
