"""Simulation-based calibration: is the truth ranked uniformly among its posterior's draws?

    python verification/calibration.py [--replicates N] [--seed 1] [CASE ...]

Each replicate draws parameters from the prior, grows a tree event by event, and samples the
posterior. The ranks of every parameter, and of the tree's log density, must pass a test of
uniformity. Those of the deliberately wrong density must fail it.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers

import pymc_birthdeath as bd
from pymc_birthdeath.sampling.step import EventStep

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from uniformity import LEVEL, randomised_level, uniformity

CROWN_AGE = 10.0
MOST_TIPS = 300
TUNE, KEPT, THIN = 1000, 99, 10

Values = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """Priors by name, and the process that their values or their variables make."""

    priors: dict[str, tuple]
    process: Callable[..., bd.BirthDeath]
    replicates: int
    unknown_age: bool = False
    diversified: bool = False
    condition: str = "survival"


CASES = {
    "constant": Case(
        {"speciation": (pm.Uniform, 0.1, 0.7), "turnover": (pm.Uniform, 0, 1.2)},
        lambda speciation, turnover: bd.BirthDeath(speciation, turnover * speciation),
        replicates=1000,
    ),
    "shift": Case(
        {
            "young": (pm.Uniform, 0.05, 0.8),
            "old": (pm.Uniform, 0.05, 0.8),
            "extinction": (pm.LogNormal, -2.5, 0.5),
            "age": (pm.Uniform, 0, CROWN_AGE),
        },
        lambda young, old, extinction, age: bd.BirthDeath(
            bd.Piecewise([young, old], [age]), extinction, sampling=0.8
        ),
        replicates=200,
        unknown_age=True,
    ),
    "mass-extinction": Case(
        {
            "speciation": (pm.Uniform, 0.4, 0.9),
            "extinction": (pm.LogNormal, -2.5, 0.5),
            "age": (pm.Uniform, 0, CROWN_AGE),
            "survival": (pm.Beta, 2, 8),
        },
        lambda speciation, extinction, age, survival: bd.BirthDeath(
            speciation, extinction, mass_extinctions=bd.MassExtinctions([age], [survival])
        ),
        replicates=200,
        unknown_age=True,
    ),
    "smooth": Case(
        {
            "present": (pm.Uniform, 0.1, 0.4),
            "slope": (pm.Uniform, -0.1, 0.15),
            "extinction": (pm.LogNormal, -2.5, 0.5),
        },
        lambda present, slope, extinction: bd.BirthDeath(
            bd.ExponentialRate(present, slope), extinction, sampling=0.6
        ),
        replicates=200,
    ),
    "diversified": Case(
        {"speciation": (pm.Uniform, 0.2, 0.7), "turnover": (pm.Uniform, 0, 0.9)},
        lambda speciation, turnover, sampling=1: bd.BirthDeath(
            speciation, turnover * speciation, sampling=sampling
        ),
        replicates=500,
        diversified=True,
    ),
}
# The preprint calls its crown density conditioned on survival, but it is conditioned on nothing.
CASES["wrong"] = replace(CASES["constant"], condition="none", replicates=200)


def build(case: Case) -> pm.Model:
    """One model for all replicates, whose data are replaced."""
    with pm.Model() as model:
        parts = {name: kind(name, *arguments) for name, (kind, *arguments) in case.priors.items()}
        if case.diversified:
            parts["sampling"] = bd.DiversifiedSampling(pm.Data("n_species", np.array(20.0)))
        ages = pm.Data("ages", np.linspace(1, CROWN_AGE, 10))
        process = case.process(**parts)
        bd.ReconstructedTree(
            "tree", process, observed=ages, origin_age=CROWN_AGE, condition=case.condition
        )
    return model


def experiments(
    case: Case, model: pm.Model, rng: np.random.Generator
) -> Iterator[tuple[Values, Values]]:
    """Pairs of true parameters and data, without end.

    The density is that of a tree given its parameters and the survival of both crown lineages, so
    a lineage that dies starts again with the *same* parameters. A tree that is too large is dropped
    *with* its parameters: a choice that looks only at the data leaves the posterior as it is.
    """
    while True:
        draws = pm.draw(model.free_RVs, 2000, random_seed=int(rng.integers(2**31)))
        for values in zip(*draws, strict=True):
            truth = dict(zip(case.priors, map(float, values), strict=True))
            process = case.process(**truth)
            [complete] = bd.simulate_complete(process, crown_age=CROWN_AGE, random_seed=rng)
            n_species = int(complete.is_sampled.sum())
            n_tips = max(n_species // 4, 2) if case.diversified else n_species
            if n_tips <= MOST_TIPS:
                data = {"ages": complete.reconstructed(n_tips=n_tips).ages.copy()}
                if case.diversified:
                    data["n_species"] = np.array(float(n_species))
                yield truth, data


class Nutpie:
    """NUTS alone, compiled once."""

    def __init__(self, model: pm.Model) -> None:
        self.names = [variable.name for variable in model.free_RVs]
        self.compiled = nutpie.compile_pymc_model(model)

    def __call__(self, data: Values, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        trace = nutpie.sample(
            self.compiled.with_data(**data),
            draws=KEPT * THIN,
            tune=TUNE,
            chains=1,
            seed=int(rng.integers(2**31)),
            save_warmup=False,
            progress_bar=False,
        )
        draws = np.column_stack([trace.posterior[name].values[0] for name in self.names])
        return draws, int(trace.sample_stats["diverging"].sum())


class AssignedSteps:
    """The step that a plain `pm.sample` assigns, run by its loop without compiling it again."""

    def __init__(self, model: pm.Model) -> None:
        self.start = model.initial_point()
        provided, selected = assign_step_methods(model)
        self.step = instantiate_steppers(model, provided, selected, initial_point=self.start)
        if not isinstance(self.step, EventStep):
            raise RuntimeError(f"Expected the sampler for events, not {self.step}.")
        values = pm.math.stack(model.replace_rvs_by_values(model.free_RVs))
        self.constrained = model.compile_fn(values, inputs=model.value_vars)

    def __call__(self, data: Values, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        if hasattr(self.step, "setup_chain"):
            self.step.setup_chain(rng.spawn(1)[0], TUNE, KEPT * THIN)
        else:  # PyMC 5
            self.step.set_rng(rng.spawn(1)[0])
        self.step.tune = True
        self.step.reset_tuning()
        point, draws, divergences = self.start, [], 0
        for _ in range(TUNE):
            point, _ = self.step.step(point)
        self.step.stop_tuning()
        for _ in range(KEPT * THIN):
            point, statistics = self.step.step(point)
            draws.append(self.constrained(point))
            divergences += sum(entry.get("diverging", 0) for entry in statistics)
        return np.array(draws), divergences


def calibrate(name: str, replicates: int | None, seed: int) -> bool:
    """Run one case, print its figures, and say whether its ranks are uniform."""
    started = time.process_time()
    case, rng = CASES[name], np.random.default_rng([seed, *name.encode()])
    model = build(case)
    sample = (AssignedSteps if case.unknown_age else Nutpie)(model)
    # A sampler that ignored the tree would rank every parameter uniformly, but not this.
    log_density = pm.compile(model.free_RVs, pm.logp(model["tree"], model["ages"]))

    levels, sizes, tips, divergences = [], [], [], 0
    source = experiments(case, model, rng)
    for _ in range(replicates or case.replicates):
        truth, data = next(source)
        pm.set_data(data, model=model)
        draws, diverged = sample(data, rng)
        rows = [list(truth.values()), *draws[THIN - 1 :: THIN]]
        levels.append(levels_of([[*row, log_density(*row)] for row in rows], rng))
        sizes.append(min(float(az.ess(column[None])) for column in draws.T))
        tips.append(len(data["ages"]) + 1)
        divergences += diverged

    print(
        f"{name}: {len(levels)} replicates of {min(tips)} to {max(tips)} tips "
        f"(median {np.median(tips):.0f}), smallest ESS: median {np.median(sizes):.0f}, "
        f"5% below {np.quantile(sizes, 0.05):.0f}, "
        f"{divergences / (len(levels) * KEPT * THIN):.2%} divergent, "
        f"{time.process_time() - started:.0f} CPU s"
    )
    return are_uniform(list(case.priors), levels)


def levels_of(rows: list, rng: np.random.Generator) -> np.ndarray:
    """The rank of the first row among the others, for each column, as a share."""
    true, *kept = np.array(rows)
    below, equal = (kept < true).sum(axis=0), (kept == true).sum(axis=0) + 1
    return randomised_level(below, equal, rng) / len(rows)


def are_uniform(names: list[str], levels: list) -> bool:
    """Print the test of each parameter, and of the log density, which comes after them."""
    p_values = []
    for quantity, column in zip([*names, "log density"], np.transpose(levels), strict=True):
        p_values.append(uniformity(column))
        tenths = np.histogram(column, 10, (0, 1))[0]
        covered = np.mean(np.abs(column - 0.5) < 0.45)
        print(f"  {quantity:12} p {p_values[-1]:.5f}  in 90% interval {covered:.3f}  {tenths}")
    return min(p_values) > LEVEL


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}; choose from {', '.join(CASES)}")
    print(f"PyMC {pm.__version__}")
    results = []
    for name in arguments.cases or CASES:
        uniform = calibrate(name, arguments.replicates, arguments.seed)
        results.append(uniform == (CASES[name].condition == "survival"))
        print(f"  {'uniform' if uniform else 'rejected'}: {'ok' if results[-1] else 'FAILED'}")
        sys.stdout.flush()
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
