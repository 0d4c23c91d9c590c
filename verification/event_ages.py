"""Check a plain `pm.sample` against the reference posteriors that have an unknown event age.

    python verification/event_ages.py [--seeds 5] [--duration 0.1] [--weights] [CASE ...]

Each quantile must lie within 0.05 of its level, with R-hat below 1.02, on every seed. With
--duration the events are gradual, and nutpie samples everything, starting from `find_initvals`
unless --default-starts is given. --weights judges the draws as weighted by `abrupt_weights`.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm

import pymc_birthdeath as bd

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import reference_models as reference  # noqa: E402

TREES = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))


def sampler(model: pm.Model, gradual: bool, default_starts: bool) -> Callable[[int], Any]:
    """A function from a seed to draws."""
    if not gradual:
        return lambda seed: pm.sample(2000, chains=4, random_seed=seed, quiet=True, model=model)
    # The search for one age is not random, so one search and one compilation serve every seed.
    start = {}
    if not default_starts:
        start = {"initial_points": bd.find_initvals(model), "jitter_rvs": set()}
    compiled = nutpie.compile_pymc_model(model, **start)
    # As few as a ninth of these draws are effective, so the same tolerance needs more of them.
    return lambda seed: nutpie.sample(compiled, draws=6000, chains=4, seed=seed, progress_bar=False)


def check(name: str, model: pm.Model, sample: Callable, seed: int, options: Any) -> bool:
    """Sample one case, print its figures, and say whether they pass."""
    started = time.perf_counter()
    idata = sample(seed)
    below = reference.shares_below_quantiles(idata.posterior, name)

    def largest_gap(weights: np.ndarray | None = None) -> float:
        shares = [np.average(x.reshape(-1, 5), 0, weights) for x in below.values()]
        return np.abs(shares - reference.LEVELS).max()

    gap, weighted = largest_gap(), ""
    close = gap <= 0.05
    if options.duration:
        result = bd.abrupt_weights(idata, model)
        weighted_gap = largest_gap(result.weights.values.ravel())
        if options.weights:
            close = weighted_gap <= 0.05 and result.ok
        weighted = f" (weighted {weighted_gap:.3f}, "
        weighted += f"k {result.pareto_k:.2f}, efficiency {result.efficiency:.2f})"
    r_hat = max(float(az.rhat(idata.posterior[x].values)) for x in below)
    ess = float(az.ess(idata.posterior["age"].values))
    passed = close and r_hat < 1.02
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
    parser.add_argument("--weights", action="store_true")
    parser.add_argument("--default-starts", action="store_true")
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
        tree = reference.reference_tree(reference.CASES[name], TREES)
        model = reference.reference_model(name, tree, arguments.duration)
        sample = sampler(model, bool(arguments.duration), arguments.default_starts)
        seeds = range(1, arguments.seeds + 1)
        results += [check(name, model, sample, seed, arguments) for seed in seeds]
    return 0 if results and all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
