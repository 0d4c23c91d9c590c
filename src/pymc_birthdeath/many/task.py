"""The job of a worker. A Dask scheduler imports this module too, so PyMC loads only to fit."""

import threading
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, fields
from importlib.metadata import version
from typing import Any

import cloudpickle
from numpy.typing import NDArray

from .._support.notices import noting_warnings
from ..trees.fossil_tree import Tree
from .record import Record

PACKAGE = "pymc-birthdeath"

# The entry of a plan's settings that names a user's function, and the entry of a record's header by
# which a change to its model is noticed.
FUNCTION, MODEL_HASH = "function", "model_hash"

# Compiling is not thread-safe, and the fits in one process share a compiled model and its data.
_ONE_AT_A_TIME = threading.Lock()


class ByValue:
    """What may hold the user's code. It travels as bytes, which only a worker unpacks."""

    def __init__(self, value: dict[str, Any]) -> None:
        self._value: dict[str, Any] | bytes = value

    def __getstate__(self) -> dict[str, bytes]:
        packed = self._value if isinstance(self._value, bytes) else cloudpickle.dumps(self._value)
        return {"_value": packed}

    def get(self) -> dict[str, Any]:
        return dict(
            cloudpickle.loads(self._value) if isinstance(self._value, bytes) else self._value
        )


@dataclass(frozen=True, eq=False)
class Task:
    """All that a worker needs for one tree, so that it reads no file.

    Attributes
    ----------
    run, index
        What the record is filed under.
    parts
        The user's function, or else the settings that are not plain, and whether to retry.
    header
        Entries for the record's.
    settings
        The plan's, with this tree's seed and sampling.
    edges
        The common age axis.
    n_kept
        The most draws of the parameters to keep.
    version
        The driver's version of the package.
    """

    run: str
    index: int
    tree: Tree
    parts: ByValue
    header: dict[str, Any]
    settings: dict[str, Any]
    edges: NDArray
    n_kept: int
    version: str


def perform(task: Task) -> bytes:
    """The tree's record as a file, even if the fit fails. It raises only if no tree would do."""
    check_version(version(PACKAGE), task.version, "A worker")
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Nobody reads a worker's screen. The record has its notes.
        from .reduction import reduce_fit

        try:
            record = reduce_fit(*_fit(task), task.edges, task.n_kept)
            record.header.update(task.header)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in nutpie is no Exception.
            record = Record.failure(error)
    return record.to_bytes(task.run, task.index)


def _fit(task: Task) -> tuple[Any, Any]:
    """Give the fit, and a context in which its model is at hand, compiled."""
    from ..fitting.own import OwnModel, fit_own
    from ..fitting.run import Run
    from ..ready_made.fitting import compiled_for, fit_one
    from ..ready_made.model import ReadyModel
    from ..ready_made.plain_settings import settings_from

    parts = task.parts.get()
    if FUNCTION in parts:
        with noting_warnings() as notes:
            own = OwnModel.from_function(parts[FUNCTION], task.tree)
        run = Run(**{field.name: task.settings[field.name] for field in fields(Run)})
        compiled = own.compiled()
        return fit_own(own, run, notes=notes, cores=1, compiled=compiled), nullcontext(compiled)
    retry = parts.pop("retry")
    with noting_warnings() as notes:
        ready = ReadyModel(task.tree, settings_from(task.settings | parts))
    fit: Any = fit_one(ready, retry=retry, notes=notes, cores=1)
    return fit, compiled_for(fit.source)


def check_version(found: object, needed: str, worker: str) -> None:
    """Refuse a worker whose models might differ from the driver's."""
    if found != needed:
        has = f"{PACKAGE} {found}" if isinstance(found, str) else f"no {PACKAGE}"
        raise RuntimeError(f"{worker} has {has}. Install {PACKAGE}=={needed} on every worker.")
