"""Absurd sizes are refused before any work, and do not keep a saved fit from opening."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from twin import UNCOMPILED

import pymc_birthdeath as bd
from pymc_birthdeath import limits
from pymc_birthdeath.process.core import Process

FITS = Path(__file__).parents[1] / "release" / "011ddfd" / "fits"
TREE = bd.DatedTree([1, 2, 3])


def model_of(tree, size=1):
    with pm.Model() as model:
        rate = pm.LogNormal("rate", shape=size)
        bd.ReconstructedTree("tree", bd.BirthDeath(rate[0]), observed=tree)
    return model


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--tune 3000000000", "tune"),
        ("--draws 3000000000", "draws"),
        ("--chains 50000", "chains"),
        ("--draws 4000000", "chains * (draws + tune)"),
        ("--model shifts --shifts 5000", "shifts of unknown age"),
        ("--model shifts" + " --shift 1" * 501, "shifts"),
        (" --mass-extinction unknown" * 51, "mass_extinctions of unknown age"),
        ("--model horseshoe --epochs 3000000", "epochs"),
        ("--model horseshoe --epochs 2000 --draws 100000", "the values of a fit"),
        ("--model rate-shifts --expected-events 1e12", "expected_events"),
        ("--workers 100000", "workers"),
    ],
    ids=lambda text: text[:40],
)
def test_the_command_refuses_them_and_writes_nothing(run, mock_sampler, flags, name):
    before = sorted(os.listdir())
    outcome = run("tree.nwk", *flags.split())
    assert outcome.exit_code == 1
    assert f"Error: The limit for {name} is " in outcome.stderr
    assert not mock_sampler
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    "call",
    [
        lambda: bd.fit(TREE, tune=np.int64(3e9)),
        lambda: bd.fit(TREE, "shifts", shifts=range(10**12)),
        lambda: bd.fit(TREE, "rate-shifts", expected_events=np.array(1e9)),
        lambda: bd.fit([TREE, TREE], workers=10**5, out="out"),
        lambda: bd.fit([TREE, TREE], chains=50_000, out="out"),
        lambda: bd.fit(TREE, lambda tree: model_of(tree, 10**6)),
        lambda: bd.fit([TREE, TREE], lambda tree: model_of(tree, 10**6), out="out"),
        lambda: bd.sample(model_of(TREE), draws=10**10),
        lambda: bd.sample(model_of(TREE, 10**6)),
        lambda: bd.BirthDeath(1, resolution=10**9),
        lambda: bd.priors.horseshoe("rate", 1, TREE, epochs=10**9),
        lambda: bd.priors.rate_shifts("shift", 1, TREE, expected_events=1e12),
        lambda: bd.priors.mass_extinctions("event", TREE, most=10**12),
    ],
)
def test_so_do_the_functions(call, tmp_path, monkeypatch, mock_sampler):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="The limit for"):
        call()
    assert not mock_sampler
    assert not os.listdir()


@pytest.mark.parametrize(
    "add",
    [
        lambda **sizes: bd.priors.mass_extinctions("event", TREE, **sizes),
        lambda **sizes: bd.priors.rate_shifts("event", 1, TREE, **sizes),
    ],
)
def test_beside_the_largest_number_any_mean_is_only_prior_odds(add):
    with pm.Model() as model:
        add(expected_events=999, most=1)
    chance = pm.logp(model["event_count"], 0).eval(mode=UNCOMPILED)
    assert np.exp(chance) == pytest.approx(0.001)


def test_so_do_the_functions_of_a_fit():
    fit = bd.load_fit(FITS / "mass-extinctions")
    for function in bd.rates_through_time, bd.event_support, bd.pulled_rates, bd.plots.event_ages:
        with pytest.raises(ValueError, match="limit for bins"):
            function(fit, bins=10**12)
    with pytest.raises(ValueError, match="limit for n_draws"):
        bd.predictive_check(fit, n_draws=10**12)


@pytest.mark.parametrize("simulate", [bd.simulate, bd.simulate_complete])
def test_max_tips_does_not_lift_the_limit_on_simulations(simulate):
    process = bd.BirthDeath(0.3)
    assert len(simulate(process, crown_age=1, size=2, max_tips=10**30)) == 2
    with pytest.raises(ValueError, match="at most 100,000,000"):
        simulate(process, crown_age=1, size=10**12, max_tips=10**30)


def test_nor_can_a_larger_tree_be_drawn_from_the_distribution():
    with pytest.raises(ValueError, match="at most 100,000,000"):
        bd.ReconstructedTree.dist(bd.BirthDeath(0.3), n_tips=10**12, origin_age=3)


def test_the_limits_themselves_and_the_ages_of_events_are_allowed(monkeypatch):
    for name, most in limits.MOST.items():
        assert limits.within_limit(most, name) == most
    monkeypatch.setitem(limits.MOST, "resolution", 2)
    assert Process(1, 0, resolution=2).varied(resolution=4).resolution == 4
    assert limits._count_events(66_000_000, "mass_extinctions") == 0
    assert limits._count_events(np.array([66e6, 2e8]), "shifts") == 2


@pytest.mark.parametrize("name", ["mass-extinctions-horseshoe", "shifts", "many-scan"])
def test_a_saved_fit_opens_whatever_the_limits(monkeypatch, name):
    monkeypatch.setattr(limits, "MOST", dict.fromkeys(limits.MOST, 1) | {"bins": 1000})
    assert len(bd.load_fit(FITS / name).summary()) > 1


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce a cap on memory")
def test_the_command_refuses_before_it_needs_memory_or_pymc(tmp_path):
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30));"
        "import sys; sys.modules['pymc'] = None; from pymc_birthdeath.cli import main; main()"
    )
    arguments = [sys.executable, "-c", script, "fit", "--example", "anoles", "--chains", "50000"]
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    outcome = subprocess.run(arguments, capture_output=True, cwd=tmp_path, env=one_thread)
    assert outcome.stderr.startswith(b"Error: The limit for chains is 1,000")
    assert not os.listdir(tmp_path)
