"""Tell the title, the header and the data of a table apart."""

import re
from collections import Counter

from ..trees.errors import TreeError, quote
from .cells import is_missing, is_number, names_age, words
from .codes import is_declaration
from .dialect import SPACES, Line, split
from .units import in_millions, states_time_unit

_UNIT = re.compile(
    r"(?i)|\(.*\)|\[.*\]|ma|mya?|myrs?|ka|°.|deg(?:rees)?[ ._]?[cfk]|celsius|kelvin|[ck]|"
    r"pp[mb]v?|m|per ?mill?e?|[%‰]|[-=_: ]+"
)
_AGE_WORD = re.compile(r"(?:^| )(?:ages?|times?)(?: |$)")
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
            and not any(map(states_time_unit, cells[:100]))
            and not (len(row) > 1 and all(map(_UNIT.fullmatch, row)))
            and all(is_missing(cell) or _DAMAGED_NUMBER.fullmatch(cell) for cell in cells)
        )

    titles = _count_titles(rows, max(map(len, tail)))
    start = next((i for i in range(titles, len(rows)) if is_data(rows[i])), len(rows) - 1)
    if rows[start] == ["", "0"] and start + 1 < len(rows):  # How pandas heads an unnamed series.
        return start, start + 1
    while start > titles and (not rows[start - 1] or is_damaged(rows[start - 1])):
        start -= 1
    header = start - 1
    while header > 0 and is_units(rows[header], rows[header - 1]):
        header -= 1
    if header < 0:
        return None, start
    if not _is_header(rows[header]):
        for above in reversed(range(header)):
            if _is_header(rows[above]) and len(rows[above]) >= len(rows[header]):
                return above, above + 1
    return header, start


def is_units(row: list[str], above: list[str]) -> bool:
    """Whether a row is all units, or has a unit of time under the name of an age."""
    return all(map(_UNIT.fullmatch, row)) or any(
        states_time_unit(cell) and (names_age(name) or re.match(r"(?:age|time)\b", words(name)))
        for cell, name in zip(row[:100], above, strict=False)
    )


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


def header_cells(line: str, separator: str, width: int) -> list[str]:
    """Split a header, into ``width`` cells if only spaces show where its names end."""
    if separator != SPACES:
        return split(line, separator)
    if '"' not in line and len(spaced := re.split(r"\s{2,}|\t", line.strip())) == width > 1:
        return spaced
    # A unit belongs to the name before it: "Age (Ma)".
    tied = re.sub(r"(?<=\S) ([(\[][^()\[\]]*[)\]])", lambda m: m[1].replace(" ", "_"), line)
    return split(tied, SPACES)


def commented_header(
    comments: list[Line], before: int, separator: str, width: int
) -> tuple[list[str] | None, list[Line]]:
    """Take the last comment before the data for a header if it fits, as NumPy and GMT write one.

    Also give the comments between that header and the data, which may hold its units.
    """
    earlier = [(number, text.lstrip("#/%> ")) for number, text in comments if number < before]
    for index in reversed(range(len(earlier))[-5:]):
        line = earlier[index][1]
        above = header_cells(earlier[index - 1][1], separator, width) if index else []
        row = header_cells(line, separator, width)
        if is_declaration(line) or is_units(row, above):
            continue
        if re.fullmatch(r"(?i)\w+ (?:ages|times|dates)", line):
            break  # "Calibrated ages" is a title, and does not put the ages in the second column.
        for cells in (row, header_cells(line, SPACES, width)):
            if len(cells) == width and (_is_header(cells) or any(map(mentions_age, cells))):
                return cells, earlier[index + 1 :]
        break
    return None, []


def mentions_age(name: str) -> bool:
    """Whether a name has the word age or time, or a unit of time, among any others."""
    return bool(_AGE_WORD.search(words(name))) or in_millions(name) is not None
