"""Fitting one tree whose input and settings have been checked."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from typing import Any

from ..analysis.accuracy import Accuracy, check_accuracy
from ..analysis.draws import posterior_of
from ..compat import group
from ..notices import without_noise
from ..trees import TreeWarning
from .model import ReadyModel
from .record import FitRecord, Provenance
from .samplers import sample
from .template import template_for

_SOFTWARE = ("pymc-birthdeath", "pymc", "pytensor", "nutpie", "arviz", "numpy")

# The check sums over every node, so a huge tree is checked at fewer draws.
_NODES_TO_CHECK = 20_000_000


def fit_one(
    ready: ReadyModel,
    *,
    source: str | None = None,
    notes: Sequence[str] = (),
    progressbar: bool = False,
    cores: int | None = None,
) -> FitRecord:
    """Sample, and again if the log density proves inaccurate. `cores` does not change the draws."""
    settings, notes = ready.settings, list(notes)
    with without_noise():
        warnings.simplefilter("ignore", TreeWarning)  # They were given with the first model.
        for last_attempt in False, False, True:
            idata = sample(ready, progressbar, cores)
            accuracy = _accuracy(ready, idata)
            if accuracy.ok or last_attempt:
                break
            if not accuracy.compression_ok:
                settings = replace(settings, compress=False)
                notes.append("Weighted ages were not accurate enough, so every node was summed.")
            if not accuracy.integration_ok:
                settings = replace(settings, resolution=4 * settings.resolution)
                notes.append(f"The rates needed {settings.resolution} times the usual resolution.")
            ready = ReadyModel(ready.tree, settings)
        return FitRecord(
            ready, idata, accuracy, Provenance(source, tuple(notes), dict(_versions()))
        )


def _accuracy(ready: ReadyModel, idata: Any) -> Accuracy:
    n_draws = min(100, max(20, _NODES_TO_CHECK // ready.tree.n_tips))
    if ready.sampler == "pymc":
        return check_accuracy(idata, ready.model, n_draws=n_draws)
    recorded = group(idata, "sample_stats").get("tree_log_likelihood")
    with template_for(ready) as template:
        values = None if recorded is None else recorded.values
        return template.accuracy(posterior_of(idata), n_draws, values)


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in _SOFTWARE}
