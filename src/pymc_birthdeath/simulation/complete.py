"""Complete trees, simulated event by event."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from pytensor.tensor import TensorVariable

from ..process.conditions import USUAL, Condition, condition_for, count_founders
from ..process.core import Process
from ..process.evaluation import numpy_function
from ..process.logspace import LOG_ZERO, safe_log
from ..process.parameters import check_option, whole_number
from ..process.sampling import DiversifiedSampling
from ..trees.arrays import Flags, count_children
from .arguments import (
    MAX_TIPS,
    Seed,
    check_size,
    checked_process,
    generator,
    impossible,
    origin_from,
    too_large,
)
from .complete_tree import CompleteTree
from .hazards import Hazards
from .lineages import Forest, grow, in_preorder

if TYPE_CHECKING:
    from ..birth_death import BirthDeath

# Founders are followed together in groups that are expected to leave about this many tips.
_TIPS_AT_ONCE = 100_000


def simulate_complete(
    process: "BirthDeath",
    *,
    crown_age: float | None = None,
    stem_age: float | None = None,
    condition: Condition = USUAL,
    size: int = 1,
    random_seed: Seed = None,
    max_tips: int = MAX_TIPS,
) -> list[CompleteTree]:
    """Simulate trees with their extinct and unsampled lineages.

    Each lineage splits at rate λ(age), dies at rate μ(age), passes each mass extinction with its
    survival probability, and at the present is sampled with probability ρ. It leaves fossils at
    rate ψ(age), each of which ends it with the probability of removal. None of the densities'
    mathematics decides an event, so these trees are an independent check of it.

    Parameters
    ----------
    process : BirthDeath
        One process of fixed numbers, with uniform sampling. For diversified sampling, simulate all
        species and call `CompleteTree.reconstructed` with `n_tips`.
    crown_age, stem_age : float
        Start with two lineages at the crown age, or with one at the stem age.
    condition : {"survival", "sampled", "living", "none"}
        Start each founding lineage again until it has sampled living descendants, or until it has
        any sample, which is the default with fossils. "living" adds that one founder at least has
        a living sample, and "none" keeps whatever happens. From a stem, a tree may have only one
        sample.
    size : int
        The number of trees.
    random_seed : int or numpy.random.Generator, optional
    max_tips : int
        Refuse to simulate more tips than this in all, counting extinct ones, fossils and
        failed starts.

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
    checked = checked_process(process)
    if isinstance(checked.sampling, DiversifiedSampling):
        raise ValueError(
            "A complete tree cannot be given its number of species. For diversified sampling, "
            "simulate with sampling=1 and call tree.reconstructed(n_tips=...), or use bd.simulate."
        )
    check_option(condition, "condition", ["survival", "none", "sampled", "living"])
    condition = condition_for(condition, checked.leaves_fossils)
    size, max_tips = whole_number(size, "size", 1), whole_number(max_tips, "max_tips", 2)
    start, origin = origin_from(crown_age, stem_age)
    rng, founders = generator(random_seed), count_founders(start)
    hazards = Hazards(checked, origin)
    checked.check_against(None, origin)

    # The chance of survival only plans the work. It has no say in which lineages are kept.
    log_tips, log_success = hazards.log_expected_tips(), 0.0
    what = "living and extinct tips" + " and fossils" * hazards.leaves_fossils
    check_size(math.log(size * founders) + log_tips, size, max_tips, what=what)
    if condition != "none":
        log_success = _log_success(checked, origin, founders, condition)
        goal = "meeting the condition" if hazards.leaves_fossils else "survival"
        what = f"tips with the failed starts (chance of {goal} {math.exp(log_success):.2g})"
        check_size(math.log(size * founders) + log_tips - log_success, size, max_tips, what=what)

    forests, missing, n_tips = [], size * founders, 0
    # Under "living" the founders are judged in pairs, and an odd one out is left over.
    together = founders if condition == "living" else 1
    while missing:
        attempts = math.ceil(
            min(missing / math.exp(log_success), _TIPS_AT_ONCE / math.exp(log_tips))
        )
        attempts = max(attempts, together)
        forest = grow(hazards, attempts, max_tips, rng)
        n_tips += len(forest.ages) - int((count_children(forest.parents) == 2).sum())
        if n_tips > max_tips:
            raise too_large(n_tips, max_tips)
        kept = _meeting(forest, attempts, condition, together)
        kept &= np.cumsum(kept) <= missing
        missing -= int(kept.sum())
        forests.append(forest.of_founders(kept))

    clades = (clade for forest in forests for clade in _clades(forest, hazards))
    return list(clades if founders == 1 else map(_joined, clades, clades))


def _log_success(
    process: Process, origin: TensorVariable, founders: int, condition: Condition
) -> float:
    """ln of the share of founders that are kept."""
    if not process.leaves_fossils:
        return float(numpy_function([], [process.timeline(origin).at(origin).log_survival])()[0])
    place = process.fossil_timeline(origin).at(origin)
    chances = [safe_log(place.state.sampled), place.living.log_survival]
    log_sampled, log_living = map(float, numpy_function([], chances)())
    value = log_sampled if condition == "sampled" else log_living
    if value < 1e-20 * LOG_ZERO:
        raise impossible(condition)
    if condition == "living" and founders == 2:
        value += math.log(2 - math.exp(min(log_living - log_sampled, 0)))
    return value


def _meeting(forest: Forest, n_founders: int, condition: Condition, together: int) -> Flags:
    """Which founders meet the condition."""
    living, fossil = (
        np.bincount(forest.founders[flags], minlength=n_founders) > 0
        for flags in (forest.is_sampled, forest.is_fossil)
    )
    if condition != "living":
        return living | (fossil & (condition == "sampled")) | (condition == "none")
    sampled = np.flatnonzero(living | fossil)
    groups = sampled[: len(sampled) // together * together].reshape(-1, together)
    return np.isin(np.arange(n_founders), groups[living[groups].any(axis=1)])


def _clades(forest: Forest, hazards: Hazards) -> Iterator[CompleteTree]:
    """The tree of each founder in turn."""
    for parents, nodes in in_preorder(forest.parents, forest.founders):
        yield CompleteTree(
            parents,
            forest.ages[nodes],
            forest.is_living[nodes],
            forest.is_sampled[nodes],
            hazards.origin_age,
            hazards.mass_extinction_ages,
            forest.is_fossil[nodes] if hazards.leaves_fossils else None,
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
        None if left.is_fossil is None else np.r_[False, left.is_fossil, right.is_fossil],
    )
