"""The tree that a user passes, and the age at which its process starts."""

from typing import Any

from ..trees import DatedTree, TreeError
from .conditions import Start, count_founders


def as_tree(tree: Any) -> DatedTree:
    """The tree itself, or an error that says how to get one."""
    if not isinstance(tree, DatedTree):
        raise TypeError(
            f"Expected a DatedTree, not a {type(tree).__name__}. Get one from a file, Newick text "
            "or an ete3 tree with bd.read_tree(source), or from node ages with bd.DatedTree(ages)."
        )
    return tree


def origin_of(tree: DatedTree, start: Start) -> float:
    """The crown or the stem age."""
    if count_founders(start) == 2:
        return tree.crown_age
    if tree.stem_age is None:
        raise TreeError(
            "start='stem' needs a stem age, and this tree has no root edge to give one. Use "
            "tree.with_stem_age(age) or bd.DatedTree(ages, stem_age=age), or start at the crown."
        )
    return tree.stem_age
