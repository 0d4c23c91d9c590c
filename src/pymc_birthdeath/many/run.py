"""Driving a run: fit the trees that a folder lacks, and save each as it arrives."""

import shutil
import tempfile
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing
from pathlib import Path
from typing import Any

from .._support.files import write_elsewhere
from .cluster import ClusterWorkers
from .folder import MANIFEST, RECORDS, Folder, locked
from .local import LocalWorkers, OwnProcess
from .plan import Job, Plan
from .progress import TreeProgress
from .record import Record
from .result import PooledRecord
from .task import perform
from .workers import Workers, work_through

_CRASHED = (
    "Its worker process died, and again when the tree was fitted on its own. The likeliest cause "
    "is too little memory."
)


def fit_many(
    job: Job,
    plan: Plan,
    *,
    any_seed: bool,
    out: Path | None,
    workers: int | None,
    client: Any,
    progressbar: bool,
    write_tables: Callable[[PooledRecord, Path], None],
) -> PooledRecord:
    """Without `out`, the records go into a temporary folder that lasts as long as the result."""
    path = out or Path(tempfile.mkdtemp(prefix="birthdeath-"))
    unsaved: dict[int, bytes] = {}
    try:
        with closing(_workers(workers, client)) as pool, locked(path):
            folder = Folder.begin(path, plan, job.has_changed, any_seed=any_seed)
            _fit_missing(job, folder, pool, progressbar, unsaved)
            pool.close()  # Their memory is free while the results are pooled.
            result = PooledRecord(folder)
            if out is not None:
                write_tables(result, out)
    except BaseException as error:
        begun = (path / MANIFEST).is_file() and any((path / RECORDS).glob("*.npz"))
        if unsaved and (spare := write_elsewhere(lambda x: folder.copy_to(x, unsaved))):
            error.add_note(
                f"The finished trees are kept elsewhere. To resume, give out={str(spare)!r}."
            )
            if out is None:
                shutil.rmtree(path, ignore_errors=True)
        elif begun and not isinstance(error, ValueError | BlockingIOError):
            error.add_note(f"The finished trees are saved. To resume, give out={str(path)!r}.")
        elif out is None:
            shutil.rmtree(path, ignore_errors=True)
        raise
    if out is None:
        folder.remove_when_unused()
    return result


def _workers(number: int | None, client: Any) -> Workers:
    if client is not None:
        return ClusterWorkers(client)
    return OwnProcess() if number == 0 else LocalWorkers(number)


def _fit_missing(
    job: Job, folder: Folder, workers: Workers, progressbar: bool, unsaved: dict[int, bytes]
) -> None:
    """A tree that failed before is tried again, since the cause may have gone.

    A record that cannot be written stops the run. It is put in `unsaved`, with any that follow.
    """
    total = len(folder.plan.indices)
    missing = [index for index in folder.plan.indices if not folder.is_fitted(index)]
    bar = TreeProgress(total, total - len(missing), shown=progressbar)

    def finish(index: int, content: bytes | None) -> None:
        content = content or Record.failure(_CRASHED).to_bytes(folder.run, index)
        if unsaved:
            unsaved[index] = content
            return
        try:
            folder.write(index, content)
        except OSError:
            unsaved[index] = content
            raise
        bar.advance(failed=Record.from_bytes(content).status == "failed")

    def start(index: int) -> Future | None:
        try:
            task = job.task(folder.plan, folder.run, index)
        except ValueError as error:
            finish(index, Record.failure(error).to_bytes(folder.run, index))
            return None
        return workers.submit(perform, task)

    with bar:
        work_through(workers, missing, start, finish)
