"""Read a covariate from a table of ages and values."""

import re
from typing import Any

import numpy as np

from ..trees.arrays import Floats
from ..trees.covariate import Covariate
from ..trees.errors import TreeError, quote
from .cells import names_age, words
from .findings import Cause, Finding, Findings
from .sources import as_source
from .table import Table, read_table

_PLACEHOLDERS = (-99.99, -999, -999.9, -999.99, -999.999, -9999, -99999)
_OTHER_UNIT = re.compile(r"(?i)^(?!.*mill).*(?<![a-z])(?:ka|kyrs?|kya|ga|gyr|yrs?|years?)(?![a-z])")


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
