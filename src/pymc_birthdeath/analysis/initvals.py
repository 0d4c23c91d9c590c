"""A starting point for NUTS in a model with gradual events at unknown ages."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model, modelcontext
from pymc.blocking import PointType
from pytensor.compile.mode import Mode
from scipy.special import softmax

from ..notices import without_noise
from ..process.abrupt import sets_abrupt_age
from ..process.events import sets_gradual_age
from ..process.parameters import UNCOMPILED
from ..sampling.steps.search import exchangeable_groups, find_modes
from ..sampling.steps.spread import Spread
from ..sampling.steps.survey import Survey, prior_stations
from ..sampling.steps.target import Target, Vector
from .convergence import ConvergenceWarning

# Uncompiled, but without repeated work.
_MERGED = Mode(linker="py", optimizer="merge")

# NUTS seldom passes an age at which the log density is this far below the peak.
_VALLEY = 5.0

# The tails of a single mode hold less than half of this beyond such a drop.
_LARGEST_SHARE_BEYOND = 0.02


def find_initvals(model: Model | None = None, *, random_seed: Any = None) -> dict[str, NDArray]:
    r"""Search the whole range of the unknown event ages for the best place to start NUTS.

    NUTS stays in the mode where it starts, however poor. This finds the ages :math:`a` with the
    highest :math:`\max_θ p(a, θ \mid \text{tree})`, and the other parameters θ that go with them.
    Only events with a `duration` need it.

    Parameters
    ----------
    model : pymc.Model, optional
        If not the one in context.
    random_seed : int or numpy.random.Generator, optional
        Several ages are searched from random places. The search for one age is not random.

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
    ages = [
        model.rvs_to_values[rv]
        for rv in model.free_RVs
        if rv.dtype.startswith("float") and (sets_gradual_age(rv) or sets_abrupt_age(rv))
    ]
    if not ages:
        raise ValueError("The model has no shift or mass extinction at an unknown age.")
    rng = np.random.default_rng(random_seed)
    with without_noise(), np.errstate(all="ignore"):
        point = model.initial_point(random_seed=0)
        stations = prior_stations(model, ages, point)
        several = len(stations) > 1
        # One age takes about a thousand evaluations, which is quicker than compiling.
        target = Target(model, ages, point, {} if several else {"mode": _MERGED}, rewrite=several)
        start, scale = _first_fit(model, target, point)
        peaks = find_modes(target, start, stations, scale, rng) if several else []
        best, surveys = max([start, *peaks], key=target), []
        for axis, row in enumerate(stations):
            survey = Survey.around(target, best, axis, row, scale, flat_share=0, with_spreads=True)
            best = max(best, _summit(survey, best, axis), key=target)
            surveys.append(survey)
        best, value = target.optimise_rest(best, scale, effort=40)
        if value == -np.inf:
            raise ValueError("The data are impossible at every age tried. See model.debug().")
        rivals = [x for x in peaks if target(x) > value + np.log(0.05)]
        several_modes = _other_modes_matter(target, best, rivals, surveys)
        constrain = model.compile_fn(
            model.replace_rvs_by_values(model.free_RVs),
            inputs=model.value_vars,
            mode=UNCOMPILED,
            on_unused_input="ignore",
        )
        values = constrain(target.write(best, point))
    if several_modes:
        warnings.warn(
            "The event ages have several modes that matter. NUTS will stay in the best one, and "
            "R-hat may not show it. Leave out the durations and call a plain pm.sample(), which "
            "jumps between modes.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}


def _first_fit(model: Model, target: Target, point: PointType) -> tuple[Vector, Vector]:
    """The best point at the default ages, and the scale of each parameter there."""
    values = {value.name: value for value in model.value_vars}
    stations = prior_stations(model, [values[name] for name in target.names], point)
    scale = np.minimum(np.subtract(*np.quantile(stations, [0.7, 0.3], axis=1)), 1.0)
    start, _ = target.optimise_rest(target.read(point), scale, effort=60)
    widths = np.linalg.norm(Spread.at(target, start, scale).expand, axis=1)
    scale[target.n_ages :] = np.minimum(scale[target.n_ages :], widths)
    return start, scale


def _summit(survey: Survey, vector: Vector, axis: int) -> Vector:
    """The point in the survey's best cell."""
    cell = survey.log_density.argmax()
    summit = vector.copy()
    summit[axis] = survey.edges[cell : cell + 2].mean()
    summit[len(vector) - survey.rest.shape[1] :] = survey.rest[cell]
    return summit


def _other_modes_matter(
    target: Target, best: Vector, rivals: list[Vector], surveys: list[Survey]
) -> bool:
    """Whether much of the posterior, or a rival peak, lies beyond a valley in some age."""
    for group in exchangeable_groups(target, best):
        for rival in rivals:
            rival[np.array(group)[np.argsort(best[group])]] = np.sort(rival[group])
    for axis, survey in enumerate(surveys):
        edges, heights = survey.edges, survey.log_density
        if survey.spreads:  # Laplace's approximation to the integral over the other parameters.
            volumes = [spread.log_volume for spread in survey.spreads]
            places = np.linspace(0, len(volumes) - 1, len(heights))
            heights = heights + np.interp(places, np.arange(len(volumes)), volumes)
        basins = np.cumsum(heights < heights.max() - _VALLEY)
        basin = basins[heights.argmax()]
        if softmax(heights + np.log(np.diff(edges)))[basins != basin].sum() > _LARGEST_SHARE_BEYOND:
            return True
        if any(basins[edges[1:-1].searchsorted(rival[axis])] != basin for rival in rivals):
            return True
    return False
