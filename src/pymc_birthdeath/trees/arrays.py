"""Vectorised passes over a tree given as an array of parents, with -1 for the root.

Each pass doubles the distance it looks up the tree in every round, so even a ladder of a million
tips takes twenty rounds of NumPy calls and no recursion.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import TreeError

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]


def read_only(array: NDArray) -> NDArray:
    """Copy an array into memory that cannot be made writeable again."""
    return np.frombuffer(array.tobytes(), dtype=array.dtype)


def finite_vector(values: ArrayLike, name: str) -> Floats:
    """Convert to a vector of finite floats, or say which value is not one."""
    try:
        if np.iscomplexobj(values) or np.ma.is_masked(values):
            raise TypeError("they hold complex or masked values")
        vector = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TreeError(f"{name} must be numbers: {error}") from None
    if vector.ndim != 1:
        raise TreeError(f"{name} must be a flat list of numbers, got shape {vector.shape}")
    bad = np.flatnonzero(~np.isfinite(vector))
    if bad.size:
        raise TreeError(f"{name} must be finite, got {vector[bad[0]]} at position {bad[0]}")
    return vector


def count_children(parents: Indices) -> Indices:
    """Count the children of every node."""
    return np.bincount(parents + 1, minlength=parents.size + 1)[1:]


def _doublings(parents: Indices) -> Iterator[tuple[Indices, Indices]]:
    """Yield the nodes that have an ancestor 1, 2, 4, ... steps up, and those ancestors."""
    jump = parents.copy()
    nodes = np.flatnonzero(jump >= 0)
    for _ in range(parents.size.bit_length() + 1):
        if not nodes.size:
            return
        above = jump[nodes]
        yield nodes, above
        jump[nodes] = further = jump[above]
        nodes = nodes[further >= 0]
    raise TreeError(f"the parents form a cycle above node {nodes[0]}")


def sum_above(parents: Indices, values: NDArray) -> NDArray:
    """Sum the values of each node and all its ancestors."""
    total = values.copy()
    for nodes, above in _doublings(parents):
        total[nodes] += total[above]
    return total


def count_below(parents: Indices, counted: Flags) -> Indices:
    """Count the flagged nodes among each node and all its descendants."""
    total = counted.astype(np.intp)
    for nodes, above in _doublings(parents):
        np.add.at(total, above, total[nodes])
    return total


def depths_and_heights(parents: Indices, lengths: Floats, tips: Flags) -> tuple[Floats, Floats]:
    """Measure each node from the start of the root's branch, and from its farthest flagged tip."""
    depths = lengths.copy()
    heights = np.where(tips, 0.0, -np.inf)
    for nodes, above in _doublings(parents):
        span = depths[nodes]
        np.maximum.at(heights, above, heights[nodes] + span)
        depths[nodes] = span + depths[above]
    return depths, heights


def contract(parents: Indices, kept: Flags) -> Indices:
    """Give the parents among the kept nodes, each joined to its nearest kept ancestor."""
    # The extra last entry is where -1, "no parent", points.
    nearest = np.append(np.where(kept, np.arange(parents.size), parents), -1)
    while not np.array_equal(further := nearest[nearest], nearest):
        nearest = further
    renumbered = np.append(np.cumsum(kept) - 1, -1)
    return renumbered[nearest[parents[kept]]]


def spanning_nodes(parents: Indices, tips: Flags) -> Flags:
    """Flag the given tips and the nodes at which their lineages split."""
    on_path = count_below(parents, tips) > 0
    return tips | (np.bincount(parents[on_path] + 1, minlength=parents.size + 1)[1:] > 1)


def preorder_positions(parents: Indices) -> Indices:
    """Give each node's place in a depth-first walk that visits siblings in the order given."""
    sizes = count_below(parents, np.ones(parents.size, dtype=bool))
    order = np.argsort(parents, kind="stable")
    before = np.cumsum(sizes[order]) - sizes[order]
    eldest = np.diff(parents[order], prepend=-2) != 0
    steps = np.empty_like(sizes)
    steps[order] = 1 + before - np.maximum.accumulate(np.where(eldest, before, 0))
    return sum_above(parents, steps) - 1
