"""The one table reader: find the header and the rows, and convert columns to numbers."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from . import limits
from .arrays import Floats
from .cells import is_missing, is_number, names_age, reads_either_way, ungrouped, words
from .dialect import SPACES, Line, content_lines, find_separator, split
from .errors import TreeError, first_few, quote
from .formats import Format, recognise
from .lexing import decode
from .sources import Source, Stream

_UNIT = re.compile(r"(?i)|\(.*\)|\[.*\]|ma|mya?|myrs?|ka|°.|deg ?c|ppmv?|m|[%‰]|[-=_: ]+")
_DAMAGED_NUMBER = re.compile(r"(?i)[^a-z]*\d.*|.?[.,]\d+|[-+]?inf(?:inity)?|#.*")
_SUMMARY = re.compile(r"(?i)(?:grand )?totals?:?|sum:?|mean:?|average:?|median:?")
_NOTE = re.compile(r"(?i)\W*(?:source|note|reference|generated|exported|downloaded)s?\b")
_ROW_NAMES = re.compile(r"|unnamed 0|1|row ?names?|index")


@dataclass(frozen=True)
class Table:
    """Columns of text. ``names`` is None without a header; row names have the name ``""``."""

    names: list[str] | None
    columns: list[list[str]]
    lines: list[int]
    separator: str

    def listing(self) -> str:
        """Say what columns there are, for a message."""
        if self.names is None:
            return f"{len(self.columns)} columns and no header"
        return "the columns " + first_few([quote(name) for name in self.names if name], most=8)

    def find(self, name: str) -> int:
        """The column with a name, in any case."""
        names = self.names or []
        for simplify in (str, str.casefold, words):
            found = [i for i, own in enumerate(names) if simplify(own) == simplify(str(name))]
            if len(found) == 1:
                return found[0]
        raise TreeError(f"no single column is named {name!r}: the table has {self.listing()}.")

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that mostly hold numbers, row names apart."""
        return [
            index
            for index, cells in enumerate(self.columns)
            if _mostly_numbers(cells[:100] + cells[-100:]) and (not self.names or self.names[index])
        ]

    def error(self, row: int, column: int, problem: str) -> TreeError:
        """Place a problem at a cell."""
        name = quote(self.names[column]) if self.names else column + 1
        cell = quote(self.columns[column][row])
        return TreeError(f"line {self.lines[row]}, column {name}: {cell} {problem}")

    def numbers(self, column: int, *, required: bool = True) -> Floats:
        """Convert a column; unless values are ``required``, a missing one becomes NaN."""
        texts = []
        for row, cell in enumerate(self.columns[column]):
            text = ungrouped(cell)
            if text is None and not is_missing(cell):
                raise self.error(row, column, "is not a number. Correct it or remove the row.")
            if text is None and required:
                raise self.error(row, column, "is a missing value (NaN). Fill it in.")
            texts.append(text or "nan")
        self._check_marks(column, texts)
        values = np.array([float(text.replace(",", ".")) for text in texts])
        if np.isinf(values).any():
            raise self.error(int(np.isinf(values).argmax()), column, "is not finite. Correct it.")
        return values

    def ages(self, column: int, *, required: bool = True) -> Floats:
        """Convert a column of times before the present."""
        ages = self.numbers(column, required=required)
        if (ages < 0).any():
            problem = "is negative. Give ages as positive times before the present."
            raise self.error(int((ages < 0).argmax()), column, problem)
        return ages

    def _check_marks(self, column: int, texts: list[str]) -> None:
        """Refuse a column in which a point or comma could separate thousands."""
        rows = {mark: [i for i, text in enumerate(texts) if mark in text] for mark in ".,"}
        advice = "Write the numbers with a decimal point and no thousands separator."
        if rows["."] and rows[","]:
            rarer = min(rows.values(), key=len)
            raise self.error(rarer[0], column, f"mixes points and commas in a column. {advice}")
        mark = "," if rows[","] else "."
        if rows[mark] and all(reads_either_way(texts[row]) for row in rows[mark]):
            certain = {
                sign
                for other in self.numeric
                for cell in self.columns[other][:1000]
                if (text := ungrouped(cell)) and not reads_either_way(text)
                for sign in ".,"
                if sign in text
            }
            if mark not in (certain or {"," if self.separator == ";" else "."}):
                problem = f"is ambiguous: {mark!r} may mark decimals or thousands. {advice}"
                raise self.error(rows[mark][0], column, problem)


