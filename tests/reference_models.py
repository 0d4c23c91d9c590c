"""The models of data/posteriors.json, built by hand as a user would."""

import json
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_birthdeath as bd

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "data" / "posteriors.json").read_text())
}
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def reference_tree(case, folder):
    if "ages" in case:
        return bd.DatedTree(case["ages"])
    return bd.read_tree(folder / Path(case["tree"]).name)


def reference_model(name, tree, duration=None):
    with pm.Model() as model:
        process = _process(name, tree.crown_age, duration)
        bd.ReconstructedTree("tree", process, of="oriented_tree", observed=tree)
    return model


def shares_below_quantiles(posterior, name):
    """For each parameter, whether each draw is below each reference quantile (last axis)."""
    return {
        parameter: posterior[parameter].values[..., None] < np.array(summary["quantiles"])
        for parameter, summary in CASES[name]["posterior"].items()
    }


def _process(name, crown_age, duration):
    if name == "conifers-fixed-shift":
        net = [pm.Exponential(f"net_{epoch}", 10) for epoch in ("young", "old")]
        deaths = [pm.Exponential(f"extinction_{epoch}", 10) for epoch in ("young", "old")]
        births = [net[0] + deaths[0], net[1] + deaths[1]]
        shift = [crown_age / 2]
        return bd.BirthDeath(bd.Piecewise(births, shift), bd.Piecewise(deaths, shift))
    if name.startswith("conifers"):
        net, extinction = pm.Exponential("net", 10), pm.Exponential("extinction", 10)
        events = None
        if name == "conifers-mass-extinction":
            age = pm.Uniform("age", 0, crown_age / 2)
            events = bd.MassExtinctions([age], [0.1], duration=duration)
        return bd.BirthDeath(net + extinction, extinction, mass_extinctions=events)

    age = pm.Uniform("age", 0, crown_age)
    extinction = pm.LogNormal("extinction", -3, 1)
    if name.endswith("shift"):
        rates = [pm.LogNormal(f"speciation_{epoch}", -2, 1) for epoch in ("young", "old")]
        return bd.BirthDeath(bd.Piecewise(rates, [age], duration=duration), extinction)
    events = bd.MassExtinctions([age], [pm.Beta("survival", 2, 8)], duration=duration)
    return bd.BirthDeath(pm.LogNormal("speciation", -2, 1), extinction, mass_extinctions=events)
