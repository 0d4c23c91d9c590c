"""Workers on this machine."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import loky

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class LocalWorkers:
    """Single-threaded processes, started as they are needed.

    loky starts them without importing the user's script, which so needs no ``__main__`` guard. Each
    has a pool to itself, since a process that dies takes its whole pool with it.
    """

    crash: type[Exception] = loky.BrokenProcessPool

    def __init__(self, number: int | None) -> None:
        self._number = number or loky.cpu_count()
        self._latest: dict[loky.ProcessPoolExecutor, Future] = {}

    def capacity(self) -> int:
        return self._number

    def submit(self, function: Callable[[Any], bytes], task: Any) -> Future:
        idle = next((pool for pool, future in self._latest.items() if future.done()), None)
        pool = idle or _new_pool()
        try:
            self._latest[pool] = pool.submit(function, task)
        except loky.BrokenProcessPool:
            pool.shutdown(kill_workers=True)
            del self._latest[pool]
            return self.submit(function, task)
        return self._latest[pool]

    def close(self) -> None:
        while self._latest:
            self._latest.popitem()[0].shutdown(kill_workers=True)


class OwnProcess:
    """No workers: each task is done as it is submitted, and a compiled model outlasts the run."""

    crash: type[Exception] = loky.BrokenProcessPool  # Never seen, since a crash ends the caller.

    def capacity(self) -> int:
        return 1

    def submit(self, function: Callable[[Any], bytes], task: Any) -> Future:
        future: Future = Future()
        future.set_result(function(task))
        return future

    def close(self) -> None:
        pass


def _new_pool() -> loky.ProcessPoolExecutor:
    environment = dict.fromkeys(_THREAD_LIMITS, "1")
    # With an empty cache, the workers queue for PyTensor's C compiler longer than it expects.
    flags = "compile__timeout=3600", os.environ.get("PYTENSOR_FLAGS")
    environment["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
    return loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=environment)


def _serve(driver: int) -> None:
    """Leave Ctrl-C to the driver, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # Elsewhere an orphan's parent does not change.
        threading.Thread(target=watch, daemon=True).start()
