"""The crocodylomorphs' cladogram beside MrBayes, and the cost of a gradient by the number of tips.

    python benchmarks/cladogram.py [--generations 1000000]

Both programs get the same ranges, topology and priors, and are timed as whole processes. Ours is
timed in its second run, with a warm cache. MrBayes, which must be on the PATH as `mb`, starts from
one of our dated trees, so that it needs little burn-in.
"""

import argparse
import shutil
import sys
import tempfile
import timeit
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from speed import draws, usage
from speed.trees import FOLDER

import pymc_birthdeath as bd
from pymc_birthdeath.trees.writing import write_newick

FOSSIL_TREES = FOLDER.parent / "fossil-trees"
OLDEST, SAMPLING, TARGET = 251.9, 14 / 23, 300

# MrBayes's window for a node's age cannot exceed 1, so in Myr its ages would hardly move. It gets
# them in this unit.
UNIT = 100
RATES = "speciation", "extinction", "fossilization"


def crocodylomorphs(ancestors: bool = True) -> bd.Cladogram:
    tree, ranges = (FOSSIL_TREES / f"crocs_wilberg_{x}" for x in ("T1.tre", "ranges.tsv"))
    with warnings.catch_warnings(action="ignore"):
        living = bd.read_tree(tree, fossils=True).living_labels
    return bd.read_cladogram(tree, ranges, root_age=(0, OLDEST), living=living, ancestors=ancestors)


def ours(folder: Path) -> None:
    """Sample under MrBayes's priors, which are on λ - μ, μ / λ and ψ / (μ + ψ)."""
    with pm.Model():
        net, turnover, share = (
            pm.Exponential("net", 10),
            pm.Beta("turnover", 1, 1),
            pm.Beta("share", 1, 1),
        )
        values = net / (1 - turnover), net * turnover / (1 - turnover)
        values += (values[1] * share / (1 - share),)
        rates = {name: pm.Deterministic(name, x) for name, x in zip(RATES, values, strict=True)}
        process = bd.BirthDeath(**rates, sampling=SAMPLING)
        bd.ReconstructedTree("tree", process, observed=crocodylomorphs())
        fit = bd.sample(random_seed=1, progressbar=False, cores=1)
    if not fit.convergence.ok:
        raise RuntimeError(str(fit.convergence))
    np.savez(folder / "ours.npz", **{name: fit.idata.posterior[name].values for name in RATES})


def script_for_mrbayes(generations: int) -> str:
    """An empty matrix with every clade constrained. The topology moves would stop it with a NaN."""
    tree = crocodylomorphs(ancestors=False)
    with pm.Model() as model:
        process = bd.BirthDeath(0.14, 0.135, fossilization=0.01, sampling=SAMPLING)
        bd.ReconstructedTree("tree", process, observed=tree)
        pm.Uniform("unused")
    one_draw = xr.Dataset({"unused": (("chain", "draw"), [[0.5]])})
    [start] = bd.dated_trees(xr.DataTree.from_dict({"posterior": one_draw}), 1, model=model)
    nodes, labels, ranges = tree._topology, tree.tip_labels, tree._ranges / UNIT
    first = write_newick(replace(start._topology, ages=start._topology.ages / UNIT), None)
    clades = [x for x in range(1, len(nodes.parents)) if nodes.n_children[x]]
    fossils = np.flatnonzero((nodes.n_children == 0) & ~tree._living)
    lines = [
        f"begin data; dimensions ntax={len(labels)} nchar=1; format datatype=dna missing=?; matrix",
        *(f"{label} ?" for label in labels),
        f"; end; begin trees; tree first = [&R] {first} end;",
        "begin mrbayes; set autoclose=yes nowarn=yes seed=1 swapseed=1;",
        *(f"constraint c{x} = {' '.join(nodes.below(x).tip_labels)};" for x in clades),
        *("calibrate {} = uniform({}, {});".format(nodes.labels[x], *ranges[x]) for x in fossils),
        f"prset topologypr=constraints({','.join(f'c{x}' for x in clades)});",
        "prset brlenspr=clock:fossilization samplestrat=random nodeagepr=calibrated;",
        f"prset sampleprob={SAMPLING};",
        f"prset treeagepr=uniform({tree._bounds[0, 0] / UNIT}, {OLDEST / UNIT});",
        f"prset speciationpr=exp({10 / UNIT}) extinctionpr=beta(1,1) fossilizationpr=beta(1,1);",
        f"mcmcp data=no nruns=1 nchains=1 ngen={generations} samplefreq=100 printfreq=100000;",
        "mcmcp checkpoint=no filename=theirs; startvals tau=first V=first;",
        *(f"propset {x}(Tau,V)$prob=0;" for x in ("ExtSprClock", "NNIClock", "ParsSPRClock")),
        "mcmc; end;",
    ]
    return "\n".join(["#NEXUS", *lines, ""])


