"""Saving a fit to a folder, and opening it again. The manual describes the formats."""

import json
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from ._support import netcdf
from ._support.compat import as_data_tree, as_inference_data, group, group_or_nothing
from ._support.files import explained, left_behind, readable, replacing, write_elsewhere
from ._support.notices import without_input_warnings, without_noise
from .analysis.accuracy import Accuracy
from .analysis.support import EventSupport
from .fitting import possible
from .fitting.description import Description
from .fitting.groups import without_derived
from .fitting.omissions import Omissions
from .fitting.own import OwnModel
from .fitting.record import FitRecord, Portable, Provenance
from .fitting.run import Run
from .fitting.stored import StoredProcesses
from .geology.scale import TimeScale
from .likelihood.kinds import likelihood_from, pack_trees, unpack_trees
from .many.folder import MANIFEST, Folder, locked
from .many.pooling import tree_summaries
from .many.result import PooledRecord
from .ready_made.model import ReadyModel
from .ready_made.plain_settings import plain_settings, settings_from
from .report.pooled import render_pooled_report
from .report.single import render_report
from .trees.export import nexus_of

FORMAT_VERSION = 3

# The groups that stand in for a model which cannot be built again from its settings.
_PROCESSES, _PRIOR, _TERMS = "birthdeath_processes", "birthdeath_prior", "birthdeath_terms"

# The group and the array that hold the whole trees.
_WHOLE_TREES, _BYTES = "birthdeath_trees", "npz"

_POSTERIOR, _RATES, _REPORT = "posterior.nc", "rates.csv", "report.html"
_EVENTS = "events.csv"
_NODE_AGES, _DATED_TREES = "node_ages.csv", "dated_trees.nex"
_DATED_COMMENT, _N_DATED = "Dated trees from the posterior, by pymc-birthdeath", 100

_POOLED_TABLES = _SUMMARY, _TREES, _TREE_SUMMARIES = (
    "summary.csv",
    "trees.csv",
    "tree_summaries.csv",
)

# A file of one of these names that begins so is a part of an earlier fit. Any other is left.
_BEGINNINGS = {
    _SUMMARY: (b"parameter,mean,sd,lower,", b",mean,sd,lower,"),
    _EVENTS: (b"event,young,old,probability,two_log_bf,",),
    _NODE_AGES: (b"node,parent,kind,label,", b"tree,node,parent,kind,label,"),
    _DATED_TREES: (f"#NEXUS\n[{_DATED_COMMENT}]".encode(),),
}


def check_writable(directory: Path, *, many: bool = False) -> None:
    """Raise an OSError now, not after sampling, if a fit cannot be saved there. Changes nothing."""
    existing = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"Cannot write to {directory}: {existing} is not a folder.")
    if not many:
        _refuse_run(directory)
    for name in _POSTERIOR, _RATES, _REPORT, *_BEGINNINGS, *(_POOLED_TABLES if many else ()):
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
        for words in _write_fit(record, directory):
            warnings.warn(f"{words} Its draws are saved.", stacklevel=3)
    elif len(record.trees) < len(record.folder.plan.indices):
        raise ValueError("A folder holds a whole run. Save that, and then call only_converged.")
    else:
        with locked(directory):
            try:
                record.folder.copy_to(directory)
            except OSError as error:
                raise explained(error, "{}. The folder may hold only some of the trees.") from error
            write_pooled(record, directory)
    return directory


def rescue(fit: FitRecord, *, whole: bool) -> Path | None:
    """Keep the draws wherever there is room. With `whole`, the other files follow if they can."""
    folder = write_elsewhere(lambda folder: _write_draws(fit, folder))
    if folder is not None and whole:
        with suppress(Exception, KeyboardInterrupt):
            save(fit, folder)
    return folder


def _write_fit(fit: FitRecord, directory: Path) -> Omissions:
    """Write the draws, and each other file that can be made."""
    missing = Omissions(raised=(OSError, MemoryError))  # Saving again may get past these.
    with _staging(directory, fit.scans, many=False) as staging:
        _write_draws(fit, staging)
        _write_summary(fit.summary, staging)
        if (rates := missing.attempt(_RATES, lambda: fit.rates, None)) is not None:
            rates.to_csv(staging / _RATES, index=False)
        missing.attempt(_NODE_AGES, lambda: _write_datings(fit, staging), None)
        if (page := missing.attempt(_REPORT, lambda: render_report(fit), None)) is not None:
            _write_page(page, staging)
    return missing


