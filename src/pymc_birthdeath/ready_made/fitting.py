"""Fitting a ready-made model whose tree and settings have been checked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from .._support.compat import group
from .._support.notices import without_input_warnings
from ..analysis.accuracy import Accuracy, AccuracyCheck, draws_to_check
from ..analysis.draws import free_draws, posterior_of
from ..fitting import attempts, samplers
from ..fitting.compiled import CompiledModel
from ..fitting.record import FitRecord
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
        if (made := replace(wanted, **attempts.sizes_of(idata))).run != wanted.run:
            wanted, used = made, ReadyModel(ready.tree, made)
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
    """Sample a ready-made model as its settings ask."""
    with compiled_for(ready) as compiled:
        ages = samplers.dataset({"tree": np.array(ready.term.values.data)}, compiled.model, ())
        return samplers.sample(
            compiled,
            ready.settings.run,
            {"observed_data": ages},
            has_fields=ready.settings.on_grid,
            progressbar=progressbar,
            cores=cores,
        )


@contextmanager
def compiled_for(ready: ReadyModel) -> Iterator[CompiledModel]:
    """The model with its tree, which for most is a template that holds it while the block runs."""
    if not ready.tables:
        yield CompiledModel(ready.model)
        return
    with template_for(ready) as template:
        template.add_likelihood()
        yield template


def _accuracy(ready: ReadyModel, idata: Any) -> Accuracy:
    draws = free_draws(ready.prior_model, posterior_of(idata))
    chosen = draws_to_check(draws, attempts.n_draws_to_check(ready.description))
    recorded = group(idata, "sample_stats").get("tree_log_likelihood")
    recorded = None if recorded is None else recorded.values.ravel()[chosen]
    with template_for(ready) if ready.tables else nullcontext() as template:
        check = (template and template.accuracy_check) or AccuracyCheck(*ready.stand_in)
        return check([x[chosen] for x in draws], ready.term.size, recorded)
