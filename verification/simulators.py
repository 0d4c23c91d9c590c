"""Check the two simulators against the densities, each other and the paper's figures.

    python verification/simulators.py [--trees 10000] [--seed 1] [paper] [agreement] [fossils]

Every p value must exceed 0.0001, except against a process that is deliberately off, where the
same tests must reject.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

import pymc_birthdeath as bd

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import agreement
import fossil_agreement


def verdict(label: str, p_values: dict[str, float], *, should_agree: bool = True) -> bool:
    """Print one line of p values, and say whether they are as they should be."""
    smallest = np.min(list(p_values.values()))
    passed = smallest > agreement.LEVEL if should_agree else smallest <= agreement.LEVEL
    figures = "  ".join(f"{name} {p:.2g}" for name, p in p_values.items())
    print(f"  {label:52} {figures}  {'ok' if passed else 'FAILED'}", flush=True)
    return bool(passed)


def paper(size: int, rng: np.random.Generator) -> Iterator[bool]:
    """The simulations of Höhna (2015): one lineage, λ = 2, μ = 1.5, T = 5."""
    process = bd.BirthDeath(2, 1.5)
    options = {"stem_age": 5, "size": size, "random_seed": rng}
    print("Node ages: the largest distance between the simulated and the exact CDF")
    for name, trees in {
        "inversion": bd.simulate(process, **options),
        "event by event": agreement.pruned(bd.simulate_complete(process, **options)),
    }.items():
        ages = np.concatenate([tree.ages for tree in trees])
        test = stats.kstest(agreement.value(process.node_age_cdf(ages, 5)), "uniform")
        yield verdict(f"{name}, {len(ages):,} ages: {test.statistic:.4f}", {"p": test.pvalue})

    print("Survival of 50,000 lineages: simulated, exact")
    for share in 0.1, 0.25, 0.5, 0.75, 1.0:
        event = bd.MassExtinctions([5 - 3], [share])  # The paper's time runs forward.
        for name, process in {
            "sampling": bd.BirthDeath(2, 1.5, sampling=share),
            "mass extinction at t = 3": bd.BirthDeath(2, 1.5, mass_extinctions=event),
        }.items():
            simulated, exact, p = agreement.survival(process, 5, 50_000, rng)
            yield verdict(f"{name}, ρ = {share}: {simulated:.4f}, {exact:.4f}", {"p": p})


def simulators(size: int, rng: np.random.Generator) -> Iterator[bool]:
    """Tip counts, node ages and tree shapes, under each kind of process."""
    for scenario, (start, build) in agreement.SCENARIOS.items():
        print(f"{scenario}, from the {start}")
        process = build(1)
        drawn, grown = agreement.both_simulators(process, start, size, rng)
        for name, trees in ("inversion", drawn), ("event by event", grown):
            p_values = agreement.counts_and_ages(trees, process, start, rng)
            yield verdict(f"{name}, against the densities", p_values | agreement.shapes(trees, rng))
        yield verdict("against each other", agreement.with_each_other(drawn, grown, rng))
        wrong = agreement.counts_and_ages(grown, build(1.05), start, rng)
        yield verdict("against 5% more speciation, which must fail", wrong, should_agree=False)

    print("diversified sampling")
    for name, p_values in agreement.diversified(5 * size, rng).items():
        yield verdict(name, p_values)
    print("tips alone")
    for scenario, max_age in ("constant", None), ("declining", None), ("smooth", 6):
        process = agreement.SCENARIOS[scenario][1](1)
        yield verdict(scenario, agreement.tips_alone(process, size // 4, rng, max_age=max_age))


def fossils(size: int, rng: np.random.Generator) -> Iterator[bool]:
    """With fossils, the mean gradient of the log density is 0, and both simulators agree."""
    for scenario, (start, condition, build) in fossil_agreement.SCENARIOS.items():
        print(f"{scenario}, from the {start}, condition {condition}")
        process = build(fossil_agreement.TRUE)
        drawn, grown = fossil_agreement.both_simulators(process, start, condition, size, rng)
        evaluate = fossil_agreement.log_densities(build, start, condition)
        for name, trees in ("reconstructed", drawn), ("event by event", grown):
            yield verdict(f"{name}, against the density", fossil_agreement.scores(evaluate, trees))
        yield verdict("against each other", fossil_agreement.with_each_other(drawn, grown, rng))
        wrong = fossil_agreement.scores(evaluate, drawn, np.array([1, 1, 1.1, 1, 1, 1]))
        yield verdict("against 10% more fossilization, which must fail", wrong, should_agree=False)


def main() -> int:
    parts = {"paper": paper, "agreement": simulators, "fossils": fossils}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--trees", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    results = [
        passed
        for name in arguments.parts or parts
        for passed in parts[name](arguments.trees, np.random.default_rng(arguments.seed))
    ]
    print(f"{sum(results)} of {len(results)} checks passed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
