"""Check the scans for mass extinctions and rate shifts.

    python verification/scan.py [prior] [one-event] [conifers] [by-hand] [false-alarms] [power]

The first two and by-hand check the step that `pm.sample` uses, and the others `fit`.

prior         Without a tree, the draws follow the prior.
one-event     Limited to one event, the Bayes factor and the age are those of the reference values.
conifers      Four seeds of `fit` converge, and agree to within 1 wherever 2 ln BF is above 2.
by-hand       The same model under `pm.sample` has each number of events as often as in `fit`.
false-alarms  Of 100 trees without an event, at most 5 have a bin with 2 ln BF above 6.
power         How often an event with survival 0.1 or 0.3 is found. This has no verdict.
"""

import argparse
import math
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_birthdeath as bd
from pymc_birthdeath.ready_made.entries import BACKGROUNDS

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import brute_force  # noqa: E402
import reference_models as reference  # noqa: E402

TREES = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))
QUIET = {"quiet": True, "compute_convergence_checks": False}

# The simulated trees: their size, crown age and rates, and the age of their mass extinction.
N_TIPS, CROWN_AGE, EXTINCTION, EVENT_AGE = 300, 60.0, 0.05, 15.0


def prior(_: argparse.Namespace) -> Iterator[bool]:
    tree = bd.DatedTree([10.0])
    with pm.Model() as model:
        bd.priors.mass_extinctions("mass_extinction", tree)
        bd.priors.rate_shifts("shift", 1, tree)
        idata = pm.sample(2500, tune=500, chains=2, random_seed=1, **QUIET)
    for name in "mass_extinction", "shift":
        support = bd.event_support(idata, model, name=name, bins=20)
        rows = [support.bins, support.number.head(7)]
        worst = max(
            ((x.probability - x.prior_probability) / x.probability_error).abs().max() for x in rows
        )
        print(f"{name}: every bin and number is within {worst:.1f} standard errors of its prior")
        yield worst < 4


def one_event(_: argparse.Namespace) -> Iterator[bool]:
    for name in "conifers-mass-extinction", "weak-mass-extinction", "weak-shift":
        case = reference.CASES[name]
        if "tree" in case and not TREES.is_dir():
            print(f"{name}: skipped without BIRTHDEATH_TREES")
            continue
        tree = reference.reference_tree(case, TREES)
        expected = 2 * (case["log_evidence"] - log_evidence_without(name, tree))
        with pm.Model() as model:
            # At these prior odds, the posterior has the event half of the time.
            process = one_event_process(name, tree, odds=math.exp(-expected / 2))
            bd.ReconstructedTree("tree", process, observed=tree)
            idata = pm.sample(2500, tune=500, chains=2, random_seed=1, **QUIET)
        support = bd.event_support(idata, model, bins=1)
        found, error = support.bins.loc[0, ["two_log_bf", "two_log_bf_error"]]
        below = support.events["age"].to_numpy()[:, None] < case["posterior"]["age"]["quantiles"]
        gap = np.abs(below.mean(axis=0) - reference.LEVELS).max()
        print(f"{name}: 2 ln BF {found:.2f} ± {error:.2f}, reference {expected:.2f}; gap {gap:.3f}")
        yield abs(found - expected) < 4 * error and gap <= 0.05


def one_event_process(name: str, tree: bd.DatedTree, odds: float) -> bd.BirthDeath:
    one = {"expected_events": odds, "most": 1}
    from_zero = {**one, "youngest_age": 0}
    if name.startswith("conifers"):
        net, extinction = pm.Exponential("net", 10), pm.Exponential("extinction", 10)
        events = bd.priors.mass_extinctions(
            "event", tree, survival_prior=(1e5, 9e5), oldest_age=tree.crown_age / 2, **from_zero
        )
        return bd.BirthDeath(net + extinction, extinction, mass_extinctions=events)
    extinction = pm.LogNormal("extinction", -3, 1)
    if name.endswith("shift"):
        rate = bd.priors.rate_shifts("event", math.exp(-2), tree, sigma=1, **one)
        return bd.BirthDeath(rate, extinction)
    events = bd.priors.mass_extinctions("event", tree, survival_prior=(2, 8), **from_zero)
    return bd.BirthDeath(pm.LogNormal("speciation", -2, 1), extinction, mass_extinctions=events)


def log_evidence_without(name: str, tree: bd.DatedTree) -> float:
    """The reference value for constant rates, or else quadrature over their standard scores."""
    if name.startswith("conifers"):
        return reference.CASES["conifers-constant"]["log_evidence"]
    axis, step = np.linspace(-5, 5, 201, retstep=True)
    first, second = (grid.ravel() for grid in np.meshgrid(axis, axis))
    none = np.empty((len(first), 0))
    terms = brute_force.log_likelihood(
        tree.ages, none, np.exp(first - 2)[:, None], np.exp(second - 3), none, none
    )
    terms += stats.norm.logpdf(first) + stats.norm.logpdf(second)
    return special.logsumexp(terms) + 2 * math.log(step)


def conifers(arguments: argparse.Namespace) -> Iterator[bool]:
    if not TREES.is_dir():
        print("Skipped: set BIRTHDEATH_TREES to the folder of published trees.")
        return
    for background in arguments.background:
        print(f"Background: {background}")
        yield from four_seeds(background, arguments.survival)


