"""Whether a model's prior integrates to 1, which a posterior does not need and an evidence does."""

import math

import numpy as np
import pytensor.tensor as pt
from pymc import Model, draw
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.multivariate import ICARRV
from pymc.distributions.transforms import ChainedTransform, Ordered, _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..._support.compat import LKJ_IS_NORMALISED
from ...process.parameters import UNCOMPILED, current_shape

_IMPROPER = FlatRV, HalfFlatRV, ICARRV

# A transform may lose this share of as many prior draws, which allows for rounding in long tails.
_DRAWS = 2000
_LOST_SHARE = 0.002


def log_prior_correction(model: Model) -> float:
    """What must be added to the model's log density to normalise its prior, or a ValueError."""
    if model.potentials and (model.observed_RVs or len(model.potentials) > 1):
        names = ", ".join(repr(potential.name) for potential in model.potentials)
        raise ValueError(
            f"A pm.Potential ({names}) may change the prior, whose integral is then unknown, and "
            "so is the evidence. Write a constraint with pm.Truncated or the ordered transform, "
            "and a likelihood as an observed variable. A Potential is accepted only as a model's "
            "whole likelihood."
        )
    return sum(_correction(model, variable) for variable in model.free_RVs)


def _correction(model: Model, variable: TensorVariable) -> float:
    others = [other for other in model.basic_RVs if other is not variable]
    for part in ancestors([variable], blockers=others):
        if part not in others and part.owner and isinstance(part.owner.op, _IMPROPER):
            raise ValueError(
                f"The prior of {variable.name!r} is improper, so the model has no evidence. Give "
                "it a prior that integrates to 1. Its width will matter to the result."
            )
    if "LKJ" in type(variable.owner.op).__name__ and not LKJ_IS_NORMALISED:
        raise ValueError(
            f"PyMC 5 does not normalise the LKJ prior of {variable.name!r}, so the evidence would "
            "be wrong. Use PyMC 6."
        )
    transform = model.rvs_to_transforms[variable]
    if transform is None or _is_default(transform, variable):
        return 0.0

    steps = transform.transform_list if isinstance(transform, ChainedTransform) else [transform]
    orders = [step for step in steps if isinstance(step, Ordered)]
    values, correction = variable, 0.0
    if orders:
        if not _identically_distributed(variable):
            raise ValueError(
                f"The entries of {variable.name!r} are ordered but may have different priors, so "
                "the prior probability of that order is unknown, and so is the evidence. Give them "
                "one prior with scalar parameters, or put priors on the gaps between them."
            )
        # Each of the k! orders is equally probable, and the transform keeps one.
        *batch, length = current_shape(variable)
        correction = math.prod(batch) * math.lgamma(length + 1)
        values = pt.sort(variable)[..., :: 1 if orders[0].ascending else -1]
    if _share_lost(transform, variable, values) > _LOST_SHARE:
        raise ValueError(
            f"The transform of {variable.name!r} cuts off a part of its prior, which then does not "
            "integrate to 1. Use pm.Truncated, or a prior with the range that you mean."
        )
    return correction


def _is_default(transform: Transform, variable: TensorVariable) -> bool:
    default = _default_transform(variable.owner.op, variable)
    if type(default) is not type(transform):
        return False
    ours, theirs = (x.forward(variable, *variable.owner.inputs) for x in (transform, default))
    return equal_computations([ours], [theirs])


def _identically_distributed(variable: TensorVariable) -> bool:
    """Whether the entries along the last axis are independent draws of one distribution."""
    op = variable.owner.op
    if getattr(op, "ndim_supp", None) != 0:
        return False
    parameters = [x for x in variable.owner.inputs if isinstance(x, TensorVariable)]
    if getattr(op, "ndims_params", None) is not None:
        parameters = list(op.dist_params(variable.owner))
        return all(
            x.ndim == core or x.type.shape[-1 - core] == 1
            for x, core in zip(parameters, op.ndims_params, strict=True)
        )
    # Without a signature, a parameter may also be the size, or have been broadcast to it.
    return all(_same_along_last_axis(x) for x in parameters)


def _same_along_last_axis(parameter: TensorVariable) -> bool:
    if parameter.ndim == 0:
        return True
    values = draw(parameter, 2, random_seed=0, mode=UNCOMPILED)
    return bool((values == values[..., :1]).all())


def _share_lost(transform: Transform, variable: TensorVariable, values: TensorVariable) -> float:
    """The share of prior draws that do not come back from the unconstrained scale."""
    inputs = variable.owner.inputs
    back = transform.backward(transform.forward(values, *inputs), *inputs)
    try:
        with np.errstate(all="ignore"):
            # A fixed seed, so that a model is always accepted or always refused.
            before, after = draw([values, back], _DRAWS, random_seed=0, mode=UNCOMPILED)
    except NotImplementedError:  # A CustomDist with only a density, for which its author answers.
        return 0.0
    return 1 - np.isclose(before, after, rtol=1e-4).reshape(_DRAWS, -1).all(axis=1).mean()
