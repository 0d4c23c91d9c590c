"""Measure this package beside TESS and RevBayes, and print the table of docs/performance.md.

    python benchmarks/table.py [ROW ...] [--scale 0.1] [--results FOLDER]

Peers are found through PATH and R_LIBS, and the published trees through BIRTHDEATH_TREES. The exit
status is 1 if a job fails or two posteriors differ, and not for a missed target.
"""

import argparse
import json
import os
import platform
import re
import shutil
import sys
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

from speed import draws, markdown
from speed.rows import JOBS, PEERS, ROWS, WAITS
from speed.run import Figures, Run
from speed.trees import Skipped
from speed.usage import Failed


def machine() -> str:
    """The hardware and the versions."""
    processor, details = platform.machine(), Path("/proc/cpuinfo")
    if details.exists() and (named := re.search(r"model name\s*: (.*)", details.read_text())):
        processor = named[1]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    packages = "pymc-birthdeath", "PyMC", "PyTensor", "nutpie", "Numba", "ArviZ"
    return (
        f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}. Python "
        f"{platform.python_version()}, {', '.join(f'{x} {version(x)}' for x in packages)}"
    )


def draws_of(job: str, folder: Path) -> Path:
    return folder / f"{'-'.join(re.findall(r'[a-z0-9]+', job.lower()))}.npz"


def measure(job: str, folder: Path, caches: Path | None, options: argparse.Namespace) -> Figures:
    """Run one job, and keep its draws in `folder`."""
    print(f"{job} ...", file=sys.stderr, flush=True)
    kept = draws_of(job, folder)
    kept.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as working:
        run = Run(Path(working), options.scale, options.seed, caches)
        try:
            figures = JOBS[job](run)
        except Skipped as reason:
            return {"skipped": str(reason)}
        except Failed as error:
            print(error, file=sys.stderr)
            return {"failed": str(error)}
        if (run.folder / "draws.npz").exists():
            shutil.move(run.folder / "draws.npz", kept)
            figures["size"] = draws.smallest_size(kept)
    return figures | {"machine": machine()}


def update(folder: Path, caches: Path | None, options: argparse.Namespace) -> dict[str, Any]:
    """Run the chosen rows, and merge each job into the folder's results as it ends."""
    path = folder / "results.json"
    results = json.loads(path.read_text()) if path.exists() else {"jobs": {}, "agreement": {}}
    names = options.rows or (WAITS if options.waits else ROWS)
    chosen = [] if options.show else [row for name in names for row in ROWS[name]]
    for job in dict.fromkeys(job for row in chosen for job in row.jobs):
        if options.keep_peers and job in PEERS and "process" in results["jobs"].get(job, {}):
            continue
        results["jobs"][job] = measure(job, folder, caches, options)
        for row in (row for group in ROWS.values() for row in group):
            if row.compares_draws and job in row.jobs:
                results["agreement"].pop(row.title, None)
                if all("size" in results["jobs"].get(name, {}) for name in row.jobs):
                    files = (draws_of(name, folder) for name in row.jobs)
                    results["agreement"][row.title] = draws.agreement(*files)
        path.with_suffix(".new").write_text(json.dumps(results, indent=1))
        path.with_suffix(".new").replace(path)
    return results


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}; by default all")
    add("--waits", action="store_true", help="run only the rows on the time to an answer")
    add("--scale", type=float, default=1, help="multiply the length of every chain by this")
    add("--seed", type=int, default=1)
    add("--warm", action="store_true", help="use the usual compile cache, not an empty one")
    add("--results", type=Path, metavar="FOLDER", help="merge into results.json and draws here")
    add("--keep-peers", action="store_true", help="do not rerun a peer that FOLDER holds")
    add("--show", action="store_true", help="print what FOLDER holds, and run nothing")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"unknown rows {sorted(unknown)}; choose from {', '.join(ROWS)}")
    if not 0 < options.scale < float("inf"):
        parser.error(f"--scale must be above 0, not {options.scale:g}")
    if (options.show or options.keep_peers) and not (
        options.results and (options.results / "results.json").exists()
    ):
        parser.error("--show and --keep-peers need --results with the folder of an earlier run")
    return options


def main() -> int:
    options = parse()
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor.
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.results or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        results = update(folder, None if options.warm else Path(temporary), options)
    print(markdown.render(results))
    compared = [
        row for group in ROWS.values() for row in group if row.title in results["agreement"]
    ]
    different = any(markdown.verdict(row, results).isupper() for row in compared)
    return int(different or any("failed" in job for job in results["jobs"].values()))


if __name__ == "__main__":
    sys.exit(main())
