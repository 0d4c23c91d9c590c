"""The log density of a tree under one history, at a cost that hardly grows with the tree.

Within an epoch with net rate r, the slope p of ln F obeys p' = p (r - p). So ln F and all its
derivatives at one age cost one exponential, and its sum over a block of neighbouring nodes follows
from the block's moments. Blocks hold 1, 2, 4, ... nodes, and each node is taken in the largest for
which the series is accurate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .history import AGE, DATED, EXTINCTION, MASS, SIZE, SPECIATION, History, compiled

# The series stops at the sixth moment. With c = |r| + p, the seventh derivative of ln F is at most
# 6! c^7, so a block's error is about Σ (c |x - centre|)^7 / 7. That is kept below this.
_TOLERANCE = 2e-7
_ORDER = 6

# An epoch is cut where R has risen by this much, so that e^R cannot overflow. One that would need
# more pieces than this has grown by e^300,000, which no tree does, and counts as impossible.
_LARGEST_RISE = 300.0
_MOST_PIECES = 1000

# The columns of a block. Its moments, over their factorials, follow: the second in column 2.
_CENTRE, _LARGEST_RATE = range(2)


class Data(NamedTuple):
    """A tree and the options of its density.

    The log density is Σ (ln λ + R - 2 ln F) over the nodes, plus `of_growth` R + `of_f` ln F at the
    origin, plus `g_weights` ln G at the ascending `g_ages`, plus a constant.

    Attributes
    ----------
    blocks, first_block
        Row ``first_block[level] + (node >> level)`` describes the block of ``2**level`` nodes.
    """

    nodes: NDArray[np.float64]
    blocks: NDArray[np.float64]
    first_block: NDArray[np.int64]
    origin_age: float
    log_sampling: float
    of_growth: float
    of_f: float
    g_ages: NDArray[np.float64]
    g_weights: NDArray[np.float64]


def blocks_of(nodes: NDArray, compress: bool) -> tuple[NDArray, NDArray]:
    """`Data.blocks` and `Data.first_block` of ascending ages."""
    levels = []
    for level in range(max(len(nodes).bit_length(), 1) if compress else 1):
        ages = nodes[: len(nodes) >> level << level].reshape(-1, 1 << level)
        table = np.zeros((len(ages), _ORDER + 1))
        table[:, _CENTRE] = ages.mean(axis=1)
        distance = power = ages - table[:, [_CENTRE]]
        for order in range(2, _ORDER + 1):
            power = power * distance
            table[:, order] = power.sum(axis=1) / math.factorial(order)
        error = np.abs(power * distance).sum(axis=1) / (_ORDER + 1)
        with np.errstate(divide="ignore", over="ignore"):
            table[:, _LARGEST_RATE] = (_TOLERANCE / error) ** (1 / (_ORDER + 1))
        levels.append(table)
    return np.concatenate(levels), np.cumsum([0, *map(len, levels[:-1])], dtype=np.int64)


@compiled
def log_likelihood(data: Data, history: History) -> float:
    """The log density, less terms that depend on the tree alone."""
    nodes, top = data.nodes, len(data.first_block) - 1
    young, growth, log_f, total = 0.0, data.log_sampling, 0.0, 0.0
    node = g_index = births = deaths = masses = dated = 0
    while True:
        old = min(
            history[SPECIATION, AGE, births],
            history[EXTINCTION, AGE, deaths],
            history[MASS, AGE, masses],
            history[DATED, AGE, dated],
            data.origin_age,
        )
        speciation = history[SPECIATION, SIZE, births]
        net = speciation - history[EXTINCTION, SIZE, deaths]
        slope = speciation * math.exp(growth - log_f)
        if net * (old - young) > _LARGEST_RISE * _MOST_PIECES:
            return -np.inf
        cut = net * (old - young) > _LARGEST_RISE
        if cut:
            old = young + _LARGEST_RISE / net

        first, latest, level = node, slope, 0
        while node < len(nodes) and nodes[node] <= old:
            # p moves towards max(r, 0), so this bounds c in the rest of the epoch.
            rate = abs(net) + max(latest, net)
            while level < top and node & (1 << level) == 0:
                level += 1
            while level and not _fits(data, node, level, old, rate):
                level -= 1
            row, size = data.first_block[level] + (node >> level), 1 << level
            offset = data.blocks[row, _CENTRE] - young
            ratio, rise = _ratio(slope, net, offset)
            latest = slope * rise / ratio
            total += size * (net * offset - 2 * math.log(ratio))
            if level:
                total -= 2 * _series(data.blocks, row, latest, net)
            node += size
        total += (node - first) * (math.log(speciation) + growth - 2 * log_f)

        while g_index < len(data.g_ages) and data.g_ages[g_index] <= old:
            there = log_f + math.log1p(slope * _span(net, data.g_ages[g_index] - young))
            total += data.g_weights[g_index] * math.log(-math.expm1(-there))
            g_index += 1

        log_f += math.log1p(slope * _span(net, old - young))
        growth += net * (old - young)
        young = old
        if cut:
            continue
        if old >= data.origin_age:
            total += data.of_growth * growth + data.of_f * log_f
            return total if math.isfinite(total) else -np.inf
        if old == history[SPECIATION, AGE, births]:
            births += 1
        elif old == history[EXTINCTION, AGE, deaths]:
            deaths += 1
        elif old == history[MASS, AGE, masses]:
            growth += math.log(history[MASS, SIZE, masses])
            masses += 1
        else:
            growth += math.log(history[DATED, SIZE, dated])
            dated += 1


@compiled
def _fits(data: Data, node: int, level: int, old: float, rate: float) -> bool:
    last = node + (1 << level) - 1
    if last >= len(data.nodes) or data.nodes[last] > old:
        return False
    return rate <= data.blocks[data.first_block[level] + (node >> level), _LARGEST_RATE]


@compiled
def _span(net: float, offset: float) -> float:
    """∫ e^(net u) du from 0 to the offset."""
    return math.expm1(net * offset) / net if net else offset


@compiled
def _ratio(slope: float, net: float, offset: float) -> tuple[float, float]:
    """F and e^R, over their values at the young end of the epoch. `_span`, but twice as fast."""
    x = net * offset
    rise = math.exp(x)
    span = (rise - 1) / net if abs(x) > 1e-3 else offset * (1 + x * (1 / 2 + x * (1 / 6 + x / 24)))
    return 1 + slope * span, rise


@compiled
def _series(blocks: NDArray, row: int, slope: float, net: float) -> float:
    """Σ ln F over a block's nodes, less its value at their mean."""
    bend = net - 2 * slope
    second = slope * (net - slope)
    third = second * bend
    fourth = third * bend - 2 * second**2
    fifth = fourth * bend - 6 * second * third
    sixth = fifth * bend - 8 * second * fourth - 6 * third**2
    return (
        second * blocks[row, 2]
        + third * blocks[row, 3]
        + fourth * blocks[row, 4]
        + fifth * blocks[row, 5]
        + sixth * blocks[row, 6]
    )
