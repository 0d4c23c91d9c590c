"""Evaluating a model's tensors at many draws of its variables, without compiling."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pymc import Model
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..process.evaluation import numpy_function
from ..process.functions import substitute
from ..process.parameters import is_random

# Draws are evaluated together, up to this many of them and of the values in their largest array.
_DRAWS_AT_A_TIME, _VALUES_AT_A_TIME = 500, 200_000


class DrawFunction:
    """The value of each tensor at each of `free_draws`, on a new leading axis.

    It runs on NumPy, since compiling takes longer than a few thousand evaluations do. With
    `unconstrained`, it takes the draws on the sampler's scale.
    """

    def __init__(
        self, model: Model, outputs: Sequence[TensorVariable], unconstrained: bool = False
    ) -> None:
        used = set(ancestors(outputs, blockers=model.basic_RVs))
        if observed := {x: model.rvs_to_values[x] for x in model.observed_RVs if x in used}:
            outputs = [substitute(x, observed | {y: y for y in model.free_RVs}) for x in outputs]
        if is_random(outputs, model.free_RVs):
            raise ValueError(
                "The process depends on variables that are not free in this model. Build the "
                "process inside the model's `with` block, from that model's own variables."
            )
        self._inputs, self._outputs = list(model.free_RVs), list(outputs)
        if unconstrained:
            self._inputs, self._outputs = model.value_vars, model.replace_rvs_by_values(outputs)

    def __call__(self, draws: Sequence[NDArray], n_nodes: int = 1) -> list[NDArray]:
        """Evaluate the tensors. If they sum over a tree, `n_nodes` keeps the memory in bounds."""
        if not self._outputs:
            return []
        at_a_time = int(np.clip(_VALUES_AT_A_TIME // n_nodes, 1, _DRAWS_AT_A_TIME))
        try:
            results = [
                self._batch([values[first : first + at_a_time] for values in draws])
                for first in range(0, len(draws[0]), at_a_time)
            ]
        except Exception:
            # A graph cannot be batched if the shapes within it differ between draws. Any other
            # fault will show again.
            results = [
                [np.asarray(x)[None] for x in self._single(*point)]
                for point in zip(*draws, strict=True)
            ]
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    def _batch(self, draws: list[NDArray]) -> list[NDArray]:
        return [
            np.broadcast_to(x, (len(draws[0]), *x.shape[x.ndim - output.ndim :]))
            for x, output in zip(self._batched(*draws), self._outputs, strict=True)
        ]

    @cached_property
    def _batched(self) -> Callable[..., list[NDArray]]:
        inputs = [rv.type.clone(shape=(None, *rv.type.shape))() for rv in self._inputs]
        replacements = dict(zip(self._inputs, inputs, strict=True))
        return numpy_function(inputs, vectorize_graph(self._outputs, replacements))

    @cached_property
    def _single(self) -> Callable[..., list[NDArray]]:
        return numpy_function(self._inputs, self._outputs)
