"""What the distributions share: a random variable whose inputs are a lowered process."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import pytensor
from pymc import Model
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, maybe_resize, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from .._support.compat import inner_graph
from .._support.pytensor_internals import set_inner_function
from ..likelihood.base import Density, Inputs
from ..likelihood.origin import NO_ORIGIN
from ..likelihood.term import Term
from ..process.abrupt import mark_abrupt
from ..process.conditions import Condition
from ..process.core import Process
from ..process.parameters import POSITIVE, UNCOMPILED, Parameter, as_parameter, known_value
from ..process.recorded import Recorded, record_of
from ..process.timeline import Timeline

Groups = tuple[tuple[str, int], ...]

_require_valid = CheckAndRaise(
    ValueError,
    "Cannot draw from a birth-death process with a parameter out of range: a negative rate or age, "
    "or a probability outside (0, 1]. Use priors that keep to the range.",
)


class ProcessVariable(SymbolicRandomVariable):
    """A random variable of a timeline, an origin age, and any further parameters.

    Its inputs are the tensors of `Inputs`. `options` holds the choices that are not numbers.
    """

    extended_signature = f"[rng],[size],{Timeline.SIGNATURE},()->[rng],()"
    options: Any = None

    @property
    def density(self) -> Density:
        return self.options

    @property
    def groups(self) -> Groups:
        return getattr(self.options, "groups", ())

    @classmethod
    def signature_for(cls, options: Any) -> str:
        return cls.extended_signature

    @classmethod
    def draw(
        cls, rng: Variable, size: TensorVariable, options: Any, inputs: Inputs
    ) -> tuple[Variable, TensorVariable]:
        """Build the next generator and the draws."""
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
        inputs = name_inputs(inner, getattr(options, "groups", ()))
        next_rng, draws = cls.draw(rng, size, options, inputs)
        draws = _require_valid(draws, inputs.timeline.valid.all())
        signature = cls.signature_for(options)
        op = cls([rng, size, *inner], [next_rng, draws], extended_signature=signature)
        op.options = options
        return op

    def make_thunk(self, *args: Any, **kwargs: Any) -> Any:
        """Skip compiling in an unoptimised graph, as when `model_to_graphviz` asks for a shape."""
        inputs, outputs = inner_graph(self)
        function = pytensor.function(inputs, outputs, mode=UNCOMPILED, on_unused_input="ignore")
        set_inner_function(self, function)
        return super().make_thunk(*args, **kwargs)

    def support_shape(self, inputs: Inputs) -> tuple[TensorVariable, ...]:
        """The shape of one draw."""
        return ()

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """State the shape. Inferring it from the graph of the draws is slower than the density."""
        [node] = (x for x in arguments if isinstance(x, Apply))
        _, size, *parameters = node.inputs
        batch = (size[axis] for axis in range(size.type.shape[0]))
        return [None, (*batch, *self.support_shape(name_inputs(parameters, self.groups)))]

    def rebuild_rv(self, *parameters: TensorVariable, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*parameters, options=self.options, **kwargs)


@lru_cache(maxsize=64)
def _shared_op(build: Callable, options: Any, types: tuple, size: tuple) -> Any:
    """Build one operation for similar clades. Its draws take most of a variable's time."""
    return build(options, types, normalize_size_param(size))


@_logprob.register(ProcessVariable)
def _logp(
    op: ProcessVariable, values: Any, rng: Any, size: TensorVariable, *parameters: Any, **_: Any
) -> TensorVariable:
    [value] = values
    inputs = checked_inputs(op.density, parameters, value, op.groups)
    return maybe_resize(op.density.log_density(inputs, value), size)


def lowered(process: Process, origin_age: Parameter | None) -> Inputs:
    """Check the arguments of a distribution that takes only a timeline, and give its inputs."""
    if origin_age is None:
        raise ValueError(NO_ORIGIN)
    origin = as_parameter(origin_age, "origin_age", POSITIVE)
    process.check_against(None, origin)
    return Inputs(process.timeline(origin), origin)


def parameters_from(
    process: Process, inputs: Inputs, condition: Condition = "tips"
) -> list[TensorVariable]:
    """List the inputs as a variable's parameters, with a record of their process and trees."""
    *tensors, valid = inputs.timeline.tensors
    origin = inputs.origin_age
    if condition == "none" and process.mass_extinctions is not None:
        origin = mark_abrupt(origin)  # The chance of a sample jumps as the origin passes an event.
    valid = Recorded(process.recipe, trees=tuple(inputs.trees)).record(valid, origin)
    return [*tensors, valid, origin, *(x for group in inputs.further.values() for x in group)]


def name_inputs(parameters: Sequence[TensorVariable], groups: Groups = ()) -> Inputs:
    """The reverse of `parameters_from`. `groups` has the name and the size of each further one."""
    ends, speciation, extinction, log_kept, valid, origin_age, *rest = parameters
    record, further = record_of(valid), iter(rest)
    return Inputs(
        Timeline(ends, speciation, extinction, log_kept, record.inputs[0] if record else valid),
        origin_age,
        {name: tuple(islice(further, size)) for name, size in groups},
        record.op.trees if record else (),
    )


def checked_inputs(
    density: Density, parameters: Sequence[TensorVariable], values: Any, groups: Groups = ()
) -> Inputs:
    """Name the parameters. Data that have changed get the checks that the first ones had.

    They change by `pm.set_data`, and in a copy of the model, as by `pm.do`.
    """
    inputs, record = name_inputs(parameters, groups), _record_among(parameters)

    def check(process: Process) -> Inputs:
        origin = as_parameter(inputs.origin_age, "origin_age", POSITIVE)
        density.recheck(process, given := replace(inputs, origin_age=origin), values)
        # Lowering also checks the span of a covariate.
        cuts = process.new_cuts(origin, inputs.timeline.ends)
        found = density.lower_again(given, process, cuts)
        if not process.has_functions:
            return inputs
        timeline = found.timeline.requiring(inputs.timeline.valid)
        return replace(found, timeline=timeline, origin_age=inputs.origin_age)

    return (record and record.op.recheck(record, check)) or inputs


def term_of_variable(model: Model, variable: TensorVariable) -> Term:
    """The term of a model's variable, whose process is made of that model's own variables."""
    op, (_, _, *parameters) = variable.owner.op, variable.owner.inputs
    inputs, record = name_inputs(parameters, op.groups), _record_among(parameters)
    assert record is not None
    values = model.rvs_to_values[variable] if variable in model.observed_RVs else variable
    process = record.op.process(record)
    lower = partial(checked_inputs, op.density, parameters, values, op.groups)
    return Term(variable.name, process, op.density, inputs.origin_age, values, inputs.trees, lower)


def _record_among(parameters: Sequence[TensorVariable]) -> Apply | None:
    return next(filter(None, map(record_of, parameters)), None)


def in_double_precision() -> Any:
    """A context in which PyMC leaves observed ages as they are, whatever its `floatX`."""
    return pytensor.config.change_flags(floatX="float64")


def is_meant(batch: bool, arguments: dict[str, Any]) -> bool:
    """Whether a batch is meant. Its axis must be among any `dims` or `shape` that are given."""
    axes = (arguments.get(name) for name in ("dims", "shape"))
    return batch or any(x is not None for x in axes)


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
