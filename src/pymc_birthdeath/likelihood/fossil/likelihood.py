"""The likelihood of a dated tree with fossils."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.conditions import Condition, condition_for
from ...process.core import Process
from ...process.fossil_timeline import FossilPlace, FossilTimeline
from ...process.logspace import LOG_ZERO, SMALLEST, safe_log
from ...process.parameters import present_value
from ...process.shapes import concatenate, leading_axis
from ...process.steps import Steps
from ...trees import FossilTree, saved
from ...trees.errors import plural
from ..base import Inputs, Likelihood, UnsupportedError, Words
from . import checks
from .loop import FossilLoop
from .panels import on_panels, suits_panels
from .replicates import predict
from .table import fossil_table

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws

# Predicted trees are grown in full. Those of a report have about this many samples in all.
_PREDICTED_SAMPLES, _FEWEST_PREDICTED = 1_000_000, 50


@dataclass(frozen=True)
class FossilLikelihood(Likelihood):
    """The likelihood of the ages of the branchings, the fossil tips and the sampled ancestors.

    `fossils` has the numbers of the last two. Its further inputs are the `FossilTimeline.tensors`
    as "fossils", any "steps", and an empty group "panels" if smooth rates may take the loop.
    """

    fossils: Any = (0, 0)

    kind, tree_type = "fossil", FossilTree
    words = Words(
        "the models of extinction and fossilization", "where the fossils leave any", ("fossils",)
    )
    to_arrays, from_arrays = staticmethod(saved.to_arrays), staticmethod(saved.from_arrays)
    predict = staticmethod(predict)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fossils", tuple(self.fossils))

    @classmethod
    def for_tree(cls, tree: FossilTree, **options: Any) -> Self:
        return cls(**options, fossils=(tree.fossil_ages.size, tree.ancestor_ages.size))

    @staticmethod
    def checked_condition(condition: Condition) -> Condition:
        return condition_for(condition, with_fossils=True)

    @staticmethod
    def values(tree: FossilTree) -> NDArray:
        return tree._all_ages

    def tree_from(self, values: NDArray, stem_age: float | None = None) -> FossilTree:
        """A tree with no branching must have some stem age, and is given one."""
        cuts = len(values) - np.cumsum(self.fossils[::-1])[::-1]
        splits, tips, ancestors = np.split(values, cuts)
        if stem_age is None and not len(splits):
            stem_age = values.max(initial=0.0) + 1
        return FossilTree(splits, fossil_ages=tips, ancestor_ages=ancestors, stem_age=stem_age)

    def samples(self, n_tips: int) -> str:
        tips, ancestors = self.fossils
        return (
            f"{plural(n_tips - tips, 'living tip')}, {plural(tips, 'fossil tip')} and "
            f"{plural(ancestors, 'sampled ancestor')}"
        )

    def check(self, process: Process, tree: Any, origin_age: TensorVariable, fit: bool) -> None:
        checks.check(process, tree, self, origin_age, fit)

    def lower(self, process: Process, origin_age: TensorVariable, cuts: Any = None) -> Inputs:
        timeline, steps = process.fossil_timeline(origin_age, cuts), Steps.of(process, True)
        inputs = Inputs(timeline.living, origin_age, {"fossils": timeline.tensors})
        panels = () if suits_panels(process) else None
        return inputs.adding(steps=steps and steps.tensors, panels=panels)

    def log_density(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        tree, origin = self._tree(inputs, values), inputs.origin_age
        if (steps := inputs.steps) and steps.is_single and not origin.ndim:
            table = pt.constant(fossil_table(self, tree, steps.known_ends()))
            return FossilLoop.from_table(table, origin, steps, (self, tree))
        timeline = FossilTimeline(inputs.timeline, *inputs.further["fossils"])
        is_single = not (inputs.timeline.batch_ndim or origin.ndim)
        if "panels" in inputs.further and timeline.smooth and is_single:
            return on_panels(self, tree, origin, timeline)
        return self.log(timeline, tree, origin)

    def expression(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        timeline = FossilTimeline(inputs.timeline, *inputs.further["fossils"])
        return self.log(timeline, self._tree(inputs, values), inputs.origin_age)

    def _tree(self, inputs: Inputs, values: TensorVariable) -> FossilTree:
        return self.observed_tree(inputs.trees, present_value(values))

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
        """Build the log density, summed over every age."""
        living, groups = timeline.living, [self.below_origin(tree.ages), *tree._arrays[1:]]
        batch_ndim = max(living.batch_ndim, origin_age.ndim)
        # All ages go through one copy of the expressions, each kind with weights of its own.
        points = concatenate([pt.constant(np.concatenate(groups)), origin_age[..., None]])
        place = timeline.at(leading_axis(points, batch_ndim))
        state, removal = place.state, place.rate(timeline.removal)

        def total(term: TensorVariable, *weights: float) -> TensorVariable:
            """Sum a term, with weights for the branchings, tips, ancestors and origin."""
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
        """The log chance of the condition. It stays finite where the tree itself is impossible."""
        of_any, of_living, of_either = self.at_origin
        sampled = place.state.sampled
        if of_any:
            return of_any * pt.log(sampled + SMALLEST)
        log_living = place.living.log_survival
        value = of_living * pt.switch(log_living > 1e-20 * LOG_ZERO, log_living, 0.0)
        if of_either:
            value += pt.log(pt.maximum(2 * sampled - pt.exp(log_living), 0.0) + SMALLEST)
        return value

    @staticmethod
    def prior_scales(tree: Any, origin_age: float, sampling: Any) -> tuple[float, float]:
        """Fossil tips count as species. The rate is that of one more fossil on all branches."""
        length = tree.ages.sum() + origin_age - tree.fossil_ages.sum()
        n_species = max(tree.n_living / (sampling or 1) + len(tree.fossil_ages), 2)
        return n_species, (tree.n_fossils + 1) / length

    def tables(self, process: Process, tree: Any, ends: NDArray | None) -> dict[str, NDArray]:
        """Smooth rates have none: their panels are cut at the tree's ages."""
        return {"loop": fossil_table(self, tree, ends)} if Steps.of(process, True) else {}

    def from_tables(self, inputs: Inputs, tables: Mapping[str, TensorVariable]) -> TensorVariable:
        assert inputs.steps is not None
        return FossilLoop.from_table(tables["loop"], inputs.origin_age, inputs.steps)

    def independent_nodes(self, drawn: "ProcessDraws") -> NDArray:
        raise UnsupportedError(
            "A node cannot be left out of a tree with fossils: their ages are not independent, "
            "since every fossil needs a lineage that is older. Compare models with bd.compare."
        )

    def n_to_predict(self, n_tips: int, most: int) -> int:
        number = _PREDICTED_SAMPLES // (n_tips + self.fossils[1])
        return int(np.clip(number, _FEWEST_PREDICTED, most))

    def lineages(self, drawn: "ProcessDraws") -> list[FossilTree]:
        return [drawn.tree()]

    def node_ages(self, tree: FossilTree) -> NDArray | None:
        return tree.ages if tree.n_living else None

    def cautions(self, drawn: Callable[[], "ProcessDraws"]) -> list[str]:
        return checks.ties_beside_events(drawn())

    def what_fossils_tell(self, drawn: "ProcessDraws") -> str:
        return checks.what_fossils_tell(drawn, lacks_ancestors=not self.fossils[1])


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
