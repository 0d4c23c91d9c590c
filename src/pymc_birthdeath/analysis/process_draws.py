"""One birth-death process of a model, at each of its draws."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pytensor.tensor import TensorVariable

from ..distributions.base import parts_of, process_of
from ..distributions.fossil_tree import FossilTreeVariable
from ..distributions.tree import TREE_VARIABLES
from ..process.birth_death import BirthDeath
from ..process.evaluation import numpy_function
from ..process.fossil_timeline import FossilTimeline
from ..process.parameters import current_shape
from ..process.timeline import Place, Timeline
from ..sampling.draw_function import DrawFunction
from ..simulation.batch import CORE_AXES
from ..trees.fossil_tree import Tree, tree_from
from .draws import free_draws, idata_and_model, posterior_of, spaced
from .process_variables import process_variables

# The size of the largest intermediate array in `at_ages`.
_AT_A_TIME = 4_000_000


@dataclass(frozen=True, eq=False)
class ProcessDraws:
    """A model's variable, with draws of everything that its process depends on.

    Attributes
    ----------
    variables
        The chosen variable, or all of a model's if they share their process.
    member
        Which of a batch of processes or trees is meant. None where any would do.
    draws
        As from `free_draws`.
    """

    model: Model
    variables: Sequence[TensorVariable]
    member: tuple[int, ...] | None
    draws: Sequence[NDArray]

    @classmethod
    def of_posterior(
        cls, idata: Any, model: Model | None, var_name: str | None, one_tree: bool = False
    ) -> "ProcessDraws":
        """From the first arguments of a public function."""
        idata, model = idata_and_model(idata, model, only_process=True)
        return cls(
            model,
            *choose(model, var_name, one_tree=one_tree),
            free_draws(model, posterior_of(idata)),
        )

    @property
    def process(self) -> BirthDeath:
        return process_of(self.variables[0])

    @property
    def has_fossils(self) -> bool:
        """Whether a tree was observed as one with fossils."""
        return any(isinstance(x.owner.op, FossilTreeVariable) for x in self.variables)

    @property
    def n_draws(self) -> int:
        return len(self.draws[0])

    @cached_property
    def origin_ages(self) -> NDArray:
        """By draw. Where several clades share the process, the oldest."""
        origins = [parts_of(variable).origin_age for variable in self.variables]
        if self.member is None:
            origins = [origin.max() for origin in origins]
        return np.max(self.values(origins, [0] * len(origins)), axis=0)

    @property
    def span(self) -> float:
        """The oldest age at which the clade exists in every draw."""
        return float(self.origin_ages.min())

    def tree(self) -> Tree:
        """The observed tree, with the stem age where the process starts at a known one."""
        [variable] = self.variables
        [[ages]] = self.thinned(1).values([pt.as_tensor(self.model.rvs_to_values[variable])], [1])
        density = variable.owner.op.options.density
        # A tree with no branching must have some stem age.
        needed = density.fossils is not None and len(ages) == sum(density.fossils)
        stem = density.start == "stem" and (needed or not np.ptp(self.origin_ages))
        # A prior may put it after the oldest fossil.
        stem_age = max(self.span, ages.max(initial=0.0)) if stem else None
        return tree_from(ages, density.fossils, stem_age)

    def thinned(self, number: int) -> "ProcessDraws":
        return replace(self, draws=spaced(self.draws, number))

    def values(self, tensors: Sequence[TensorVariable], n_axes: Sequence[int]) -> list[NDArray]:
        """Each tensor by draw, with only its last `n_axes` axes: those before them are a batch."""
        found = DrawFunction(self.model, tensors)(self.draws)
        return [self.pick(x, axes) for x, axes in zip(found, n_axes, strict=True)]

    def pick(self, values: NDArray, n_axes: int) -> NDArray:
        """The member's entries in an array of draws, then batch axes, then `n_axes` others."""
        batch = values.shape[1 : values.ndim - n_axes]
        member = (0,) * len(batch) + (self.member or ())
        index = np.minimum(member[len(member) - len(batch) :], np.subtract(batch, 1))
        return values[(slice(None), *index.astype(int))]

    def timeline(self, process: BirthDeath | None = None) -> list[NDArray]:
        """The `Timeline.tensors` of the process, or of a variation on it, by draw."""
        return self.values((process or self.process)._timeline(self._oldest).tensors, CORE_AXES)

    def fossil_timeline(self, process: BirthDeath | None = None) -> list[NDArray]:
        """Likewise, those five of the living sample and then the `FossilTimeline.tensors`."""
        timeline = (process or self.process)._fossil_timeline(self._oldest)
        tensors = *timeline.living.tensors, *timeline.tensors
        return self.values(tensors, CORE_AXES + FossilTimeline.CORE_AXES)

    @property
    def _oldest(self) -> TensorVariable:
        return pt.stack([parts_of(x).origin_age.max() for x in self.variables]).max()


