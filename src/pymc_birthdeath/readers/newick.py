"""Parse the text of one tree.

The punctuation alone fixes the topology, so it is lifted out and worked on as an array, and the
words between are converted in bulk. There is no loop over characters and no recursion.
"""

import math
import re
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from ..trees.arrays import Flags, Floats, Indices
from ..trees.errors import TextError, plural, quote
from . import limits
from .dating import Branches
from .findings import Cause, Finding
from .lexing import QUOTED, Bytes, decode, mask

_OPEN, _CLOSE, _COMMA, _COLON, _END = b"(),:;"
_PUNCTUATION = re.compile(rb"[(),:]")
_NOT_PUNCTUATION = bytes(set(range(256)) - set(b"(),:"))
_ALL_TO_COMMAS = bytes.maketrans(b"():", b",,,")
_TRAILING_END = re.compile(rb"(?i)\send(?:block)?\s*$")
_ASIDE = re.compile(rb"\([^():]*\)[^()]*(?=\()")
# What shows that the text before a tree is a part of it, and not its name.
_NOT_A_NAME = re.compile(rb":\s*[-+.\deE]+\s*,|,\s*$")
_CLOCK_RATE = re.compile(rb"(?i)\[\s*&(?:[^\[\]]{0,999}[\s,&])?clockrate(?:\{\w*\})?\s*=([^,\]]*)")
_QUOTED = QUOTED.decode()
_USE_QUOTES = "Put a label that holds punctuation in single quotes."


def parse_newick(text: bytes, *, nexus: bool = False) -> tuple[Branches, list[Finding]]:
    """Parse one tree, without its semicolon; with ``nexus``, a whole ``TREE name = ...``.

    MrBayes writes each length as time × the tree's clock rate, so these are divided by that rate.
    """
    masked, quoted = mask(text)
    start = _tree_start(masked, nexus)
    end = len(masked)
    if nexus and (ending := _TRAILING_END.search(masked, max(start, end - 100))):
        end = ending.start()
    _check_size(masked, start)
    if (stray := masked.find(b"]", start)) >= 0:
        raise TextError("unbalanced square brackets: this ']' closes no comment. Remove it.", stray)

    tokens = _Tokens(masked, start, end)
    parents, owners = _link(tokens)
    is_length = tokens.marks == _COLON
    is_label = ~is_length & (tokens.following != _OPEN)

    lengths = np.full(parents.size, np.nan)
    # R writes NaN or NA for a root edge that it does not know.
    is_length[-1] &= tokens.words[-1].strip().lower().lstrip("+-") not in ("nan", "na")
    lengths[owners[np.flatnonzero(is_length) - 1]] = _lengths(tokens, is_length)
    labels = np.empty(parents.size, dtype=object)
    labels[owners[is_label]] = _labels(tokens, is_label, quoted[masked.count(QUOTED, 0, start) :])
    notes = []
    # Before the "=" of NEXUS, BEAST may log a clock rate beside a tree that is in time already.
    if clock := _CLOCK_RATE.search(text, masked.rfind(b"=", 0, start) + 1, start):
        rate = clock[1].decode(errors="replace").strip(' \t\r\n"')
        if not (_is_finite(rate) and float(rate) > 0):
            raise TextError(
                f"the clock rate {quote(rate)} is not a positive number, so the branch lengths "
                "cannot be turned into times. Correct it.",
                clock.start(1),
            )
        with np.errstate(over="ignore"):
            lengths /= float(rate)
        notes.append(Finding(Cause.CLOCK_RATE, 1, f"first {float(rate):g}"))
    return Branches(parents, lengths, labels.tolist()), notes


