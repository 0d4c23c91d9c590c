"""Noticing a clade that a model observes twice, which narrows its posterior for no reason."""

import warnings
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pymc import Model
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..likelihood.kinds import kind_of
from ..likelihood.term import Term
from ..trees.base import Dated
from ..trees.fossil_tree import Tree

# Two trees with the same tips are datings of one clade if they share this much of their groups.
# Simulated trees share their tips' names, and by chance some of their groups.
_SHARED_GROUPS, _FEWEST_TIPS = 0.6, 12

_MOST_COMPARED = 20

AGES, SIZE = "ages", "size"

_NESTED = (
    "Of {!r} and {!r}, one is a part of the other, so those species count twice and the posterior "
    "is wrong. To give a clade rates of its own, observe the whole tree once, with "
    "clades={{name: bd.CladeShift(tips, process)}}."
)


class _Observation(NamedTuple):
    name: str
    tree: Tree
    parts: set[str]
    parameters: set[str]


_observed: WeakKeyDictionary[Model, list[_Observation]] = WeakKeyDictionary()


def check_repeats(variable: TensorVariable, trees: Sequence[Tree], parts: set[str]) -> None:
    """Warn if the variable's trees repeat each other, or one that informs the same parameters.

    `parts` says whether it observes their `AGES`, their `SIZE`, or both.
    """
    model = Model.get_context().root
    free = set(model.free_RVs)
    parameters = {x.name for x in ancestors([variable]) if x in free}
    earlier = _observed.setdefault(model, [])
    for tree in trees:
        for other in earlier[-_MOST_COMPARED:]:
            if parts & other.parts and _is_nested(tree, other.tree):
                warnings.warn(_NESTED.format(variable.name, other.name), stacklevel=3)
                return
            if parts & other.parts and parameters & other.parameters and _is_same(tree, other.tree):
                where = "twice" if other.name == variable.name else f"that {other.name!r} does"
                warnings.warn(
                    f"{variable.name!r} observes a clade {where}, so it counts more than once and "
                    "the posterior will be too narrow. For several datings of one clade, use "
                    "bd.fit(trees, function), which fits each and pools them. If you mean it, pass "
                    "batch=True.",
                    stacklevel=3,
                )
                return
        earlier.append(_Observation(variable.name, tree, parts, parameters))


def warn_of_nested(potentials: Sequence[Term], terms: Sequence[Term]) -> None:
    """Do the same for a tree in a potential that is a part of another, or holds one."""
    for one, other in product(potentials[:_MOST_COMPARED], terms[:_MOST_COMPARED]):
        if any(_is_nested(x, y) for x, y in product(one.trees[:1], other.trees[:1])):
            warnings.warn(_NESTED.format(one.name, other.name), stacklevel=4)
            return


def _is_nested(tree: Tree, other: Tree) -> bool:
    """Whether one has some of the other's tips, and no others, at the same ages."""
    small, large = sorted([tree, other], key=lambda x: x.n_tips)
    if not (
        isinstance(small, Dated) and isinstance(large, Dated) and 1 < small.n_tips < large.n_tips
    ):
        return False
    shares_ages = np.isin(small.ages, large.ages).all() and small.tip_labels and large.tip_labels
    return bool(shares_ages) and set(small.tip_labels or ()) <= set(large.tip_labels or ())


def _is_same(tree: Tree, other: Tree) -> bool:
    if tree.n_tips != other.n_tips or tree.n_tips < 4:  # The smallest clades may well be alike.
        return False
    ages, others = (getattr(x, "ages", kind_of(x).values(x)) for x in (tree, other))
    if np.array_equal(ages, others):
        return True
    first, second = _groups(tree), _groups(other)
    # The first group is the whole tree.
    if tree.n_tips < _FEWEST_TIPS or not (len(first) and len(second)) or first[0] != second[0]:
        return False
    return bool(np.isin(first, second).mean() > _SHARED_GROUPS)


def _groups(tree: Tree) -> np.ndarray:
    """For each inner node, a number that stands for the names of its tips."""
    if (topology := getattr(tree, "_topology", None)) is None or not all(topology.tip_labels):
        return np.zeros(0)
    sums = np.cumsum([0, *map(hash, topology.tip_labels)], dtype=np.int64)
    is_tip = topology.n_children == 0
    before = np.cumsum(is_tip)[~is_tip]
    return sums[before + topology.n_tips_below[~is_tip]] - sums[before]
