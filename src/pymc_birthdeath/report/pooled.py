"""The report of many trees."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

from ..many.pooling import records
from ..many.result import PooledRecord
from ..plots import pooled as plots
from . import page
from .citations import citations
from .methods import pooled_methods_of

_LONGEST_IN_FIGURES, _MOST_FLAGGED, _MOST_NOTES = 2, 20, 5


def render_pooled_report(pooled: PooledRecord) -> str:
    """The page."""
    plan, fitted = pooled.folder.plan, pooled.fitted
    table = pooled.summary.loc[page.shown_labels(pooled.summary, page.LONGEST_IN_TABLE)]
    if 0 < len(converged := pooled.with_status("converged")) < len(fitted):
        table["converged_median"] = PooledRecord(pooled.folder, converged).summary["median"]
    flagged = pooled.with_status("failed", "unconverged", "unfinished")
    notes = Counter(_other_notes(pooled)).most_common(_MOST_NOTES)
    has_fields = bool(plan.settings.get("epochs") or plan.settings.get("has_fields"))
    works = citations(
        fields=has_fields,
        scans=bool(pooled.scans),
        of_data=["fossils"] * ("fossilization" in set(pooled.rates["rate"])),
        chart=pooled.time_scale is not None,
    )
    return page.render(
        "pooled.html",
        pooled,
        {
            "by_tree": _by_tree,
            "rates": _rates,
            "events": _events,
            "methods": lambda x: {"text": pooled_methods_of(x, works)},
        },
        settings=plan.settings,
        **page.words_for(plan.settings["model"]),
        plan=plan,
        fitted=fitted,
        table=table,
        flagged=flagged.sort_values("status", kind="stable").iloc[:_MOST_FLAGGED],
        n_flagged=len(flagged),
        notes=[*plan.notes, *(f"In {n:,} of the trees: {note}" for note, n in notes)],
        versions=pooled.first["versions"],
        citations=works,
    )


def _other_notes(pooled: PooledRecord) -> Iterator[str]:
    """Each tree's notes, without the cautions that the verdict sums up."""
    for _, record in records(pooled.folder, pooled.fitted.query("notes != ''").index):
        yield from (x for x in record.header["notes"] if x not in record.cautions)


def _by_tree(pooled: PooledRecord) -> dict[str, Any]:
    labels = page.shown_labels(pooled.summary, _LONGEST_IN_FIGURES)
    return {"images": {x: page.image(partial(plots.trees, pooled, x)) for x in labels}}


def _rates(pooled: PooledRecord) -> dict[str, Any]:
    """There is no figure where the rates are constant, and the parameters say it all."""
    names = pooled.rates["rate"].unique()
    varying = len(pooled.rates) > len(names)
    return {"images": {x: page.image(partial(plots.rates, pooled, x)) for x in names if varying}}


def _events(pooled: PooledRecord) -> dict[str, Any]:
    return {"scans": [page.scan(x, page.WHOLE, pooled.time_unit) for x in pooled.scans.values()]}
