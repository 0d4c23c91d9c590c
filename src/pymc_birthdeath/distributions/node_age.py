"""The distribution of one node's age."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import Interval, _default_transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from .._support.compat import draw_with
from ..birth_death import BirthDeath
from ..likelihood.base import Density, Inputs
from ..likelihood.kinds import is_tree
from ..likelihood.living.likelihood import as_tree
from ..likelihood.origin import broadcast_observed, origin_from
from ..process import node_ages
from ..process.conditions import Start, count_founders
from ..process.core import as_process
from ..process.parameters import Parameter
from ..process.sampling import Scheme
from .base import (
    ProcessVariable,
    checked_inputs,
    in_double_precision,
    is_meant,
    lowered,
    name_inputs,
    parameters_from,
)
from .repeats import AGES, check_repeats


class _NodeAgeDensity(Density):
    def expression(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        value = node_ages.log_density(inputs.timeline, values, inputs.origin_age)
        return inputs.timeline.log_probability(value)


class NodeAgeVariable(ProcessVariable):
    name, density = "NodeAge", _NodeAgeDensity()
    _print_name = ("NodeAge", "\\operatorname{NodeAge}")

    @classmethod
    def draw(
        cls, rng: Variable, size: TensorVariable, options: None, inputs: Inputs
    ) -> tuple[Variable, TensorVariable]:
        rng, level = draw_with(pt.random.uniform, size=size, rng=rng)
        return rng, _quantile(level, inputs)


@_default_transform.register(NodeAgeVariable)
def _between_present_and_origin(op: NodeAgeVariable, rv: TensorVariable) -> Interval:
    return Interval(bounds_fn=_bounds)


def _bounds(*inputs: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    return pt.constant(0.0), inputs[-1]


class NodeAge(Continuous):
    r"""The age of one node below the origin T, with CDF :math:`G(a) / G(T)`.

    Given the origin and the number of tips, node ages are independent. Observing a tree here gives
    the same posterior as `ReconstructedTree` with ``condition="tips"``, but one log-likelihood
    term for each node, which is what leave-one-out cross-validation needs.

    Parameters
    ----------
    name : str
    process : BirthDeath
        With uniform sampling; under the other schemes the ages are not independent.
    observed : DatedTree or array, optional
        A tree gives its origin and the ages below it, ascending: n - 2 from the crown and n - 1
        from the stem. A batch of processes then adds axes after that of the nodes.
    start : {"crown", "stem"}
        Which origin of an observed tree to use.
    origin_age : scalar, optional
        The age T, where no observed tree gives it.
    batch : bool
        Say that one clade is meant to count more than once, as for each of a batch of processes.

    Examples
    --------
    >>> age = bd.NodeAge.dist(bd.BirthDeath(2.0, 1.5), origin_age=5.0)
    >>> print(pm.icdf(age, 0.5).eval().round(3))
    0.429
    """

    rv_type = NodeAgeVariable
    rv_op = NodeAgeVariable.rv_op

    def __new__(
        cls,
        name: str,
        process: BirthDeath,
        *,
        start: Start = "crown",
        observed: Any = None,
        origin_age: Parameter | None = None,
        batch: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        founders, tree = count_founders(start), observed
        if is_tree(observed):
            observed = as_tree(observed)
            origin_age = origin_from([observed], start, origin_age)
            ages = observed.ages[: observed.n_tips - founders]
            meant = is_meant(batch, kwargs)
            members = broadcast_observed(np.zeros(()), as_process(process), origin_age, meant)
            observed = np.add.outer(ages, members)
        kwargs.update(observed=observed, origin_age=origin_age)
        with in_double_precision():
            variable = super().__new__(cls, name, process, **kwargs)
        if is_tree(tree) and not batch:
            check_repeats(variable, [tree], {AGES})
        return variable

    @classmethod
    def dist(
        cls, process: BirthDeath, *, origin_age: Parameter | None = None, **kwargs: Any
    ) -> TensorVariable:
        """The distribution outside a model, for `pm.draw`, `pm.logp`, `pm.logcdf` and `pm.icdf`.

        Examples
        --------
        >>> age = bd.NodeAge.dist(bd.BirthDeath(1.0, 0.6), origin_age=2.0)
        >>> print(pm.logcdf(age, 1.0).eval().round(4))
        -0.3127
        """
        checked = as_process(process)
        parameters = parameters_from(checked, lowered(checked, origin_age))
        if isinstance(process.sampling, Scheme):
            raise ValueError(
                f"NodeAge needs uniform sampling: under {process.sampling} the likelihood is not "
                "a product over the nodes. Use ReconstructedTree."
            )
        return super().dist(parameters, **kwargs)

    @staticmethod
    def support_point(
        rv: TensorVariable, size: TensorVariable, *parameters: TensorVariable
    ) -> TensorVariable:
        return pt.full(size, NodeAge.icdf(pt.constant(np.float64(0.5)), *parameters))

    @staticmethod
    def logp(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        density = NodeAgeVariable.density
        return density.log_density(checked_inputs(density, parameters, value), value)

    @staticmethod
    def logcdf(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        timeline = (inputs := name_inputs(parameters)).timeline
        return timeline.log_probability(node_ages.log_cdf(timeline, value, inputs.origin_age))

    @staticmethod
    def icdf(value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        return _quantile(pt.as_tensor_variable(value).astype("float64"), name_inputs(parameters))


def _quantile(level: TensorVariable, inputs: Inputs) -> TensorVariable:
    value = node_ages.quantile(inputs.timeline, level, inputs.origin_age)
    return inputs.timeline.where_valid(value, np.nan)