def _write_datings(fit: FitRecord, directory: Path) -> None:
    if not (tables := fit.node_ages):
        return
    table = pd.concat(tables, names=["tree"]) if len(tables) > 1 else next(iter(tables.values()))
    _write_in_parts([_as_text(table)], directory / _NODE_AGES)
    if len(tables) == 1:
        [datings] = fit.datings.values()
        trees = [datings[k] for k in np.linspace(0, len(datings.ages) - 1, _N_DATED).astype(int)]
        text = readable(nexus_of(trees, _DATED_COMMENT))
        (directory / _DATED_TREES).write_text(text, encoding="utf-8", newline="\n")


def _write_draws(fit: FitRecord, directory: Path) -> None:
    groups = as_data_tree(without_derived(fit.idata))
    if (portable := fit.portable) is not None:
        processes = None if portable.processes is None else portable.processes.arrays
        extra = {_PROCESSES: processes, _PRIOR: portable.prior, _TERMS: portable.other_terms}
        for name, arrays in extra.items():
            if arrays is not None:
                groups[name] = xr.DataTree(arrays)
    if trees := _trees_of(fit):
        groups[_WHOLE_TREES] = xr.DataTree(xr.Dataset({_BYTES: ("byte", pack_trees(trees))}))
    groups.attrs = {**groups.attrs, "birthdeath_format": FORMAT_VERSION}
    groups.attrs["birthdeath"] = json.dumps(_attributes(fit))
    netcdf.write(groups, directory / _POSTERIOR)


def write_pooled(pooled: PooledRecord, directory: Path) -> None:
    """Write what follows from a run's records. The caller holds the folder's lock."""
    with _staging(directory, pooled.scans, many=True) as staging:
        groups = as_data_tree(pooled.idata)
        groups.attrs = {"birthdeath_pooled_from": MANIFEST}
        netcdf.write(groups, staging / _POSTERIOR)
        pooled.rates.to_csv(staging / _RATES, index=False)
        _write_summary(pooled.summary, staging)
        _write_in_parts([_as_text(pooled.trees)], staging / _TREES)
        _write_in_parts(
            tree_summaries(pooled.folder, pooled.fitted.index), staging / _TREE_SUMMARIES
        )
        _write_page(render_pooled_report(pooled), staging)


def _write_summary(summary: pd.DataFrame, directory: Path) -> None:
    table = _as_text(summary.rename_axis("parameter").reset_index())
    _write_in_parts([table.set_index("parameter")], directory / _SUMMARY)


def _write_page(page: str, directory: Path) -> None:
    (directory / _REPORT).write_text(readable(page), encoding="utf-8")


