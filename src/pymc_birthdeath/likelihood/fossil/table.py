"""All that the loop needs to know of a tree with fossils and of its density, as one vector.

After the header it has a section for the branchings, one for the fossil tips and one for the
sampled ancestors. Each holds ascending ages, and then the number of samples that each stands for.
"""

from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import NDArray

from ...trees import FossilTree
from ..compression import weighted_ages

if TYPE_CHECKING:
    from .likelihood import FossilLikelihood

# The header begins with the length of each section's ages. The three that follow `FOUNDERS` are
# those of `FossilLikelihood.at_origin`.
HEADER = 11
SPLITS, TIPS, ANCESTORS, N_LIVING, FOUNDERS = cast(list[int], np.arange(5))
OF_ANY, OF_LIVING, OF_EITHER = cast(list[int], np.arange(5, 8))
CONSTANT, YOUNGEST_ORIGIN, OLDEST_ORIGIN = cast(list[int], np.arange(8, HEADER))

# Where a lineage is all but sure to be sampled, or never, the terms have a singularity just before
# an epoch. So its panels are halved this many times towards its young end.
_HALVINGS = 2.0 ** -np.arange(16)


def fossil_table(
    density: "FossilLikelihood", tree: FossilTree, epoch_ends: NDArray | None
) -> NDArray:
    """Pack a tree. With `compress` and known ends, a few weighted ages stand for the many."""
    groups = density.below_origin(tree.ages), tree.fossil_ages, tree.ancestor_ages
    sections = [np.unique(ages, return_counts=True) for ages in groups]
    if density.compress and epoch_ends is not None:
        edges = np.union1d(epoch_ends[epoch_ends < np.inf], [0, tree._all_ages.max(initial=0.0)])
        cuts = np.r_[edges, (edges[:-1, None] + np.outer(np.diff(edges), _HALVINGS)).ravel()]
        for kind in SPLITS, TIPS:
            if len(groups[kind]):
                sections[kind] = weighted_ages(groups[kind], cuts)
    header: list[float] = [*(len(ages) for ages, _ in sections), tree.n_living, density.founders]
    header += [*density.at_origin, density.log_constant(tree), *density.origins(tree)]
    # A running total of the ancestors gives their number in an epoch at once.
    sections[ANCESTORS] = sections[ANCESTORS][0], sections[ANCESTORS][1].cumsum()
    return np.concatenate([header, *(x for section in sections for x in section)], dtype=float)
