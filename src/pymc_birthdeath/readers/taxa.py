"""The names of the tips in a NEXUS tree, by the rules of Maddison, Swofford and Maddison (1997).

A tip is a key of the TRANSLATE command, or else a taxon's name, or else a taxon's number. Case does
not matter, and an underscore is a space.
"""

import copy
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from ..trees.arrays import count_children
from ..trees.errors import TextError, TreeError, quote
from . import limits
from .dating import Branches
from .lexing import QUOTED, decode, mask, shifted, spans
from .splitting import Piece

_QUOTED = QUOTED.decode()
_STATE_SET = re.compile(r"\{[^{}]*\}|\([^()]*\)")
_QUOTE_ADVICE = "Quote the whole name and double any quote inside it, as in 'O''Brien'."


def folded(name: str) -> str:
    """What is left of a name when NEXUS compares it with another."""
    return name.casefold().replace(" ", "_")


class TipNames:
    """Renames tips from a TRANSLATE command and the blocks of taxa that the trees may refer to."""

    def __init__(self, blocks: Sequence[Piece], translate: Piece | None) -> None:
        # A fault in the list of taxa matters only if a tip is given by its number.
        self._taxa: list[str] = []
        self._fault: TreeError | None = None
        try:
            self._taxa = _agreed_taxa(blocks)
        except TreeError as error:
            self._fault = error
        self._spellings = _Spellings(self._taxa)
        pairs = _translation(translate) if translate else {}
        self._names = {
            key: self._spellings.of(name) or self._numbered(name) or name
            for key, name in pairs.items()
        }
        self._keys = _Spellings(pairs)
        self._translated = _Spellings(self._names.values())
        self._by_number: set[str] = set()
        # A TRANSLATE command that lacks a comma has a name that is no taxon.
        self._may_count = all(map(self._spellings.of, self._names.values()))

    def rename(self, branches: Branches) -> None:
        """Replace the labels of the tips and of sampled ancestors, and leave support values."""
        labels, names = branches.labels, self._names
        n_children = count_children(branches.parents)
        tips = np.flatnonzero(n_children == 0).tolist()
        written = {labels[tip] for tip in tips}
        for label in sorted(written - names.keys()):
            names[label] = self._resolve(label)
        if counted := written & self._by_number:
            named = {names[label] for label in written - counted}
            if twice := [label for label in counted if names[label] in named]:
                raise TreeError(
                    f"tip {quote(min(twice))} is the number of {quote(names[min(twice)])}, which "
                    "is another tip already. Give every tip an entry in a TRANSLATE command."
                )
        for tip in tips:
            labels[tip] = names[labels[tip]]
        # On a node with one child, a number is a taxon's if no tip is that taxon.
        if singles := np.flatnonzero(n_children == 1).tolist():
            taken = {labels[tip] for tip in tips}
            for node in singles:
                name = names.get(labels[node]) or self._numbered(labels[node])
                if name and name not in taken:
                    labels[node] = name

    def _resolve(self, label: str) -> str:
        if label in self._translated.exact or label in self._spellings.exact:
            return label
        if key := self._keys.find(label.lstrip("0") if label.isdigit() else label):
            return self._names[key]
        if name := self._spellings.of(label) or self._translated.of(label):
            return name
        if not label.isdigit():
            return label
        if self._may_count and (name := self._numbered(label)):
            self._by_number.add(label)
            return name
        if self._fault and not self._keys.exact:
            raise copy.copy(self._fault)
        if self._taxa or self._keys.exact:
            raise TreeError(
                f"tip {quote(label)} is not in the TRANSLATE or TAXLABELS list. Add it, and check "
                "the commas of the list."
            )
        return label

    def _numbered(self, label: str) -> str | None:
        known = label.isdecimal() and len(label) < 20 and 0 < int(label) <= len(self._taxa)
        return self._taxa[int(label) - 1] if known else None


class _Spellings:
    """Names, to be found in any case unless only case tells two of them apart."""

    def __init__(self, names: Iterable[str]) -> None:
        self.exact = set(names)
        self._folded: dict[str, str | None] = {}

    def find(self, name: str) -> str | None:
        if name in self.exact:
            return name
        if not self._folded:
            for own in self.exact:
                self._folded[folded(own)] = None if folded(own) in self._folded else own
        return self._folded.get(folded(name))

    def of(self, name: str) -> str | None:
        """The listed spelling, though a name keeps its own spaces or underscores if that is all."""
        own = self.find(name)
        return name if own and own.replace(" ", "_") == name.replace(" ", "_") else own


