"""The tree that a user passes, and the age at which its process starts."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

from ..trees import DatedTree, TreeError, TreeWarning
from .conditions import Start, count_founders
from .parameters import POSITIVE, fixed_number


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


def span_of(tree: DatedTree, oldest_age: float | None) -> float:
    """The oldest age that a prior was given, or else the crown age."""
    crown_age = as_tree(tree).crown_age
    return crown_age if oldest_age is None else fixed_number(oldest_age, "oldest_age", POSITIVE)


def warn_of_batch(shape: tuple[int, ...]) -> None:
    """Warn that one tree would count once for each member of a batch of this shape."""
    if (number := math.prod(shape)) > 1:
        warnings.warn(
            f"A parameter is an array, so there is a batch of {number} processes, and the one tree "
            f"counts {number} times. For a rate that changes with age, use bd.Piecewise(values, "
            "shift_ages). For one of several clades, index the array. If you mean to score this "
            "tree under each process, pass batch=True.",
            stacklevel=3,
        )


def warn_of_older_events(ages: Iterable[float], origin_age: float) -> None:
    """Give a TreeWarning if any event comes before the process has started."""
    if too_old := sorted({age for age in ages if age > origin_age}):
        warnings.warn(
            f"{len(too_old)} shift or mass extinction age(s), from {too_old[0]:g} up, are older "
            f"than the origin of the tree, {origin_age:g}, and have no effect. Are the ages and "
            "the tree in the same time unit?",
            TreeWarning,
            stacklevel=4,
        )
