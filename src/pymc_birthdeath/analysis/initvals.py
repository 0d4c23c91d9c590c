"""A starting point for NUTS in a model with gradual events at unknown ages."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model, modelcontext
from pymc.blocking import PointType

from .._support.notices import ConvergenceWarning, without_noise
from ..distributions.terms import count_values
from ..likelihood.loop.history import AGE
from ..sampling.chains import sample_chains
from ..sampling.density import ModelDensity, starting_point
from ..sampling.draw_function import DrawFunction
from ..sampling.sampler import Sampler
from ..sampling.structure import Structure

_LENGTH = {"draws": 1000, "tune": 300, "chains": 2}

# NUTS seldom passes an age at which the log density is this far below the peak. It is measured over
# this many neighbouring draws.
_VALLEY = 5.0
_IN_VALLEY = 20

# The tails of a single mode hold less than half of this beyond such a drop.
_LARGEST_SHARE_BEYOND = 0.02


def find_initvals(model: Model | None = None, *, random_seed: Any = None) -> dict[str, NDArray]:
    r"""Search the whole range of the unknown event ages for the best place to start NUTS.

    NUTS stays in the mode where it starts, however poor. This makes a short run of the sampler for
    events, which finds every mode, and returns its most probable draw. Only events with a
    `duration` need it, and only under `pm.sample` or nutpie.

    Parameters
    ----------
    model : pymc.Model, optional
        If not the one in context.
    random_seed : int or numpy.random.Generator, optional
        Without it, the result is the same each time.

    Returns
    -------
    dict
        A value for each free variable, to start from *without jitter*, as in the examples. A
        jittered start is so improbable that a chain can fall from it into any mode.

    Warns
    -----
    ConvergenceWarning
        If other modes matter too. Chains that share a start would miss them, and still agree.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> with pm.Model() as model:
    ...     age = pm.Uniform("age", 0, 6)
    ...     speciation = bd.Piecewise([0.1, 0.8], shift_ages=[age], duration=0.2)
    ...     ages = bd.ReconstructedTree("tree", bd.BirthDeath(speciation), observed=tree)
    >>> start = bd.find_initvals(model)
    >>> idata = pm.sample(initvals=start, init="adapt_diag", model=model)

    Or with nutpie:

    >>> import nutpie
    >>> compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())
    >>> idata = nutpie.sample(compiled)
    """
    model = modelcontext(model)
    structure = Structure(model)
    if not (structure.gradual_ages or structure.ages):
        raise ValueError("The model has no shift or mass extinction at an unknown age.")
    seed = np.random.default_rng(0 if random_seed is None else random_seed).integers(2**31)
    with without_noise():
        best, several_modes = _search(structure, int(seed))
        constrain = DrawFunction(model, model.free_RVs, unconstrained=True)
        values = constrain([best[x.name][None] for x in model.value_vars])
    if several_modes:
        warnings.warn(
            "The event ages have several modes that matter. NUTS will stay in the best one, and "
            "R-hat may not show it. Call bd.sample() instead, which jumps between modes.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return {rv.name: value[0] for rv, value in zip(model.free_RVs, values, strict=True)}


def _search(structure: Structure, seed: int) -> tuple[PointType, bool]:
    """The most probable draw on the sampler's scale, and whether other modes matter."""
    point = starting_point(structure.model)
    density = ModelDensity(structure, point, events=structure.gradual_ages)
    sampler = Sampler(density, density.vector_of(point), count_values(structure.model))
    found = sample_chains(
        sampler, **_LENGTH, random_seed=seed, cores=None, progressbar=False, apart=False
    )
    points = found.points.reshape(-1, density.size)
    # Ages that may swap places are compared in their order.
    kinds = (kind[AGE] for history in sampler.layout.places for kind in history)
    columns = (column for axes in kinds for column in np.sort(points[:, axes[axes >= 0]]).T)
    best = density.point_of(points[found.statistics["lp"].argmax()])
    return best, bool(found.doubts) or any(map(_has_valley, columns))


def _has_valley(draws: NDArray) -> bool:
    """Whether the density falls far below its peak between two notable parts of the draws."""
    ordered = np.sort(draws)
    beyond, near_peak = int(_LARGEST_SHARE_BEYOND * len(draws)), len(draws) // 10
    peak = near_peak / (ordered[near_peak:] - ordered[:-near_peak]).min()
    inner = ordered[beyond:-beyond]
    lowest = _IN_VALLEY / (inner[_IN_VALLEY:] - inner[:-_IN_VALLEY]).max()
    return bool(lowest < peak * math.exp(-_VALLEY))