def _translation(command: Piece) -> dict[str, str]:
    with shifted(command.offset):
        plain, quoted = _unmasked(command.text)
        n_quoted = 0
        names: dict[str, str] = {}
        for entry in plain.split(",", limits.TIPS):
            words = entry.split(maxsplit=100)
            if not words:
                continue
            if len(words) > 2 and words[1] == _QUOTED:
                quotes = [x for x, _ in spans(command.text) if command.text[x] != ord("[")]
                raise TextError(
                    "more follows this quoted name, so it holds an apostrophe or a comma is "
                    f"missing. {_QUOTE_ADVICE}",
                    quotes[n_quoted + words[0].count(_QUOTED)],
                )
            n_quoted += entry.count(_QUOTED)
            key, name = _restored(words[0], quoted), _restored(" ".join(words[1:]), quoted)
            if len(words) == 1 or key in names:
                raise TextError(
                    f"the TRANSLATE entry {quote(f'{key} {name}'.strip())} has no label or repeats "
                    "a key. Write each as a key and a label, with commas between entries."
                )
            names[key] = name
    return names


def _agreed_taxa(blocks: Sequence[Piece]) -> list[str]:
    lists = []
    for block in blocks:
        with shifted(block.offset):
            lists.append(_taxa(block.text))
    if len({tuple(map(folded, taxa)) for taxa in lists}) > 1:
        raise TreeError(
            f"the tips are numbers, and {len(lists)} blocks list different taxa. Give the right "
            "one a TITLE, and name it in the TREES block with LINK TAXA = title;"
        )
    return lists[0] if lists else []


def _taxa(text: bytes) -> list[str]:
    """From a whole block, or from what follows the word TAXLABELS."""
    plain, quoted = _unmasked(text)
    if plain[:5].lower() != "begin":
        plain = f"taxlabels {plain}"
    commands: dict[str, tuple[str, Iterator[str]]] = {}
    for command in plain.split(";"):
        word, rest = re.findall(r"(?s)^\s*([A-Za-z]*)(.*)", command)[0]
        commands[word.lower()] = rest, iter(list(islice(quoted, rest.count(_QUOTED))))
    settings = " ".join(commands[x][0] for x in ("begin", "dimensions", "format") if x in commands)
    if "taxlabels" in commands:
        rest, quoted = commands["taxlabels"]
        if _QUOTED in rest and (stray := re.search(r"(?<!\S)[^\s']+'(?!\S)", rest)):
            raise TextError(
                f"the name that ends in {quote(stray[0])} is only partly quoted. {_QUOTE_ADVICE}"
            )
        names = [
            _restored(word, quoted) for word in rest.replace(",", " ").split(None, limits.TIPS)
        ]
    else:
        names = _row_names(*commands.get("matrix", ("", quoted)), settings.lower())
    if (n_taxa := _setting(settings, "ntax")) not in (None, len(names)) or not names:
        raise TextError(
            f"the tips are numbers, but this block gives {len(names):,} names for NTAX={n_taxa}. "
            "List each taxon once in TAXLABELS, with quotes around a name that has spaces."
        )
    return names


def _row_names(matrix: str, quoted: Iterator[str], settings: str) -> list[str]:
    """The taxa of a MATRIX command, or none if its rows are not named after them."""
    if _is_set(settings, "transpose|nolabels") or re.search(r"labels\s*=\s*no", settings):
        return []
    matrix = _STATE_SET.sub("?", matrix)
    if "unaligned" in settings:
        words = [word for row in matrix.split(",") for word in row.split(None, 1)[:1]]
    elif "distances" in settings:
        words = [word for word in matrix.split() if not re.fullmatch(r"[-+.\deE?]+(?<![eE])", word)]
    elif _is_set(settings, "interleaved?") or not (n_states := _setting(settings, "nchar")):
        words = [word for row in matrix.splitlines() for word in row.split(None, 1)[:1]]
    else:
        whole_words = _is_set(settings, "tokens|continuous")
        words, wanted = [], 0
        for word in matrix.split():
            if wanted < 0:
                return []
            if wanted:
                wanted -= 1 if whole_words else len(word)
            else:
                words.append(word)
                wanted = n_states
    first: dict[str, str] = {}
    for name in (_restored(word, quoted) for word in words):
        first.setdefault(folded(name), name)
    return list(first.values())


def _setting(settings: str, name: str) -> int | None:
    found = re.search(rf"(?i)\b{name}\s*=\s*(\d{{1,12}})", settings)
    return int(found[1]) if found else None


def _is_set(settings: str, names: str) -> bool:
    return re.search(rf"\b(?:{names})\b(?!\s*=\s*(?:no|false))", settings) is not None


def _unmasked(text: bytes) -> tuple[str, Iterator[str]]:
    """The text with one mark for each quoted name and spaces for comments, and those names."""
    masked, quoted = mask(text)
    if masked is not text:
        codes = np.frombuffer(masked, np.uint8)
        codes[(codes == ord("\n")) & (np.frombuffer(text, np.uint8) != ord("\n"))] = ord(" ")
    return decode(masked), iter(quoted)


def _restored(name: str, quoted: Iterator[str]) -> str:
    """Quotes around a part of a name belong to it, as in Rosa 'Peace'."""
    if name == _QUOTED:
        return next(quoted)
    return re.sub(_QUOTED, lambda _: f"'{next(quoted)}'", name) if _QUOTED in name else name
