"""What the examples in the README, the manual and the docstrings run with."""

import inspect
import re
from pathlib import Path

import matplotlib
import nutpie
import pymc as pm
from stand_ins import mock_sampler, prior_as_posterior

import pymc_birthdeath as bd
from pymc_birthdeath.analysis import initvals
from pymc_birthdeath.analysis.evidence import estimate
from pymc_birthdeath.fitting import own
from pymc_birthdeath.many import run
from pymc_birthdeath.ready_made import fitting
from pymc_birthdeath.report import page

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]


def blocks(page):
    """The language, code and first line number of each fenced block."""
    text = page.read_text(encoding="utf-8")
    for match in re.finditer(r"^ *```(\w*)\n(.*?)^ *```", text, re.DOTALL | re.MULTILINE):
        yield match[1], inspect.cleandoc("\n" + match[2]), text.count("\n", 0, match.start(2))


def mock_samplers(monkeypatch):
    """Make `fit`, `pm.sample` and nutpie give a few draws from the prior, and compile nothing."""

    def draws(model):
        return prior_as_posterior(model, chains=2, draws=20)

    def replace(module, name, function):
        signature = inspect.signature(getattr(module, name))
        monkeypatch.setattr(
            module, name, lambda *args, **kwargs: function(signature.bind(*args, **kwargs))
        )

    mock_sampler(monkeypatch)
    replace(fitting, "sample", lambda call: draws(call.args[0].model))
    replace(own, "sample", lambda call: draws(call.args[0].model))
    replace(initvals, "_search", lambda call: (call.args[0].model.initial_point(), False))
    replace(pm, "sample", lambda call: draws(pm.modelcontext(call.arguments.get("model"))))
    replace(nutpie, "compile_pymc_model", lambda call: call.args[0])
    replace(nutpie, "sample", lambda call: draws(call.args[0]))
    # Other processes would not share the mocks, and an example's cluster does not exist.
    monkeypatch.setattr(run, "_workers", lambda number, client: run.OwnProcess())
    # These take seconds, and have tests of their own.
    monkeypatch.setattr(estimate, "_FEWEST_DRAWS", 0)
    monkeypatch.setattr(estimate, "_FEWEST_PROPOSALS", 0)
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})


def readme_model():
    """The README's `model` and `idata`, without its plot."""
    [code] = [code for language, code, _ in blocks(ROOT / "README.md") if language == "python"]
    names = {}
    exec(code[: code.index("bd.plots.")], names)
    return {"model": names["model"], "idata": names["result"].idata}


def write_stand_ins():
    """The files that the examples name, made up and in the current folder."""
    process = bd.BirthDeath(0.08, 0.04)
    trees = bd.simulate(process, crown_age=80, n_tips=30, size=20, random_seed=1)
    newicks = [tree.to_newick() for tree in trees]
    Path("conifers.nwk").write_text(newicks[0])
    Path("cycads.nwk").write_text(newicks[1])
    Path("posterior.trees").write_text("\n".join(newicks))
    Path("bears.nwk").write_text("((((A:4,B:4):5,F:0):3,(C:9,G:2):3):8,(D:14,H:5):6);")
    Path("climate.csv").write_text("Age,Temperature,CO2\n0,3,280\n40,9,800\n90,14,900\n")
    Path("missing.csv").write_text("clade,tips,missing\npines,t1 t2,31\n")
