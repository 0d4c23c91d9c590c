"""One birth-death process of a model, at each of its draws."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pytensor.tensor import TensorVariable

from ..distributions.terms import potential_terms, variable_terms
from ..likelihood.origin import oldest_sample
from ..likelihood.term import Term
from ..process.arrays import FossilArrays, TimelineArrays
from ..process.core import Process
from ..process.fossil_timeline import FossilTimeline
from ..process.parameters import present_value
from ..process.rates import Piecewise
from ..process.timeline import Timeline
from ..sampling.draw_function import DrawFunction
from .draws import free_draws, idata_and_model, posterior_of, record_in, spaced
from .events import Events


@dataclass(frozen=True, eq=False)
class ProcessDraws:
    """A term of a model, with draws of everything that its process depends on.

    Attributes
    ----------
    terms
        The chosen term, or all of a model's if they share their process.
    member
        Which of a batch of processes or trees is meant. None where any would do.
    draws
        The model's `free_draws`.
    """

    model: Model
    terms: Sequence[Term]
    member: tuple[int, ...] | None
    draws: Sequence[NDArray]

    @classmethod
    def of_posterior(
        cls, idata: Any, model: Model | None, var_name: str | None, one_tree: bool = False
    ) -> "ProcessDraws":
        """Make it from the first arguments of a public function."""
        idata, model, terms = draws_and_terms(idata, model)
        chosen = choose(model, terms, var_name, one_tree=one_tree)
        return cls(model, *chosen, free_draws(model, posterior_of(idata)))

    @property
    def process(self) -> Process:
        return self.terms[0].process

    @property
    def likelihood(self) -> Any:
        """The likelihood of the one tree that was chosen."""
        [term] = self.terms
        return term.likelihood

    @property
    def parts(self) -> dict[str, "ProcessDraws"]:
        """For a tree in parts, the draws of each."""
        return {name: replace(self, terms=[x]) for name, x in self.terms[0].parts.items()}

    @property
    def n_draws(self) -> int:
        return len(self.draws[0])

    @cached_property
    def origin_ages(self) -> NDArray:
        """The origin age by draw. Where several clades share the process, the oldest."""
        origins = [term.origin_age for term in self.terms]
        if self.member is None:
            origins = [origin.max() for origin in origins]
        return np.max(self.values(origins, [0] * len(origins)), axis=0)

    @property
    def span(self) -> float:
        """The oldest age at which the clade exists in every draw."""
        return float(self.origin_ages.min())

    def tree(self) -> Any:
        """The observed tree. From the stem, it has the model's stem age if that is known."""
        [values] = self.pick(np.asarray(present_value(self.terms[0].values))[None], 1)
        tree = self.likelihood.observed_tree(self.terms[0].trees, values)
        if self.likelihood.start != "stem":
            return tree
        # A prior may put the stem after the oldest fossil, and a lone lineage must have one.
        is_known = tree.n_tips == 1 or not np.ptp(self.origin_ages)
        return tree.with_stem_age(max(self.span, oldest_sample(tree)) if is_known else None)

    def thinned(self, number: int) -> "ProcessDraws":
        return replace(self, draws=spaced(self.draws, number))

    def values(self, tensors: Sequence[TensorVariable], n_axes: Sequence[int]) -> list[NDArray]:
        """Evaluate each tensor by draw. All but its last `n_axes` axes are a batch."""
        found = DrawFunction(self.model, tensors)(self.draws)
        return [self.pick(x, axes) for x, axes in zip(found, n_axes, strict=True)]

    def pick(self, values: NDArray, n_axes: int) -> NDArray:
        """The member's entries in an array of draws, then batch axes, then `n_axes` others."""
        batch = values.shape[1 : values.ndim - n_axes]
        member = (0,) * len(batch) + (self.member or ())
        index = np.minimum(member[len(member) - len(batch) :], np.subtract(batch, 1))
        return values[(slice(None), *index.astype(int))]

    def timeline(self, process: Process | None = None) -> TimelineArrays:
        """Evaluate the timeline of the living sample, for the process or a variation on it."""
        timeline = (process or self.process).timeline(self._oldest)
        return TimelineArrays(*self.values(timeline.tensors, Timeline.CORE_AXES))

    def fossil_timeline(self, process: Process | None = None) -> FossilArrays:
        """Evaluate the timeline of all samples, for the process or a variation on it."""
        timeline = (process or self.process).fossil_timeline(self._oldest)
        tensors = *timeline.living.tensors, *timeline.tensors
        return FossilArrays(*self.values(tensors, Timeline.CORE_AXES + FossilTimeline.CORE_AXES))

    def mass_extinctions(self) -> Events:
        events = self.process.mass_extinctions
        ages = survival = np.ones((self.n_draws, 0))
        if events is not None:
            ages, survival = np.broadcast_arrays(
                *self.values([events.ages, events.survival], [1, 1])
            )
        return Events(ages, (ages < self.origin_ages[:, None]) & (survival < 1), survival)

    def shifts(self, name: str) -> Events:
        """The shifts of "speciation", "extinction" or "fossilization"."""
        rate = getattr(self.process, name)
        found = (
            self.values(rate._shift_ages, [1] * len(rate._shift_ages)) if rate._shift_ages else []
        )
        ages = np.hstack([np.ones((self.n_draws, 0)), *found])
        happens = ages < self.origin_ages[:, None]
        if isinstance(rate, Piecewise) and not rate._parts:
            changes = np.diff(self.values([rate.values], [1])[0]) != 0
            happens &= changes | (np.ptp(ages, axis=0) == 0)
        return Events(ages, happens, np.ones_like(ages))

    @property
    def _oldest(self) -> TensorVariable:
        return pt.stack([term.origin_age.max() for term in self.terms]).max()


