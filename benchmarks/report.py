"""The CPU time and memory of the report, by tree size, for a fit that a new process has opened.

    python benchmarks/report.py

The draws are made up, close to the true rates, since the cost does not depend on their values.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr

import pymc_birthdeath as bd
from pymc_birthdeath._support.compat import as_inference_data
from pymc_birthdeath.ready_made import fitting
from pymc_birthdeath.report.single import render_report

CROWN_AGE = 100.0
SIZES = 500, 1_000_000


def save(n_tips: int, folder: str) -> None:
    """Save a fit of constant rates with 8,000 draws."""
    rate = np.log(n_tips / 2) / CROWN_AGE
    process = bd.BirthDeath(1.5 * rate, 0.5 * rate)
    [tree] = bd.simulate(process, crown_age=CROWN_AGE, n_tips=n_tips, random_seed=1)
    noise = np.exp(np.random.default_rng(1).normal(0, n_tips**-0.5, (2, 4, 2000)))
    dims = "chain", "draw"
    groups: dict[str, Any] = {
        "posterior": {
            "speciation": (dims, 1.5 * rate * noise[0]),
            "extinction": (dims, 0.5 * rate * noise[1]),
        },
        "sample_stats": {"diverging": (dims, np.zeros((4, 2000), dtype=bool))},
        "observed_data": {"tree": ("node", tree.ages)},
    }
    idata = as_inference_data(xr.DataTree.from_dict({k: xr.Dataset(v) for k, v in groups.items()}))
    with mock.patch.object(fitting, "sample", return_value=idata):
        bd.fit(bd.DatedTree(tree.ages), random_seed=1).save(folder)


def measure(folder: str) -> int:
    """Open the fit, write its report again, and say whether that is the saved one."""
    fit = bd.load_fit(folder)
    started = time.process_time()
    page = render_report(fit._record)
    seconds = time.process_time() - started
    with open(f"{folder}/report.html", encoding="utf-8") as saved:
        same = page == saved.read() and "could not be made" not in page
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{fit.tree.n_tips:>9,} tips  {seconds:.1f} CPU s  peak {peak:.0f} MB  "
        f"page {len(page) / 1e6:.2f} MB  {'whole, and as saved' if same else 'DIFFERS OR FAILED'}"
    )
    return 0 if same else 1


def main() -> int:
    warnings.simplefilter("ignore", bd.ConvergenceWarning)
    if len(sys.argv) == 3:
        save(int(sys.argv[2]), sys.argv[1])
        return 0
    if len(sys.argv) == 2:
        return measure(sys.argv[1])
    for n_tips in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, __file__, folder, str(n_tips)], check=True)
            subprocess.run([sys.executable, __file__, folder], check=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
