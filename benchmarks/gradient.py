"""The cost of a log density with its gradient, by tree size, with and without weighted ages.

    python benchmarks/gradient.py

Each tree is drawn from the process that scores it. All functions are compiled with Numba, as for
nutpie, and then timed in turn, so that their ratios come from one run.
"""

import timeit
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_birthdeath as bd

CROWN_AGE = 100.0
SIZES = 2_000, 200_000
EPOCHS = 20


def prepare(n_tips: int, smooth: bool, compress: bool) -> Callable[[], list[np.ndarray]]:
    """A call that evaluates the density and gradient of a tree at its true rates."""
    rng = np.random.default_rng(1)
    growth = np.log(n_tips / 2) / CROWN_AGE
    shifts = np.linspace(0, CROWN_AGE, EPOCHS + 1)[1:-1]

    def process(x: pt.TensorVariable) -> bd.BirthDeath:
        if smooth:
            return bd.BirthDeath(bd.ExponentialRate(x[0], x[1]), x[2])
        return bd.BirthDeath(bd.Piecewise(x[:EPOCHS], shifts), bd.Piecewise(x[EPOCHS:], shifts))

    if smooth:
        truth = np.array([1.5 * growth, 0.005, growth])
    else:
        truth = growth * np.repeat([2, 1], EPOCHS) * rng.lognormal(0, 0.2, 2 * EPOCHS)
    nodes = process(pt.constant(truth)).node_age_quantile(rng.random(n_tips - 2), CROWN_AGE)
    tree = bd.DatedTree([*nodes.eval(mode="FAST_COMPILE"), CROWN_AGE])

    x = pt.vector(shape=truth.shape)
    options = {"n_tips": n_tips, "origin_age": CROWN_AGE, "compress": compress}
    value = pm.logp(bd.ReconstructedTree.dist(process(x), **options), tree.ages)
    function = pytensor.function([x], [value, pt.grad(value, x)], mode="NUMBA")
    function.trust_input = True
    function(truth)
    return lambda: function(truth)


def main() -> None:
    print(f"PyMC {pm.__version__}; microseconds for value and gradient, best of 30 rounds")
    print(f"{'rates':12}{'tips':>9}{'every node':>12}{'weighted':>10}{'error':>9}")
    for smooth in False, True:
        calls = {(n, c): prepare(n, smooth, c) for n in SIZES for c in (False, True)}
        best = dict.fromkeys(calls, np.inf)
        for _ in range(30):
            for key, call in calls.items():
                number = 200 if key[1] else 2
                best[key] = min(best[key], 1e6 * timeit.timeit(call, number=number) / number)
        label = "exponential" if smooth else f"{EPOCHS} epochs"
        for n in SIZES:
            error = abs(calls[n, True]()[0] - calls[n, False]()[0])
            print(f"{label:12}{n:9,}{best[n, False]:12,.0f}{best[n, True]:10.1f}{error:9.0e}")
        small, large = SIZES
        print(f"{label}: weighted, {large:,} over {small:,} tips: ", end="")
        print(f"{best[large, True] / best[small, True]:.2f}", flush=True)


if __name__ == "__main__":
    main()
