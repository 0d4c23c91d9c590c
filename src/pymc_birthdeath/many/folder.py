"""The folder of a run: its plan, and a file for each tree that has finished."""

import json
import secrets
import shutil
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from itertools import islice
from pathlib import Path

from filelock import FileLock, Timeout

from ..interrupts import PARTIAL, write_whole
from .plan import Plan
from .record import FORMAT_VERSION, Record

MANIFEST = "many-trees.json"
RECORDS = "tree-fits"


@dataclass(frozen=True)
class Folder:
    """A run on disk. `run` is a random name, which each of its records repeats."""

    path: Path
    plan: Plan
    run: str

    @classmethod
    def open(cls, path: Path) -> "Folder":
        """For reading, which is safe while a run goes on."""
        file = path / MANIFEST
        try:
            stored = json.loads(file.read_bytes())
            if (found := stored["format"]) <= FORMAT_VERSION:
                plan = Plan(**{field.name: stored[field.name] for field in fields(Plan)})
                return cls(path.absolute(), plan, stored["run"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{file} is damaged, or was not written by pymc-birthdeath."
            ) from error
        raise ValueError(
            f"{file} has format {found}, and this version reads formats up to {FORMAT_VERSION}. "
            "Upgrade pymc-birthdeath."
        )

    @classmethod
    def begin(
        cls, path: Path, plan: Plan, has_changed: Callable[[int, Record], bool], *, any_seed: bool
    ) -> "Folder":
        """Start a run, or resume the one that is there. The caller holds the lock.

        With `any_seed`, the earlier run's seed replaces the plan's. `has_changed` is asked of each
        earlier record.
        """
        run = secrets.token_hex(8)
        if (path / MANIFEST).exists():
            earlier = cls.open(path)
            if any_seed:
                plan = plan.with_seed(earlier.plan.settings["random_seed"])
            records = ((index, earlier.read(index)) for index in earlier.plan.indices)
            changed = (index for index, record in records if record and has_changed(index, record))
            differences = plan.differences(earlier.plan) or [
                f"the model of the tree at index {index} has changed"
                for index in islice(changed, 1)
            ]
            if not differences:
                run = earlier.run
            elif any(map(earlier.is_fitted, earlier.plan.indices)):
                raise ValueError(
                    f"{path} holds the results of a different run: {'; '.join(differences)}. "
                    "Repeat that run exactly to resume it, or choose another folder."
                )
        folder = cls(path.absolute(), plan, run)
        for leftover in (path / RECORDS).glob(f"*{PARTIAL}"):
            leftover.unlink()
        folder._write_manifest()
        return folder

    def read(self, index: int) -> Record | None:
        """A tree's record, unless it is missing, damaged, or another run's or tree's."""
        try:
            record = Record.from_bytes(self._file(index).read_bytes())
            belongs = (record.header["run"], record.header["index"]) == (self.run, index)
        except (FileNotFoundError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error):
            return None
        return record if belongs else None

    def is_fitted(self, index: int) -> bool:
        record = self.read(index)
        return record is not None and record.status != "failed"

    def write(self, index: int, content: bytes) -> None:
        write_whole(self._file(index), content)

    def copy_to(self, path: Path) -> None:
        """Copy the plan and the records into a folder that holds no other run."""
        copy = Folder(path, self.plan, self.run)
        if (path / MANIFEST).exists() and Folder.open(path).run != self.run:
            raise ValueError(f"{path} holds the results of a different run. Choose another folder.")
        copy._write_manifest()
        for index in self.plan.indices:
            if self._file(index).exists() and not copy.is_fitted(index):
                copy.write(index, self._file(index).read_bytes())

    def remove_when_unused(self) -> None:
        """For a temporary folder: delete it with this object, or when Python ends."""
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def _write_manifest(self) -> None:
        (self.path / RECORDS).mkdir(exist_ok=True)
        stored = {"format": FORMAT_VERSION, "run": self.run, **asdict(self.plan)}
        write_whole(self.path / MANIFEST, json.dumps(stored).encode())

    def _file(self, index: int) -> Path:
        return self.path / RECORDS / f"{index:06d}.npz"


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Make the folder, and keep other writers out. The system frees the lock if the holder dies."""
    if (path / "posterior.nc").exists() and not (path / MANIFEST).exists():
        raise ValueError(f"{path} holds an earlier fit. Choose another folder for many trees.")
    path.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise BlockingIOError(
            f"Another run is writing to {path}. Wait for it to end, or choose another folder. "
            "load_fit shows what it has finished."
        ) from None
    try:
        yield
    finally:
        lock.release()
