"""The trees and the user's models of the fits that 59a7b4a saved. They must stay as they are."""

import numpy as np
import pymc as pm

import pymc_birthdeath as bd

NEWICK = "((((A:1,B:1):1.5,C:2.5):3.5,(D:0.4,E:0.4):5.6):4,((F:2,G:2):5,(H:3.5,I:3.5):3.5):3):2;"
WITH_FOSSILS = "((((A:4,B:4):2,F:0):1,(C:5,G:2):2):3,(D:7,H:2.5):3):2;"


def tree():
    return bd.read_tree(NEWICK)


def fossil_tree():
    return bd.read_tree(WITH_FOSSILS, fossils=True)


def turnover(tree):
    with pm.Model() as model:
        net, ratio = pm.LogNormal("net", -1.5, 0.5), pm.Beta("turnover", 1, 2)
        speciation = pm.Deterministic("speciation", net / (1 - ratio))
        bd.ReconstructedTree("tree", bd.BirthDeath(speciation, speciation * ratio), observed=tree)
    return model


def scan():
    """A rate function, a scan and a switch."""
    with pm.Model() as model:
        present, slope = pm.LogNormal("present", -1.5, 0.5), pm.Normal("slope", 0, 0.1)
        process = bd.BirthDeath(
            lambda age: present * pm.math.exp(slope * age),
            0.05 * pm.Bernoulli("dies", 0.5),
            mass_extinctions=bd.priors.mass_extinctions("event", tree(), most=2),
        )
        bd.ReconstructedTree("tree", process, observed=tree())
    return model


def two_trees():
    """One has fossils and an unknown stem age, and the other is in a potential."""
    with pm.Model(coords={"clade": ["bears", "cats"]}) as model:
        rates, finds = pm.LogNormal("speciation", -1.5, 0.5, dims="clade"), pm.Gamma("finds", 2, 20)
        process = bd.BirthDeath(rates[0], 0.05, fossilization=finds)
        stem = pm.Uniform("stem", 10, 14)
        bd.ReconstructedTree(
            "bears", process, start="stem", origin_age=stem, observed=fossil_tree()
        )
        shifting = bd.BirthDeath(bd.Piecewise(rates[1] * np.array([1, 0.5]), [3.0]), sampling=0.8)
        pm.Potential("cats", shifting.log_density(tree()))
    return model


OWN = {"own": lambda: turnover(tree()), "own-scan": scan, "own-two-trees": two_trees}
