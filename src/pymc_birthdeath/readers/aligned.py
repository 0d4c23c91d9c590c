"""Read a table whose columns are lined up with spaces, so that a missing value is only a blank."""

import re
from bisect import bisect_right
from itertools import pairwise

import numpy as np

_WORD = re.compile(r"\S+")

Span = tuple[int, int]


def find_columns(lines: list[str]) -> list[Span] | None:
    """Find where each column begins and ends, if all rows of data keep to such places.

    Cells must be padded, and line up by an edge or a decimal point. Otherwise a short row could
    as well lack any of its cells.
    """
    if any("\t" in line or '"' in line for line in lines):
        return None
    rows = [[word.span() for word in _WORD.finditer(line)] for line in lines]
    filled = np.zeros(max(map(len, lines)) + 2, dtype=np.int8)
    for start, end in {span for row in rows for span in row}:
        filled[start + 1 : end + 1] = 1
    columns = [(int(x), int(y)) for x, y in np.flatnonzero(np.diff(filled)).reshape(-1, 2)]
    if len(columns) != max(map(len, rows)):
        return None
    starts, marks = [start for start, _ in columns], [set[tuple[int, int, int]]() for _ in columns]
    for line, row in zip(lines, rows, strict=True):
        places = [bisect_right(starts, start) - 1 for start, _ in row]
        if len(set(places)) < len(places):
            return None
        for place, (start, end) in zip(places, row, strict=True):
            marks[place].add((start, end, start + len(line[start:end].partition(".")[0])))
    lined_up = all(any(len(set(x)) == 1 for x in zip(*own, strict=True)) for own in marks)
    full = (row for row in rows if len(row) == len(columns))
    gaps = np.max([[after[0] - before[1] for before, after in pairwise(x)] for x in full], axis=0)
    return columns if lined_up and (gaps > 1).all() else None


def cells_of(line: str, columns: list[Span]) -> list[str]:
    """Give each word of a row or a header to the column that it overlaps most, or is nearest."""
    cells: list[list[str]] = [[] for _ in columns]
    for word in _WORD.finditer(line):
        overlaps = [min(word.end(), end) - max(word.start(), start) for start, end in columns]
        cells[overlaps.index(max(overlaps))].append(word[0])
    return [" ".join(words) for words in cells]
