"""What every fit does around its sampler: trying again where that helps, and keeping a record."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from pymc import Model

from ..analysis.convergence import LARGEST_R_HAT, SMALLEST_SAMPLE
from ..analysis.draws import posterior_of
from ..compat import as_data_tree, as_inference_data
from .description import Description
from .identity import log_densities
from .record import FitRecord, Portable, Provenance, prior_draws
from .stored import StoredProcesses

_SOFTWARE = ("pymc-birthdeath", "pymc", "pytensor", "nutpie", "arviz", "numpy")
_HIGHER_ACCEPTANCES = (0.99, 0.999)

# A run of a usual length that only just fails the verdict is repeated this many times as long.
_LONGER, _USUAL_DRAWS, _NEAR_R_HAT, _NEAR_SIZE = 4, range(1000, 10_001), 1.05, 100

# A fit prints the notes that hold this.
SAMPLED_AGAIN = "so the model was sampled again"

# The check of accuracy sums over every node, so a huge tree is checked at fewer draws.
_NODES_TO_CHECK = 20_000_000


def with_retries(attempt: Callable[[float | None, int], FitRecord], allowed: bool) -> FitRecord:
    """`attempt` takes a target acceptance, or None for the first, and by how much to thin."""
    record, notes = attempt(None, 1), []
    higher, thinning = list(_HIGHER_ACCEPTANCES), 1
    while allowed:
        verdict, acceptance = record.convergence, record.run.target_accept
        if record.diverged and higher:
            notes.append(
                f"{verdict.divergences:,} of the sampler's steps diverged at a target acceptance "
                f"of {acceptance}, {SAMPLED_AGAIN} with a smaller step."
            )
            acceptance = higher.pop(0)
        elif thinning == 1 and not record.diverged and _is_a_little_short(record):
            notes.append(
                f"The chains were a little too short (R-hat {verdict.r_hat:.3f}, "
                f"{verdict.effective_size:.0f} effective draws), {SAMPLED_AGAIN} for {_LONGER} "
                f"times as long, keeping one draw in {_LONGER}."
            )
            thinning = _LONGER
        else:
            break
        record = attempt(acceptance, thinning)
    record.provenance = replace(record.provenance, notes=(*record.provenance.notes, *notes))
    return record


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


def portable(model: Model, idata: Any, description: Description, random_seed: int) -> Portable:
    """What a fit of this model needs once the model is gone."""
    posterior = posterior_of(idata)
    prior = prior_draws(idata, model, description, np.random.default_rng([random_seed, 1]))
    return Portable(StoredProcesses.of(model, posterior), prior, log_densities(model, posterior))


def provenance(source: str | None, notes: list[str]) -> Provenance:
    return Provenance(source, tuple(notes), dict(_versions()))


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in _SOFTWARE}
