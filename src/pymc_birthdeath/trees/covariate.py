"""A quantity measured through time, such as temperature, on which a rate may depend."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, finite_vector, read_only
from .cells import names_age, words
from .errors import TreeError, quote
from .findings import Cause, Finding, Findings
from .sources import as_source
from .table import Table, read_table

_PLACEHOLDERS = (-99.99, -999, -999.9, -999.99, -999.999, -9999, -99999)
_OTHER_UNIT = re.compile(r"(?i)^(?!.*mill).*(?<![a-z])(?:ka|kyrs?|kya|ga|gyr|yrs?|years?)(?![a-z])")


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
        return self.ages, self.values, self.center, self.scale, self.extend

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        ages, values, center, scale, extend = state
        self.__dict__.update(
            ages=read_only(ages),
            values=read_only(values),
            center=center,
            scale=scale,
            extend=extend,
        )

    def _check_covers(self, origin: float) -> None:
        """Raise a ``TreeError`` unless the curve reaches from the present back to an age.

        Parameters
        ----------
        origin : float
            The crown or stem age at which the model starts.

        Examples
        --------
        >>> Covariate([0, 20], [4, 16])._check_covers(18.5)
        """
        if not 0 <= origin < math.inf:
            raise TreeError(f"origin must be a finite age, got {origin}")
        slack = 1e-9 * origin  # An origin summed from branch lengths is not exact.
        if not self.extend and (self.ages[0] > slack or self.ages[-1] < origin - slack):
            raise TreeError(
                f"the covariate spans ages {self.ages[0]:.10g} to {self.ages[-1]:.10g}, but the "
                f"tree spans 0 to {origin:.10g}. Check that their time units agree; then supply "
                "a longer record, or pass extend=True to hold its end values."
            )

    def __repr__(self) -> str:
        return (
            f"<Covariate: {self.ages.size:,} ages from {self.ages[0]:g} to {self.ages[-1]:g}, "
            f"center {self.center:g}, scale {self.scale:g}>"
        )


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


def read_covariate(
    source: Any,
    *,
    age_column: str | None = None,
    value_column: str | None = None,
    standardize: bool = True,
    extend: bool = False,
) -> Covariate:
    r"""Read a covariate from a table of ages and values.

    Parameters
    ----------
    source : path, str, file or pandas.DataFrame
        The table. Without a header it must have two columns, the ages first.
    age_column, value_column : str, optional
        Which columns to use, where their names do not settle it.
    standardize, extend : bool
        As in :class:`Covariate`.

    Returns
    -------
    Covariate

    Examples
    --------
    >>> read_covariate("Age;Temperature\n0;3,5\n10;8,5\n", standardize=False).values
    array([3.5, 8.5])
    """
    content = as_source(source)
    with content.placing_errors():
        table = read_table(content)
        age_index, value_index = _columns(table, age_column, value_column)
        values = table.numbers(value_index, required=False)
        ages = table.ages(age_index)
        _check_no_placeholder(table, value_index, values)
        empty = np.isnan(values)
        covariate = Covariate(ages[~empty], values[~empty], standardize=standardize, extend=extend)
    findings = Findings(content.name)
    if empty.any():
        first = f"first on line {table.lines[empty.argmax()]}"
        findings.add([Finding(Cause.EMPTY_VALUES, int(empty.sum()), first)])
    if table.names and _OTHER_UNIT.search(name := table.names[age_index]):
        findings.add([Finding(Cause.OTHER_UNIT, ages.size, f"the column {quote(name)}")])
    findings.warn()
    return covariate


def _check_no_placeholder(table: Table, column: int, values: Floats) -> None:
    """Refuse the -999 and its kin that climate archives write for a gap."""
    suspect = np.isin(values, _PLACEHOLDERS)
    if suspect.any() and not (values[~suspect] < values[suspect].max() / 2).any():
        problem = "looks like a code for a missing value. Replace it with NA."
        raise table.error(int(suspect.argmax()), column, problem)


def _columns(table: Table, age_column: str | None, value_column: str | None) -> tuple[int, int]:
    names = table.names or [""] * len(table.columns)
    chosen = None if value_column is None else table.find(value_column)
    if age_column is not None:
        ages = [table.find(age_column)]
    elif [words(name) for name in names if name] in ([], ["v1", "v2"], ["x", "y"]):
        ages = table.numeric[:1] if len(table.numeric) == 2 else []
    else:
        ages = [i for i, name in enumerate(names) if names_age(name) and i != chosen]
        if len(ages) > 1:  # Beside an age, T is a temperature.
            ages = [i for i in ages if words(names[i]) != "t"]
    if len(ages) != 1:
        raise TreeError(
            f"cannot tell which column holds the ages: the table has {table.listing()}. Head it "
            "'age', or name it with age_column=."
        )
    values = [i for i in (table.numeric if chosen is None else [chosen]) if i != ages[0]]
    if len(values) != 1:
        raise TreeError(
            f"cannot tell which column holds the values: the table has {table.listing()}. Name "
            "a column of numbers with value_column=."
        )
    return ages[0], values[0]
