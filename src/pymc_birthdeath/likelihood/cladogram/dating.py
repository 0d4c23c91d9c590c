"""Dated trees from a cladogram: each node's age from its integrand, below that of its parent."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ..._support.caching import compiled, kept_on_disk
from ...trees import Cladogram
from .grid import BASIS, N_POINTS, WIDTH, YOUNG
from .kernel import (
    END,
    FIRST,
    ROW,
    Pass,
    exponents_of,
    integrate,
    log_total,
    node_of,
    power_of,
    read_process,
    row_of,
)
from .lanes import load, scaled, store, times
from .table import LEFT, rows_of

# Within a panel, an age is drawn from this many equal cells.
_N_CELLS = 32


def draw_dating(
    tree: Cladogram, table: NDArray, arguments: list[NDArray], rng: Generator
) -> tuple[NDArray, NDArray]:
    """Draw each node's age, and whether it is a tip that is the ancestor of its sister.

    The `arguments` are the origin age and the values of `Steps.tensors`.
    """
    buffer = np.concatenate([[np.size(x) for x in arguments], *arguments], axis=None, dtype=float)
    ages, is_ancestor = _draw(table, buffer, float(arguments[1]), float(arguments[2]), rng)
    if not len(ages):
        raise ValueError("The cladogram is impossible under one of the draws.")
    rows = rows_of(tree)
    return ages[rows], is_ancestor[rows]


@kept_on_disk
def _draw(
    table: NDArray, buffer: NDArray, sampling: float, removal: float, rng: Generator
) -> tuple[NDArray, NDArray]:
    """Each row's age, and whether it is its sister's ancestor. An impossible tree has none."""
    history, is_valid = read_process(buffer)
    if not is_valid:
        return np.zeros(0), np.zeros(0, np.bool_)
    found = integrate(table, history, sampling, removal, False)
    nodes, spans, panels = found.nodes, found.spans, found.grid.panels
    size = len(nodes) if abs(log_total(found)) < np.inf else 0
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
            mass = _fill_terms(found, node, panel, terms)
            if share < 1:
                mass = _fill_cells(terms, share, panels[panel, WIDTH] == 0, cells)
            before = 0.0
            if panel > spans[node, FIRST]:
                change = found.exponents[row - 1] - found.exponents[row]
                before = max(found.totals[row - 1] * power_of(change), 0.0)
            if not before or rng.random() * (before + mass) < mass:
                break
            panel -= 1
        mass = _fill_cells(terms, share, panels[panel, WIDTH] == 0, cells)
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
def _fill_terms(found: Pass, index: int, panel: int, terms: NDArray) -> float:
    """Fill and sum the masses at a panel's points: of a branching, and of either ancestor."""
    node, exponent = node_of(found, index), found.exponents[found.spans[index, ROW] + panel]
    own, of_left, of_right = exponents_of(found, node, panel, found.grid.panels[panel, WIDTH] == 0)
    one = load(found.values, row_of(node.left, panel))
    other = load(found.values, row_of(node.right, panel))
    both = times(load(found.factors, node.own + panel), times(one, other))
    ancestral = load(found.factors, node.ancestral + panel)
    store(terms, 0, scaled(both, power_of(own - exponent)))
    store(terms, 1, scaled(times(ancestral, other), power_of(of_left - exponent)))
    store(terms, 2, scaled(times(ancestral, one), power_of(of_right - exponent)))
    total = 0.0
    for value in terms.flat:
        total += value
    return max(total, 0.0)


@compiled
def _fill_cells(terms: NDArray, share: float, is_atom: bool, cells: NDArray) -> float:
    """Spread the masses that lie below a share of a panel over its cells, and sum them."""
    total = 0.0
    for term in range(3):
        whole = 0.0
        for point in range(N_POINTS):
            whole += terms[term, point]
        for cell in range(_N_CELLS):
            place, density = share * (cell + 0.5) / _N_CELLS, 0.0
            for point in range(N_POINTS if whole else 0):
                height = 0.0
                for order in range(N_POINTS - 1, -1, -1):
                    height = height * place + BASIS[point, order]
                density += terms[term, point] * (1.0 if is_atom else height)
            cells[term, cell] = max(density, 0.0) * share / _N_CELLS
            total += cells[term, cell]
    return total
