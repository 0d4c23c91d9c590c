"""All that the loop needs to know of a cladogram and of its density, as one vector.

After the header come a row for each cut, ascending, and one for each node, children first. Then
come the pieces of those nodes' calibration densities.
"""

import math
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...trees import Cladogram
from ...trees.calibrations import PIECE_COLUMNS as PIECE_COLUMNS

# The three that follow `FOUNDERS` are the powers of S, of Ŝ and of 2S - Ŝ in the condition.
HEADER = 11
N_CUTS, N_NODES, N_LIVING, FOUNDERS, OF_ANY, OF_LIVING, OF_EITHER = cast(list[int], np.arange(7))
CONSTANT, RESOLUTION, DEPTH, N_CALIBRATED = cast(list[int], np.arange(7, HEADER))

# A cut has an age, whether any node has exactly that age, and the widest panel just below it.
CUT_COLUMNS = 3
CUT_AGE, IS_ATOM, WIDEST = cast(list[int], np.arange(CUT_COLUMNS))

# A node has one of the factors, its children, the cuts at its bounds, whether its age is exact,
# whether each child may be the ancestor of the other, and the number of pieces of its calibration
# density. Node 0 stands for a child that adds nothing.
NODE_COLUMNS, N_PIECES = 9, 8
FACTOR, LEFT, RIGHT, LOW, HIGH, IS_EXACT, LEFT_MAY, RIGHT_MAY = cast(list[int], np.arange(8))

# The factors: of a branching, a fossil tip, a known ancestor, a possible one, and the origin.
N_FACTORS = 5
SPLIT, TIP, ANCESTOR, POSSIBLE_ANCESTOR, ORIGIN = cast(list[int], np.arange(N_FACTORS))

# A panel is meant to hold no more than this many of the nodes on one path.
NODES_IN_PANEL = 1.0


def rows_of(tree: Cladogram) -> NDArray:
    """The row of each node of the topology. Living tips have row 0."""
    rows = np.cumsum(~tree._living[::-1])[::-1]
    return np.where(tree._living, 0, rows)


def cladogram_table(likelihood: Any, tree: Cladogram, resolution: float) -> NDArray:
    """Pack a cladogram. The grid is `resolution` times as fine as usual."""
    parents, n_children = tree._topology.parents, tree._topology.n_children
    bounds, is_exact, is_fossil = tree._bounds, tree._is_exact, (n_children == 0) & ~tree._living
    factors = np.select([n_children == 2, n_children == 1], [SPLIT, ANCESTOR], TIP)
    rows = rows_of(tree)
    if likelihood.start == "stem":  # The origin is one more node, which comes last.
        parents, rows = np.r_[len(parents), parents[1:], -1], np.r_[rows, rows[0] + 1]
        bounds, is_exact = np.vstack([bounds, [tree.stem_age] * 2]), np.r_[is_exact, True]
        factors, is_fossil = np.r_[factors, ORIGIN], np.r_[is_fossil, False]
    else:
        factors[0] = ORIGIN

    heights, sizes, floors = np.zeros((3, len(parents)))
    nodes = np.zeros((rows.max() + 1, NODE_COLUMNS))
    seen = np.zeros(len(parents), dtype=bool)
    for node in np.argsort(rows, kind="stable").tolist():
        if (parent := parents[node]) < 0:
            continue
        side, seen[parent] = int(seen[parent]), True
        may = tree.ancestors and is_fossil[node] and factors[parent] == SPLIT
        nodes[rows[parent], [LEFT + side, LEFT_MAY + side]] = (
            rows[node],
            may and not is_exact[parent],
        )
        if not is_exact[node]:
            if heights[node] + 1 > heights[parent]:
                heights[parent], floors[parent] = heights[node] + 1, bounds[node, 0]
            sizes[parent] += sizes[node] + 1

    calibrated = sorted(tree._densities, reverse=True)
    pieces = np.vstack([np.zeros((0, PIECE_COLUMNS)), *(tree._densities[k] for k in calibrated)])
    nodes[rows[calibrated], N_PIECES] = [len(tree._densities[node]) for node in calibrated]
    knots = [tree._densities[node][:, 0].clip(*bounds[node]) for node in calibrated]
    cuts = _cuts(bounds, knots, is_exact & (rows > 0), parents, (heights, sizes, floors))
    used = rows > 0
    nodes[rows[used], FACTOR], nodes[rows[used], IS_EXACT] = factors[used], is_exact[used]
    nodes[rows[used], LOW : HIGH + 1] = cuts[:, CUT_AGE].searchsorted(bounds[used])
    header = [len(cuts), len(nodes), tree.n_living, likelihood.founders, *likelihood.at_origin]
    header += [likelihood.log_constant(tree), resolution, heights.max(), len(calibrated)]
    return np.concatenate([header, cuts.ravel(), nodes.ravel(), pieces.ravel()], dtype=float)


def _cuts(
    bounds: NDArray, knots: list[NDArray], is_atom: NDArray, parents: NDArray, clades: tuple
) -> NDArray:
    """Cut at every bound and knot, and ever more finely below a bound that presses on a clade.

    The integral of such a clade is a high power of the time that it is given. `clades` has the
    number of unknown ages below each node on its longest path and in all, and the youngest age of
    the child on that path.
    """
    heights, sizes, youngest = clades
    above = np.where(parents < 0, np.inf, bounds[parents, 1])
    pressing = np.flatnonzero((heights > 1) & ((bounds[:, 1] < above) | is_atom))
    ages = [np.zeros(1), bounds.ravel(), *knots]
    for node in pressing:
        shares = 2.0 ** -np.arange(1, math.ceil(math.log2(sizes[node])) + 1)
        ages.append(bounds[node, 1] - (bounds[node, 1] - youngest[node]) * shares)
    edges = np.unique(np.concatenate(ages))
    widest = np.diff(edges, prepend=0.0)
    for node in pressing:
        within = (edges > youngest[node]) & (edges <= bounds[node, 1])
        width = NODES_IN_PANEL * (bounds[node, 1] - youngest[node]) / heights[node]
        widest[within] = np.minimum(widest[within], width)
    return np.column_stack([edges, np.isin(edges, bounds[is_atom, 0]), widest])


def cuts_of(table: NDArray) -> NDArray:
    """The ages of a table's cuts."""
    return table[HEADER + CUT_AGE :: CUT_COLUMNS][: int(table[N_CUTS])]
