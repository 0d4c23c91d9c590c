"""Cut a stream into statements or lines, holding little more than one at a time."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..trees.errors import TextError, TreeError
from . import limits
from .lexing import LOOKAHEAD, find_semicolon
from .sources import CHUNK, Stream

_LINE_BREAKS = re.compile(rb"[\r\n]+")


class Piece(NamedTuple):
    """Text without its terminator, which only the last piece can lack."""

    offset: int
    text: bytes
    terminated: bool = True


def statements(stream: Stream) -> Iterator[Piece]:
    """Split at the semicolons that are outside comments and quoted labels."""
    return _split(stream, _semicolon)


def lines(stream: Stream) -> Iterator[Piece]:
    """Split at line ends of any kind."""
    return _split(stream, _line_end)


def _semicolon(buffer: bytes, start: int) -> tuple[int, int] | None:
    end = buffer.find(b";", start)
    if end < 0:
        return None
    text = buffer[start:end]
    if b"'" in text or b'"' in text or (b"[" in text and text.count(b"[") != text.count(b"]")):
        end = find_semicolon(buffer, start)
    return (end, end + 1) if end >= 0 else None


def _line_end(buffer: bytes, start: int) -> tuple[int, int] | None:
    match = _LINE_BREAKS.search(buffer, start)
    return match.span() if match else None


def _too_many_marks(buffer: bytes, start: int, size: int) -> bool:
    """Comments and quotes are handled one by one, so their number bounds the time taken."""
    marks = (buffer.count(mark, start, start + size) for mark in (b"[", b"'", b'"'))
    return size > limits.MARKS and sum(marks) > limits.MARKS


def _split(
    stream: Stream, find_end: Callable[[bytes, int], tuple[int, int] | None]
) -> Iterator[Piece]:
    buffer, base, start, finished, count = b"", 0, 0, False, 0
    while True:
        found = find_end(buffer, start)
        size = (found[0] if found else len(buffer)) - start
        if size > limits.STATEMENT_BYTES or _too_many_marks(buffer, start, size):
            raise TextError(
                "the tree or command that starts here is past the size limit of "
                f"{limits.megabytes(limits.STATEMENT_BYTES)} or {limits.MARKS:,} comments and "
                "quotes. Check that it ends with ';', or strip its annotations.",
                base + start,
            )
        if found and (finished or found[0] + LOOKAHEAD < len(buffer)):
            count += 1
            if count > limits.STATEMENTS:
                raise TreeError(
                    f"past the size limit of {limits.STATEMENTS:,} trees and commands. Thin or "
                    "split the file."
                )
            yield Piece(base + start, buffer[start : found[0]])
            start = found[1]
        elif finished:
            yield Piece(base + start, buffer[start:], terminated=False)
            return
        else:
            # Doubling keeps the repeated searches of one long statement linear in all.
            chunk = stream.read(max(CHUNK, min(size, limits.STATEMENT_BYTES - size + 1)))
            buffer, base, start, finished = buffer[start:] + chunk, base + start, 0, not chunk
