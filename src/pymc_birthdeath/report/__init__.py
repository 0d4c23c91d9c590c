"""One self-contained HTML page about a fit."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ..process.parameters import known_value
from ..process.sampling import CladeSampling, DiversifiedSampling
from ..ready_made.entries import MODELS
from ..results import Fit
from . import sections
from .citations import citations

_CONDITIONS = {
    "survival": "every founding lineage has sampled descendants",
    "tips": "the number of species",
    "none": "nothing",
}
_SECTIONS: dict[str, Callable[[Fit], dict[str, Any]]] = {
    "rates": sections.rates,
    "events": sections.events,
    "predictive": sections.predictive,
    "priors": sections.prior_against_posterior,
    "imitation": sections.imitation,
    "congruence": sections.congruence,
}


def render_report(fit: Fit) -> str:
    """The page, with its figures embedded. It is the same each time for the same fit."""
    environment = Environment(
        loader=PackageLoader("pymc_birthdeath"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["number"] = _number
    settings = fit._ready.settings
    with matplotlib.style.context("default"), np.errstate(all="ignore"):
        parts = {name: _attempt(section, fit) for name, section in _SECTIONS.items()}
    page = partial(
        environment.get_template("report.html").render,
        fit=fit,
        settings=settings,
        provenance=fit._provenance,
        parameters=fit._ready.parameters,
        origin_age=fit._ready.origin_age,
        description=MODELS[settings.model],
        condition=_CONDITIONS[settings.condition],
        sampling=_sampling(fit),
        estimates=sections.estimates(fit),
        citations=citations(fit),
    )
    try:
        return page(**parts)
    except Exception as error:
        return page(**dict.fromkeys(parts, _failure(error)))


def _attempt(section: Callable[[Fit], dict[str, Any]], fit: Fit) -> dict[str, Any]:
    """A section, or why there is none: the page is saved with the draws, and must not lose them."""
    try:
        return {"error": None, **section(fit)}
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> dict[str, Any]:
    return {"error": f"{type(error).__name__}: {error}"}


def _number(value: float, style: str | None = None) -> str:
    if math.isnan(value):
        return "n/a"
    return format(value, style or (",.0f" if 1000 <= abs(value) < 1e9 else ".4g"))


def _sampling(fit: Fit) -> str:
    sampling = fit._ready.settings.sampling
    if isinstance(sampling, DiversifiedSampling):
        return f"the oldest splits among {known_value(sampling.n_species):,.0f} species"
    if isinstance(sampling, CladeSampling):
        return f"{known_value(sampling.missing.sum()):,.0f} species are missing from named clades"
    if sampling == 1:
        return "every living species is in the tree"
    return f"each living species is in the tree with probability {sampling:.4g}"
