"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

from typing import Any

import pytensor
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

_NEW_GENERATION = int(pytensor.__version__.partition(".")[0]) >= 3


def draw_with(sampler: Any, *parameters: Any, **kwargs: Any) -> tuple[Variable, TensorVariable]:
    """Call a sampler from `pytensor.tensor.random`; return the next generator and the draws."""
    if _NEW_GENERATION:
        return sampler(*parameters, return_next_rng=True, **kwargs)
    return tuple(sampler(*parameters, **kwargs).owner.outputs)
