"""A few weighted ages that stand for all the nodes of a tree.

A tree's log density is a sum over its nodes of one function of age, which is smooth within an
epoch. The ages are cut into panels, and those of each panel are replaced by their own Gauss rule:
a few weighted ages that give the same sum for every polynomial of twice that degree.

Where the epochs can move, the nodes are cut into blocks instead. Only a block that holds the end of
an epoch needs its own nodes, so the cost grows with the root of their number.
"""

import math
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ..process.parameters import known_value
from ..process.shapes import length, static_shape, with_last_axes
from ..process.timeline import Timeline

Vector = NDArray[np.float64]

_RULE_SIZE = 10

# ln F has a pole a short way into the future, so panels shrink towards the present.
_AGE_SHARES = 2.0 ** -np.arange(1, 9)

# Where ln F changes by c across a panel of n nodes, its nearest pole is about 5 / c panel widths
# away, and the rule is wrong by about n (c / 5)^20. Panels are halved until that is negligible.
_STRAIGHT = 5.0
_TOLERANCE = 1e-9

# Lanczos stops when the remaining spread of the ages is this share of the panel: they are tied.
_TIED = 1e-7

# Blocks save more than they cost with this many nodes for each epoch, and for three more.
_NODES_PER_END = 150


def weighted_ages(ages: Vector, epoch_ends: Vector) -> tuple[Vector, Vector]:
    """Ages and weights that stand for the given ages. None crosses the end of an epoch."""
    ages = np.sort(ages)
    edges = np.concatenate([epoch_ends, ages[-1] * _AGE_SHARES, [np.inf]])
    stops = np.unique(np.searchsorted(ages, edges, side="right"))
    rules = [
        _gauss_rule(panel)
        for start, stop in pairwise([0, *stops])
        if stop > start
        for panel in _refine(ages[start:stop], len(ages) - stop)
    ]
    return np.concatenate([x for x, _ in rules]), np.concatenate([w for _, w in rules])


def weighted_around(ages: Vector, ends: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """`weighted_ages` for a vector of ascending ends that may take any values."""
    distinct, counts = np.unique(ages, return_counts=True)
    size = math.ceil(math.sqrt(_RULE_SIZE * len(distinct) / length(ends)))
    padding = 0, -len(distinct) % size
    blocks = np.pad(distinct, padding, mode="edge").reshape(-1, size)
    block_counts = np.pad(counts.astype(np.float64), padding).reshape(-1, size)
    points, weights = weighted_ages(ages, blocks[:, -1])

    cut = (blocks[:-1, -1] <= ends[:, None]).sum(axis=1, dtype="int64")
    again = (pt.eq(cut[:, None], cut) & np.tri(length(ends), k=-1, dtype=bool)).any(axis=1)
    replaced = pt.eq(blocks[:, -1].searchsorted(points)[:, None], cut).any(axis=1)
    own_weights = pt.switch(again[:, None], 0.0, pt.constant(block_counts)[cut])
    parts = (
        (points, pt.constant(blocks)[cut].ravel()),
        (pt.switch(replaced, 0.0, weights), own_weights.ravel()),
    )
    total = len(points) + size * length(ends)
    all_points, all_weights = (with_last_axes(pt.concatenate(part), total) for part in parts)
    return all_points, all_weights


def _refine(panel: Vector, n_older: int) -> list[Vector]:
    """Halve a panel until ln F is nearly straight in each part, wherever the model fits.

    The ages tell how much ln F changes without any rates being known. 1/F is about the share of
    the nodes that are older, and the nodes' density is e^R / F², where R is a straight line.
    """
    young, old = panel[0], panel[-1]
    if len(panel) <= _RULE_SIZE or old - young <= _TIED * old:
        return [panel]
    cuts = np.searchsorted(panel, np.linspace(young, old, 5)[1:-1])
    roots = np.sqrt(np.diff([0, *cuts, len(panel)]))
    # The square root of a count varies by 1/2, so this discounts two standard errors of each.
    unevenness = 2 * np.log(max(roots.max() - 1, 1) / (roots.min() + 1))
    change = max(unevenness, np.log1p(len(panel) / (n_older + 2)))
    if len(panel) * (change / _STRAIGHT) ** (2 * _RULE_SIZE) < _TOLERANCE:
        return [panel]
    younger, older = np.split(panel, [cuts[1]])
    return _refine(younger, n_older + len(older)) + _refine(older, n_older)


def _gauss_rule(panel: Vector) -> tuple[Vector, Vector]:
    """The Gauss rule of the ages, from the tridiagonal matrix that Lanczos' method gives."""
    ages, counts = np.unique(panel, return_counts=True)
    if len(ages) <= _RULE_SIZE:
        return ages, counts.astype(np.float64)
    young, width = ages[0], ages[-1] - ages[0]
    scaled = (ages - young) / width
    basis = np.sqrt(counts / len(panel))[None]
    while len(basis) < _RULE_SIZE:
        vector = scaled * basis[-1]
        for _ in range(2):  # The second pass removes what rounding left of the first.
            vector -= (basis @ vector) @ basis
        norm = np.linalg.norm(vector)
        if norm < _TIED:
            break
        basis = np.vstack([basis, vector / norm])
    points, vectors = np.linalg.eigh((basis * scaled) @ basis.T)
    return np.clip(young + width * points, young, ages[-1]), len(panel) * vectors[0] ** 2


def every_node(nodes: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    return nodes, pt.ones(static_shape(nodes)[-1:])


def compressed(timeline: Timeline, nodes: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """A few weighted ages for the nodes, if those cannot change."""
    known_nodes, known_ends = known_value(nodes), known_value(timeline.ends)
    if known_nodes is None or known_nodes.size == 0:
        return every_node(nodes)
    if known_ends is None:
        one_of_each = known_nodes.ndim == timeline.ends.ndim == 1
        if one_of_each and 1 < timeline.n_epochs < len(known_nodes) / _NODES_PER_END - 3:
            inner_ends = with_last_axes(timeline.ends[:-1], timeline.n_epochs - 1)
            return weighted_around(known_nodes, inner_ends)
        return every_node(nodes)
    trees = known_nodes.reshape(-1, known_nodes.shape[-1])
    if np.all(trees == trees[0]):
        trees = trees[:1]
    rules = [weighted_ages(tree, known_ends.ravel()) for tree in trees]
    size = max(len(weights) for _, weights in rules)
    ages = np.array([np.pad(ages, (0, size - len(ages)), mode="edge") for ages, _ in rules])
    weights = np.array([np.pad(weights, (0, size - len(weights))) for _, weights in rules])
    shape = (*known_nodes.shape[:-1], size) if len(rules) > 1 else (size,)
    return pt.constant(ages.reshape(shape)), pt.constant(weights.reshape(shape))
