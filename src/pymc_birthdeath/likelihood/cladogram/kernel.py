"""The loop for a cladogram, in Numba. docs/cladograms.md has the mathematics.

M(a) is the integral over all ages in a node's subtree, with the node younger than a. It is kept at
the points of each panel between the node's bounds, and in one more row for all older ages. As with
the factors, each row has an exponent of its own.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import carray
from numpy.typing import NDArray

from ..._support.caching import allocating, compiled, inlined
from ..loop.history import AGE, SIZE, History, count_sizes, pack, pack_ages, unpack
from . import table as layout
from .factors import BASE, OF_ZERO, REACH, calibrate, derivatives, fill_factors, rescaling
from .grid import BELOW, N_POINTS, PANEL_COLUMNS, WIDTH, Grid, lay_out
from .lanes import Four, combined, each, load, plus, scaled, store, times, total_of
from .table import LEFT, POSSIBLE_ANCESTOR, RIGHT

# The scalars are the origin age, the sampling probability and the removal probability.
_N_SCALARS, _N_KINDS = 3, 4
_ORIGIN, _SAMPLING, _REMOVAL = range(2 * _N_KINDS + _N_SCALARS, 2 * (_N_KINDS + _N_SCALARS))

# The powers of the base, from one that counts as 0, and `BELOW` with a row for each weighted value.
_POWERS = np.r_[0.0, BASE ** np.arange(-REACH, REACH + 1.0)]
_FROM_POINT = np.ascontiguousarray(BELOW.transpose(0, 2, 1))

# The rates may add this many panels. Beyond that all grow wider, which the check of accuracy sees.
_MOST_ADDED = 500

# A node has its first panel, the one after its last, the row that it would have for panel 0, and
# the factors of its own term and of that in which a child is an ancestor.
FIRST, END, ROW, OWN, ANCESTRAL = range(5)


class Pass(NamedTuple):
    """A pass from the tips to the root.

    Attributes
    ----------
    factors, powers : (factor, panel, point) and (factor × panel,)
        What a node adds at each point, times the point's weight, and its exponent.
    spans : (node, 5)
    values, exponents, totals : (row, point), (row,) and (row,)
        M, its exponent, and its value at the end of the panel.
    """

    grid: Grid
    nodes: NDArray[np.float64]
    factors: NDArray[np.float64]
    powers: NDArray[np.int64]
    spans: NDArray[np.int64]
    values: NDArray[np.float64]
    exponents: NDArray[np.int64]
    totals: NDArray[np.float64]


class Child(NamedTuple):
    """A child's `ROW` and `END`, the first panel in which it is no ancestor, and if it is exact."""

    row: int
    end: int
    ancestor_until: int
    is_exact: bool


class Node(NamedTuple):
    """The rows of a node's two factors for panel 0, whether its age is exact, and its children."""

    own: int
    ancestral: int
    is_exact: bool
    left: Child
    right: Child


def evaluate(table_address: int, buffer_address: int, n_wanted: int) -> float:
    """The log density, with derivatives by at least the first `n_wanted` arguments.

    As a C function, this is all that a compiled graph knows of the loop.
    """
    table, buffer = carray(table_address, 1 << 40), carray(buffer_address, 1 << 40)
    sampling, removal = buffer[_SAMPLING], buffer[_REMOVAL]
    history, is_valid = read_process(buffer)
    buffer[_ORIGIN] = buffer[_SAMPLING] = buffer[_REMOVAL] = 0
    if not is_valid or (table[layout.N_LIVING] and not sampling):
        return -np.inf
    found = integrate(table, history, sampling, removal, n_wanted > _N_SCALARS + _N_KINDS)
    value = log_total(found) + table[layout.CONSTANT]
    if not abs(value) < 1e100:
        return -np.inf
    value += table[layout.N_LIVING] * math.log(sampling) if table[layout.N_LIVING] else 0.0
    if not n_wanted:
        return value

    masses = np.zeros((layout.N_FACTORS, len(found.grid.panels), N_POINTS))
    _downwards(found, masses)
    by_history = np.zeros(history.shape)
    scalars = derivatives(table, history, sampling, removal, found.grid, masses, by_history)
    buffer[_SAMPLING], buffer[_REMOVAL] = scalars
    buffer[_SAMPLING] += table[layout.N_LIVING] / sampling if table[layout.N_LIVING] else 0.0
    pack(buffer, _N_SCALARS, history.shape[2], by_history[:, SIZE])
    if n_wanted > _N_SCALARS + _N_KINDS:
        pack_ages(buffer, _N_SCALARS, history.shape[2], by_history[:, AGE], history[0, 0])
    return value


