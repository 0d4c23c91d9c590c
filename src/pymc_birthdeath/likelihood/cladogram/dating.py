"""Dated trees from a cladogram: each node's age from its integrand, below that of its parent."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ..._support.caching import compiled, kept_on_disk
from ...trees import Cladogram
from ...trees.arrays import contract
from ...trees.dated_tree import from_topology
from ...trees.fossil_tree import Tree, from_fossil_topology
from ...trees.topology import Topology
from .grid import BASIS, N_POINTS, WIDTH, YOUNG
from .kernel import (
    CARRIED,
    END,
    FIRST,
    OF_LEFT,
    OF_RIGHT,
    OWN,
    ROW,
    TOTAL,
    Pass,
    integrate,
    read_process,
    row_at,
)
from .table import FACTOR, LEFT, POSSIBLE_ANCESTOR, RIGHT, rows_of

# Within a panel, an age is drawn from this many equal cells.
_N_CELLS = 32


def draw_tree(
    tree: Cladogram, table: NDArray, arguments: list[NDArray], with_fossils: bool, rng: Generator
) -> Tree:
    """Draw a dating, given the origin age and the values of `Steps.tensors` as `arguments`."""
    buffer = np.concatenate([[np.size(x) for x in arguments], *arguments], axis=None, dtype=float)
    ages, is_ancestor = _draw(table, buffer, float(arguments[1]), float(arguments[2]), rng)
    if not len(ages):
        raise ValueError("The cladogram is impossible under one of the draws.")
    rows = rows_of(tree)
    return dated(tree, ages[rows], is_ancestor[rows], with_fossils)


def dated(tree: Cladogram, ages: NDArray, is_ancestor: NDArray, with_fossils: bool) -> Tree:
    """The tree with these ages, in which the flagged tips take the places of their parents."""
    parents, labels = tree._topology.parents, np.array(tree._topology.labels, dtype=object)
    labels[parents[is_ancestor]], kept = labels[is_ancestor], ~is_ancestor
    nodes = Topology(contract(parents, kept), ages[kept], tuple(labels[kept]))
    if with_fossils or tree.n_fossils:
        return from_fossil_topology(nodes, tree._living[kept], tree.stem_age)
    return from_topology(nodes, tree.stem_age)


@kept_on_disk
def _draw(
    table: NDArray, buffer: NDArray, sampling: float, removal: float, rng: Generator
) -> tuple[NDArray, NDArray]:
    """Each row's age, and whether it is its sister's ancestor. An impossible tree has none."""
    history, is_valid = read_process(buffer)
    if not is_valid:
        return np.zeros(0), np.zeros(0, np.bool_)
    found = integrate(table, history, sampling, removal)
    nodes, spans, panels = found.nodes, found.spans, found.grid.panels
    size = len(nodes) if abs(found.log_total) < np.inf else 0
    ages, is_ancestor = np.zeros(size), np.zeros(size, np.bool_)
    # A node lies below this share of this panel.
    limits, shares = np.full(size, len(panels)), np.ones(size)
    terms, cells = np.empty((3, N_POINTS)), np.empty((3, _N_CELLS))
    for node in range(size - 1, 0, -1):
        if is_ancestor[node]:
            continue
        panel = min(limits[node], spans[node, END] - 1)
        while True:
            share, row = shares[node] if panel == limits[node] else 1.0, spans[node, ROW] + panel
            mass = _fill_cells(found, node, panel, share, terms, cells)
            before = 0.0
            if panel > spans[node, FIRST]:
                before = max(found.scales[row - 1, TOTAL] * found.scales[row, CARRIED], 0.0)
            if not before or rng.random() * (before + mass) < mass:
                break
            panel -= 1
        level, chosen = rng.random() * mass, 0 if mass else _N_CELLS - 1
        while mass and chosen < cells.size - 1 and level >= cells.flat[chosen]:
            level, chosen = level - cells.flat[chosen], chosen + 1
        term, share = chosen // _N_CELLS, share * (chosen % _N_CELLS + rng.random()) / _N_CELLS
        ages[node] = panels[panel, YOUNG] + share * panels[panel, WIDTH]
        for side in range(2):
            child = int(nodes[node, LEFT + side])
            limits[child] = panel
            shares[child] = share if panels[panel, WIDTH] else 0.5 if term else 1.0
            if term == 1 + side:
                ages[child], is_ancestor[child] = ages[node], True
    return ages, is_ancestor


@compiled
def _fill_cells(
    found: Pass, node: int, panel: int, share: float, terms: NDArray, cells: NDArray
) -> float:
    """Fill and sum the masses below a share of a panel: of a branching, and of either ancestor."""
    _, nodes, factors, spans, values, scales, _ = found
    first, second = (
        row_at(spans, int(nodes[node, LEFT]), panel),
        row_at(spans, int(nodes[node, RIGHT]), panel),
    )
    scale, total = scales[spans[node, ROW] + panel], 0.0
    for point in range(N_POINTS):
        one, other = values[first, point], values[second, point]
        terms[0, point] = scale[OWN] * factors[int(nodes[node, FACTOR]), panel, point] * one * other
        terms[1, point] = scale[OF_LEFT] * factors[POSSIBLE_ANCESTOR, panel, point] * other
        terms[2, point] = scale[OF_RIGHT] * factors[POSSIBLE_ANCESTOR, panel, point] * one
    is_atom = found.grid.panels[panel, WIDTH] == 0
    for term in range(3):
        exact = summed = 0.0
        for point in range(N_POINTS):
            exact += terms[term, point]
        for cell in range(_N_CELLS):
            place, density = share * (cell + 0.5) / _N_CELLS, 0.0
            for point in range(N_POINTS if exact else 0):
                height = 0.0
                for order in range(N_POINTS - 1, -1, -1):
                    height = height * place + BASIS[point, order]
                density += terms[term, point] * (1.0 if is_atom else height)
            cells[term, cell] = max(density, 0.0) * share / _N_CELLS
            summed += cells[term, cell]
        total += summed
    return total
