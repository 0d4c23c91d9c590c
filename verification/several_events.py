"""Hand-built models with several unknown ages, against long runs of the first release's `fit`.

    python verification/several_events.py [CASE ...] [--seeds 5]

Each has the priors of `fit`, and is sampled by ``pm.sample(1000, chains=4, target_accept=0.95)``.
The trees are looked for in BIRTHDEATH_TREES.
"""

import argparse
import json
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pymc_birthdeath as bd

ROOT = Path(__file__).resolve().parents[1]
TREES = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))
CASES = {x["name"]: x for x in json.loads((ROOT / "tests/data/several_events.json").read_text())}
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
LARGEST_GAP, LARGEST_R_HAT, LARGEST_DIVERGENT_SHARE = 0.06, 1.02, 0.01


def build(case: dict[str, Any]) -> pm.Model:
    with warnings.catch_warnings(action="ignore", category=bd.TreeWarning):
        tree = bd.read_tree(TREES / Path(case["tree"]).name)
    median = np.log(tree.n_tips / case["sampling"]) / tree.crown_age
    with pm.Model() as model:
        rates = pm.LogNormal("speciation", np.log(median), 2, shape=case["shifts"] + 1)
        extinction = pm.LogNormal("extinction", np.log(median / 2), 2)
        shifts, events = pm.Uniform("shifts", 0, tree.crown_age, shape=case["shifts"]), None
        pm.Deterministic("shift_age", shifts.sort())
        if number := case["events"]:
            ages = pm.Uniform("events", 0, tree.crown_age, shape=number).sort()
            pm.Deterministic("mass_extinction_age", ages)
            events = bd.MassExtinctions(ages, pm.Uniform("survival", 0, 1, shape=number))
        process = bd.BirthDeath(
            bd.Piecewise(rates, shifts),
            extinction,
            mass_extinctions=events,
            sampling=case["sampling"],
        )
        bd.ReconstructedTree("tree", process, observed=tree)
    return model


def check(name: str, seed: int) -> bool:
    """Sample one case, and print its figures."""
    started = time.process_time()
    quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with build(CASES[name]):
        idata = pm.sample(1000, chains=4, target_accept=0.95, random_seed=seed, **quiet)
    columns = {
        f"{variable}{list(index) if index else ''}": draws.values[(..., *index)]
        for variable, draws in idata.posterior.data_vars.items()
        for index in np.ndindex(draws.shape[2:])
    }
    gap = max(
        np.abs((columns[label][..., None] < x["quantiles"]).mean(axis=(0, 1)) - LEVELS).max()
        for label, x in CASES[name]["posterior"].items()
    )
    r_hat = max(float(az.rhat(x)) for x in columns.values())
    size = min(float(az.ess(x)) for x in columns.values())
    diverged = float(idata.sample_stats["diverging"].mean())
    passed = gap <= LARGEST_GAP and r_hat <= LARGEST_R_HAT and diverged < LARGEST_DIVERGENT_SHARE
    print(
        f"{name}, seed {seed}: gap {gap:.3f}, R-hat {r_hat:.3f}, {size:,.0f} effective draws, "
        f"{diverged:.2%} diverged, {time.process_time() - started:.0f} CPU seconds: "
        f"{'passed' if passed else 'FAILED'}",
        flush=True,
    )
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    seeds = range(1, options.seeds + 1)
    results = [check(name, seed) for name in options.cases or CASES for seed in seeds]
    sys.exit(not all(results))
