"""Sampling a ready-made model by parallel tempering: its prior, its data and its draws."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..process.sampling import Scheme
from ..process.stepwise.kernel import AGE, DATED, EXTINCTION, MASS, SIZE, SPECIATION
from ..process.tree_density import TreeDensity
from ..sampling.steps.slots import Slots
from ..sampling.tempering import inputs
from ..sampling.tempering.chains import Chains
from ..sampling.tempering.history import Prior
from ..sampling.tempering.inputs import Data
from ..sampling.tempering.ladder import Ladder
from .model import ReadyModel
from .priors import SPREAD

_SCANS = {SPECIATION: "speciation_shift", EXTINCTION: "extinction_shift", MASS: "mass_extinction"}

Draws = dict[str, NDArray]


def sample_tempered(
    ready: ReadyModel, progressbar: bool, cores: int | None
) -> tuple[Draws, Draws, float]:
    """The model's free variables and the sampler's statistics by chain and draw, and CPU time."""
    settings, data, prior = ready.settings, data_of(ready), prior_of(ready)
    rng, *generators = np.random.default_rng(settings.random_seed).spawn(settings.chains + 1)
    ladders = [Ladder(data, prior, own) for own in generators]
    chains = Chains(ladders, prior.oldest, cores, progressbar)
    started = time.process_time()
    histories, statistics = chains.sample(settings.tune, settings.draws)
    cpu_time = time.process_time() - started
    return free_variables(ready, histories, rng), statistics, cpu_time


def data_of(ready: ReadyModel) -> Data:
    """The tree and the options of its density."""
    settings, sampling = ready.settings, ready.settings.sampling
    kept, scheme = (1.0, sampling) if isinstance(sampling, Scheme) else (sampling, Scheme())
    density = TreeDensity(settings.start, settings.condition, "ages", settings.compress)
    return inputs.data_of(ready.tree.ages, ready.origin_age, kept, scheme, density)


def prior_of(ready: ReadyModel) -> Prior:
    """The priors of `Priors`, as the sampler takes them."""
    settings = ready.settings
    known = {SPECIATION: settings.shifts or 0, MASS: settings.mass_extinctions.count("unknown")}
    events: dict[int, Any] = {
        kind: (inputs.exactly(number), (0, ready.origin_age)) for kind, number in known.items()
    }
    events |= {kind: (slots.count_prior, slots.span) for kind, slots in _slots(ready).items()}
    speciation, extinction = ready.scales.medians.values()
    medians = speciation, extinction * ("extinction" in ready.parameters)
    survival, dated = settings.survival_prior, settings.fixed_extinctions
    return inputs.prior_of(events, medians, (SPREAD, SPREAD), survival, dated)


def free_variables(ready: ReadyModel, histories: NDArray, rng: np.random.Generator) -> Draws:
    """Histories, on the last three axes, as the values of the model's variables."""
    settings, medians, slots = ready.settings, ready.scales.medians, _slots(ready)
    ages, sizes = (np.moveaxis(histories[..., row, :], -2, 0) for row in (AGE, SIZE))
    draws: Draws = {}
    for kind, name in enumerate(medians):
        if kind in slots:
            standard = np.log(sizes[kind] / medians[name]) / SPREAD
            draws |= _fill(slots[kind], ages[kind], standard, rng)
        elif kind == SPECIATION and settings.shifts:
            draws[name] = sizes[kind][..., : settings.shifts + 1]
            draws["shift_age_unsorted"] = rng.permuted(ages[kind][..., : settings.shifts], axis=-1)
        elif name in ready.parameters:
            draws[name] = sizes[kind][..., 0]
    if MASS in slots:
        draws |= _fill(slots[MASS], ages[MASS], sizes[MASS], rng)
    elif settings.mass_extinctions:
        n_unknown = settings.mass_extinctions.count("unknown")
        n_dated = len(settings.fixed_extinctions)
        chances = sizes[DATED][..., :n_dated], sizes[MASS][..., :n_unknown]
        draws["survival"] = np.concatenate(chances, axis=-1)
        if n_unknown:
            unsorted = rng.permuted(ages[MASS][..., :n_unknown], axis=-1)
            draws["mass_extinction_age_unsorted"] = unsorted
    return draws


def _fill(slots: Slots, ages: NDArray, sizes: NDArray, rng: np.random.Generator) -> Draws:
    """The events in random order, and then unused slots that follow their priors."""
    present, sizes = np.split(sizes, [0 if slots.survival else 1], axis=-1)
    ages, sizes = ages[..., : slots.most], sizes[..., : slots.most]
    used, shape = np.isfinite(ages), ages.shape
    spare = rng.beta(*slots.survival, shape) if slots.survival else rng.normal(size=shape)
    order = np.argsort(rng.random(shape) - used, axis=-1)
    ages, sizes = (
        np.where(used, np.take_along_axis(values, order, axis=-1), others)
        for values, others in ((ages, rng.uniform(*slots.span, shape)), (sizes, spare))
    )
    sizes = np.concatenate([present, sizes], axis=-1)
    return {slots.count: used.sum(axis=-1), slots.ages: ages, slots.sizes: sizes}


def _slots(ready: ReadyModel) -> dict[int, Slots]:
    return {kind: ready.scans[name] for kind, name in _SCANS.items() if name in ready.scans}
