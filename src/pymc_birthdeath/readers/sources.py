"""Get at the bytes of an input, whatever its compression and encoding."""

import bz2
import codecs
import difflib
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from ..trees.errors import MissingFileError, TextError, TreeError, quote
from . import limits

CHUNK = 2**18

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_EXTENSION = re.compile(r"\.[A-Za-z]\w{0,9}$")
_VECTOR = re.compile(r"c\(.*\)|[\d.]++(?:[ \t,]++[\d.]++)+")


@dataclass(frozen=True)
class Source:
    """An input that can be read any number of times: a regular file, or bytes in memory."""

    name: str
    content: Path | bytes = field(repr=False)

    @contextmanager
    def placing_errors(self, offset: int = 0, what: str = "") -> Iterator[None]:
        """Prefix errors with the name, and with a line and column if they have an offset."""
        try:
            yield
        except TextError as error:
            line, column = self._line_and_column(offset + error.offset)
            raise TreeError(f"{self.name}{what}, line {line}, column {column}: {error}") from None
        except TreeError as error:
            raise TreeError(f"{self.name}{what}: {error}") from None

    def _line_and_column(self, offset: int) -> tuple[int, int]:
        """Read up to the offset again, which spares every successful read from counting lines."""
        line = column = 1
        decoder = io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder("utf-8-sig")("replace"), translate=True
        )
        with Stream(self) as stream:
            while offset > 0 and (chunk := stream.read(min(CHUNK, offset))):
                offset -= len(chunk)
                text = decoder.decode(chunk, final=offset == 0)
                line += text.count("\n")
                column = len(text) - text.rfind("\n") if "\n" in text else column + len(text)
        return line, column


def as_source(source: object) -> Source:
    """Make sense of a path, text, bytes, an open file or a pandas table."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and not _is_text(source)):
        return _from_path(os.fsdecode(source))
    if isinstance(source, str | bytes):
        return _from_memory("<text>", source)
    if hasattr(source, "to_csv") and hasattr(source, "columns"):
        return _from_memory("<table>", source.to_csv(na_rep="NA"))
    if hasattr(source, "read"):
        name = str(getattr(source, "name", "<stream>"))
        try:
            return _from_memory(name, source.read(limits.STATEMENT_BYTES + 1))
        except UnicodeDecodeError as error:
            raise TreeError(f"{name}: {error}. Pass its path, or open it with 'rb'.") from None
    raise TreeError(
        f"cannot read an object of type {type(source).__name__}. Give a path or the text itself."
    )


def _is_text(source: str) -> bool:
    """Tell content from a path, leaning to a path so that a typo is reported as one."""
    if len(source) < 4096 and os.path.exists(source):
        return False
    text = source.strip()
    if not text or "\n" in text or "\r" in text or len(text) >= 4096 or text.endswith(";"):
        return True
    if _EXTENSION.search(text) and not re.search(r":\s*[\d.]", text):
        return False
    return bool(re.match(r"\ufeff?[(\[<>]|(?i:#nexus)|.*\(.*:", text) or _VECTOR.fullmatch(text))


def _from_memory(name: str, content: str | bytes) -> Source:
    if len(content) > limits.STATEMENT_BYTES:
        raise TreeError(
            f"{name}: past the size limit of {limits.megabytes(limits.STATEMENT_BYTES)} for text, "
            "pipes and open files. Save it to a file and give the path."
        )
    return Source(name, content.encode(errors="replace") if isinstance(content, str) else content)


def _from_path(name: str) -> Source:
    path = Path(os.path.expanduser(name))
    try:
        size = path.stat().st_size
        if not path.is_file():
            with path.open("rb") as pipe:
                return _from_memory(name, pipe.read(limits.STATEMENT_BYTES + 1))
    except (FileNotFoundError, NotADirectoryError):
        shown = name if name.isprintable() else quote(name, 300)
        raise MissingFileError(f"{shown}: no such file. {_suggestion(name, path)}") from None
    except TreeError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise TreeError(f"cannot open {quote(name, 300)}: {cause}. Give a readable file.") from None
    if size > limits.FILE_BYTES:
        raise TreeError(f"{name}: {_too_large()}")
    return Source(name, path.absolute())


def _suggestion(name: str, path: Path) -> str:
    if re.match(r"\w+://", name):
        return "Download it first, then give its path."
    try:
        close = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.8)
    except OSError:
        return f"There is no readable folder {quote(str(path.parent), 300)}."
    return (
        f"Did you mean {quote(str(path.parent / close[0]), 300)}?" if close else "Check the path."
    )


def _too_large() -> str:
    return f"past the size limit of {limits.FILE_BYTES / 1e9:g} GB. Thin or split the file."


class Stream:
    """The unpacked bytes of a source, with UTF-16 and UTF-32 turned into UTF-8."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._files = ExitStack()
        self._rewind()

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *_: object) -> None:
        self._files.close()

    def __del__(self) -> None:
        self._files.close()

    def _rewind(self) -> None:
        self._files.close()
        content = self._source.content
        with _reading():
            self._raw: BinaryIO = (
                io.BytesIO(content)
                if isinstance(content, bytes)
                else self._files.enter_context(content.open("rb"))
            )
            magic = self._raw.read(8)
            self._raw.seek(0)
            self._file = self._raw
            for mark, unpack in _UNPACKERS.items():
                if magic.startswith(mark):
                    self._file = self._files.enter_context(unpack(self._raw))
            encoding = _wide_encoding(self._file.read(200))
            self._file.seek(0)
        self._decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        self._pending = bytearray()
        self._position = 0

    def read(self, size: int) -> bytes:
        """Read exactly ``size`` bytes, or fewer at the end."""
        with _reading():
            data = self._file.read(size) if self._decoder is None else self._transcode(size)
        self._position += len(data)
        if self._position > limits.FILE_BYTES:
            raise TreeError(_too_large())
        if self._position > max(limits.EXPANSION_BYTES, limits.EXPANSION_RATIO * self._raw.tell()):
            raise TreeError(
                f"past the size limit for a file that unpacks to over {limits.EXPANSION_RATIO} "
                "times its size. If it really holds trees, unpack it first."
            )
        return data

    def read_at(self, offset: int, size: int) -> bytes:
        """Read from an offset; going backwards is slow unless the file is plain."""
        if self._file is self._raw and self._decoder is None:
            self._position = self._file.seek(offset)
        elif offset < self._position:
            self._rewind()
        while self._position < offset and self.read(min(CHUNK, offset - self._position)):
            pass
        return self.read(size)

    def _transcode(self, size: int) -> bytes:
        assert self._decoder is not None
        while len(self._pending) < size:
            chunk = self._file.read(CHUNK)
            self._pending += self._decoder.decode(chunk, final=not chunk).encode()
            if not chunk:
                break
        data = bytes(self._pending[:size])
        del self._pending[:size]
        return data


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _WIDE_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, mostly ASCII text in UTF-16 has a zero in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except EOFError:
        raise TreeError("the compressed file is cut off. Fetch or compress it again.") from None
    except UnicodeError:
        raise TreeError(
            "the file starts as UTF-16 or UTF-32 but is damaged or cut off. Save it as UTF-8."
        ) from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        raise TreeError(
            f"the file cannot be read ({getattr(error, 'strerror', None) or error}). "
            "Check that it is readable and not damaged."
        ) from None
