"""What every fit does around its sampler: trying again where that helps, and keeping a record."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pymc import Model

from .._support.compat import as_data_tree, as_inference_data, with_groups
from .._support.interrupts import Interrupted
from ..analysis.accuracy import UNCHECKED, Accuracy
from ..analysis.convergence import LARGEST_R_HAT, SMALLEST_SAMPLE
from ..analysis.draws import posterior_of
from ..analysis.terms import log_prior, other_terms
from .description import Description
from .identity import log_densities
from .omissions import Omissions
from .record import FitRecord, ModelSource, Portable, Provenance, prior_draws
from .run import Run
from .stored import StoredProcesses

_SOFTWARE = ("pymc-birthdeath", "pymc", "pytensor", "nutpie", "arviz", "numpy")
_HIGHER_ACCEPTANCES, _MOST_REFINEMENTS = (0.99, 0.999), 2

# A run of a usual length that only just fails the verdict is repeated this many times as long.
_LONGER, _USUAL_DRAWS, _NEAR_R_HAT, _NEAR_SIZE = 4, range(1000, 10_001), 1.05, 100

# The check of accuracy sums over every node, so a huge tree is checked at fewer draws.
_NODES_TO_CHECK = 20_000_000


def with_retries(
    attempt: Callable[[float | None, int], FitRecord],
    allowed: bool,
    refine: Callable[[Accuracy], list[str]] = lambda _: [],
) -> FitRecord:
    """Sample, and again while that may help. If a later attempt fails, the last one stands.

    After an interrupt, the best record that there is comes with an `Interrupted`.

    Parameters
    ----------
    attempt
        It takes a target acceptance, or None for the first, and by how much to thin.
    allowed
        Whether to try a smaller step or a longer run.
    refine
        It makes the next attempt's log density more accurate, if it can, and says how.
    """
    record, notes, missing = attempt(None, 1), list[str](), Omissions()
    higher, thinning, refinements, refined = list(_HIGHER_ACCEPTANCES), 1, 0, list[str]()
    is_interrupted = record.is_interrupted
    while not is_interrupted:
        verdict, acceptance = record.convergence, record.run.target_accept
        can_refine = refinements < _MOST_REFINEMENTS and record.accuracy.n_draws
        if can_refine and (reasons := refine(record.accuracy)):
            refinements, refined = refinements + 1, refined + reasons
        elif allowed and record.diverged and higher:
            reasons = [
                f"{verdict.divergences:,} of the sampler's steps diverged at a target acceptance "
                f"of {acceptance}, so the model was sampled again with a smaller step."
            ]
            acceptance = higher.pop(0)
        elif allowed and thinning == 1 and not record.diverged and _is_a_little_short(record):
            reasons = [
                f"The chains were a little too short (R-hat {verdict.r_hat:.3f}, "
                f"{verdict.effective_size:.0f} effective draws), so the model was sampled again "
                f"for {_LONGER} times as long, keeping one draw in {_LONGER}."
            ]
            thinning = _LONGER
        else:
            break
        try:
            again = missing.attempt("a further run", partial(attempt, acceptance, thinning), None)
            is_interrupted = again is not None and again.is_interrupted
        except KeyboardInterrupt:
            again, is_interrupted = None, True
        if is_interrupted:
            missing.append("This fit lacks a further run, which was interrupted.")
        if again is None or is_interrupted:
            break
        record, notes = again, notes + reasons
    said = record.provenance
    record.provenance = replace(
        said,
        notes=(*said.notes, *notes),
        missing=(*said.missing, *missing),
        repeats=[x for x in notes if x not in refined],
    )
    if is_interrupted:
        raise Interrupted(record)
    return record


def sizes_of(idata: Any) -> dict[str, Any]:
    """The numbers of chains and draws, which after an interrupt are not those asked for."""
    sizes = posterior_of(idata).sizes
    return {"chains": sizes["chain"], "draws": sizes["draw"]}


def record_of(
    description: Description,
    run: Run,
    idata: Any,
    source: ModelSource,
    *,
    check: Callable[[], Accuracy],
    is_rebuilt: bool,
    file_name: str | None,
    notes: Sequence[str],
    revise: Callable[[], Description] | None = None,
) -> FitRecord:
    """The record of some draws. Whatever cannot be made for it is left out, and named.

    Unless its model `is_rebuilt` from settings, it also gets what it needs once that is gone.
    `revise` gives the description as the draws have changed it.
    """
    missing, portable = Omissions(), None
    accuracy = missing.attempt("the check of accuracy", check, UNCHECKED)
    if revise is not None:
        description = missing.attempt("the list of its constants", revise, description)
    if not is_rebuilt:
        idata, portable = _portable(source.model, idata, description, run.random_seed, missing)
    versions = missing.attempt("the versions of its software", _versions, {})
    provenance = Provenance(file_name, tuple(notes), dict(versions), missing=tuple(missing))
    return FitRecord(description, run, idata, accuracy, provenance, source, portable)


def _portable(
    model: Model, idata: Any, description: Description, random_seed: int, missing: Omissions
) -> tuple[Any, Portable]:
    """The draws with their log prior, and what else a fit needs once its model is gone."""
    posterior, rng = posterior_of(idata), np.random.default_rng([random_seed, 1])

    def of_draws(what: str, function: Callable[[Model, xr.Dataset], Any]) -> Any:
        return missing.attempt(what, partial(function, model, posterior), None)

    prior = partial(prior_draws, idata, model, description, rng)
    portable = Portable(
        of_draws("the processes that a saved copy is analysed by", StoredProcesses.of),
        missing.attempt("draws from the prior", prior, None),
        of_draws("the log densities that identify its model", log_densities) or [],
        of_draws("the log likelihood of data other than trees", other_terms),
    )
    return with_groups(idata, {"log_prior": of_draws("the group log_prior", log_prior)}), portable


def _is_a_little_short(record: FitRecord) -> bool:
    r_hat, size = record.convergence.r_hat, record.convergence.effective_size
    is_near = r_hat < _NEAR_R_HAT and size > _NEAR_SIZE and record.run.draws in _USUAL_DRAWS
    return is_near and (r_hat > LARGEST_R_HAT or size < SMALLEST_SAMPLE)


def thinned(idata: Any, thinning: int) -> Any:
    """One draw in that many, numbered from 0 again."""
    if thinning == 1:
        return idata
    groups = {name: x.to_dataset() for name, x in as_data_tree(idata).children.items()}
    for name in "posterior", "sample_stats":
        kept = groups[name].thin(draw=thinning)
        groups[name] = kept.assign_coords(draw=np.arange(kept.sizes["draw"])).copy(deep=True)
    return as_inference_data(xr.DataTree.from_dict(groups))


def require_double_precision(model: Model | None = None) -> None:
    """The compiled samplers, and the checks of their draws, need it."""
    is_single = model is not None and any(x.dtype == "float32" for x in model.free_RVs)
    if is_single or pytensor.config.floatX != "float64":
        raise ValueError(
            "A fit needs double precision, and PyTensor's floatX is, or was, float32. Set "
            "pytensor.config.floatX = 'float64' before you build the model, or use pm.sample()."
        )


def n_draws_to_check(description: Description) -> int:
    return min(100, max(20, _NODES_TO_CHECK // sum(tree.n_tips for tree in description.trees)))


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in _SOFTWARE}
