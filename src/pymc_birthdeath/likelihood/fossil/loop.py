"""The compiled loop of a tree with fossils, as an operation."""

import numpy as np
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.steps import Steps
from ..loop.op import StepwiseDensity
from . import kernel
from .table import HEADER, SPLITS


class FossilLoop(StepwiseDensity):
    """The source of its table is a likelihood and a tree."""

    loop, n_smooth = staticmethod(kernel.evaluate), 7

    @staticmethod
    def expression(source: tuple, origin_age: TensorVariable, steps: Steps) -> TensorVariable:
        likelihood, tree = source
        return likelihood.log(steps.process().fossil_timeline(origin_age), tree, origin_age)

    @staticmethod
    def surrogate(table: NDArray) -> tuple[NDArray, float]:
        """The loop has no rough form, so a surrogate would save little."""
        number = int(table[SPLITS])
        return np.zeros(0), table[HEADER + number :][:number].sum()
