"""The age of one node. Given the origin and the number of tips, node ages are independent."""

from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import truncated_graph_inputs
from pytensor.tensor import TensorVariable

from .logspace import LOG_ZERO, is_log_zero, log_add, safe_log
from .shapes import count_below
from .timeline import Place, Timeline

# One step of Newton's method then squares the 1e-9 that is left.
_BISECTIONS = 30


def log_density(timeline: Timeline, age: TensorVariable, origin: TensorVariable) -> TensorVariable:
    """ln[λ(a) P1(a) / G(origin)]."""
    place = timeline.at(pt.clip(age, 0.0, origin))
    value = place.log_speciation + place.log_single - timeline.at(origin).log_g
    impossible = (age < 0) | (age > origin) | is_log_zero(place.log_speciation)
    return pt.switch(impossible, LOG_ZERO, value)


def log_cdf(timeline: Timeline, age: TensorVariable, origin: TensorVariable) -> TensorVariable:
    """ln[G(a) / G(origin)]."""
    log_g = timeline.at(pt.clip(age, 0.0, origin)).log_g
    value = pt.minimum(log_g - timeline.at(origin).log_g, 0.0)
    return pt.switch(is_log_zero(log_g), LOG_ZERO, value)


def quantile(timeline: Timeline, level: TensorVariable, origin: TensorVariable) -> TensorVariable:
    """The age at which G(a) / G(origin) reaches the level. NaN if no speciation can happen."""
    end = timeline.at(origin)
    # F - 1 = G / (1 - G), where 1 - G = (1 - level) + level / F(origin) does not cancel.
    log_level = safe_log(level)
    target = log_level + end.log_g - log_add(safe_log(1 - level), log_level - end.log_f)

    index, log_gain = None, target
    if timeline.n_epochs > 1:
        reached = timeline.births.log_integral
        index = count_below(reached[..., 1:], target)
        before = Place(timeline, index, 0.0).pick(reached)
        log_gain = target + safe_log(-pt.expm1(pt.minimum(before - target, 0.0)))

    epoch = Place(timeline, index, 0.0)
    offset = (_search if timeline.smooth else _invert)(epoch, log_gain)
    age = epoch.pick(timeline.starts) + offset
    age = pt.clip(age, 0.0, pt.minimum(origin, epoch.pick(timeline.ends)))
    age = pt.switch(level <= 0, 0.0, age)
    return pt.switch(is_log_zero(end.log_g) | (level < 0) | (level > 1), float("nan"), age)


def _invert(epoch: Place, log_gain: TensorVariable) -> TensorVariable:
    """Solve λ e^R (e^(ru) - 1) / r = gain for u, in an epoch of constant rates."""
    timeline = epoch.timeline
    net = epoch.pick(timeline.net_rate)
    log_span = log_gain - epoch.pick(timeline.births.log_mean + timeline.log_growth)
    # With y = r span, u = ln(1 + y) / r. Below |y| = e^-9 the series is exact to 1e-16.
    log_y = log_span + safe_log(pt.abs(net))
    small = log_y < -9
    span = pt.exp(pt.minimum(pt.switch(small, log_span, 0.0), 700.0))
    y = net * span
    series = span * (1 - y * (1 / 2 - y * (1 / 3 - y / 4)))
    # A declining process cannot gain more than y = -1; rounding alone takes it there.
    falling = pt.log(-pt.expm1(pt.minimum(log_y, -1e-300)))
    closed = pt.switch(net > 0, pt.softplus(log_y), falling) / pt.switch(small, 1.0, net)
    return pt.switch(small, series, closed)


def _search(epoch: Place, log_gain: TensorVariable) -> TensorVariable:
    """Find the offset at which an epoch of smooth rates has gained this much."""
    timeline = epoch.timeline
    births = timeline.births
    width = epoch.pick(timeline.widths) + pt.zeros_like(log_gain)

    # All that does not change is handed to the loop, which would otherwise take in the random
    # variables behind it and draw them anew.
    trial = width.type()
    short = Place(timeline, epoch.index, trial).log_gain(births) < log_gain
    fixed = [x for x in truncated_graph_inputs([short], [trial]) if x is not trial]
    fixed = [x for x in fixed if not isinstance(x, Constant)]

    def halve(offset: TensorVariable, step: TensorVariable, *inner: Any) -> list[TensorVariable]:
        rise = graph_replace(short, {trial: offset, **dict(zip(fixed, inner, strict=True))})
        return [pt.switch(rise, offset + step, offset - step), step / 2]

    offsets, _ = pytensor.scan(
        halve,
        outputs_info=[width / 2, width / 4],
        non_sequences=fixed,
        n_steps=_BISECTIONS,
        strict=True,
        return_updates=False,
    )
    # The step of Newton's method also gives the root its gradient.
    place = Place(timeline, epoch.index, disconnected_grad(offsets[-1]))
    reached = place.log_gain(births)
    log_reach = reached - place.log_speciation - place.log_growth
    step = pt.expm1(pt.minimum(log_gain - reached, 1.0)) * pt.exp(pt.minimum(log_reach, 700.0))
    largest = width * 2.0 ** (1 - _BISECTIONS)
    return place.offset + pt.clip(step, -largest, largest)
