"""Follow the blocks of a NEXUS file, and read the tables that name its tips."""

import re
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from ..trees.arrays import count_children
from ..trees.errors import TextError, TreeError, quote
from . import limits
from .dating import Branches
from .findings import Cause, Finding
from .lexing import QUOTED, decode, mask, shifted, skip_blank
from .splitting import Piece

_WORD = re.compile(rb"#\s?(?i:nexus)|[A-Za-z]*")
_HEADER = re.compile(rb"(?i)(?<![^\r\n])#nexus")
_TREE_COMMANDS = (b"tree", b"utree", b"rtree")
_LOST_TREE = re.compile(rb"\([^:]{0,1000}:|\)\s*:")
_BEGIN_TREES = re.compile(rb"(?i)begin\s+trees")
_QUOTED = QUOTED.decode()


def tree_commands(
    pieces: Iterable[Piece], findings: list[Finding]
) -> Iterator[tuple[Piece, Piece | None, Piece | None]]:
    """Yield each tree with the TAXLABELS and TRANSLATE commands that apply to it."""
    block, n_taxa_blocks = b"", 0
    taxa = translate = None
    for piece in pieces:
        with shifted(piece.offset):
            word, start = _next_word(piece.text, 0)
            if piece.offset == 0 and word != b"begin" and (title := _HEADER.search(piece.text)):
                word, start = b"#", title.end()
            while word.startswith(b"#"):
                word, start = _next_word(piece.text, start)
            rest = Piece(piece.offset + start, piece.text[start:], piece.terminated)
            if word == b"begin":
                block, translate = _next_word(piece.text, start)[0], None
            elif word in (b"end", b"endblock"):
                block = b""
            elif word == b"taxlabels" and block == b"taxa":
                taxa, n_taxa_blocks = rest, n_taxa_blocks + 1
            elif word == b"translate":
                translate = rest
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
            yield rest, taxa if n_taxa_blocks == 1 else None, translate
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


def read_taxon_numbers(text: bytes) -> dict[str, str]:
    """Number the labels of a TAXLABELS command, as a tree without TRANSLATE may do."""
    plain, quoted = _unmasked(text)
    supply = iter(quoted)
    labels = [_restore(word, supply) for word in plain.split(maxsplit=limits.TIPS)]
    if any(label.isdigit() for label in labels):
        return {}  # A number in a tree is then a label itself.
    return {str(number): label for number, label in enumerate(labels, 1)}


def read_translation(text: bytes) -> dict[str, str]:
    """Read the pairs of a TRANSLATE command."""
    plain, quoted = _unmasked(text)
    supply = iter(quoted)
    names: dict[str, str] = {}
    for entry in plain.split(",", limits.TIPS):
        words = [_restore(word, supply) for word in entry.split(maxsplit=100)]
        if len(words) == 1 or (words and words[0] in names):
            raise TextError(
                f"the TRANSLATE entry {quote(' '.join(words))} has no label or repeats a key. "
                "Write each as a key and a label, with commas between entries."
            )
        if words:
            names[words[0]] = " ".join(words[1:])
    return names


def rename_tips(branches: Branches, names: dict[str, str]) -> None:
    """Replace the keys at the tips; a number on an inner node is a support value."""
    labels = branches.labels
    tips = np.flatnonzero(count_children(branches.parents) == 0).tolist()
    unknown = [labels[tip] not in names for tip in tips]
    if any(unknown):
        strays = {labels[tip] for tip in compress(tips, unknown) if labels[tip].isdigit()}
        if strays := strays.difference(names.values()):
            raise TreeError(
                f"tip {quote(min(strays))} is not in the TRANSLATE or TAXLABELS list. Add it, "
                "and check the commas of the list."
            )
    for tip in tips:
        labels[tip] = names.get(labels[tip], labels[tip])


def _unmasked(text: bytes) -> tuple[str, list[str]]:
    masked, quoted = mask(text)
    return decode(masked), quoted


def _restore(word: str, quoted: Iterator[str]) -> str:
    if word == _QUOTED:
        return next(quoted)
    return re.sub(_QUOTED, lambda _: next(quoted), word) if _QUOTED in word else word
