"""The distribution of a tree with fossils, which `ReconstructedTree` gives for one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from ..compat import draw_with
from ..process.abrupt import mark_abrupt
from ..process.birth_death import BirthDeath, as_process
from ..process.conditions import USUAL, Condition, Of, Start
from ..process.fossil_density import FossilDensity
from ..process.fossil_timeline import FossilTimeline
from ..process.parameters import POSITIVE, Parameter, as_parameter, present_value
from ..process.recorded import record_of
from ..process.stepwise import fossil_op
from ..process.stepwise.fossil_op import FossilSteps
from ..process.stepwise.fossil_panels import fossil_log_density
from ..process.timeline import Timeline
from ..trees import FossilTree
from ..trees.fossil_tree import fossil_counts, tree_from
from .base import Parts, ProcessVariable, origin_from, split, steps_signature

NO_DRAWS = (
    "PyMC cannot draw a tree with fossils, since its numbers of tips and ancestors vary. Leave the "
    "tree out of var_names. bd.predictive_check predicts such trees, and bd.simulate makes them."
)

_N_TENSORS = len(FossilTimeline.CORE_AXES)


@dataclass(frozen=True)
class FossilOptions:
    density: FossilDensity
    n_ages: int
    steps_signature: str
    suits_panels: bool


class FossilTreeVariable(ProcessVariable):
    """Its further parameters are the `FossilTimeline.tensors`, and any `FossilSteps`."""

    name = "ReconstructedTree"
    # PyMC 5 reads the number of axes of a draw from the class, not from the instance.
    extended_signature = (
        f"[rng],[size],{Timeline.SIGNATURE},(),{FossilTimeline.SIGNATURE}->[rng],(n)"
    )
    _print_name = ("ReconstructedTree", "\\operatorname{ReconstructedTree}")

    @classmethod
    def signature_for(cls, options: FossilOptions) -> str:
        return cls.extended_signature.replace("->", f"{options.steps_signature}->")

    def support_shape(self, parts: Parts) -> tuple[TensorVariable, ...]:
        return (pt.constant(np.int64(self.options.n_ages)),)

    @classmethod
    def draw(
        cls, rng: Variable, size: TensorVariable, options: FossilOptions, *_: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        rng, values = draw_with(pt.random.uniform, np.zeros(options.n_ages), 1.0, rng=rng)
        return rng, CheckAndRaise(NotImplementedError, NO_DRAWS)(values, (values < 0).any())

    def steps(self, parts: Parts) -> FossilSteps | None:  # type: ignore[override]
        fields = parts.further[_N_TENSORS:]
        return FossilSteps(*fields) if fields else None


def timeline_of(parts: Parts) -> FossilTimeline:
    return FossilTimeline(parts.timeline, *parts.further[:_N_TENSORS])


def checked_timeline(density: FossilDensity, tree: FossilTree, parameters: Any) -> FossilTimeline:
    """As `checked_parts`: data that have changed get the checks that the first ones had."""
    parts, record = split(parameters), record_of(parameters[4])

    def check(process: BirthDeath) -> FossilTimeline | None:
        origin = as_parameter(parts.origin_age, "origin_age", POSITIVE)
        process._check_fossils(tree, density, origin)
        timeline = process._fossil_timeline(origin, process._new_cuts(origin, parts.timeline.ends))
        return timeline.requiring(parts.timeline.valid) if process._has_functions else None

    return (record and record.op.recheck(record, check)) or timeline_of(parts)


def observed_tree(density: FossilDensity, values: TensorVariable) -> FossilTree:
    """The tree of a variable's value. Its stem age is only a stand-in for the model's."""
    if (ages := present_value(values)) is None or ages.ndim > 1:
        raise ValueError("A tree with fossils must be observed as one FossilTree.")
    tree = tree_from(ages, density.fossils, stem_age=ages.max(initial=0.0) + 1)
    assert isinstance(tree, FossilTree)
    return tree


@_logprob.register(FossilTreeVariable)
def _logp(
    op: FossilTreeVariable, values: Any, rng: Variable, size: Any, *parameters: Any, **_: Any
) -> TensorVariable:
    density, parts = op.options.density, split(parameters)
    tree = observed_tree(density, values[0])
    timeline = checked_timeline(density, tree, parameters)
    value = fossil_op.log_density(density, tree, parts.origin_age, op.steps(parts))
    if value is None:
        value = fossil_log_density(
            density, tree, parts.origin_age, timeline, op.options.suits_panels
        )
    return value


class ObservedFossils(Continuous):
    """Its value has the ages of the branchings, of the fossil tips and of the ancestors."""

    rv_type = FossilTreeVariable
    rv_op = FossilTreeVariable.rv_op

    @classmethod
    def dist(
        cls,
        process: BirthDeath,
        tree: FossilTree,
        *,
        start: Start,
        origin_age: Parameter | None,
        condition: Condition = USUAL,
        of: Of = "ages",
        compress: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        density = FossilDensity(start, condition, of, bool(compress), fossil_counts(tree))
        origin = as_parameter(origin_from([tree], start, origin_age), "origin_age", POSITIVE)
        as_process(process)._check_fossils(tree, density, origin)
        timeline, steps = process._fossil_timeline(origin), process._fossil_steps or ()
        if timeline.living.batch_ndim or origin.ndim:
            raise ValueError(
                "A parameter is an array, and a tree with fossils takes one process, not a batch. "
                "For a rate that changes with age, use bd.Piecewise(values, shift_ages). For one "
                "of several clades, index the array."
            )
        if density.condition == "none" and process.mass_extinctions is not None:
            origin = mark_abrupt(origin)  # The chance of a sample jumps as it passes an event.
        *tensors, valid = timeline.living.tensors
        parameters = [*tensors, process._recorded(valid, origin), origin, *timeline.tensors, *steps]
        options = FossilOptions(
            density, len(tree._all_ages), steps_signature(steps), process._suits_panels
        )
        return super().dist(parameters, options=options, **kwargs)
