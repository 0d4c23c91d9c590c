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

_OF_LIVING = (
    "dnEpisodicBirthDeath(rootAge=observed.rootAge(), lambdaRates=speciation, "
    "lambdaTimes=boundaries, muRates=extinction, muTimes=boundaries, rho=Probability({}), "
    'condition="survival", taxa=observed.taxa())'
)
_WITH_FOSSILS = (
    "dnBDSTP(rootAge=observed.rootAge(), timeline=boundaries, lambda=speciation, mu=extinction, "
    'phi=fossilization, r=Probability(0.0), Phi=Probability({}), condition="sampling", '
    "taxa=observed.taxa(), initialTree=observed)"
)


def horseshoe(
    run: Run, source: str, epochs: int, generations: int, start: tuple[float, ...] = ()
) -> Figures:
    """The horseshoe, from these rates or the priors' medians. One generation times the start."""
    if shutil.which("rb") is None:
        raise Skipped("there is no rb on PATH")
    import pandas as pd

    from pymc_birthdeath.priors.fields import global_scale

    published = TREES[source]
    tree, sampling = published.read(), published.sampling
    centres = log_medians(tree, sampling)
    head, field, tail = Path(__file__).with_name("horseshoe.Rev").read_text().split("# ---\n")
    template = Template("".join([head, *(field.replace("RATE", x) for x in centres), tail]))
    starts = zip(centres, np.log(start) if start else centres.values(), strict=True)
    values = centres | {f"{name}_start": value for name, value in starts}
    values |= {
        "seed": run.seed,
        "tree": published.path,
        "process": (_WITH_FOSSILS if "fossilization" in centres else _OF_LIVING).format(sampling),
        "rates": ", ".join(centres),
        "epochs": epochs,
        "spread": SPREAD,
        "zeta": global_scale(epochs, math.inf, True),
    }

    def call(burn_in: int, generations: int) -> dict[str, float]:
        script = template.substitute(values, burn_in=burn_in, generations=generations)
        (run.folder / "run.Rev").write_text(script)
        return usage.run(["rb", "run.Rev"], run.folder)

    length = run.scaled(generations // 10), run.scaled(generations)
    starting, used = call(1, 1)["process"], call(*length)
    table = pd.read_csv(run.folder / "draws.txt", sep="\t")
    rates = {
        name: table[[f"{name}[{epoch + 1}]" for epoch in range(epochs)]].to_numpy()
        for name in centres
    }
    np.savez(run.folder / "draws.npz", **{name: draws[None] for name, draws in rates.items()})

    def process(draw: int) -> bd.BirthDeath:
        boundaries = np.linspace(0, tree.crown_age, epochs + 1)[1:-1]
        stepwise = {name: bd.Piecewise(draws[draw], boundaries) for name, draws in rates.items()}
        return bd.BirthDeath(**stepwise, sampling=sampling)

    version = subprocess.check_output(["rb", "--version"], text=True).strip()
    return used | {
        "compilation": starting,
        "sampling": used["process"] - starting,
        "chains": 1,
        "steps": sum(length),
        "gap": largest_gap(tree, table["Likelihood"].to_numpy(), process, "labeled_history"),
        "version": f"RevBayes {version}",
    }
