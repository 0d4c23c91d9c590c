"""File systems without locks, two writers at once, and who may read what was saved."""

import errno
import os
import signal
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pymc_birthdeath._support import locks
from pymc_birthdeath._support.files import replacing

fcntl = pytest.importorskip("fcntl")

KILLED = """
import errno, fcntl, os, pathlib, signal, sys
from pymc_birthdeath._support import locks
def refuse(*_):
    raise OSError({code}, "no locks")
fcntl.flock, locks.LEASE = refuse, 0.5
with locks.run_lock(pathlib.Path(sys.argv[1])):
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture(params=["ENOLCK", "EOPNOTSUPP", "ENOSYS"])
def without_locks(request, monkeypatch):
    code = getattr(errno, request.param)

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "LEASE", 0.5)
    return code


def test_without_locks_a_second_run_is_still_refused(without_locks, tmp_path):
    def run():
        with locks.run_lock(tmp_path):
            return "ran"

    with ThreadPoolExecutor(1) as pool:
        with locks.run_lock(tmp_path), pytest.raises(BlockingIOError, match="Another run"):
            pool.submit(run).result()
        assert pool.submit(run).result() == "ran"


def test_without_locks_a_killed_run_does_not_block_its_folder(without_locks, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED.format(code=without_locks), tmp_path])
    assert killed.returncode == -signal.SIGKILL
    assert (tmp_path / ".lease").exists()
    with locks.run_lock(tmp_path):
        pass
    assert not (tmp_path / ".lease").exists()


def test_two_saves_at_once_do_not_mix(tmp_path, monkeypatch):
    """The first pauses between its files, which would let all of the second's in."""
    replace, names, begun = os.replace, ["a", "b", "c"], threading.Event()

    def slowly(source, target):
        replace(source, target)
        if target == tmp_path / "a" and not begun.is_set():
            begun.set()
            time.sleep(1)

    def save(text):
        with replacing(tmp_path, "a") as staging:
            for name in names:
                (staging / name).write_text(text)

    monkeypatch.setattr(os, "replace", slowly)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(save, "first")
        assert begun.wait(60)
        save("second")
        first.result()
    assert {x.name: x.read_text() for x in tmp_path.iterdir()} == dict.fromkeys(names, "second")


def test_files_are_staged_in_a_folder_that_is_not_private(tmp_path):
    (ordinary := tmp_path / "ordinary").mkdir()
    with replacing(tmp_path / "out", "a") as staging:
        assert stat.S_IMODE(staging.stat().st_mode) == stat.S_IMODE(ordinary.stat().st_mode)
