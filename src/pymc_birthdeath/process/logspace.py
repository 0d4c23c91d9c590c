"""Arithmetic on logarithms whose values and gradients stay finite.

``switch`` passes on a NaN gradient from the branch that it does not take, so every branch here is
given a harmless input where it is unused.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar import Switch
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from .._support.compat import WithPullback

# Stands for ln 0 inside a calculation, where -inf would turn gradients into NaN.
LOG_ZERO = np.float64(-1e100)

# Smaller numbers count as 0: the gradient of count * ln x, count / x, must not overflow.
SMALLEST = 1e-290

# The gradient of (e^x - 1) / x loses 1e-16 / x² to cancellation, and the series below omits
# x^5 / 840 from it. At 1e-2 both are at most 1e-12.
_SERIES_RADIUS = 1e-2


def safe_log(x: TensorVariable) -> TensorVariable:
    """ln x, or `LOG_ZERO` where x is not positive."""
    positive = x > SMALLEST
    return pt.switch(positive, pt.log(pt.switch(positive, x, 1.0)), LOG_ZERO)


def is_log_zero(x: TensorVariable) -> TensorVariable:
    """Whether x is a sum in which `LOG_ZERO` has a part."""
    return x < 1e-20 * LOG_ZERO


def log_add(a: TensorVariable, b: TensorVariable) -> TensorVariable:
    """ln(e^a + e^b)."""
    larger, smaller = pt.switch(a > b, a, b), pt.switch(a > b, b, a)
    # Not `pt.softplus`, which an uncompiled graph evaluates one element at a time.
    return larger + pt.log1p(pt.exp(smaller - larger))


def log_one_plus(log_scale: TensorVariable, factor: TensorVariable) -> TensorVariable:
    """ln(1 + e^log_scale factor), without the cost of the factor's logarithm."""
    large = log_scale > 0
    small = pt.exp(pt.switch(large, -log_scale, log_scale))
    rest = pt.switch(large, small + factor, 1 + small * factor)
    return pt.switch(large, log_scale, 0.0) + pt.log(rest)


def scaled_exprel(x: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """(e^x - 1) / x as e^log_scale times a factor that is at most about 1."""
    small = pt.abs(x) < _SERIES_RADIUS
    near = pt.switch(small, x, 0.0)
    far = pt.switch(small, 1.0, pt.abs(x))
    series = 1 + near * (1 / 2 + near * (1 / 6 + near * (1 / 24 + near * (1 / 120 + near / 720))))
    log_scale = pt.switch(x < _SERIES_RADIUS, 0.0, x)
    return log_scale, pt.switch(small, series, (1 - pt.exp(-far)) / far)


def or_impossible(value: TensorVariable, possible: TensorVariable) -> TensorVariable:
    """A log density as PyMC expects it: -inf if it is not possible, or has `LOG_ZERO` in it."""
    return _switch_value(possible & ~is_log_zero(value), value, np.float64(-np.inf))


class _SwitchValue(WithPullback, Switch):
    """A switch that always has the gradient of its first branch.

    The gradient of -inf means nothing. That of a plain switch must wait for the condition, and so
    for the whole sum over a tree. This one's is computed in the same loops as the value.
    """

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        condition, _, other = (x.zeros_like(dtype="float64") for x in inputs)
        return [condition, gradients[0], other]


_switch_value = Elemwise(_SwitchValue())
