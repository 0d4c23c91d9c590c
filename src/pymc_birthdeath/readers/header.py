"""Tell the title, the header and the data of a table apart."""

import re
from collections import Counter

from ..trees.errors import TreeError, quote
from .cells import is_missing, is_number, names_age, words
from .dialect import SPACES, Line, split

_UNIT = re.compile(r"(?i)|\(.*\)|\[.*\]|ma|mya?|myrs?|ka|°.|deg ?c|ppmv?|m|[%‰]|[-=_: ]+")
_DAMAGED_NUMBER = re.compile(r"(?i)[^a-z]*\d.*|.?[.,]\d+|[-+]?inf(?:inity)?|#.*")
_YEAR = re.compile(r"(?:19|20)\d\d")


def find_header(rows: list[list[str]]) -> tuple[int | None, int]:
    """Give the header's row, if any, and the first row of data.

    A damaged first row must not pass for a header or a title, or it would be lost in silence.
    """
    tail = [row for row in rows[-200:] if any(map(is_number, row[:1000]))]
    if not tail:
        raise TreeError(
            "found no tree and no rows of numbers"
            + (f", only text such as {quote(' '.join(rows[-1]))}" if rows else "")
            + ". Give Newick, NEXUS, or a table with plain numbers."
        )
    tail = tail[len(tail) // 2 :]
    counts = Counter(i for row in tail for i, cell in enumerate(row[:1000]) if is_number(cell))
    numeric = [i for i, count in counts.items() if 2 * count >= max(counts.values())]

    def picked(row: list[str]) -> list[str]:
        return [row[i] for i in numeric if i < len(row) and row[i]]

    def is_data(row: list[str]) -> bool:
        cells = picked(row)
        return 2 * sum(map(is_number, cells)) > len(cells)

    def is_damaged(row: list[str]) -> bool:
        cells = picked(row)
        return any(map(is_number, cells)) or (
            bool(cells)
            and all(is_missing(cell) or _DAMAGED_NUMBER.fullmatch(cell) for cell in cells)
        )

    titles = _count_titles(rows, max(map(len, tail)))
    start = next((i for i in range(titles, len(rows)) if is_data(rows[i])), len(rows) - 1)
    if rows[start] == ["", "0"] and start + 1 < len(rows):  # How pandas heads an unnamed series.
        return start, start + 1
    while start > titles and (not rows[start - 1] or is_damaged(rows[start - 1])):
        start -= 1
    header = start - 1
    while header > 0 and all(_UNIT.fullmatch(cell) for cell in rows[header]):
        header -= 1
    if header < 0:
        return None, start
    if not _is_header(rows[header]):
        for above in reversed(range(header)):
            if _is_header(rows[above]) and len(rows[above]) >= len(rows[header]):
                return above, above + 1
    return header, start


def _count_titles(rows: list[list[str]], width: int) -> int:
    """Count the rows above a known header, if each is prose, such as "Smith et al., 2008"."""
    for index, row in enumerate(rows[:50]):
        numbers = [cell for cell in row if is_number(cell)]
        if not numbers and _is_header(row):
            return index
        prose = any(cell[:1].isalpha() for cell in row)
        if numbers and not (prose and (len(row) != width or all(map(_YEAR.fullmatch, numbers)))):
            break
    return 0


def _is_header(row: list[str]) -> bool:
    return any(
        names_age(cell) or words(cell) in ("x", "v1", "clade", "tips", "missing", "total")
        for cell in row[:100]
    )


def header_cells(line: str, separator: str) -> list[str]:
    if separator != SPACES:
        return split(line, separator)
    # A unit belongs to the name before it: "Age (Ma)".
    tied = re.sub(r"(?<=\S) ([(\[][^()\[\]]*[)\]])", lambda m: m[1].replace(" ", "_"), line)
    return split(tied, SPACES)


def commented_header(
    comments: list[Line], before: int, separator: str, width: int
) -> list[str] | None:
    """Take the last comment before the data for a header if it fits, as NumPy writes one."""
    line = next((text for number, text in reversed(comments) if number < before), "")
    for cells in (header_cells(line, separator), header_cells(line, SPACES)):
        if len(cells) == width and _is_header(cells):
            return cells
    return None