def their_rates(file: Path) -> dict[str, np.ndarray]:
    """λ, μ and ψ after the first tenth of the run."""
    table = np.genfromtxt(file, skip_header=1, names=True)
    table = table[len(table) // 10 :]
    net, turnover = table["net_speciation"] / UNIT, table["relative_extinction"]
    speciation, share = net / (1 - turnover), table["relative_fossilization"]
    values = speciation, speciation * turnover, speciation * turnover * share / (1 - share)
    return {name: x[None] for name, x in zip(RATES, values, strict=True)}


def beside_mrbayes(folder: Path, generations: int) -> bool:
    for _ in range(2):
        seconds = {"ours": usage.run([sys.executable, __file__, "--ours"], folder)["process"]}
    (folder / "input.nex").write_text(script_for_mrbayes(generations))
    seconds["theirs"] = usage.run(["mb", "input.nex"], folder)["process"]
    np.savez(folder / "theirs.npz", **their_rates(folder / "theirs.p"))
    speeds = {}
    for name, spent in seconds.items():
        size = draws.smallest_size(file := folder / f"{name}.npz")
        speeds[name] = size / spent
        shown = {
            k: np.quantile(x, [0.05, 0.5, 0.95]).round(4).tolist() for k, x in np.load(file).items()
        }
        print(f"{name}: {size:.0f} effective draws in {spent:.0f} CPU s; {shown}")
    found = draws.agreement(folder / "ours.npz", folder / "theirs.npz")
    ratio = speeds["ours"] / speeds["theirs"]
    print(f"{ratio:.0f} times the effective draws per second (target {TARGET})")
    print(f"The posteriors differ by {found['errors']:.1f} errors (limit {found['limit']:.1f})")
    return ratio >= TARGET and found["errors"] < found["limit"]


def cost_by_tips() -> None:
    """Time a value and its gradient on simulated trees, whose fossils are binned to 5 Myr."""
    for n_tips in 100, 1000, 10_000:
        rate = 0.05 + np.log(n_tips / 4) / 50
        process = bd.BirthDeath(rate, 0.05, fossilization=0.03)
        trees = bd.simulate(process, crown_age=50, size=15, random_seed=1, max_tips=10**6)
        dated = min(trees, key=lambda x: abs(np.log(x.n_tips / n_tips)))
        nodes = dated._topology
        ages = {
            x: 5 * (age // 5) for x, age in zip(nodes.labels, nodes.ages, strict=True) if x and age
        }
        tree = bd.read_cladogram(dated, {k: (x, x + 5) for k, x in ages.items()}, root_age=(0, 60))
        value = bd.BirthDeath(x := pt.dscalar(), 0.05, fossilization=0.03).log_density(tree)
        function = pytensor.function([x], [value, pt.grad(value, x)])
        seconds = min(timeit.repeat(lambda f=function, x=rate: f(x), number=1, repeat=30))
        print(f"{tree.n_tips:,} tips: {1e6 * seconds / tree.n_tips:.2f} µs each")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--generations", type=int, default=1_000_000)
    parser.add_argument("--ours", action="store_true", help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.ours:
        ours(Path())
        return 0
    cost_by_tips()
    if not (shutil.which("mb") and FOSSIL_TREES.is_dir()):
        print("Skipped: the comparison needs MrBayes, and fossil-trees beside BIRTHDEATH_TREES.")
        return 0
    with tempfile.TemporaryDirectory() as folder:
        return 0 if beside_mrbayes(Path(folder), chosen.generations) else 1


if __name__ == "__main__":
    sys.exit(main())
