"""From one tree's fit to the little that pooling needs."""

import math
from contextlib import AbstractContextManager
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.notices import without_input_warnings
from ..analysis.convergence import scalar_draws
from ..analysis.draws import posterior_of
from ..analysis.evidence.comparability import plain_observations
from ..analysis.evidence.estimate import Evidence, evidence_of
from ..analysis.process_draws import ProcessDraws
from ..analysis.rates import middles, named_rates, rates_at
from ..analysis.support import support_of
from ..fitting.compiled import CompiledModel
from ..fitting.record import FitRecord
from ..priors.slots import Slots
from ..process.rates import Constant
from .kept import pack_processes, pack_slots
from .record import N_QUANTILES, Record
from .scans import COLUMNS, support_by_span

# A lone chain is cut into this many parts, to stand for several.
_PARTS = 4


def reduce_fit(
    fit: FitRecord, compiled: AbstractContextManager[CompiledModel], edges: NDArray, n_kept: int
) -> Record:
    """Moments and quantiles from all the draws, and up to `n_kept` of the draws themselves."""
    description, posterior = fit.description, posterior_of(fit.idata)
    names, summary, [facts] = list(description.parameters), fit.summary, description.trees
    # Elements are pooled by their positions, since each tree's model may name them differently.
    elements = dict(scalar_draws(posterior, names))
    values = np.stack(list(elements.values()), dtype=np.float64)
    _, n_chains, n_draws = values.shape
    total = n_chains * n_draws
    kept = np.linspace(0, total - 1, min(n_kept, total)).astype(int)

    origin_age, found = _rates(fit, edges)
    rates = np.stack([draws.T for draws in named_rates(*found).values()])

    arrays = {
        "summary": summary.to_numpy(),
        "draws": values.reshape(-1, total)[:, kept],
        **_described("parameter", values),
        **_described("rate", rates.reshape(*rates.shape[:2], n_chains, n_draws)),
    }
    for slots in description.scans.values():
        arrays |= _scan(posterior, slots, edges, kept) | pack_slots(posterior, slots)
    what = "the processes that it is analysed by"
    processes, more = fit.omissions.attempt(what, lambda: pack_processes(fit, n_kept), (None, {}))

    verdict = fit.convergence
    header = {
        "error": None,
        "n_tips": facts.n_tips,
        "origin_age": float(origin_age),
        "n_draws": total,
        "r_hat": _finite(verdict.r_hat),
        "effective_size": _finite(verdict.effective_size),
        "divergences": verdict.divergences,
        "problems": [*verdict.problems, *([] if fit.accuracy.ok else [str(fit.accuracy)])],
        "notes": [*fit.provenance.notes, *fit.cautions, *verdict.cautions, *fit.missing],
        "cautions": list(verdict.cautions),
        "versions": fit.provenance.versions,
        "labels": list(elements),
        "parameters": {name: _parameter(fit, posterior[name]) for name in names},
        "scans": list(description.scans),
        "slots": {name: asdict(slots) for name, slots in description.scans.items()},
        "processes": processes,
        **_evidence(fit, compiled),
    }
    return Record(header, arrays | more)


def _evidence(fit: FitRecord, compiled: AbstractContextManager[CompiledModel]) -> dict[str, Any]:
    """Estimate it now, while the model is compiled. Whatever prevents that is its problem."""
    observed, rng = None, np.random.default_rng([fit.run.random_seed, 2])
    try:
        with without_input_warnings():
            with compiled as model:
                found = evidence_of(model.joint_density(), fit.idata, rng)
            observed = None if fit.model.potentials else plain_observations(fit.model)
    except Exception as error:
        found = Evidence(math.nan, math.inf, (Record.failure(error).header["error"],))
    numbers = map(_finite, (found.estimate, found.standard_error))
    return {"evidence": [*numbers, list(found.problems)], "observed": observed}


def _rates(fit: FitRecord, edges: NDArray) -> tuple[float, list[NDArray]]:
    """The origin age, and the rates by draw: in each span that it reaches, or once if constant."""
    drawn, ages = ProcessDraws.of_posterior(fit, None, None), np.zeros(1)
    if not all(isinstance(x, Constant) for x in drawn.process.lineage_rates.values()):
        ages = middles(edges)[middles(edges) <= drawn.span]
    return min(drawn.span, edges[-1]), rates_at(drawn, ages)


def moments(draws: NDArray) -> NDArray:
    """The mean, the variance and the mean's Monte Carlo variance, of (..., chain, draw) values.

    Chains are independent, so the scatter of their means gives the last without bias, however
    slowly they mix. It is rough for one tree, but pooling averages it over all.
    """
    mean, variance = draws.mean(axis=(-2, -1)), draws.var(axis=(-2, -1))
    if draws.shape[-2] == 1:
        length = draws.shape[-1] // _PARTS
        draws = draws[..., 0, : _PARTS * length].reshape(*mean.shape, _PARTS, length)
    return np.stack([mean, variance, draws.mean(axis=-1).var(axis=-1, ddof=1) / draws.shape[-2]])


def _described(name: str, draws: NDArray) -> dict[str, NDArray]:
    total = math.prod(draws.shape[-2:])
    ordered = np.sort(draws.reshape(*draws.shape[:-2], total), axis=-1)
    places = ((np.arange(N_QUANTILES) + 0.5) * total / N_QUANTILES).astype(int)
    with np.errstate(all="ignore"):
        return {
            f"{name}_moments": moments(draws),
            f"{name}_quantiles": np.ascontiguousarray(ordered[..., places], dtype=np.float32),
        }


def _scan(posterior: Any, slots: Slots, edges: NDArray, kept: NDArray) -> dict[str, NDArray]:
    """The support in each span of the axis, and the events of the draws that are kept."""
    support = support_of(posterior, slots, 1)
    events = support.events
    draw = (events["chain"] * posterior.sizes["draw"] + events["draw"]).to_numpy()
    rows = np.column_stack([kept.searchsorted(draw), events.drop(columns=["chain", "draw"])])
    return {
        f"{slots.name}_bins": support_by_span(posterior, slots, edges),
        f"{slots.name}_number": support.number[COLUMNS].to_numpy().T,
        f"{slots.name}_events": rows[np.isin(draw, kept)],
    }


def _parameter(fit: FitRecord, draws: Any) -> dict[str, Any]:
    dims = {dim: size for dim, size in draws.sizes.items() if dim not in ("chain", "draw")}
    meaning, prior = fit.description.parameters[draws.name]
    return {"meaning": meaning, "prior": prior, "dims": dims}


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
