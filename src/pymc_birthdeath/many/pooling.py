"""From the records of a run to its tables, reading one record at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._support.files import readable
from ..analysis.convergence import LEVEL, SUMMARY_COLUMNS
from ..analysis.rates import RATES, middles, span_table
from .folder import Folder
from .mixture import Moments, Quantiles, allowance, interval, spread
from .record import N_QUANTILES, Record
from .scans import PooledSupport, ScanMixture, own_support

_NUMBERS = {
    "n_tips": "Int64",
    "origin_age": "float64",
    "r_hat": "float64",
    "effective_size": "float64",
    "divergences": "Int64",
}


class Pooled(NamedTuple):
    """The mixture of some trees' posteriors. `header` is that of the first tree."""

    summary: pd.DataFrame
    rates: pd.DataFrame
    scans: dict[str, PooledSupport]
    posterior: xr.Dataset
    header: dict[str, Any]


def tree_table(folder: Folder) -> pd.DataFrame:
    """A row for each tree of the plan."""
    rows, findings = [], []
    for index in folder.plan.indices:
        record = folder.read(index)
        findings.append(_findings(record, np.array(folder.plan.edges)))
        header = {} if record is None else record.header
        rows.append(
            (
                "unfinished" if record is None else record.status,
                *map(header.get, _NUMBERS),
                folder.plan.seed_of(index),
                readable(header.get("error") or " ".join(header.get("problems", []))),
                readable(" ".join(header.get("notes", []))),
            )
        )
    columns = ["status", *_NUMBERS, "random_seed", "problem", "notes"]
    trees = pd.Index(folder.plan.indices, name="tree")
    table = pd.DataFrame(rows, trees, columns).astype(_NUMBERS)
    return table.join(pd.DataFrame(findings, trees, dtype=float))


def _findings(record: Record | None, edges: NDArray) -> dict[str, Any]:
    """A tree's evidence if it is reliable, and for each scan its strongest span."""
    header = {} if record is None else record.header
    estimate, error, problems = header.get("evidence", (None, None, ()))
    found = {"log_evidence": None if problems else estimate, "log_evidence_error": error}
    for name in header.get("scans", ()):
        assert record is not None
        with np.errstate(all="ignore"):
            bins = own_support(record.arrays[f"{name}_bins"], edges, header["n_draws"])
        found[f"{name}_probability"] = 1 - record.arrays[f"{name}_number"][0, 0]
        for best in bins.nlargest(1, "two_log_bf").itertuples():
            found[f"{name}_two_log_bf"] = best.two_log_bf
            found[f"{name}_age"] = (best.young + best.old) / 2
    return found


def records(folder: Folder, indices: Iterable[int]) -> Iterator[tuple[int, Record]]:
    """Read the records of trees that are known to have been fitted."""
    for index in indices:
        if (record := folder.read(index)) is None or record.status == "failed":
            raise FileNotFoundError(f"The result of tree {index} has gone from {folder.path}.")
        yield index, record


