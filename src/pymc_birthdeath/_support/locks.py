"""Keeping other processes out of a folder, also on file systems that have no locks."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

# A lease is a file that its holder keeps touching. One that has stood still for this many seconds
# is that of a process that was killed.
LEASE = 10.0

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}


@contextmanager
def run_lock(directory: Path) -> Iterator[None]:
    """Hold a folder for a long run, or raise BlockingIOError. It is free if the holder dies."""
    busy = (
        f"Another run is writing to {directory}. Wait for it to end, or choose another folder. "
        "load_fit shows what it has finished."
    )
    with ExitStack() as stack:
        try:
            stack.enter_context(
                _held(FileLock(directory / ".lock", fallback_to_soft=False), 0, busy)
            )
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            lease = SoftFileLease(directory / ".lease", lease_duration=LEASE)
            stack.enter_context(_held(lease, 1.5 * LEASE, busy))
        yield


@contextmanager
def turn_at(directory: Path) -> Iterator[None]:
    """Wait for a brief turn at changing a folder. It leaves no file behind."""
    lease = SoftFileLease(directory / ".saving", lease_duration=LEASE)
    with _held(lease, 6 * LEASE, f"Another fit is being saved to {directory}. Choose another."):
        yield


@contextmanager
def _held(lock: BaseFileLock, patience: float, busy: str) -> Iterator[None]:
    try:
        lock.acquire(timeout=patience)
    except Timeout:
        raise BlockingIOError(busy) from None
    try:
        yield
    finally:
        lock.release()
