"""Read BAMM's file of sampling fractions as species counts by clade."""

from ..trees.clade_counts import CladeRow
from ..trees.errors import TreeError, quote
from .cells import is_number
from .dialect import Line


def is_bamm(lines: list[Line]) -> bool:
    """Whether a lone number is followed by rows of a species, its clade and a fraction."""
    if len(lines) < 2 or not is_number(lines[0][1].strip(" \t,;")):
        return False
    cells = _cells(lines[1][1])
    return len(cells) == 3 and is_number(cells[2])


def bamm_rows(lines: list[Line]) -> list[CladeRow]:
    """A clade of k tips with the fraction f has k / f species, to the nearest whole number."""
    backbone, clades = bamm_groups(lines)
    if backbone != 1:
        raise TreeError(
            f"line {lines[0][0]}: this BAMM sampling file has a backbone fraction below 1, so "
            "some species belong to none of its clades. Write a table with the columns tips and "
            "missing, and give those species a row for the whole tree."
        )
    rows = []
    for name, (line_number, fraction, tips) in clades.items():
        total = round(len(tips) / fraction)
        # With both counts, a group that is no clade of the tree is refused.
        rows.append(CladeRow(line_number, name, tuple(tips), None, 0, total - len(tips), total))
    return [row for row in rows if row.missing] or rows


def bamm_groups(lines: list[Line]) -> tuple[float, dict[str, tuple[int, float, list[str]]]]:
    """The backbone's fraction, and each group's first line, fraction and species."""
    backbone = _fraction(lines[0][0], lines[0][1].strip(" \t,;"))
    clades: dict[str, tuple[int, float, list[str]]] = {}
    for number, line in lines[1:]:
        if len(cells := _cells(line)) != 3:
            raise TreeError(
                f"line {number}: {quote(line)} is not a row of a BAMM sampling file. Give a "
                "species, its clade and the clade's sampling fraction."
            )
        fraction = _fraction(number, cells[2])
        first, shared, tips = clades.setdefault(cells[1], (number, fraction, []))
        if fraction != shared:
            raise TreeError(
                f"line {number}: this BAMM sampling file gives {quote(cells[1])} another "
                f"fraction than on line {first}. Give all species of a clade the same."
            )
        tips.append(cells[0])
    return backbone, clades


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in "\t;" if mark in line.strip()), None)
    cells = line.strip().split(separator)
    cells = line.split(",") if len(cells) != 3 and "," in line else cells
    return [cell.strip(' "') for cell in cells if cell.strip()]


def _fraction(number: int, cell: str) -> float:
    try:
        if 1e-9 <= (fraction := float(cell.replace(",", "."))) <= 1:
            return fraction
    except ValueError:
        pass
    raise TreeError(
        f"line {number}: {quote(cell)} is not a sampling fraction, as a BAMM sampling file has "
        "here. Give a number above 0 and at most 1."
    )
