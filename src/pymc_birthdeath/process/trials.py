"""Values that a model's tensors may take before it is sampled: at its start, and in its prior."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from .evaluation import numpy_function
from .parameters import is_random

# What drawing raises for an improper prior, or for inputs that do not fit their graph.
_FAULTS = NotImplementedError, ValueError, IndexError, TypeError, AssertionError


def trial_values(tensors: Sequence[TensorVariable], number: int) -> Iterator[list[NDArray]]:
    """At the initial point of the model in context, and then at up to that many prior draws.

    An input with no prior is drawn between 0.1 and 1. The draws are the same in every run, and
    leave the model's own generators as they are.
    """
    if is_random(tensors):
        yield from prior_draws(_at_initial_point(tensors), 1)
    yield from prior_draws(tensors, number)


def prior_draws(tensors: Sequence[TensorVariable], number: int) -> Iterator[list[NDArray]]:
    """`trial_values` without the initial point."""
    if not tensors:
        return
    roots, rng = list(graph_inputs(tensors)), np.random.default_rng(0)
    generators = {x: x.type() for x in roots if isinstance(x.type, RandomType)}
    free = [x for x in roots if not (x in generators or isinstance(x, Constant | SharedVariable))]
    # The graphs inside some distributions take the default mode.
    quickly = pytensor.config.change_flags(mode="FAST_COMPILE")
    with quickly:
        outputs = graph_replace(list(tensors), generators) if generators else tensors
        function = numpy_function([*generators.values(), *free], outputs)
    for _ in range(number if generators or free else 1):
        values = [rng.uniform(0.1, 1, [n or 1 for n in x.type.shape]).astype(x.dtype) for x in free]
        found = None
        with quickly, suppress(*_FAULTS):
            found = function(*rng.spawn(len(generators)), *values)
        if found is not None:
            yield found


def _at_initial_point(tensors: Sequence[TensorVariable]) -> list[TensorVariable]:
    # Slow to import, and loaded already wherever there is a model.
    from pymc import Model
    from pymc.initial_point import make_initial_point_expression

    if (model := Model.get_context(error_if_none=False)) is None:
        return []
    used = set(ancestors(tensors))
    if not (free := [x for x in model.free_RVs if x in used]):
        return []
    try:
        starts = make_initial_point_expression(
            free_rvs=free,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
        )
    except _FAULTS:
        return []
    pairs = zip(free, starts, strict=True)
    replacements = {x: x.type.filter_variable(pt.cast(y, x.dtype)) for x, y in pairs}
    return graph_replace(list(tensors), replacements, strict=False)
