"""Changing a folder's files all together or not at all, and finding room when it has none."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from .interrupts import watching_interrupts
from .locks import turn_at

# How the names begin of the folders that hold the new files, and the earlier ones as they leave.
_NEW, _EARLIER = ".partial-", "earlier-fit-"


def readable(text: str) -> str:
    """Text that can be written. The bytes of a file's name that are not UTF-8 become U+FFFD."""
    return re.sub(r"[\ud800-\udfff]", "\ufffd", text)


def explained(error: OSError, message: str) -> OSError:
    """An error of the same kind and number. `{}` in the message stands for the system's words."""
    before, _, after = message.rpartition("{}")
    found = type(error)(f"{before}{str(error.strerror or error).rstrip('.')}{after}")
    found.errno = error.errno
    return found


@contextmanager
def replacing(
    directory: Path, main: str, obsolete: Callable[[Path], Sequence[str]] = lambda _: ()
) -> Iterator[Path]:
    """Give a folder to write into. Its files then take their places, one writer at a time.

    When it is this one's turn, `obsolete` gets that folder, and names further files to remove.
    All the earlier files leave before a new one arrives, so even a process that is killed cannot
    mix the two. The `main` one is the last to leave and the first to arrive.
    """
    try:
        directory.mkdir(parents=True, exist_ok=True)
        staging = _new_folder(directory, _NEW)
    except OSError as error:
        raise explained(error, f"Cannot write to {directory}: {{}}.") from error
    unchanged = f"Cannot write to {directory}: {{}}. Its earlier files are as they were."
    try:
        try:
            yield staging
            names = sorted((path.name for path in staging.iterdir()), key=lambda x: (x != main, x))
            for name in names:
                with (staging / name).open("rb+") as file:
                    os.fsync(file.fileno())
        except OSError as error:
            raise explained(error, unchanged) from error
        with turn_at(directory):
            gone = obsolete(staging)
            names = [name for name in names if (staging / name).exists()]
            try:
                earlier = _new_folder(directory, _EARLIER)
            except OSError as error:
                raise explained(error, unchanged) from error
            leaving = [x for x in (*gone, *names[::-1]) if os.path.lexists(directory / x)]
            moves = [(directory / name, earlier / name) for name in leaving]
            moves += [(staging / name, directory / name) for name in names]
            with watching_interrupts(defer=True):
                _move_all(moves, directory, earlier)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _new_folder(parent: Path, prefix: str, mode: int = 0o777) -> Path:
    """Make a folder that others may read. On Windows, files keep the privacy of `mkdtemp`'s."""
    (folder := parent / f"{prefix}{secrets.token_hex(6)}").mkdir(mode)
    return folder


def _move_all(moves: list[tuple[Path, Path]], directory: Path, earlier: Path) -> None:
    for n_done, (source, target) in enumerate(moves):
        try:
            os.replace(source, target)
        except OSError as error:
            message = f"Cannot replace {directory / source.name}: {{}}. Is it open in a program?"
            try:
                for old, new in reversed(moves[:n_done]):
                    os.replace(new, old)
            except OSError:
                message += f" {directory} does not hold a whole fit now."
                message += f" The earlier files that it lacks are in {earlier}."
            else:
                message += " The folder's earlier files are as they were."
                shutil.rmtree(earlier, ignore_errors=True)
            raise explained(error, message) from error
    shutil.rmtree(earlier, ignore_errors=True)


def left_behind(file: Path) -> list[Path]:
    """The versions of a file that `replacing` had aside when its process was killed."""
    return [x for start in (_NEW, _EARLIER) for x in file.parent.glob(f"{start}*/{file.name}")]


def write_elsewhere(write: Callable[[Path], object]) -> Path | None:
    """Write into a new folder, in the first of the current, home and temporary ones with room."""
    for parent, mode in (Path.cwd, 0o777), (Path.home, 0o777), (tempfile.gettempdir, 0o700):
        with suppress(OSError, RuntimeError):  # The second is for a user who has no home.
            folder = _new_folder(Path(parent()), "birthdeath-rescued-", mode)
            try:
                write(folder)
            except BaseException:
                shutil.rmtree(folder, ignore_errors=True)
                raise
            return folder
    return None
