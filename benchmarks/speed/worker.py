"""What this package does in each job. `python -m speed.worker FUNCTION JSON` runs one of them.

Each leaves its figures in `figures.json`, and any draws in `draws.npz`, in the working folder.
"""

import json
import os
import sys
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np

import pymc_birthdeath as bd

from .trees import SPREAD, TREES, log_medians

_KEPT = "speciation", "extinction", "fossilization", "shift_age", "mass_extinction_count"

# Long enough to call every compiled function, and to leave the starting point.
_TINY = {"tune": 60, "draws": 10, "random_seed": 0}

_EVENT_AGE = 66.0


def cpu_time() -> float:
    """Of this process and its finished children."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def fit(tree: str, options: dict[str, Any], length: dict[str, int]) -> dict[str, Any]:
    """A tiny fit, which compiles, and then the one that is measured."""
    dated = TREES[tree].read()
    options = options | {"sampling": TREES[tree].sampling, "progressbar": False}
    fit_tree = bd.fit  # This imports PyMC.

    def timed(length: dict[str, int]) -> tuple[Any, float, float | None]:
        started = cpu_time()
        result = fit_tree(dated, **options, **length)
        seconds = cpu_time() - started
        return result, seconds, result.idata.posterior.attrs.get("sampling_cpu_time")

    _, first, first_sampling = timed(length | _TINY)
    result, second, sampling = timed(length)
    _save(result.idata.posterior)
    remarks = [] if result.convergence.ok else ["`fit` warned of convergence"]
    statistics = result.idata.sample_stats
    if "n_steps" in statistics:
        remarks.append(f"{float(statistics['n_steps'].mean()):.0f} gradients a draw")
    if sampling is None:
        remarks.append("sampling is the whole second `fit`")
    return {
        "compilation": first - float(first_sampling or 0),
        "sampling": float(sampling or second),
        "fit": second,
        "remarks": remarks,
    }


def answer(tree: str, options: dict[str, Any], length: dict[str, int]) -> dict[str, Any]:
    """One fit with its checks, and nothing else."""
    options = options | {"sampling": TREES[tree].sampling, "progressbar": False}
    posterior = bd.fit(TREES[tree].read(), **options, **length).idata.posterior
    _save(posterior)
    return {"sampling": posterior.attrs["sampling_cpu_time"]}


def default_fit(
    path: str, model: str, options: dict[str, Any], fossils: bool = False
) -> dict[str, Any]:
    """One fit of a file's first tree, with its checks and any further runs."""
    tree = next(iter(bd.read_trees(path, fossils=fossils)))
    result = bd.fit(tree, model, progressbar=False, **options)
    _save(result.idata.posterior)
    verdict = result.convergence
    return {"ok": verdict.ok, "r_hat": verdict.r_hat, "size": verdict.effective_size}


def by_hand(tree: str, slice_step: bool, length: dict[str, int]) -> dict[str, Any]:
    """The model "shifts" as a user would write it, under `pm.sample`."""
    import pymc as pm

    dated, sampling = TREES[tree].read(), TREES[tree].sampling
    centres = log_medians(dated, sampling)
    ticks: list[float] = []

    def sample(length: dict[str, int]) -> Any:
        ticks.clear()
        return pm.sample(
            **length,
            step=pm.Slice([age]) if slice_step else None,
            initvals=start,
            # With longer steps, NUTS beside a slice step keeps out of the tail of high extinction.
            target_accept=0.95,
            cores=1,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda **_: ticks.append(time.process_time()),
        )

    started = cpu_time()
    with pm.Model() as model:
        speciation = pm.LogNormal("speciation", centres["speciation"], SPREAD, shape=2)
        extinction = pm.LogNormal("extinction", centres["extinction"], SPREAD)
        age = pm.Uniform("shift_age", 0, dated.crown_age)
        process = bd.BirthDeath(bd.Piecewise(speciation, [age]), extinction, sampling=sampling)
        bd.ReconstructedTree("tree", process, observed=dated)
        # From the default start, a slice step may stay in a poor mode, which would flatter us.
        start = bd.find_initvals(model) if slice_step else None
        sample(length | _TINY | {"chains": 1})
        compilation = cpu_time() - started - (ticks[-1] - ticks[0])
        _save(sample(length).posterior)
    return {"compilation": compilation, "sampling": ticks[-1] - ticks[0]}


def gradients(sizes: list[int]) -> dict[str, Any]:
    """Microseconds for the value and gradient with 20 epochs: the best of alternating rounds."""
    from gradient import prepare

    calls = [prepare(n_tips, smooth=False, compress=True) for n_tips in sizes]
    rounds = [
        [timeit.timeit(call, timer=time.process_time, number=1000) for call in calls]
        for _ in range(20)
    ]
    return {"microseconds": (1e3 * np.min(rounds, axis=0)).tolist()}


def write_huge(n_tips: int) -> dict[str, Any]:
    """Simulate a tree that has been through a mass extinction, as `huge.nwk`."""
    process = bd.BirthDeath(0.15, 0.055, mass_extinctions=bd.MassExtinctions([_EVENT_AGE], [0.3]))
    [tree] = bd.simulate(process, crown_age=150, n_tips=n_tips, random_seed=1)
    Path("huge.nwk").write_text(tree.to_newick())
    return {}


def fit_huge(length: dict[str, int]) -> dict[str, Any]:
    """Read that tree, fit it and save the fit."""
    result = bd.fit("huge.nwk", mass_extinctions=_EVENT_AGE, progressbar=False, **length)
    result.save("saved")
    return {}


def _save(posterior: Any) -> None:
    np.savez("draws.npz", **{name: posterior[name].values for name in _KEPT if name in posterior})


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    Path("figures.json").write_text(json.dumps(figures))
