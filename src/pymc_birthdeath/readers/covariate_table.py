"""Read a covariate from a table of ages and values."""

import re
from itertools import pairwise
from typing import Any

import numpy as np

from ..geology.units import TimeUnit, checked_unit
from ..trees.arrays import Floats
from ..trees.covariate import Covariate, in_time_unit
from ..trees.errors import TreeError, quote
from .cells import names_age, words
from .codes import denies_codes, suspected_codes
from .findings import Cause, Finding, Findings
from .header import mentions_age
from .sources import as_source
from .table import Table, read_lines, tabulate
from .units import has_amount, in_millions, note_of_other_unit, unit_in

# No record in millions of years is older.
_AGE_OF_THE_EARTH = 4600
_NOT_THE_AGE = re.compile(r"\b(?:errors?|err|sd|se|sigma|uncertainty|range|duration|rates?|step)\b")
_MEASURED = re.compile(r"temp|sst|co2|18o|13c|level|values?\b|^y$")


def read_covariate(
    source: Any,
    *,
    age_column: str | None = None,
    value_column: str | None = None,
    standardize: bool = True,
    extend: bool = False,
    time_unit: TimeUnit | None = None,
    age_unit: TimeUnit | None = None,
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
    time_unit : {"Ma", "ka", "Ga", "years"} or float, optional
        The unit of the tree, to which the ages are converted if their own is known. `fit` converts
        them to its `time_unit` in any case.
    age_unit : str or float, optional
        The unit of the table's ages, in place of any that the table states.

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
        table = tabulate(*read_lines(content))
        age_index, value_index = _columns(table, age_column, value_column)
        values = table.numbers(value_index, required=False)
        if not denies_codes([text for _, text in table.notes]):
            _refuse_codes(table, value_index, values)
        ages = table.ages(age_index, required=not table.codes)
        empty = np.isnan(values) | np.isnan(ages)
        _refuse_segments(table, ages)
        covariate = Covariate(ages[~empty], values[~empty], standardize=standardize, extend=extend)
    findings = Findings(content.name)
    if empty.any():
        first = f"first on line {table.lines[empty.argmax()]}"
        if table.codes:
            first += f"; the file's code for a missing value is {table.codes[0]:g}"
        findings.add([Finding(Cause.EMPTY_VALUES, int(empty.sum()), first)])
    heading, n_ages = table.headings[age_index], ages.size
    evidence = _other_unit(table, age_index, float(covariate.ages[-1]))
    unit = None if age_unit is None else checked_unit(age_unit)
    if unit is None and not has_amount(heading):
        unit = unit_in(heading)
    if time_unit is not None and unit is None and in_millions(heading) is None:
        note = note_of_other_unit(_notes(table), float(covariate.ages[-1]))
        if (unit := unit_in(note or "")) and unit != checked_unit(time_unit):
            findings.add(
                [Finding(Cause.UNIT_FROM_NOTE, n_ages, f"the file says {quote(note or '')}")]
            )
    if evidence and age_unit is None and (time_unit is None or unit is None):
        findings.add([Finding(Cause.OTHER_UNIT, n_ages, evidence)])
    findings.warn()
    return in_time_unit(covariate, time_unit, unit)


def _refuse_codes(table: Table, column: int, values: Floats) -> None:
    if (suspect := suspected_codes(values)).any():
        raise table.error(
            int(suspect.argmax()),
            column,
            "is far outside the other values, and looks like a code for a missing value. Replace "
            "it with NA. If it is real, start the file with the line '# Missing value: none'.",
        )


def _refuse_segments(table: Table, ages: Floats) -> None:
    """GMT starts each curve of a file with ">". Curves that overlap must not be averaged."""
    marks = [number for number, text in table.notes if text.startswith(">")]
    parts = np.split(ages, np.searchsorted(table.lines, marks))
    spans = sorted((part.min(), part.max()) for part in parts if part.size)
    if any(later[0] < earlier[1] for earlier, later in pairwise(spans)):
        raise TreeError(
            "the lines that begin with '>' divide this GMT table into several curves over the "
            "same ages. Keep one of them."
        )


def _other_unit(table: Table, column: int, oldest: float) -> str | None:
    """Say what shows that the ages are not in millions of years, if anything does."""
    heading = table.headings[column]
    if (millions := in_millions(heading)) is not None:
        return None if millions else f"the column {quote(heading)}"
    if note := note_of_other_unit(_notes(table), oldest):
        return f"the file says {quote(note)}"
    return f"the oldest is {oldest:g}" if oldest > _AGE_OF_THE_EARTH else None


def _notes(table: Table) -> list[str]:
    """The table's notes, and the first cell of any column of units."""
    columns = zip(table.headings, table.columns, strict=True)
    return [text for _, text in table.notes] + [
        x[0] for name, x in columns if "unit" in name.lower()
    ]


def _columns(table: Table, age_column: str | None, value_column: str | None) -> tuple[int, int]:
    names = table.names or [""] * len(table.columns)
    chosen = None if value_column is None else table.find(value_column)
    if age_column is not None:
        ages = [table.find(age_column)]
    elif [words(name) for name in names if name] in ([], ["v1", "v2"], ["x", "y"]):
        ages = table.numeric[:1] if len(table.numeric) == 2 else []
    else:
        ages = _age_columns(table, [i for i in range(len(names)) if i != chosen])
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


def _age_columns(table: Table, columns: list[int]) -> list[int]:
    """The columns with the best claim to hold the ages."""
    names, headings = table.names or [], table.headings
    # T may be a temperature, and a height that of the sea or of a bed of rock.
    doubtful = [i for i in columns if re.fullmatch(r"t|heights?", words(names[i]))]
    sure = [i for i in columns if names_age(names[i]) and i not in doubtful]
    likely = [
        i
        for i in columns
        if i in table.numeric
        and mentions_age(headings[i])
        and not _NOT_THE_AGE.search(words(names[i]))
    ]
    with_unit = [i for i in likely if in_millions(headings[i]) is not None]
    if found := sure or with_unit or likely:
        return found
    letters = [i for i in doubtful if headings[i] in ("t", "T")]
    return [i for i in letters if _is_time(table, i)]


def _is_time(table: Table, column: int) -> bool:
    """Whether a column headed t or T, with no unit, is the only one that can hold ages."""
    headings = table.headings
    if headings[column] == "t" and (column in table.numeric[:1] or "T" in headings):
        return True
    others = [i for i in table.numeric if i != column and not _MEASURED.search(headings[i].lower())]
    return not others or (
        _runs_one_way(table, column) and not any(_runs_one_way(table, i) for i in others)
    )


def _runs_one_way(table: Table, column: int) -> bool:
    values = table.numbers(column, required=False)
    steps = np.diff(values[~np.isnan(values)])
    return bool((steps >= 0).all() or (steps <= 0).all())
