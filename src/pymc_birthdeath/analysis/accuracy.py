"""Measuring the numerical error of a model's log density where its posterior lies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model

from ..distributions.base import parts_of
from ..process.parameters import whole_number
from .draws import DrawFunction, free_draws, idata_and_model, posterior_of
from .process_variables import (
    count_nodes,
    log_density,
    process_of,
    process_variables,
    trees_in_potentials,
)

# Errors in the log density. Below these, no probability is off by more than a millionth, and the
# integration error is within its design even for a tree whose log density is in the millions.
_ABSOLUTE_TOLERANCE = 1e-6
_RELATIVE_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Accuracy:
    """The largest errors of the log density among the draws that were checked.

    Attributes
    ----------
    compression_error : float
        The weighted ages against the sum over every node. 0 where they are not used.
    integration_error : float
        Smooth rates against twice the resolution. 0 for stepwise rates, which are exact.
    compression_ok, integration_ok : bool
        Whether the first is at most 1e-6, and the second at most that or 1e-8 of the log density.
    n_draws : int
    """

    compression_error: float
    integration_error: float
    compression_ok: bool
    integration_ok: bool
    n_draws: int

    @property
    def ok(self) -> bool:
        """Whether both errors are negligible."""
        return self.compression_ok and self.integration_ok

    def __str__(self) -> str:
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
        if not self.integration_ok:
            problems.append(
                f"Integrating the rates is off by up to {self.integration_error:.2g}: sample again "
                "with a higher `resolution`, and declare any jumps or corners with RateFunction."
            )
        return " ".join(problems)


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
    used, full, refined = [], [], []
    for tree in (others := trees_in_potentials(model)):
        processes = tree.process, tree.process._with(resolution=2 * tree.process.resolution)
        arguments = tree.process._scheme, tree.ages, tree.origin_age
        timelines = (process._timeline(tree.origin_age) for process in processes)
        plain, finer = (tree.density.log(timeline, *arguments).sum() for timeline in timelines)
        used.append(plain)
        full.append(plain)
        refined.append(finer)
    for variable in process_variables(model, needed=not others):
        used.append(log_density(model, variable))
        full.append(log_density(model, variable, every_node=True))
        if parts_of(variable).timeline.smooth:
            process = process_of(variable)
            process = process._with(resolution=2 * process.resolution)
            refined.append(log_density(model, variable, process=process, every_node=True))
        else:
            refined.append(full[-1])

    draws = free_draws(model, posterior_of(idata))
    chosen = draws_to_check(draws, n_draws)
    values = DrawFunction(model, [*used, *full, *refined])(
        [x[chosen] for x in draws], count_nodes(model)
    )
    return accuracy_of(*np.split(np.array(values), 3))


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
