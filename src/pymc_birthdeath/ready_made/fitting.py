"""Fitting a ready-made model whose tree and settings have been checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.accuracy import Accuracy, check_accuracy
from ..analysis.draws import posterior_of
from ..compat import group
from ..fitting import attempts, samplers
from ..fitting.compiled import CompiledModel
from ..fitting.record import FitRecord
from ..notices import without_input_warnings
from ..trees.fossil_tree import all_ages
from .model import ReadyModel
from .template import template_for


def fit_one(
    ready: ReadyModel,
    *,
    retry: bool = False,
    source: str | None = None,
    notes: Sequence[str] = (),
    progressbar: bool = False,
    cores: int | None = None,
) -> FitRecord:
    """Sample, and again if the log density proves inaccurate or, with `retry`, if that may help.

    `cores` does not change the draws.
    """
    attempts.require_double_precision()
    settings = ready.settings

    def attempt(target_accept: float | None, thinning: int) -> FitRecord:
        wanted = replace(settings, target_accept=target_accept or settings.target_accept)
        used = longer = ready if target_accept is None else ReadyModel(ready.tree, wanted)
        if thinning > 1:
            longer = ReadyModel(ready.tree, replace(wanted, draws=thinning * wanted.draws))
        idata = attempts.thinned(sample(longer, progressbar, cores), thinning)
        return attempts.record_of(
            used.description,
            wanted.run,
            idata,
            used,
            check=lambda: _accuracy(used, idata),
            is_rebuilt=wanted.is_portable,
            file_name=source,
            notes=notes,
        )

    def refine(accuracy: Accuracy) -> list[str]:
        nonlocal settings
        said = []
        if not accuracy.compression_ok:
            settings = replace(settings, compress=False)
            said.append("Weighted ages were not accurate enough, so every node was summed.")
        if not accuracy.integration_ok:
            settings = replace(settings, resolution=4 * settings.resolution)
            said.append(f"The rates needed {settings.resolution} times the usual resolution.")
        return said

    with without_input_warnings():
        return attempts.with_retries(attempt, retry, refine)


def sample(ready: ReadyModel, progressbar: bool, cores: int | None = None) -> Any:
    """All the draws that the settings ask for, or KeyboardInterrupt."""

    def run(compiled: CompiledModel) -> Any:
        ages = samplers.dataset({"tree": np.array(all_ages(ready.tree))}, compiled.model, ())
        return samplers.sample(
            compiled,
            ready.settings.run,
            {"observed_data": ages},
            has_fields=ready.settings.on_grid,
            progressbar=progressbar,
            cores=cores,
        )

    if not ready.has_template:
        return run(CompiledModel(ready.model))
    with template_for(ready) as template:
        template.add_likelihood()
        return run(template)


def _accuracy(ready: ReadyModel, idata: Any) -> Accuracy:
    n_draws = attempts.n_draws_to_check(ready.description)
    if not ready.has_template or ready.settings.fossils:
        return check_accuracy(idata, ready.model, n_draws=n_draws)
    recorded = group(idata, "sample_stats").get("tree_log_likelihood")
    with template_for(ready) as template:
        values = None if recorded is None else recorded.values
        return template.accuracy(posterior_of(idata), n_draws, values)
