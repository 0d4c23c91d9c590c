"""The search for a starting point, on densities whose modes are known."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from reference_models import CASES, reference_model, reference_tree

import pymc_birthdeath as bd


@pytest.mark.filterwarnings("error::pymc_birthdeath.ConvergenceWarning")
@pytest.mark.long
def test_a_sharp_mass_extinction_is_found():
    name = "sharp-mass-extinction"
    start = bd.find_initvals(reference_model(name, reference_tree(CASES[name], None), duration=0.1))
    for parameter, summary in CASES[name]["posterior"].items():
        assert summary["quantiles"][0] < start[parameter] < summary["quantiles"][-1]


def search(peaks, heights):
    """Start for a mixture of narrow peaks in the ages, with a rate that has to follow them."""
    peaks = np.array(peaks, dtype=float)
    with pm.Model():
        ages = pm.Uniform("ages", 0, 10, shape=peaks.shape[1])
        bd.MassExtinctions(ages, 0.5, duration=0.1)
        distances = ((ages - peaks) ** 2).sum(axis=1) / 0.2**2
        pm.Potential("peaks", pt.logaddexp(*(np.array(heights) - distances / 2)))
        pm.Potential("fit", -50 * (pm.Normal("rate", 0, 10) - ages[0]) ** 2)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = bd.find_initvals(random_seed=1)
    return start, any(warning.category is bd.ConvergenceWarning for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("peaks", "heights"),
    [
        ([[1.5], [5]], [0, -2]),
        ([[2, 8], [6, 3]], [0, -1.5]),
    ],
)
def test_the_best_mode_is_found_and_a_rival_is_reported(peaks, heights):
    start, warned = search(peaks, heights)
    assert start["ages"] == pytest.approx(peaks[0], abs=0.2)
    assert start["rate"] == pytest.approx(start["ages"][0], abs=0.1)
    assert warned


def test_a_model_without_unknown_ages_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="unknown age"):
        bd.find_initvals()
