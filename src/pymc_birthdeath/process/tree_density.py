"""The density of a reconstructed tree."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, get_args

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .compression import weighted_ages, weighted_around
from .conditions import Condition, Of, Start, condition_for, count_founders
from .logspace import is_log_zero
from .parameters import check_option, known_value
from .sampling import Scheme
from .shapes import append, concatenate, leading_axis, static_shape, with_last_axes
from .timeline import Timeline

Ages = TypeVar("Ages", TensorVariable, np.ndarray)

# Blocks save more than they cost with this many nodes for each epoch, and for three more.
_NODES_PER_END = 150


@dataclass(frozen=True)
class TreeDensity:
    """One of the densities of a tree; `BirthDeath.log_density` describes the options."""

    start: Start
    condition: Condition
    of: Of
    compress: bool = False

    fossils: ClassVar[None] = None

    def __post_init__(self) -> None:
        count_founders(self.start)
        object.__setattr__(self, "condition", condition_for(self.condition, has_fossils=False))
        check_option(self.of, "of", get_args(Of))

    @property
    def founders(self) -> int:
        return count_founders(self.start)

    @property
    def at_origin(self) -> tuple[int, int]:
        """The multiples of R and of ln F at the origin. The condition "tips" has one of ln G."""
        of_growth, of_f = {"none": (1, -2), "survival": (0, -1), "tips": (0, 0)}[self.condition]
        return self.founders * of_growth, self.founders * of_f

    def log(
        self, timeline: Timeline, scheme: Scheme, ages: TensorVariable, origin_age: TensorVariable
    ) -> TensorVariable:
        """The log density of all n - 1 ascending node ages, which lie on the last axis."""
        nodes = self.below_origin(ages)
        nodes, weights = _compressed(timeline, nodes) if self.compress else _every(nodes)
        return self.log_weighted(timeline, scheme, ages, origin_age, nodes, weights)

    def below_origin(self, ages: Ages) -> Ages:
        """The ages of the nodes that the process gave rise to."""
        return ages[..., :-1] if self.start == "crown" else ages

    def log_weighted(
        self,
        timeline: Timeline,
        scheme: Scheme,
        ages: TensorVariable,
        origin_age: TensorVariable,
        nodes: TensorVariable,
        weights: TensorVariable,
    ) -> TensorVariable:
        """`log`, with these weighted ages for the nodes below the origin."""
        n_tips = ages.shape[-1].astype("float64") + 1
        n_species = scheme._n_species(n_tips)

        # The origin goes through the same expressions as the nodes, with a weight of its own:
        # a second copy of them would take almost as long again to compile.
        points = concatenate([nodes, origin_age[..., None]])
        batch_ndim = max(timeline.batch_ndim, points.ndim - 1, n_species.ndim)
        place = timeline.at(leading_axis(points, batch_ndim))

        def weighted(of_nodes: float, of_origin: float) -> TensorVariable:
            return leading_axis(append(of_nodes * weights, of_origin), batch_ndim)

        of_growth, of_f = self.at_origin
        terms = weighted(1, 0) * place.log_speciation + weighted(1, of_growth) * place.log_growth
        terms += weighted(-2, of_f) * place.log_f
        if self.condition == "tips":
            # Where nothing can split, G is 0 and the nodes' own terms make the tree impossible.
            log_g = pt.switch(is_log_zero(place.log_g), 0.0, place.log_g)
            terms += weighted(0, 1) * (self.founders - n_species) * log_g
        value = terms.sum(axis=0)
        value += scheme._log_missing(timeline, ages)
        return timeline.log_probability(value + self.log_constant(n_tips, n_species))

    def log_constant(
        self, n_tips: Any, n_species: Any, log: Callable = pt.log, gammaln: Callable = pt.gammaln
    ) -> Any:
        """The terms that depend on nothing but these two numbers."""
        value = -log(n_species - 1) if (self.condition, self.start) == ("tips", "crown") else 0.0
        if self.of == "ages":
            value += gammaln(n_tips)
        elif self.of == "labeled_history":
            value += (n_tips - 1) * math.log(2) - gammaln(n_tips + 1)
        return value

    def can_start(self, oldest_node: Any, origin_age: TensorVariable) -> TensorVariable:
        """Whether a process with this origin can give a tree with that oldest node."""
        return (
            pt.eq(origin_age, oldest_node) if self.start == "crown" else origin_age >= oldest_node
        )


def _every(nodes: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    return nodes, pt.ones(static_shape(nodes)[-1:])


def _compressed(timeline: Timeline, nodes: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """A few weighted ages for the nodes, if those cannot change."""
    known_nodes, known_ends = known_value(nodes), known_value(timeline.ends)
    if known_nodes is None or known_nodes.size == 0:
        return _every(nodes)
    if known_ends is None:
        one_of_each = known_nodes.ndim == timeline.ends.ndim == 1
        if one_of_each and 1 < timeline.n_epochs < len(known_nodes) / _NODES_PER_END - 3:
            inner_ends = with_last_axes(timeline.ends[:-1], timeline.n_epochs - 1)
            return weighted_around(known_nodes, inner_ends)
        return _every(nodes)
    trees = known_nodes.reshape(-1, known_nodes.shape[-1])
    if np.all(trees == trees[0]):
        trees = trees[:1]
    rules = [weighted_ages(tree, known_ends.ravel()) for tree in trees]
    size = max(len(weights) for _, weights in rules)
    ages = np.array([np.pad(ages, (0, size - len(ages)), mode="edge") for ages, _ in rules])
    weights = np.array([np.pad(weights, (0, size - len(weights))) for _, weights in rules])
    shape = (*known_nodes.shape[:-1], size) if len(rules) > 1 else (size,)
    return pt.constant(ages.reshape(shape)), pt.constant(weights.reshape(shape))
