"""The wait for the first draw of a model that is written by hand.

`python -m speed.first_draw MODEL LIKELIHOOD` leaves it in `figures.json`: first from the cache as
it is, and then after editing a prior. The likelihood is "tree", or "trivial" for one normal number.
"""

import json
import statistics
import sys
from pathlib import Path

import numpy as np
import nutpie  # noqa: F401  The imports are not a part of the wait.
import pymc as pm

import pymc_birthdeath as bd
from pymc_birthdeath import BirthDeath, Piecewise

from .worker import cpu_time

TREE = bd.example_tree("simulated-shift")


def processes(model: str, sigma: float) -> list[BirthDeath]:
    """Add the priors. `sigma` is the number that is edited."""
    if model.endswith(("clade", "clades")):
        number = int(model.split()[0])
        centre, spread = pm.Normal("centre", -2, sigma), pm.HalfNormal("spread", 1)
        births = pm.LogNormal("speciation", centre, spread, shape=number)
        deaths = pm.LogNormal("extinction", -3, 1, shape=number)
        return [BirthDeath(births[clade], deaths[clade]) for clade in range(number)]
    if model == "a smooth rate":
        knots = np.linspace(0, TREE.crown_age, 15)
        field = pm.gp.HSGP(m=[10], c=1.5, cov_func=pm.gp.cov.ExpQuad(1, TREE.crown_age / 4))
        log_rates = pm.Normal("level", -2, sigma) + field.prior("field", X=knots[:, None])
        rate = bd.PiecewiseLinear(pm.math.exp(log_rates), knots)
        return [BirthDeath(rate, pm.LogNormal("extinction", -3, 1))]
    epochs = {"20 epochs": 20, "two shifts and an event": 3, "an unknown age": 2}[model]
    births = pm.LogNormal("speciation", -2, sigma, shape=epochs)
    if epochs == 20:
        ages = np.linspace(0, TREE.crown_age, 21)[1:-1]
        deaths = pm.LogNormal("extinction", -3, 1, shape=epochs)
        return [BirthDeath(Piecewise(births, ages), Piecewise(deaths, ages))]
    deaths = pm.LogNormal("extinction", -3, 1)
    if epochs == 2:
        return [BirthDeath(Piecewise(births, [pm.Uniform("age", 0, TREE.crown_age)]), deaths)]
    events = bd.MassExtinctions(20, pm.Beta("survival", 2, 2))
    return [BirthDeath(Piecewise(births, [5, 12]), deaths, mass_extinctions=events)]


def wait(model: str, likelihood: str, sigma: float) -> float:
    """CPU seconds from `pm.Model()` to one draw of a plain `pm.sample`, after five of tuning."""
    started = cpu_time()
    with pm.Model() as built:
        found = processes(model, sigma)
        if likelihood == "trivial":
            pm.Normal("data", sum(x.sum() for x in built.free_RVs), observed=1.0)
        else:
            for clade, process in enumerate(found):
                tree = bd.DatedTree(TREE.ages[clade:])
                bd.ReconstructedTree(f"tree_{clade}", process, observed=tree)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        pm.sample(1, tune=5, chains=1, cores=1, random_seed=1, **quiet)
    return cpu_time() - started


if __name__ == "__main__":
    # The values are new to any cache.
    first, *edits = (wait(*sys.argv[1:], x) for x in np.random.default_rng().uniform(0.5, 0.9, 4))
    Path("figures.json").write_text(json.dumps({"cold": first, "edit": statistics.median(edits)}))
