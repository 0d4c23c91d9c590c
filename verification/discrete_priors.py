"""Check that four seeds agree on the conifers, for a model with discrete priors.

    python verification/discrete_priors.py

The model has a shift at a whole-number age, and a mass extinction that is switched on or off. Each
seed is a plain ``pm.sample(1000, chains=4, target_accept=0.95)``, and must have R-hat at most 1.02.
Its share of draws below each quartile of the other seeds must be theirs, to 4.5 Monte Carlo errors.
"""

import os
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
from numpy.typing import NDArray

import pymc_birthdeath as bd

ROOT = Path(__file__).resolve().parents[1]
TREES = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))
LARGEST_R_HAT, MOST_ERRORS = 1.02, 4.5


def build() -> pm.Model:
    tree = bd.read_tree(TREES / "tess_conifers.nwk")
    with pm.Model() as model:
        rates = pm.LogNormal("speciation", -2, 1, shape=2)
        shift = pm.DiscreteUniform("shift_age", 1, int(tree.crown_age))
        survival = pm.math.switch(pm.Bernoulli("on", 0.5), pm.Beta("survival", 2, 8), 1)
        event = bd.MassExtinctions([pm.Uniform("event_age", 0, tree.crown_age)], [survival])
        process = bd.BirthDeath(
            bd.Piecewise(rates, [shift]),
            pm.LogNormal("extinction", -2, 1),
            mass_extinctions=event,
            sampling=492 / 630,
        )
        bd.ReconstructedTree("tree", process, observed=tree)
    return model


def share_and_variance(below: NDArray) -> tuple[float, float]:
    """Of (chain, draw) indicators."""
    share = below.mean()
    return share, share * (1 - share) / float(az.ess(1.0 * below, method="mean"))


def largest_gap(own: NDArray, others: NDArray) -> float:
    """In Monte Carlo errors. A switch is compared at 0, whatever its quartiles are."""
    gaps = [0.0]
    for level in {0, *np.quantile(others, [0.25, 0.5, 0.75])}:
        if 0 < (others <= level).mean() < 1:
            (first, error), (second, more) = (share_and_variance(x <= level) for x in (own, others))
            gaps.append(abs(first - second) / np.sqrt(error + more))
    return float(np.max(gaps))


def main() -> int:
    model, runs = build(), []
    quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    for seed in range(1, 5):
        idata = pm.sample(
            1000, chains=4, target_accept=0.95, random_seed=seed, model=model, **quiet
        )
        arrays = [np.atleast_3d(idata.posterior[x.name].values) for x in model.free_RVs]
        runs.append((np.concatenate(arrays, axis=-1), float(idata.posterior["on"].mean())))
    passed = []
    for index, (own, switched_on) in enumerate(runs):
        others = np.concatenate([x for other, (x, _) in enumerate(runs) if other != index])
        columns = range(own.shape[-1])
        gap = np.max([largest_gap(own[..., x], others[..., x]) for x in columns])
        r_hat = np.max([az.rhat(own[..., x]) for x in columns])
        passed.append(gap <= MOST_ERRORS and r_hat <= LARGEST_R_HAT)
        print(
            f"Seed {index + 1}: the event has probability {switched_on:.3f}, R-hat {r_hat:.3f}, "
            f"within {gap:.1f} errors of the others: {'passed' if passed[-1] else 'FAILED'}"
        )
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
