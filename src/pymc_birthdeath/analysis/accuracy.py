"""Measuring the numerical error of a model's log density where its posterior lies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc import Model
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from ..distributions.base import checked_parts, parts_of, process_of
from ..distributions.fossil_tree import FossilTreeVariable, checked_timeline, observed_tree
from ..process.birth_death import BirthDeath
from ..process.fossil_density import FossilDensity
from ..process.fossil_timeline import FossilTimeline
from ..process.grid import Probe
from ..process.lowering import lower, lower_with_fossils, subdivide
from ..process.parameters import whole_number
from ..process.refinement import TOLERANCE, in_words
from ..process.timeline import Timeline
from ..sampling.draw_function import DrawFunction
from .draws import free_draws, idata_and_model, posterior_of
from .process_variables import (
    count_nodes,
    log_density,
    process_variables,
    trees_in_potentials,
)

# Errors in the log density. Below these, no probability is off by more than a millionth, and the
# integration error is within its design even for a tree whose log density is in the millions.
_ABSOLUTE_TOLERANCE = 1e-6
_RELATIVE_TOLERANCE = 1e-8

# A grid is fitted to this many draws.
_N_WORST = 5


@dataclass(frozen=True)
class Accuracy:
    """The largest errors of the log density among the draws that were checked.

    Attributes
    ----------
    compression_error : float
        The weighted ages against the sum over every node. 0 where they are not used.
    integration_error : float
        Smooth rates against twice the resolution, and against a grid that is fitted to each rate
        function at the draws where it is roughest. 0 for stepwise rates, which are exact.
    compression_ok, integration_ok : bool
        Whether the first is at most 1e-6, and the second at most that or 1e-8 of the log density.
    n_draws : int
        0 if the check could not be made.
    rough_ages : str
        If the integration failed: the ages at which a rate function changes too quickly for it.
    """

    compression_error: float
    integration_error: float
    compression_ok: bool
    integration_ok: bool
    n_draws: int
    rough_ages: str = ""

    @property
    def ok(self) -> bool:
        """Whether both errors are negligible."""
        return self.compression_ok and self.integration_ok

    def __str__(self) -> str:
        if not self.n_draws:
            return "The accuracy of the log density could not be checked."
        if self.ok:
            error = max(self.compression_error, self.integration_error)
            how = f"accurate to {error:.1g}" if error else "exact"
            return f"The log density is {how} at the {self.n_draws} draws checked."
        problems = []
        if not self.compression_ok:
            problems.append(
                f"Summing over weighted ages is off by up to {self.compression_error:.2g}: sample "
                "again with compress=False."
            )
        if self.rough_ages:
            problems.append(
                f"Integrating the rates is off by up to {self.integration_error:.2g}, since they "
                f"change too quickly between the ages {self.rough_ages}. Sample again with each "
                "jump and corner there, and the edges and the peak of each pulse, listed in "
                "bd.RateFunction(function, breaks=[...]), or with a higher `resolution`."
            )
        elif not self.integration_ok:
            problems.append(
                f"Integrating the rates is off by up to {self.integration_error:.2g}: sample again "
                "with a higher `resolution`, and declare any jumps or corners with RateFunction."
            )
        return " ".join(problems)


UNCHECKED = Accuracy(np.nan, np.nan, False, False, 0)


def check_accuracy(idata: Any, model: Model | None = None, *, n_draws: int = 100) -> Accuracy:
    """Measure the two numerical approximations of a model at its posterior draws.

    They are the weighted ages that stand for a tree's nodes, and the integration of smooth rates.

    Parameters
    ----------
    idata
        What `pm.sample` returned, or a `Fit`.
    model : pymc.Model, optional
        The model that was sampled, if not the one in context.
    n_draws : int
        How many draws to check: those where a parameter is most extreme, and evenly spaced others.

    Examples
    --------
    >>> bd.check_accuracy(idata, model).ok
    True
    """
    n_draws = whole_number(n_draws, "n_draws", 1)
    idata, model = idata_and_model(idata, model)
    others = trees_in_potentials(model)
    variables = process_variables(model, needed=not others)
    draws = free_draws(model, posterior_of(idata))
    chosen = draws_to_check(draws, n_draws)
    draws = [x[chosen] for x in draws]
    terms, missed = list[TensorVariable](), [np.zeros((0, 2))]
    cuts = dict[TensorSharedVariable, NDArray]()

    def refined(process: BirthDeath, timeline: Any, origin: TensorVariable) -> Any:
        """With every span halved, and at each draw with the cuts that its rate functions need."""
        extra = [subdivide(timeline.ends, np.array([0.5, 1]))]
        for parts in process._probed if process._has_functions else ():
            needed, spans = _needed_cuts(model, Probe(*parts), timeline.ends, draws)
            missed.append(spans)
            if needed.size:
                extra.append(pytensor.shared(needed[0] * 0, shape=needed.shape[1:]))
                cuts[extra[-1]] = needed
        if isinstance(timeline, FossilTimeline) or process._has_fossils:
            finer = lower_with_fossils(*process._fossil_parts, origin, 1, extra)
            return finer if isinstance(timeline, FossilTimeline) else finer.living
        return lower(*process._parts, origin, 1, extra)

    for tree in others:
        origin = tree.origin_age
        log: Callable[..., TensorVariable] = tree.density.log
        arguments: tuple = tree.process._scheme, tree.ages
        timeline: Any = tree.process._timeline(origin)
        if isinstance(tree.density, FossilDensity):
            timeline = tree.process._fossil_timeline(origin)
            arguments = (observed_tree(tree.density, pt.atleast_2d(tree.ages)[0]),)
        finer = refined(tree.process, timeline, origin) if timeline.smooth else timeline
        plain, fine = (log(x, *arguments, origin).sum() for x in (timeline, finer))
        terms += [plain, plain, fine]
    for variable in variables:
        timeline, origin = _timeline_of(model, variable), parts_of(variable).origin_age
        terms += [log_density(model, variable), log_density(model, variable, timeline, True)]
        if timeline.smooth:
            timeline = refined(process_of(variable), timeline, origin)
        terms.append(log_density(model, variable, timeline, True) if timeline.smooth else terms[-1])

    function, n_nodes = DrawFunction(model, terms), count_nodes(model)
    values = np.array(function(draws, n_nodes))
    for index in np.unique([k for x in cuts.values() for k in np.flatnonzero(x.any(axis=1))]):
        for holder, by_draw in cuts.items():
            holder.set_value(by_draw[index])
        values[:, [index]] = function([x[[index]] for x in draws], n_nodes)
    accuracy, spans = accuracy_of(values[::3], values[1::3], values[2::3]), np.vstack(missed)
    if accuracy.integration_ok or not len(spans):
        return accuracy
    return replace(accuracy, rough_ages=in_words(spans))


def _timeline_of(model: Model, variable: TensorVariable) -> Timeline | FossilTimeline:
    op, parameters = variable.owner.op, variable.owner.inputs[2:]
    if isinstance(op, FossilTreeVariable):
        tree = observed_tree(op.options.density, model.rvs_to_values[variable])
        return checked_timeline(op.options.density, tree, parameters)
    return checked_parts(parameters).timeline


def _needed_cuts(
    model: Model, probe: Probe, ends: TensorVariable, draws: list[NDArray]
) -> tuple[NDArray, NDArray]:
    """For the draws that the spans fit worst: their cuts, padded with 0, and the spans missed."""
    by_draw = zip(*DrawFunction(model, [ends, *probe.inputs])(draws), strict=True)
    found = [
        (k, x) for k, (edges, *rest) in enumerate(by_draw) for x in probe.integrands(rest, edges)
    ]
    misfits = np.array([integrand.misfits().max() for _, integrand in found])
    worst = [found[k] for k in np.argsort(-misfits)[:_N_WORST] if misfits[k] > TOLERANCE]
    cuts = [np.zeros(0)] * len(draws[0])
    for index, integrand in worst:
        cuts[index] = np.union1d(cuts[index], integrand.cuts()[0])
    size = max(map(len, cuts))
    spans = [np.zeros((0, 2)), *(x.missed_spans(TOLERANCE) for _, x in worst)]
    return np.array([np.pad(x, (0, size - len(x))) for x in cuts]), np.vstack(spans)


def accuracy_of(at_used: NDArray, at_full: NDArray, at_refined: NDArray) -> Accuracy:
    """From log densities by term and draw: as sampled, over every node, and finely integrated."""
    compression = _distance(at_used, at_full)
    integration = _distance(at_full, at_refined)
    allowed = np.maximum(_ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE * np.abs(at_refined).sum(axis=0))
    return Accuracy(
        compression_error=float(compression.max()),
        integration_error=float(integration.max()),
        compression_ok=bool(np.all(compression <= _ABSOLUTE_TOLERANCE)),
        integration_ok=bool(np.all(np.isfinite(integration) & (integration <= allowed))),
        n_draws=at_used.shape[1],
    )


def _distance(first: NDArray, second: NDArray) -> NDArray:
    """The summed differences of terms (rows), where two that are both -inf agree."""
    differences = np.subtract(first, second, out=np.zeros_like(first), where=first != second)
    return np.abs(differences).sum(axis=0)


def draws_to_check(draws: list[NDArray], number: int) -> NDArray:
    """The indices of those where a parameter is most extreme, and of evenly spaced others."""
    table = np.hstack([values.reshape(len(values), -1) for values in draws])
    extreme = np.column_stack([table.argmax(axis=0), table.argmin(axis=0)]).ravel()[: number // 2]
    others = np.setdiff1d(np.arange(len(table)), extreme)
    spaced = np.linspace(0, len(others) - 1, min(number - len(set(extreme)), len(others)))
    return np.union1d(extreme, others[spaced.astype(int)])
