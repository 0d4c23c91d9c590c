"""The tree that a user passes, and the age at which its process starts."""

import math
import warnings
from collections.abc import Iterable
from itertools import takewhile
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..trees import DatedTree, FossilTree, TreeError, TreeWarning
from ..trees.fossil_tree import Tree
from .conditions import Start, count_founders
from .parameters import POSITIVE, fixed_number
from .trials import prior_draws


def as_tree(tree: Any) -> DatedTree:
    """The tree itself, or an error that says how to get one."""
    if isinstance(tree, FossilTree):
        raise TypeError(
            "This takes a tree of living species, not a FossilTree. A tree with fossils is "
            "observed by bd.ReconstructedTree(name, process, observed=tree), one at a time."
        )
    if not isinstance(tree, DatedTree):
        raise TypeError(
            f"Expected a DatedTree, not a {type(tree).__name__}. Get one from a file, Newick text "
            "or an ete tree with bd.read_tree(source), or from node ages with bd.DatedTree(ages)."
        )
    return tree


def any_tree(tree: Any) -> Tree:
    """Likewise, with or without fossils."""
    return tree if isinstance(tree, FossilTree) else as_tree(tree)


def with_fossils(tree: Tree) -> FossilTree:
    """The tree as a process that leaves fossils takes it."""
    if isinstance(tree, FossilTree):
        return tree
    warnings.warn(
        "The process leaves fossils and the tree has none, which counts as a search that found "
        "none. If you mean that, pass bd.FossilTree(tree.ages). If not, read the tree with "
        "fossils=True, or leave out fossilization.",
        TreeWarning,
        stacklevel=3,
    )
    return FossilTree(tree.ages, stem_age=tree.stem_age)


def origin_of(tree: Tree, start: Start) -> float:
    """The crown or the stem age."""
    if count_founders(start) == 2:
        if isinstance(tree, FossilTree) and np.any(tree.ancestor_ages > tree.crown_age):
            raise TreeError(
                f"A sampled ancestor of age {tree.ancestor_ages[-1]:g} is older than the crown, so "
                "the process cannot start there. Use start='stem', with a stem age."
            )
        return tree.crown_age
    if tree.stem_age is None:
        raise TreeError(
            "start='stem' needs a stem age, and this tree has no root edge to give one. Use "
            "tree.with_stem_age(age) or bd.DatedTree(ages, stem_age=age), or start at the crown."
        )
    return tree.stem_age


def span_of(tree: Tree, oldest_age: float | None) -> float:
    """The oldest age that a prior was given, or else the crown age."""
    tree = any_tree(tree)
    if oldest_age is None:
        return tree.crown_age
    return fixed_number(oldest_age, "oldest_age", POSITIVE)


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


def warn_of_older_priors(ages: TensorVariable, origin_age: float) -> None:
    """Give a TreeWarning if unknown ages come before the process has started in every draw."""
    drawn = [x for x in ancestors([ages]) if isinstance(getattr(x.owner, "op", 0), RandomVariable)]
    drawn = [x for x in drawn if isinstance(x, TensorVariable)]
    # A discrete variable may switch an event off by moving it there.
    if not drawn or not all(x.dtype.startswith("float") for x in drawn):
        return
    youngest = (values.min(initial=np.inf) for [values] in prior_draws([ages], 50))
    found = list(takewhile(lambda age: age > origin_age, youngest))
    if len(found) == 50:
        warnings.warn(
            f"The prior puts a shift or mass extinction near age {np.median(found):.3g}, before "
            f"the origin of the tree, {origin_age:g}, where it has no effect. Are the ages and the "
            "tree in the same time unit?",
            TreeWarning,
            stacklevel=4,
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
