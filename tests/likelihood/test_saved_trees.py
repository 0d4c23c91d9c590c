"""A saved fit keeps its trees whole."""

import pickle

import pymc as pm
import pytest

import pymc_birthdeath as bd
from pymc_birthdeath.report import page

pytestmark = [
    pytest.mark.usefixtures("mock_sampler"),
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
]

LIVING = bd.read_tree("(((A:1,'B b':1)0.9:2,Ç:3)inner:1,(D:2.5,E:2.5):1.5):2;")
FOSSILS = bd.read_tree("((((A:4,B:4):2,F:0):1,(C:5,G:2):2):3,(D:7,H:2.5):3):2;", fossils=True)
TREES = {"living": LIVING, "fossils": FOSSILS, "ages alone": bd.DatedTree(LIVING.ages, stem_age=6)}


def process_for(tree):
    fossilization = 0.1 * isinstance(tree, bd.FossilTree)
    return bd.BirthDeath(pm.LogNormal("rate", -1.5, 0.3), 0.05, fossilization=fossilization)


def as_variable(tree):
    with pm.Model() as model:
        bd.ReconstructedTree("tree", process_for(tree), observed=tree)
    return model


def as_potential(tree):
    with pm.Model() as model:
        pm.Potential("tree", process_for(tree).log_density(tree))
    return model


@pytest.mark.parametrize("model", ["constant", as_variable, as_potential])
@pytest.mark.parametrize("name", TREES)
def test_the_topology_the_labels_and_the_stem_are_kept(name, model, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})
    tree = TREES[name]
    fit = bd.fit(tree, model, draws=10, chains=2, random_seed=1)
    opened = bd.load_fit(fit.save(tmp_path / "first"))
    again = bd.load_fit(opened.save(tmp_path / "second"))
    for found in fit, opened, again, pickle.loads(pickle.dumps(opened)):
        assert found.tree == tree
        assert found.tree.stem_age == tree.stem_age
        if name != "ages alone":
            assert found.tree.to_newick() == tree.to_newick()
