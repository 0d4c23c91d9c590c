"""What the distributions share: a random variable whose inputs are a lowered process."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from ..compat import inner_graph
from ..process.abrupt import mark_abrupt
from ..process.birth_death import BirthDeath, as_process
from ..process.conditions import Condition, Start
from ..process.origin import origin_of, warn_of_batch
from ..process.parameters import (
    POSITIVE,
    UNCOMPILED,
    Domain,
    Parameter,
    as_parameter,
    current_shape,
    known_value,
    present_value,
)
from ..process.recorded import record_of
from ..process.stepwise.op import Steps
from ..process.timeline import Timeline
from ..pytensor_internals import set_inner_function
from ..trees.fossil_tree import Tree, all_ages

_require_valid = CheckAndRaise(
    ValueError,
    "Cannot draw from a birth-death process with a parameter out of range: a negative rate or age, "
    "or a probability outside (0, 1]. Use priors that keep to the range.",
)


class ProcessVariable(SymbolicRandomVariable):
    """A random variable of a timeline, an origin age, and any further parameters.

    Its inputs are those tensors. `options` holds the choices that are not numbers.
    """

    extended_signature = f"[rng],[size],{Timeline.SIGNATURE},()->[rng],()"
    options: Any = None

    @classmethod
    def signature_for(cls, options: Any) -> str:
        return cls.extended_signature

    @classmethod
    def draw(
        cls, rng: Variable, size: TensorVariable, options: Any, *parameters: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        """The next generator, and the draws."""
        raise NotImplementedError

    @classmethod
    def rv_op(
        cls, *parameters: TensorVariable, options: Any = None, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        signature = cls.signature_for(options)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        cores = signature.removeprefix("[rng],[size],(").partition(")->")[0].split("),(")
        ndims = [len(core.split(",")) if core else 0 for core in cores]
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=ndims)
        _check_batch(parameters, ndims, size)
        types = tuple(parameter.type for parameter in parameters)
        if (known := known_value(size)) is None:
            return cls._build(options, types, size)(rng, size, *parameters)
        return _shared_op(cls._build, options, types, tuple(known.tolist()))(rng, size, *parameters)

    @classmethod
    def _build(cls, options: Any, types: tuple, size: TensorVariable) -> "ProcessVariable":
        rng, inner = normalize_rng_param(None), [kind() for kind in types]
        next_rng, draws = cls.draw(rng, size, options, *inner)
        draws = _require_valid(draws, split(inner).timeline.valid.all())
        op = cls(
            [rng, size, *inner], [next_rng, draws], extended_signature=cls.signature_for(options)
        )
        op.options = options
        return op

    def make_thunk(self, *args: Any, **kwargs: Any) -> Any:
        """Skip compiling in an unoptimised graph, as when `model_to_graphviz` asks for a shape."""
        inputs, outputs = inner_graph(self)
        function = pytensor.function(inputs, outputs, mode=UNCOMPILED, on_unused_input="ignore")
        set_inner_function(self, function)
        return super().make_thunk(*args, **kwargs)

    def support_shape(self, parts: "Parts") -> tuple[TensorVariable, ...]:
        """The shape of one draw."""
        return ()

    def steps(self, parts: "Parts") -> Steps | None:
        return parts.steps

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Inferred through the graph of the draws, it would take longer than the density."""
        [node] = (x for x in arguments if isinstance(x, Apply))
        size = node.inputs[1]
        batch = (size[axis] for axis in range(size.type.shape[0]))
        return [None, (*batch, *self.support_shape(split(node.inputs[2:])))]

    def rebuild_rv(self, *parameters: TensorVariable, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*parameters, options=self.options, **kwargs)


@lru_cache(maxsize=64)
def _shared_op(build: Callable, options: Any, types: tuple, size: tuple) -> Any:
    """Most of the time that a variable takes goes on its draws, which similar clades share."""
    return build(options, types, normalize_size_param(size))


def lowered(
    process: BirthDeath,
    origin_age: Parameter | None,
    n_tips: int | None = None,
    condition: Condition = "tips",
) -> list[TensorVariable]:
    """The inputs that every `ProcessVariable` begins with, checked against each other."""
    if origin_age is None:
        raise ValueError("Give the age at which the process starts: observed=tree, or origin_age.")
    origin = as_parameter(origin_age, "origin_age", POSITIVE)
    as_process(process)._check_against(n_tips, origin)
    timeline = process._timeline(origin)
    if condition == "none" and process.mass_extinctions is not None:
        origin = mark_abrupt(origin)  # The chance of survival jumps as the origin passes an event.
    return [*timeline.tensors[:-1], process._recorded(timeline.valid, origin), origin]


class Parts(NamedTuple):
    """The parameters of a `ProcessVariable`. Only a tree has any `further` ones.

    For one of living species they are its number of tips, the tensors of its sampling scheme, and
    any `Steps`.
    """

    timeline: Timeline
    origin_age: TensorVariable
    further: Sequence[TensorVariable]

    @property
    def n_tips(self) -> TensorVariable:
        return self.further[0]

    @property
    def scheme_tensors(self) -> Sequence[TensorVariable]:
        return self.further[1 : len(self.further) - len(self.steps or ())]

    @property
    def steps(self) -> Steps | None:
        """The timeline's process again, as the compiled density takes it."""
        number = len(Steps._fields)
        return Steps(*self.further[-number:]) if len(self.further) > number else None


