"""The compiled loop of a tree of living species, as an operation."""

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.steps import Steps
from ..loop.op import StepwiseDensity
from . import kernel
from .table import N_AGES, coarser


class LivingLoop(StepwiseDensity):
    """The source of its table is a likelihood, a sampling scheme and the node ages."""

    loop, n_smooth = staticmethod(kernel.evaluate), 5

    @staticmethod
    def expression(source: tuple, origin_age: TensorVariable, steps: Steps) -> TensorVariable:
        likelihood, scheme, ages = source
        timeline = steps.process().timeline(origin_age)
        value = likelihood.log(timeline, scheme, pt.constant(ages), origin_age)
        return pt.switch(likelihood.can_start(ages.max(initial=0.0), origin_age), value, -np.inf)

    @staticmethod
    def surrogate(table: NDArray, error: float) -> tuple[NDArray, float]:
        return coarser(table, error), table[N_AGES]
