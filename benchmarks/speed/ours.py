"""The jobs of this package, each in a new process."""

import io
import json
import subprocess
import sys
import sysconfig
import tarfile
from pathlib import Path
from typing import Any

from . import usage
from .run import Figures, Run
from .trees import ROOT, TREES, Published, Skipped

_MOST_TUNING = 1000  # The default of `fit`.

FIRST_RELEASE, SECOND_RELEASE = "011ddfd", "59a7b4a"


def fit(
    run: Run, tree: str, chains: int = 2, draws: int = 2000, release: str = "", **options: Any
) -> Figures:
    """`bd.fit` with these options, or that of the `release` at this commit."""
    source = _released_source(run, release) if release else None
    return _sample(run, "fit", tree, _length(run, chains, draws), source, options=options)


def by_hand(run: Run, tree: str, draws: int, slice_step: bool = False) -> Figures:
    """One shift of unknown age, under `pm.sample`."""
    return _sample(run, "by_hand", tree, _length(run, 2, draws), slice_step=slice_step)


def gradients(run: Run) -> Figures:
    """The gradient at 1,000 and 1,000,000 tips."""
    return _work(run, "gradients", sizes=[1000, 10**6])


def answer(run: Run, tree: str, chains: int, draws: int, **options: Any) -> Figures:
    """A process that only fits, from an empty cache and then again."""
    _require(tree)
    length = {"tune": run.scaled(_MOST_TUNING), "draws": run.scaled(draws), "chains": chains}
    arguments = {"tree": tree, "options": options, "length": length | {"random_seed": run.seed}}
    command = [sys.executable, "-m", "speed.worker", "answer", json.dumps(arguments)]
    figures = _cold_and_warm(run, [command] * 2) | _figures(run)
    steps = length["tune"] + length["draws"]
    return figures | {"chains": chains, "steps": steps, "fixed_steps": length["tune"]}


def first_draw(run: Run, model: str, likelihood: str = "tree") -> Figures:
    """As `first_draw.py` describes it, from an empty cache."""
    command = [sys.executable, "-m", "speed.first_draw", model, likelihood]
    return usage.run(command, run.folder, run.folder / "cache") | _figures(run)


def huge_fit(run: Run, release: str = "") -> Figures:
    """A fit of 1,000,000 tips, from the Newick file to the saved report and from an empty cache."""
    _work(run, "write_huge", n_tips=10**6)
    arguments = json.dumps({"length": _length(run, 4, 2000)})
    command = [sys.executable, "-m", "speed.worker", "fit_huge", arguments]
    source = _released_source(run, release) if release else None
    return usage.run(command, run.folder, run.folder / "cache", source)


def command_line(run: Run) -> Figures:
    """`birthdeath fit` with its defaults and its report: on the anoles, then on another tree."""
    program = Path(sysconfig.get_path("scripts")) / "birthdeath"
    command = [program, "fit", "--quiet", "--seed", str(run.seed), "--example"]
    return _cold_and_warm(run, [[*command, "anoles"], *[[*command, "simulated-constant"]] * 3])


def imports(run: Run) -> Figures:
    """The least that a script with these three can do."""
    return _cold_and_warm(run, [[sys.executable, "-c", "import pymc, nutpie, arviz"]] * 4)


def _released_source(run: Run, commit: str) -> Path:
    archive = subprocess.run(["git", "archive", commit, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise Skipped(f"git does not find commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(run.folder, filter="data")
    return run.folder / "src"


def _cold_and_warm(run: Run, commands: list[list[Any]]) -> Figures:
    """The first command's time from an empty cache, and the others' median."""
    cold, *others = (usage.run(command, run.folder, run.folder / "cache") for command in commands)
    warm = sorted(others, key=lambda used: used["process"])[len(others) // 2]
    return warm | {"cold": cold["process"], "compilation": cold["process"] - warm["process"]}


def _figures(run: Run) -> Figures:
    return json.loads((run.folder / "figures.json").read_text())


def _require(tree: str) -> None:
    """Skip a missing tree here, before a process is started."""
    if isinstance(source := TREES[tree], Published):
        source.path.stat()


def _length(run: Run, chains: int, draws: int) -> dict[str, int]:
    scaled = {"tune": run.scaled(min(draws // 2, _MOST_TUNING)), "draws": run.scaled(draws)}
    return scaled | {"chains": chains, "random_seed": run.seed}


def _sample(
    run: Run,
    function: str,
    tree: str,
    length: dict[str, int],
    source: Path | None = None,
    **more: Any,
) -> Figures:
    _require(tree)
    figures = _work(run, function, source, tree=tree, length=length, **more)
    return figures | {"chains": length["chains"], "steps": length["tune"] + length["draws"]}


def _work(run: Run, function: str, source: Path | None = None, **arguments: Any) -> Figures:
    command = [sys.executable, "-m", "speed.worker", function, json.dumps(arguments)]
    # Only the first job with each model compiles from nothing, which saves minutes.
    model = arguments.get("options", {}).get("model", function)
    cache = run.caches and run.caches / model
    cold = cache is not None and not cache.exists()
    used = usage.run(command, run.folder, cache, source)
    figures = used | _figures(run)
    figures.setdefault("remarks", []).insert(0, "Cold cache" if cold else "Used cache")
    return figures
