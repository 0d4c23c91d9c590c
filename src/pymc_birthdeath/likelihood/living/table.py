"""All that the loop needs to know of a tree and of the options of its density, as one vector.

The log density is the sum of w (ln λ + R - 2 ln F) over weighted ages, of w ln G over some others,
of multiples of R, ln F and ln G at the origin, and of a constant. After the header, the vector
holds the first ages, their weights, the other ages, their weights, and any blocks.
"""

import math
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from ...process.sampling import Scheme
from ..compression import weighted_ages

if TYPE_CHECKING:
    from .likelihood import LivingLikelihood

# The header. Numba would compile a function once for each Python int that it is passed.
HEADER = 9
N_AGES, N_G_AGES, TOP_LEVEL, OF_GROWTH, OF_F, OF_G, CONSTANT, YOUNGEST_ORIGIN, OLDEST_ORIGIN = cast(
    list[int], np.arange(HEADER)
)

# A block of 2^level neighbouring nodes has the row of the first node in its older half. The row
# holds their mean age, the largest rate at which their series is accurate, and then their second to
# sixth central moments, each over its factorial.
CENTRE, LARGEST_RATE = range(2)
BLOCK = 7

# The largest error in the sum over one block.
_BLOCK_ERROR = 1e-10

# Older than any origin. PyTensor sums a constant to hash it, so several of these must not overflow.
_ANY_AGE = 1e300


def tree_table(
    density: "LivingLikelihood", scheme: Scheme, ages: NDArray, epoch_ends: NDArray | None
) -> NDArray:
    """Pack a tree from all its node ages, and a scheme that holds plain numbers.

    With `density.compress`, a few weighted ages stand for the nodes if the ends of the epochs are
    known. If they are not, the loop sums over blocks.
    """
    nodes, n_tips = density.below_origin(ages), len(ages) + 1
    weights, blocks, header = np.ones(len(nodes)), np.zeros(0), np.zeros(HEADER)
    if density.compress and len(nodes) and epoch_ends is not None:
        nodes, weights = weighted_ages(nodes, epoch_ends)
    elif density.compress and len(nodes):
        blocks, header[TOP_LEVEL] = _blocks(nodes), len(nodes).bit_length() - 1

    n_species = scheme._count_species(n_tips)
    terms, log_ways = scheme._missing_terms(ages)
    g_terms = np.array(sorted(term for term in terms if term[1])).reshape(-1, 2)
    header[[N_AGES, N_G_AGES, OF_GROWTH, OF_F]] = len(nodes), len(g_terms), *density.at_origin
    header[CONSTANT] = log_ways + density.log_constant(n_tips, n_species, math.log, math.lgamma)
    header[OF_G] = (density.founders - n_species) * (density.condition == "tips")
    header[YOUNGEST_ORIGIN] = ages.max(initial=0.0)
    header[OLDEST_ORIGIN] = ages[-1] if density.start == "crown" else _ANY_AGE
    return np.concatenate([header, nodes, weights, g_terms.T.ravel(), blocks])


def _blocks(nodes: NDArray) -> NDArray:
    """Bound each block's error by way of its seventh moment.

    With c = |λ - μ| + F'/F, the seventh derivative of ln F is at most 6! c^7. So the series misses
    about Σ (c |x - centre|)^7 / 7.
    """
    table = np.zeros((len(nodes), BLOCK))
    for level in range(1, len(nodes).bit_length()):
        ages = nodes[: len(nodes) >> level << level].reshape(-1, 1 << level)
        rows = table[1 << (level - 1) :: 1 << level][: len(ages)]
        rows[:, CENTRE] = ages.mean(axis=1)
        distance = power = ages - rows[:, [CENTRE]]
        for order in range(2, BLOCK):
            power = power * distance
            rows[:, order] = power.sum(axis=1) / math.factorial(order)
        error = np.abs(power * distance).sum(axis=1) / BLOCK
        with np.errstate(divide="ignore", over="ignore"):
            rows[:, LARGEST_RATE] = (_BLOCK_ERROR / error) ** (1 / BLOCK)
    return table.ravel()
