"""Reshaping and indexing tensors that have any number of leading batch axes."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


def length(x: TensorVariable) -> int:
    """The length of the last axis, which must be part of the tensor's type."""
    return x.type.shape[-1]


def static_shape(x: TensorVariable) -> list[int | TensorVariable]:
    """The shape, with plain numbers where they are known, so that axes of length 1 broadcast."""
    return [x.shape[axis] if n is None else n for axis, n in enumerate(x.type.shape)]


def with_last_axes(x: TensorVariable, *lengths: int) -> TensorVariable:
    """Record the lengths of the last axes in the tensor's type."""
    if x.type.shape[-len(lengths) :] == lengths:
        return x
    return pt.specify_shape(x, (None,) * (x.ndim - len(lengths)) + lengths)


def prepend(first: float, rest: TensorVariable) -> TensorVariable:
    """Put a number at the start of the last axis."""
    return pt.concatenate([_column(first, rest), rest], axis=-1)


def append(rest: TensorVariable, last: float) -> TensorVariable:
    """Put a number at the end of the last axis."""
    return pt.concatenate([rest, _column(last, rest)], axis=-1)


def concatenate(vectors: list[TensorVariable]) -> TensorVariable:
    """Concatenate along the last axis, broadcasting the others."""
    batch = sum(pt.zeros(static_shape(vector)[:-1]) for vector in vectors if vector.ndim > 1)
    if isinstance(batch, TensorVariable):
        vectors = [vector + batch[..., None] for vector in vectors]
    joined = pt.concatenate(vectors, axis=-1)
    lengths = [length(vector) for vector in vectors]
    return joined if None in lengths else with_last_axes(joined, sum(lengths))


def count_below(edges: TensorVariable, values: TensorVariable) -> TensorVariable:
    """How many of the ascending edges (last axis) lie strictly below each value."""
    if edges.ndim == 1 and values.ndim == 1:
        return with_shape_of(pt.searchsorted(edges, values, side="left"), values)
    return (edges < values[..., None]).sum(axis=-1, dtype="int64")


def with_shape_of(x: TensorVariable, other: TensorVariable) -> TensorVariable:
    """Record in a tensor's type what is known of the shape of another, equally shaped, one."""
    if x.type.shape == other.type.shape:
        return x
    return pt.specify_shape(x, other.type.shape)


def take(table: TensorVariable, index: TensorVariable, row_ndim: int = 0) -> TensorVariable:
    """``table[..., index]`` with the table's batch axes broadcast against those of the index.

    With ``row_ndim=1`` the entries are rows: ``table[..., index, :]``.
    """
    shape = static_shape(table)
    axis = table.ndim - row_ndim - 1
    if axis > 0:
        member = pt.arange(pt.prod(pt.as_tensor(shape[:axis], dtype="int64")))
        index = index + member.reshape(shape[:axis]) * shape[axis]
        table = table.reshape((-1, *shape[axis + 1 :]))
    if index.ndim <= 1:
        return table[index]
    return table[index.ravel()].reshape((*static_shape(index), *shape[axis + 1 :]))


def leading_axis(x: TensorVariable, batch_ndim: int) -> TensorVariable:
    """Move the last axis to the front, before at least `batch_ndim` others."""
    return pt.moveaxis(pt.atleast_Nd(x, n=batch_ndim + 1), -1, 0)


def _column(value: float, like: TensorVariable) -> TensorVariable:
    return pt.alloc(np.float64(value), *static_shape(like)[:-1], 1)
