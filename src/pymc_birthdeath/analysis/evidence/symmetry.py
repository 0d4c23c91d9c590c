"""Events whose labels do not matter.

With k such events the posterior has k! copies of each mode, and chains need not visit them all.
So the events are sorted by age, and the density of that one order is multiplied by k!.
"""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from ...process.abrupt import sets_abrupt_age
from ...process.events import sets_gradual_age
from ...sampling.structure import slots_of
from .density import JointDensity

# An exchange must leave the density as it is at one draw, and then at this many.
_CONFIRMING_DRAWS = 500
_MOST_PAIRINGS = 200


class Symmetry:
    """The sets of exchangeable events that a density has at the given points (rows).

    Each set is a table of columns of the vector, with a row for each event and its age first.
    Slots also have the column of their count, and only that many rows are exchangeable.
    """

    def __init__(self, density: JointDensity, points: NDArray) -> None:
        self._sets: list[tuple[NDArray, int | None]] = list(_slots(density))
        points = points[:: -(-len(points) // _CONFIRMING_DRAWS)]
        candidates = [table for table in _candidates(density) if len(table) > 1]
        values = density(points if candidates else points[:0])

        def exchangeable(first: NDArray, second: NDArray) -> bool:
            swapped = points.copy()
            swapped[:, [first, second]] = points[:, [second, first]]
            return all(
                np.allclose(density(swapped[:n]), values[:n], rtol=1e-11, atol=1e-7)
                for n in (1, len(points))
            )

        for table in candidates:
            taken = {column for known, _ in self._sets for column in known.flat}
            rows = [row for row in table if taken.isdisjoint(row)]
            while len(rows) > 1:
                first, *rest = rows
                alike = [exchangeable(first, row) for row in rest]
                if any(alike):
                    self._sets.append((np.vstack([first, np.array(rest)[alike]]), None))
                rows = [row for row, same in zip(rest, alike, strict=True) if not same]

    def sort(self, points: NDArray) -> NDArray:
        """The points with their events in ascending order of age."""
        points = points.copy()
        for table, count in self._sets:
            ages = np.where(_in_use(points, table, count), points[:, table[:, 0]], np.inf)
            order = np.argsort(ages, axis=1, kind="stable")
            points[:, table] = np.take_along_axis(points[:, table], order[..., None], axis=1)
        return points

    def log_factor(self, points: NDArray) -> NDArray:
        """ln k! for each point that is in order, and -inf for the others."""
        factor = np.zeros(len(points))
        for table, count in self._sets:
            used = _in_use(points, table, count)
            disordered = ((np.diff(points[:, table[:, 0]]) < 0) & used[:, 1:]).any(axis=1)
            factor += np.where(disordered, -np.inf, gammaln(used.sum(axis=1) + 1))
        return factor


def _in_use(points: NDArray, table: NDArray, count: int | None) -> NDArray:
    numbers = np.full(len(points), len(table)) if count is None else points[:, count].round()
    return np.arange(len(table)) < numbers[:, None]


def _slots(density: JointDensity) -> Iterator[tuple[NDArray, int]]:
    columns = {variable.name: at for variable, at in density.columns.items()}
    for slots in dict.fromkeys(filter(None, map(slots_of, density.columns))):
        if {slots.ages, slots.sizes, slots.count} <= set(columns):
            table = np.column_stack([columns[slots.ages], columns[slots.sizes][-slots.most :]])
            yield table, int(columns[slots.count])


def _candidates(density: JointDensity) -> Iterator[NDArray]:
    """Tables to try: the ages alone, and then with what may belong to each, such as a survival."""
    ages: list[NDArray] = []
    others: list[NDArray] = []
    for variable, columns in density.columns.items():
        if variable.dtype.startswith("float") and slots_of(variable) is None:
            is_age = sets_abrupt_age(variable) or sets_gradual_age(variable)
            (ages if is_age else others).append(columns.ravel())
    if not ages:
        return
    yield np.concatenate(ages)[:, None]

    scalar_ages, scalars = ([x[0] for x in kind if len(x) == 1] for kind in (ages, others))
    for vector in [*ages, np.array(scalar_ages)]:
        if len(vector) > 1:
            partners = [x for x in others if len(x) == len(vector)]
            choices = islice(combinations(scalars, len(vector)), _MOST_PAIRINGS)
            pairings: list[tuple[NDArray, ...]] = [(np.array(x),) for x in choices]
            for number in range(1, min(len(partners), 3) + 1):
                pairings += islice(combinations(partners, number), _MOST_PAIRINGS)
            yield from (np.column_stack([vector, *pairing]) for pairing in pairings)
