"""The jobs of RevBayes, if `rb` is on PATH."""

import math
import shutil
import subprocess
from pathlib import Path
from string import Template

import numpy as np

import pymc_birthdeath as bd

from . import usage
from .likelihood import largest_gap
from .run import Figures, Run
from .trees import SPREAD, TREES, Skipped, log_medians

_PRIMATES = TREES["primates"]


def horseshoe(run: Run, epochs: int, generations: int) -> Figures:
    """The horseshoe on the primates. A run of one generation gives the cost of starting."""
    if shutil.which("rb") is None:
        raise Skipped("there is no rb on PATH")
    import pandas as pd

    from pymc_birthdeath.priors.fields import global_scale

    tree = _PRIMATES.read()
    template = Template(Path(__file__).with_name("horseshoe.Rev").read_text())
    values = log_medians(tree, _PRIMATES.sampling) | {
        "seed": run.seed,
        "tree": _PRIMATES.path,
        "sampling": _PRIMATES.sampling,
        "epochs": epochs,
        "spread": SPREAD,
        "zeta": global_scale(epochs, math.inf, True),
    }

    def call(burn_in: int, generations: int) -> dict[str, float]:
        script = template.substitute(values, burn_in=burn_in, generations=generations)
        (run.folder / "run.Rev").write_text(script)
        return usage.run(["rb", "run.Rev"], run.folder)

    length = run.scaled(generations // 10), run.scaled(generations)
    start, used = call(1, 1)["process"], call(*length)
    table = pd.read_csv(run.folder / "draws.txt", sep="\t")
    rates = {
        name: table[[f"{name}[{epoch + 1}]" for epoch in range(epochs)]].to_numpy()
        for name in ("speciation", "extinction")
    }
    np.savez(run.folder / "draws.npz", **{name: draws[None] for name, draws in rates.items()})

    def process(draw: int) -> bd.BirthDeath:
        boundaries = np.linspace(0, tree.crown_age, epochs + 1)[1:-1]
        stepwise = (bd.Piecewise(draws[draw], boundaries) for draws in rates.values())
        return bd.BirthDeath(*stepwise, sampling=_PRIMATES.sampling)

    version = subprocess.check_output(["rb", "--version"], text=True).strip()
    return used | {
        "compilation": start,
        "sampling": used["process"] - start,
        "chains": 1,
        "steps": sum(length),
        "gap": largest_gap(tree, table["Likelihood"].to_numpy(), process, "labeled_history"),
        "version": f"RevBayes {version}",
    }
