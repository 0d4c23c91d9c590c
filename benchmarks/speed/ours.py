"""The jobs of this package, each in a new process."""

import json
import sys
import sysconfig
from pathlib import Path
from typing import Any

from . import usage
from .run import Figures, Run
from .trees import TREES, Published

_MOST_TUNING = 1000  # The default of `fit`.

_NORMAL = """
import pymc as pm
with pm.Model():
    pm.Normal("x")
    pm.sample(random_seed={seed}, progressbar=False)
"""


def fit(run: Run, tree: str, chains: int = 2, draws: int = 2000, **options: Any) -> Figures:
    """`bd.fit` with these options."""
    return _sample(run, "fit", tree, _length(run, chains, draws), options=options)


def by_hand(run: Run, tree: str, draws: int, slice_step: bool = False) -> Figures:
    """One shift of unknown age, under `pm.sample`."""
    return _sample(run, "by_hand", tree, _length(run, 2, draws), slice_step=slice_step)


def gradients(run: Run) -> Figures:
    """The gradient at 1,000 and 1,000,000 tips."""
    return _work(run, "gradients", sizes=[1000, 10**6])


def huge_fit(run: Run) -> Figures:
    """A fit of 1,000,000 tips, from the Newick file to the saved report."""
    _work(run, "write_huge", n_tips=10**6)
    return _work(run, "fit_huge", length=_length(run, 4, 2000))


def command_line(run: Run) -> Figures:
    """`birthdeath fit` with its defaults."""
    program = Path(sysconfig.get_path("scripts")) / "birthdeath"
    command = [program, "fit", "--example", "anoles", "--model", "constant", "--quiet"]
    return _cold_and_warm(run, [[*command, "--seed", x, "--out", f"fit-{x}"] for x in "12"])


def one_normal(run: Run) -> Figures:
    """The least that a PyMC script can do."""
    return _cold_and_warm(run, [[sys.executable, "-c", _NORMAL.format(seed=x)] for x in "12"])


def _cold_and_warm(run: Run, commands: list[list[Any]]) -> Figures:
    cold, warm = (usage.run(command, run.folder, run.folder / "cache") for command in commands)
    return cold | {"warm": warm["process"], "compilation": cold["process"] - warm["process"]}


def _length(run: Run, chains: int, draws: int) -> dict[str, int]:
    scaled = {"tune": run.scaled(min(draws // 2, _MOST_TUNING)), "draws": run.scaled(draws)}
    return scaled | {"chains": chains, "random_seed": run.seed}


def _sample(run: Run, function: str, tree: str, length: dict[str, int], **more: Any) -> Figures:
    if isinstance(source := TREES[tree], Published):
        source.path.stat()  # Skip here, before a process is started.
    figures = _work(run, function, tree=tree, length=length, **more)
    return figures | {"chains": length["chains"], "steps": length["tune"] + length["draws"]}


def _work(run: Run, function: str, **arguments: Any) -> Figures:
    command = [sys.executable, "-m", "speed.worker", function, json.dumps(arguments)]
    # Only the first job with each model compiles from nothing, which saves minutes.
    model = arguments.get("options", {}).get("model", function)
    cache = run.caches and run.caches / model
    cold = cache is not None and not cache.exists()
    used = usage.run(command, run.folder, cache)
    figures = used | json.loads((run.folder / "figures.json").read_text())
    figures.setdefault("remarks", []).insert(0, "Cold cache" if cold else "Used cache")
    return figures
