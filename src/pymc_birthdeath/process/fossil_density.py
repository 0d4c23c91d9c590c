"""The density of a tree with fossils."""

import math
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ..trees import FossilTree
from .conditions import Condition, Of, Start, condition_for, count_founders
from .fossil_timeline import FossilPlace, FossilTimeline
from .logspace import LOG_ZERO, SMALLEST, safe_log
from .parameters import check_option
from .shapes import concatenate, leading_axis


@dataclass(frozen=True)
class FossilDensity:
    """One of the densities of such a tree; `BirthDeath.log_density` describes the options.

    `fossils` has the numbers of fossil tips and of sampled ancestors among the observed ages.
    """

    start: Start
    condition: Condition
    of: Of
    compress: bool
    fossils: Any

    def __post_init__(self) -> None:
        count_founders(self.start)
        object.__setattr__(self, "condition", condition_for(self.condition, has_fossils=True))
        object.__setattr__(self, "fossils", tuple(self.fossils))
        check_option(self.of, "of", get_args(Of))

    @property
    def founders(self) -> int:
        return count_founders(self.start)

    @property
    def at_origin(self) -> tuple[int, int, int]:
        """The powers of S, of Ŝ and of 2S - Ŝ at the origin, by which the density is divided."""
        founders = self.founders
        powers = {"sampled": (founders, 0, 0), "survival": (0, founders, 0)}
        return (powers | {"none": (0, 0, 0), "living": (0, 1, founders - 1)})[self.condition]

    def below_origin(self, ages: NDArray) -> NDArray:
        """The branchings that the process gave rise to."""
        return ages[:-1] if self.start == "crown" else ages

    def origins(self, tree: FossilTree) -> tuple[float, float]:
        """The youngest and the oldest age at which a process can start that gives this tree."""
        oldest = tree.crown_age if self.start == "crown" else np.finfo(float).max
        return float(tree._all_ages.max(initial=0.0)), oldest

    def log_constant(self, tree: FossilTree) -> float:
        """The terms that depend on the tree alone. One that the condition rules out has ln 0."""
        if tree.n_living < self.at_origin[1]:
            return LOG_ZERO
        if self.of == "ages":
            return float(np.log(tree._lineages_before()).sum())
        if self.of == "labeled_history":
            n_samples = tree.n_living + tree.n_fossils
            return (tree.n_tips - 1) * math.log(2) - math.lgamma(n_samples + 1)
        return 0.0

    def log(
        self, timeline: FossilTimeline, tree: FossilTree, origin_age: TensorVariable
    ) -> TensorVariable:
        """The log density, summed over every age."""
        living, groups = timeline.living, [self.below_origin(tree.ages), *tree._arrays[1:]]
        batch_ndim = max(living.batch_ndim, origin_age.ndim)
        # All ages go through one copy of the expressions, each kind with weights of its own.
        points = concatenate([pt.constant(np.concatenate(groups)), origin_age[..., None]])
        place = timeline.at(leading_axis(points, batch_ndim))
        state, removal = place.state, place.rate(timeline.removal)

        def total(term: TensorVariable, *weights: float) -> TensorVariable:
            """With a weight for the branchings, the tips, the ancestors and the origin."""
            repeated = np.repeat(np.array(weights, float), [*map(len, groups), 1])
            each = leading_axis(pt.constant(repeated), batch_ndim)
            return pt.switch(pt.neq(each, 0), each * term, 0.0).sum(axis=0)

        value = total(state.growth - 2 * state.log_f, 1, -1, 0, self.founders)
        value += total(safe_log(place.rate(living.speciation)), 1, 0, 0, 0)
        value += total(safe_log(place.rate(timeline.fossilization)), 0, 1, 1, 0)
        value += total(safe_log(removal * state.sampled + state.unsampled), 0, 1, 0, 0)
        value += total(safe_log(1 - removal), 0, 0, 1, 0)
        value += tree.n_living * safe_log(timeline.sampling)
        value += _log_passing(timeline, tree, origin_age)
        if self.condition != "none":
            value -= total(self._log_condition(place), 0, 0, 0, 1)
        youngest, oldest = self.origins(tree)
        possible = (origin_age >= youngest) & (origin_age <= oldest)
        return living.requiring(possible).log_probability(value + self.log_constant(tree))

    def _log_condition(self, place: FossilPlace) -> TensorVariable:
        """Where it cannot be met, the tree's own terms make it impossible, and this is finite."""
        of_any, of_living, of_either = self.at_origin
        sampled = place.state.sampled
        if of_any:
            return of_any * pt.log(sampled + SMALLEST)
        log_living = place.living.log_survival
        value = of_living * pt.switch(log_living > 1e-20 * LOG_ZERO, log_living, 0.0)
        if of_either:
            value += pt.log(pt.maximum(2 * sampled - pt.exp(log_living), 0.0) + SMALLEST)
        return value


def _log_passing(timeline: FossilTimeline, tree: FossilTree, origin_age: Any) -> TensorVariable:
    """The log chance that the tree's lineages pass the mass extinctions that they cross."""
    if timeline.living.n_epochs == 1:
        return pt.constant(np.float64(0))
    starts = timeline.living.starts
    crossing = pt.zeros_like(starts) + tree.n_living
    for ages, sign in (tree.fossil_ages, 1), (tree.ages, -1):
        if len(ages):
            crossing += sign * pt.searchsorted(ages, starts.ravel(), "right").reshape(starts.shape)
    crossing = pt.switch(starts < origin_age[..., None], crossing, 0.0)
    return (crossing * timeline.log_survival).sum(axis=-1)
