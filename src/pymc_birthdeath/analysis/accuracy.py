"""Measuring the numerical error of a model's log density where its posterior lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor
from numpy.typing import NDArray
from pymc import Model
from pytensor.tensor import TensorVariable

from ..distributions.terms import count_values, potential_terms, variable_terms
from ..likelihood.term import Term
from ..process.grid import Probe
from ..process.lowering import subdivide
from ..process.parameters import whole_number
from ..process.refinement import TOLERANCE, in_words
from ..sampling.draw_function import DrawFunction
from .draws import free_draws, idata_and_model, posterior_of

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
        For a cladogram, its grid of ages against one that is twice as fine.
    compression_ok, integration_ok : bool
        Whether the first is at most 1e-6, and the second at most that or 1e-8 of the log density.
        A cladogram is allowed 1e-3.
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
    if not (terms := potential_terms(model) + variable_terms(model)):
        raise ValueError("The model has no ReconstructedTree, NodeAge or TipCount.")
    draws = free_draws(model, posterior_of(idata))
    chosen = draws_to_check(draws, n_draws)
    draws = [x[chosen] for x in draws]
    return AccuracyCheck(model, terms, draws)(draws, count_values(model))


class AccuracyCheck:
    """The terms as sampled, by their definition, and finely integrated.

    Rate functions are cut anew for each of the `draws`. A check without any serves for all draws,
    and for any data that the terms hold. `sampled` replaces a lone term's own log density.
    """

    def __init__(
        self,
        model: Model,
        terms: Sequence[Term],
        draws: Sequence[NDArray] = (),
        sampled: TensorVariable | None = None,
    ) -> None:
        self._cuts, self._missed, densities = dict[Any, NDArray](), [np.zeros((0, 2))], []
        for term in terms:
            full = refined = term.expression()
            if (timeline := term.inputs.timeline).smooth:
                cuts = [subdivide(timeline.ends, np.array([0.5, 1]))]
                for parts in term.process.smooth_parts if term.process.has_functions else ():
                    needed, spans = _needed_cuts(model, Probe(*parts), timeline.ends, draws)
                    self._missed.append(spans)
                    if needed.size:
                        cuts.append(pytensor.shared(needed[0] * 0, shape=needed.shape[1:]))
                        self._cuts[cuts[-1]] = needed
                refined = term.expression(term.process.varied(resolution=1), cuts, finer=True)
            elif term.density.has_own_grid:
                refined = term.expression(finer=True)
            densities += [term.log_density() if sampled is None else sampled, full, refined]
        self._tolerance = max(term.density.tolerance for term in terms)
        self._function = DrawFunction(model, [x.sum() for x in densities])

    def __call__(self, draws: list[NDArray], size: int, recorded: Any = None) -> Accuracy:
        """Check at these draws. For a lone term, the sampler may give what it `recorded` there."""
        values = np.array(self._function(draws, size))
        cut = [k for x in self._cuts.values() for k in np.flatnonzero(x.any(axis=1))]
        for index in np.unique(cut):
            for holder, by_draw in self._cuts.items():
                holder.set_value(by_draw[index])
            values[:, [index]] = self._function([x[[index]] for x in draws], size)
        used = values[::3] if recorded is None else recorded[None]
        accuracy = _accuracy_of(used, values[1::3], values[2::3], self._tolerance)
        spans = np.vstack(self._missed)
        if accuracy.integration_ok or not len(spans):
            return accuracy
        return replace(accuracy, rough_ages=in_words(spans))


def _needed_cuts(
    model: Model, probe: Probe, ends: TensorVariable, draws: Sequence[NDArray]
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


def _accuracy_of(at_used: NDArray, at_full: NDArray, at_refined: NDArray, least: float) -> Accuracy:
    """Judge log densities by term and draw: as sampled, over every node, and finely integrated."""
    compression = _distance(at_used, at_full)
    integration = _distance(at_full, at_refined)
    allowed = np.maximum(least, _RELATIVE_TOLERANCE * np.abs(at_refined).sum(axis=0))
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
    """The indices of the draws where a parameter is most extreme, and of evenly spaced others."""
    table = np.hstack([values.reshape(len(values), -1) for values in draws])
    extreme = np.column_stack([table.argmax(axis=0), table.argmin(axis=0)]).ravel()[: number // 2]
    others = np.setdiff1d(np.arange(len(table)), extreme)
    spaced = np.linspace(0, len(others) - 1, min(number - len(set(extreme)), len(others)))
    return np.union1d(extreme, others[spaced.astype(int)])
