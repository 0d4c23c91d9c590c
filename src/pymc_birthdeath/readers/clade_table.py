"""Read a table of species counts by clade."""

import re
from typing import Any, Literal

import numpy as np

from ..trees.clade_counts import CladeCounts, CladeRow
from ..trees.errors import TreeError
from .bamm import bamm_rows, is_bamm
from .cells import is_missing, names_age, reads_either_way, ungrouped, words
from .sources import as_source
from .table import Table, read_lines, tabulate

_MEANINGS = {
    "missing": re.compile(r"\b(?:n?missing|unsampled|not sampled|absent)\b"),
    "total": re.compile(r"\b(?:n?total|described|known|richness|diversity)\b"),
}
_NOT_A_COUNT = re.compile(r"(?i)%|percent|pct|fraction|proportion|prop\b")
_SAMPLED = re.compile(r"(?<!not )\b(?:sampled|tips|present|included|in tree|genera)\b")
_ONE_TIP = re.compile(r"(?:tip|taxon|species|sp|descendant) ?(?:\d+|[ab])|left|right")
_TIP_LIST = re.compile(
    r"tips?|tip (?:label|name)s?|taxa|species|descendants|members|mrca|exemplar|representative"
)
_LABEL = re.compile(r"(?:clade|node) (?:label|name)|clade|label")
_TEXT_LABEL = re.compile(r"node|name|group|taxon|genus|tribe|subfamily|family|order|")


def read_clade_counts(
    source: Any,
    *,
    counts: Literal["missing", "total"] | None = None,
    count_column: str | None = None,
) -> CladeCounts:
    r"""Read how many species each of some clades lacks, or has in all.

    Parameters
    ----------
    source : path, str, file or pandas.DataFrame
        A table with a header. Each row gives a clade by its ``tips`` (in one cell, or in ``tip1``
        and ``tip2``), by the label of an inner node or of its only tip (``clade``) or by its crown
        ``age``; and a count under ``missing`` or ``total``. BAMM's sampling file is read too.
    counts : {"missing", "total"}, optional
        What the counts mean. Required if the header does not say, as with ``species`` or ``n``.
    count_column : str, optional
        Which column holds them, if several could.

    Returns
    -------
    CladeCounts
        Its ``resolve(tree)`` gives the clades' ages and the numbers of missing species.

    Examples
    --------
    >>> clades = bd.read_clade_counts("tip1,tip2,species\nA,B,7\n", counts="total")
    >>> clades.resolve(bd.read_tree("((A:1,B:1):1,C:2);")).missing
    array([5])
    """
    if counts not in (None, *_MEANINGS):
        raise TreeError(f"counts must be 'missing' or 'total', got {counts!r}")
    content = as_source(source)
    with content.placing_errors():
        lines, comments = read_lines(content)
        if is_bamm(lines):
            return CladeCounts(content.name, tuple(bamm_rows(lines)))
        table = tabulate(lines, comments)
        if table.names is None:
            raise TreeError("the table has no header. Add one, such as clade,missing.")
        names = [words(name) for name in table.names]
        columns = _count_columns(table, names, counts, count_column)
        return CladeCounts(content.name, tuple(_rows(table, names, columns)))


def _count_columns(
    table: Table, names: list[str], counts: str | None, count_column: str | None
) -> dict[str, int]:
    """Find the column of missing species, of totals, or both."""
    headers = table.names or []
    if count_column is not None:
        candidates = [table.find(count_column)]
    else:
        candidates = [
            i
            for i in table.numeric
            if not (names_age(headers[i]) or _NOT_A_COUNT.search(headers[i]))
            and not (_ONE_TIP.fullmatch(names[i]) or _LABEL.fullmatch(names[i]))
            and not _SAMPLED.search(names[i])
        ]
    # The whole header counts here, brackets too: "species (missing)".
    said = {i: _meaning(words(re.sub(r"[()\[\]]", " ", headers[i]))) for i in candidates}
    found = {
        meaning: [i for i in candidates if said[i] == meaning]
        for meaning in ([counts] if counts else _MEANINGS)
        if meaning in said.values()
    }
    if not found and len(candidates) == 1:
        (only,) = candidates
        if counts is None:
            raise TreeError(
                f"the column {headers[only]!r} could count the species missing from each clade or "
                "its total. Head it 'missing' or 'total', or say which with counts=."
            )
        if said[only]:
            raise TreeError(
                f"counts={counts!r} contradicts the header {headers[only]!r}. Change one of them."
            )
        found = {counts: candidates}
    if not found or any(len(columns) > 1 for columns in found.values()):
        raise TreeError(
            f"cannot tell which column holds the counts: the table has {table.listing()}. Head "
            "one 'missing' or 'total', or name it with count_column=."
        )
    return {meaning: columns[0] for meaning, columns in found.items()}


