"""Cladograms: the reference posteriors, published clades, and simulation-based calibration.

    python verification/cladograms.py [posteriors] [published] [horseshoe] [scan]
        [constant] [event] [control] [--seeds 1 2 3] [--replicates 200]

The first four need the folder fossil-trees, beside BIRTHDEATH_TREES. In the last three, simulated
trees lose their node ages, and their fossils keep only their stages. The control is fitted as if no
fossil could be an ancestor, and must be rejected.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from calibration import KEPT, THIN, are_uniform, level_of
from default_fits import FOLDER

import pymc_birthdeath as bd
from pymc_birthdeath._support.compat import bulk_size
from pymc_birthdeath.geology.chart import intervals

FOSSIL_TREES = FOLDER.parent / "fossil-trees"
REFERENCE = Path(__file__).resolve().parents[1] / "tests/data/cladogram_posteriors.json"
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]

# The tree, the ranges, the root's oldest age and the share of living species in the tree.
CLADES = {
    "bears": ("bears_revbayes_MCC.nex", "bears_taxa.tsv", 56, 1),
    "cetaceans": ("cetaceans_lloyd_slater_safe_MAP.tre", "cetacean_ranges.csv", 66, 1),
    "crocodylomorphs": ("crocs_wilberg_T1.tre", "crocs_wilberg_ranges.tsv", 251.9, 14 / 23),
}

MEDIANS = {"speciation": 0.15, "extinction": 0.08, "fossilization": 0.08}
ROOT, EVENT, SURVIVAL, SAMPLING = (25, 40), (3, 20), (2, 4), 0.8
STAGES = np.unique([x.old for x in intervals() if x.rank == "stage"] + [0])


def published_clade(name: str) -> bd.Cladogram:
    """The living tips are those of the dated tree, since the tables cannot tell."""
    tree, ranges, oldest, _ = CLADES[name]
    living = bd.read_tree(FOSSIL_TREES / tree, fossils=True).living_labels
    return bd.read_cladogram(
        FOSSIL_TREES / tree, FOSSIL_TREES / ranges, root_age=(0, oldest), living=living
    )


def posteriors(seeds: list[int], _: int) -> bool:
    tree, passed = published_clade("crocodylomorphs"), []
    for case in json.loads(REFERENCE.read_text()):
        with pm.Model() as model:
            centres = {"speciation": -2, "extinction": -2, "fossilization": -4}
            rates, events = {name: pm.LogNormal(name, x, 1) for name, x in centres.items()}, None
            if "age" in case["priors"]:
                age = 66.0 if case["priors"]["age"] == 66 else pm.Uniform("age", 5, 200)
                events = bd.MassExtinctions(age, pm.Uniform("survival", 0, 1))
            process = bd.BirthDeath(**rates, mass_extinctions=events, sampling=case["sampling"])
            bd.ReconstructedTree("tree", process, observed=tree, of="labeled_history")
        for seed in seeds:
            started = time.process_time()
            fit = bd.sample(model, random_seed=seed, progressbar=False, cores=1)
            draws = fit.idata.posterior
            gap = max(
                np.abs((draws[name].values[..., None] < x["quantiles"]).mean((0, 1)) - LEVELS).max()
                for name, x in case["posterior"].items()
            )
            error = bd.log_evidence(fit, random_seed=seed).estimate - case["log_evidence"]
            passed.append(_report(f"{case['name']}, seed {seed}", fit, started))
            passed.append(gap < 0.06 and abs(error) < 0.05)
            print(f"  levels within {gap:.3f}, evidence off by {error:+.3f}", flush=True)
    return all(passed)


def published(seeds: list[int], _: int) -> bool:
    passed = [_default_fit(name, "constant", seeds[0]) for name in CLADES]
    return all(passed)


def horseshoe(seeds: list[int], _: int) -> bool:
    return _default_fit("crocodylomorphs", "horseshoe", seeds[0])


def scan(seeds: list[int], _: int) -> bool:
    return _default_fit("crocodylomorphs", "mass-extinctions", seeds[0])


def _default_fit(name: str, model: str, seed: int) -> bool:
    started, tree = time.process_time(), published_clade(name)
    options = {"sampling": CLADES[name][3], "random_seed": seed, "progressbar": False, "cores": 1}
    fit = bd.fit(tree, model, **options)
    passed = _report(f"{name}, {model}, {tree}", fit, started)
    print(fit, flush=True)
    return passed


def _report(label: str, fit: bd.Fit, started: float) -> bool:
    verdict, passed = fit.convergence, fit.convergence.ok and fit.accuracy.ok and not fit.missing
    print(
        f"{label}: R-hat {verdict.r_hat:.3f}, ESS {verdict.effective_size:.0f}, grid error "
        f"{fit.accuracy.integration_error:.1g}, {time.process_time() - started:.0f} CPU s, "
        f"{'converged' if passed else 'FAILED'}"
    )
    return passed


def experiment(with_event: bool, rng: np.random.Generator) -> tuple[dict[str, float], Any]:
    """Draw parameters and a tree. One of an awkward size is dropped with its parameters."""
    while True:
        truth = {name: x * np.exp(0.4 * rng.normal()) for name, x in MEDIANS.items()}
        rates, events = dict(truth), None
        if with_event:
            truth |= {"mass_extinction_age": rng.uniform(*EVENT), "survival": rng.beta(*SURVIVAL)}
            events = bd.MassExtinctions(truth["mass_extinction_age"], truth["survival"])
        process = bd.BirthDeath(**rates, mass_extinctions=events, sampling=SAMPLING)
        try:
            [tree] = bd.simulate(process, crown_age=rng.uniform(*ROOT), random_seed=rng)
        except ValueError:
            continue  # It is too large to simulate.
        if tree.n_fossils >= 3 and 8 <= tree.n_living + tree.n_fossils <= 80:
            return truth, tree


def ages_by_label(tree: bd.FossilTree) -> dict[str, float]:
    nodes = tree._topology
    return {x: age for x, age in zip(nodes.labels, nodes.ages, strict=True) if x and age}


def of_dating(tree: bd.FossilTree, fossil: str, tips: list[str]) -> dict[str, float]:
    """What is ranked of a dated tree, with one chosen fossil and the node of two chosen samples."""
    nodes = tree._topology
    return {
        "root": tree.crown_age,
        "tree length": nodes.branch_lengths(None).sum(),
        "one node": nodes.ages[nodes.common_ancestor([nodes.labels.index(x) for x in tips])],
        "one fossil": ages_by_label(tree)[fossil],
        "all fossils": sum(ages_by_label(tree).values()),
        "ancestors": len(tree.ancestor_labels),
        "one ancestor": fossil in tree.ancestor_labels,
    }


def replicate(name: str, rng: np.random.Generator) -> dict[str, Any]:
    started, (truth, tree) = time.process_time(), experiment(name == "event", rng)
    places = {label: STAGES.searchsorted(age) for label, age in ages_by_label(tree).items()}
    ranges = {label: STAGES[place - 1 : place + 1] for label, place in places.items()}
    cladogram = bd.read_cladogram(tree, ranges, root_age=ROOT, ancestors=name != "control")
    priors = {key: f"LogNormal(mu={np.log(x)}, sigma=0.4)" for key, x in MEDIANS.items()}
    if name == "event":
        priors["mass_extinction_age"] = "Uniform(lower={}, upper={})".format(*EVENT)
        priors["survival"] = "Beta(alpha={}, beta={})".format(*SURVIVAL)
    run = {"chains": 1, "draws": KEPT * THIN // 2, "tune": 400, "progressbar": False}
    events = "unknown" if name == "event" else None
    seed = int(rng.integers(2**31))
    fit = bd.fit(
        cladogram,
        mass_extinctions=events,
        priors=priors,
        sampling=SAMPLING,
        random_seed=seed,
        **run,
    )
    draws = {key: fit.idata.posterior[key].values.ravel() for key in truth}
    levels = {key: level_of(x, draws[key][:: THIN // 2], rng) for key, x in truth.items()}
    first = rng.integers(cladogram.n_tips - 1)
    chosen = rng.choice(sorted(ranges)), cladogram.tip_labels[first : first + 2]
    datings = [of_dating(x, *chosen) for x in fit.dated_trees(KEPT)]
    for key, x in of_dating(tree, *chosen).items():
        levels[key] = level_of(x, np.array([each[key] for each in datings]), rng)
    return {
        "levels": levels,
        "samples": cladogram.n_tips,
        "size": min(float(bulk_size(x[None])) for x in draws.values()),
        "diverged": fit.convergence.divergences / run["draws"],
        "seconds": time.process_time() - started,
    }


def calibration(name: str, seeds: list[int], number: int) -> bool:
    generators = (np.random.default_rng([seeds[0], k, *name.encode()]) for k in range(number))
    uniform = are_uniform(name, [replicate(name, rng) for rng in generators])
    print(f"  {'uniform' if uniform else 'rejected'}", flush=True)
    return uniform == (name != "control")


PARTS: dict[str, Any] = {x.__name__: x for x in (posteriors, published, horseshoe, scan)}
PARTS |= {
    x: lambda *rest, name=x: calibration(name, *rest) for x in ("constant", "event", "control")
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--replicates", type=int, default=200)
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}")
    warnings.simplefilter("ignore", bd.TreeWarning)
    warnings.simplefilter("ignore", bd.ConvergenceWarning)  # The verdicts are printed.
    passed = [PARTS[name](chosen.seeds, chosen.replicates) for name in chosen.parts or PARTS]
    print("ok" if all(passed) else "FAILED")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
