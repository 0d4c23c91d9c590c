"""Finding the gaps in a model's prior: its discrete variables, and the valleys of its densities."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from .crossing import CENTRE, LONGEST_UNIT, NO_CROSSINGS, SPREAD, Crossings
from .density import ModelDensity
from .draw_function import DrawFunction
from .prior import spread_points, uncompiled
from .structure import Structure, is_continuous, slots_of
from .valleys import LogDensity, across_valleys, along, valleys_of

# The prior is described by the first number of draws, or by the second if it may have gaps.
_FEW_DRAWS, MANY_DRAWS = 200, 3000

# A discrete variable has a part for each of up to this many values, and a group of them for each
# of up to this many combinations.
_MOST_VALUES, _MOST_COMBINATIONS = 128, 36

# A difference between parts counts from this many standard errors. A part needs this many draws
# to have a spread of its own.
_SIGNIFICANT, _FEWEST_IN_PART = 4.5, 10

# The prior density is scanned for valleys along up to this many coordinates.
_MOST_SCANNED = 64

# A chain starts from one of this many draws.
_CANDIDATES = 4

# The densities of these distributions can have any shape. Each `CustomDist` has a class of its own.
_ANY_SHAPE = "Mixture", "Interpolated", "Custom", "TruncatedRV"


@dataclass(frozen=True, eq=False)
class Gap:
    """A division of the points into parts. The fields are those of `Crossings`, for one gap."""

    weights: NDArray
    cuts: NDArray
    shapes: NDArray

    @classmethod
    def between(
        cls,
        weights: NDArray,
        cuts: NDArray,
        draws: Mapping[int, NDArray],
        integer: NDArray,
        related: NDArray,
    ) -> "Gap":
        """Make a gap from draws by part, with the significant changes of `related` coordinates."""
        shapes, parts = np.tile([[0.0], [1.0], [np.inf]], (len(cuts), 1, len(integer))), list(draws)
        clipped = [x.clip(*np.quantile(x, [0.01, 0.99], axis=0)) for x in draws.values()]
        means, spreads = (np.array([f(x, axis=0) for x in clipped]) for f in (np.mean, np.std))
        sizes = np.array([[len(x)] for x in clipped])
        is_fixed = integer & ~spreads.any(axis=0)
        spreads = np.where(sizes < _FEWEST_IN_PART, spreads.max(axis=0), spreads)
        with np.errstate(all="ignore"):
            moves = _differ(means, spreads / np.sqrt(sizes))
            stretches = _differ(np.log(spreads), np.sqrt(1 / sizes))
        # An integer goes along only if each part fixes it.
        moves = related & np.where(integer, is_fixed & (np.ptp(means, axis=0) > 0), moves)
        stretches &= related & ~integer & spreads.all(axis=0)
        shapes[parts, CENTRE] = np.where(moves | stretches, means, 0)
        shapes[parts, SPREAD] = np.where(stretches, spreads, 1)
        limited = (moves | stretches) & ~integer & (spreads > 0)
        shapes[parts, LONGEST_UNIT] = np.where(limited, spreads, np.inf)
        shapes[np.setdiff1d(range(len(cuts)), parts), CENTRE] = np.nan
        return cls(weights, cuts, shapes)

    def parts_of(self, points: NDArray) -> NDArray:
        return self.cuts.searchsorted(points @ self.weights)

    @cached_property
    def moved(self) -> NDArray:
        """Whether each coordinate decides the part, or is taken along."""
        changed = (self.shapes[:, CENTRE] != 0) & ~np.isnan(self.shapes[:, CENTRE])
        return changed.any(axis=0) | (self.weights != 0)


class PriorMap:
    """What draws from a model's prior show of it. They are made when they are first needed.

    Parameters
    ----------
    valleys
        As from `uncrossed_valleys`. Those of the posterior are then crossed as gaps too.

    Attributes
    ----------
    discrete
        The coordinates that are integers, but for the counts of scans.
    uneven
        The continuous coordinates whose density may have any shape, as under a potential.
    dependent
        Those, and all whose priors depend on each other.
    """

    def __init__(
        self, density: ModelDensity, start: NDArray, valleys: Mapping[int, NDArray] | None = None
    ) -> None:
        self._density, self._start, structure = density, start, density.structure
        self._model, self._potentials = structure.model, structure.prior_potentials
        self._discrete = [
            x for x in self._model.free_RVs if not is_continuous(x) and not slots_of(x)
        ]
        self._uneven = _uneven(structure)
        dependent = [x for group in structure.prior_groups if len(group) > 1 for x in group]
        self.discrete, self._valleys = self._axes(self._discrete), valleys or {}
        self.uneven = np.union1d(self._axes(self._uneven), list(self._valleys)).astype(int)
        self._may_have_gaps = len(self.discrete) + len(self.uneven) > 0
        self.dependent = np.union1d(self._axes(dependent), self.uneven)

    @cached_property
    def points(self) -> NDArray:
        """The `spread_points` of the prior, also across valleys that only its density shows."""
        number = MANY_DRAWS if self._may_have_gaps else _FEW_DRAWS
        points = spread_points(self._density, self._start, number)
        scanned = [(x, axis) for x in self._uneven for axis in self._axes([x])][:_MOST_SCANNED]
        for variable in dict(scanned):
            with uncompiled(), suppress(NotImplementedError, ValueError):  # NumPy may not run it.
                self._scan(variable, [axis for x, axis in scanned if x is variable], points)
        for axis, draws in self._valleys.items():
            points[:, axis] = draws
        return points

    @cached_property
    def gaps(self) -> list[Gap]:
        """The gaps: one for each distinct way in which the draws fall into parts."""
        found: dict[bytes, Gap] = {}
        for weights, cuts in self._divisions() if self._may_have_gaps else ():
            cuts = np.r_[cuts, np.inf]
            parts = cuts.searchsorted(self.points @ weights)
            _, firsts = np.unique(parts, return_index=True)
            if len(cuts) > 1 and (key := firsts[parts].tobytes()) not in found:
                draws = {part: self.points[parts == part] for part in range(len(cuts))}
                groups = map(self._axes, self._density.structure.prior_groups)
                related = np.isin(range(len(weights)), next(x for x in groups if weights[x].any()))
                found[key] = Gap.between(weights, cuts, draws, self._density.integer, related)
        return list(found.values())

    @cached_property
    def jagged(self) -> NDArray:
        """The continuous coordinates whose own distribution may have gaps or spikes."""
        moved = [axis for gap in self.gaps for axis in np.flatnonzero(gap.moved)]
        axes = np.union1d(self.uneven, moved).astype(int)
        return axes[~self._density.integer[axes]]

    def scattered(self, log_density: LogDensity, rng: np.random.Generator) -> NDArray | None:
        """A start for a chain, unless none is possible.

        It is the most probable of a few draws, since a vague prior has many that are absurd.
        """
        for _ in range(len(self.points) // _CANDIDATES):
            points = rng.choice(self.points, _CANDIDATES)
            undrawn = ~np.ptp(self.points, axis=0).astype(bool) & ~self._density.integer
            points += undrawn * rng.uniform(-1, 1, points.shape)
            if (best := best_of(log_density, points)) is not None:
                return best
        return None

    def _scan(self, variable: TensorVariable, axes: list[int], points: NDArray) -> None:
        """Spread some of a variable's coordinates over any peaks that their draws have missed."""
        terms = [self._model.logp([variable, *self._potentials])]
        heights = partial(self._heights, DrawFunction(self._model, terms, unconstrained=True))
        candidates = np.vstack([self._start, points[:50]])
        base = candidates[heights(candidates).argmax()]
        for axis in axes:
            found = across_valleys(
                partial(along, heights, base, axis), points[:, axis], len(points)
            )
            if found is not None and len(valleys_of(found)) > len(valleys_of(points[:, axis])):
                points[:, axis] = found

    def _divisions(self) -> Iterator[tuple[NDArray, NDArray]]:
        """The weights and the inner cuts of each gap that there may be."""
        points, size = self.points, self._density.size
        groups = [
            self._axes([x for x in group if x in self._discrete])
            for group in self._density.structure.prior_groups
        ]
        singles = list(self.discrete[:, None])
        for axes in singles + [x for x in groups if len(x) > 1]:
            spans = np.ptp(points[:, axes], axis=0) + 1
            if len(axes) == 1 or np.log(spans).sum() < 30:  # Each combination has its own sum.
                weights = np.zeros(size)
                weights[axes] = np.cumprod([1, *spans[:-1]])
                sums = np.unique(points @ weights)
                if len(sums) <= (_MOST_VALUES if len(axes) == 1 else _MOST_COMBINATIONS):
                    yield weights, (sums[1:] + sums[:-1]) / 2
        for axis in self.uneven:
            yield np.eye(1, size, axis)[0], valleys_of(points[:, axis])

    def _axes(self, variables: Sequence[TensorVariable]) -> NDArray:
        places = (self._density.places[x].ravel() for x in variables)
        return np.concatenate([np.zeros(0, int), *places])

    def _heights(self, function: DrawFunction, points: NDArray) -> NDArray:
        values = self._density.point_of(points)
        [found] = function([values[x.name] for x in self._model.value_vars])
        return np.nan_to_num(found, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def has_valleys(structure: Structure, start: Callable[[], PointType]) -> bool:
    """Whether NUTS could miss a part of a continuous prior: a mixture's, or any beyond a gap."""
    uneven = _uneven(structure)
    if not uneven or any(isinstance(x.owner.op, pm.Mixture) for x in uneven):
        return bool(uneven)
    density = ModelDensity(structure, point := start())
    return bool(PriorMap(density, density.vector_of(point)).gaps)


def best_of(log_density: LogDensity, points: NDArray) -> NDArray | None:
    """The most probable row of points, unless all are impossible."""
    possible = np.isfinite(heights := log_density(points))
    return points[possible][heights[possible].argmax()] if possible.any() else None


def crossings_of(gaps: Sequence[Gap]) -> Crossings:
    if not gaps:
        return NO_CROSSINGS
    return Crossings(
        np.cumsum([0, *(len(gap.cuts) for gap in gaps)], dtype=np.int64),
        np.array([gap.weights for gap in gaps]),
        np.concatenate([gap.cuts for gap in gaps]),
        np.concatenate([gap.shapes for gap in gaps]),
    )


def _uneven(structure: Structure) -> list[TensorVariable]:
    """The continuous variables whose prior density may have several peaks."""
    touched = {x for potential in structure.prior_potentials for x in structure.parents(potential)}
    continuous = filter(is_continuous, structure.model.free_RVs)
    return [x for x in continuous if x in touched or _has_any_shape(x)]


def _has_any_shape(variable: TensorVariable) -> bool:
    return any(kind.__name__.startswith(_ANY_SHAPE) for kind in type(variable.owner.op).__mro__)


def _differ(estimates: NDArray, errors: NDArray) -> NDArray:
    """Test in each column whether two of the rows differ significantly."""
    reach = _SIGNIFICANT / np.sqrt(2) * errors
    return (estimates - reach).max(axis=0) > (estimates + reach).min(axis=0)