def _meaning(name: str) -> str | None:
    meanings = [meaning for meaning, pattern in _MEANINGS.items() if pattern.search(name)]
    return meanings[0] if len(meanings) == 1 else None


def _rows(table: Table, names: list[str], count_columns: dict[str, int]) -> list[CladeRow]:
    others = [i for i in range(len(names)) if i not in count_columns.values()]
    # Numbers under "tips" or "node" are counts or another program's node numbers, not labels.
    text = [i for i in others if not all(c.isdigit() or is_missing(c) for c in table.columns[i])]
    tips = [i for i in others if _ONE_TIP.fullmatch(names[i])]
    tips = tips or [i for i in text if _TIP_LIST.fullmatch(names[i])]
    labels = [i for i in others if _LABEL.fullmatch(names[i])]
    labels = labels or [i for i in text if _TEXT_LABEL.fullmatch(names[i])]
    age_columns = [i for i in others if names_age(names[i])]
    if not (tips or labels or age_columns) or len(age_columns) > 1 or (labels[1:] and not tips):
        raise TreeError(
            f"cannot tell which column gives the clades: the table has {table.listing()}. Head "
            "one 'tips', 'clade' (labels of nodes or tips) or 'age' (crown ages)."
        )

    counts = {meaning: _counts(table, column) for meaning, column in count_columns.items()}
    ages = table.ages(age_columns[0], required=False) if age_columns else None
    rows = []
    for row, line in enumerate(table.lines):
        age, rounding = None, 0.0
        if ages is not None and not np.isnan(ages[row]):
            age, rounding = float(ages[row]), _rounding(table.columns[age_columns[0]][row])
        label = "".join(_present(table, labels[:1], row))
        named_tips = _present(table, tips, row)
        if not (label or named_tips or age is not None):
            raise TreeError(f"line {line}: the row names no clade. Name it or remove the row.")
        missing, total = (counts[key][row] if key in counts else None for key in _MEANINGS)
        rows.append(CladeRow(line, label, named_tips, age, rounding, missing, total))
    return rows


def _present(table: Table, columns: list[int], row: int) -> tuple[str, ...]:
    return tuple(cell for i in columns if not is_missing(cell := table.columns[i][row]))


def _counts(table: Table, column: int) -> list[int]:
    texts = [ungrouped(cell) or "nan" for cell in table.columns[column]]
    grouped = [text for text in texts if reads_either_way(text)]
    # A count has no decimals, so the mark in 1,118 sets off thousands. But a program that writes
    # decimals gives 7.0 beside it, or 7.000 on every row.
    decimal = {
        mark for text in texts if not reads_either_way(text) for mark in ".," if mark in text
    }
    if len(grouped) == len(texts) and any(text.endswith("000") for text in texts):
        decimal |= {".", ","} - {table.separator}
    counts = []
    for row, text in enumerate(texts):
        if reads_either_way(text):
            text = "nan" if text[-4] in decimal else text[:-4] + text[-3:]
        count = float(text.replace(",", "."))
        if not (0 <= count < 1e12 and count.is_integer()):
            problem = "is not a count. Give a whole number, 0 or more, without separators."
            raise table.error(row, column, problem)
        counts.append(int(count))
    return counts


def _rounding(cell: str) -> float:
    """Half a unit in the last place written."""
    mantissa, _, exponent = (ungrouped(cell) or "").lower().replace(",", ".").partition("e")
    return float(f"0.5e{int(exponent or 0) - len(mantissa.partition('.')[2])}")
