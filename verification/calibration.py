"""Simulation-based calibration: is the truth ranked uniformly among its posterior's draws?

    python verification/calibration.py [CASE ...] [--replicates N] [--seed 1] [--results FOLDER]

Each replicate draws parameters from the prior, simulates a tree, and fits it with `bd.fit`. The
ranks of every quantity, and of the tree's log likelihood, must pass a test of uniformity. Those of
a deliberately wrong density must fail it.

Each replicate is kept in the folder as it ends, so the same command resumes a run. Those from other
code are not used. Different cases may run side by side.
"""

import argparse
import hashlib
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from calibrating.cases import CASES, Case, n_samples
from calibrating.likelihood import log_likelihood

import pymc_birthdeath as bd
from pymc_birthdeath._support.caching import SOURCES
from pymc_birthdeath._support.compat import bulk_size

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "tests"))

from uniformity import LEVEL, randomised_level, uniformity  # noqa: E402

KEPT, THIN = 99, 10


def level_of(truth: Any, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Its rank among the draws on the first axis, as a share. Ties are broken at random."""
    below, equal = (draws < truth).sum(axis=0), (draws == truth).sum(axis=0) + 1
    return randomised_level(below, equal, rng) / (len(draws) + 1)


def replicate(case: Case, rng: np.random.Generator) -> dict[str, Any]:
    """The truth's level for each quantity, and some other figures."""
    started, (truth, tree, sampling) = time.process_time(), case.experiment(rng)
    priors = {name: x for part in case.parts.values() for name, x in part.priors().items()}
    run = {"chains": 1, "draws": KEPT * THIN, "random_seed": int(rng.integers(2**31))}
    result = bd.fit(
        tree, **case.options, priors=priors, sampling=sampling, progressbar=False, **run
    )
    posterior = result.idata.posterior
    values = {name: np.concatenate([[x], posterior[name].values[0]]) for name, x in truth.items()}
    ranked = {name: x for part in case.parts.values() for name, x in part.ranked(values).items()}
    is_uniform = case.scheme == "uniform"
    share = sampling if is_uniform else tree.n_tips / sampling._count_species(tree.n_tips)
    ranked["log likelihood"] = log_likelihood(case.parts, values, tree, share)
    levels = {name: float(level_of(x[0], x[THIN::THIN], rng)) for name, x in ranked.items()}
    moving = [x[None, 1:].clip(-1e300, 1e300) for x in ranked.values()]
    return {
        "levels": levels,
        "samples": int(n_samples(tree)),
        "size": min(float(bulk_size(1.0 * x)) for x in moving if np.ptp(x)),
        "diverged": result.convergence.divergences / (KEPT * THIN),
        "seconds": time.process_time() - started,
    }


def replicates(name: str, number: int, seed: int, folder: Path) -> list[dict[str, Any]]:
    """Those that are in the folder, and new ones for the rest."""
    files = [Path(__file__), *sorted(HERE.glob("calibrating/*.py"))]
    code = [SOURCES, pm.__version__, *(file.read_text() for file in files)]
    folder /= f"{name}-{seed}-{hashlib.sha256(repr(code).encode()).hexdigest()[:12]}"
    folder.mkdir(parents=True, exist_ok=True)
    found = []
    for index in range(number):
        if not (file := folder / f"{index}.json").exists():
            result = replicate(CASES[name], np.random.default_rng([seed, index, *name.encode()]))
            file.with_suffix(".part").write_text(json.dumps(result))
            file.with_suffix(".part").replace(file)
        found.append(json.loads(file.read_text()))
    return found


def are_uniform(name: str, results: list[dict[str, Any]]) -> bool:
    """Print a case's figures, and the test of each quantity."""
    samples, sizes, diverged, seconds = (
        np.array([x[key] for x in results]) for key in ("samples", "size", "diverged", "seconds")
    )
    print(
        f"{name}: {len(results)} replicates of {samples.min()} to {samples.max()} samples (median "
        f"{np.median(samples):.0f}), smallest ESS: median {np.median(sizes):.0f}, 5% below "
        f"{np.quantile(sizes, 0.05):.0f}, {diverged.mean():.2%} divergent, "
        f"{seconds.sum():.0f} CPU s"
    )
    p_values = []
    for quantity in results[0]["levels"]:
        column = np.array([x["levels"][quantity] for x in results])
        p_values.append(uniformity(column))
        tenths, covered = np.histogram(column, 10, (0, 1))[0], np.mean(abs(column - 0.5) < 0.45)
        print(f"  {quantity:30} p {p_values[-1]:.5f}  in 90% interval {covered:.3f}  {tenths}")
    return min(p_values) > LEVEL


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--results", type=Path, default=HERE.parent / "build" / "calibration")
    chosen = parser.parse_args()
    if unknown := set(chosen.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    warnings.simplefilter("ignore", bd.TreeWarning)
    warnings.simplefilter("ignore", bd.ConvergenceWarning)  # One chain gets no verdict.
    print(f"PyMC {pm.__version__}")
    passed = []
    for name in chosen.cases or CASES:
        number = chosen.replicates or CASES[name].replicates
        uniform = are_uniform(name, replicates(name, number, chosen.seed, chosen.results))
        passed.append(uniform == (CASES[name].grown_given is None))
        verdict = "ok" if passed[-1] else "FAILED"
        print(f"  {'uniform' if uniform else 'rejected'}: {verdict}", flush=True)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
