"""The workers of a Dask cluster."""

import secrets
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from importlib.metadata import version
from typing import Any

from ..trees.errors import plural
from .task import PACKAGE, check_version

# Each worker has a task waiting, which also tells an adaptive cluster to grow.
_TASKS_PER_WORKER = 2

# Workers come and go. They are counted again after this many seconds.
_RECOUNT_AFTER = 2.0

# The key in Dask's configuration for how long to wait once the last worker has gone.
_PATIENCE = "birthdeath.worker-timeout"


class RepeatedTaskError(Exception):
    """Dask has begun a task again, since the worker that had it died."""


def _at_most_once(function: Callable[[Any], bytes], task: Any, name: str) -> bytes:
    """Run a task on a worker. Left to itself, Dask would let it kill several more."""
    from distributed import Event

    begun = Event(name)
    try:
        if begun.is_set():
            raise RepeatedTaskError
        begun.set()
        return function(task)
    finally:
        begun.clear()


class ClusterWorkers:
    """A client's workers, or those of the scheduler at an address."""

    def __init__(self, client: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise ValueError(
                f"A cluster needs Dask. Install it with: pip install '{PACKAGE}[dask]'"
            ) from None
        self._owned = isinstance(client, str)
        if self._owned:
            client = distributed.Client(client, set_as_default=False)
        elif not isinstance(client, distributed.Client):
            raise TypeError(
                "client must be a dask.distributed.Client or a scheduler's address, not a "
                f"{type(client).__name__}. For a cluster object, give Client(cluster)."
            )
        elif client.asynchronous or client.status != "running":
            raise ValueError("client must be connected, and not asynchronous.")
        self.crash: Any = distributed.KilledWorker, RepeatedTaskError
        self._threads: dict[str, int] = {}
        self._deserted_at: float | None = None
        self._has_warned = False
        self._client, self._executor = client, client.get_executor(pure=False)
        try:
            self._check()
        except BaseException:
            self.close()
            raise

    def capacity(self) -> int:
        if time.monotonic() > self._counted_at + _RECOUNT_AFTER:
            self._count()
        return _TASKS_PER_WORKER * max(1, len(self._threads))

    def submit(self, function: Callable[[Any], bytes], task: Any) -> Future:
        return self._executor.submit(_at_most_once, function, task, secrets.token_hex(16))

    def close(self) -> None:
        """Withdraw the tasks. A client that the user made stays open."""
        if self._client.status == "running":
            self._executor.shutdown(wait=False)
        if self._owned:
            self._client.close()

    def _count(self) -> None:
        if self._client.status != "running":
            raise ConnectionError("The scheduler went away, or the client was closed.")
        before, self._threads = self._threads, self._client.nthreads()
        self._counted_at = time.monotonic()
        if self._threads or before:
            self._deserted_at = None if self._threads else self._counted_at
        if self._deserted_at is not None:
            self._wait_for_workers(self._counted_at - self._deserted_at)

    def _wait_for_workers(self, seconds: float) -> None:
        """A worker that is only being restarted is back within a count or two."""
        import dask

        patience = float(dask.utils.parse_timedelta(dask.config.get(_PATIENCE, "60s")))
        if seconds > patience:
            raise ConnectionError(
                f"The cluster has had no workers for {seconds:.0f} seconds. See their logs, and "
                f"start new ones. To wait longer, raise {_PATIENCE!r} in Dask's configuration."
            )
        if seconds > patience / 4 and not self._has_warned:
            self._has_warned = True
            words = f"The cluster has lost all its workers. Waiting up to {patience:.0f} seconds."
            warnings.warn(words, stacklevel=2)

    def _check(self) -> None:
        """Each task checks the version again, for the workers that join later."""
        self._count()
        for address, found in self._client.run(version, PACKAGE, on_error="return").items():
            if isinstance(found, str | ImportError):  # Not a worker that has just died.
                check_version(found, version(PACKAGE), f"The worker at {address}")
        if not self._threads:
            warnings.warn("The cluster has no workers yet. Waiting for one.", stacklevel=2)
        if threaded := sum(number > 1 for number in self._threads.values()):
            warnings.warn(
                f"The cluster has {plural(threaded, 'worker')} with several threads. Compiling is "
                "not thread-safe, so each process will fit one tree at a time. To use every core, "
                "start a process for each: threads_per_worker=1, or dask worker --nthreads 1.",
                stacklevel=2,
            )
