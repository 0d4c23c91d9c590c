"""The cost of fitting 100 mammal trees, in units of the cost of fitting one.

    python benchmarks/many_trees.py [--model constant] [--workers N] [--warm]

Each side is one whole `birthdeath fit` command with default settings, from the start of Python to
the written report: the single fit has `--index 0`, and the other fits all the trees. CPU time
includes the workers'. Each command starts with an empty compilation cache or, with `--warm`, with
the one that an earlier single fit left. The exit status is 1 if either ratio is above ten.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

FILE = "vertlife_mammals_subset.nex"
TARGET = 10


def measure(arguments: list[str], out: Path, cache: Path) -> tuple[float, float]:
    """The wall and CPU seconds of one command."""
    command = [sys.executable, "-c", "from pymc_birthdeath.cli import main; main()", "fit"]
    environment = os.environ | {
        "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        "NUMBA_CACHE_DIR": str(cache / "numba"),
    }
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(
        [*command, *arguments, "--seed", "1", "--quiet", "--out", str(out)],
        env=environment,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    wall, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--model", default="constant")
    parser.add_argument("--workers", help="by default, one for each core")
    parser.add_argument("--warm", action="store_true", help="start from a filled cache")
    options = parser.parse_args()
    default = Path(__file__).parents[2] / "shared" / "trees"
    file = Path(os.environ.get("BIRTHDEATH_TREES", default)) / FILE
    if not file.is_file():
        print(f"Skipped: there is no {file}. Set BIRTHDEATH_TREES to its folder.")
        return 0

    common = [str(file), "--model", options.model]
    one = [*common, "--index", "0"]
    every = common if options.workers is None else [*common, "--workers", options.workers]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        single = measure(one, scratch / "one", scratch / "first")
        if options.warm:
            single = measure(one, scratch / "one", scratch / "first")
        many = measure(every, scratch / "all", scratch / ("first" if options.warm else "second"))
        statuses = pd.read_csv(scratch / "all" / "trees.csv")["status"].value_counts()

    ratios = [all_trees / one_tree for all_trees, one_tree in zip(many, single, strict=True)]
    print(f"{options.model}, {'warm' if options.warm else 'empty'} cache, {os.cpu_count()} cores")
    print(f"{'':12}{'wall s':>8}{'CPU s':>8}")
    for label, (wall, cpu) in {"One tree": single, "All trees": many, "Ratio": ratios}.items():
        print(f"{label:12}{wall:8.1f}{cpu:8.1f}")
    print(", ".join(f"{number} {status}" for status, number in statuses.items()))
    return int(max(ratios) > TARGET or "failed" in statuses)


if __name__ == "__main__":
    sys.exit(main())
