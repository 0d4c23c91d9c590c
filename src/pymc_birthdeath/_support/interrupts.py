"""Making sure that an interrupt is neither swallowed nor arrives halfway through a change."""

import os
import secrets
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PARTIAL = ".partial"


class Interrupted(KeyboardInterrupt):
    """An interrupt that carries what had been `finished`, for a caller that wants to keep it."""

    def __init__(self, finished: Any = None) -> None:
        super().__init__()
        self.finished = finished


@contextmanager
def watching_interrupts(*, defer: bool) -> Iterator[None]:
    """End the block with KeyboardInterrupt if one came during it, whatever the block made of it.

    With `defer`, the block does not see the interrupt and runs to its end.
    """
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    received = []

    def handle(*arguments: Any) -> None:
        received.append(True)
        if not defer:
            previous(*arguments)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    except Interrupted:
        received.clear()
        raise
    finally:
        signal.signal(signal.SIGINT, previous)
        if received:
            raise KeyboardInterrupt


def write_whole(path: Path, content: bytes) -> None:
    """A reader finds the old file or the new one, whenever the writer is stopped."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL}")
    with watching_interrupts(defer=True):
        try:
            with partial.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
