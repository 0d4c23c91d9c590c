"""Run a command in its own process, and measure its CPU time and peak memory."""

import json
import os
import subprocess
import sys
from pathlib import Path

_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"

# Linux counts the memory of a parent in the peak of its child, so a bare Python stands between.
_LAUNCHER = """
import json, resource, subprocess, sys
status = subprocess.call(sys.argv[2:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
unit = 1 if sys.platform == "darwin" else 1024
with open(sys.argv[1], "w") as file:
    json.dump([used.ru_utime + used.ru_stime, used.ru_maxrss * unit / 1e6], file)
sys.exit(status != 0)
"""


class Failed(Exception):
    """A job's process ended with an error."""


def run(
    command: list[str | Path], folder: Path, cache: Path | None = None, source: Path | None = None
) -> dict[str, float]:
    """Run in `folder`. With `cache`, compiled code is kept there and not in the usual places.

    `source` is a folder with another version of the package.
    """
    environment = os.environ | dict.fromkeys(_THREADS, "1")
    paths = [
        str(Path(__file__).resolve().parents[1]),
        source and str(source),
        os.environ.get("PYTHONPATH"),
    ]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    if cache is not None:
        flags = [os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={cache / 'pytensor'}"]
        environment["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
        environment["NUMBA_CACHE_DIR"] = str(cache / "numba")
    done = subprocess.run(
        [sys.executable, "-I", "-S", "-c", _LAUNCHER, "usage.json", *command],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode:
        raise Failed(done.stdout[-3000:].strip() or "The process was killed.")
    seconds, megabytes = json.loads((folder / "usage.json").read_text())
    return {"process": seconds, "megabytes": megabytes}
