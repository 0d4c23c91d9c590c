"""Read a table of the ranges of fossils' ages, as RevBayes, paleotree and PyRate take them."""

import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..geology.boundaries import interval_span, span_in_unit
from ..geology.units import TimeUnit
from ..trees.arrays import Floats
from ..trees.errors import TreeError, quote
from .cells import is_missing, is_number, words
from .dialect import Line, text_rows
from .sources import as_source
from .table import Table, read_lines, tabulate

_BOUND = re.compile(
    r"min|max|young|old|lower|upper|earl|late|start|end|top|base|\b[fl]a[d ]?\b|age"
)
_APPEARANCES = {
    "first": re.compile(r"\b(fad?|fo|first)"),
    "last": re.compile(r"\b(lad?|lo|last)\b"),
}
_TAXON = re.compile(r"(taxon|taxa|species|tip|otu)( ?(name|label)s?)?|names?|labels?")
_STATUS = {"extant": True, "living": True, "extinct": False, "fossil": False}

_PRESENT = {"recent", "extant", "living", "present"}


class Row(NamedTuple):
    """A taxon's range, and whether it is living if the table says so."""

    youngest: float
    oldest: float
    living: bool | None


def read_ranges(
    source: Any, appearance: str | None, time_unit: TimeUnit | None
) -> dict[str, list[Row]]:
    """The rows of each taxon. `appearance` chooses between the columns of its first and last."""
    content = as_source(source)
    with content.placing_errors():
        lines, comments = read_lines(content)
        try:
            table = tabulate(lines, comments)
            columns = _bounds(table, appearance)
        except TreeError:
            if (found := _with_intervals(lines)) is None:
                raise
            table, columns = found
            first, second = _spans(table, columns, time_unit)
        else:
            first, second = (table.ages(column, required=False) for column in columns)
        if (first < second).any() and (first > second).any():
            rarer = min(first < second, first > second, key=np.count_nonzero)
            problem = "and the other bound are in the opposite order to most rows. Correct the row."
            raise table.error(int(rarer.argmax()), columns[0], problem)
        names = _names(table)
        text = [i for i in range(len(names)) if i not in table.numeric + columns]
        status = [i for i in text if {x.lower() for x in table.columns[i]} <= _STATUS.keys()]
        others = [i for i in text if i not in status]
        taxa = [i for i in others if _TAXON.fullmatch(names[i])] or others
        if len(taxa) != 1:
            raise TreeError(
                f"cannot tell which column has the tips: the table has {table.listing()}. Head it "
                "'taxon'."
            )
        rows: dict[str, list[Row]] = {}
        for row, taxon in enumerate(table.columns[taxa[0]]):
            living = _STATUS[table.columns[status[0]][row].lower()] if status else None
            youngest, oldest = np.sort([first[row], second[row]]).tolist()
            rows.setdefault(taxon, []).append(Row(youngest, oldest, living))
        return rows


def _names(table: Table) -> list[str]:
    return [words(name) for name in table.names or [""] * len(table.columns)]


def _bounds(table: Table, appearance: str | None) -> list[int]:
    numeric, names = table.numeric, _names(table)
    found = numeric if len(numeric) == 2 else [i for i in numeric if _BOUND.search(names[i])]
    by_end = {k: [i for i in found if x.search(names[i])] for k, x in _APPEARANCES.items()}
    if all(len(columns) == 2 for columns in by_end.values()):
        if appearance is None:
            raise TreeError(
                "the table has bounds on both the first and the last appearance, and the model "
                "takes one fossil of each species. Give appearance='first' or 'last'."
            )
        return by_end[appearance]
    if len(found) != 2 or not (table.names is None or all(_BOUND.search(names[i]) for i in found)):
        raise TreeError(
            f"cannot tell which two columns have the ranges: the table has {table.listing()}. Head "
            f"them {quote('min_age')} and {quote('max_age')}."
        )
    return found


def _with_intervals(lines: list[Line]) -> tuple[Table, list[int]] | None:
    """Make a table whose ages are names, with the one or two columns that hold them."""
    is_interval = cache(lambda cell: interval_span(cell) is not None)
    lines, rows, separator = text_rows(lines)
    if not rows or (width := len(rows[-1])) > 100:
        return None
    has_header = not any(is_interval(x) or x.lower() in _PRESENT for x in rows[0])
    names, rows = [""] * (width - len(rows[0])) + rows[0], rows[has_header:]
    if {len(names), *map(len, rows)} != {width}:
        return None
    cells, numbers = [list(x) for x in zip(*rows, strict=True)], [x[0] for x in lines[has_header:]]
    table = Table(names if has_header else None, cells, numbers, separator)
    dated = [[x for x in each if not (is_missing(x) or x.lower() in _PRESENT)] for each in cells]
    columns = [k for k, x in enumerate(dated) if x and 2 * sum(map(is_interval, x)) >= len(x)]
    if len(columns) > 2:
        raise TreeError(f"more than two of {table.listing()} hold intervals. Keep one or two.")
    return (table, columns) if columns else None


def _spans(table: Table, columns: list[int], time_unit: TimeUnit | None) -> Floats:
    """The youngest and the oldest age in each row. Of two intervals, one may be left out."""
    spans = np.full((len(table.lines), len(columns), 2), np.nan)
    for place, column in enumerate(columns):
        for row, cell in enumerate(table.columns[column]):
            if cell.lower() in _PRESENT or (is_number(cell) and not cell.strip("0.,")):
                spans[row, place] = 0
            elif not is_missing(cell):
                try:
                    spans[row, place] = span_in_unit(cell, time_unit)
                except ValueError as error:
                    raise TreeError(f"line {table.lines[row]}: {error}") from None
    young, old = (spans[:, 0] - spans[:, -1]).T
    if np.sum((young * old <= 0) & (young != old)) > np.sum(young * old > 0):
        raise TreeError("one column's intervals lie within the other's. Keep only the finer one.")
    return np.array([np.fmin.reduce(spans, axis=(1, 2)), np.fmax.reduce(spans, axis=(1, 2))])
