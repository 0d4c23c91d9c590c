"""The long waits: smooth rates, scans and fine horseshoes, each as a ratio in one run.

    python benchmarks/waits.py [ROW ...] [--results FOLDER]

Each job is kept in the folder as it ends, so the same command resumes a run. The published trees
are looked for in BIRTHDEATH_TREES. The exit status is 1 if a fit does not converge or seeds differ,
and not for a missed target.
"""

import argparse
import json
import math
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from speed import draws, ours, usage
from speed.run import Figures, Run
from speed.trees import ROOT, TREES, Published, Skipped
from table import machine

sys.path.insert(0, str(ROOT / "verification"))

from default_fits import TREES as TEN_TREES

COMMAND = sys.executable, "-c", "from pymc_birthdeath.cli import main; main()"
UNCONVERGED = "not converged"


class Waits:
    """Each row yields the lines of the table: a job, its figures, their ratio and its target."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.faults = folder, list[str]()

    def smooth(self) -> Iterator[tuple]:
        def cold(model: str, *more: Any) -> float:
            command = [*COMMAND, "fit", "--example", "cetaceans", "--model", model, *more]
            command += ["--quiet", "--seed", "1"]
            job = self._job(f"cold {model}", lambda x: usage.run(command, x.folder, x.folder / "c"))
            return job["process"]

        curve = "--covariate", Published("rpanda_InfTemp.csv", 1).path, "--extend-covariate"
        for model, more in ("exponential", ()), ("covariate", curve):
            title = f"`{model}` through the command, cold, against `constant`"
            yield title, cold(model, *more), cold("constant"), "s", 1.5

    def by_hand(self) -> Iterator[tuple]:
        cases = [("a smooth rate", x, 2) for x in ("cold", "edit")]
        for model, key, target in *cases, ("an unknown age", "cold", 2.5):
            tree, trivial = (
                self._job(f"{model} {x}", partial(ours.first_draw, model=model, likelihood=x))[key]
                for x in ("tree", "trivial")
            )
            when = "cold" if key == "cold" else "after an edit"
            title = f"First draw with {model}, {when}, against a trivial likelihood"
            yield title, tree, trivial, "s", target

    def frogs(self) -> Iterator[tuple]:
        frogs, names = Published("mesquite_frogs.nex", 0.5), []
        for seed in range(1, 6):
            names.append(f"`mass-extinctions`, half of the frogs, seed {seed}")
            yield self._default(names[-1], frogs, "mass-extinctions", 40, random_seed=seed)
        for name in names[1:]:
            found = draws.agreement(*(self._place(x) / "draws.npz" for x in (names[0], name)))
            print(f"{name} against the first: {found}", file=sys.stderr)
            self.faults += [f"{name} differs."] * (found["errors"] > found["limit"])

    def scans(self) -> Iterator[tuple]:
        for model in "mass-extinctions", "rate-shifts":
            for file, sampling in TEN_TREES.items():
                yield self._default(f"`{model}`, {file}", Published(file, sampling), model, 40)

    def comet(self) -> Iterator[tuple]:
        scan = {"tree": "conifers", "model": "mass-extinctions", "background": "shifts"}
        yield self._against(ours.FIRST_RELEASE, "CoMET's scan, conifers", 2, draws=1000, **scan)

    def crocodylomorphs(self) -> Iterator[tuple]:
        title, tree = "Crocodylomorphs, three horseshoes of 100 epochs", TREES["crocodylomorphs"]
        yield self._default(title, tree, "horseshoe", 100, True, epochs=100, slab=math.inf)

    def primates(self) -> Iterator[tuple]:
        field = {"tree": "primates", "model": "horseshoe", "epochs": 100, "slab": math.inf}
        yield self._against(ours.SECOND_RELEASE, "Primates, horseshoe, 100 epochs", 3, **field)

    def _default(
        self, title: str, tree: Any, model: str, target: int, fossils: bool = False, **options: Any
    ) -> tuple:
        """A whole process with a warm cache, against the imports."""

        def fit(run: Run, **length: int) -> Figures:
            given = {"sampling": tree.sampling, "random_seed": 1} | options | length
            arguments = {"path": str(tree.path), "model": model, "options": given}
            command = [sys.executable, "-m", "speed.worker", "default_fit"]
            command.append(json.dumps(arguments | {"fossils": fossils}))
            used = usage.run(command, run.folder, self.folder / "cache")
            return used | json.loads((run.folder / "figures.json").read_text())

        self._job(f"compile {model}", partial(fit, draws=10, tune=10, chains=1))
        job = self._job(title, fit)
        self.faults += [f"{title} did not converge."] * (not job["ok"])
        verdict = "" if job["ok"] else f", {UNCONVERGED}"
        title += (
            f" (R-hat {job['r_hat']:.3f}, ESS {job['size']:,.0f}{verdict}), against the imports"
        )
        return title, job["process"], self._job("imports", ours.imports)["process"], "s", target

    def _against(self, release: str, title: str, target: float, **options: Any) -> tuple:
        """Geometric means over four seeds of the effective draws per second."""

        def speed(commit: str, seed: int) -> float:
            name = f"{title} {commit} {seed}"
            job = self._job(name, partial(ours.fit, release=commit, **options), seed)
            return draws.smallest_size(self._place(name) / "draws.npz") / job["sampling"]

        here, there = (geometric_mean(speed(x, k) for k in range(1, 5)) for x in ("", release))
        return f"{title}, four seeds, against {release}", here, there, "ESS/s", target

    def _place(self, name: str) -> Path:
        return self.folder / "-".join(re.findall(r"[a-z0-9]+", name.lower()))

    def _job(self, name: str, job: Callable[[Run], Figures], seed: int = 1) -> Figures:
        if not (kept := self._place(name) / "job.json").exists():
            kept.parent.mkdir(parents=True, exist_ok=True)
            kept.write_text(json.dumps(job(Run(kept.parent, 1, seed, self.folder / "caches"))))
        return json.loads(kept.read_text())


ROWS = "smooth", "by_hand", "frogs", "scans", "comet", "crocodylomorphs", "primates"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--results", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"unknown rows {sorted(unknown)}; choose from {', '.join(ROWS)}")
    print("| Job | Here | Compared with | Ratio | Target | Result |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as temporary:
        waits = Waits((options.results or Path(temporary)).resolve())
        for row in options.rows or ROWS:
            try:
                for title, here, other, unit, target in getattr(waits, row)():
                    ratio, sign = here / other, "≤" if unit == "s" else "≥"
                    met = ratio <= target if unit == "s" else ratio >= target
                    met &= UNCONVERGED not in title
                    cells = title, f"{here:.1f} {unit}", f"{other:.1f} {unit}", f"{ratio:.2f}"
                    cells += f"{sign} {target}", "Met" if met else "**Missed**"
                    print(f"| {' | '.join(cells)} |", flush=True)
            except Skipped as reason:
                print(f"| {row} | | | | | Not measured: {reason} |")
    print("", *waits.faults, machine(), sep="\n")
    return bool(waits.faults)


if __name__ == "__main__":
    sys.exit(main())
