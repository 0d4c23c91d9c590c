"""The age at which an observed tree's process starts, and the batch that their parameters make."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..process.conditions import Start, count_founders
from ..process.core import Process
from ..process.origin import warn_of_batch
from ..process.parameters import POSITIVE, Domain, Parameter, as_parameter, current_shape
from ..process.steps import Steps
from ..trees import FossilTree, TreeError, TreeWarning
from ..trees.base import Dated
from ..trees.errors import plural
from ..trees.fossil_tree import from_crown

NO_ORIGIN = "Give the age at which the process starts: observed=tree, or origin_age."


def origin_of(tree: Any, start: Start) -> float:
    """The crown or the stem age."""
    if count_founders(start) == 2:
        if (oldest := oldest_sample(tree)) > tree.crown_age:
            raise TreeError(
                f"A sampled ancestor of age {oldest:g} is older than the crown, so the process "
                "cannot start there. Use start='stem', with a stem age, or leave that fossil out, "
                "as the ready-made models do."
            )
        return tree.crown_age
    if tree.stem_age is None:
        raise TreeError(
            "start='stem' needs a stem age, and this tree has no root edge to give one. Use "
            "tree.with_stem_age(age) or bd.DatedTree(ages, stem_age=age), or start at the crown."
        )
    return tree.stem_age


def as_fitted(tree: Any, start: Start, *, warn: bool = False) -> Any:
    """The part of a tree that a ready-made model takes.

    Given the crown's age, all below it is independent of the lineage above. So from the crown, a
    tree with fossils on that lineage has the same model as one without.
    """
    tree, number = from_crown(tree) if count_founders(start) == 2 else (tree, 0)
    if number and warn:
        warnings.warn(
            "The process starts at the crown, so it leaves out "
            f"{plural(number, 'sampled ancestor')} above it. To use every fossil, start at the "
            "stem and give its age.",
            TreeWarning,
            stacklevel=2,
        )
    return tree


def origin_from(trees: Sequence[Any], start: Start, origin_age: Parameter | None) -> Any:
    """The origin of each tree, where only a stem age may be given separately."""
    if origin_age is None:
        ages = [origin_of(tree, start) for tree in trees]
        return np.array(ages) if len(trees) > 1 else ages[0]
    if start != "stem":
        raise ValueError(
            "An observed tree gives the crown age itself. Leave out origin_age, or pass "
            "start='stem' if it is the stem age."
        )
    if not isinstance(origin_age, Variable):
        for tree, age in zip(trees, np.broadcast_to(origin_age, len(trees)), strict=True):
            tree.with_stem_age(age)  # Refuses a stem that is younger than the crown.
    elif len(trees) == 1:
        oldest = oldest_sample(trees[0])
        is_fossil = isinstance(trees[0], FossilTree) and oldest not in trees[0].ages
        what = "age of the oldest fossil" if is_fossil else "crown age"
        older = Domain(f"at least the {what}, {oldest:g}", lambda x: x >= oldest)
        as_parameter(origin_age, "origin_age", older)
    return origin_age


def broadcast_observed(
    observed: np.ndarray,
    process: Process,
    origin_age: Parameter,
    meant: bool,
    core_ndim: int = 0,
) -> np.ndarray:
    """Repeat an observation for each process of a batch, with a warning unless that is `meant`."""
    origin = as_parameter(origin_age, "origin_age", POSITIVE)
    if (
        Steps.of(process, process.leaves_fossils)
        and not process.scheme._is_batch
        and not origin.ndim
    ):
        return np.array(observed)
    timeline = process.timeline(origin)
    n_species = process.scheme._n_species(pt.constant(2.0))
    batch = current_shape(timeline.batch_zeros + pt.zeros_like(n_species))
    try:
        shape = np.broadcast_shapes(observed.shape, batch + (1,) * core_ndim)
    except ValueError:
        raise ValueError(
            f"The parameters make a batch of processes of shape {batch}, which does not fit "
            f"observations of shape {observed.shape[: observed.ndim - core_ndim]}."
        ) from None
    if not meant:
        warn_of_batch(batch)
    return np.array(np.broadcast_to(observed, shape))


def oldest_sample(tree: Any) -> float:
    """The age of the oldest branching or fossil."""
    return tree._all_ages.max(initial=0.0) if isinstance(tree, Dated) else tree.crown_age
