"""The cost of the log density of a tree with fossils and its gradient, by the number of samples.

    python benchmarks/fossil_gradient.py

All functions are compiled with Numba, as for nutpie, and then timed in turn.
"""

import timeit
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor

import pymc_birthdeath as bd

CROWN_AGE, EPOCHS = 100.0, 20
SIZES = 1_000, 100_000


def rates_for(n_samples: int) -> np.ndarray:
    """Those of speciation, extinction and fossilization, which give about so many samples."""
    return np.log(n_samples / 8) / CROWN_AGE * np.array([2, 1, 1])


def simulated(n_samples: int) -> bd.FossilTree:
    """The first tree within a twentieth of that size."""
    rates, rng = rates_for(n_samples), np.random.default_rng(1)
    process = bd.BirthDeath(*rates[:2], fossilization=rates[2])
    while True:
        [tree] = bd.simulate(process, crown_age=CROWN_AGE, random_seed=rng)
        if abs((tree.n_living + tree.n_fossils) / n_samples - 1) < 0.05:
            return tree


def prepare(tree: bd.FossilTree, rates: np.ndarray, compress: bool) -> Callable[[], list]:
    """A call that evaluates both at these rates, each of which is a parameter in every epoch."""
    shifts, point = (
        np.linspace(0, CROWN_AGE, EPOCHS + 1)[1:-1],
        np.tile(rates, (EPOCHS, 1)).T.copy(),
    )
    with pm.Model() as model:
        x = pm.Flat("rates", shape=point.shape)
        births, deaths, finds = (bd.Piecewise(x[row], shifts) for row in range(3))
        process = bd.BirthDeath(births, deaths, fossilization=finds)
        bd.ReconstructedTree("tree", process, observed=tree, compress=compress)
    outputs = [model.logp(), model.dlogp()]
    function = pytensor.function(model.value_vars, outputs, mode="NUMBA")
    function.trust_input = True
    function(point)
    return lambda: function(point)


def main() -> None:
    trees = {n: simulated(n) for n in SIZES}
    calls = {(n, c): prepare(trees[n], rates_for(n), c) for n in SIZES for c in (False, True)}
    best = dict.fromkeys(calls, np.inf)
    for _ in range(30):
        for key, call in calls.items():
            best[key] = min(best[key], 1e6 * timeit.timeit(call, number=10) / 10)
    print(f"PyMC {pm.__version__}; microseconds with {EPOCHS} epochs, best of 30 rounds")
    for n, tree in trees.items():
        error = abs(calls[n, True]()[0] - calls[n, False]()[0])
        print(
            f"{tree}: every age {best[n, False]:,.0f}, weighted {best[n, True]:,.0f} ({error:.0e})"
        )


if __name__ == "__main__":
    main()
