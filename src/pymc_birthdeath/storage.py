"""Saving a fit to a folder, and opening it again. The manual describes the formats."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from pymc import Model

from .analysis.accuracy import Accuracy
from .analysis.pointwise import BY_NODE
from .analysis.support import EventSupport
from .compat import as_data_tree, as_inference_data, group, group_or_nothing, with_log_likelihood
from .fitting.description import Description
from .fitting.own import OwnModel
from .fitting.record import FitRecord, Portable, Provenance
from .fitting.run import Run
from .fitting.stored import StoredProcesses
from .interrupts import watching_interrupts
from .many.folder import MANIFEST, Folder, locked
from .many.pooling import tree_summaries
from .many.result import PooledRecord
from .notices import without_input_warnings, without_noise
from .ready_made.model import ReadyModel
from .ready_made.plain_settings import plain_settings, settings_from
from .report.pooled import render_pooled_report
from .report.single import render_report
from .trees import DatedTree

FORMAT_VERSION = 2

# The groups that stand in for a model which cannot be built again from its settings.
_PROCESSES, _PRIOR = "birthdeath_processes", "birthdeath_prior"

_ENGINE: Any = "h5netcdf"
_POSTERIOR, _RATES, _REPORT = "posterior.nc", "rates.csv", "report.html"
_EVENTS, _EVENTS_HEADER = "events.csv", b"event,young,old,probability,two_log_bf,"
_POOLED_TABLES = _SUMMARY, _TREES, _TREE_SUMMARIES = (
    "summary.csv",
    "trees.csv",
    "tree_summaries.csv",
)


def check_writable(directory: Path, *, many: bool = False) -> None:
    """Raise an OSError now, not after sampling, if a fit cannot be saved there. Changes nothing."""
    existing = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"Cannot write to {directory}: {existing} is not a folder.")
    if not many and (directory / MANIFEST).exists():
        raise FileExistsError(f"{directory} holds a run on many trees. Choose another folder.")
    for name in _POSTERIOR, _RATES, _REPORT, _EVENTS, *(_POOLED_TABLES if many else ()):
        if (directory / name).is_dir():
            raise IsADirectoryError(f"Cannot write {directory / name}: a folder has that name.")
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise OSError(f"Cannot write to {directory}: {error.strerror}.") from error


def save(record: FitRecord | PooledRecord, directory: Path) -> Path:
    """Write a fit's draws, tables and report."""
    check_writable(directory, many=isinstance(record, PooledRecord))
    if isinstance(record, FitRecord):
        _write_fit(record, directory)
    elif len(record.trees) < len(record.folder.plan.indices):
        raise ValueError("A folder holds a whole run. Save that, and then call only_converged.")
    else:
        with locked(directory):
            record.folder.copy_to(directory)
            write_pooled(record, directory)
    return directory


