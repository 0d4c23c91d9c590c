"""Read dated trees."""

from pathlib import Path
from typing import Any

from .dated_tree import DatedTree, from_topology
from .dating import DEFAULT_TOLERANCE, date_branches
from .newick import parse_newick


def read_trees(source: Any) -> list[DatedTree]:
    """Read every tree in Newick text or a Newick file."""
    if isinstance(source, DatedTree):
        return [source]
    text = source.encode() if str(source).startswith("(") else Path(source).read_bytes()
    parsed = (parse_newick(piece) for piece in text.split(b";") if piece.strip())
    return [from_topology(*date_branches(one, DEFAULT_TOLERANCE, False)[:2]) for one in parsed]


def read_tree(source: Any, *, index: int | None = None) -> DatedTree:
    """Read one tree from Newick text or a Newick file."""
    return read_trees(source)[index or 0]
