"""A mark on unknown event ages that keeps gradient-based samplers away from them.

The density of a tree jumps whenever an abrupt event passes a node. The gradient does not see the
jumps, so a sampler that follows it gives a wrong posterior.
"""

from functools import cache
from importlib import import_module
from typing import Any, Self

from pytensor.compile.mode import optdb
from pytensor.compile.ops import TypeCastingOp
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._support.compat import WithPullback
from .parameters import known_value

ADVICE = (
    "The density of a tree jumps when an abrupt rate shift or mass extinction passes a node, so "
    "a sampler that uses only gradients would give a wrong posterior for its age. Either call "
    "pm.sample() without `nuts_sampler` or `step`, which samples the ages by jumps and the rest "
    "by NUTS, or give the event a `duration`, so that NUTS can sample everything, or fix its age."
)


class OffersStep:
    """A base for operations that offer the sampler for events to `pm.sample` when they are made.

    Unpickling a model in a new process makes them too, and imports nothing else of the package.
    """

    def __new__(cls, *_: Any, **__: Any) -> Self:
        import_module("..sampling.step", __package__)
        return super().__new__(cls)


class AbruptAge(OffersStep, WithPullback, TypeCastingOp):
    """The identity, with no gradient.

    PyTensor's own `undefined_grad` would not do: it is a `ViewOp`, and those are stripped from
    the graph when a model is copied, as by `pm.do` and `pm.observe`.
    """

    def make_node(self, ages: Variable) -> Apply:
        return Apply(self, [ages], [ages.type()])

    def infer_shape(self, *arguments: Any) -> Any:
        return arguments[-1]

    def pullback(self, inputs: list[Variable], *_: Any) -> list[Variable]:
        return [grad_undefined(self, 0, inputs[0], ADVICE)]


def mark_abrupt(ages: TensorVariable) -> TensorVariable:
    """Mark ages as those of abrupt events, unless they are fixed."""
    if known_value(ages) is not None:
        return ages
    for variable in ancestors([ages]):
        variable.tag.sets_abrupt_age = True
    return AbruptAge()(ages)


def sets_abrupt_age(variable: Variable) -> bool:
    """Whether a marked age depends on this variable."""
    return getattr(variable.tag, "sets_abrupt_age", False)


@cache
def _teach_jax() -> None:
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    @jax.custom_jvp
    def identity(ages: Any) -> Any:
        return ages

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(ADVICE)

    jax_funcify.register(AbruptAge, lambda op, **_: identity)


@node_rewriter([AbruptAge])
def _before_jax(fgraph: Any, node: Apply) -> None:
    """JAX differentiates by itself, so it needs the mark too. This waits until JAX is in use."""
    _teach_jax()


optdb.register("birthdeath_abrupt_age", in2out(_before_jax), "jax", position=100)
