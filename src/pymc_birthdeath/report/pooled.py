"""One self-contained HTML page about many trees."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import plots, report
from ..many.record import RATES
from ..many.result import PooledFit
from ..ready_made.entries import MODELS
from .citations import _FIELDS, _MODEL, _PYMC, _SCAN
from .sections import _image, _shortened

_LONGEST_IN_TABLE, _LONGEST_IN_FIGURES = 8, 2
_MOST_FLAGGED, _MOST_BINS, _MOST_NOTES = 20, 8, 5


def render_pooled_report(pooled: PooledFit) -> str:
    """The page, with its figures embedded."""
    loader = PackageLoader("pymc_birthdeath")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["number"] = report._number
    single_page = loader.get_source(environment, "report.html")[0]
    plan, fitted, scans = pooled._folder.plan, pooled._fitted, pooled._pooled.scans
    sections: dict[str, Callable[[Any], dict[str, Any]]] = {
        "by_tree": _by_tree,
        "rates": _rates,
        "events": _events,
    }
    with matplotlib.style.context("default"), np.errstate(all="ignore"):
        parts = {name: report._attempt(section, pooled) for name, section in sections.items()}  # type: ignore[arg-type]

    table = pooled.summary().loc[_labels(pooled, _LONGEST_IN_TABLE)]
    converged = pooled._with_status("converged")
    if 0 < len(converged) < len(fitted):
        table["converged_median"] = pooled.only_converged().summary()["median"]
    flagged = pooled._with_status("failed", "unconverged", "unfinished").sort_values(
        "status", kind="stable"
    )
    notes = fitted["notes"][fitted["notes"] != ""].value_counts().iloc[:_MOST_NOTES]
    has_fields = plan.settings["epochs"] is not None
    return environment.get_template("pooled.html").render(
        style="".join(re.findall(r"(?s)<style>.*?</style>", single_page)),
        pooled=pooled,
        plan=plan,
        settings=plan.settings,
        fitted=fitted,
        facts=pooled._pooled.facts,
        table=table,
        flagged=flagged.iloc[:_MOST_FLAGGED],
        n_flagged=len(flagged),
        notes=[*plan.notes, *(f"In {n:,} of the trees: {note}" for note, n in notes.items())],
        description=MODELS[plan.settings["model"]],
        condition=report._CONDITIONS[plan.settings["condition"]],
        sampling=_sampling(plan.settings["sampling"]),
        citations=[_MODEL, *[_FIELDS] * has_fields, *[_SCAN] * bool(scans), _PYMC],
        **parts,
    )


def _by_tree(pooled: PooledFit) -> dict[str, Any]:
    labels = _labels(pooled, _LONGEST_IN_FIGURES)
    return {"images": {label: _image(partial(pooled.plot_trees, label)) for label in labels}}


def _rates(pooled: PooledFit) -> dict[str, Any]:
    """No figure where the rates are constant, and the parameters say it all."""
    varying = len(pooled.rates()) > len(RATES)
    return {"images": {x: _image(partial(pooled.plot_rates, x)) for x in RATES if varying}}


def _events(pooled: PooledFit) -> dict[str, Any]:
    scans = [
        {
            "name": name.replace("_", " "),
            "image": _image(partial(plots.event_support, support), (6.4, 3.1)),
            "bins": support.bins.query("two_log_bf > 2")
            .nlargest(_MOST_BINS, "two_log_bf")
            .sort_index(),
        }
        for name, support in pooled._pooled.scans.items()
    ]
    return {"scans": scans}


def _labels(pooled: PooledFit, longest: int) -> list[str]:
    by_variable = pooled.summary().groupby(lambda label: label.partition("[")[0], sort=False)
    return [label for _, rows in by_variable for label in _shortened(list(rows.index), longest)]


def _sampling(sampling: Any) -> str:
    if isinstance(sampling, dict):
        return f"the oldest splits among {sampling['arguments'][0]:,.0f} species"
    words = {
        "by clade": "species are missing from named clades, which are found in each tree",
        "by tree": "given for each tree",
        1: "every living species is in each tree",
    }
    return words.get(sampling) or f"each living species is sampled with probability {sampling:.4g}"
