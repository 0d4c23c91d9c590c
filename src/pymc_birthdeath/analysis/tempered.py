"""Sampling a ready-made model by parallel tempering: its prior, its data and its draws."""

import math
import time

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, gammaln

from ..process.conditions import count_founders
from ..process.parameters import known_value
from ..process.sampling import CladeSampling, DiversifiedSampling, Scheme
from ..steps.slots import Slots
from ..tempering.chains import Chains
from ..tempering.history import AGE, DATED, EXTINCTION, MASS, N_KINDS, SIZE, SPECIATION, Prior
from ..tempering.ladder import plan_for
from ..tempering.likelihood import Data, blocks_of
from .facts import count_species
from .models import ReadyModel
from .ready_priors import SPREAD

_SCANS = {SPECIATION: "speciation_shift", EXTINCTION: "extinction_shift", MASS: "mass_extinction"}

Draws = dict[str, NDArray]


def sample_tempered(
    ready: ReadyModel, progressbar: bool, cores: int | None
) -> tuple[Draws, Draws, float]:
    """The model's free variables and the sampler's statistics by chain and draw, and CPU time."""
    settings, data, prior = ready.settings, data_of(ready), prior_of(ready)
    probabilities = _count_priors(ready)
    means = probabilities @ np.arange(probabilities.shape[1])
    typical = np.maximum(means.round(), means > 0).astype(int)
    plan = plan_for(prior, len(data.nodes), typical)
    rng, *generators = np.random.default_rng(settings.random_seed).spawn(settings.chains + 1)
    ladders = [np.array([_start(ready, prior, own) for _ in plan.powers]) for own in generators]
    chains = Chains(data, prior, plan, ladders, generators, cores, progressbar)
    started = time.process_time()
    histories, statistics = chains.sample(settings.tune, settings.draws)
    cpu_time = time.process_time() - started
    return free_variables(ready, histories, rng), statistics, cpu_time


def data_of(ready: ReadyModel) -> Data:
    """The tree and the options of its density."""
    tree, settings, origin = ready.tree, ready.settings, ready.origin_age
    sampling, founders = settings.sampling, count_founders(settings.start)
    nodes = np.array(tree.ages[: tree.n_tips - founders])
    n_species = count_species(tree, origin, sampling if isinstance(sampling, Scheme) else 1)
    of_growth, of_f, of_g = {
        "none": (founders, -2 * founders, 0),
        "survival": (0, -founders, 0),
        "tips": (0, 0, founders - n_species),
    }[settings.condition]
    terms = [(origin, of_g)]
    if isinstance(sampling, DiversifiedSampling):
        terms.append((tree.ages[0], n_species - tree.n_tips))
    elif isinstance(sampling, CladeSampling):
        terms += zip(*(np.asarray(known_value(x)) for x in sampling._tensors), strict=True)
    g_ages, g_weights = np.array(sorted(term for term in terms if term[1])).reshape(-1, 2).T
    return Data(
        nodes,
        *blocks_of(nodes, settings.compress),
        float(origin),
        0.0 if isinstance(sampling, Scheme) else math.log(sampling),
        float(of_growth),
        float(of_f),
        g_ages.copy(),
        g_weights.copy(),
    )


def prior_of(ready: ReadyModel) -> Prior:
    """The priors of `Priors`, as the sampler takes them."""
    settings, oldest = ready.settings, float(ready.origin_age)
    youngest = np.zeros(N_KINDS)
    for kind, slots in _slots(ready).items():
        youngest[kind] = slots.span[0]
    probabilities = _count_priors(ready)
    numbers = np.arange(probabilities.shape[1])
    with np.errstate(divide="ignore"):
        log_counts = np.log(probabilities) + gammaln(numbers + 1)
    log_counts -= numbers * np.log(oldest - youngest)[:, None]
    medians = np.array(list(ready.facts.medians.values()))
    alpha, beta = settings.survival_prior or (1.0, 1.0)
    log_norms = np.log(medians * SPREAD * math.sqrt(2 * math.pi))
    medians[EXTINCTION] *= settings.rates != "yule"
    rates, survival = (medians, log_norms, SPREAD), (alpha, beta, betaln(alpha, beta))
    return Prior(log_counts, youngest, oldest, *rates, *survival)


def free_variables(ready: ReadyModel, histories: NDArray, rng: np.random.Generator) -> Draws:
    """Histories, on the last three axes, as the values of the model's variables."""
    settings, medians, slots = ready.settings, ready.facts.medians, _slots(ready)
    ages, sizes = (np.moveaxis(histories[..., row, :], -2, 0) for row in (AGE, SIZE))
    draws: Draws = {}
    for kind, name in enumerate(medians):
        if kind in slots:
            standard = np.log(sizes[kind] / medians[name]) / SPREAD
            draws |= _fill(slots[kind], ages[kind], standard, rng)
        elif kind == SPECIATION and settings.shifts:
            draws[name] = sizes[kind][..., : settings.shifts + 1]
            draws["shift_age_unsorted"] = rng.permuted(ages[kind][..., : settings.shifts], axis=-1)
        elif kind == SPECIATION or settings.rates != "yule":
            draws[name] = sizes[kind][..., 0]
    if MASS in slots:
        draws |= _fill(slots[MASS], ages[MASS], sizes[MASS], rng)
    elif settings.mass_extinctions:
        n_unknown, n_dated = _count_priors(ready)[MASS:].argmax(axis=1)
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


def _count_priors(ready: ReadyModel) -> NDArray:
    """By kind and number. It leaves room for one event too many, and an infinite age after it."""
    settings, slots = ready.settings, _slots(ready)
    n_dated = len(settings.fixed_extinctions)
    numbers = [settings.shifts or 0, 0, len(settings.mass_extinctions) - n_dated, n_dated]
    table = np.zeros((N_KINDS, max(*numbers, *(x.most for x in slots.values())) + 2))
    for kind, number in enumerate(numbers):
        row = slots[kind].count_prior if kind in slots else [0] * number + [1]
        table[kind, : len(row)] = row
    return table


def _start(ready: ReadyModel, prior: Prior, rng: np.random.Generator) -> NDArray:
    """A history with as few events as the prior allows, and rates near their medians."""
    history = np.ones((N_KINDS, 2, prior.log_counts.shape[1]))
    history[:, AGE] = np.inf
    for kind, number in enumerate(np.isfinite(prior.log_counts).argmax(axis=1)):
        history[kind, AGE, :number] = np.sort(rng.uniform(0, prior.oldest, number))
    dated = ready.settings.fixed_extinctions
    history[DATED, AGE, : len(dated)] = dated
    history[:MASS, SIZE] = (prior.medians * np.exp(rng.uniform(-1, 1, 2)))[:, None]
    history[MASS:, SIZE] = rng.uniform(0.3, 0.9, history[MASS:, SIZE].shape)
    return history