def read_table(source: Source, *, one_column: bool = False) -> Table:
    """Read a table; ``one_column`` says that a single column is a possibility."""
    if (kind := recognise(source)) is not Format.TABLE:
        raise TreeError(f"this looks like trees ({kind.value}), not a table. Use read_tree.")
    with Stream(source) as stream:
        content = stream.read(limits.TABLE_BYTES + 1)
    if len(content) > limits.TABLE_BYTES:
        raise TreeError(
            f"past the size limit of {limits.megabytes(limits.TABLE_BYTES)} for a table. Thin it."
        )
    lines, comments = content_lines(decode(content.removeprefix(b"\xef\xbb\xbf")))
    while lines and _NOTE.match(lines[-1][1]) and not re.search(r"[\t,;]\d", lines[-1][1]):
        lines.pop()
    separator = find_separator(lines, one_column)
    rows = _split_rows(lines, separator)
    header, start = _find_header(rows)
    if header is None:
        names = _commented_header(comments, lines[start][0], separator, len(rows[start]))
    else:
        names = _header_cells(lines[header][1], separator)
    return _assemble(names, rows[start:], lines[start:], separator)


def _split_rows(lines: list[Line], separator: str) -> list[list[str]]:
    rows, n_cells = [], 0
    for _, line in lines:
        rows.append(split(line, separator))
        n_cells += len(rows[-1])
        if n_cells > limits.TABLE_CELLS:
            raise _too_many_cells()
    return rows


def _too_many_cells() -> TreeError:
    return TreeError(f"past the size limit of {limits.TABLE_CELLS:,} cells. Drop some columns.")


def _mostly_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return bool(present) and 2 * sum(map(is_number, present)) >= len(present)


def _find_header(rows: list[list[str]]) -> tuple[int | None, int]:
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

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows) - 1)
    if rows[start] == ["", "0"] and start + 1 < len(rows):  # How pandas heads an unnamed series.
        return start, start + 1
    while start and is_damaged(rows[start - 1]):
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


def _is_header(row: list[str]) -> bool:
    return any(
        names_age(cell) or words(cell) in ("x", "v1", "clade", "tips", "missing", "total")
        for cell in row[:100]
    )


def _header_cells(line: str, separator: str) -> list[str]:
    if separator != SPACES:
        return split(line, separator)
    # A unit belongs to the name before it: "Age (Ma)".
    tied = re.sub(r"(?<=\S) ([(\[][^()\[\]]*[)\]])", lambda m: m[1].replace(" ", "_"), line)
    return split(tied, SPACES)


def _commented_header(
    comments: list[Line], before: int, separator: str, width: int
) -> list[str] | None:
    """Take the last comment before the data for a header if it fits, as NumPy writes one."""
    line = next((text for number, text in reversed(comments) if number < before), "")
    for cells in (_header_cells(line, separator), _header_cells(line, SPACES)):
        if len(cells) == width and _is_header(cells):
            return cells
    return None


def _assemble(
    names: list[str] | None, rows: list[list[str]], lines: list[Line], separator: str
) -> Table:
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if names is not None:
        if width == len(names) + 1 and _has_row_names(rows, lines, separator):
            names = ["", *names]
        elif len(names) > 1 and _ROW_NAMES.fullmatch(words(names[0])):
            names[0] = ""
        elif names[:1] == ["X"] and len(names) > 1 and names[1] != "Y":
            names[0] = "" if all(row[0].isdigit() for row in rows if row) else "X"
        width = len(names)
    if width * len(rows) > limits.TABLE_CELLS:
        raise _too_many_cells()
    for row, (number, line) in zip(rows, lines, strict=True):
        # A short row has empty cells at its end only if the separators are there to show it.
        if len(row) > width or (len(row) < width and _is_short(line, separator, width)):
            expected = "the other rows have" if names is None else "the header has"
            raise TreeError(
                f"line {number}: {quote(line)} has {len(row)} cells where {expected} {width}. "
                "Give each row one cell for each column, quoting any that holds the separator."
            )
        if row and _SUMMARY.fullmatch(row[0]):
            raise TreeError(f"line {number}: {quote(line)} is a summary, not data. Remove it.")
    columns = [[row[i] if i < len(row) else "" for row in rows] for i in range(width)]
    used = [i for i in range(width) if any(columns[i]) or (names and names[i])]
    return Table(
        None if names is None else [names[i] for i in used],
        [columns[i] for i in used],
        [number for number, _ in lines],
        separator,
    )


def _is_short(line: str, separator: str, width: int) -> bool:
    # Spreadsheets drop trailing tabs and semicolons; a lacking comma may be a decimal one.
    return separator == SPACES or (separator == "," and line.count(",") < width - 1)


def _has_row_names(rows: list[list[str]], lines: list[Line], separator: str) -> bool:
    """Whether a header one cell short is R's. After a decimal comma it would be short too."""
    firsts = {row[0] for row in rows if row}
    if len(firsts) < len(rows) or any(is_number(cell) and not cell.isdigit() for cell in firsts):
        return False
    return (
        separator != ","
        or all(line.startswith('"') for _, line in lines)
        or firsts == {str(number + 1) for number in range(len(rows))}
    )
