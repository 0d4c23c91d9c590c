"""The jobs of TESS, if `Rscript` finds it."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
from scipy import stats

import pymc_birthdeath as bd

from . import usage
from .likelihood import largest_gap
from .run import Figures, Run
from .trees import SPREAD, TREES, Published, Skipped, log_medians

_CONIFERS = TREES["conifers"]

# The defaults of `fit` for a scan, and the number of ages at which it records the rates.
_EXPECTED, _SURVIVAL, _N_AGES = 2, (5, 95), 20


def constant(run: Run) -> Figures:
    """`tess.mcmc` on the conifers."""
    figures = _call(run, "constant", "conifers", run.scaled(2000), run.scaled(40_000))
    births, deaths, reported = np.loadtxt(run.folder / "draws.txt").T
    np.savez(run.folder / "draws.npz", speciation=births[None], extinction=deaths[None])

    def process(draw: int) -> bd.BirthDeath:
        return bd.BirthDeath(births[draw], deaths[draw], sampling=_CONIFERS.sampling)

    return figures | {"gap": largest_gap(_CONIFERS.read(), reported, process, "oriented_tree")}


def comet(run: Run, source: str, iterations: int) -> Figures:
    """`tess.analysis` on one of `TREES`."""
    length = run.scaled(iterations // 10), run.scaled(iterations)
    figures = _call(run, "comet", source, *length, _EXPECTED, *_SURVIVAL)
    tree, sampling = TREES[source].read(), TREES[source].sampling
    crown = tree.crown_age
    log_prior = 0.0

    def read(values: str, times: str, prior: object) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each draw's values and ages, youngest first. It adds their prior to `log_prior`."""
        nonlocal log_prior
        pairs = list(zip(_lines(run.folder / values), _lines(run.folder / times), strict=True))
        counts = np.array([len(forward) for _, forward in pairs])
        log_prior += stats.poisson.logpmf(counts, _EXPECTED) - counts * np.log(crown)
        log_prior += np.array([prior.logpdf(sizes).sum() for sizes, _ in pairs])
        return [_youngest_first(sizes, crown - forward) for sizes, forward in pairs]

    rates = {
        name: read(
            f"{name.title()}Rates.txt",
            f"{name.title()}RateChanges.txt",
            stats.lognorm(SPREAD, scale=np.exp(centre)),
        )
        for name, centre in log_medians(tree, sampling).items()
    }
    events = read("SurvivalProbabilities.txt", "MassExtinctionTimes.txt", stats.beta(*_SURVIVAL))
    middles = (np.arange(_N_AGES) + 0.5) * crown / _N_AGES
    np.savez(
        run.folder / "draws.npz",
        mass_extinction_count=[[len(ages) for _, ages in events]],
        **{
            name: [[values[ages.searchsorted(middles)] for values, ages in draws]]
            for name, draws in rates.items()
        },
    )

    def process(draw: int) -> bd.BirthDeath:
        survival, ages = events[draw]
        return bd.BirthDeath(
            *(bd.Piecewise(*draws[draw]) for draws in rates.values()),
            mass_extinctions=bd.MassExtinctions(ages, survival) if len(ages) else None,
            sampling=sampling,
        )

    # TESS reports only the posterior density, so this checks the prior too.
    posterior = np.loadtxt(run.folder / "samples_numCategories.txt", skiprows=1, usecols=1)
    return figures | {"gap": largest_gap(tree, posterior - log_prior, process, "oriented_tree")}


def _lines(path: Path) -> list[np.ndarray]:
    return [np.array(line.split(), dtype=float) for line in path.read_text().splitlines()[1:]]


def _youngest_first(values: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """TESS lists events in no order. A list of rates starts with one more: that at the crown."""
    order, extra = np.argsort(ages), len(values) - len(ages)
    return np.concatenate([values[extra:][order], values[:extra]]), ages[order]


def _version() -> str:
    if shutil.which("Rscript") is None:
        raise Skipped("there is no Rscript on PATH")
    ask = 'cat(format(packageVersion("TESS")), "on R", format(getRversion()))'
    answer = subprocess.run(["Rscript", "-e", ask], capture_output=True, text=True)
    if answer.returncode:
        raise Skipped("R does not find TESS; set R_LIBS")
    return f"TESS {answer.stdout}"


def _call(run: Run, job: str, tree: str, burn_in: int, iterations: int, *more: float) -> Figures:
    version = _version()
    if isinstance(source := TREES[tree], Published):
        path = source.path
    else:
        (path := run.folder / "tree.nwk").write_text(source.read().to_newick())
    centres = log_medians(source.read(), source.sampling).values()
    numbers = run.seed, burn_in, iterations, source.sampling, *centres, SPREAD, *more
    script = Path(__file__).with_suffix(".R")
    used = usage.run(["Rscript", script, job, path, *map(str, numbers)], run.folder)
    sampling, process = map(float, (run.folder / "seconds.txt").read_text().split())
    return used | {
        "sampling": sampling,
        "process": process,
        "chains": 1,
        "steps": burn_in + iterations,
        "version": version,
    }
