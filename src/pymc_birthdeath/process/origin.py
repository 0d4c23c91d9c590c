"""Warnings about a process that does not fit the clade that it is meant for."""

import math
import warnings
from collections.abc import Iterable
from itertools import takewhile

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from ..trees import TreeWarning
from .trials import prior_draws


def warn_of_batch(shape: tuple[int, ...]) -> None:
    """Warn that one tree would count once for each member of a batch of this shape."""
    if (number := math.prod(shape)) > 1:
        warnings.warn(
            f"A parameter is an array, so there is a batch of {number} processes, and the one tree "
            f"counts {number} times. For a rate that changes with age, use bd.Piecewise(values, "
            "shift_ages). For one of several clades, index the array. If you mean to score this "
            "tree under each process, pass batch=True.",
            stacklevel=3,
        )


def warn_of_older_priors(ages: TensorVariable, origin_age: float) -> None:
    """Give a TreeWarning if unknown ages come before the process has started in every draw."""
    drawn = [x for x in ancestors([ages]) if isinstance(getattr(x.owner, "op", 0), RandomVariable)]
    drawn = [x for x in drawn if isinstance(x, TensorVariable)]
    # A discrete variable may switch an event off by moving it there.
    if not drawn or not all(x.dtype.startswith("float") for x in drawn):
        return
    youngest = (values.min(initial=np.inf) for [values] in prior_draws([ages], 50))
    found = list(takewhile(lambda age: age > origin_age, youngest))
    if len(found) == 50:
        warnings.warn(
            f"The prior puts a shift or mass extinction near age {np.median(found):.3g}, before "
            f"the origin of the tree, {origin_age:g}, where it has no effect. Are the ages and the "
            "tree in the same time unit?",
            TreeWarning,
            stacklevel=4,
        )


def warn_of_older_events(ages: Iterable[float], origin_age: float) -> None:
    """Give a TreeWarning if any event comes before the process has started."""
    if too_old := sorted({age for age in ages if age > origin_age}):
        warnings.warn(
            f"{len(too_old)} shift or mass extinction age(s), from {too_old[0]:g} up, are older "
            f"than the origin of the tree, {origin_age:g}, and have no effect. Are the ages and "
            "the tree in the same time unit?",
            TreeWarning,
            stacklevel=4,
        )
