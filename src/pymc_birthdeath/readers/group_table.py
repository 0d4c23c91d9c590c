"""Read which species belong to which family or other group."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..trees.errors import TreeError, first_few, plural, quote
from .bamm import bamm_groups, is_bamm
from .cells import is_missing, words
from .dialect import Line, text_rows
from .sources import as_source
from .table import read_lines

_SPECIES = re.compile(
    r"(species|taxon|taxa|tip|otu|binomial|scientific)( ?(name|label)s?)?|names?|labels?"
)
_GROUP = re.compile(
    r"(clade|group|(sub|super)?(family|order|genus|tribe)|families|lineage|regime)s?( ?name)?"
)


@dataclass(frozen=True, repr=False)
class CladeTable(Mapping[str, tuple[str, ...]]):
    r"""The species of each group, from :func:`read_clades`. It can be indexed like a dict.

    Attributes
    ----------
    sampling : dict
        From BAMM's file, each group's sampling fraction. Otherwise it is empty.
    backbone_sampling : float
        The fraction on the first line of BAMM's file, and otherwise 1.
    """

    _groups: dict[str, tuple[str, ...]]
    sampling: dict[str, float] = field(default_factory=dict)
    backbone_sampling: float = 1.0

    def __getitem__(self, name: str) -> tuple[str, ...]:
        return self._groups[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        return f"<CladeTable: {plural(len(self), 'group')} ({first_few(list(self))})>"


def read_clades(source: Any, *, column: str | None = None) -> CladeTable:
    r"""Read a table of species and their families, or BAMM's file of sampling fractions.

    `fit` takes the result as `clades`, and for BAMM's file also as `sampling`.

    Parameters
    ----------
    source : path, str, file or pandas.DataFrame
        A table with a column of species and one of groups. Without a header it must have just those
        two. A species with no group is left out, and the case of a group's name does not matter.
    column : str, optional
        The column of the groups, if the table has several, such as "family" and "order".

    Examples
    --------
    >>> bd.read_clades("species,family\nA,Aidae\nB,Aidae\nC,Cidae\n")["Aidae"]
    ('A', 'B')
    """
    content = as_source(source)
    with content.placing_errors():
        lines, _ = read_lines(content)
        if is_bamm(lines):
            backbone, found = bamm_groups(lines)
            groups = {name: tuple(tips) for name, (_, _, tips) in found.items()}
            return CladeTable(groups, {name: x[1] for name, x in found.items()}, backbone)
        by_species, spellings = dict[str, str](), dict[str, str]()
        for number, species, written in _pairs(lines, column):
            plain = unicodedata.normalize("NFKC", written).casefold().rstrip(".")
            group = spellings.setdefault(plain, written)
            if not is_missing(group) and by_species.setdefault(species, group) != group:
                raise TreeError(f"line {number}: {quote(species)} is in a second group. Keep one.")
        if not by_species:
            raise TreeError(
                "no species has a group. Give a table with the columns species and family."
            )
        listed: dict[str, list[str]] = {}
        for species, group in by_species.items():
            listed.setdefault(group, []).append(species)
        return CladeTable({name: tuple(tips) for name, tips in listed.items()})


def _pairs(lines: list[Line], column: str | None) -> Iterator[tuple[int, str, str]]:
    """The line, the species and the group of each row."""
    lines, rows, _ = text_rows(lines)
    if not rows:
        raise TreeError("found no table of two columns or more. Give one of species and families.")
    width = max(map(len, rows))
    names = [""] * (width - len(rows[0])) + [words(cell) for cell in rows[0]]
    if width > len(rows[0]) and not all(len(row) == width for row in rows[1:]):
        raise TreeError(
            f"line {lines[[*map(len, rows)].index(width)][0]} has more cells than the first"
        )
    groups = [
        k for k, x in enumerate(names) if (x == words(column) if column else _GROUP.fullmatch(x))
    ]
    species = [k for k, x in enumerate(names) if _SPECIES.fullmatch(x) and k not in groups]
    has_header = bool(groups or species)
    if width == 2 and not column:
        if not has_header:  # Species differ from each other, and groups repeat.
            groups = [int(len({row[0] for row in rows}) >= len({row[-1] for row in rows}))]
        groups, species = groups or [1 - species[0]], species or [1 - groups[0]]
    elif not species and not names[0]:
        species = [0]
    if len(groups) != 1 or len(species) != 1:
        raise TreeError(
            f"cannot tell the species and their groups among {first_few(rows[0], most=8)}."
            " Head the first 'species', and name the other with column=."
        )
    for (number, _), row in list(zip(lines, rows, strict=True))[has_header:]:
        cells = row + [""] * (width - len(row))
        if is_missing(cells[species[0]]):
            raise TreeError(f"line {number} names no species. Fill it in or remove the row.")
        yield number, cells[species[0]], cells[groups[0]]