def pool(folder: Folder, trees: pd.DataFrame, level: float = LEVEL) -> Pooled:
    """Mix the trees of these rows of `tree_table`, in their order and with equal weights."""
    [(_, first)] = records(folder, trees.index[:1])
    labels, edges = first.header["labels"], _rate_edges(folder, first)
    ages = np.zeros(1) if len(edges) == 2 else middles(edges)
    reaching = len(trees) - np.sort(trees["origin_age"]).searchsorted(ages)
    names = _rate_names(first)
    counts = {"parameter": np.full(len(labels), len(trees)), "rate": np.tile(reaching, len(names))}
    mixtures = {name: (Moments(len(n)), Quantiles(n)) for name, n in counts.items()}
    scans = {x: ScanMixture(x, np.array(folder.plan.edges), first) for x in first.header["scans"]}

    available = first.arrays["draws"].shape[1]
    each, stride = allowance(len(trees), available)
    owners = np.repeat(trees.index[:: int(stride)], each)
    draws, filled = np.empty((len(labels), len(owners))), 0

    with np.errstate(all="ignore"):
        for position, (_, record) in enumerate(records(folder, trees.index)):
            n_reached = record.arrays["rate_moments"].shape[-1]
            places = {
                "parameter": np.arange(len(labels)),
                "rate": np.add.outer(len(ages) * np.arange(len(names)), np.arange(n_reached)),
            }
            for name, (moments, quantiles) in mixtures.items():
                where = places[name].ravel()
                moments.add(where, *record.arrays[f"{name}_moments"].reshape(3, -1))
                quantiles.add(where, record.arrays[f"{name}_quantiles"].reshape(-1, N_QUANTILES))
            nth = np.arange(each * (position % stride == 0))
            chosen = spread(nth, each, available, position)
            draws[:, filled : filled + len(chosen)] = record.arrays["draws"][:, chosen]
            for scan in scans.values():
                scan.add(record, chosen, filled)
            filled += len(chosen)

        rates = pd.concat([span_table(edges, names), _table(*mixtures["rate"], level)], axis=1)
        rates["trees"] = mixtures["rate"][0].count
        rates["old"] = rates["old"].clip(upper=trees["origin_age"].max())
        return Pooled(
            _table(*mixtures["parameter"], level).set_axis(labels),
            rates[rates["trees"] > 0].reset_index(drop=True),
            {name: scan.result() for name, scan in scans.items()},
            _posterior(first.header["parameters"], draws, owners),
            first.header,
        )


def tree_summaries(folder: Folder, indices: Iterable[int]) -> Iterator[pd.DataFrame]:
    """Each tree's `Fit.summary`."""
    for index, record in records(folder, indices):
        yield pd.DataFrame(
            record.arrays["summary"],
            pd.MultiIndex.from_product(
                [[index], record.header["labels"]], names=["tree", "parameter"]
            ),
            [*SUMMARY_COLUMNS, "effective_size", "r_hat"],
        )


def tree_rates(
    folder: Folder, indices: Sequence[int], level: float = LEVEL
) -> Iterator[pd.DataFrame]:
    """Each tree's rates, in the spans of the common axis that it reaches."""
    for index, record in records(folder, indices):
        mean, variance, _ = record.arrays["rate_moments"]
        edges = _rate_edges(folder, record)[: mean.shape[1] + 1]
        table = span_table(np.minimum(edges, record.header["origin_age"]), _rate_names(record))
        table.insert(0, "tree", index)
        quantiles = interval(record.arrays["rate_quantiles"], level).reshape(-1, 3)
        table[SUMMARY_COLUMNS] = np.c_[mean.ravel(), np.sqrt(variance.ravel()), quantiles]
        yield table


def _rate_names(record: Record) -> tuple[str, ...]:
    return RATES[: record.arrays["rate_moments"].shape[1]]


def _rate_edges(folder: Folder, record: Record) -> NDArray:
    """Constant rates have one span. Otherwise every tree reaches several."""
    edges = np.array(folder.plan.edges)
    return edges[[0, -1]] if record.arrays["rate_moments"].shape[-1] == 1 else edges


def _table(moments: Moments, quantiles: Quantiles, level: float) -> pd.DataFrame:
    values = np.c_[moments.mean, moments.sd, quantiles.result(level), moments.share_between]
    return pd.DataFrame(values, columns=[*SUMMARY_COLUMNS, "dating_share"])


def _posterior(parameters: dict[str, Any], draws: NDArray, owners: Any) -> xr.Dataset:
    """One chain, in which each tree's draws follow the last one's."""
    variables, first = {}, 0
    coords: dict[str, Any] = {"chain": [0], "draw": np.arange(len(owners))}
    for name, parameter in parameters.items():
        dims, size = parameter["dims"], math.prod(parameter["dims"].values())
        values = draws[first : first + size].T.reshape(1, -1, *dims.values())
        variables[name] = ("chain", "draw", *dims), values
        coords |= {dim: np.arange(length) for dim, length in dims.items()}
        first += size
    return xr.Dataset(variables, coords | {"tree": ("draw", np.asarray(owners))})
