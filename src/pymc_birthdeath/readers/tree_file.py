"""An index of where the trees of a file are, from which any one can be loaded."""

import os
import zlib
from array import array
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ..trees.dated_tree import DatedTree, from_topology
from ..trees.errors import TreeError
from .dating import date_branches
from .findings import Finding
from .formats import Format
from .lexing import shifted, skip_blank
from .newick import parse_newick
from .nexus import read_taxon_numbers, read_translation, rename_tips, tree_commands
from .sources import Source, Stream
from .splitting import Piece, statements
from .trace import trace_trees

# The offset, length and checksum of a piece of the file.
_Place = tuple[int, int, int]
_Naming = tuple[_Place | None, _Place | None]


class TreeFile:
    """Finds the trees, or the first ``most``, in one pass that parses none of them."""

    def __init__(
        self,
        source: Source,
        kind: Format,
        tolerance: float,
        drop_early_tips: bool,
        most: int | None = None,
    ) -> None:
        self.name = source.name
        self.findings: list[Finding] = []
        self._source, self._kind, self._options = source, kind, (tolerance, drop_early_tips)
        self._records = array("q")  # For each tree, its place and its index in _namings.
        self._namings: list[_Naming] = []
        self._names: tuple[_Naming, dict[str, str]] = ((None, None), {})
        self._spare_streams: dict[int, Stream] = {}

        with source.placing_errors(), Stream(source) as stream:
            previous = None
            for tree, *naming in islice(self._scan(stream), most):
                if naming != previous:
                    taxa, translate = (piece and _place(piece) for piece in naming)
                    self._namings.append((taxa, translate))
                    previous = naming
                self._records.extend((*_place(tree), len(self._namings) - 1))
            if not self._records:
                raise TreeError(
                    f"this {kind.value} file holds no tree: it may be an alignment, or cut off. "
                    "Use the file of trees that the dating program wrote."
                )

    def __len__(self) -> int:
        return len(self._records) // 4

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_spare_streams": {}}

    def close(self) -> None:
        """Let go of the open file; loading a tree opens it again."""
        self._spare_streams.clear()

    def load(self, index: int) -> tuple[DatedTree, list[Finding]]:
        """Parse and date one tree."""
        offset, length, checksum, naming = self._records[4 * index : 4 * index + 4]
        what = f", tree at index {index}" if len(self) > 1 else ""
        with self._source.placing_errors(what=what):
            # An open stream keeps its place in a compressed file. It is taken out while in use
            # and filed by process, so that neither threads nor forks share one.
            stream = self._spare_streams.pop(os.getpid(), None) or Stream(self._source)
            names = self._tip_names(stream, self._namings[naming])
            text = _fetch(stream, (offset, length, checksum))
            with shifted(offset):
                branches = parse_newick(text, nexus=self._kind is Format.NEXUS)
            del text
            if names:
                rename_tips(branches, names)
            topology, stem_age, findings = date_branches(branches, *self._options)
            self._spare_streams[os.getpid()] = stream
            return from_topology(topology, stem_age), findings

    def _scan(self, stream: Stream) -> Iterator[tuple[Piece, Piece | None, Piece | None]]:
        if self._kind is Format.NEXUS:
            return tree_commands(statements(stream), self.findings)
        trees = trace_trees(stream) if self._kind is Format.TRACE else _newick_trees(stream)
        return ((tree, None, None) for tree in trees)

    def _tip_names(self, stream: Stream, naming: _Naming) -> dict[str, str]:
        known, names = self._names
        if naming != known:
            taxa, translate = naming
            names = {}
            if place := translate or taxa:
                read = read_translation if translate else read_taxon_numbers
                with shifted(place[0]):
                    names = read(_fetch(stream, place))
            self._names = naming, names
        return names


def _place(piece: Piece) -> _Place:
    return piece.offset, len(piece.text), zlib.crc32(piece.text)


def _fetch(stream: Stream, place: _Place) -> bytes:
    offset, length, checksum = place
    text = stream.read_at(offset, length)
    if zlib.crc32(text) != checksum:
        raise TreeError("the file has changed since it was read. Read it again.")
    return text


def _newick_trees(stream: Stream) -> Iterator[Piece]:
    for offset, text, terminated in statements(stream):
        with shifted(offset):
            start = skip_blank(text)
            while text.startswith(b"#", start):
                start = skip_blank(text, start + len(_first_line(text, start)))
            if start < len(text) and b"(" not in text:
                parse_newick(text)  # Refuses stray text now, or it would be counted as a tree.
        if start < len(text):
            yield Piece(
                offset + start, text[start:] if terminated else text[start:].rstrip(b"\x1a")
            )


def _first_line(text: bytes, start: int) -> bytes:
    end = text.find(b"\n", start)
    return text[start : None if end < 0 else end].partition(b"\r")[0]
