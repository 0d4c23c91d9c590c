"""Read a table of the ranges of fossils' ages, as RevBayes, paleotree and PyRate take them."""

import re
from typing import Any, NamedTuple

import numpy as np

from ..trees.errors import TreeError, quote
from .cells import words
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


class Row(NamedTuple):
    """A taxon's range, and whether it is living if the table says so."""

    youngest: float
    oldest: float
    living: bool | None


def read_ranges(source: Any, appearance: str | None) -> dict[str, list[Row]]:
    """The rows of each taxon. `appearance` chooses between the columns of its first and last."""
    content = as_source(source)
    with content.placing_errors():
        table = tabulate(*read_lines(content))
        names = [words(name) for name in table.names or [""] * len(table.columns)]
        columns = _bounds(table, names, appearance)
        first, second = (table.ages(column, required=False) for column in columns)
        if (first < second).any() and (first > second).any():
            rarer = min(first < second, first > second, key=np.count_nonzero)
            problem = "and the other bound are in the opposite order to most rows. Correct the row."
            raise table.error(int(rarer.argmax()), columns[0], problem)
        text = [i for i in range(len(names)) if i not in table.numeric]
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


def _bounds(table: Table, names: list[str], appearance: str | None) -> list[int]:
    numeric = table.numeric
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
