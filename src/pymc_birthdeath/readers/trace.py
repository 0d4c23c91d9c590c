"""Find the trees in a trace: a table with one row for each sample and one column of Newick."""

import re
from collections.abc import Iterator

from ..trees.errors import TextError
from .sources import Stream
from .splitting import Piece, lines

_NUMBER = rb'"?(?:[-+]?\d[-+.\deE]*+|(?i:-?inf|nan))"?'
_OPENING = rb' *+"?(?:\[&[^\[\]]{1,200}\] *+){0,9}\('
_TREE_CELL = re.compile(_OPENING)
# With another separator than tabs, only numbers can be told from the tree's own punctuation.
_NUMBERS_FIRST = re.compile(rb"(?:%b[,; ]++){1,100000}(?=%b)" % (_NUMBER, _OPENING))
_DATA_ROW = re.compile(rb"(?:^|\t)%b(?:[\t,;]|$)" % _NUMBER)


def is_trace(head: bytes) -> bool:
    """Whether the first tree in a text is a cell of a table."""
    for line in head.splitlines():
        if not line.startswith(b"#") and (cells := _tree_cells(line)):
            offset, cell = cells[0]
            after = line[offset + len(cell) :].strip()
            if b"(" in head[: head.index(line)] and not cell.rstrip(b' "').endswith(b";"):
                return False  # A line from the middle of a tree.
            return bool(
                line[:offset].strip()
                or cell.lstrip().startswith(b'"')
                or (cell.endswith(b";") and _DATA_ROW.match(after))
            )
    return False


def trace_trees(stream: Stream) -> Iterator[Piece]:
    """Yield the tree on each row; other lines may only be titles or the header."""
    header, started = b"", False
    for offset, line, _ in lines(stream):
        if not line.strip(b' \t,;"\x1a') or line.startswith(b"#") or line == header:
            continue
        cells = _tree_cells(line)
        if len(cells) > 1:
            raise TextError(
                f"this row holds {len(cells)} trees, and nothing says which is meant. Keep one "
                "column of trees.",
                offset + cells[1][0],
            )
        if cells:
            started = True
            start, cell = cells[0]
            tree = cell.lstrip(b' "')
            yield Piece(offset + start + len(cell) - len(tree), tree.rstrip(b' ";'))
        elif started or _DATA_ROW.search(line):
            raise TextError(
                "this row holds no tree, so the file is cut off or damaged. Remove the row.", offset
            )
        else:
            header = line.removeprefix(b"\xef\xbb\xbf")


def _tree_cells(line: bytes) -> list[tuple[int, bytes]]:
    """Find the offset and text of each cell that holds a tree."""
    if b"\t" not in line and (numbers := _NUMBERS_FIRST.match(line)):
        end = line.rfind(b";", line.rfind(b")"))
        return [(numbers.end(), line[numbers.end() : end + 1 or None])]
    cells, offset = [], 0
    for cell in line.split(b"\t", 10**6):
        if _TREE_CELL.match(cell) and b":" in cell:
            cells.append((offset, cell))
        offset += len(cell) + 1
    return cells