def _write_fit(fit: FitRecord, directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    with _staging(directory, fit.scans) as staging:
        # The log likelihood by node is large, and follows from the rest.
        derived = BY_NODE in getattr(group_or_nothing(fit.idata, "log_likelihood"), "attrs", ())
        groups = as_data_tree(with_log_likelihood(fit.idata, None) if derived else fit.idata)
        if fit.portable is not None:
            groups[_PROCESSES] = xr.DataTree(fit.portable.processes.arrays)
        if fit.portable is not None and fit.portable.prior is not None:
            groups[_PRIOR] = xr.DataTree(fit.portable.prior)
        groups.attrs = {**groups.attrs, "birthdeath_format": FORMAT_VERSION}
        groups.attrs["birthdeath"] = json.dumps(_attributes(fit))
        groups.to_netcdf(staging / _POSTERIOR, engine=_ENGINE)
        fit.rates.to_csv(staging / _RATES, index=False)
        (staging / _REPORT).write_text(render_report(fit), encoding="utf-8")


def write_pooled(pooled: PooledRecord, directory: Path) -> None:
    """Write what follows from a run's records. The caller holds the folder's lock."""
    with _staging(directory, pooled.scans) as staging:
        groups = as_data_tree(pooled.idata)
        groups.attrs = {"birthdeath_pooled_from": MANIFEST}
        groups.to_netcdf(staging / _POSTERIOR, engine=_ENGINE)
        pooled.rates.to_csv(staging / _RATES, index=False)
        pooled.summary.to_csv(staging / _SUMMARY, index_label="parameter")
        _write_in_parts([_as_text(pooled.trees)], staging / _TREES)
        _write_in_parts(
            tree_summaries(pooled.folder, pooled.fitted.index), staging / _TREE_SUMMARIES
        )
        (staging / _REPORT).write_text(render_pooled_report(pooled), encoding="utf-8")


def _write_in_parts(tables: Iterable[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for position, table in enumerate(tables):
            table.to_csv(file, header=position == 0)


def _as_text(trees: pd.DataFrame) -> pd.DataFrame:
    """A message may begin with a file's name, which a spreadsheet must not take for a formula."""
    return trees.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)


@contextmanager
def _staging(directory: Path, scans: Mapping[str, EventSupport]) -> Iterator[Path]:
    """Write the files, and the scans' table, beside their place. Then move them there together."""
    with without_noise(), tempfile.TemporaryDirectory(prefix=".partial-", dir=directory) as name:
        staging = Path(name)
        yield staging
        if scans:
            tables = {name: scan.bins for name, scan in scans.items()}
            pd.concat(tables, names=["event"]).droplevel(1).to_csv(staging / _EVENTS)
        written = sorted(staging.iterdir())
        for path in written:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        with watching_interrupts(defer=True):
            for path in written:
                os.replace(path, directory / path.name)
            if not scans:
                _remove_earlier_scan(directory / _EVENTS)


def _remove_earlier_scan(path: Path) -> None:
    """Its table would pass for a part of the new fit. Any other file of that name is left."""
    if path.is_file() and path.read_bytes().startswith(_EVENTS_HEADER):
        path.unlink()


def load(path: Path, model: Model | None = None) -> FitRecord | PooledRecord:
    """Open a folder, or its `posterior.nc`. A `model` is for a fit that cannot build its own."""
    file = path / _POSTERIOR if path.is_dir() else path
    if file.name == _POSTERIOR and (file.parent / MANIFEST).is_file():
        if model is not None:
            raise ValueError(f"{path} holds a run on many trees, which needs no model.")
        return PooledRecord(Folder.open(file.parent))
    if not file.is_file():
        raise FileNotFoundError(f"There is no saved fit at {file}.")
    try:
        with xr.open_datatree(file, engine=_ENGINE) as opened:
            groups = opened.load()
    except (OSError, ValueError) as error:
        raise ValueError(f"{file} is not a NetCDF file, or is damaged: {error}") from error
    found = groups.attrs.get("birthdeath_format")
    if "birthdeath_pooled_from" in groups.attrs:
        raise ValueError(
            f"{file} has only the pooled draws of many trees. Give the whole folder of the run, or "
            "open this file with ArviZ."
        )
    if found is None:
        raise ValueError(f"{file} was not written by pymc-birthdeath. Open it with ArviZ.")
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{file} has format {found}, and this version reads formats up to {FORMAT_VERSION}. "
            "Upgrade pymc-birthdeath."
        )

    with without_input_warnings():  # They are among the notes.
        return _record(groups, json.loads(groups.attrs["birthdeath"]), model)


def _record(groups: xr.DataTree, saved: dict[str, Any], model: Model | None) -> FitRecord:
    provenance = Provenance(saved["source"], tuple(saved["notes"]), saved["versions"])
    accuracy = Accuracy(**saved["accuracy"])
    if "settings" in saved:  # As every fit of format 1 has.
        if model is not None:
            raise ValueError("This fit of a ready-made model builds its own. Leave the model out.")
        tree = DatedTree(group(groups, "observed_data")["tree"].values, stem_age=saved["stem_age"])
        ready = ReadyModel(tree, settings_from(saved["settings"]))
        idata = as_inference_data(groups)
        return FitRecord(ready.description, ready.settings.run, idata, accuracy, provenance, ready)

    portable = Portable(
        StoredProcesses(saved["processes"], group(groups, _PROCESSES)),
        group(groups, _PRIOR) if _PRIOR in groups.children else None,
        saved["log_densities"],
    )
    idata = as_inference_data(groups.drop_nodes([_PROCESSES, _PRIOR], errors="ignore"))
    description, run = Description.from_plain(saved["description"]), Run(**saved["run"])
    record = FitRecord(description, run, idata, accuracy, provenance, None, portable)
    if model is not None:
        record.check_model(model)
        record.source = OwnModel(model)
    return record


def _attributes(fit: FitRecord) -> dict[str, Any]:
    common = {"accuracy": asdict(fit.accuracy), **asdict(fit.provenance)}
    if fit.portable is None:
        ready = fit.source
        assert isinstance(ready, ReadyModel)
        return common | {
            "settings": plain_settings(ready.settings),
            "stem_age": ready.tree.stem_age,
        }
    return common | {
        "description": asdict(fit.description),
        "run": asdict(fit.run),
        "processes": fit.portable.processes.layout,
        "log_densities": fit.portable.log_densities,
    }
