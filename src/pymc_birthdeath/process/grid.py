"""Fitting the grid of the integration to a process's rates, and warning where none fits."""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from .evaluation import numpy_function
from .events import MassExtinctions, mark_gradual
from .functions import ADVICE, parameters_of, substitute
from .lowering import epoch_ends, horizon_of
from .parameters import is_known, is_random, known_value, present_value
from .rates import Rate, RateFunction
from .refinement import MOST_CUTS, TOLERANCE, Integrand, in_words
from .shapes import concatenate, length, static_shape, with_last_axes
from .trials import trial_values

# Spans that narrow towards a centre, in shares of the oldest age, resolve a pulse of any width.
_DISTANCES = 1.6 ** -np.arange(19) / 15
_AROUND = np.concatenate([-_DISTANCES, [0], _DISTANCES])

# A grid is accepted once this many draws in a row fit it this well, of up to so many in all. It is
# given up if more than so many draws have each needed cuts of their own.
_IN_A_ROW, _LOOSE_TOLERANCE, _N_DRAWS, _MOST_REPAIRS = 12, 1e-5, 60, 8

# A prior draw with more events in one lineage has no tree, and asks nothing of the grid.
_MOST_EVENTS = 1e4

# To check one member of a batch is to evaluate all, so this bounds the product of both numbers.
_BATCH_BUDGET, _AGES_AT_A_TIME = 1024, 4096


