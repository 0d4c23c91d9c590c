"""Fit each ready-made model, with its defaults, to ten published trees.

    python verification/default_fits.py [MODEL ...] [--trees FILE ...] [--seed 1]

It fails unless every fit converges. The trees are looked for in BIRTHDEATH_TREES.
"""

import argparse
import os
import sys
import time
import warnings
from pathlib import Path

import pymc_birthdeath as bd
from pymc_birthdeath.ready_made.entries import MODELS

ROOT = Path(__file__).resolve().parents[1]
FOLDER = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))

# With the share of its clade's species that each is taken to hold. Of a sample, the first is used.
TREES = {
    "revbayes_primates_MAP.tree": 23 / 367,
    "beast_pythonidae_posterior20.trees": 1,
    "vertlife_mammals_subset.nex": 1,
    "mcmctree_mammals_FigTree.tre": 1,
    "rpanda_cetacea.nwk": 87 / 89,
    "tess_mammalia.nwk": 1,
    "primates_233_ape.nex": 233 / 367,
    "tess_conifers.nwk": 492 / 630,
    "mesquite_frogs.nex": 1,
    "sharks_ST2018_mcc_negative.nex": 1,
}


def check(model: str, name: str, seed: int) -> bool:
    """Fit one tree, and print its figures."""
    options = {"sampling": TREES.get(name, 1), "random_seed": seed, "progressbar": False}
    if model == "covariate":
        options["covariate"] = bd.read_covariate(FOLDER / "rpanda_InfTemp.csv", extend=True)
    started = time.process_time()
    result = bd.fit(next(iter(bd.read_trees(FOLDER / name))), model, **options)
    found, acceptance = result.convergence, result._record.run.target_accept
    print(
        f"{model}, {name}: R-hat {found.r_hat:.3f}, {found.effective_size:,.0f} effective draws, "
        f"{found.divergences} diverged at a target acceptance of {acceptance}, "
        f"{time.process_time() - started:.0f} CPU seconds: "
        + ("passed" if found.ok and result.accuracy.ok else f"FAILED. {found} {result.accuracy}"),
        flush=True,
    )
    return found.ok and result.accuracy.ok


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--trees", nargs="+", metavar="FILE", default=TREES)
    parser.add_argument("--seed", type=int, default=1)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", bd.TreeWarning)
    warnings.simplefilter("ignore", bd.ConvergenceWarning)
    models = chosen.models or MODELS
    results = [check(x, name, chosen.seed) for x in models for name in chosen.trees]
    sys.exit(not all(results))
