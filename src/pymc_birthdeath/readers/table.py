"""The one table reader: find the header and the rows, and convert columns to numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ..trees.arrays import Floats
from ..trees.errors import TreeError, first_few, quote
from . import limits
from .aligned import cells_of, find_columns
from .cells import is_missing, is_number, reads_either_way, ungrouped, words
from .codes import declared_codes
from .dialect import SPACES, Line, content_lines, find_separator, split
from .formats import Format, recognise
from .header import commented_header, find_header, header_cells, is_units
from .lexing import decode
from .sources import Source, Stream
from .units import states_time_unit

_SUMMARY = re.compile(r"(?i)(?:grand )?totals?:?|sum:?|mean:?|average:?|median:?")
_NOTE = re.compile(r"(?i)\W*(?:source|note|reference|generated|exported|downloaded)s?\b")
_QUOTED_ROW_NAME = re.compile(r'"\d+"[ \t,;][^"]+$')
_ROW_NAMES = re.compile(r"|unnamed 0|1|row ?names?|index")


@dataclass(frozen=True)
class Table:
    """Columns of text. ``names`` is None without a header; row names have the name ``""``.

    ``units`` has what stands under each name, and ``notes`` the titles, comments and footnotes.
    """

    names: list[str] | None
    columns: list[list[str]]
    lines: list[int]
    separator: str
    units: Sequence[str] = ()
    notes: Sequence[Line] = ()

    @property
    def headings(self) -> list[str]:
        """Each column's name with its unit."""
        pairs = zip_longest(self.names or [""] * len(self.columns), self.units, fillvalue="")
        return [f"{name} {unit}".strip() for name, unit in pairs]

    @cached_property
    def codes(self) -> list[float]:
        """The numbers that the notes or the header declare to be missing values."""
        return declared_codes([text for _, text in self.notes] + self.headings[:100])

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

    def numbers(self, column: int, *, required: bool = True, of_ages: bool = False) -> Floats:
        """Convert a column; unless values are ``required``, a missing one becomes NaN."""
        codes = [code for code in self.codes if not (of_ages and 0 <= code < 99)]
        texts = []
        for row, cell in enumerate(self.columns[column]):
            text = ungrouped(cell)
            if text is None and not is_missing(cell):
                raise self.error(row, column, "is not a number. Correct it or remove the row.")
            if text is None and required:
                raise self.error(row, column, "is a missing value (NaN). Fill it in.")
            if text and codes and float(text.replace(",", ".")) in codes:
                if required:
                    raise self.error(row, column, "is the code for a missing value. Fill it in.")
                text = None
            texts.append(text or "nan")
        self._check_marks(column, texts)
        values = np.array([float(text.replace(",", ".")) for text in texts])
        if np.isinf(values).any():
            raise self.error(int(np.isinf(values).argmax()), column, "is not finite. Correct it.")
        return values

    def ages(self, column: int, *, required: bool = True) -> Floats:
        """Convert a column of times before the present."""
        ages = self.numbers(column, required=required, of_ages=True)
        if (ages < 0).any():
            problem = "is negative. Give ages as positive times before the present."
            raise self.error(int((ages < 0).argmax()), column, problem)
        coded = np.isin(ages, [9999, 99999, 999999])
        if coded.any() and not (ages[~coded] > ages[coded].min() / 10).any():
            problem = "looks like a code for a missing value. Give the age or remove the row."
            raise self.error(int(coded.argmax()), column, problem)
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


def read_lines(source: Source) -> tuple[list[Line], list[Line]]:
    """Read the lines of a table, and apart from them its comments and footnotes."""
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
        comments.append(lines.pop())
    return lines, comments


def tabulate(lines: list[Line], comments: list[Line], *, one_column: bool = False) -> Table:
    """Make a table of the lines; ``one_column`` says that a single column is a possibility."""
    separator = find_separator(lines, one_column)
    rows = _split_rows(lines, separator)
    header, start = find_header(rows)
    columns = None
    if separator == SPACES and (body := [line for _, line in lines[start:]]):
        is_ragged = len(set(map(len, rows[start:]))) > 1
        if (is_ragged or (header is not None and len(rows[header]) > len(rows[start]))) and (
            columns := find_columns(body)
        ):
            rows[start:] = [cells_of(line, columns) for line in body]
    width = len(rows[start])
    # A header in a comment counts if no other has a better claim: a title comes before it, and a
    # row of units after.
    after = 0 if header is None or is_units(rows[header], []) else lines[header][0]
    later = [comment for comment in comments if comment[0] > after]
    names, below = commented_header(later, lines[start][0], separator, width)
    if header is not None and (names is None or (after and len(rows[header]) >= len(names))):
        names, below = header_cells(lines[header][1], separator, width), lines[header + 1 : start]
        if columns and len(names) > width and all(placed := cells_of(lines[header][1], columns)):
            names = placed if _has_spaced_names(lines[header][1], placed) else names
    elif header is not None:
        below += lines[header:start]
    table = _assemble(names, rows[start:], lines[start:], separator)
    notes = [*comments, *lines[: header or 0]]
    units: list[str] = []
    for line in below:
        cells = header_cells(line[1], separator, width)
        if not units and len(cells) == len(table.columns) and any(map(states_time_unit, cells)):
            units = cells
        else:
            notes.append(line)
    return replace(table, units=units, notes=sorted(notes))


def _has_spaced_names(line: str, names: list[str]) -> bool:
    """Whether each name has only single spaces. If not, it is that of an empty column too."""
    return all(name in line for name in names)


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


def _assemble(
    names: list[str] | None, rows: list[list[str]], lines: list[Line], separator: str
) -> Table:
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if names is None:
        if width > 1 and all(_QUOTED_ROW_NAME.match(line) for _, line in lines):
            rows, width = [row[1:] for row in rows], width - 1
    else:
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
    for i in used[1:]:
        if names and not names[i] and _mostly_numbers(columns[i]):
            raise TreeError(
                f"column {i + 1} has numbers but no name, so the rows may not line up with the "
                "header. Put one separator between cells, and name every column."
            )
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
    if separator == SPACES and all(is_number(line.strip()) for _, line in lines):
        return False  # 1 234 may be one number.
    return (
        separator != ","
        or all(line.startswith('"') for _, line in lines)
        or firsts == {str(number + 1) for number in range(len(rows))}
    )
