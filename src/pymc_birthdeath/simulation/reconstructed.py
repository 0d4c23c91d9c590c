"""Reconstructed trees, drawn by inverting the distribution of their node ages."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy.special import logsumexp

from ..process.clades import CladeShift
from ..process.conditions import USUAL, Condition, Start, condition_for, count_founders
from ..process.core import Process
from ..process.evaluation import numpy_function
from ..process.logspace import is_log_zero
from ..process.parameters import POSITIVE, Parameter, as_parameter, is_random, whole_number
from ..process.sampling import DiversifiedSampling
from ..process.timeline import Timeline
from ..trees.arrays import Floats
from .ages import ages_given_tips, count_tips
from .arguments import (
    MAX_TIPS,
    Seed,
    check_size,
    checked_process,
    generator,
    origin_from,
    too_large,
)
from .batch import Batch
from .fossil_rates import FOSSIL_AXES
from .fossil_trees import fossil_trees
from .grafts import checked_for_grafting, grafted
from .parameters import SimulatedTrees, random_parameters
from .shapes import random_trees

if TYPE_CHECKING:
    from ..birth_death import BirthDeath

# Stands for no limit on the stem age. G has reached its limit to rounding by then, even at λ = μ.
_FOREVER = 1e30


def simulate(
    process: "BirthDeath",
    *,
    crown_age: Parameter | None = None,
    stem_age: Parameter | None = None,
    n_tips: int | None = None,
    size: int = 1,
    random_seed: Seed = None,
    max_age: float | None = None,
    max_tips: int = MAX_TIPS,
    condition: Condition = USUAL,
    clades: Mapping[str, CladeShift] | None = None,
) -> SimulatedTrees:
    r"""Simulate trees of the sampled living species, and of the fossils if the process leaves any.

    No draw is rejected. Without fossils they are exact: each founding lineage leaves a geometric
    number of tips with mean F(T), node ages are independent with CDF :math:`G(a) / G(T)`, and every
    ranked topology is equally likely. `BirthDeath` defines F and G. With fossils, the lineages that
    lead to a sample are followed from event to event, at rates that are tabulated on a fine grid.

    Parameters
    ----------
    process : BirthDeath
        PyMC variables in it are drawn from their priors for each tree. A batch of processes gives
        `size` trees for each member in turn. `DiversifiedSampling` needs `n_tips`, and keeps the
        oldest splits of exactly `n_species` species. `CladeSampling` cannot be simulated.
    crown_age : scalar, optional
        Start with two lineages at this age, both of which have sampled descendants.
    stem_age : scalar, optional
        Or start with one. Without fossils a tree needs two tips, so the draws are given at least
        two. With fossils it may have a single sample.
    n_tips : int, optional
        The number of tips, which otherwise varies. With neither age, the stem age is drawn too.
        Its prior density is proportional to the speciation rate, and so flat if that is constant;
        given n tips, its CDF is :math:`(G(a) / G(\text{max_age}))^n`. With fossils it is refused.
    size : int
        The number of trees.
    random_seed : int or numpy.random.Generator, optional
    max_age : float, optional
        With `n_tips` alone, the oldest stem age that the prior allows. Rates that change smoothly
        need it; for others there is no limit by default.
    max_tips : int
        Refuse to simulate more tips than this in all trees together. Sampled ancestors count.
    condition : {"survival", "sampled", "living"}
        As in `BirthDeath.log_density`: with fossils the default is "sampled", and without them the
        three are the same.
    clades : dict, optional
        By name, a `CladeShift` whose `at` is an age. One of the backbone's lineages of that age,
        taken at random, is replaced by a clade of two tips or more from that process. The clade's
        crown node has its name, and so do its tips, as in "fast_t1". It takes plain numbers, an
        origin's age, and no `n_tips`.

    Returns
    -------
    list of DatedTree, or of FossilTree if the process leaves fossils
        Its attribute `parameters` has what was drawn from any priors, with a row for each tree.
        The trees have topologies. Living tips are named t1, t2, ..., and fossils f1, f2, ...

    See Also
    --------
    simulate_complete : Trees with their extinct lineages.

    Examples
    --------
    >>> process = bd.BirthDeath(speciation=0.3, extinction=0.1)
    >>> [tree] = bd.simulate(process, crown_age=20, n_tips=50, random_seed=1)
    >>> tree
    <DatedTree: 50 tips, crown age 20>
    >>> len(bd.simulate(process, stem_age=20, size=100))
    100
    >>> process = bd.BirthDeath(speciation=0.3, extinction=0.2, fossilization=0.1)
    >>> [tree] = bd.simulate(process, crown_age=20, condition="survival")
    >>> tree.n_living >= 2
    True
    """
    checked = checked_process(process)
    size, max_tips = whole_number(size, "size", 1), whole_number(max_tips, "max_tips", 2)
    n_tips = None if n_tips is None else whole_number(n_tips, "n_tips", 2)
    if n_tips is None and isinstance(checked.sampling, DiversifiedSampling):
        raise ValueError("Diversified sampling needs n_tips: how many species the tree holds.")
    rng = generator(random_seed)
    condition = _checked_condition(checked, condition, n_tips)
    if clades:
        shifts = checked_for_grafting(checked, clades, n_tips, crown_age, stem_age)
        grown = partial(simulate, size=size, random_seed=rng, max_tips=max_tips)
        trees: list[Any] = grown(process, crown_age=crown_age, stem_age=stem_age)
        for name, (age, shift) in shifts.items():
            pairs = zip(trees, grown(shift.process, stem_age=age), strict=True)
            trees = [grafted(tree, clade, name, list(shifts), rng) for tree, clade in pairs]
        return SimulatedTrees(trees)
    free_age = crown_age is None and stem_age is None
    if max_age is not None and not free_age:
        raise ValueError("max_age limits a stem age that is drawn, so it goes with n_tips alone.")
    if checked.leaves_fossils:
        start, origin = origin_from(crown_age, stem_age)
        return _with_fossils(checked, start, origin, condition, size, max_tips, rng)
    start, origin = (
        _oldest(checked, n_tips, max_age) if free_age else origin_from(crown_age, stem_age)
    )
    checked.check_against(n_tips, origin)
    check_size(math.log(size * (n_tips or 2)), size, max_tips)

    batch, n_species, parameters = _members(checked, origin, n_tips, size, rng)
    if n_tips is None:
        tips = n_species = _free_counts(batch, start, max_tips, rng)
    else:
        check_size(math.log(len(batch) * n_tips), len(batch), max_tips)
        tips = np.full(len(batch), float(n_tips))
        if np.any(n_species < n_tips):
            raise ValueError(f"n_species is {n_species.min():g}, but n_tips is {n_tips}.")
    _check_resolved(batch, n_species)

    if free_age:  # The stem age is distributed as one more node age, the oldest.
        drawn = ages_given_tips(batch, 1, tips + 1, n_species + 1, rng)
        trees = random_trees([ages[:-1] for ages in drawn], [ages[-1] for ages in drawn], rng)
        return SimulatedTrees(trees, parameters)
    drawn = ages_given_tips(batch, count_founders(start), tips, n_species, rng)
    stems = batch.origin_ages.tolist() if start == "stem" else [None] * len(batch)
    return SimulatedTrees(random_trees(drawn, stems, rng), parameters)


def _checked_condition(process: Process, condition: Condition, n_tips: int | None) -> Condition:
    condition = condition_for(condition, process.leaves_fossils)
    if process.leaves_fossils and n_tips is not None:
        raise ValueError(
            "n_tips cannot be combined with fossils: the chance of a given number of tips has no "
            "closed form. Simulate from an age, and keep the trees of the sizes that you want."
        )
    if condition == "tips":
        raise ValueError("Give n_tips in place of condition='tips'.")
    if condition == "none":
        raise ValueError(
            "With condition='none' a clade may leave no sample, and so no reconstructed tree. "
            "bd.simulate_complete keeps such clades."
        )
    return condition


def _with_fossils(
    process: Process,
    start: Start,
    origin: TensorVariable,
    condition: Condition,
    size: int,
    max_tips: int,
    rng: np.random.Generator,
) -> SimulatedTrees:
    process.check_against(None, origin)
    check_size(math.log(size * count_founders(start)), size, max_tips)
    timeline = process.fossil_timeline(origin)
    tensors = [*timeline.living.tensors, *timeline.tensors, origin]
    named = random_parameters(process, tensors, origin)
    (*tables, origin_ages), parameters = _by_tree(tensors, [*FOSSIL_AXES, 0], named, size, rng)
    resolved = Batch.of(tables[: len(Timeline.CORE_AXES)], origin_ages).resolved_ages()
    if (resolved < origin_ages).any():
        raise _too_steep(resolved[resolved < origin_ages].min())
    trees = fossil_trees(tables, origin_ages, start, condition, max_tips, rng)
    return SimulatedTrees(trees, parameters)


def _oldest(
    process: Process, n_tips: int | None, max_age: float | None
) -> tuple[Start, TensorVariable]:
    """The end of the prior on an age that is not given."""
    if n_tips is None:
        raise ValueError("Give an age (crown_age or stem_age), n_tips, or both.")
    if max_age is None and not (process.speciation._stepwise and process.extinction._stepwise):
        raise ValueError(
            "With n_tips alone, rates that change smoothly need max_age, the oldest stem age to "
            "allow. Give that, or crown_age or stem_age."
        )
    return "stem", as_parameter(_FOREVER if max_age is None else max_age, "max_age", POSITIVE)


def _members(
    process: Process,
    origin: TensorVariable,
    n_tips: int | None,
    size: int,
    rng: np.random.Generator,
) -> tuple[Batch, Floats, dict[str, NDArray]]:
    """The process and the number of species, if that is given, of each tree, and their draws."""
    n_species = process.scheme._n_ranked(pt.constant(np.float64(n_tips or 0)))
    tensors = [*process.timeline(origin).tensors, origin, n_species]
    named = random_parameters(process, tensors, origin)
    found, parameters = _by_tree(tensors, [*Timeline.CORE_AXES, 0, 0], named, size, rng)
    *tables, origin_ages, species = found
    return Batch.of(tables, origin_ages), species, parameters


def _by_tree(
    tensors: list[TensorVariable],
    cores: list[int],
    named: Mapping[str, TensorVariable],
    size: int,
    rng: np.random.Generator,
) -> tuple[list[NDArray], dict[str, NDArray]]:
    """Evaluate tensors with a row for each tree. A table that all trees share has a single row.

    Also give the `size` draws of the `named` variables from which those came.
    """
    values = _values([*named.values(), *tensors], size, rng)
    drawn, values = dict(zip(named, values, strict=False)), values[len(named) :]
    shapes = {x.shape[1 : x.ndim - core] for x, core in zip(values, cores, strict=True)} - {()}
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The parameters and the age make batches of shapes {sorted(shapes)}, which do not "
            "broadcast. For a rate that changes with age, use bd.Piecewise(values, shift_ages)."
        ) from None

    def by_tree(x: NDArray, core: int) -> NDArray:
        last = x.shape[x.ndim - core :]
        x = np.moveaxis(x, 0, x.ndim - core - 1)
        if core and x.size == math.prod(last):
            return x.reshape(1, *last)
        return np.broadcast_to(x, (*shape, size, *last)).reshape(-1, *last)

    return list(map(by_tree, values, cores)), drawn


def _values(tensors: list[TensorVariable], size: int, rng: np.random.Generator) -> list[NDArray]:
    """On a new leading axis, `size` draws of the tensors, or the one value that they have."""
    if not is_random(tensors):
        return [value[None] for value in numpy_function([], tensors)()]
    import pymc as pm  # Whoever made the variables has imported it already.

    with np.errstate(all="ignore"):
        draws = pm.draw(tensors, draws=size, random_seed=rng, mode="FAST_COMPILE")
    return [np.asarray(x)[None] if size == 1 else x for x in draws]


def _free_counts(batch: Batch, start: Start, max_tips: int, rng: np.random.Generator) -> Floats:
    """Numbers of tips, given two or more."""
    founders = count_founders(start)
    # A geometric number that exceeds 1 does so by a number with the same distribution.
    extra = 2 - founders
    log_f, _ = batch.log_f_and_g()
    log_expected = logsumexp(np.logaddexp(log_f, 0.0) if extra else log_f + math.log(founders))
    check_size(float(log_expected), len(batch), max_tips)
    tips = count_tips(batch, founders, rng) + extra
    if tips.sum() > max_tips:
        raise too_large(tips.sum(), max_tips)
    return tips


def _check_resolved(batch: Batch, n_species: Floats) -> None:
    """Refuse rates that are too steep for the timeline's steps where a node might fall."""
    resolved = batch.resolved_ages()
    if np.array_equal(resolved, batch.origin_ages):
        return
    _, log_g = batch.log_f_and_g()
    _, log_g_resolved = replace(batch, origin_ages=resolved).log_f_and_g()
    affected = (n_species * (log_g - log_g_resolved) > 1e-6) & ~is_log_zero(log_g)
    if affected.any():
        raise _too_steep(resolved[affected].min())


def _too_steep(age: float) -> ValueError:
    return ValueError(
        f"From age {age:g} back, the rates are too high or change too fast to be integrated "
        "accurately. Are they in the time unit of the ages? If so, start later, or raise the "
        "resolution of the BirthDeath."
    )
