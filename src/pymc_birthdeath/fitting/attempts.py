"""What every fit does around its sampler: trying again after divergences, and keeping a record."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from pymc import Model

from ..analysis.draws import posterior_of
from .description import Description
from .identity import log_densities
from .record import FitRecord, Portable, Provenance, prior_draws
from .stored import StoredProcesses

_SOFTWARE = ("pymc-birthdeath", "pymc", "pytensor", "nutpie", "arviz", "numpy")
_HIGHER_ACCEPTANCES = (0.99, 0.999)

# A fit prints the notes that end with this.
SAMPLED_AGAIN = "so the model was sampled again with a smaller step."

# The check of accuracy sums over every node, so a huge tree is checked at fewer draws.
_NODES_TO_CHECK = 20_000_000


def with_smaller_steps(attempt: Callable[[float | None], FitRecord], allowed: bool) -> FitRecord:
    """`attempt` takes a target acceptance, or None for the first. It is repeated if it diverges."""
    record, notes = attempt(None), []
    for wanted in _HIGHER_ACCEPTANCES:
        if not (allowed and record.diverged):
            break
        notes.append(
            f"{record.convergence.divergences:,} of the sampler's steps diverged at a target "
            f"acceptance of {record.run.target_accept}, {SAMPLED_AGAIN}"
        )
        record = attempt(wanted)
    record.provenance = replace(record.provenance, notes=(*record.provenance.notes, *notes))
    return record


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
