"""Follow the blocks of a NEXUS file to its trees, and to the commands that name their tips."""

import re
from collections.abc import Iterable, Iterator

from ..trees.errors import TextError
from .findings import Cause, Finding
from .lexing import QUOTED, decode, mask, shifted, skip_blank
from .splitting import Piece
from .taxa import folded

_WORD = re.compile(rb"#\s?(?i:nexus)|[A-Za-z]*")
_HEADER = re.compile(rb"(?i)(?<![^\r\n])#nexus")
_TREE_COMMANDS = (b"tree", b"utree", b"rtree")
_LOST_TREE = re.compile(rb"\([^:]{0,1000}:|\)\s*:")
_BEGIN_TREES = re.compile(rb"(?i)begin\s+trees")
_WITH_TAXA = (b"taxa", b"data", b"characters", b"unaligned", b"distances")
_SIMPLE_CONSENSUS = b"[Note: This tree contains information"


class _TaxaBlocks:
    """The blocks that list taxa, and which of them a TREES block may refer to."""

    def __init__(self) -> None:
        self._titled: dict[str, Piece] = {}
        # Those since the last trees. A matrix counts only where no taxa are declared.
        self._declared: list[Piece] = []
        self._implied: list[Piece] = []
        self._last: list[Piece] = []
        self._commands: list[Piece] = []
        self._title, self._declares, self._lists = "", False, False

    def add(self, block: bytes, word: bytes, command: Piece) -> None:
        """Take a command of any block, from its first word if that is BEGIN."""
        if self._commands and word in (b"begin", b"end", b"endblock"):
            self._close()
        if block not in _WITH_TAXA:
            return
        if word == b"begin":
            self._title, self._declares, self._lists = "", block == b"taxa", False
        elif word == b"title":
            self._title = _name_after(rb"title", command.text)
        elif word == b"dimensions":
            self._declares |= b"newtaxa" in command.text.lower()
        elif word in (b"taxlabels", b"matrix"):
            self._lists = self._declares or block == b"data" or not self._last
        self._commands.append(command)

    def _close(self) -> None:
        if self._lists:
            whole = Piece(self._commands[0].offset, b";".join(x.text for x in self._commands))
            (self._declared if self._declares else self._implied).append(whole)
            if self._title and (self._declares or self._title not in self._titled):
                self._titled[self._title] = whole
        self._commands = []

    def latest(self) -> list[Piece]:
        """The blocks for a TREES block that begins here and has no LINK."""
        self._last = self._declared or self._implied or self._last
        self._declared, self._implied = [], []
        return self._last

    def linked(self, command: bytes) -> list[Piece]:
        """The block that a LINK command names, if the file has it."""
        block = self._titled.get(_name_after(rb"\btaxa\s*=", command))
        return [block] if block else []


def tree_commands(
    pieces: Iterable[Piece], findings: list[Finding]
) -> Iterator[tuple[Piece | None, ...]]:
    """Yield each tree, then the blocks of taxa that it may refer to, then its TRANSLATE command."""
    block, blocks, translate = b"", _TaxaBlocks(), None
    taxa: list[Piece] = []
    for piece in pieces:
        with shifted(piece.offset):
            word, start = _next_word(piece.text, 0)
            if piece.offset == 0 and word != b"begin" and (title := _HEADER.search(piece.text)):
                word, start = b"#", title.end()
            while word.startswith(b"#"):  # Files that were joined share no taxa.
                blocks = _TaxaBlocks()
                word, start = _next_word(piece.text, start)
            rest = Piece(piece.offset + start, piece.text[start:], piece.terminated)
            if word == b"begin":
                block, translate = _next_word(piece.text, start)[0], None
                piece_of_block = Piece(rest.offset - len(word), piece.text[start - len(word) :])
            else:
                block, piece_of_block = b"" if word in (b"end", b"endblock") else block, piece
            blocks.add(block, word, piece_of_block)
            if word == b"translate":
                translate = rest
            elif block == b"trees" and word == b"link":
                taxa = blocks.linked(piece.text) or taxa
            elif block == b"trees" and word == b"taxlabels":
                taxa = [rest]
            elif (block == b"trees" and word == b"begin") or (not block and word in _TREE_COMMANDS):
                taxa = blocks.latest()
            is_tree = word in _TREE_COMMANDS and block in (b"trees", b"")
            if not is_tree and block in (b"trees", b""):
                _check_holds_no_tree(piece.text, start - len(word))
            if not is_tree and word != b"begin":
                _check_hides_no_block(piece.text)
            if not piece.terminated and block == b"trees" and word and not is_tree:
                raise TextError(
                    "the file is cut off inside this command. Fetch it again, or wait for the "
                    "run to finish.",
                    start - len(word),
                )
        if is_tree:
            if _SIMPLE_CONSENSUS in piece.text[:start]:
                findings.append(Finding(Cause.SIMPLE_CONSENSUS, 1, "conformat=simple"))
            yield rest, *taxa, translate
            if re.search(rb"(?i)\send(?:block)?\s*$", rest.text[-100:]):
                block = b""
    if block == b"trees":
        findings.append(Finding(Cause.UNFINISHED, 1, "at the end of the file"))


def _next_word(text: bytes, position: int) -> tuple[bytes, int]:
    word = _WORD.match(text, skip_blank(text, position))
    assert word is not None
    return word[0].lower(), word.end()


def _check_holds_no_tree(text: bytes, start: int) -> None:
    """Make sure that skipping an unknown command loses no tree."""
    if b":" in text and _LOST_TREE.search(mask(text)[0]):
        raise TextError(
            "this command holds a tree but does not start with TREE. Write TREE name = (...); "
            "and end the command before it with ';'.",
            start,
        )


def _check_hides_no_block(text: bytes) -> None:
    if _BEGIN_TREES.search(text) and (begin := _BEGIN_TREES.search(mask(text)[0])):
        raise TextError("the command before this block is not ended. Add its ';'.", begin.start())


def _name_after(keyword: bytes, command: bytes) -> str:
    """The title that follows a keyword, in the form in which titles are compared."""
    masked, quoted = mask(command.replace(b"\xc2\xa0", b" "))
    found = re.search(rb"(?i)%b\s*(\S+)" % keyword, masked)
    if found and found[1] == QUOTED:
        return folded(quoted[masked.count(QUOTED, 0, found.start(1))])
    return folded(decode(found[1])) if found else ""
