"""Exact draws of tip counts and node ages, given survival, for many processes at once."""

from collections.abc import Iterator

import numpy as np

from ..trees.arrays import Floats, Indices
from .batch import Batch

# Ages are found this many at a time, which bounds the memory of the graph's intermediate arrays.
_BLOCK = 2**15


def count_tips(batch: Batch, founders: int, rng: np.random.Generator) -> Floats:
    """Each founder leaves a geometric number of tips, with P(more than n) = G^n.

    Counts are floats, and infinite beyond their range.
    """
    _, log_g = batch.log_f_and_g()
    waits = rng.standard_exponential((founders, len(batch)))
    with np.errstate(divide="ignore", over="ignore"):
        return (1 + np.floor(waits / np.abs(log_g))).sum(axis=0)


def ages_given_tips(
    batch: Batch, founders: int, n_tips: Floats, n_species: Floats, rng: np.random.Generator
) -> list[Floats]:
    """The oldest `n_tips` - 1 of `n_species` - 1 node ages, ascending, for each member."""
    sizes = (n_tips - founders).astype(np.intp)
    levels = []
    for size, skipped in zip(sizes, n_species - n_tips, strict=True):
        # Sorted uniform numbers are the running sums of exponential ones, over their total. The
        # splits that diversified sampling leaves out all fall into the first of them.
        sums = rng.standard_exponential(size + 1).cumsum() + rng.standard_gamma(skipped)
        levels.append(sums[:-1] / sums[-1])

    ages = [np.full(size + founders - 1, batch.origin_ages[i]) for i, size in enumerate(sizes)]
    for members, rows in _blocks(sizes):
        block = np.full((rows.stop - rows.start, len(members)), 0.5)
        for column, member in enumerate(members):
            part = levels[member][rows]
            block[: len(part), column] = part
        block = batch[members].quantiles(block)
        if np.isnan(block).any():
            raise ValueError(
                "The speciation rate is 0 from the origin to the present, so no lineage can split."
            )
        for column, member in enumerate(members):
            part = ages[member][: sizes[member]][rows]
            part[:] = block[: len(part), column]
    for vector in ages:
        vector.sort()  # Rounding can swap neighbours.
    return ages


def _blocks(sizes: Indices) -> Iterator[tuple[Indices, slice]]:
    """Cover all nodes with blocks of members of similar size, so that few places are padding."""
    waiting = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    while waiting.size:
        largest = int(sizes[waiting[0]])
        members = waiting[: max(_BLOCK // largest, 1)]
        members = members[sizes[members] >= largest // 2]
        for first in range(0, largest, _BLOCK):
            yield members, slice(first, min(first + _BLOCK, largest))
        waiting = waiting[len(members) :]
