"""The distribution of the number of species."""

from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete, _support_point
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from .._support.compat import draw_with
from ..birth_death import BirthDeath
from ..likelihood.base import Density, Inputs
from ..likelihood.kinds import is_tree
from ..likelihood.living.likelihood import as_tree
from ..likelihood.origin import broadcast_observed, origin_from
from ..process import counts
from ..process.conditions import CountCondition, Start, count_founders
from ..process.core import as_process
from ..process.parameters import COUNT, Parameter, check_option, known_value
from .base import ProcessVariable, is_meant, lowered, name_inputs, parameters_from
from .repeats import SIZE, check_repeats

# Draws stop here, so that those of two founders still add up within an int64.
_MOST_SPECIES = 1e18


@dataclass(frozen=True)
class CountOptions(Density):
    founders: int
    condition: CountCondition

    def expression(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        origin, numbers = inputs.timeline.at(inputs.origin_age), values.astype("float64")
        value = counts.log_count_probability(origin, numbers, self.founders, self.condition)
        return inputs.timeline.log_probability(value)

    def given(self, inputs: Inputs, value: Any) -> dict[str, Any]:
        return {"start": "crown" if self.founders == 2 else "stem", "condition": self.condition}


class TipCountVariable(ProcessVariable):
    name = "TipCount"
    _print_name = ("TipCount", "\\operatorname{TipCount}")

    @classmethod
    def draw(
        cls, rng: Variable, size: TensorVariable, options: CountOptions, inputs: Inputs
    ) -> tuple[Variable, TensorVariable]:
        origin = inputs.timeline.at(inputs.origin_age)
        rng, waits = draw_with(pt.random.exponential, size=(2, options.founders, *size), rng=rng)
        decay = pt.maximum(-origin.log_g, 1e-100)
        species = pt.minimum(1 + pt.floor(waits[0] / decay), _MOST_SPECIES).astype("int64")
        if options.condition == "none":
            species *= waits[1] >= -origin.log_survival
        return rng, species.sum(axis=0)


@_support_point.register(TipCountVariable)
def _mean_given_survival(
    op: TipCountVariable, rv: TensorVariable, rng: Any, size: TensorVariable, *parameters: Any
) -> TensorVariable:
    inputs = name_inputs(parameters)
    each = pt.minimum(pt.exp(inputs.timeline.at(inputs.origin_age).log_f), _MOST_SPECIES)
    return pt.full(size, pt.floor(op.options.founders * each))


class TipCount(Discrete):
    r"""The number of sampled living species in a clade of known age T.

    Given survival, :math:`P(n) = G(T)^{n-1} / F(T)` from the stem and
    :math:`(n - 1) G(T)^{n-2} / F(T)^2` from the crown. Under diversified or clade sampling it is
    the number of all living species. Draws are capped at :math:`10^{18}` for each founding lineage.

    `ReconstructedTree` already counts its tips unless ``condition="tips"``, so observe both for
    one clade only with that condition.

    Parameters
    ----------
    name : str
    process : BirthDeath
    origin_age : scalar or array, optional
        The crown or stem age, where no observed tree gives it.
    start : {"crown", "stem"}
    condition : {"survival", "none"}
        Given that every founding lineage has sampled descendants, or given nothing, so that the
        count may be 0.
    observed : int, array or DatedTree, optional
    batch : bool
        Say that one clade is meant to count more than once, as for each of a batch of processes.

    Examples
    --------
    >>> with pm.Model():
    ...     process = bd.BirthDeath(speciation=pm.LogNormal("speciation", -2, 1))
    ...     families = bd.TipCount(
    ...         "richness", process, origin_age=[30, 45, 52], start="stem", observed=[12, 140, 85]
    ...     )
    """

    rv_type = TipCountVariable
    rv_op = TipCountVariable.rv_op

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
        if is_tree(tree := observed):
            observed, checked = as_tree(observed), as_process(process)
            origin_age = origin_from([observed], start, origin_age)
            tips = broadcast_observed(
                np.array(float(observed.n_tips)), checked, origin_age, is_meant(batch, kwargs)
            )
            observed = known_value(checked.scheme._n_species(pt.constant(tips)) + 0 * tips)
            if observed is None:
                raise ValueError("The number of species is a variable, so it cannot be observed.")
        if observed is not None and not isinstance(observed, Variable):
            numbers = np.asarray(observed, dtype=np.float64)
            COUNT.check(numbers[~np.isnan(numbers)], "An observed number of species")
        kwargs.update(start=start, observed=observed, origin_age=origin_age)
        variable = super().__new__(cls, name, process, **kwargs)
        if is_tree(tree) and not batch:
            check_repeats(variable, [tree], {SIZE})
        return variable

    @classmethod
    def dist(
        cls,
        process: BirthDeath,
        *,
        origin_age: Parameter | None = None,
        start: Start = "crown",
        condition: CountCondition = "survival",
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model, for `pm.draw` and `pm.logp`.

        Examples
        --------
        >>> count = bd.TipCount.dist(bd.BirthDeath(1.0, 0.6), origin_age=2.0)
        >>> print(pm.logp(count, 4).eval().round(4))
        -2.2706
        """
        check_option(condition, "condition", get_args(CountCondition))
        checked = as_process(process)
        parameters = parameters_from(checked, lowered(checked, origin_age), condition)
        options = CountOptions(count_founders(start), condition)
        return super().dist(parameters, options=options, **kwargs)
