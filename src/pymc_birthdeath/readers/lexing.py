"""Find the comments and quoted labels in Newick and NEXUS text.

The text stays in bytes: all its punctuation is ASCII, and byte offsets can be sought in a file.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ..trees.errors import TextError, quote
from . import limits

# In masked text this stands for a quoted label. Line breaks, which mean nothing, fill the rest.
QUOTED = b"\x01"
# Whether a double quote opens a string is settled within this many bytes.
LOOKAHEAD = 1024

_MARKS = re.compile(rb"""\[(?:[^\[\]"]{0,9999}+\])?|['";]""")
# A stretch without nested comments or quotes. The bound keeps the matcher's stack small.
_SIMPLE = re.compile(rb"""(?:[^\[;'"]++|\[[^\[\]"]{0,9999}+\]){0,5000}""")
_INSIDE_COMMENT = re.compile(rb'[\[\]"]')
# An annotation's quoted value may hold brackets; any other quote in a comment is plain text.
_VALUE = re.compile(rb'(?<==)"[^"\r\n=]{0,1000}"(?=[,\]])')
_DOUBLE_QUOTED = re.compile(rb'"[^"\r\n]{0,1000}"')
# The rest of a quoted label whose apostrophe was not doubled, as in 'Grevy's zebra'.
_AFTER_APOSTROPHE = re.compile(
    rb"[A-Za-z_\x80-\xff](?:[^'\"()\[\],:;=\r\n]|\([\w .]{0,99}\)){0,200}(?<!\s)(?=')"
)
_BEFORE_TOKEN = frozenset(b" \t\r\n(),:;=]")
_BLANK = re.compile(rb"(?:[\s\x00\x1a]++|\xc2\xa0|\xef\xbb\xbf)*+")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_PRINTABLE = bytes(range(9, 14)) + bytes(range(32, 256))

Bytes = bytes | bytearray


class UnclosedError(TextError):
    """The text ends inside a comment or a quoted label."""


@contextmanager
def shifted(offset: int) -> Iterator[None]:
    """Place the errors of a piece of text in the whole from which it was cut."""
    try:
        yield
    except TextError as error:
        error.offset += offset
        raise


def decode(text: Bytes) -> str:
    """Decode UTF-8, or failing that Windows-1252."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        try:
            return text.decode("cp1252")
        except UnicodeDecodeError as error:
            raise TextError(
                "the text is neither UTF-8 nor Windows-1252. Save the file as UTF-8.", error.start
            ) from None


def spans(text: Bytes, position: int = 0) -> Iterator[tuple[int, int]]:
    """Yield the start and end of each comment, quoted label and semicolon."""
    while mark := _MARKS.search(text, position):
        start, position = mark.span()
        first = text[start : start + 1]
        if first == b"[":
            if position == start + 1:
                position = _comment_end(text, start)
        elif first != b";":
            if start and text[start - 1] not in _BEFORE_TOKEN:
                continue  # An apostrophe within a word, as in O'Brien.
            if first == b"'":
                position = _quote_end(text, start)
            elif pair := _DOUBLE_QUOTED.match(text, start):
                position = pair.end()
            else:
                continue
        yield start, position


def find_semicolon(text: bytes, position: int) -> int:
    """Find the next semicolon outside comments and quoted labels, or give -1."""
    while True:
        position = _SIMPLE.match(text, position).end()  # type: ignore[union-attr]
        try:
            start, position = next(spans(text, position))
        except (StopIteration, UnclosedError):
            return -1
        if text[start] == ord(";"):
            return start


def skip_space(text: Bytes, position: int = 0) -> int:
    """Find the next byte that is not white space."""
    return _BLANK.match(text, position).end()  # type: ignore[union-attr]


def skip_blank(text: Bytes, position: int = 0) -> int:
    """Find the next byte that is neither white space nor in a comment."""
    while True:
        position = skip_space(text, position)
        if text[position : position + 1] != b"[":
            return position
        position = _comment_end(text, position)


def mask(text: bytes) -> tuple[Bytes, list[str]]:
    """Blot out comments and quoted labels, keeping every offset, and list those labels."""
    if b"[" not in text and b"'" not in text and b'"' not in text:
        _check_printable(text)
        return text, []
    masked = bytearray(text)
    starts: list[int] = []
    labels = []
    for start, end in spans(text):
        first = text[start : start + 1]
        if first == b";":
            continue
        masked[start:end] = b"\n" * (end - start)
        if first != b"[":
            if len(starts) == limits.NODES:
                raise TextError(f"past the size limit of {limits.NODES:,} labels.", start)
            starts.append(start)
            with shifted(start):
                labels.append(decode(text[start + 1 : end - 1].replace(first * 2, first)))
    _check_printable(masked)
    for start in starts:
        masked[start] = QUOTED[0]
    return masked, labels


def _check_printable(text: Bytes) -> None:
    if text.translate(None, _PRINTABLE) and (control := _CONTROL.search(text)):
        raise TextError(
            f"the text holds the control character {quote(chr(control[0][0]))}, so the file is "
            "damaged or not plain text. Export it again.",
            control.start(),
        )


def _comment_end(text: Bytes, start: int) -> int:
    depth = 0
    position = start
    closable = text.find(b"]", start) >= 0  # Far quicker than the search, on a cut-off file.
    while closable and (mark := _INSIDE_COMMENT.search(text, position)):
        position = (_VALUE.match(text, mark.start()) or mark).end()
        depth += (mark[0] == b"[") - (mark[0] == b"]")
        if not depth:
            return position
    raise UnclosedError(
        "the comment that opens here is never closed: the file is cut off or its square brackets "
        "are unbalanced. Fetch the file again, or add the ']'.",
        start,
    )


def _quote_end(text: Bytes, start: int) -> int:
    end = start + 1
    while end := text.find(b"'", end) + 1:
        if text[end : end + 1] == b"'":
            end += 1
        elif not _AFTER_APOSTROPHE.match(text, end):
            return end
    raise UnclosedError(
        "the quote that opens here is never closed: the file is cut off or a quote is missing. "
        "Fetch the file again, or close the label.",
        start,
    )