@allocating
def read_process(buffer: NDArray) -> tuple[History, bool]:
    """The history in a buffer, and whether all is in range."""
    n_sizes = count_sizes(buffer, _N_SCALARS, _N_KINDS)
    history = np.empty((_N_KINDS, 2, max(n_sizes, 0)))
    is_valid = n_sizes >= 0 and unpack(buffer, _N_SCALARS, n_sizes, history)
    return history, is_valid and 0 <= buffer[_SAMPLING] <= 1 and 0 <= buffer[_REMOVAL] <= 1


@allocating
def integrate(
    table: NDArray, history: History, sampling: float, removal: float, probing: bool
) -> Pass:
    """Integrate over all ages. With `probing`, the grid can give derivatives by events' ages."""
    n_cuts, n_nodes = int(table[layout.N_CUTS]), int(table[layout.N_NODES])
    first = layout.HEADER + layout.CUT_COLUMNS * n_cuts
    nodes = table[first : first + layout.NODE_COLUMNS * n_nodes]
    nodes = nodes.reshape((n_nodes, layout.NODE_COLUMNS))
    pieces = table[first + nodes.size :]
    fineness, needed = table[layout.RESOLUTION], _MOST_ADDED + table[layout.DEPTH]
    for cut in range(1, n_cuts):
        row = table[layout.HEADER + layout.CUT_COLUMNS * (cut - 1) :]
        width = row[layout.CUT_COLUMNS + layout.CUT_AGE] - row[layout.CUT_AGE]
        needed += width / row[layout.CUT_COLUMNS + layout.WIDEST]
    room = int(needed * fineness) + 2 * n_cuts + history.shape[2]
    panels = np.empty((room + 2 * history.shape[2], PANEL_COLUMNS))
    grid = Grid(
        panels, np.empty((2, len(panels), N_POINTS + 1, 3)), np.empty((n_cuts, 2), np.int64)
    )
    size = -1
    while size < 0:
        size = lay_out(table, history, sampling, removal, fineness, probing, room, grid)
        fineness /= 2
    grid = Grid(panels[:size], grid.states, grid.places)

    n_factors = layout.N_FACTORS + 2 * int(table[layout.N_CALIBRATED])
    factors, powers = np.empty((n_factors, size, N_POINTS)), np.empty((n_factors, size), np.int64)
    fill_factors(table, history, removal, grid, factors, powers)
    spans, n_rows, n_factors = np.zeros((n_nodes, 5), np.int64), 1, layout.N_FACTORS
    for node in range(1, n_nodes):
        span, about = spans[node], nodes[node]
        span[FIRST] = grid.places[int(about[layout.LOW]), 0]
        span[END] = grid.places[int(about[layout.HIGH]), 1]
        span[ROW] = n_rows - span[FIRST]
        n_rows += span[END] - span[FIRST] + 1
        span[OWN], span[ANCESTRAL] = about[layout.FACTOR], POSSIBLE_ANCESTOR
        if about[layout.N_PIECES]:
            length = layout.PIECE_COLUMNS * int(about[layout.N_PIECES])
            for column in range(OWN, ANCESTRAL + 1):
                calibrate(pieces[:length], grid.panels, factors, powers, span[column], n_factors)
                span[column], n_factors = n_factors, n_factors + 1
            pieces = pieces[length:]
    values, exponents = np.empty((n_rows, N_POINTS)), np.empty(n_rows, np.int64)
    found = Pass(
        grid, nodes, factors, powers.reshape(-1), spans, values, exponents, np.empty(n_rows)
    )
    _upwards(found)
    return found


@compiled
def log_total(found: Pass) -> float:
    """The log of the last node's integral, which lacks the constant and the living tips' ρ."""
    total = found.values[-1, 0]
    return math.log(total) + found.exponents[-1] * math.log(BASE) if total > 0 else -np.inf


@inlined
def power_of(exponent: int) -> float:
    return _POWERS[min(max(exponent + REACH + 1, 0), 2 * REACH + 1)]


@inlined
def node_of(found: Pass, index: int) -> Node:
    span, size = found.spans[index], len(found.grid.panels)
    children = _child(found, index, LEFT), _child(found, index, RIGHT)
    is_exact = found.nodes[index, layout.IS_EXACT] > 0
    return Node(span[OWN] * size, span[ANCESTRAL] * size, is_exact, *children)


