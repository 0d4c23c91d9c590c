"""Check `log_evidence` against the reference evidences, and its error against its spread.

    python verification/evidence.py [--seeds 12] [--draws 1000] [CASE ...]

A seed is a new posterior sample, cut from two long chains, and new proposal draws. Every estimate
must be reliable and within 0.1 of the reference. For each case and over all of them, the estimates
must scatter as their standard errors say, and their mean must agree with the reference. Each of
those tests is at the 0.1% level.
"""

import argparse
import os
import sys
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

from pymc_birthdeath._support.notices import without_noise
from pymc_birthdeath.analysis.evidence.density import JointDensity
from pymc_birthdeath.analysis.evidence.estimate import evidence_of

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import reference_models as reference  # noqa: E402

TREES = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))
LEVEL = 0.001


def estimates(name: str, n_seeds: int, n_draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and its standard error for each seed, with everything compiled only once."""
    case = reference.CASES[name]
    model = reference.reference_model(name, reference.reference_tree(case, TREES))
    sampler = "pymc" if "age" in case["posterior"] else "nutpie"
    with model, without_noise():
        size = n_seeds * n_draws
        idata = pm.sample(size, chains=2, cores=1, nuts_sampler=sampler, random_seed=1, quiet=True)
        samples = (idata.isel(draw=slice(x, x + n_draws)) for x in range(0, size, n_draws))
        density, rng = JointDensity(model), np.random.default_rng(1)
        results = [evidence_of(density, sample, rng) for sample in samples]
    for result in results:
        if not result.ok:
            print(result)
    return np.array([x.estimate for x in results]), np.array([x.standard_error for x in results])


def scatter_is_as_stated(ratio: float, freedom: int) -> bool:
    """Whether this ratio of the spread to the stated error is within chance of 1."""
    low, high = stats.chi2(freedom).interval(1 - LEVEL)
    return low < freedom * ratio**2 < high


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    n_seeds, ratios, verdicts = arguments.seeds, [], []
    print(f"PyMC {pm.__version__}")
    for name in arguments.cases or reference.CASES:
        case = reference.CASES[name]
        if "tree" in case and not TREES.is_dir():
            print(f"{name:26} skipped: set BIRTHDEATH_TREES to the folder of published trees")
            continue
        values, errors = estimates(name, n_seeds, arguments.draws)
        gaps = values - case["log_evidence"]
        stated, spread = np.sqrt(np.mean(errors**2)), values.std(ddof=1)
        error_of_mean = np.hypot(stated / np.sqrt(n_seeds), case["log_evidence_error"])
        ratios.append(spread / stated)
        verdicts.append(
            abs(gaps).max() < 0.1
            and scatter_is_as_stated(ratios[-1], n_seeds - 1)
            and abs(gaps.mean()) < stats.norm.isf(LEVEL / 2) * error_of_mean
        )
        print(
            f"{name:26} largest gap {abs(gaps).max():.3f}  mean gap {gaps.mean():+.4f} ± "
            f"{error_of_mean:.4f}  stated error {stated:.4f}  spread {spread:.4f}  "
            f"{'ok' if verdicts[-1] else 'FAILED'}",
            flush=True,
        )
    if not ratios:
        return 1
    pooled, freedom = np.sqrt(np.mean(np.square(ratios))), len(ratios) * (n_seeds - 1)
    verdicts.append(scatter_is_as_stated(pooled, freedom))
    print(
        f"Spread over stated error, all cases: {pooled:.2f} ± {(2 * freedom) ** -0.5:.2f}  "
        f"{'ok' if verdicts[-1] else 'FAILED'}"
    )
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
