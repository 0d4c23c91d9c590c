"""An index of where the trees of a file are, from which any one can be loaded."""

import os
import zlib
from array import array
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from ..trees.errors import TreeError
from ..trees.fossil_tree import Tree
from .building import Options, build_tree, options_at
from .dating import Branches
from .findings import Finding
from .formats import Format
from .lexing import shifted, skip_blank, skip_space
from .newick import parse_newick
from .nexus import tree_commands
from .printed import quoted_trees, r8s_trees
from .sources import Source, Stream
from .splitting import Piece, statements
from .taxa import TipNames
from .trace import trace_trees

# The offset, length and checksum of a piece of the file.
_Place = tuple[int, int, int]
# The blocks of taxa that a tree may refer to, and last its TRANSLATE command.
_Naming = tuple[_Place | None, ...]


class TreeFile:
    """Finds the trees, or the first ``most``, in one pass that parses none of them."""

    _last_names: tuple[_Naming, TipNames | None] = ((), None)

    def __init__(
        self, source: Source, kind: Format, options: Options, most: int | None = None
    ) -> None:
        self.name = source.name
        self.findings: list[Finding] = []
        self._source, self._kind, self._options = source, kind, options
        self._records = array("q")  # For each tree, its place and its index in _namings.
        self._namings: list[_Naming] = []
        self._spare_streams: dict[int, Stream] = {}

        with source.placing_errors(), Stream(source) as stream:
            previous = None
            for tree, *naming in islice(self._scan(stream), most):
                if naming != previous:
                    self._namings.append(tuple(piece and _place(piece) for piece in naming))
                    previous = naming
                assert tree is not None
                self._records.extend((*_place(tree), len(self._namings) - 1))
            if not self._records:
                raise TreeError(
                    f"this {kind.value} file holds no tree: it may be an alignment, or cut off. "
                    "Use the file of trees that the dating program wrote."
                )

    def __len__(self) -> int:
        return len(self._records) // 4

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_spare_streams": {}, "_last_names": ((), None)}

    def close(self) -> None:
        """Let go of the open file; loading a tree opens it again."""
        self._spare_streams.clear()

    def load(self, index: int) -> tuple[Tree, list[Finding]]:
        """Parse and date one tree."""
        options = options_at(self._options, index)
        return self.built(index, lambda branches: build_tree(branches, *options))

    def built(self, index: int, build: Callable[[Branches], tuple]) -> tuple[Any, list[Finding]]:
        """Parse one tree, and give what `build` makes of it, with all findings."""
        offset, length, checksum, naming = self._records[4 * index : 4 * index + 4]
        what = f", tree at index {index}" if len(self) > 1 else ""
        with self._source.placing_errors(what=what):
            # An open stream keeps its place in a compressed file. It is taken out while in use
            # and filed by process, so that neither threads nor forks share one.
            stream = self._spare_streams.pop(os.getpid(), None) or Stream(self._source)
            names = self._tip_names(stream, self._namings[naming])
            text = _fetch(stream, (offset, length, checksum))
            with shifted(offset):
                branches, notes = parse_newick(text, nexus=self._kind is Format.NEXUS)
            del text
            if names:
                names.rename(branches)
            tree, findings = build(branches)
            self._spare_streams[os.getpid()] = stream
            return tree, notes + findings

    def _scan(self, stream: Stream) -> Iterator[tuple[Piece | None, ...]]:
        if self._kind is Format.NEXUS:
            return tree_commands(statements(stream), self.findings)
        find = {Format.TRACE: trace_trees, Format.R8S: r8s_trees, Format.QUOTED: quoted_trees}
        return ((tree,) for tree in find.get(self._kind, _newick_trees)(stream))

    def _tip_names(self, stream: Stream, naming: _Naming) -> TipNames | None:
        if not any(naming):
            return None
        known, names = self._last_names
        if naming != known:
            *taxa, translate = (x and Piece(x[0], _fetch(stream, x)) for x in naming)
            names = TipNames([block for block in taxa if block], translate)
            self._last_names = naming, names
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
            # The comments before a tree stay with it, since one may give its clock rate.
            start = 0
            while text.startswith(b"#", first := skip_blank(text, start)):
                start = first + len(_first_line(text, first))
            if first < len(text) and b"(" not in text:
                parse_newick(text)  # Refuses stray text now, or it would be counted as a tree.
        if first < len(text):
            start = skip_space(text, start)
            yield Piece(
                offset + start, text[start:] if terminated else text[start:].rstrip(b"\x1a")
            )


def _first_line(text: bytes, start: int) -> bytes:
    end = text.find(b"\n", start)
    return text[start : None if end < 0 else end].partition(b"\r")[0]
