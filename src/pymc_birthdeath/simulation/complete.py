"""Complete trees, simulated event by event."""

import math
from collections.abc import Iterator
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from ..process.birth_death import BirthDeath
from ..process.conditions import CountCondition, count_founders
from ..process.evaluation import numpy_function
from ..process.parameters import check_option, whole_number
from ..process.sampling import DiversifiedSampling
from ..trees.arrays import preorder_positions
from .arguments import MAX_TIPS, Seed, check_process, check_size, generator, origin_from, too_large
from .complete_tree import CompleteTree
from .hazards import Hazards
from .lineages import Forest, grow

# Founders are followed together in groups that are expected to leave about this many tips.
_TIPS_AT_ONCE = 100_000


def simulate_complete(
    process: BirthDeath,
    *,
    crown_age: float | None = None,
    stem_age: float | None = None,
    condition: CountCondition = "survival",
    size: int = 1,
    random_seed: Seed = None,
    max_tips: int = MAX_TIPS,
) -> list[CompleteTree]:
    """Simulate trees with their extinct and unsampled lineages.

    Each lineage splits at rate λ(age), dies at rate μ(age), passes each mass extinction with its
    survival probability, and at the present is sampled with probability ρ. None of the densities'
    mathematics decides an event, so these trees are an independent check of it.

    Parameters
    ----------
    process : BirthDeath
        One process of fixed numbers, with uniform sampling. For diversified sampling, simulate all
        species and call `CompleteTree.reconstructed` with `n_tips`.
    crown_age, stem_age : float
        Start with two lineages at the crown age, or with one at the stem age.
    condition : {"survival", "none"}
        Start each founding lineage again until it has sampled descendants, or keep whatever
        happens. From a stem, even a surviving tree may have only one sampled species.
    size : int
        The number of trees.
    random_seed : int or numpy.random.Generator, optional
    max_tips : int
        Refuse to simulate more tips than this in all, counting extinct ones and failed starts.

    Returns
    -------
    list of CompleteTree

    See Also
    --------
    simulate : Reconstructed trees directly, also with a given number of tips.

    Examples
    --------
    >>> events = bd.MassExtinctions(ages=[5], survival=[0.2])
    >>> process = bd.BirthDeath(speciation=0.3, extinction=0.1, mass_extinctions=events)
    >>> [tree] = bd.simulate_complete(process, crown_age=20, random_seed=1)
    >>> tree.reconstructed().crown_age
    20.0
    """
    check_process(process)
    if isinstance(process.sampling, DiversifiedSampling):
        raise ValueError(
            "A complete tree cannot be given its number of species. For diversified sampling, "
            "simulate with sampling=1 and call tree.reconstructed(n_tips=...), or use bd.simulate."
        )
    check_option(condition, "condition", get_args(CountCondition))
    size, max_tips = whole_number(size, "size", 1), whole_number(max_tips, "max_tips", 2)
    start, origin = origin_from(crown_age, stem_age)
    rng, founders = generator(random_seed), count_founders(start)
    hazards = Hazards(process, origin)
    process._check_against(None, origin)

    # The chance of survival only plans the work. It has no say in which lineages are kept.
    log_tips, log_success = hazards.log_expected_tips(), 0.0
    what = "living and extinct tips"
    check_size(math.log(size * founders) + log_tips, size, max_tips, what=what)
    if condition == "survival":
        log_success = float(numpy_function([], [process._at(origin).log_survival])()[0])
        what = f"tips with the failed starts (chance of survival {math.exp(log_success):.2g})"
        check_size(math.log(size * founders) + log_tips - log_success, size, max_tips, what=what)

    forests, missing, n_tips = [], size * founders, 0
    while missing:
        attempts = math.ceil(
            min(missing / math.exp(log_success), _TIPS_AT_ONCE / math.exp(log_tips))
        )
        forest = grow(hazards, attempts, max_tips, rng)
        n_tips += (len(forest.ages) + attempts) // 2
        if n_tips > max_tips:
            raise too_large(n_tips, max_tips)
        kept = np.bincount(forest.founders[forest.is_sampled], minlength=attempts) > 0
        kept |= condition == "none"
        kept &= np.cumsum(kept) <= missing
        missing -= int(kept.sum())
        forests.append(forest.of_founders(kept))

    clades = (clade for forest in forests for clade in _clades(forest, hazards))
    return list(clades if founders == 1 else map(_joined, clades, clades))


def _clades(forest: Forest, hazards: Hazards) -> Iterator[CompleteTree]:
    """The tree of each founder in turn."""
    sizes = np.bincount(forest.founders)
    ends = np.cumsum(sizes)
    # Under one extra root for each founder, and one above those, the walk takes them in order.
    above = np.where(forest.parents < 0, forest.founders, forest.parents + len(sizes)) + 1
    walk = preorder_positions(np.concatenate([[-1], np.zeros_like(sizes), above]))
    positions = walk[len(sizes) + 1 :] - forest.founders - 2
    local = np.append(positions - (ends - sizes)[forest.founders], -1)
    order = np.argsort(positions)
    columns: list[NDArray] = [
        local[forest.parents],
        forest.ages,
        forest.is_living,
        forest.is_sampled,
    ]
    for first, last in zip(ends - sizes, ends, strict=True):
        parents, ages, is_living, is_sampled = (x[order[first:last]] for x in columns)
        yield CompleteTree(
            parents, ages, is_living, is_sampled, hazards.origin_age, hazards.mass_extinction_ages
        )


def _joined(left: CompleteTree, right: CompleteTree) -> CompleteTree:
    """The tree whose crown is the origin of two others."""
    shifted = np.where(right.parents < 0, 0, right.parents + 1 + len(left.ages))
    return CompleteTree(
        np.concatenate([[-1], left.parents + 1, shifted]),
        np.concatenate([[left.origin_age], left.ages, right.ages]),
        np.concatenate([[False], left.is_living, right.is_living]),
        np.concatenate([[False], left.is_sampled, right.is_sampled]),
        None,
        left.mass_extinction_ages,
    )