def at_ages(
    timeline: Sequence[NDArray], ages: NDArray, ask: Callable[[Place], list[TensorVariable]]
) -> list[NDArray]:
    """Quantities of `ProcessDraws.timeline` by draw and age. The ages may differ by draw."""
    ages = np.broadcast_to(ages, (len(timeline[0]), ages.shape[-1]))
    function = _function(ask, tuple((x.dtype.name, x.shape[1:]) for x in timeline))
    step = max(1, _AT_A_TIME // (max(ages.shape[1], 32) * max(timeline[0].shape[1], 32)))
    parts = [
        function(*(x[first : first + step] for x in timeline), ages[first : first + step].T)
        for first in range(0, len(ages), step)
    ]
    return [np.hstack(values).T for values in zip(*parts, strict=True)]


@lru_cache(maxsize=16)
def _function(ask: Callable[[Place], list[TensorVariable]], kinds: tuple) -> Callable:
    """Making it takes longer than running it, so timelines of one shape share it."""
    inputs = [pt.tensor(dtype=dtype, shape=(None, *shape)) for dtype, shape in kinds]
    ages = pt.dmatrix("ages")
    return numpy_function([*inputs, ages], ask(Timeline(*inputs).at(ages)))


def choose(
    model: Model, var_name: str | None, *, one_tree: bool = False
) -> tuple[list[TensorVariable], tuple[int, ...] | None]:
    """The variables and the member of their batch that a name such as "trees[2]" stands for.

    No name is needed where there is only one process or, with `one_tree`, only one tree.
    """
    variables = process_variables(model)
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so it has no draws.")
    if one_tree:
        variables = [x for x in variables if isinstance(x.owner.op, TREE_VARIABLES)]
        variables = [x for x in variables if x in model.observed_RVs]
        if not variables:
            raise ValueError(
                "The model has no observed ReconstructedTree. In place of a NodeAge, use one with "
                "condition='tips', which has the same posterior. A TipCount is checked by "
                "pm.sample_posterior_predictive."
            )
    names = ", ".join(repr(variable.name) for variable in variables)
    member = None
    if var_name is not None:
        name, member = _parse(var_name, [variable.name for variable in variables])
        variables = [variable for variable in variables if variable.name == name]
        if not variables:
            raise ValueError(f"Unknown var_name {var_name!r}. Choose one of {names}.")
    if len({id(x if one_tree else process_of(x)) for x in variables}) > 1:
        kind = "trees" if one_tree else "processes"
        raise ValueError(f"The model has several {kind}. Give var_name, one of {names}.")
    _check_member(variables[0], member, one_tree)
    return variables, member


def _parse(var_name: str, names: list[str]) -> tuple[str, tuple[int, ...] | None]:
    indexed = re.fullmatch(r"(.+)\[(\d+(?:, *\d+)*)\]", str(var_name))
    if var_name in names or indexed is None:
        return var_name, None
    return indexed[1], tuple(map(int, indexed[2].split(",")))


def _check_member(variable: TensorVariable, member: tuple[int, ...] | None, one_tree: bool) -> None:
    timeline, origin, _ = parts_of(variable)
    batched = any(x.ndim > n for x, n in zip(timeline.tensors, CORE_AXES, strict=True))
    shape = current_shape(timeline.batch_zeros) if batched else ()
    if member is not None or one_tree:
        is_tree = isinstance(variable.owner.op, TREE_VARIABLES)
        others = current_shape(variable[..., 0] if is_tree else origin)
        shape = np.broadcast_shapes(shape, others)
    if member is None:
        fits = np.prod(shape) == 1
    else:
        fits = len(member) == len(shape) and np.less(member, shape).all()
    if not fits:
        first = f"{variable.name}{[0] * len(shape) or ''}"
        what = f"a batch of shape {shape}. Choose a member" if shape else "not a batch. Name it"
        raise ValueError(f"{variable.name!r} is {what} as in var_name={first!r}.")
