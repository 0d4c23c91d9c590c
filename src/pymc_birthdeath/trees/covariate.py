"""A quantity measured through time, such as temperature, on which a rate may depend."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..geology.units import TimeUnit, checked_unit, converted
from .arrays import Floats, finite_vector, read_only
from .errors import TreeError

# A record may start this share of the tree's age before the present: core tops are centuries old.
_YOUNG_GAP = 1e-3


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Covariate:
    """An immutable curve through time, straight between its points.

    Parameters
    ----------
    ages, values : array_like
        The points, in any order. Values at a repeated age are averaged.
    standardize : bool
        Centre and scale the values to mean 0 and standard deviation 1 over time. Each stretch of
        the curve counts by its duration, however many points it has.
    extend : bool
        Hold the end values beyond the ages given, instead of refusing a tree that reaches there.
        A gap at the present of up to 0.1% of the tree's age is always bridged so.

    Attributes
    ----------
    ages : numpy.ndarray
        The distinct ages, youngest first; read-only.
    values : numpy.ndarray
        The values at those ages, less ``center`` and divided by ``scale``; read-only.
    center, scale : float
        In the original unit; 0 and 1 with ``standardize=False``.
    extend : bool

    Examples
    --------
    >>> temperature = Covariate([0, 10, 10, 20], [4, 9, 11, 16])
    >>> temperature.center
    10.0
    >>> temperature.values * temperature.scale + temperature.center
    array([ 4., 10., 16.])
    """

    ages: Floats
    values: Floats
    center: float
    scale: float
    extend: bool
    _unit: TimeUnit | None  # That of the ages, if their table stated it.

    def __init__(
        self, ages: ArrayLike, values: ArrayLike, *, standardize: bool = True, extend: bool = False
    ) -> None:
        given_ages, given = finite_vector(ages, "ages"), finite_vector(values, "values")
        if given_ages.size != given.size:
            raise TreeError(f"got {given_ages.size} ages but {given.size} values")
        distinct, group, repeats = np.unique(given_ages, return_inverse=True, return_counts=True)
        if distinct.size < 2:
            raise TreeError(f"a covariate needs two or more different ages, got {distinct}")
        if distinct[0] < 0:
            raise TreeError(
                f"ages must not be negative, got {distinct[0]}: give times before the present"
            )
        if (largest := np.abs(given).max()) > 1e150:  # Their squares must not overflow.
            raise TreeError(f"values are too large to work with, got {largest:g}")
        # Summing in sorted order makes the result independent of the order of the rows.
        order = np.lexsort((given, group))
        means = np.bincount(group[order], given[order]) / repeats
        center, scale = _moments(distinct, means) if standardize else (0.0, 1.0)
        self.__setstate__((distinct, (means - center) / scale, center, scale, bool(extend)))

    def __getstate__(self) -> tuple[Any, ...]:
        return self.ages, self.values, self.center, self.scale, self.extend, self._unit

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        ages, values, center, scale, extend, *unit = state  # Version 0.1.0 had no unit.
        self.__dict__.update(
            ages=read_only(ages),
            values=read_only(values),
            center=center,
            scale=scale,
            extend=extend,
            _unit=unit[0] if unit else None,
        )

    def _check_covers(self, origin: float, name: str = "") -> None:
        """Raise a ``TreeError`` unless the curve reaches from the present back to the origin."""
        if not 0 <= origin < math.inf:
            raise TreeError(f"origin must be a finite age, got {origin}")
        slack = 1e-9 * origin  # An origin summed from branch lengths is not exact.
        if not self.extend and (
            self.ages[0] > _YOUNG_GAP * origin or self.ages[-1] < origin - slack
        ):
            raise TreeError(
                f"{f'the covariate {name}'.strip()} spans ages {self.ages[0]:.10g} to "
                f"{self.ages[-1]:.10g}, but the tree spans 0 to {origin:.10g}. Check that their "
                "time units agree; then supply a longer record, or pass extend=True to hold its "
                "end values."
            )

    def __repr__(self) -> str:
        return (
            f"<Covariate: {self.ages.size:,} ages from {self.ages[0]:g} to {self.ages[-1]:g}, "
            f"center {self.center:g}, scale {self.scale:g}>"
        )


def in_time_unit(
    covariate: Covariate, unit: TimeUnit | None, own: TimeUnit | None = None
) -> Covariate:
    """Copy a covariate with its ages in a unit, if that and its `own` are both known."""
    ages, *middle, known = covariate.__getstate__()
    if (own := own or known) and unit is not None:
        ages, own = converted(ages, own, unit), checked_unit(unit)
    copy = Covariate.__new__(Covariate)
    copy.__setstate__((ages, *middle, own))
    return copy


def _moments(ages: Floats, values: Floats) -> tuple[float, float]:
    """Integrate the mean and standard deviation of a curve that is straight between points."""
    shares = np.diff(ages) / (ages[-1] - ages[0])
    center = float(shares @ (values[:-1] + values[1:]) / 2)
    young, old = values[:-1] - center, values[1:] - center
    scale = math.sqrt(shares @ (young**2 + young * old + old**2) / 3)
    if scale <= 1e-12 * abs(center):
        raise TreeError(
            f"the covariate is constant ({center:g}), so it cannot be scaled or explain a change "
            "in rate. Check its values."
        )
    return center, scale
