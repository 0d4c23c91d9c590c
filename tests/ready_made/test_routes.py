"""Each route of `fit` really samples, and agrees with its documented prior weighted in NumPy.

Nothing here uses the package's priors or densities.
"""

import math

import arviz as az
import numpy as np
import pytest
from scipy import optimize, special

import pymc_birthdeath as bd

pytestmark = pytest.mark.slow

# Rates count as constant in cells of 0.05. Nodes lie on their even edges, and events on the odd.
CROWN, WIDTH, N_DRAWS = 9.0, 0.05, 150_000
AGES = [0.2, 0.5, 0.9, 1.0, 1.4, 1.8, 2.1, 2.7, 3.9, 4.4, 6.0, 7.5, CROWN]
N_TIPS = len(AGES) + 1
CURVES = {"heat": ([0, 3, 7, 9], [-1, 1.5, 0, 0.5]), "sea": ([0, 5, 12], [0.5, -1, 2])}
MISSING = {2.7: 4, 6.0: 9}


def log_likelihood(speciation, extinction, event, missing):
    """From the crown, given survival. `missing` counts the species that split off below an age."""
    log_growth, log_f, total = np.zeros((3, N_DRAWS))
    for cell in range(round(CROWN / WIDTH)):
        birth, old = speciation((cell + 0.5) * WIDTH), round((cell + 1) * WIDTH, 6)
        change = (birth - extinction((cell + 0.5) * WIDTH)) * WIDTH
        log_gain = np.log(birth * WIDTH * special.exprel(change)) + log_growth
        log_f, log_growth = np.logaddexp(log_f, log_gain), log_growth + change
        if old in AGES[:-1]:
            total += np.log(speciation(old)) + log_growth - 2 * log_f
        if old in missing:
            total += missing[old] * np.log(-np.expm1(-log_f))
        if event:
            log_growth += np.isclose(event[0], old) * np.log(event[1])
    return np.where(np.isfinite(total - log_f), total - 2 * log_f, -np.inf)


def field(present, local_scales, rng):
    """Three epochs. The global scale is found by simulation, from its definition."""
    scales = np.abs(rng.standard_cauchy((N_DRAWS, 1)) * np.ones(2))
    if local_scales:
        scales *= np.abs(rng.standard_cauchy((N_DRAWS, 2)))

    def deviations(zeta):
        return ((zeta * scales) ** -2 + 2.0**-2) ** -0.5

    def excess(zeta):
        return 4 * special.ndtr(-math.log(2) / deviations(zeta)).mean() - math.log(2)

    steps = rng.normal(0, deviations(optimize.brentq(excess, 1e-3, 100, xtol=1e-4)))
    return present[:, None] * np.exp(np.c_[np.zeros(N_DRAWS), steps.cumsum(axis=1)])


def weighted_prior(options, rng):
    """Draws of the parameters by name, and their posterior weights."""
    model, sampling = options["model"], options.get("sampling", 1)
    missing = {bd.DiversifiedSampling: {AGES[0]: 20 - N_TIPS}, bd.CladeSampling: MISSING}
    missing = missing.get(type(sampling), {})
    typical = math.log(N_TIPS + sum(missing.values())) / CROWN
    births, deaths = (x * rng.lognormal(0, 2, N_DRAWS) for x in (typical, typical / 2))
    draws, rates = (
        {"speciation": births, "extinction": deaths},
        [lambda _: births, lambda _: deaths],
    )
    if model == "exponential":
        draws["slope"] = rng.normal(0, 2 / CROWN, N_DRAWS)
        rates[0] = lambda age: births * np.exp(draws["slope"] * age)
    elif model == "covariate":
        for index, (base, prefix) in enumerate([(births, "effect"), (deaths, "extinction_effect")]):
            terms = []
            for name, curve in CURVES.items():
                size = np.sqrt(
                    np.mean(np.interp(np.linspace(0, curve[0][-1], 10_000), *curve) ** 2)
                )
                draws[f"{prefix}_{name}"] = rng.normal(0, 1 / size, N_DRAWS)
                terms.append((draws[f"{prefix}_{name}"], curve))
            rates[index] = lambda age, base=base, terms=terms: (
                base * np.exp(sum(effect * np.interp(age, *curve) for effect, curve in terms))
            )
    elif "epochs" in options:
        draws = {name: field(x, model == "horseshoe", rng) for name, x in draws.items()}
        rates = [lambda age, x=x: x[:, math.ceil(age / 3) - 1] for x in draws.values()]
    event = ()
    if "mass_extinctions" in options:
        draws["mass_extinction_age"] = rng.uniform(0, CROWN, N_DRAWS)
        draws["survival"] = rng.random(N_DRAWS)
        event = (draws["mass_extinction_age"] // 0.1 + 0.5) * 0.1, draws["survival"]
    with np.errstate(all="ignore"):
        return draws, special.softmax(log_likelihood(*rates, event, missing))


DIVERSIFIED, CLADES = bd.DiversifiedSampling(20), bd.CladeSampling([*MISSING], [*MISSING.values()])
ROUTES = {
    "exponential": {"model": "exponential"},
    "two covariates of both rates": {
        "model": "covariate",
        "covariate": {name: bd.Covariate(*x, standardize=False) for name, x in CURVES.items()},
        "affects": "both",
    },
    "horseshoe": {"model": "horseshoe", "epochs": 3},
    "random walk": {"model": "random-walk", "epochs": 3},
    "diversified": {"model": "constant", "sampling": DIVERSIFIED},
    "clades": {"model": "constant", "sampling": CLADES},
    "diversified, by tempering": {
        "model": "constant",
        "sampling": DIVERSIFIED,
        "mass_extinctions": "unknown",
    },
    "clades, by tempering": {
        "model": "constant",
        "sampling": CLADES,
        "mass_extinctions": "unknown",
    },
    "an unknown age beside a smooth rate": {"model": "exponential", "mass_extinctions": "unknown"},
}


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
@pytest.mark.parametrize("options", ROUTES.values(), ids=ROUTES)
@pytest.mark.long_cases(
    "exponential", "an unknown age", "two covariates", "random walk", "diversified"
)
def test_the_posterior_is_the_weighted_prior(options):
    result = bd.fit(AGES, **options, chains=2, draws=1500, random_seed=1, progressbar=False)
    assert result.accuracy.ok
    draws, weights = weighted_prior(options, np.random.default_rng(1))
    assert 1 / (weights @ weights) > 500
    for name, values in draws.items():
        sampled = np.moveaxis(result.idata.posterior[name].values.reshape(2, 1500, -1), -1, 0)
        for ours, theirs in zip(sampled, values.reshape(N_DRAWS, -1).T, strict=True):
            for level in 0.1, 0.5, 0.9:
                point = np.quantile(theirs, level, weights=weights, method="inverted_cdf")
                below = 1.0 * (ours <= point)
                size = min(float(az.ess(below, method="mean")), below.size)
                error = np.sqrt((weights / size + weights**2) @ ((theirs <= point) - level) ** 2)
                assert size > 200
                assert below.mean() == pytest.approx(level, abs=4.5 * error), (name, level)
