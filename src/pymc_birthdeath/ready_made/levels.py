"""The sampler's coordinates for the levels of random fields. They leave the prior as it is.

A field is its present rate times a shape. A tree pins down each rate's mean over its branchings,
and λ - μ far better than either. In the present rates that is a narrow ridge, which moves with
every step of the fields. So NUTS gets the means, and that of λ as its excess over that of μ.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from ..sampling.density import Coordinates


class Field(NamedTuple):
    """A field's rates, and the free variable of which its present rate is a `multiple`.

    `weights` are by epoch and sum to 1. Its mean is sampled as its log below about the `scale`.
    """

    rates: TensorVariable
    level: TensorVariable
    multiple: Any
    weights: TensorVariable
    scale: Any


def by_levels(model: Model, parts: list[Mapping[str, Field]]) -> Coordinates | None:
    """Change the coordinates of these fields, which are by part and by the name of their rate."""
    values, log_jacobian = {}, pt.constant(0.0, dtype="float64")
    for fields in parts:
        means: dict[str, Any] = {}
        for name in sorted(fields):  # Extinction comes before speciation.
            rates, level, multiple, weights, scale = fields[name]
            value, transform = model.rvs_to_values[level], model.rvs_to_transforms[level]
            if getattr(transform, "name", None) not in ("log", "softplus"):
                continue
            [rates] = model.replace_rvs_by_values([rates])
            rates = graph_replace(
                rates, {value: value.type.filter_variable(pt.zeros((), "float64"))}
            )
            shape = (weights * rates).sum() / rates[0]
            if name == "fossilization":
                means[name], log_slope = scale * pt.exp(value), value
            else:
                shifted = value + means.get("extinction", 0) / scale
                means[name], log_slope = scale * pt.softplus(shifted), -pt.softplus(-shifted)
            values[value] = transform.forward(means[name] / shape / multiple, *level.owner.inputs)
            log_jacobian += log_slope - pt.log(shape)
            log_jacobian -= transform.log_jac_det(values[value], *level.owner.inputs)
    return Coordinates(values, log_jacobian) if values else None
