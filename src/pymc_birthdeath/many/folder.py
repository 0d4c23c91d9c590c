"""The folder of a run: its plan, and a file for each tree that has finished."""

import hashlib
import json
import secrets
import shutil
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import islice
from pathlib import Path
from typing import Any

from .._support.files import explained
from .._support.interrupts import PARTIAL, write_whole
from .._support.locks import run_lock, turn_at
from ..geology.scale import TimeScale
from .plan import Plan
from .record import FORMAT_VERSION, Record

MANIFEST = "many-trees.json"
RECORDS = "tree-fits"


@dataclass(frozen=True)
class Folder:
    """A run on disk. `run` is a random name, which each of its records repeats.

    A pickle or a copy has `held` the records' files, since the folder may be gone or far away.
    """

    path: Path
    plan: Plan
    run: str
    held: Mapping[int, bytes | None] | None = field(default=None, repr=False)

    @classmethod
    def open(cls, path: Path) -> "Folder":
        """For reading, which is safe while a run goes on."""
        file = path / MANIFEST
        try:
            stored = json.loads(file.read_bytes())
            checksum = stored.pop("checksum", None)
            if (found := stored["format"]) <= FORMAT_VERSION:
                parts = stored | {"time_scale": TimeScale.from_plain(stored.get("time_scale"))}
                plan = Plan(**{field.name: parts[field.name] for field in fields(Plan)})
                if not (plan.is_possible if checksum is None else checksum == _checksum(stored)):
                    raise ValueError("It is not as it was written.")
                return cls(path.absolute(), plan, stored["run"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{file} is damaged, or was not written by pymc-birthdeath. Use another copy of "
                "it, or repeat the run in another folder."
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
            records = (
                (index, earlier._read_unless_damaged(index)) for index in earlier.plan.indices
            )
            changed = (index for index, record in records if record and has_changed(index, record))
            differences = plan.differences(earlier.plan) or [
                f"the model of the tree at index {index} has changed"
                for index in islice(changed, 1)
            ]
            if not differences:
                run = earlier.run
                plan = replace(plan, time_scale=_kept(earlier.plan.time_scale, plan.time_scale))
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
        """A tree's record, unless it is missing or another's. A damaged one is a ValueError."""
        if (content := self._content(index)) is None:
            return None
        try:
            record = Record.from_bytes(content)
            belongs = (record.header["run"], record.header["index"]) == (self.run, index)
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"{self._file(index)} is damaged. Repeat the run to fit that tree again, or delete "
                "the file to open the run without it."
            ) from error
        return record if belongs else None

    def is_fitted(self, index: int) -> bool:
        record = self._read_unless_damaged(index)
        return record is not None and record.status != "failed"

    def write(self, index: int, content: bytes) -> None:
        _write(self._file(index), content)

    def copy_to(self, path: Path, more: Mapping[int, bytes] | None = None) -> None:
        """Copy the plan and the records, and `more` of them, into a folder with no other run."""
        copy = Folder(path, self.plan, self.run)
        if (path / MANIFEST).exists() and Folder.open(path).run != self.run:
            raise ValueError(f"{path} holds the results of a different run. Choose another folder.")
        copy._write_manifest()
        for index in self.plan.indices:
            content = (more or {}).get(index) or self._content(index)
            if content is not None and not copy.is_fitted(index):
                copy.write(index, content)

    def remove_when_unused(self) -> None:
        """For a temporary folder: delete it with this object, or when Python ends."""
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def _write_manifest(self) -> None:
        stored = {"format": FORMAT_VERSION, "run": self.run, **asdict(self.plan)}
        content = json.dumps(stored | {"checksum": _checksum(stored)}).encode()
        with turn_at(self.path):  # One tree's fit may be arriving at this moment.
            _refuse_single_fit(self.path)
            (self.path / RECORDS).mkdir(exist_ok=True)
            _write(self.path / MANIFEST, content)

    def _read_unless_damaged(self, index: int) -> Record | None:
        try:
            return self.read(index)
        except ValueError:
            return None

    def _content(self, index: int) -> bytes | None:
        if self.held is not None:
            return self.held[index]
        try:
            return self._file(index).read_bytes()
        except FileNotFoundError:
            return None

    def _file(self, index: int) -> Path:
        return self.path / RECORDS / f"{index:06d}.npz"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"held": {index: self._content(index) for index in self.plan.indices}}


def _kept(earlier: TimeScale | None, now: TimeScale | None) -> TimeScale | None:
    """A resumed run keeps its unit and the names of its ages, unless it is given others."""
    if now is None or (earlier is not None and now.unit == earlier.unit and not now.named):
        return earlier
    return now


def _checksum(stored: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(stored).encode()).hexdigest()


def _write(path: Path, content: bytes) -> None:
    try:
        write_whole(path, content)
    except OSError as error:
        raise explained(error, f"Cannot write {path}: {{}}.") from error


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Make the folder, and keep other runs out."""
    _refuse_single_fit(path)
    path.mkdir(parents=True, exist_ok=True)
    with run_lock(path):
        yield


def _refuse_single_fit(path: Path) -> None:
    if (path / "posterior.nc").exists() and not (path / MANIFEST).exists():
        raise ValueError(f"{path} holds an earlier fit. Choose another folder for many trees.")
