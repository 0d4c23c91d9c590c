"""The lineages that a model with clades predicts, given the ages of its shifts."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ...process.arrays import at_ages
from ...trees import DatedTree
from ..lineage_curves import gamma_of
from ..prediction import GRID, Prediction, Request, Statistic, band, curve_row, of_tree

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws

# A part stops growing at about this many lineages.
_MOST_LINEAGES = 1e15


def predict(drawn: "ProcessDraws", request: Request) -> Prediction:
    """Grow each part from its origin. One of its lineages leaves it at each shift."""
    tree, rng = drawn.tree(), request.rng
    ages, rows = (
        GRID * drawn.origin_ages.max(),
        np.resize(np.arange(drawn.n_draws), request.n_draws),
    )
    by_part = {name: _curves(part, ages, rows, rng) for name, part in drawn.parts.items()}
    usable = np.isfinite(total := np.sum(list(by_part.values()), axis=0)).all(axis=1)
    if not usable.any():
        raise ValueError("No draw gives a process: each has a parameter that is out of range.")
    total, n_failed = total[usable], int((~usable).sum())
    counts = zip(by_part.items(), drawn.likelihood.parts_of(tree).n_tips, strict=True)
    numbers = {"tip_count": Statistic(tree.n_tips, total[:, 0])}
    numbers |= {f"tip_count[{name}]": Statistic(n, x[usable, 0]) for (name, x), n in counts}
    if tree.n_tips > 2:
        numbers["gamma"] = Statistic(tree.gamma(), gamma_of(total, ages))
    numbers |= _own(request, DatedTree(tree.ages), total, ages)
    observed = DatedTree(tree.ages).lineages_through_time(ages)
    table = {name: number.row(n_failed) for name, number in numbers.items()}
    table["lineages"] = curve_row(observed, total, n_failed)
    bands = {"age": ages, "observed": observed} | band(total) | band(total[:0], "_given_tips")
    note = "Every predicted tree has the same shifts, and each of its clades has living species."
    return Prediction(table, {k: x.predicted for k, x in numbers.items()}, bands, [note], n_failed)


def _curves(
    part: "ProcessDraws", ages: NDArray, rows: NDArray, rng: np.random.Generator
) -> NDArray:
    """A part's lineages by predicted tree and age. A shift counts from the next younger age.

    Between two shifts they are a Yule process in the time -ln F, as in `free_curves`.
    """
    timeline, origins = part.timeline(), part.origin_ages
    [log_f] = at_ages(timeline, np.minimum(ages, origins[:, None]), lambda place: [place.log_f])
    is_usable = (timeline.valid & np.isfinite(log_f).all(axis=1))[rows]
    log_f, shifts = np.where(is_usable[:, None], log_f[rows], 0.0), part.likelihood.shifts
    edges = np.column_stack([origins, *part.values(shifts, [0] * len(shifts)), 0 * origins])[rows]
    edges = -np.sort(-(ages.searchsorted(edges, "right") - 1), axis=1)
    columns, curves = np.arange(len(ages)), np.zeros(log_f.shape)
    number = np.full(len(rows), float(part.likelihood.founders))
    for step, (old, young) in enumerate(zip(edges.T, edges.T[1:], strict=False)):
        start = log_f[np.arange(len(rows)), old] if step else log_f[:, -1]
        growth = np.exp(np.clip(start[:, None] - log_f, 0, np.log(_MOST_LINEAGES)))
        means = rng.standard_gamma(number)[:, None] * -np.diff(growth, append=1.0).clip(None, 0)
        splits = rng.poisson(np.minimum(means, _MOST_LINEAGES) * (columns >= young[:, None]))
        grown = number[:, None] + splits[:, ::-1].cumsum(axis=1)[:, ::-1]
        curves = np.where(columns <= old[:, None], grown, curves)
        number = np.maximum(grown[:, 0] - 1, 0)
    return np.where(is_usable[:, None], curves, np.nan)


def _own(request: Request, tree: DatedTree, curves: NDArray, ages: NDArray) -> dict[str, Any]:
    """The user's statistics, of trees whose nodes lie anywhere between two of the curves' ages."""
    most = request.max_tips or max(100_000, 10 * tree.n_tips)
    predicted = np.full((len(request.statistics), len(curves)), np.nan)
    for row in (
        np.flatnonzero((curves[:, 0] >= 2) & (curves[:, 0] <= most)) if len(predicted) else ()
    ):
        counts = -np.diff(np.maximum.accumulate(curves[row, ::-1].clip(1))[::-1], append=1)
        cells = np.repeat(np.arange(len(ages)), counts.astype(int))
        nodes = ages[cells] + request.rng.random(len(cells)) * np.diff(ages, append=ages[-1])[cells]
        predicted[:, row] = [of_tree(k, x, DatedTree(nodes)) for k, x in request.statistics.items()]
    return {
        name: Statistic(
            of_tree(name, x, tree, observed=True), values, int((curves[:, 0] > most).sum())
        )
        for (name, x), values in zip(request.statistics.items(), predicted, strict=True)
    }
