"""Check a plain `pm.sample` against the reference posteriors that have an unknown event age.

    python verification/event_ages.py [--seeds 5] [--duration 0.02] [CASE ...]

Each quantile must lie within 0.05 of its level, with R-hat below 1.02, on every seed. With
--duration the events are gradual, and nutpie samples everything.
"""

import argparse
import os
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_birthdeath as bd

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import reference_models as reference  # noqa: E402

TREES = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))


def check(name: str, seed: int, duration: float | None) -> bool:
    """Sample one case, print its figures, and say whether they pass."""
    tree = reference.reference_tree(reference.CASES[name], TREES)
    options = {"nuts_sampler": "nutpie"} if duration else {}
    started = time.perf_counter()
    with reference.reference_model(name, tree, duration) as model:
        idata = pm.sample(2000, chains=4, random_seed=seed, quiet=True, **options)
    below = reference.shares_below_quantiles(idata.posterior, name)

    def largest_gap(weights: np.ndarray | None = None) -> float:
        shares = [np.average(x.reshape(-1, 5), 0, weights) for x in below.values()]
        return np.abs(shares - reference.LEVELS).max()

    gap, weighted = largest_gap(), ""
    if duration:
        result = bd.abrupt_weights(idata, model)
        weighted = f" (weighted {largest_gap(result.weights.values.ravel()):.3f}, "
        weighted += f"k {result.pareto_k:.2f}, efficiency {result.efficiency:.2f})"
    r_hat = max(float(az.rhat(idata.posterior[x].values)) for x in below)
    ess = float(az.ess(idata.posterior["age"].values))
    passed = gap <= 0.05 and r_hat < 1.02
    print(
        f"{name:26} seed {seed}  largest gap {gap:.3f}{weighted}  R-hat {r_hat:.4f}  "
        f"ESS of age {ess:5.0f}  "
        f"{time.perf_counter() - started:3.0f} s  {'ok' if passed else 'FAILED'}",
        flush=True,
    )
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--duration", type=float)
    arguments = parser.parse_args()
    names = arguments.cases or [
        n for n, case in reference.CASES.items() if "age" in case["posterior"]
    ]
    print(f"PyMC {pm.__version__}")
    results = []
    for name in names:
        if "tree" in reference.CASES[name] and not TREES.is_dir():
            print(f"{name:26} skipped: set BIRTHDEATH_TREES to the folder of published trees")
            continue
        seeds = range(1, arguments.seeds + 1)
        results += [check(name, seed, arguments.duration) for seed in seeds]
    return 0 if results and all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