class _Tokens:
    """Each punctuation mark and the word after it. An added first comma introduces the root."""

    def __init__(self, masked: Bytes, start: int, end: int) -> None:
        self._masked, self._start = masked, start
        body = masked[start:end]
        marks = np.frombuffer(b"," + body.translate(None, _NOT_PUNCTUATION) + b";", np.uint8)
        self.marks, self.following = marks[:-1], marks[1:]
        body = body.translate(_ALL_TO_COMMAS, b"\r\n")
        try:
            text = decode(body)
        except TextError as error:
            raise self.error(body.count(b",", 0, error.offset), str(error), 1) from None
        del body
        self.words: NDArray[np.object_] = np.array(text.split(","), dtype=object)

    def error(self, token: int, message: str, shift: int = 0) -> TextError:
        """Place an error at a mark, or with a shift of 1 at the word after it."""
        marks = _PUNCTUATION.finditer(self._masked, self._start)
        mark = next(islice(marks, max(token - 1, 0), None), None)
        return TextError(message, mark.start() + shift if mark else len(self._masked.rstrip()))

    def refuse(self, flags: Flags, message: str) -> None:
        """Raise at the first flagged mark, if there is one."""
        if flags.any():
            raise self.error(int(flags.argmax()), message)


def _tree_start(masked: Bytes, nexus: bool) -> int:
    """Find the first bracket, past a NEXUS header or a name written before the tree."""
    header = masked.find(b"=") + 1 if nexus else 0
    if nexus and (not header or b":" in masked[:header].partition(b"(")[2]):
        raise TextError(
            "this TREE command has no '=': the file is cut off or damaged. Write it as "
            "TREE name = (...);"
        )
    start = masked.find(b"(", header)
    # A name may have punctuation of its own: Smith, J. (2010).
    if not nexus and start > 0 and masked[:start].strip() and b")" not in masked[:start]:
        tree = start
        while aside := _ASIDE.match(masked, tree):
            tree = aside.end()
        if not _NOT_A_NAME.search(masked, 0, tree):
            return tree
    stray = _PUNCTUATION.search(masked, header, len(masked) if start < 0 else start)
    if start < 0 and b"," not in masked and b")" not in masked:
        raise TextError(
            f"found {quote(masked[header:][:80].decode(errors='replace').strip())} where a tree "
            "should be: it is only one tip, stray text, or cut off. A tree looks like (A:1,B:1);",
            len(masked) - len(masked[header:].lstrip()),
        )
    if stray:
        raise TextError(
            f"unbalanced brackets: this {stray[0].decode()!r} comes before any '('. Check that "
            "the start of the tree is there, with a pair of brackets around the whole.",
            stray.start(),
        )
    return max(start, header)


def _check_size(masked: Bytes, start: int) -> None:
    n_tips = masked.count(b",", start) + 1
    others = (masked.count(mark, start) for mark in (b")", b":"))
    if n_tips > limits.TIPS or max(n_tips + masked.count(b"(", start), *others) > limits.NODES:
        raise TextError(
            f"the tree is past the size limit of {limits.TIPS:,} tips and {limits.NODES:,} nodes. "
            "Give its node ages to DatedTree instead.",
            start,
        )


def _link(tokens: _Tokens) -> tuple[Indices, Indices]:
    """Check the punctuation; give each node's parent, and the node that follows each mark."""
    marks = tokens.marks
    opens, closes, colons = marks == _OPEN, marks == _CLOSE, marks == _COLON
    levels = np.cumsum(opens.astype(np.int32) - closes, dtype=np.int32)
    _check_punctuation(tokens, levels)

    # A node starts after every "(" and ",", which numbers the nodes in preorder.
    starts = ~(closes | colons)
    owners = np.cumsum(starts) - 1
    # Sorted by level, the marks of one node, "(,,)", are adjacent; the node is the one that
    # started just before its "(".
    order = np.flatnonzero(~colons)[1:]
    order = order[np.argsort((levels + closes)[order], kind="stable")]
    leading = opens[order]
    enclosing = np.full(marks.size, -1)
    enclosing[order] = (owners[order[leading]] - 1)[np.cumsum(leading) - 1]
    return enclosing[starts], np.where(closes, enclosing, owners)


