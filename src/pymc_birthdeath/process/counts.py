"""The number of species: its distribution, and its expectation now and through time."""

from typing import get_args

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .conditions import Condition, CountCondition
from .logspace import LOG_ZERO, log_add, safe_log
from .parameters import check_option
from .timeline import Place


def log_count_probability(
    origin: Place, count: TensorVariable, founders: int, condition: CountCondition
) -> TensorVariable:
    """ln P(N = count).

    Given survival each founder leaves a geometric number of species, (1 - G) G^(n - 1). Without
    that condition, any of the founders may leave none.
    """
    check_option(condition, "condition", get_args(CountCondition))

    def from_survivors(survivors: int) -> TensorVariable:
        splits = count - survivors
        ways = safe_log(count - 1.0) if survivors == 2 else 0.0
        value = ways - survivors * origin.log_f + pt.switch(splits > 0, splits * origin.log_g, 0.0)
        return pt.switch(splits >= 0, value, LOG_ZERO)

    if condition == "survival":
        value = from_survivors(founders)
    else:
        value = origin.log_survival + from_survivors(1)
        if founders == 2:
            one = pt.log(pt.constant(2.0, dtype="float64")) + origin.log_extinction + value
            value = log_add(one, 2 * origin.log_survival + from_survivors(2))
        value = pt.switch(pt.eq(count, 0), founders * origin.log_extinction, value)
    return pt.switch(pt.eq(count % 1, 0), value, LOG_ZERO)


def expected_lineages(
    place: Place,
    origin: Place,
    founders: int,
    condition: Condition,
    n_tips: TensorVariable | None = None,
) -> TensorVariable:
    """The expected number of lineages, just older than `place`, that have sampled descendants.

    A surviving founder leaves a geometric number of them, with mean F(origin) / F(place).
    """
    if n_tips is not None:
        return founders - (n_tips - founders) * pt.expm1(place.log_g - origin.log_g)
    log_tips = origin.log_f if condition == "survival" else origin.log_growth
    return founders * pt.exp(log_tips - place.log_f)
