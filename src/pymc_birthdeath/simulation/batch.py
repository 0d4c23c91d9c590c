"""A batch of processes as arrays, and what the simulator asks of the mathematics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray

from ..process import node_ages
from ..process.evaluation import numpy_function
from ..process.timeline import Timeline
from ..trees.arrays import Floats, Indices


@dataclass(frozen=True)
class Batch:
    """Processes and their origin ages.

    `tables` holds the values of `Timeline.tensors`. Their leading axis has one entry for each
    origin age, or a single one that all share.
    """

    tables: tuple[NDArray, ...]
    origin_ages: Floats

    @classmethod
    def of(cls, tables: Sequence[NDArray], origin_ages: ArrayLike) -> "Batch":
        """Check tables with one batch axis or none."""
        origins = np.atleast_1d(np.asarray(origin_ages, dtype=np.float64))
        rows = tuple(
            x[None] if x.ndim == core else x
            for x, core in zip(tables, Timeline.CORE_AXES, strict=True)
        )
        if not (rows[-1].all() and np.all(origins > 0)):
            raise ValueError(
                "Cannot simulate a process with a parameter out of range: a rate or age that is "
                "negative or not finite, or a probability outside (0, 1]."
            )
        return cls(rows, origins)

    def __len__(self) -> int:
        return len(self.origin_ages)

    def __getitem__(self, members: Indices) -> "Batch":
        tables = tuple(x if len(x) == 1 else x[members] for x in self.tables)
        return Batch(tables, self.origin_ages[members])

    def log_f_and_g(self) -> list[Floats]:
        """ln F and ln G at each origin."""
        return self._evaluate(_log_f_and_g)

    def quantiles(self, levels: Floats) -> Floats:
        """The node ages at these levels, which have one column for each member."""
        return self._evaluate(_quantiles, levels)[0]

    def resolved_ages(self) -> Floats:
        """The age up to which the steps of each timeline are fine enough for its rates."""
        if self.tables[1].shape[-1] == 1:
            return self.origin_ages
        [ages] = self._evaluate(_first_unresolved)
        return np.minimum(ages, self.origin_ages)

    def _evaluate(self, build: Callable, *values: NDArray) -> list[NDArray]:
        # Without its batch axis, a shared table makes a smaller graph.
        tables = [np.asarray(x[0]) if len(x) == 1 else x for x in self.tables]
        types = tuple(
            pt.TensorType(x.dtype.name, x.shape[1:] if len(x) == 1 else (None, *x.shape[1:]))
            for x in self.tables
        )
        return _function(build, types, len(values))(*tables, self.origin_ages, *values)


@lru_cache(maxsize=32)
def _function(build: Callable, types: tuple, n_matrices: int) -> Callable[..., list[NDArray]]:
    """Making a function costs as much as drawing 100,000 ages, so processes alike share one."""
    tensors = [kind() for kind in types]
    others = [pt.dvector("origin"), *(pt.dmatrix() for _ in range(n_matrices))]
    return numpy_function([*tensors, *others], build(Timeline(*tensors), *others))


def _log_f_and_g(timeline: Timeline, origin: Any) -> list:
    return [(place := timeline.at(origin)).log_f, place.log_g]


def _quantiles(timeline: Timeline, origin: Any, levels: Any) -> list:
    return [node_ages.quantile(timeline, levels, origin)]


def _first_unresolved(timeline: Timeline, origin: Any) -> list:
    return [pt.switch(timeline.bend.resolved[..., 0], np.inf, timeline.starts).min(axis=-1)]