def draws_and_terms(
    idata: Any, model: Model | None, only_process: bool = True
) -> tuple[Any, Model, list[Term] | None]:
    """The draws and their model, and the terms of a fit that knows them without building them.

    With `only_process`, that model may be a stand-in which has no priors and no trees.
    """
    record = only_process and model is None and record_in(idata)
    return (record and record.known_terms()) or (*idata_and_model(idata, model), None)


def choose(
    model: Model, terms: list[Term] | None, var_name: str | None, *, one_tree: bool = False
) -> tuple[list[Term], tuple[int, ...] | None]:
    """Find the terms and the member of their batch that a name such as "trees[2]" stands for.

    A part of a tree is named as in "tree/dolphins", or by itself if no other has its name.
    No name is needed where there is only one process or, with `one_tree`, only one tree.
    """
    if terms is None:
        terms = variable_terms(model)
        terms += potential_terms(model) if var_name is not None or not terms else []
    if not terms:
        raise ValueError("The model has no ReconstructedTree, NodeAge or TipCount.")
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so it has no draws.")
    if one_tree:
        terms = [x for x in terms if x.is_tree and x.values not in model.free_RVs]
        if not terms:
            raise ValueError(
                "The model has no observed ReconstructedTree. In place of a NodeAge, use one with "
                "condition='tips', which has the same posterior. A TipCount is checked by "
                "pm.sample_posterior_predictive."
            )
    names, member = ", ".join(repr(term.name) for term in terms), None
    if var_name is not None:
        name, member = _parse(var_name, [term.name for term in terms])
        parts = [x for term in terms for x in term.parts.values()]
        names += "".join(f", {part.name!r}" for part in parts)
        if name not in [term.name for term in terms]:
            named = [x for x in parts if name in (x.name, x.name.partition("/")[2])]
            terms, name = named if len(named) == 1 else [], named[0].name if named else name
        if not (terms := [term for term in terms if term.name == name]):
            raise ValueError(f"Unknown var_name {var_name!r}. Choose one of {names}.")
    if len({id(x if one_tree else x.process) for x in terms}) > 1:
        kind = "trees" if one_tree else "processes"
        raise ValueError(f"The model has several {kind}. Give var_name, one of {names}.")
    _check_member(terms[0], member, one_tree)
    return terms, member


def _parse(var_name: str, names: list[str]) -> tuple[str, tuple[int, ...] | None]:
    indexed = re.fullmatch(r"(.+)\[(\d+(?:, *\d+)*)\]", str(var_name))
    if var_name in names or indexed is None:
        return var_name, None
    return indexed[1], tuple(map(int, indexed[2].split(",")))


def _check_member(term: Term, member: tuple[int, ...] | None, one_tree: bool) -> None:
    shape = term.batch_shape if member is not None or one_tree else term.process_shape
    if member is None:
        fits = np.prod(shape) == 1
    else:
        fits = len(member) == len(shape) and np.less(member, shape).all()
    if not fits:
        first = f"{term.name}{[0] * len(shape) or ''}"
        what = f"a batch of shape {shape}. Choose a member" if shape else "not a batch. Name it"
        raise ValueError(f"{term.name!r} is {what} as in var_name={first!r}.")
