"""An event at one of two boundaries, by each prior and each route, against importance sampling.

    python verification/prior_gaps.py [--seeds 5]

The tree is looked for in BIRTHDEATH_TREES.
"""

import argparse
import logging
import os
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np

import pymc_birthdeath as bd

ROOT = Path(__file__).resolve().parents[1]
TREES = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))
sys.path.insert(0, str(ROOT / "tests"))

from two_boundaries import FILE, PRIORS, sampled, weighted  # noqa: E402

LARGEST_SCORE = 4

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(1, parser.parse_args().seeds + 1)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("error", bd.ConvergenceWarning)
    tree = bd.read_tree(TREES / FILE)
    expected, its_error = weighted(tree, 400_000)
    print(f"Importance sampling: {expected:.4f} ± {its_error:.4f}")
    scores = []
    for prior, plain, seed in product(PRIORS, [False, True], seeds):
        found, error = sampled(tree, prior, plain, seed)
        scores.append(abs(found - expected) / np.hypot(error, its_error))
        route = "pm.sample" if plain else "bd.sample"
        figures = f"{found:.4f} ± {error:.4f}, {scores[-1]:.1f} errors off"
        print(f"{prior}, {route}, seed {seed}: {figures}", flush=True)
    sys.exit(int(max(scores) > LARGEST_SCORE))
