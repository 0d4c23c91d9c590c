"""The job of a worker. A Dask scheduler imports this module too, so PyMC loads only to fit."""

import threading
import warnings
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from numpy.typing import NDArray

from ..notices import noting_warnings
from ..trees import DatedTree
from .record import Record

PACKAGE = "pymc-birthdeath"

# Compiling is not thread-safe, and the fits in one process share a compiled model and its data.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Task:
    """All that a worker needs for one tree, so that it reads no file.

    Attributes
    ----------
    run, index
        What the record is filed under.
    settings
        For `settings_from`, with this tree's seed and sampling.
    edges
        The common age axis.
    n_kept
        The most draws of the parameters to keep.
    version
        The driver's version of the package.
    """

    run: str
    index: int
    tree: DatedTree
    settings: dict[str, Any]
    edges: NDArray
    n_kept: int
    version: str


def perform(task: Task) -> bytes:
    """The tree's record as a file, even if the fit fails. It raises only if no tree would do."""
    check_version(version(PACKAGE), task.version, "A worker")
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Nobody reads a worker's screen. The record has its notes.
        from ..ready_made.fitting import fit_one
        from ..ready_made.model import ReadyModel
        from ..ready_made.plain_settings import settings_from
        from .reduction import reduce_fit

        try:
            with noting_warnings() as notes:
                ready = ReadyModel(task.tree, settings_from(task.settings))
            fit = fit_one(ready, notes=notes, cores=1)
            record = reduce_fit(fit, task.edges, task.n_kept)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in nutpie is no Exception.
            record = Record.failure(error)
    return record.to_bytes(task.run, task.index)


def check_version(found: object, needed: str, worker: str) -> None:
    """Refuse a worker whose models might differ from the driver's."""
    if found != needed:
        has = f"{PACKAGE} {found}" if isinstance(found, str) else f"no {PACKAGE}"
        raise RuntimeError(f"{worker} has {has}. Install {PACKAGE}=={needed} on every worker.")
