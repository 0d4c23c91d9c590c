"""Clades with rates of their own, and the check of equal rates.

    python verification/clades.py [maxima] [false-alarms] [fast-clade] [calibration] [control]
        [--seed 1] [--replicates 200]

The calibration grows its trees one event at a time, with none of the package's code. The control
fits them as if the shift lay at the clade's stem, and must be rejected.
"""

import argparse
import sys
import time
import warnings
from itertools import count
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from calibration import KEPT, THIN, are_uniform, level_of
from scipy import optimize, stats

import pymc_birthdeath as bd
from pymc_birthdeath._support.compat import bulk_size

FAMILIES = {
    "rorquals": ["Balaenoptera_acutorostrata", "Balaenoptera_edeni"],
    "beaked_whales": ["Tasmacetus_shepherdi", "Mesoplodon_peruvianus"],
    "porpoises": ["Neophocaena_phocaenoides", "Phocoena_spinipinnis"],
    "dolphins": ["Orcinus_orca", "Delphinus_delphis"],
}

# For the calibration: the crown age, each rate's prior median, and the most lineages of a tree.
CROWN, SPREAD, MOST_TIPS = 20.0, 0.3, 300
MEDIANS = {"speciation": 0.15, "extinction": 0.05, "own_speciation": 0.45, "own_extinction": 0.1}


def maximum(names: list[str], backbone: Any, start: list[float]) -> float:
    """The highest log density, with exponential speciation in each family from its crown on."""
    x, clades = pt.dvector(shape=(len(start) + 2 * len(names),)), {}
    for index, name in enumerate(names):
        rate = bd.ExponentialRate(pt.exp(x[2 * index]), x[2 * index + 1])
        process = bd.BirthDeath(rate, sampling=35 / 37 if name == "dolphins" else 1)
        clades[name] = bd.CladeShift(FAMILIES[name], process, "crown")
    process, tree = backbone(x[2 * len(names) :]), bd.example_tree("cetaceans")
    value = process.log_density(tree, of="oriented_tree", clades=clades)
    function = pytensor.function([x], [-value, -pt.grad(value, x)], mode="FAST_COMPILE")
    return -optimize.minimize(function, [-2.5, 0.1] * len(names) + start, jac=True).fun


def maxima(*_: Any) -> bool:
    """RPANDA's stored analysis of the cetaceans, with each part's best model there."""
    found = {
        -276.789: maximum([], lambda x: bd.BirthDeath(pt.exp(x[0]), sampling=87 / 89), [-2]),
        -262.311: maximum(
            ["dolphins"], lambda x: bd.BirthDeath(bd.ExponentialRate(pt.exp(x[0]), x[1])), [-3, 0]
        ),
        -233.477: maximum(
            list(FAMILIES),
            lambda x: bd.BirthDeath(pt.exp(x[0]), bd.ExponentialRate(pt.exp(x[1]), x[2])),
            [-1.1, 0.2, -0.13],
        ),
    }
    for theirs, ours in found.items():
        print(f"RPANDA {theirs}, ours {ours:.4f}")
    return all(abs(theirs - ours) < 2e-3 for theirs, ours in found.items())


def false_alarms(seed: int, number: int) -> bool:
    events, passed = bd.MassExtinctions(8.0, 0.2), []
    processes = {
        "constant": bd.BirthDeath(0.25, 0.1),
        "a mass extinction and a third sampled": bd.BirthDeath(
            0.33, 0.1, mass_extinctions=events, sampling=0.33
        ),
        "fossils too": bd.BirthDeath(
            0.3, 0.15, mass_extinctions=events, sampling=0.5, fossilization=0.1
        ),
    }
    for name, process in processes.items():
        grown = bd.simulate(process, crown_age=25, size=10 * number, random_seed=seed)
        trees = [tree for tree in grown if 20 <= tree.n_tips <= 500][: 5 * number]
        alarms = sum(not bd.check_equal_rates(x, random_seed=k).ok for k, x in enumerate(trees))
        passed.append(stats.binomtest(alarms, len(trees), 0.05).pvalue > 0.001)
        print(
            f"{name}: {alarms} alarms in {len(trees)} trees, {alarms / len(trees):.3f}", flush=True
        )
    return all(passed)


