"""Running the sampler for a ready-made model."""

from typing import Any

import pymc as pm

from ..compat import nutpie_scaled_by_draws
from ..interrupts import watching_interrupts
from ..steps.slots import slots_of
from .models import ReadyModel


def sample(ready: ReadyModel, progressbar: bool, cores: int | None = None) -> Any:
    """All the draws that the settings ask for, or KeyboardInterrupt."""
    settings = ready.settings
    options: dict[str, Any] = {"nuts_sampler": "pymc" if ready.has_abrupt_ages else "nutpie"}
    if not all(map(slots_of, ready.model.free_RVs)):  # Otherwise nothing is left for NUTS.
        options["target_accept"] = settings.target_accept
    if settings.on_grid and not ready.has_abrupt_ages:
        # Scaled by the gradients too, trajectories end before they cross the long lower tail of
        # the extinction rate.
        options |= nutpie_scaled_by_draws()
    # The samplers take an interrupt as a request to return the draws they have so far.
    with watching_interrupts(defer=False):
        return pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=cores,
            random_seed=settings.random_seed,
            progressbar=progressbar,
            compute_convergence_checks=False,
            model=ready.model,
            **options,
        )
