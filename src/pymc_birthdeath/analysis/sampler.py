"""Running the sampler for a ready-made model."""

from typing import Any

import pymc as pm

from ..interrupts import watching_interrupts
from .models import ReadyModel


def sample(ready: ReadyModel, progressbar: bool) -> Any:
    """All the draws that the settings ask for, or KeyboardInterrupt."""
    settings = ready.settings
    # The samplers take an interrupt as a request to return the draws they have so far.
    with watching_interrupts(defer=False):
        return pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            random_seed=settings.random_seed,
            nuts_sampler="pymc" if ready.has_abrupt_ages else "nutpie",
            target_accept=settings.target_accept,
            progressbar=progressbar,
            compute_convergence_checks=False,
            model=ready.model,
        )
