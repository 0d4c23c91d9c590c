"""The model that holds its tree as data, against the one that is built for each tree."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.draws import posterior_of
from pymc_birthdeath.analysis.process_draws import ProcessDraws
from pymc_birthdeath.analysis.rates import rates_at
from pymc_birthdeath.fitting import native
from pymc_birthdeath.ready_made import model, template
from pymc_birthdeath.ready_made.model import ReadyModel

FIRST = bd.DatedTree([0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0], stem_age=12)
SECOND = bd.example_tree("anoles").with_stem_age(7)
COVARIATE = bd.Covariate([0, 3, 8, 20], [1, 4, 2, 3])


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
@pytest.mark.parametrize(
    ("options", "other_sampling"),
    [
        ({"model": "constant", "sampling": 0.5, "mass_extinctions": 3}, 0.9),
        ({"model": "exponential", "start": "stem", "condition": "none"}, 1),
        ({"model": "covariate", "covariate": COVARIATE, "condition": "tips"}, 1),
        (
            {"model": "horseshoe", "epochs": 4, "sampling": bd.DiversifiedSampling(30)},
            bd.DiversifiedSampling(200),
        ),
        (
            {"model": "random-walk", "epochs": 3, "sampling": bd.CladeSampling([2, 4], [3, 1])},
            bd.CladeSampling([1, 5], [7, 2]),
        ),
    ],
    ids=lambda x: x["model"] if isinstance(x, dict) else "",
)
@pytest.mark.slow
def test_one_template_gives_each_tree_s_own_density(mock_sampler, options, other_sampling):
    first = bd.fit(FIRST, **options, chains=2, draws=10)
    second = bd.fit(SECOND, **options | {"sampling": other_sampling}, chains=1, draws=20)
    with template.template_for(mock_sampler[0]) as shared:
        shared.add_likelihood()
    density = shared.model.compile_logp(mode=UNCOMPILED)
    rng = np.random.default_rng(0)
    for result in first, second:
        # Prior draws may have asked for a finer model than the first.
        ready = next(ready for ready in mock_sampler if ready.tree is result.tree)
        point = ready.model.initial_point()
        point = {name: x + rng.normal(0, 0.3, x.shape) for name, x in point.items()}
        with template.template_for(ready) as used:
            assert used is shared
            shared.add_likelihood()
            found = density(point)
        assert found == pytest.approx(ready.model.compile_logp(mode=UNCOMPILED)(point), abs=1e-8)
        ages = np.array([0.1, 2.7, 5.9])
        expected = rates_at(ProcessDraws.of_posterior(result.idata, result.model, None), ages)
        assert_allclose(rates_at(ProcessDraws.of_posterior(result, None, None), ages), expected)


def test_models_that_differ_do_not_share_a_template(mock_sampler):
    settings = replace(
        bd.fit(FIRST)._record.source.settings, model="covariate", covariate=COVARIATE
    )
    changes = [
        {},
        {"covariate": bd.Covariate([0, 3, 8, 20], [1, 4, 2, 4])},
        {"sampling": bd.DiversifiedSampling(30)},
        {"condition": "tips"},
        {"start": "stem"},
        {"mass_extinctions": (3.0,)},
        {"mass_extinctions": (3.0, 4.0)},
        {"mass_extinctions": ("unknown",)},
        {"compress": False},
        {"resolution": 4},
    ]
    keys = {template._structure(ReadyModel(FIRST, replace(settings, **x))) for x in changes}
    assert len(keys) == len(changes)


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_draws_do_not_depend_on_the_trees_that_were_fitted_before(monkeypatch):
    options = {"draws": 50, "tune": 100, "random_seed": 1, "progressbar": False}
    before = bd.fit(SECOND, "yule", **options)
    monkeypatch.setattr(template, "Template", None)  # No density is built again.
    monkeypatch.setattr(model, "ReconstructedTree", None)
    tiny = bd.fit(bd.DatedTree([300.0]), "yule", **options)
    after = bd.fit(SECOND, "yule", **options)
    assert posterior_of(before.idata).equals(posterior_of(after.idata))
    assert tiny.summary()["upper"].item() < before.summary()["lower"].item() / 10


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_an_unknown_version_of_nutpie_gets_the_same_density_through_python(monkeypatch):
    options = {"draws": 50, "tune": 100, "random_seed": 1, "progressbar": False}
    direct = bd.fit(SECOND, "yule", **options)
    monkeypatch.setattr(native, "_CHECKED_NUTPIE", ())
    assert posterior_of(bd.fit(SECOND, "yule", **options).idata).equals(posterior_of(direct.idata))
