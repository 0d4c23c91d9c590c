"""Read a vector of numbers as R writes or prints it, with several to a line."""

import re
from typing import NamedTuple

from ..trees.errors import TreeError
from . import limits
from .cells import is_missing, is_number
from .dialect import Line

_ASSIGNED = r"\s*(?:[\w.]+\s*(?:<-|=)\s*)?"
_DPUT = re.compile(
    rf"{_ASSIGNED}(?:structure\(\s*)?c\((?P<items>(?:[^()`\"]++|`[^`]*+`|\"[^\"]*+\")*+)\)"
    r"(?:\s*,\s*\.?[nN]ames\s*=\s*c\((?P<names>[^()]*+)\)\s*\))?[\s;]*"
)
_ITEM = re.compile(r"\s*+(?:(`[^`]*+`|\"[^\"]*+\"|[\w.]++)\s*+=\s*+)?([^,]*+),")
_INDEXED = re.compile(r"\s*\[(\d{1,9})\](.*)")
# R's write puts this many on a line.
_WIDTH = 5


class Vector(NamedTuple):
    """Each element's text, line and name; ``doubtful`` if the lines could be a table's rows."""

    cells: list[str]
    lines: list[int]
    names: list[str]
    doubtful: bool = False


def find_vector(lines: list[Line]) -> Vector | None:
    """The output of dput, print, cat or write, or None for any other text."""
    first = lines[0][1] if lines else ""
    is_dput, is_indexed = (
        re.match(rf"{_ASSIGNED}(?:structure\(\s*)?c\(", first),
        _INDEXED.match(first),
    )
    start = _cells(first)
    if not (is_dput or is_indexed or (len(start) > 1 and start[0][-1].isdigit())):
        return None
    if sum(len(_cells(line)) for _, line in lines) > limits.TABLE_CELLS:
        return None  # The reader of tables refuses it.
    if is_dput or is_indexed:
        return _from_dput(lines) if is_dput else _from_indexed(lines)
    rows = [_cells(line) for _, line in lines]
    if _is_named(rows):
        return _joined(lines[1::2], rows[1::2])
    return _from_rows(lines, rows)


def _cells(line: str) -> list[str]:
    # Without a point or a space beside it, a comma may be a decimal mark.
    commas = "." in line or ", " in line or line.count(",") > 1 >= len(line.split())
    return (re.sub("[,;]", " ", line) if commas else line.replace(";", " ")).split()


def _joined(lines: list[Line], rows: list[list[str]]) -> Vector:
    numbers = [number for (number, _), row in zip(lines, rows, strict=True) for _ in row]
    return Vector([cell for row in rows for cell in row], numbers, [])


def _from_dput(lines: list[Line]) -> Vector:
    text = "\n".join(line for _, line in lines)
    if not (call := _DPUT.fullmatch(text)):
        raise TreeError(
            "this starts as a vector from R's dput, but is cut off or holds something more. Write "
            "one age to a row, under the header 'age'."
        )
    vector = Vector([], [], re.findall(r'"([^"]*)"', call["names"] or ""))
    row = text.count("\n", 0, call.start("items"))
    for item in _ITEM.finditer(call["items"] + ","):
        row += item[0].count("\n")
        vector.cells.append(item[2].strip().removesuffix("L"))
        vector.lines.append(lines[row][0])
        vector.names.extend([item[1].strip('`"')] if item[1] else [])
    return vector


def _from_indexed(lines: list[Line]) -> Vector:
    rows, count = [], 0
    for number, line in lines:
        found = _INDEXED.match(line)
        if not found or int(found[1]) != count + 1:
            raise TreeError(
                f"line {number}: R's printed vector should go on with [{count + 1}], so a part is "
                "lacking or other text follows. In R, save the ages with write.csv."
            )
        rows.append(found[2].split())
        count += len(rows[-1])
    return _joined(lines, rows)


def _in_pairs(rows: list[list[str]]) -> bool:
    return list(map(len, rows[::2])) == list(map(len, rows[1::2]))


def _is_named(rows: list[list[str]]) -> bool:
    """Whether lines of names and of values alternate, the names being ape's node numbers."""
    if not _in_pairs(rows):
        return False
    names = [name for row in rows[::2] for name in row]
    if all(re.fullmatch(r"(?i)n(?:ode)?_?\d+", name) for name in names):
        return True
    return set(names) == {str(len(names) + 2 + node) for node in range(len(names))}


def _from_rows(lines: list[Line], rows: list[list[str]]) -> Vector | None:
    """Tell a vector from a table by its short last line, or by the crown age coming first."""
    width = len(rows[0])
    if any(len(row) != width for row in rows[:-1]) or len(rows[-1]) > width:
        return None
    vector = _joined(lines, rows)
    if not all(is_number(cell) or is_missing(cell) for cell in vector.cells):
        return None
    if len(rows) == 1:
        return None if is_number(lines[0][1].strip()) else vector
    if _in_pairs(rows) and "".join(rows[0]).isdigit() and "." in "".join(rows[1]):
        return None  # Every other line may hold names.
    try:
        ages = [float(cell.replace(",", ".")) for cell in vector.cells]
    except ValueError:
        return vector if width == _WIDTH > len(rows[-1]) else None
    ordered = ages[0] == max(ages) or ages == sorted(ages)
    if len(rows[-1]) < width:
        return vector if width == _WIDTH or (width > 2 and ordered) else None
    if width != _WIDTH or not ordered:
        return None
    column = ages[::width]
    like_a_table = len(rows) > 3 and column == sorted(column, reverse=True)
    return vector._replace(doubtful=like_a_table and ages != sorted(ages, reverse=True))