def four_seeds(background: str, survival: tuple[float, float]) -> Iterator[bool]:
    tables, converged = [], []
    for seed in range(1, 5):
        started = time.process_time()
        result = bd.fit(
            TREES / "tess_conifers.nwk",
            "mass-extinctions",
            background=background,
            survival_prior=survival,
            sampling=492 / 630,
            random_seed=seed,
            progressbar=False,
        )
        print(f"Seed {seed}, {time.process_time() - started:.0f} CPU s. {result.convergence}")
        print(f"  {result.idata.sample_stats['sweeps'].max().item()} sweeps a draw")
        tables.append(result.mass_extinction_support())
        converged.append(result.convergence.ok)
    values = np.array([table["two_log_bf"] for table in tables])
    # Where no bin is above 2 the best ones are compared, so that the check can still fail.
    chosen = (values.max(axis=0) > 2) | (values.mean(axis=0) >= np.sort(values.mean(axis=0))[-3])
    for index in np.flatnonzero(chosen):
        young, old, error = tables[0].loc[index, ["young", "old", "two_log_bf_error"]]
        print(f"{young:6.1f} to {old:5.1f}: {values[:, index].round(2)}, each ± {error:.2f}")
    yield np.ptp(values[:, chosen], axis=0).max() <= 1
    print(f"{sum(converged)} of 4 fits converged")
    yield all(converged)


def by_hand(_: argparse.Namespace) -> Iterator[bool]:
    if not TREES.is_dir():
        print("Skipped: set BIRTHDEATH_TREES to the folder of published trees.")
        return
    options = {"sampling": 492 / 630, "random_seed": 0, "progressbar": False}
    result = bd.fit(TREES / "tess_conifers.nwk", "mass-extinctions", draws=10_000, **options)
    theirs = result._record.scans["mass_extinction"].number.head(6)
    print(f"fit: {theirs.probability.to_numpy().round(3)}")
    for seed in range(1, 5):
        # A short run that seldom meets a rare number of events also understates its error.
        idata = pm.sample(6000, chains=2, random_seed=seed, model=result.model, **QUIET)
        support = bd.event_support(idata, result.model)
        ours, best = support.number.head(6), support.bins.loc[support.bins.two_log_bf.idxmax()]
        errors = np.hypot(ours.probability_error, theirs.probability_error)
        worst = ((ours.probability - theirs.probability) / errors).abs().max()
        print(
            f"Seed {seed}: {ours.probability.to_numpy().round(3)}, within {worst:.1f} errors. "
            f"2 ln BF is {best.two_log_bf:.2f} at {best.young:.1f} to {best.old:.1f}"
        )
        yield worst < 4


def scan(tree: bd.DatedTree, seed: int, survival: tuple[float, float]) -> tuple[Any, bool]:
    """The ready-made model with a constant background: its table, and whether it converged."""
    run = {"draws": 1000, "tune": 300, "random_seed": seed, "progressbar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.ConvergenceWarning)
        result = bd.fit(tree, "mass-extinctions", survival_prior=survival, **run)
    return result._record.scans["mass_extinction"].bins, result.convergence.ok


def simulated(survival: float, number: int) -> list[bd.DatedTree]:
    """Trees at the speciation rate that, with this survival, makes their size typical."""
    speciation = EXTINCTION + math.log(N_TIPS / 3 / survival) / CROWN_AGE
    events = bd.MassExtinctions([EVENT_AGE], survival)
    process = bd.BirthDeath(speciation, EXTINCTION, mass_extinctions=events)
    return bd.simulate(process, crown_age=CROWN_AGE, n_tips=N_TIPS, size=number, random_seed=1)


def false_alarms(arguments: argparse.Namespace) -> Iterator[bool]:
    trees = enumerate(simulated(1.0, 100))
    tables, converged = zip(*(scan(x, seed, arguments.survival) for seed, x in trees), strict=True)
    best = np.array([table["two_log_bf"].max() for table in tables])
    print(
        f"Of 100 trees, {(best > 6).sum()} have a bin above 6 and {(best > 2).sum()} above 2. "
        f"{sum(converged)} fits converged."
    )
    yield (best > 6).sum() <= 5


def power(arguments: argparse.Namespace) -> Iterator[bool]:
    for survival in arguments.true_survival:
        best = []
        for seed, tree in enumerate(simulated(survival, arguments.trees)):
            table, _ = scan(tree, seed, arguments.survival)
            near = (table["old"] > EVENT_AGE - 3) & (table["young"] < EVENT_AGE + 3)
            best.append(table["two_log_bf"][near].max())
        counts = [int((np.array(best) > level).sum()) for level in (2, 6, 10)]
        print(
            f"Survival {survival}: of {len(best)} trees, {counts} are above 2, 6, 10 near the event"
        )
    yield from ()


CHECKS = {
    "prior": prior,
    "one-event": one_event,
    "conifers": conifers,
    "by-hand": by_hand,
    "false-alarms": false_alarms,
    "power": power,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", default=list(CHECKS))
    parser.add_argument(
        "--background", nargs="+", default=list(BACKGROUNDS), help="for the conifers"
    )
    parser.add_argument("--survival", type=float, nargs=2, default=(5, 95), help="the beta prior")
    parser.add_argument("--true-survival", type=float, nargs="+", default=(0.1, 0.3))
    parser.add_argument("--trees", type=int, default=30, help="for each row of the power")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    print(f"PyMC {pm.__version__}")
    passed = True
    for name in arguments.checks:
        print(f"== {name}")
        for verdict in CHECKS[name](arguments):
            print("ok" if verdict else "FAILED")
            passed &= bool(verdict)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
