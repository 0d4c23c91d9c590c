"""Priors on a rate that may change at every boundary of a grid of epochs."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from scipy import optimize, special

from ..likelihood.kinds import kind_of, span_of
from ..limits import within_limit
from ..process.parameters import (
    POSITIVE,
    UNCOMPILED,
    Domain,
    Parameter,
    as_scalar,
    fixed_number,
    whole_number,
)
from ..process.rates import Piecewise
from ..trees.fossil_tree import Tree

SLAB = Domain("above 0, or infinite", lambda x: x > 0)

# A tree pins a step down to about this, over the root of the number of older nodes. However few
# those are, a rate that is many times too high meets a wall; they count as that many more.
_RESOLUTION = 2.0
_FEWEST_NODES = 30

# If the field's mean is held, a step changes the younger rates too. Their nodes get this many more.
_FEWEST_YOUNGER = 8

# With a wider slab than the first, the sampler's scale shrinks the steps that exceed the second.
_WIDEST_PLAIN = 5.0
_TAIL_STEP = 2.5


def horseshoe(
    name: str,
    present: Parameter,
    tree: Tree,
    *,
    epochs: int = 20,
    slab: float = 2,
    oldest_age: float | None = None,
    dims: str = "epoch",
) -> Piecewise:
    r"""A rate that is mostly level, but may jump at any boundary between equal epochs.

    This is the horseshoe field of Magee et al. (2020). From each epoch to the next older one,

    .. math::

        Δ_i \ln \text{rate} \sim \text{Normal}\left(0, \frac{s_i}{\sqrt{1 + s_i^2 / c^2}}\right),
        \qquad s_i = ζ γ σ_i, \qquad γ, σ_i \sim \text{HalfCauchy}(1).

    ζ is set so that ln 2 of the steps are expected to be more than twofold, however many there are.
    The model gains ``{name}``, the rate in each epoch from the youngest, ``{name}_scale``, which is
    γ, ``{name}_local_scale``, which is σ, and the sampler's own ``{name}_step``.

    Parameters
    ----------
    name : str
    present : scalar
        The rate in the youngest epoch: usually a PyMC variable.
    tree : DatedTree or FossilTree
        Gives the default `oldest_age`. Its node ages also scale the sampler's coordinates, which
        has no effect on the prior.
    epochs : int
    slab : float
        The largest standard deviation c of a step. With ``math.inf`` the prior is RevBayes's, whose
        tails hold steps by factors of millions, and is slower to sample.
    oldest_age : float, optional
        Where the grid ends: the crown age by default. The oldest rate holds beyond it.
    dims : str
        The name of the epochs' dimension.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> with pm.Model():
    ...     speciation = bd.priors.horseshoe("speciation", pm.LogNormal("present"), tree, epochs=10)
    ...     ages = bd.ReconstructedTree("tree", bd.BirthDeath(speciation), observed=tree)
    """
    return _field(name, present, tree, epochs, slab, oldest_age, dims, local_scales=True)


def random_walk(
    name: str,
    present: Parameter,
    tree: Tree,
    *,
    epochs: int = 20,
    slab: float = 2,
    oldest_age: float | None = None,
    dims: str = "epoch",
) -> Piecewise:
    """A rate that drifts from epoch to epoch: the Gaussian field of Magee et al. (2020).

    It is `horseshoe` with every σ equal to 1, and ζ calibrated to match, and has the same
    parameters.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> with pm.Model():
    ...     speciation = bd.priors.random_walk("speciation", pm.LogNormal("present"), tree)
    """
    return _field(name, present, tree, epochs, slab, oldest_age, dims, local_scales=False)


@cache
def global_scale(epochs: int, slab: float, local_scales: bool) -> float:
    """The ζ at which ln 2 of the steps are expected to change the rate more than twofold."""
    # The density of ln γ is sech, and that of ln γσ is its convolution with itself.
    logs = np.arange(-40, 40, 0.02) + 0.01
    weights = logs / np.sinh(logs) if local_scales else 1 / np.cosh(logs)

    def excess(log_zeta: float) -> float:
        deviations = _precision(np.exp(log_zeta + logs), slab) ** -0.5
        twofold = np.average(2 * special.ndtr(-math.log(2) / deviations), weights=weights)
        return (epochs - 1) * twofold - math.log(2)

    if excess(20) < 0:
        raise ValueError(
            f"With {epochs} epochs, slab={slab:g} leaves too few twofold steps. Raise either."
        )
    return math.exp(optimize.brentq(excess, -30, 20))


def _field(
    name: str,
    present: Parameter,
    tree: Tree,
    epochs: int,
    slab: float,
    oldest_age: float | None,
    dims: str,
    local_scales: bool,
) -> Piecewise:
    first = as_scalar(present, "present", POSITIVE)
    within_limit(epochs, "epochs")
    epochs, slab = whole_number(epochs, "epochs", 2), fixed_number(slab, "slab", SLAB)
    oldest = span_of(tree, oldest_age)
    n_older = count_older(kind_of(tree).branching_ages(tree), oldest, epochs)
    return add_field(name, first, oldest, n_older, epochs, slab, dims, local_scales)


def count_older(ages: np.ndarray, oldest_age: float, epochs: int) -> np.ndarray:
    """One more than the number of older branchings, at each boundary of the grid."""
    return len(ages) + 1 - ages.searchsorted(_boundaries(oldest_age, epochs)).astype(float)


def add_field(
    name: str,
    first: TensorVariable,
    oldest_age: Any,
    n_older: Any,
    epochs: int,
    slab: float,
    dims: str,
    local_scales: bool,
    scale_prior: Callable[[str, int | None], TensorVariable] | None = None,
    n_younger: Any = None,
) -> Piecewise:
    """Add a field to the model in context. `n_older` is from `count_older`, or data like it.

    `scale_prior` adds the variable of a name and a length in place of a half-Cauchy one.
    `n_younger` is for a sampler whose coordinate is the field's mean, and not its `first` rate.
    """
    zeta = global_scale(epochs, slab, local_scales)
    _add_dimension(dims, epochs)

    add_scale = scale_prior or half_cauchy
    scale = zeta * _as_part(add_scale(f"{name}_scale", None))
    if local_scales:
        scale = scale * _as_part(add_scale(f"{name}_local_scale", epochs - 1))
    precision = _precision(scale, slab)

    # A step is sampled in units of its prior scale while that is small, but never in larger units
    # than the tree resolves. Purely in the first, a step that the tree pins down is so narrow a
    # ridge that NUTS diverges; purely in the second, the prior is a funnel.
    information = (n_older + _FEWEST_NODES) / _RESOLUTION**2
    share, transform = None, None
    if n_younger is not None:
        share = 1 / (1 + (n_older + _FEWEST_NODES) / (n_younger + _FEWEST_YOUNGER))
    if share is not None or slab > _WIDEST_PLAIN:
        transform = _StepScale(information, share, slab > _WIDEST_PLAIN)
    spread = pt.sqrt(1 + information / precision)
    steps = pm.Normal(f"{name}_step", 0, spread, shape=epochs - 1, default_transform=transform)
    steps = _as_part(steps) / pt.sqrt(precision + information)
    rates = first * pt.exp(pt.cumsum(pt.concatenate([[0.0], steps])))
    return Piecewise(pm.Deterministic(name, rates, dims=dims), _boundaries(oldest_age, epochs))


def half_cauchy(name: str, length: int | None) -> TensorVariable:
    return pm.HalfCauchy(name, 1, shape=length)


def is_field_part(variable: TensorVariable) -> bool:
    """Whether it is a scale or a step of a field. A fit judges only the rates that they make."""
    return getattr(variable.tag, "field_part", False)


def rescaling_terms(model: pm.Model) -> list[TensorVariable]:
    """List what `n_younger` adds to the log density on the sampler's scale, for each such field."""
    terms = []
    for steps, scale in model.rvs_to_transforms.items():
        if isinstance(scale, _StepScale) and scale.plain:
            inputs = steps.owner.inputs
            own, plain = (
                x.log_jac_det(x.forward(steps, *inputs), *inputs) for x in (scale, scale.plain)
            )
            terms.append((own - plain).sum())
    return terms


