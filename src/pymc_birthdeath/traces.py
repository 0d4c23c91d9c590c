"""Writing draws as the log that Tracer, coda, RevGadgets and CRABS read."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ._support.files import explained, readable
from ._support.interrupts import write_whole
from .analysis.convergence import scalar_draws, shown_as
from .analysis.draws import posterior_of
from .analysis.process_draws import ProcessDraws
from .analysis.rates import rates_by_draw
from .fitting.groups import whole_log_likelihood, whole_log_prior
from .fitting.record import FitRecord
from .limits import within_limit
from .many.result import PooledRecord
from .process.parameters import whole_number

# R's read.table takes these for the end of a name, a comment or a quotation.
_UNSAFE = re.compile(r"[\s#'\"]+")


def write_trace(record: FitRecord | PooledRecord, path: Path, n_ages: int) -> Path:
    """Write a row for each draw, with the rates at so many ages."""
    if whole_number(within_limit(n_ages, "bins"), "rates", 0) == 1:
        raise ValueError("rates counts ages from the present to the origin, so it needs 2 or more.")
    if isinstance(record, FitRecord):
        columns = _of_one(record, n_ages)
    elif n_ages:
        raise ValueError(
            "The trees of a pooled fit differ in age. Use bd.rate_draws for their rates."
        )
    else:
        posterior = posterior_of(record.idata)
        columns = [("Tree", posterior["tree"].values)]
        columns += scalar_draws(posterior, list(record.first["parameters"]))
    columns.insert(0, ("Iteration", np.arange(np.size(columns[0][1]))))
    names = pd.Index([_UNSAFE.sub("_", name.replace(", ", ",")) for name, _ in columns])
    if names.has_duplicates:
        raise ValueError(
            f"Two columns of the trace would be named {names[names.duplicated()][0]!r}. Rename "
            "that variable of the model."
        )
    numbers = (np.ravel(x).astype(int if x.dtype == bool else x.dtype) for _, x in columns)
    table = pd.DataFrame(dict(zip(names, numbers, strict=True)))
    text = table.to_csv(sep="\t", index=False, na_rep="NaN", lineterminator="\n")
    try:
        write_whole(path, readable(text).encode())
    except OSError as error:
        raise explained(error, f"Cannot write {path}: {{}}.") from error
    return path


def _of_one(fit: FitRecord, n_ages: int) -> list[tuple[str, Any]]:
    posterior, names = posterior_of(fit.idata), list(fit.description.parameters)
    likelihood, prior = whole_log_likelihood(fit), whole_log_prior(fit)
    columns = [("Replicate_ID", np.indices(likelihood.shape)[0]), ("Likelihood", likelihood)]
    if prior is not None:
        columns = [columns[0], ("Posterior", likelihood + prior), columns[1], ("Prior", prior)]
    shown = shown_as(posterior, names)
    columns += [(shown[label], x) for label, x in scalar_draws(posterior, names)]
    if n_ages:
        drawn = ProcessDraws.of_posterior(fit, None, None)
        for name, rates in rates_by_draw(drawn, np.linspace(0, drawn.span, n_ages)).items():
            columns += [(f"{name}_rate[{place}]", x) for place, x in enumerate(rates.T, 1)]
    return columns
