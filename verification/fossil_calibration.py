"""Simulation-based calibration with fossils, through `fit`.

    python verification/fossil_calibration.py [--replicates N] [--seed 1] [CASE ...]

As calibration.py, whose test of the ranks it uses. The trees are grown forwards, event by event.
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from calibration import CROWN_AGE, KEPT, MOST_TIPS, THIN, are_uniform, levels_of

import pymc_birthdeath as bd
from pymc_birthdeath.process.evaluation import numpy_function

SAMPLING, TUNE = 0.7, 500


@dataclass(frozen=True)
class Case:
    """The priors by their names in `fit`, the process of their values, and the options of `fit`."""

    priors: dict[str, Any]
    replicates: int
    options: dict[str, Any]
    is_right: bool = True

    def process(self, values: Any) -> bd.BirthDeath:
        named, events = {name: values[k] for k, name in enumerate(self.priors)}, None
        if "survival" in named:
            events = bd.MassExtinctions([named.pop("mass_extinction_age")], [named.pop("survival")])
        return bd.BirthDeath(**named, mass_extinctions=events, sampling=SAMPLING)


RATES = {
    "speciation": pm.LogNormal.dist(-0.8, 0.3),
    "extinction": pm.LogNormal.dist(-1.5, 0.5),
    "fossilization": pm.LogNormal.dist(-2, 0.6),
}
EVENT = {"mass_extinction_age": pm.Uniform.dist(0, CROWN_AGE), "survival": pm.Beta.dist(2, 5)}
CASES = {
    "constant": Case(RATES, 400, {}),
    "removal": Case(RATES | {"removal": pm.Beta.dist(1, 1)}, 200, {"condition": "living"}),
    "mass-extinction": Case(RATES | EVENT, 200, {"mass_extinctions": "unknown"}),
}
# These trees have left a sample, and the density is conditioned on nothing.
CASES["wrong"] = replace(CASES["constant"], options={"condition": "none"}, is_right=False)


def calibrate(name: str, replicates: int | None, seed: int) -> bool:
    """Run one case, print its figures, and say whether its ranks are uniform."""
    started, case = time.process_time(), CASES[name]
    rng, wanted = np.random.default_rng([seed, *name.encode()]), replicates or case.replicates
    condition = case.options.get("condition", "sampled") if case.is_right else "sampled"
    truths = np.column_stack(pm.draw(list(case.priors.values()), 10 * wanted, random_seed=rng))
    point, levels, sizes, samples = pt.vector(shape=(len(case.priors),)), [], [], []
    for truth in truths:
        [complete] = bd.simulate_complete(
            case.process(truth), crown_age=CROWN_AGE, condition=condition, random_seed=rng
        )
        tree = complete.reconstructed()
        if tree.n_living + tree.n_fossils > MOST_TIPS:
            continue  # It goes with its parameters, which leaves every posterior as it is.
        run = {"draws": KEPT * THIN, "tune": TUNE, "chains": 1, "progressbar": False}
        run |= {"random_seed": int(rng.integers(2**31)), "target_accept": 0.9}
        result = bd.fit(tree, priors=case.priors, sampling=SAMPLING, **case.options, **run)
        draws = np.column_stack([result.idata.posterior[x].values.ravel() for x in case.priors])
        density = numpy_function([point], [case.process(point).log_density(tree)])
        rows = [truth, *draws[THIN - 1 :: THIN]]
        levels.append(levels_of([[*row, *density(row)] for row in rows], rng))
        sizes.append(result.convergence.effective_size)
        samples.append((tree.n_living, tree.n_fossils))
        if len(levels) == wanted:
            break
    living, fossils = np.transpose(samples)
    print(
        f"{name}: {len(levels)} replicates with a median of {np.median(living):.0f} living tips "
        f"and {np.median(fossils):.0f} fossils, at most {(living + fossils).max()} in all, "
        f"{(living == 0).sum()} wholly extinct, smallest ESS: median {np.median(sizes):.0f}, "
        f"{time.process_time() - started:.0f} CPU s"
    )
    return are_uniform(list(case.priors), levels)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=1)
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", bd.TreeWarning)
    warnings.simplefilter("ignore", bd.ConvergenceWarning)  # One short chain gets no verdict.
    results = []
    for name in chosen.cases or CASES:
        uniform = calibrate(name, chosen.replicates, chosen.seed)
        results.append(uniform == CASES[name].is_right)
        verdict = "ok" if results[-1] else "FAILED"
        print(f"  {'uniform' if uniform else 'rejected'}: {verdict}", flush=True)
    sys.exit(not all(results))