def steps_signature(steps: Sequence[TensorVariable]) -> str:
    """What they add to that of a variable."""
    return "".join(f",(s{index})" if x.ndim else ",()" for index, x in enumerate(steps))


def split(parameters: Sequence[TensorVariable]) -> Parts:
    """Name the inputs that follow the generator and the size."""
    record = record_of(parameters[4])
    valid = parameters[4] if record is None else record.inputs[0]
    return Parts(Timeline(*[*parameters[:4], valid]), parameters[5], parameters[6:])


def checked_parts(parameters: Sequence[TensorVariable]) -> Parts:
    """`split`, for the density. Data that have changed get the checks that the first ones had.

    They change by `pm.set_data`, and in a copy of the model, as by `pm.do`.
    """
    parts, record = split(parameters), record_of(parameters[4])

    def check(process: BirthDeath) -> Parts:
        origin = as_parameter(parts.origin_age, "origin_age", POSITIVE)
        n_tips = present_value(parts.n_tips) if parts.further else None
        process._check_against(None if n_tips is None else int(n_tips), origin)
        # Lowering also checks the span of a covariate.
        timeline = process._timeline(origin, process._new_cuts(origin, parts.timeline.ends))
        if not process._has_functions:
            return parts
        return parts._replace(timeline=timeline.requiring(parts.timeline.valid))

    return (record and record.op.recheck(record, check)) or parts


def process_of(variable: TensorVariable) -> BirthDeath:
    """The process of a model's variable, made of that model's own variables."""
    record = record_of(variable.owner.inputs[6])
    assert record is not None
    return record.op.recipe.process(record.inputs[2:])


def parts_of(variable: TensorVariable) -> Parts:
    """The parameters of a model's variable."""
    return split(variable.owner.inputs[2:])


def in_double_precision() -> Any:
    """A context in which PyMC leaves observed ages as they are, whatever its `floatX`."""
    return pytensor.config.change_flags(floatX="float64")


def origin_from(trees: Sequence[Tree], start: Start, origin_age: Parameter | None) -> Any:
    """The origin of each tree, where only a stem age may be given separately."""
    if origin_age is None:
        ages = [origin_of(tree, start) for tree in trees]
        return np.array(ages) if len(trees) > 1 else ages[0]
    if start != "stem":
        raise ValueError(
            "An observed tree gives the crown age itself. Leave out origin_age, or pass "
            "start='stem' if it is the stem age."
        )
    if not isinstance(origin_age, Variable):
        for tree, age in zip(trees, np.broadcast_to(origin_age, len(trees)), strict=True):
            tree.with_stem_age(age)  # Refuses a stem that is younger than the crown.
    elif len(trees) == 1:
        oldest = all_ages(trees[0]).max(initial=0.0)
        what = "crown age" if oldest in trees[0].ages else "age of the oldest fossil"
        older = Domain(f"at least the {what}, {oldest:g}", lambda x: x >= oldest)
        as_parameter(origin_age, "origin_age", older)
    return origin_age


def is_meant(batch: bool, arguments: dict[str, Any]) -> bool:
    """Whether a batch is meant. Its axis must be among any `dims` or `shape` that are given."""
    axes = (arguments.get(name) for name in ("dims", "shape"))
    return batch or any(x is not None for x in axes)


def broadcast_observed(
    observed: np.ndarray,
    process: BirthDeath,
    origin_age: Parameter,
    meant: bool,
    core_ndim: int = 0,
) -> np.ndarray:
    """Repeat an observation for each process of a batch, with a warning unless that is `meant`."""
    origin = as_parameter(origin_age, "origin_age", POSITIVE)
    if as_process(process)._steps and not process._scheme._is_batch and not origin.ndim:
        return np.array(observed)
    timeline = process._timeline(origin)
    n_species = process._scheme._n_species(pt.constant(2.0))
    batch = current_shape(timeline.batch_zeros + pt.zeros_like(n_species))
    try:
        shape = np.broadcast_shapes(observed.shape, batch + (1,) * core_ndim)
    except ValueError:
        raise ValueError(
            f"The parameters make a batch of processes of shape {batch}, which does not fit "
            f"observations of shape {observed.shape[: observed.ndim - core_ndim]}."
        ) from None
    if not meant:
        warn_of_batch(batch)
    return np.array(np.broadcast_to(observed, shape))


def _check_batch(
    parameters: Sequence[TensorVariable], ndims: Sequence[int], size: TensorVariable
) -> None:
    batch_ndim = max(x.ndim - ndim for x, ndim in zip(parameters, ndims, strict=True))
    if batch_ndim > size.type.shape[0]:
        raise ValueError(
            f"The parameters make a batch of processes with {batch_ndim} axes, but the shape, dims "
            f"or observed data leave {size.type.shape[0]} for it. For a rate that changes with "
            "age, use bd.Piecewise(values, shift_ages)."
        )
