"""Priors with an unknown number of mass extinctions or rate shifts."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special, stats

from ..likelihood.kinds import span_of
from ..limits import check_sizes
from ..process.events import MassExtinctions
from ..process.parameters import POSITIVE, Domain, Parameter, as_scalar, fixed_number, whole_number
from ..process.rates import Piecewise
from ..trees.fossil_tree import Tree
from .slots import Slots

# Without `most`, the Poisson prior is cut where this much of it is left.
TAIL = 1e-5

# A mass extinction at the present has exactly the effect of unsampled species, and fits as well as
# none at all if both rates are many times as high. No step crosses to such a mode or back.
YOUNGEST_SHARE = 1 / 200


def mass_extinctions(
    name: str,
    tree: Tree,
    *,
    expected_events: float = 2,
    survival_prior: tuple[float, float] = (5, 95),
    most: int | None = None,
    youngest_age: float | None = None,
    oldest_age: float | None = None,
) -> MassExtinctions:
    r"""An unknown number of mass extinctions at unknown ages.

    .. math::

        N \sim \text{Poisson}(\text{expected events}), \qquad
        m_k \sim \text{Uniform}(\text{youngest}, \text{oldest}), \qquad s_k \sim \text{Beta}(a, b)

    A plain `pm.sample()` samples them, and `event_support` says when and whether they happened.
    The model gains ``{name}_count``, which is N, and ``{name}_slot_age`` and
    ``{name}_slot_survival``, of which only the first N entries are events.

    Parameters
    ----------
    name : str
    tree : DatedTree or FossilTree
        Gives the default `oldest_age`.
    expected_events : float
        The mean of the Poisson prior.
    survival_prior : (a, b)
        The beta prior on the chance of *surviving* an event. The default has mean 0.05, and finds
        only catastrophes.
    most : int, optional
        The largest number of events. By default the prior is cut where 1e-5 of it is left.
    youngest_age : float, optional
        By default 1/200 of the oldest. An event nearer the present cannot be told from unsampled
        species, and the sampler does not reliably find or leave it. CoMET's prior has 0.
    oldest_age : float, optional
        The crown age by default.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> with pm.Model():
    ...     events = bd.priors.mass_extinctions("mass_extinction", tree)
    ...     process = bd.BirthDeath(pm.LogNormal("speciation"), mass_extinctions=events)
    ...     ages = bd.ReconstructedTree("tree", process, observed=tree)
    """
    shape = beta_parameters(survival_prior)
    oldest, count_prior = span_of(tree, oldest_age), _asked_counts(expected_events, most)
    youngest = oldest * YOUNGEST_SHARE
    if youngest_age is not None:
        domain = Domain(f"at least 0 and below {oldest:g}", lambda x: (x >= 0) & (x < oldest))
        youngest = fixed_number(youngest_age, "youngest_age", domain)
    return add_extinctions(Slots(name, (youngest, oldest), count_prior, shape))


def add_extinctions(
    slots: Slots, ages: TensorVariable | None = None, chances: TensorVariable | None = None
) -> MassExtinctions:
    """Add the variables of `mass_extinctions` to the model in context, but for those given."""
    assert slots.survival is not None
    count, ages = _count_and_ages(slots, ages)
    if chances is None:  # PyTensor 2 would take plain 5.0 and 95.0 in single precision.
        chances = pm.Beta(slots.sizes, *np.array(slots.survival), shape=slots.most)
    _mark(slots, count, ages, chances)
    return MassExtinctions(ages, pt.switch(np.arange(slots.most) < count, chances, 1.0))


def rate_shifts(
    name: str,
    median: Parameter,
    tree: Tree,
    *,
    sigma: Parameter = 2,
    expected_events: float = 2,
    most: int | None = None,
    oldest_age: float | None = None,
) -> Piecewise:
    r"""A rate that shifts an unknown number of times, at unknown ages.

    .. math::

        N \sim \text{Poisson}(\text{expected events}), \qquad
        t_k \sim \text{Uniform}(0, \text{oldest age}), \qquad
        \ln \text{rate}_j \sim \text{Normal}(\ln \text{median}, σ)

    The N + 1 rates are independent. A plain `pm.sample()` samples them, and `event_support` says
    when and whether the rate shifted. The model gains ``{name}_count``, which is N, and the
    sampler's own ``{name}_slot_age`` and ``{name}_slot_rate``.

    Parameters
    ----------
    name : str
    median, sigma : scalar
        The log-normal prior of the rate in each epoch. They may be PyMC variables.
    tree, expected_events, most, oldest_age
        As in `mass_extinctions`.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> with pm.Model():
    ...     process = bd.BirthDeath(bd.priors.rate_shifts("speciation_shift", 0.3, tree))
    ...     ages = bd.ReconstructedTree("tree", process, observed=tree)
    """
    centre, spread = as_scalar(median, "median", POSITIVE), as_scalar(sigma, "sigma", POSITIVE)
    span, count_prior = (0, span_of(tree, oldest_age)), _asked_counts(expected_events, most)
    return add_shifts(Slots(name, span, count_prior, None), centre, spread)


def add_shifts(
    slots: Slots,
    centre: Parameter,
    spread: Parameter,
    ages: TensorVariable | None = None,
    rates: TensorVariable | None = None,
) -> Piecewise:
    """Add the variables of `rate_shifts` to the model in context, but for those given."""
    count, unsorted = _count_and_ages(slots, ages)
    epochs = np.arange(slots.most + 1)
    sizes = pm.Normal(slots.sizes, shape=len(epochs)) if rates is None else rates
    _mark(slots, count, unsorted, sizes)

    # The unused slots lie at the oldest age and repeat the oldest rate, so they change nothing.
    unsorted = unsorted if ages is None else pt.minimum(unsorted, slots.span[1] * (1 - 1e-12))
    unsorted = pt.switch(epochs[:-1] < count, unsorted, slots.span[1])
    values = sizes[pt.concatenate([[0], 1 + pt.argsort(unsorted)])[pt.minimum(epochs, count)]]
    values = centre * pt.exp(spread * values) if rates is None else values
    return Piecewise(pt.specify_shape(values, epochs.shape), unsorted)


def beta_parameters(survival: Any) -> tuple[float, float]:
    """The two positive numbers of a beta prior."""
    if np.shape(survival) != (2,):
        raise ValueError(
            "survival_prior must be the two parameters of a beta prior, such as (5, 95) for a "
            f"chance near 0.05, not {survival!r}."
        )
    alpha, beta = (fixed_number(value, "survival_prior", POSITIVE) for value in survival)
    return alpha, beta


def poisson_counts(expected: float, most: int | None = None) -> tuple[float, ...]:
    """The prior probability of 0, 1, ... events."""
    poisson = stats.poisson(fixed_number(expected, "expected_events", POSITIVE))
    largest = max(1, int(poisson.isf(TAIL))) if most is None else whole_number(most, "most", 1)
    return tuple(special.softmax(poisson.logpmf(np.arange(largest + 1))).tolist())


def _asked_counts(expected: float, most: int | None) -> tuple[float, ...]:
    """Only what sets the number of slots is limited. Beside `most`, any mean is just prior odds."""
    check_sizes({"expected_events": expected} if most is None else {"most": most})
    return poisson_counts(expected, most)


def _count_and_ages(
    slots: Slots, ages: TensorVariable | None
) -> tuple[TensorVariable, TensorVariable]:
    count = pm.Categorical(slots.count, np.array(slots.count_prior))
    return count, pm.Uniform(slots.ages, *slots.span, shape=slots.most) if ages is None else ages


def _mark(slots: Slots, *variables: TensorVariable) -> None:
    slots = replace(slots, name=pm.modelcontext(None).name_for(slots.name))
    for variable in variables:
        variable.tag.event_slots = slots
