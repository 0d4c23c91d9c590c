"""With fossils, the sampler has a scale of its own for a field's steps. No result may show it."""

import math

import numpy as np
import pytest

import pymc_birthdeath as bd
from pymc_birthdeath._support.compat import can_rescale_steps
from pymc_birthdeath.analysis.evidence.estimate import evidence_of
from pymc_birthdeath.ready_made.fitting import compiled_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not can_rescale_steps(), reason="PyMC 5 keeps the plain scale"),
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
]


@pytest.mark.parametrize(
    ("model", "slab"),
    [("random-walk", 2), pytest.param("horseshoe", math.inf, marks=pytest.mark.long)],
)
def test_the_recorded_log_density_is_that_of_the_fit_s_own_model(model, slab):
    process = bd.BirthDeath(0.4, 0.2, fossilization=0.2)
    [tree] = bd.simulate(process, crown_age=10, random_seed=1)
    run = {"draws": 300, "tune": 300, "chains": 2, "target_accept": 0.95, "random_seed": 1}
    result = bd.fit(tree, model, epochs=3, slab=slab, progressbar=False, **run)
    with compiled_for(result._record.source) as compiled:
        density, rng = compiled.joint_density(), np.random.default_rng(1)
        points = density.read(result.idata.posterior, rng)
        assert compiled._rescaling
        assert density.model is result.model
        assert np.isfinite(evidence_of(density, result.idata, rng).estimate)
    recorded = result.idata.sample_stats["lp"].values.ravel()
    np.testing.assert_allclose(recorded, density(points.reshape(len(recorded), -1)), atol=1e-6)