@inlined
def _child(found: Pass, parent: int, side: int) -> Child:
    index = int(found.nodes[parent, side])
    row, end = found.spans[index, ROW], found.spans[index, END]
    until = end if found.nodes[parent, side - LEFT + layout.LEFT_MAY] else 0
    return Child(row, end, until, found.nodes[index, layout.IS_EXACT] > 0)


@inlined
def row_of(child: Child, panel: int) -> int:
    """The row that has a child's M in a panel, which must not be below the child's first."""
    return child.row + min(panel, child.end)


@inlined
def exponents_of(found: Pass, node: Node, panel: int, is_atom: bool) -> tuple[int, int, int]:
    """The exponents of a node's own term in a panel, and of those with an ancestor on either side.

    An exact age lies only in an atom, and any other age only outside atoms.
    """
    one, other = (
        found.exponents[row_of(node.left, panel)],
        found.exponents[row_of(node.right, panel)],
    )
    own = of_left = of_right = 4 * OF_ZERO
    if is_atom == node.is_exact:
        own = found.powers[node.own + panel] + one + other
    if panel < node.left.ancestor_until and is_atom == node.left.is_exact:
        of_left = found.powers[node.ancestral + panel] + other
    if panel < node.right.ancestor_until and is_atom == node.right.is_exact:
        of_right = found.powers[node.ancestral + panel] + one
    return own, of_left, of_right


@inlined
def _plain_shift(found: Pass, node: Node, panel: int, exponent: int) -> int:
    """The place in `_POWERS` of what brings a node's own term to an exponent, or 0 in an atom."""
    one, other = np.uintp(row_of(node.left, panel)), np.uintp(row_of(node.right, panel))
    own = found.powers[np.uintp(node.own + panel)] + found.exponents[one] + found.exponents[other]
    return own - exponent + REACH + 1 if found.grid.panels[np.uintp(panel), WIDTH] else 0


@inlined
def _plain_from(node: Node, end: int) -> int:
    """The first panel from which a node has only its own term, outside atoms."""
    return end if node.is_exact else max(node.left.ancestor_until, node.right.ancestor_until)


@compiled
def _upwards(found: Pass) -> None:
    """Fill the values, their exponents and the totals."""
    grid, nodes, factors, _, spans, values, exponents, totals = found
    store(values, 0, each(1.0))
    exponents[0] = 0
    for index in range(1, len(nodes)):
        node, total, exponent = node_of(found, index), 0.0, OF_ZERO
        start, panel, end = spans[index, ROW], spans[index, FIRST], spans[index, END]
        while panel < end:
            is_atom = grid.panels[panel, WIDTH] == 0
            one, other = (
                load(values, row_of(node.left, panel)),
                load(values, row_of(node.right, panel)),
            )
            own, of_left, of_right = exponents_of(found, node, panel, is_atom)
            top = max(exponent, own, of_left, of_right)
            terms = times(
                scaled(load(factors, node.own + panel), power_of(own - top)), times(one, other)
            )
            below = plus(
                scaled(other, power_of(of_left - top)), scaled(one, power_of(of_right - top))
            )
            terms = plus(terms, times(load(factors, node.ancestral + panel), below))
            before = total * power_of(exponent - top)
            total, multiple, exponent = before + total_of(terms), 1.0, top
            if not 1 / BASE <= abs(total) <= BASE:
                multiple, change = rescaling(total) if total else (0.0, OF_ZERO - top)
                total, exponent = total * multiple, top + change
            integrals = plus(each(before), combined(_FROM_POINT, N_POINTS * is_atom, terms))
            store(values, start + panel, scaled(integrals, multiple))
            exponents[start + panel], totals[start + panel] = exponent, total
            panel += 1

            # Most panels are of this kind, which takes a third of the time.
            while _plain_from(node, end) <= panel < end:
                shift = _plain_shift(found, node, panel, exponent)
                if not 0 < shift < len(_POWERS):
                    break
                both = times(
                    load(values, row_of(node.left, panel)), load(values, row_of(node.right, panel))
                )
                terms = times(scaled(load(factors, node.own + panel), _POWERS[shift]), both)
                after, row = total + total_of(terms), np.uintp(start + panel)
                if not 1 / BASE <= after <= BASE:
                    break
                store(values, row, plus(each(total), combined(_FROM_POINT, 0, terms)))
                total = totals[row] = after
                exponents[row], panel = exponent, panel + 1
        store(values, start + end, each(total))
        exponents[start + end] = exponent


