"""Split the text of a table into rows of cells, finding out what separates them."""

import csv
import re
from collections.abc import Iterator

from ..trees.errors import TreeError, quote
from . import limits
from .cells import is_number
from .codes import is_declaration

Line = tuple[int, str]
SPACES, WHOLE_LINE = " ", ""

_COMMENT = re.compile(r"#(?![\d.]|N/A|[A-Z/0]+[!?]|#+$)|//|% |>(?!\s*[-+.\d])")
_DECLARED = re.compile(r'(?i)"?sep=(.)"?[,;\t]*')
_WORD = re.compile(r'"(?:[^"]|"")*"|[^ \t]+')
_OPEN_CELL = re.compile(r'(?:^|[,;\t])"[^"]*$')
_CLOSED_CELL = re.compile(r'(?:[^"]|"")*"(?:[,;\t]|$)')
_BLANK = ' \t,;"\u00a0\u200b\ufeff\x1a\x00'
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))


def content_lines(text: str) -> tuple[list[Line], list[Line]]:
    """Number the lines that hold something; give the comment lines apart."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > limits.TABLE_ROWS + 1000:
        raise TreeError(f"past the size limit of {limits.TABLE_ROWS:,} rows. Thin the table.")
    if not text.isascii():
        text = text.translate(_INVISIBLE)
    lines, comments = [], []
    for number, line in _joined(text.split("\n")):
        if len(line) > limits.TABLE_LINE:
            raise TreeError(
                f"line {number} is past the size limit of {limits.TABLE_LINE:,} characters. "
                "Write one record to a line."
            )
        if _COMMENT.match(line.lstrip()) or is_declaration(line):
            comments.append((number, line.strip()))
        # A lone pair of quotes is no blank row: it is how pandas writes a missing value.
        elif (line.strip(_BLANK) or line == '""') and not _DECLARED.fullmatch(line):
            lines.append((number, line))
    return lines, comments


def _joined(lines: list[str]) -> Iterator[Line]:
    """Rejoin the lines of a quoted cell that a spreadsheet wrapped."""
    resume = 0
    for index, line in enumerate(lines):
        if index < resume:
            continue
        if line.count('"') % 2 and _OPEN_CELL.search(line):
            later = lines[index + 1 : index + 10]
            end = next((i for i, text in enumerate(later) if '"' in text), None)
            if end is not None and _CLOSED_CELL.match(later[end]) and later[end].count('"') % 2:
                line, resume = " ".join([line, *later[: end + 1]]), index + end + 2
        yield index + 1, line


def split(line: str, separator: str) -> list[str]:
    """Split a line into trimmed cells, dropping empty ones from its end."""
    if separator == WHOLE_LINE:
        cells = [_unquoted(line.strip().rstrip(",;\t"))]
    elif separator == SPACES:
        cells = [_unquoted(word) for word in _WORD.findall(line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = [_unquoted(cell.strip()) for cell in line.split(separator)]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _unquoted(cell: str) -> str:
    if len(cell) > 1 and cell[0] == cell[-1] == '"':
        return cell[1:-1].replace('""', '"')
    return cell


def find_separator(lines: list[Line], one_column: bool) -> str:
    """Choose the first separator that cuts most rows into cells, a number among them.

    With ``one_column``, a lone 1,5 can be a number; otherwise it is two.
    """
    sample = [line for _, line in lines[:50] + lines[50:][-150:]]
    body = [line for line in sample if re.search(r"\d", line)]
    # The later half is clear of any title.
    body = [line[:20_000] for line in body[len(body) // 2 :]]
    for separator in "\t;,|":
        rows = [split(line, separator) for line in body]
        fitting = sum(len(row) > 1 and any(map(is_number, row)) for row in rows)
        if 2 * fitting >= max(len(rows), 1) and (
            separator != "," or _commas_separate(lines, body, one_column)
        ):
            return separator
    rows = [split(line, SPACES) for line in body]
    return SPACES if 2 * sum(len(row) > 1 for row in rows) > len(rows) else WHOLE_LINE


def _commas_separate(lines: list[Line], body: list[str], one_column: bool) -> bool:
    """Tell separating commas from decimal ones."""
    rows = [split(line.rstrip(",;"), SPACES) for line in body]
    with_comma = [word for row in rows for word in row if "," in word]
    if not all(is_number(word) and "." not in word and word[-1] != "," for word in with_comma):
        return True
    if any('"' in line for line in body) and any(re.search(r'",|,"', line) for line in body):
        return True
    if not one_column and all(len(row) == 1 for row in rows):
        return True

    texts = [line.strip().rstrip(",;") for _, line in lines]
    first = next(
        (i for i, text in enumerate(texts) if any(map(is_number, split(text, SPACES)[-1:]))), 0
    )
    header = re.sub(r'\([^()]*\)|"[^"]*"', "name", texts[first - 1]) if first else ""
    if any(len(row) > 1 for row in rows):
        return "," in header and len(split(header, ",")) == len(split(body[-1], ","))
    return _two_columns(header, texts[first:], lines[first][0])


def _two_columns(header: str, rows: list[str], line: int) -> bool:
    """Decide whether rows such as 1,5 are two whole numbers or one decimal."""
    pairs = [row.partition(",") for row in rows]
    starts = [start for start, _, _ in pairs]
    if "," in header and ", " not in header:
        return True
    # Whole numbers are not padded with zeros, and no row of two columns lacks its comma.
    if any(not comma or re.match(r"0\d", end) for _, comma, end in pairs):
        return False
    numbered = len(set(starts)) == len(starts)
    if header and "," not in header:
        numbered = set(starts) == {str(number + 1) for number in range(len(starts))}
    if numbered:
        raise TreeError(
            f"line {line}: {quote(rows[0])} is ambiguous: a number with a decimal comma, or two "
            "columns. Use decimal points, or name both columns in a header such as node,age."
        )
    return False


def text_rows(lines: list[Line]) -> tuple[list[Line], list[list[str]], str]:
    """Split a table that has no numbers to go by: its lines after any title, rows and separator."""
    for separator in "\t", ",", ";", SPACES:
        rows = [split(line, separator) for _, line in lines]
        filled = [sum(map(bool, row)) > 1 for row in rows]
        if sum(filled) > max(1, len(rows) / 2):
            return lines[filled.index(True) :], rows[filled.index(True) :], separator
    return [], [], ""