def _write_in_parts(tables: Iterable[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        for position, table in enumerate(tables):
            table.to_csv(file, header=position == 0)


def _as_text(trees: pd.DataFrame) -> pd.DataFrame:
    """A message may begin with a file's name, which a spreadsheet must not take for a formula."""
    return trees.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)


@contextmanager
def _staging(directory: Path, scans: Mapping[str, EventSupport], *, many: bool) -> Iterator[Path]:
    """Write the files, and the scans' table, beside their place. Then move them there together."""
    foreign: list[str] = []

    def obsolete(staging: Path) -> list[str]:
        if not many:
            _refuse_run(directory)
        earlier = [name for name in _BEGINNINGS if (directory / name).is_file()]
        ours = [x for x in earlier if (directory / x).read_bytes().startswith(_BEGINNINGS[x])]
        if not many and _SUMMARY in earlier and _SUMMARY not in ours:
            (staging / _SUMMARY).unlink()  # Version 0.1.0 left that name to the user.
            foreign.append(_SUMMARY)
        return [name for name in (*ours, _RATES, _REPORT) if not (staging / name).exists()]

    with without_noise(), replacing(directory, _POSTERIOR, obsolete) as staging:
        yield staging
        if scans:
            tables = {name: scan.bins for name, scan in scans.items()}
            pd.concat(tables, names=["event"]).droplevel(1).to_csv(staging / _EVENTS)
    for name in foreign:
        words = f"{directory / name} is not from a fit, so it was kept, and this fit has none."
        warnings.warn(words, stacklevel=2)


def _refuse_run(directory: Path) -> None:
    if (directory / MANIFEST).exists():
        raise FileExistsError(f"{directory} holds a run on many trees. Choose another folder.")


def load(path: Path, model: Model | None = None) -> FitRecord | PooledRecord:
    """Open a folder, or its `posterior.nc`. A `model` is for a fit that cannot build its own."""
    file = path / _POSTERIOR if path.is_dir() else path
    if file.name == _POSTERIOR and (file.parent / MANIFEST).is_file():
        if model is not None:
            raise ValueError(f"{path} holds a run on many trees, which needs no model.")
        return _load_pooled(file)
    if not file.is_file():
        others = left_behind(file) if file.name == _POSTERIOR else []
        aside = [f" A save that was cut short left {x}." for x in others]
        raise FileNotFoundError(f"There is no saved fit at {file}.{''.join(aside)}")
    try:
        with without_input_warnings():  # They are among the notes.
            record = _load_fit(file)
    except netcdf.DamageError as error:
        raise ValueError(
            f"{file} is damaged, or is not as pymc-birthdeath wrote it: {error}. Use another copy, "
            "or fit the model again with the seed that report.html gives."
        ) from error
    if model is not None:
        if record.portable is None:
            raise ValueError("This fit of a ready-made model builds its own. Leave the model out.")
        record.check_model(model)
        record.source = OwnModel(model)
    return record


def _load_pooled(file: Path) -> PooledRecord:
    """The pooled draws in `file` are for other programs. The result does not depend on them."""
    pooled = PooledRecord(Folder.open(file.parent))
    try:
        with suppress(OSError):
            netcdf.read(file)
    except netcdf.DamageError as error:
        warnings.warn(
            f"{file} is damaged: {error}. This result comes from the trees' own files, which are "
            "whole. Save it to the same folder to write that file again.",
            stacklevel=4,
        )
    return pooled


def _load_fit(file: Path) -> FitRecord:
    groups, verified = netcdf.read(file)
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
    try:
        record = _record(groups, verified)
    except (KeyError, TypeError, ValueError) as error:
        if verified:
            raise
        what = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise netcdf.DamageError(what) from error
    if record.omissions and not verified:
        raise netcdf.DamageError(record.omissions[0])
    return record


def _record(groups: xr.DataTree, verified: bool) -> FitRecord:
    """Unless checksums have `verified` the draws, they must at least be possible."""
    saved, posterior = json.loads(groups.attrs["birthdeath"]), group(groups, "posterior")
    scale = TimeScale.from_plain(saved.get("time_scale"))
    notes, missing = tuple(saved["notes"]), tuple(saved.get("missing", ()))
    provenance = Provenance(
        saved["source"], notes, saved["versions"], scale, missing, saved.get("repeats")
    )
    accuracy = Accuracy(**saved["accuracy"])
    if not verified:
        possible.check_bookkeeping(groups)
    whole = group_or_nothing(groups, _WHOLE_TREES)
    trees = unpack_trees(whole[_BYTES].values) if whole else []
    idata = as_inference_data(
        groups.drop_nodes([_PROCESSES, _PRIOR, _TERMS, _WHOLE_TREES], errors="ignore")
    )
    if "settings" in saved:  # As every fit of format 1 has.
        settings = settings_from(saved["settings"])
        [[tree]] = trees or [[_tree_of_format_2(groups, saved)]]
        ready = ReadyModel(tree, settings)
        if not verified:
            term, statistics = ready.term, group(groups, "sample_stats")
            possible.check_ages(group(groups, "observed_data")["tree"].values, term.likelihood)
            possible.check_with_model(ready.prior_model, term, posterior, statistics, accuracy)
        return FitRecord(ready.description, ready.settings.run, idata, accuracy, provenance, ready)

    description, run = Description.from_plain(saved["description"]), Run(**saved["run"])
    processes = saved["processes"] and StoredProcesses(
        saved["processes"], group(groups, _PROCESSES), trees
    )
    prior, terms = (group(groups, x) if x in groups.children else None for x in (_PRIOR, _TERMS))
    if not verified and processes:
        possible.check_without_model(description, posterior, processes, prior)
    portable = Portable(processes, prior, saved["log_densities"], terms)
    return FitRecord(description, run, idata, accuracy, provenance, None, portable)


def _tree_of_format_2(groups: xr.DataTree, saved: dict[str, Any]) -> Any:
    """Make a ready-made model's tree from its ages, which are all that formats 1 and 2 keep."""
    plain = {"start": "stem", "condition": "none", "of": "ages", "fossils": saved.get("fossils")}
    ages = group(groups, "observed_data")["tree"].values
    return likelihood_from(plain).tree_from(ages, saved["stem_age"])


def _trees_of(fit: FitRecord) -> Sequence[Sequence[Any]]:
    if fit.portable is None:
        assert isinstance(fit.source, ReadyModel)
        return [[fit.source.tree]]
    return fit.portable.processes.trees if fit.portable.processes else ()


def _attributes(fit: FitRecord) -> dict[str, Any]:
    common = {"accuracy": asdict(fit.accuracy), **asdict(fit.provenance)}
    if fit.portable is None:
        ready = fit.source
        assert isinstance(ready, ReadyModel)
        return common | {"settings": plain_settings(ready.settings)}
    return common | {
        "description": asdict(fit.description),
        "run": asdict(fit.run),
        "processes": fit.portable.processes and fit.portable.processes.layout,
        "log_densities": fit.portable.log_densities,
    }