@compiled
def _downwards(found: Pass, masses: NDArray) -> None:
    """Add to the `masses` the expected number of nodes with each factor at each point.

    Once a child's values have been used, the derivatives by them take their place.
    """
    grid, nodes, factors, _, spans, values, exponents, _ = found
    size = len(grid.panels)
    for row in range(spans[-1, ROW] + spans[-1, FIRST], len(values) - 1):
        store(values, row, each(0.0))
    store(values, len(values) - 1, (1 / values[-1, 0], 0.0, 0.0, 0.0))
    for index in range(len(nodes) - 1, 0, -1):
        node, start, first = node_of(found, index), spans[index, ROW], spans[index, FIRST]
        left, right, kind = node.left, node.right, int(nodes[index, layout.FACTOR]) * size
        panel, by_last = spans[index, END] - 1, (0.0, 0.0)
        by_total, plain = total_of(load(values, start + panel + 1)), _plain_from(node, panel + 1)
        while panel >= first:
            exponent = exponents[np.uintp(start + panel)]
            while (
                panel > first
                and panel >= plain
                and exponents[np.uintp(start + panel - 1)] == exponent
            ):
                shift = _plain_shift(found, node, panel, exponent)
                if not (0 < shift < len(_POWERS) and exponent != OF_ZERO):
                    break
                one, other = load(values, row_of(left, panel)), load(values, row_of(right, panel))
                given = load(values, start + panel)
                by_term = plus(each(by_total), combined(BELOW, 0, given))
                by_both = times(by_term, scaled(load(factors, node.own + panel), _POWERS[shift]))
                by_one, by_other = times(by_both, other), times(by_both, one)
                _add(masses, kind + panel, times(by_one, one))
                by_last = _hand_down(values, node, panel, by_one, by_other, by_last)
                by_total, panel = by_total + total_of(given), panel - 1

            is_atom = grid.panels[panel, WIDTH] == 0
            own, of_left, of_right = exponents_of(found, node, panel, is_atom)
            one, other = load(values, row_of(left, panel)), load(values, row_of(right, panel))
            given, is_possible = load(values, start + panel), 1.0 * (exponent != OF_ZERO)
            by_term = scaled(
                plus(each(by_total), combined(BELOW, N_POINTS * is_atom, given)), is_possible
            )
            by_both = times(
                by_term, scaled(load(factors, node.own + panel), power_of(own - exponent))
            )
            by_either = times(by_term, load(factors, node.ancestral + panel))
            by_one = scaled(by_either, power_of(of_right - exponent))
            by_other = scaled(by_either, power_of(of_left - exponent))
            _add(masses, kind + panel, times(by_both, times(one, other)))
            _add(
                masses,
                POSSIBLE_ANCESTOR * size + panel,
                plus(times(by_one, one), times(by_other, other)),
            )
            by_one, by_other = (
                plus(by_one, times(by_both, other)),
                plus(by_other, times(by_both, one)),
            )
            by_last = _hand_down(values, node, panel, by_one, by_other, by_last)
            carried = is_possible * power_of(exponents[start + panel - 1] - exponent)
            by_total, panel = (by_total + total_of(given)) * carried, panel - 1
        for side in range(2):
            child = spans[int(nodes[index, LEFT + side])]
            for panel in range(child[FIRST], min(first, child[END])):
                store(values, child[ROW] + panel, each(0.0))
            if child[END]:
                store(values, child[ROW] + child[END], (by_last[side], 0.0, 0.0, 0.0))


@inlined
def _hand_down(
    values: NDArray,
    node: Node,
    panel: int,
    by_one: Four,
    by_other: Four,
    by_last: tuple[float, float],
) -> tuple[float, float]:
    """Write the derivatives by the children's rows in a panel, or sum those by their last rows."""
    by_left, by_right = by_last
    if panel < node.left.end:
        store(values, node.left.row + panel, by_one)
    else:
        by_left += total_of(by_one)
    if panel < node.right.end:
        store(values, node.right.row + panel, by_other)
    else:
        by_right += total_of(by_other)
    return by_left, by_right


@inlined
def _add(array: NDArray, row: int, four: Four) -> None:
    store(array, row, plus(load(array, row), four))
