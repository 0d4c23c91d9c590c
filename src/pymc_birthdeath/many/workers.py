"""Handing tasks to workers, a few at a time, and outliving the tasks that kill their worker."""

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Any, Protocol

# How long to wait for a result before looking whether more workers have arrived, in seconds.
_PATIENCE = 2.0


class Workers(Protocol):
    """Local processes or a cluster. A future raises `crash` if its worker died."""

    crash: Any

    def capacity(self) -> int:
        """How many tasks should be under way."""

    def submit(self, function: Callable[[Any], bytes], task: Any) -> Future: ...
    def close(self) -> None: ...


def work_through(
    workers: Workers,
    indices: Iterable[int],
    start: Callable[[int], Future | None],
    finish: Callable[[int, bytes | None], None],
) -> None:
    """Start each index, and finish it with its result, or with None if it kills its workers.

    A worker may die through no fault of its task, or because several large ones ran together. So
    such a task is tried again at the end, on its own.
    """
    suspects: list[int] = []
    _drain(workers, indices, workers.capacity, start, finish, suspects.append)

    def alone() -> int:
        return min(workers.capacity(), 1)  # Asking also notices that all workers have gone.

    _drain(workers, suspects, alone, start, finish, lambda index: finish(index, None))


def _drain(
    workers: Workers,
    indices: Iterable[int],
    capacity: Callable[[], int],
    start: Callable[[int], Future | None],
    finish: Callable[[int, bytes], None],
    crashed: Callable[[int], None],
) -> None:
    running: dict[Future, int] = {}
    started = ((future, index) for index in indices if (future := start(index)) is not None)
    try:
        while True:
            for future, index in islice(started, max(0, capacity() - len(running))):
                running[future] = index
            if not running:
                return
            for future in wait(running, _PATIENCE, FIRST_COMPLETED).done:
                if future.cancelled():
                    raise ConnectionError("The scheduler went away, or cancelled the work.")
                if isinstance(future.exception(), workers.crash):
                    crashed(running[future])
                else:
                    finish(running[future], future.result())
                del running[future]
    finally:  # Whatever stops the run, it keeps the results that have arrived.
        for future, index in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                finish(index, future.result())