def _as_part(variable: TensorVariable) -> TensorVariable:
    variable.tag.field_part = True
    return variable


def _boundaries(oldest_age: Any, epochs: int) -> Any:
    return oldest_age / epochs * np.arange(1.0, epochs)


def _precision(scale: Any, slab: float) -> Any:
    """Of a step, whose standard deviation is about the smaller of the two."""
    return 1 / scale**2 + slab**-2


class _StepScale(Transform):
    """The sampler's scale for the steps, which are those of a field with this `information`.

    With a `share`, their units are as if the tree had only that much of it. `plain` then is the
    scale without one.

    Without a slab, the scale is a cube root beyond `_TAIL_STEP`. A rate that has fallen to nothing
    may as well have fallen by a factor of e^1000. On a plain scale NUTS seldom enters that Cauchy
    tail, and then stays there for hundreds of draws.
    """

    name, ndim_supp, _share, plain = "cube_root", 0, None, None

    def __init__(self, information: Any, share: Any, has_tails: bool) -> None:
        self.name, self._share = "cube_root" if has_tails else "rescaled", share
        self.plain = None if share is None else _StepScale(information, None, has_tails)
        sampled = information if share is None else share * information
        self._width = _TAIL_STEP * sampled**0.5 if has_tails else None

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        value = value / self._unit(inputs)
        if self._width is None:
            return value
        return 2 * self._width * pt.sinh(pt.arcsinh(1.5 * value / self._width) / 3)

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        stretch = 1 if self._width is None else 1 + (value / self._width) ** 2 / 3
        return value * stretch * self._unit(inputs)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        slope = 1 if self._width is None else 1 + (value / self._width) ** 2
        return pt.log(slope * self._unit(inputs))

    def _unit(self, inputs: tuple[TensorVariable, ...]) -> Any:
        """The last of the inputs of the steps' normal distribution is its standard deviation."""
        if self._share is None:
            return 1
        return 1 / pt.sqrt(self._share + (1 - self._share) / inputs[-1] ** 2)


_DrawnInTails = _StepScale  # Pickled models name it so.


def _add_dimension(dims: str, epochs: int) -> None:
    model = pm.modelcontext(None)
    if dims not in model.dim_lengths:
        model.add_coord(dims, range(epochs))
    elif (found := int(model.dim_lengths[dims].eval(mode=UNCOMPILED))) != epochs:
        raise ValueError(
            f"The model's dimension {dims!r} has length {found}, not {epochs}. Give another `dims`."
        )
