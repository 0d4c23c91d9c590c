"""Check the densities on JAX, which is not a dependency: `pip install jax numpyro`.

    python verification/jax_backend.py

The log density and its gradient must be those of the default backend to 1e-8, whether PyTensor or
JAX differentiates. NumPyro's NUTS must reach a reference posterior: each quantile within four Monte
Carlo errors of its level, with R-hat below 1.01. That part needs the conifers in BIRTHDEATH_TREES.
"""

import os
import sys
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_birthdeath as bd

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))

import reference_models as reference  # noqa: E402

TREES = Path(os.environ.get("BIRTHDEATH_TREES", ROOT.parent / "shared" / "trees"))
CASE = "conifers-fixed-shift"


# Both rates have one prior, so that the first point is the awkward one with λ = μ.
def rate(name: str, shape: int | None = None) -> pm.Distribution:
    return pm.LogNormal(name, -2, 1, shape=shape)


def stepwise(tree: bd.DatedTree) -> bd.BirthDeath:
    return bd.BirthDeath(
        bd.Piecewise(rate("speciation", 3), [5, 20]),
        rate("extinction"),
        mass_extinctions=bd.MassExtinctions([12], [pm.Beta("survival", 2, 8)]),
        sampling=pm.Beta("sampling", 8, 2),
    )


def smooth(tree: bd.DatedTree) -> bd.BirthDeath:
    slope = pm.Normal("slope") / tree.crown_age
    return bd.BirthDeath(bd.ExponentialRate(rate("speciation"), slope), rate("extinction"))


def horseshoe(tree: bd.DatedTree) -> bd.BirthDeath:
    names = "speciation", "extinction"
    return bd.BirthDeath(*(bd.priors.horseshoe(x, rate(f"{x}_now"), tree) for x in names))


def check_density(process_of: Callable[[bd.DatedTree], bd.BirthDeath]) -> bool:
    """Compare the backends at the initial point and at 20 random ones."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    tree = bd.DatedTree(reference.CASES["sharp-shift"]["ages"])
    with pm.Model() as model:
        bd.ReconstructedTree("tree", process_of(tree), observed=tree)
    outputs = [model.logp(), model.dlogp()]
    default = model.compile_fn(outputs, inputs=model.value_vars)
    translated = model.compile_fn(outputs, inputs=model.value_vars, mode="JAX")
    differentiated = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))

    rng, start = np.random.default_rng(1), model.initial_point()
    gaps = []
    for spread in [0] + [1] * 20:
        point = {name: np.array(rng.normal(x, spread)) for name, x in start.items()}
        value, gradient = differentiated([point[x.name] for x in model.value_vars])
        expected = np.hstack(default(point))
        found = np.hstack(translated(point)), np.hstack([value, *gradient])
        gaps.append(np.abs(found - expected) / np.maximum(np.abs(expected), 1))
    worst = np.max(gaps, axis=0)
    passed = bool(worst.max() < 1e-8)
    print(
        f"{process_of.__name__:10} value {worst[:, 0].max():.0e}  gradient by PyTensor "
        f"{worst[0, 1:].max():.0e}, by JAX {worst[1, 1:].max():.0e}",
        "ok" if passed else "FAILED",
        flush=True,
    )
    return passed


def check_posterior() -> bool:
    """Sample the reference case with NumPyro."""
    model = reference.reference_model(CASE, reference.reference_tree(reference.CASES[CASE], TREES))
    idata = pm.sample(
        2000, chains=4, nuts_sampler="numpyro", random_seed=1, progressbar=False, model=model
    )
    below = reference.shares_below_quantiles(idata.posterior, CASE)
    gaps, errors = np.transpose(
        [
            (abs(x.mean() - level), np.sqrt(level * (1 - level) / az.ess(1.0 * x, method="mean")))
            for shares in below.values()
            for x, level in zip(np.moveaxis(shares, -1, 0), reference.LEVELS, strict=True)
        ]
    )
    r_hat = max(float(az.rhat(idata.posterior[name].values)) for name in below)
    passed = bool((gaps / errors).max() < 4 and r_hat < 1.01)
    print(
        f"{CASE}  largest gap {gaps.max():.3f}, {(gaps / errors).max():.1f} errors  "
        f"R-hat {r_hat:.4f}  {int(idata.sample_stats['diverging'].sum())} divergences  "
        f"{'ok' if passed else 'FAILED'}"
    )
    return passed


def main() -> int:
    if find_spec("jax") is None:
        print("skipped: JAX is not installed")
        return 0
    print(f"PyMC {pm.__version__}, JAX {version('jax')}")
    results = [check_density(process_of) for process_of in (stepwise, smooth, horseshoe)]
    if find_spec("numpyro") is None:
        print(f"{CASE} skipped: NumPyro is not installed")
    elif not TREES.is_dir():
        print(f"{CASE} skipped: set BIRTHDEATH_TREES to the folder of published trees")
    else:
        results.append(check_posterior())
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