def fast_clade(seed: int, number: int) -> bool:
    """Trees of about 150 tips from λ = 0.09 and a clade of about 150 from 0.33, with μ = 0.03."""
    rng, named, covered = np.random.default_rng(seed), [], []
    shift = {"fast": bd.CladeShift(None, bd.BirthDeath(0.33, 0.03), 16.0)}
    while len(named) < number // 2:
        [tree] = bd.simulate(bd.BirthDeath(0.09, 0.03), crown_age=66, clades=shift, random_seed=rng)
        fast = {x for x in tree.tip_labels if x.startswith("fast")}
        if not (100 <= len(fast) <= 220 and 100 <= tree.n_tips - len(fast) <= 220):
            continue
        check = bd.check_equal_rates(tree)
        overlap = len(fast & set(check.tips)) / len(fast | set(check.tips))
        named.append([not check.ok and overlap > 0.9, not check.ok and overlap == 1])
        options = {"draws": 1000, "chains": 1, "random_seed": len(named), "progressbar": False}
        freed = bd.fit(tree, clades={"fast": check.tips}, clades_at="unknown", **options).summary()
        rows = [*freed.loc[["extinction", "fast_extinction"]].itertuples()]
        rows += bd.fit(tree, **options).summary().loc[["extinction"]].itertuples()
        covered.append([row.lower < 0.03 < row.upper for row in rows])
    (nearly, exactly), counts = np.sum(named, axis=0), np.sum(covered, axis=0)
    print(f"Of {len(named)} trees, the clade is named in {exactly}, and to nine tenths in {nearly}")
    print(
        "The 95% interval of μ covers it in the backbone {}, the clade {}, tree-wide {}".format(
            *counts
        )
    )
    tests = (stats.binomtest(x, len(named), 0.95, "less").pvalue for x in counts[:2])
    return nearly >= 0.9 * len(named) and min(tests) > 0.001


def grow(age: float, until: float, rates: tuple, rng: np.random.Generator, leaves: list) -> Any:
    """A lineage's history: [age, left, right], or one of the `leaves`, or None if it died."""
    if (age := age - rng.exponential(1 / sum(rates))) <= until:
        leaves.append([until])
        return leaves[-1]
    if len(leaves) > MOST_TIPS or rng.random() * sum(rates) < rates[1]:
        return None
    return [age, *(grow(age, until, rates, rng, leaves) for _ in range(2))]


def pruned(node: Any, names: Any, prefix: str = "t") -> tuple[str, float] | None:
    """The Newick text and the age of a history's survivors. A link is [age, history, prefix]."""
    if node is None or len(node) == 1:
        return node and (f"{prefix}{next(names)}", 0.0)
    if isinstance(node[2], str):
        return pruned(node[1], names, node[2])
    sides = [x for child in node[1:] if (x := pruned(child, names, prefix))]
    if len(sides) < 2:
        return sides[0] if sides else None
    return "({})".format(",".join(f"{text}:{node[0] - age!r}" for text, age in sides)), node[0]


def experiment(rng: np.random.Generator) -> tuple[dict[str, float], bd.DatedTree]:
    """Keep a history in proportion to its lineages at the shift. The parameters go with it."""
    while True:
        truth = {name: float(x * np.exp(SPREAD * rng.normal())) for name, x in MEDIANS.items()}
        rates, shift, alive, tips = [*truth.values()], float(rng.uniform(0, CROWN)), [], []
        root = [CROWN, *(grow(CROWN, shift, tuple(rates[:2]), rng, alive) for _ in range(2))]
        if not rng.random() * MOST_TIPS < len(alive) <= MOST_TIPS:
            continue
        chosen = rng.integers(len(alive))
        for index, leaf in enumerate(alive):
            own = tuple(rates[2:] if index == chosen else rates[:2])
            leaf += [grow(shift, 0.0, own, rng, tips), "own" if index == chosen else "t"]
        found = pruned(root, count())
        if len(tips) <= MOST_TIPS and found and found[1] == CROWN and found[0].count("own") > 1:
            return truth | {"own_origin_age": shift}, bd.read_tree(found[0] + ";")


def replicate(at: Any, rng: np.random.Generator) -> dict[str, Any]:
    started, (truth, tree) = time.process_time(), experiment(rng)
    fit = bd.fit(
        tree,
        clades={"own": [x for x in tree.tip_labels if x.startswith("own")]},
        clades_at=at,
        condition="none",
        priors={name: f"LogNormal(mu={np.log(x)}, sigma={SPREAD})" for name, x in MEDIANS.items()},
        chains=1,
        draws=KEPT * THIN,
        random_seed=int(rng.integers(2**31)),
        progressbar=False,
    )
    draws = {k: x.values.ravel() for k, x in fit.idata.posterior.items() if k in truth}
    return {
        "levels": {name: level_of(truth[name], x[::THIN], rng) for name, x in draws.items()},
        "samples": tree.n_tips,
        "size": min(float(bulk_size(x[None])) for x in draws.values()),
        "diverged": fit.convergence.divergences / (KEPT * THIN),
        "seconds": time.process_time() - started,
    }


def calibration(seed: int, number: int, at: str = "unknown") -> bool:
    generators = (np.random.default_rng([seed, k, *at.encode()]) for k in range(number))
    return are_uniform(f"a shift at {at!r}", [replicate(at, rng) for rng in generators])


PARTS = {
    "maxima": maxima,
    "false-alarms": false_alarms,
    "fast-clade": fast_clade,
    "calibration": calibration,
    "control": lambda seed, number: not calibration(seed, number, "stem"),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replicates", type=int, default=200)
    chosen = parser.parse_args()
    if unknown := set(chosen.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}")
    warnings.simplefilter("ignore", bd.TreeWarning)
    warnings.simplefilter("ignore", bd.ConvergenceWarning)  # One chain gets no verdict.
    passed = []
    for name in chosen.parts or PARTS:
        passed.append(PARTS[name](chosen.seed, chosen.replicates))
        print(f"{name}: {'ok' if passed[-1] else 'FAILED'}", flush=True)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