class Probe:
    """The rates of a process as a NumPy function of the ages and of the values of `inputs`."""

    def __init__(self, speciation: Rate, extinction: Rate, events: MassExtinctions | None) -> None:
        ages = pt.dvector("ages")
        rates = [speciation._at(ages), extinction._at(ages)]
        if events is not None:
            rates[1] += events._extra_extinction(ages)
        self.inputs = parameters_of(ages, rates)
        given = [x.type() for x in self.inputs]
        rates = [substitute(x, dict(zip(self.inputs, given, strict=True))) for x in rates]
        self._function = numpy_function([ages, *given], rates)

    def integrands(
        self, values: Sequence[NDArray], ends: NDArray, growth: bool = False
    ) -> Iterator[Integrand]:
        """One for each member of a batch, or for some of a large one."""
        shapes = (x.shape[:-1] for x in (ends, *self._function(np.zeros(1), *values)))
        batch = np.broadcast_shapes(*shapes)
        size = math.prod(batch)
        number = min(size, max(1, _BATCH_BUDGET // max(size, 1)))
        for place in np.linspace(0, size - 1, number).astype(int):
            member = np.unravel_index(place, batch)
            edges = np.broadcast_to(ends, (*batch, ends.shape[-1]))[member]
            if 0 < edges[-1] < np.inf:
                yield Integrand(partial(self._rates, values, batch, member), edges, growth)

    def _rates(self, values: Sequence, batch: tuple, member: tuple, ages: NDArray) -> NDArray:
        parts = np.array_split(ages, 1 + len(ages) // _AGES_AT_A_TIME) if batch else [ages]
        found = [
            [np.broadcast_to(x, (*batch, len(part)))[member] for x in self._function(part, *values)]
            for part in parts
        ]
        return np.hstack([np.array(rates) for rates in found])


def fitted_cuts(
    speciation: Rate,
    extinction: Rate,
    events: MassExtinctions | None,
    oldest_age: TensorVariable,
    resolution: int,
    in_use: TensorVariable | None = None,
) -> list[TensorVariable]:
    """The cuts that the rates need beside the usual grid, with those `in_use` for other data.

    The smooth rates of this package have no features between their breaks, so they are checked only
    where all their parameters are known.
    """
    functions = [*speciation._functions, *extinction._functions]
    if not functions and not _is_one_known_process(speciation, extinction, events, oldest_age):
        return []
    probe, cuts = Probe(speciation, extinction, events), [] if in_use is None else [in_use]
    spans = partial(epoch_ends, [speciation, extinction], events, oldest_age, resolution)
    centres = [x for function in functions for x in function._centres]
    if sum(map(length, centres)) * len(_AROUND) > MOST_CUTS:
        centres = []
    around = [_around(centres, oldest_age)] if centres else []

    # Data can change once the grid is compiled, so it must suit a feature of any width.
    if in_use is None and any(_is_data(x) for function in functions for x in function._parameters):
        cuts, around = around, []
    moves = bool(around) and any(known_value(x) is None for x in centres)
    found, missed = _search(probe, spans(cuts), functions, 0 if moves else _MOST_REPAIRS)
    if len(missed) and around:
        cuts += around
        found, missed = _search(probe, spans(cuts), functions, _MOST_REPAIRS)
        for centre in centres:
            mark_gradual(centre)
    if len(missed):
        warnings.warn(
            f"The rates change too quickly to be integrated between the ages {in_words(missed)}, "
            "at these parameters or at some from the prior, so the density may be wrong. For a "
            f"jump, a corner or the edges and the peak of a pulse: {ADVICE} For a rate that varies "
            "everywhere, raise `resolution`, or check its time unit.",
            stacklevel=5,
        )
    return [*cuts, pt.constant(found)] if len(found) else cuts


def _search(
    probe: Probe, ends: TensorVariable, functions: Sequence[RateFunction], most_repairs: int
) -> tuple[NDArray, NDArray]:
    """The fixed cuts that the trials need, and the spans of the first that could not be helped."""
    tensors = [ends, *probe.inputs]
    exact = all(present_value(x) is not None for x in tensors)
    first = cuts = np.zeros(0)
    n_tried = n_negative = n_repairs = in_a_row = 0
    for edges, *values in trial_values(tensors, _N_DRAWS):
        try:
            integrands = list(probe.integrands(values, edges, exact))
            if functions and integrands and not n_tried:
                _check_pointwise(integrands[0])
        except (IndexError, AssertionError):
            continue  # These parameters give no rates. A sampler would say so itself.
        for integrand in integrands:
            n_events = integrand.count_events()
            n_negative += bool(np.isnan(n_events))
            if not n_events < (np.inf if exact else _MOST_EVENTS):
                continue
            integrand.edges = np.union1d(integrand.edges, cuts[cuts < integrand.edges[-1]])
            strict = exact or not n_tried
            missed = integrand.missed_spans(TOLERANCE if strict else _LOOSE_TOLERANCE)
            n_tried, in_a_row = n_tried + 1, 0 if len(missed) else in_a_row + 1
            if not len(missed):
                continue
            if (n_repairs := n_repairs + 1) > most_repairs:
                return first, missed
            needed, enough = integrand.cuts()
            if not enough or len(cuts := np.union1d(cuts, needed)) > MOST_CUTS:
                return first, missed
            first = cuts if n_repairs == 1 else first
        if in_a_row >= _IN_A_ROW:
            break
    if functions and n_negative and not n_tried and (exact or is_random(tensors)):
        warnings.warn(
            "A rate function is negative or not a number at some ages of the tree, for all the "
            "parameters that were tried, so the density is 0. Keep it positive, as with exp.",
            stacklevel=6,
        )
    elif not n_tried and any(function._is_rough for function in functions):
        warnings.warn(
            "The rate function may have jumps or corners, and gave no rates at the parameters "
            f"that were tried, so they could not be looked for. {ADVICE}",
            stacklevel=6,
        )
    return cuts, np.zeros((0, 2))


def _check_pointwise(integrand: Integrand) -> None:
    """The function is called with the ages of the integration, which are not those of the tree."""
    ages = integrand.edges[-1] * np.linspace(0.05, 0.95, 37)
    advice = "A rate function must give one rate for each age, from that age alone"
    try:
        whole, part = integrand.rates(ages), integrand.rates(ages[20:4:-3])
    except ValueError as error:
        raise ValueError(f"{advice}. For one rate in each epoch, use bd.Piecewise.") from error
    if not np.allclose(whole[:, 20:4:-3], part, rtol=1e-9, atol=0, equal_nan=True):
        raise ValueError(
            f"{advice}, but this one uses the others, as age.max() or age.mean() would. Those are "
            "not the tree's ages: use a number such as tree.crown_age."
        )


def _around(centres: list[TensorVariable], oldest_age: TensorVariable) -> TensorVariable:
    """Build cuts around the centres. They only place the grid, and so have no gradient."""
    ages = concatenate(centres)
    cuts = ages[..., None] + horizon_of(oldest_age) * _AROUND
    size = length(ages) * len(_AROUND)
    return with_last_axes(disconnected_grad(cuts.reshape((*static_shape(ages)[:-1], size))), size)


def _is_data(x: TensorVariable) -> bool:
    return known_value(x) is None and present_value(x) is not None


def _is_one_known_process(
    speciation: Rate, extinction: Rate, events: MassExtinctions | None, oldest_age: TensorVariable
) -> bool:
    age = oldest_age.max()[None]
    rates = [speciation._at(age), extinction._at(age), age]
    rates += [events._extra_extinction(age)] if events else []
    return all(x.ndim == 1 and is_known(x) for x in rates)
