"""The rough loop against the exact one, which `test_stepwise` holds to its definition."""

import numba
import numpy as np
import pytest

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.living.kernel import log_density
from pymc_birthdeath.likelihood.living.likelihood import LivingLikelihood
from pymc_birthdeath.likelihood.living.rough_kernel import (
    TAPE_COLUMNS,
    rough_log_density,
    rough_table,
)
from pymc_birthdeath.likelihood.living.table import tree_table
from pymc_birthdeath.process.core import as_process

pytestmark = pytest.mark.slow

SCHEMES = {"uniform": 0.5, "diversified": bd.DiversifiedSampling(10**6)}


@numba.njit
def three_ways(table, rough, histories):
    """Each history's exact value, its rough one, and that from the tape of the one before."""
    found = np.empty((3, len(histories)))
    tapes = np.full((5, 20, TAPE_COLUMNS), np.nan)
    for k, history in enumerate(histories):
        found[0, k] = log_density(table, history, 10.0, -0.7, tapes[2])
        found[1, k] = rough_log_density(rough, history, 10.0, -0.7, tapes[3], tapes[4])
        found[2, k] = rough_log_density(rough, history, 10.0, -0.7, tapes[k % 2], tapes[1 - k % 2])
    return found


def walk(rng, typical, spread):
    """Histories of which each has one other entry, or one event more or less, than the last."""
    history, histories = np.ones((3, 2, 5)), []
    history[:, 0], history[:2, 1] = np.inf, typical
    for _ in range(400):
        kind, index = rng.integers(3), rng.integers(4)
        if rng.random() < 0.5:
            history[kind, 0, index] = rng.choice([rng.uniform(0, 11), np.inf], p=[0.7, 0.3])
            history[kind, 0].sort()
        else:
            size = rng.uniform(0.01, 1) if kind == 2 else typical * rng.lognormal(0, spread)
            history[kind, 1, index] = size
        histories.append(history.copy())
    return np.array(histories)


def table_of(rng, n_tips, scheme="uniform", condition="survival"):
    ages = np.r_[np.sort(10 * rng.beta(1, 4, n_tips - 2)), 10.0]
    likelihood = LivingLikelihood(start="crown", condition=condition, of="labeled_history")
    sampling = as_process(bd.BirthDeath(1, sampling=SCHEMES[scheme])).scheme
    return tree_table(likelihood, sampling, ages, None)


@pytest.mark.parametrize("n_tips", [2, 12, 500, 100_000])
@pytest.mark.parametrize(
    ("scheme", "condition"), [("uniform", "tips"), ("diversified", "survival")]
)
def test_the_rough_loop_is_near_the_exact_one_and_its_tape_changes_nothing(
    n_tips, scheme, condition
):
    rng = np.random.default_rng(n_tips)
    table = table_of(rng, n_tips, scheme, condition)
    exact, rough, taped = three_ways(table, rough_table(table), walk(rng, 0.5, 0.7))
    assert np.isfinite(exact).all()
    np.testing.assert_allclose(rough, exact, rtol=0, atol=0.1)
    np.testing.assert_array_equal(taped, rough)


@pytest.mark.parametrize("n_tips", [500, 20_000])
def test_rates_that_are_far_too_high_do_not_drown_its_moments_in_rounding(n_tips):
    rng = np.random.default_rng(n_tips)
    table = table_of(rng, n_tips)
    exact, rough, _ = three_ways(table, rough_table(table), walk(rng, 30.0, 1.5))
    np.testing.assert_allclose(rough, exact, rtol=1e-9, atol=0.1)
