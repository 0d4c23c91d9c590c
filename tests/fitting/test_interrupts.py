"""Ctrl-C keeps the draws so far, and the progress bar counts the whole run."""

import signal
import threading
from functools import wraps

import numpy as np
import pytest
from click.testing import CliRunner
from rich.progress import Progress

import pymc_birthdeath as bd
from pymc_birthdeath._support.compat import group
from pymc_birthdeath.cli import main
from pymc_birthdeath.sampling.chain import Chain

pytestmark = pytest.mark.slow

TREE = bd.example_tree("simulated-shift")
RUN = {"draws": 400, "tune": 120, "chains": 2, "random_seed": 1, "progressbar": False, "cores": 1}


def interrupt_at(monkeypatch, method, call):
    """Send Ctrl-C to the main thread during that call. Each makes 20 draws of one chain."""
    original, calls = getattr(Chain, method), []

    def counted(self, number):
        calls.append(number)
        if len(calls) == call:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return original(self, number)

    monkeypatch.setattr(Chain, method, counted)


def test_the_draws_so_far_are_kept_with_a_verdict_that_fails(monkeypatch, tmp_path):
    interrupt_at(monkeypatch, "draw", 11)
    with pytest.warns(bd.ConvergenceWarning, match="interrupted, with 100 draws in each of 2"):
        result = bd.fit(TREE, "shifts", **RUN)
    again = bd.load_fit(result.save(tmp_path))
    assert group(again.idata, "posterior").sizes["draw"] == 100
    assert not again.convergence.ok
    assert "2 chains of 100 draws" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_command_saves_them_and_does_not_end_well(monkeypatch, tmp_path):
    interrupt_at(monkeypatch, "draw", 11)
    words = "fit --example simulated-shift --model shifts --tune 120 --chains 2 --cores 1 --quiet"
    done = CliRunner().invoke(main, [*words.split(), "--out", str(tmp_path)])
    assert done.exit_code == 1
    assert "Sampling was interrupted" in str(bd.load_fit(tmp_path).convergence)


def test_there_is_nothing_to_keep_from_the_warm_up(monkeypatch):
    interrupt_at(monkeypatch, "tune", 3)
    with pytest.raises(KeyboardInterrupt):
        bd.fit(TREE, "shifts", **RUN)


def test_many_trees_stop_and_record_no_short_run(monkeypatch, tmp_path):
    interrupt_at(monkeypatch, "draw", 11)
    with pytest.raises(KeyboardInterrupt):
        bd.fit([TREE, TREE], "shifts", **RUN | {"cores": None}, workers=0, out=tmp_path)
    assert not list(tmp_path.rglob("*.npz"))


def test_nutpie_keeps_its_draws_too(monkeypatch):
    import nutpie

    sample = nutpie.sample

    @wraps(sample)
    def interrupted(*arguments, **options):
        timer = threading.Timer(1, signal.raise_signal, [signal.SIGINT])
        timer.start()
        try:
            return sample(*arguments, **options)
        finally:
            timer.cancel()

    monkeypatch.setattr(nutpie, "sample", interrupted)
    with pytest.warns(bd.ConvergenceWarning, match="Sampling was interrupted"):
        result = bd.fit(TREE, **RUN | {"draws": 2_000_000})
    draws = group(result._record.idata, "posterior")["speciation"].values
    assert draws.shape[0] == 1  # The second chain was waiting for the core.
    assert 20 <= draws.shape[1] < 2_000_000
    assert np.isfinite(draws).all()


@pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning")
def test_the_bar_counts_the_draws_that_follow_the_warm_up(monkeypatch):
    shares, update = [], Progress.update

    def noted(self, task, **changes):
        update(self, task, **changes)
        shares.append((self.tasks[0].description, self.tasks[0].percentage))

    monkeypatch.setattr(Progress, "update", noted)
    bd.fit(TREE, "shifts", **RUN | {"progressbar": True})
    assert 0 < max(x for words, x in shares if words == "Warming up") <= 100 * 120 / 520 + 1e-9
    assert shares[-1][1] == 100