def _check_punctuation(tokens: _Tokens, levels: NDArray[np.int32]) -> None:
    marks = tokens.marks
    previous = np.append(_END, marks[:-1])
    opens = marks == _OPEN
    tokens.refuse(
        levels < 0, "unbalanced brackets: this ')' closes nothing. Remove it or add a '('."
    )
    tokens.refuse(
        opens & (levels == 1) & (np.arange(marks.size) > 1),
        "a second tree starts here before the first has ended. End each tree with ';'.",
    )
    if levels[-1]:
        raise tokens.error(
            marks.size,
            f"unbalanced brackets: the tree ends with {plural(int(levels[-1]), 'bracket')} still "
            "open, so it is cut off or lacks a ')'. If a run is still writing the file, remove "
            "the last tree.",
        )
    outside = (marks == _COMMA) & (levels == 0)
    outside[0] = False
    tokens.refuse(
        outside, "unbalanced brackets: this ',' is outside them all. Check for an extra ')'."
    )
    misplaced = opens & ((previous == _CLOSE) | (previous == _COLON))
    before_open = tokens.words[np.flatnonzero(opens) - 1]
    if "".join(before_open).strip():
        misplaced[opens] |= np.array([bool(word.strip()) for word in before_open])
    tokens.refuse(misplaced, f"a comma is missing before this '('. {_USE_QUOTES}")
    tokens.refuse(
        (marks == _COLON) & (previous == _COLON),
        f"a branch has a second ':', so a comma may be missing. {_USE_QUOTES}",
    )


def _lengths(tokens: _Tokens, is_length: Flags) -> Floats:
    words = tokens.words[is_length].tolist()
    try:
        lengths = np.fromiter(map(float, words), np.float64, len(words))
        # Python would read 1_0 as ten.
        if np.isfinite(lengths).all() and "_" not in "".join(words):
            return lengths
    except ValueError:
        pass
    position, word = next((i, word.strip()) for i, word in enumerate(words) if not _is_finite(word))
    if not word:
        cause = "the branch length is missing after ':', or the file is cut off"
    elif word.lower().lstrip("+-") in ("nan", "na"):
        cause = f"the branch length is {quote(word)}, not a number (NaN)"
    else:
        cause = f"the branch length {quote(word)} is not a finite number"
    token = int(np.flatnonzero(is_length)[position])
    raise tokens.error(token, f"{cause}. Give every branch a length such as 1.5.", 1)


def _is_finite(word: str) -> bool:
    try:
        return "_" not in word and math.isfinite(float(word))
    except ValueError:
        return False


def _labels(tokens: _Tokens, is_label: Flags, quoted: list[str]) -> list[str]:
    labels = list(map(str.strip, tokens.words[is_label].tolist()))
    if not quoted:
        return labels
    if labels.count(_QUOTED) != len(quoted):
        position = next(i for i, word in enumerate(labels) if _QUOTED in word and word != _QUOTED)
        # Cultivars are written so: Rosa 'Peace'. But a quote left open may have swallowed nodes.
        if any(re.search("[(),:]", label) for label in _within_words(labels, quoted)):
            raise tokens.error(
                int(np.flatnonzero(is_label)[position]),
                "a label is only partly quoted, so a quote may be missing. Quote the whole label "
                "and double any quote inside it, as in 'O''Brien'.",
                1,
            )
    supply = iter(quoted)
    return [
        next(supply)
        if label == _QUOTED
        else re.sub(_QUOTED, lambda _: f"'{next(supply)}'", label)
        if _QUOTED in label
        else label
        for label in labels
    ]


def _within_words(labels: list[str], quoted: list[str]) -> list[str]:
    """Pick the quoted pieces that are only part of a label."""
    whole = [label == _QUOTED for label in labels for _ in range(label.count(_QUOTED))]
    return [piece for piece, alone in zip(quoted, whole, strict=True) if not alone]
