"""The cetaceans with four families: a gradient, a default fit beside RPANDA, and the check's time.

    python benchmarks/clades.py

The fit is timed as a whole process, in its second run. RPANDA is run if R finds it. It maximises
the likelihood of the same five parts, and so gives estimates without intervals.
"""

import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from speed import usage

import pymc_birthdeath as bd
from pymc_birthdeath.fitting.compiled import CompiledModel

TREE = bd.example_tree("cetaceans")
FAMILIES = {
    "rorquals": ["Balaenoptera_acutorostrata", "Balaenoptera_edeni"],
    "beaked_whales": ["Tasmacetus_shepherdi", "Mesoplodon_peruvianus"],
    "porpoises": ["Neophocaena_phocaenoides", "Phocoena_spinipinnis"],
    "dolphins": ["Orcinus_orca", "Delphinus_delphis"],
}
CLADES = [TREE.clade(tips) for tips in FAMILIES.values()]
BACKBONE = TREE.prune(set(TREE.tip_labels) - {x for clade in CLADES for x in clade.tip_labels})

RPANDA = """
rate <- function(age, x) x[1]
fit <- function(file, age, ...) RPANDA:::fit_bd_backbone(
  ape::read.tree(file), age, rate, rate, 0.1, 0.01, cst.lamb = TRUE, cst.mu = TRUE,
  model = "BCST_DCST", ...
)
stems <- c({stems})
for (k in 1:4) fit(paste0(k, ".nwk"), stems[k], backbone = FALSE, cond = FALSE)
print(fit("0.nwk", {crown}, backbone = "stem.shift", spec_times = stems)$LH)
"""


def gradient_seconds(in_one_tree: bool) -> float:
    with pm.Model() as model:
        births, deaths = (pm.LogNormal(name, -2, 1, shape=5) for name in ("births", "deaths"))
        first, *others = (bd.BirthDeath(births[k], deaths[k]) for k in range(5))
        pairs: Any = zip(FAMILIES.items(), others, CLADES, strict=True)
        if in_one_tree:
            shifts = {name: bd.CladeShift(tips, process) for (name, tips), process, _ in pairs}
            bd.ReconstructedTree("tree", first, observed=TREE, clades=shifts)
        else:
            bd.ReconstructedTree("tree", first, observed=BACKBONE)
            for (name, _), process, clade in pairs:
                bd.ReconstructedTree(name, process, observed=clade, start="stem")
    density = CompiledModel(model).density
    evaluate, points = density.evaluator(density.data(), gradient=True), np.full((2000, 10), -2.0)
    return min(
        timeit.repeat(lambda: evaluate(points), number=1, repeat=20, timer=time.process_time)
    ) / len(points)


def fits(folder: Path) -> bool:
    command = [sys.executable, "-c", "from pymc_birthdeath.cli import main; main()", "fit"]
    command += ["--example", "cetaceans", "--seed", "1", "--quiet"]
    command += [f"--clade={name}={','.join(tips)}" for name, tips in FAMILIES.items()]
    seconds = [usage.run(command, folder)["process"] for _ in range(2)]
    verdict = bd.load_fit(folder / "birthdeath-fit").convergence
    print(
        f"A default fit with its report: {seconds[0]:.1f} CPU s, then {seconds[1]:.1f}. {verdict}"
    )
    for index, tree in enumerate([BACKBONE, *CLADES]):
        (folder / f"{index}.nwk").write_text(tree.with_stem_age(None).to_newick())
    stems = ", ".join(str(clade.stem_age) for clade in CLADES)
    (folder / "fit.R").write_text(RPANDA.format(stems=stems, crown=TREE.crown_age))
    try:
        print(f"RPANDA's maximum: {usage.run(['Rscript', 'fit.R'], folder)['process']:.1f} CPU s")
    except usage.Failed as error:
        print(f"RPANDA did not run: {str(error).splitlines()[-2:]}")
    return verdict.ok


def main() -> int:
    [large] = bd.simulate(bd.BirthDeath(0.3, 0.1), crown_age=40, n_tips=10_000, random_seed=1)
    check = min(
        timeit.repeat(
            lambda: bd.check_equal_rates(large), number=1, repeat=3, timer=time.process_time
        )
    )
    print(f"The check of equal rates on 10,000 tips: {check:.2f} s (target 1)")
    one, five = gradient_seconds(True), gradient_seconds(False)
    print(f"A gradient: {1e6 * one:.1f} µs, {one / five:.2f} times that of five trees (target 2)")
    with tempfile.TemporaryDirectory() as folder:
        converged = fits(Path(folder))
    return 0 if converged and check < 1 and one <= 2 * five else 1


if __name__ == "__main__":
    sys.exit(main())
