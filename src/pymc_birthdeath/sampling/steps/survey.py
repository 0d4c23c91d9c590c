"""Surveys of the whole range of an age, from which distant jumps are proposed.

An event at another age usually needs other rates. A survey therefore records, along the range,
both how good each age is once the other parameters have adapted, and where those then lie.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from pymc import Model, draw
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from ...process.parameters import UNCOMPILED
from .spread import Spread
from .target import Target, Vector

# A new point, and the log ratio of the densities of proposing the old and the new; None to stay.
Proposal: TypeAlias = tuple[Vector, float] | None

# The other parameters are optimised at this many ages, and interpolated for the cells between.
_STATIONS = 33
_CELLS_BETWEEN_STATIONS = 12
_PRIOR_DRAWS = 1000

# With more, measuring the spreads at every station costs more than the rest of the survey.
_MOST_PARAMETERS_WITH_SPREADS = 20


def prior_stations(model: Model, ages: list[TensorVariable], point: PointType) -> NDArray:
    """For each age (rows), values on the unconstrained scale that split its prior evenly."""
    rows = []
    for age in ages:
        start = np.ravel(point[age.name])
        for centre, draws in zip(start, _prior_draws(model, age, start.size).T, strict=True):
            usable = np.unique(draws[np.isfinite(draws)])
            if len(usable) < _STATIONS:  # A flat prior, say: cover many scales around the start.
                usable = centre + np.sinh(np.linspace(-6, 6, _STATIONS))
            rows.append(np.quantile(usable, np.linspace(0, 1, _STATIONS)))
    return np.array(rows)


def with_young_tail(stations: Vector) -> Vector:
    """More stations below the first: for a uniform prior, down to about 1e-5 of its range.

    A heap of very young nodes, as a minimum branch length makes, can put the whole posterior there.
    """
    spacing = (stations[1] - stations[0]) / 2
    return np.concatenate([stations[0] - spacing * np.arange(4, 0, -1), stations])


def _prior_draws(model: Model, value: TensorVariable, size: int) -> NDArray:
    variable = model.values_to_rvs[value]
    transform = model.rvs_to_transforms[variable]
    if transform is not None:
        variable = transform.forward(variable, *variable.owner.inputs)
    try:
        with np.errstate(all="ignore"):
            # The draws only place a grid, so a fixed seed costs nothing and keeps runs repeatable.
            return draw(variable.ravel(), _PRIOR_DRAWS, random_seed=0, mode=UNCOMPILED)
    except NotImplementedError:
        return np.empty((0, size))


def profile(
    target: Target, start: Vector, axis: int, stations: Vector, scale: Vector
) -> tuple[NDArray, Vector]:
    """The best point with one age at each station, and its log density."""
    points, values = np.empty((len(stations), len(start))), np.empty(len(stations))
    middle = int(np.searchsorted(stations, start[axis]))
    for outwards in range(middle, len(stations)), range(middle - 1, -1, -1):
        previous = start
        for index in outwards:
            guess = previous.copy()
            guess[axis] = stations[index]
            previous, values[index] = target.optimise_rest(guess, scale, effort=12)
            points[index] = previous
    return points, values


@dataclass(frozen=True)
class Survey:
    """A fixed proposal for one age: a cell at random, and a uniform place within it.

    Attributes
    ----------
    edges : (cells + 1,)
    cumulative : (cells,)
        The running sum of the cells' probabilities.
    log_density : (cells,)
        The proposal's log density within each cell.
    rest : (cells, other parameters)
        Where the other parameters fit best in each cell.
    spreads : list
        Their spread at each station, if measured. A rate that few nodes inform is far wider.
    """

    edges: Vector
    cumulative: Vector
    log_density: Vector
    rest: NDArray
    spreads: list[Spread]

    @classmethod
    def around(
        cls,
        target: Target,
        start: Vector,
        axis: int,
        stations: Vector,
        scale: Vector,
        flat_share: float,
        with_spreads: bool = False,
    ) -> "Survey":
        """Survey one age, with the other ages where they are.

        That is one slice of the posterior, so `flat_share` of the proposal is flatter copies of it.
        """
        points, _ = profile(target, start, axis, stations, scale)
        places = np.linspace(
            0, len(stations) - 1, (len(stations) - 1) * _CELLS_BETWEEN_STATIONS + 1
        )
        edges = np.interp(places, np.arange(len(stations)), stations)
        centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        cells = np.array([np.interp(centres, stations, column) for column in points.T]).T
        log_mass = np.array([target(cell) for cell in cells]) + np.log(widths)

        probability = np.full(len(cells), 0.3 * flat_share / len(cells))
        if np.isfinite(log_mass).any():
            for share, power in (1 - flat_share, 1.0), (0.7 * flat_share, 0.3):
                mass = np.exp(power * (log_mass - log_mass.max()))
                probability += share * mass / mass.sum()
        probability /= probability.sum()
        rest = cells[:, target.n_ages :]
        spreads = []
        if with_spreads and rest.shape[1] <= _MOST_PARAMETERS_WITH_SPREADS:
            spreads = [Spread.at(target, point, scale) for point in points]
        return cls(edges, np.cumsum(probability), np.log(probability / widths), rest, spreads)

    def cell_of(self, age: float) -> int | None:
        """The cell that holds an age, or None beyond the ends."""
        cell = int(self.edges.searchsorted(age, side="right")) - 1
        return cell if 0 <= cell < len(self.cumulative) else None

    def propose(self, rng: np.random.Generator) -> tuple[int, float]:
        """A cell, and an age in it."""
        cell = int(self.cumulative[:-1].searchsorted(rng.random()))
        return cell, rng.uniform(self.edges[cell], self.edges[cell + 1])

    def jump(
        self, vector: Vector, axis: int, carry_rest: bool, rng: np.random.Generator
    ) -> Proposal:
        """Move this survey's age, and perhaps the other parameters with it."""
        here = self.cell_of(vector[axis])
        if here is None:  # No jump leads here, so none may leave.
            return None
        proposal = vector.copy()
        there, proposal[axis] = self.propose(rng)
        log_ratio = self.log_density[here] - self.log_density[there]
        if carry_rest:  # A linear map, which the jump back undoes.
            first = len(vector) - self.rest.shape[1]
            residual = vector[first:] - self.rest[here]
            if self.spreads:
                old, new = (self.spreads[_nearest_station(cell)] for cell in (here, there))
                residual = new.expand @ (old.standardize @ residual)
                log_ratio += new.log_volume - old.log_volume
            proposal[first:] = self.rest[there] + residual
        return proposal, log_ratio


def _nearest_station(cell: int) -> int:
    return (cell + _CELLS_BETWEEN_STATIONS // 2) // _CELLS_BETWEEN_STATIONS
