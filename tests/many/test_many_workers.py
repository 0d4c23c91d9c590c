"""Real processes: local ones, and a Dask scheduler with two workers on loopback.

The cluster's workers sample, with the model whose sampler they can load from the compilation cache.
The local ones replay saved records, which saves importing PyMC.
"""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr
from dask import config
from distributed import Client, LocalCluster

import pymc_birthdeath as bd
from pymc_birthdeath._support.compat import group
from pymc_birthdeath.many import cluster as cluster_module
from pymc_birthdeath.many import run, task
from pymc_birthdeath.many.workers import work_through
from pymc_birthdeath.ready_made import fitting
from pymc_birthdeath.report import page

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
    pytest.mark.skipif(os.name != "posix", reason="the tests send POSIX signals"),
]

N_TREES = 8
OPTIONS = {"draws": 50, "tune": 50, "chains": 2, "random_seed": 1, "progressbar": False}
LOOPBACK = {
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_port": 0,
}
NO_PAGES = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}

# It has no __main__ guard, and is killed once it has saved three trees.
DRIVER = """
import os, pathlib, signal, pymc_birthdeath as bd
from pymc_birthdeath.many import folder, record, run

write, written = folder.Folder.write, []
def write_then_die(*arguments):
    written.append(write(*arguments))
    if len(written) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
folder.Folder.write = write_then_die

def replay(task):
    saved = record.Record.from_bytes(pathlib.Path({saved!r} % task.index).read_bytes())
    saved.header["run"] = task.run
    return saved.to_bytes(task.run, task.index)

options = {options!r}
if "client" not in options:
    run.perform = replay
bd.fit(bd.example_trees()[:{n_trees}], "shifts", **options)
"""


def fit(n_trees=N_TREES, **options):
    return bd.fit(bd.example_trees()[:n_trees], "shifts", **OPTIONS | options)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.trees, expected.trees, check_exact=True)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), check_exact=True)
    pd.testing.assert_frame_equal(found.rates(), expected.rates(), check_exact=True)
    xr.testing.assert_equal(group(found.idata, "posterior"), group(expected.idata, "posterior"))


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr(page, "attempt", lambda section, fit: {"error": "Left out."})


@pytest.fixture(scope="module")
def expected():
    return fit(workers=0)


@pytest.fixture(scope="module")
def client(expected):
    """It starts after the first fit has filled the compilation cache."""
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK, **NO_PAGES) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.long
def test_a_trees_seed_repeats_its_fit(expected):
    options = OPTIONS | {"random_seed": expected.trees.loc[5, "random_seed"]}
    alone = bd.fit(bd.example_trees()[5], "shifts", **options).summary()
    own = expected.summary(by_tree=True).loc[5]
    pd.testing.assert_frame_equal(own, alone, check_names=False, check_exact=True)


@pytest.mark.long
def test_a_cluster_gives_the_local_results(client, expected):
    assert_same(fit(client=client), expected)
    counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2
    assert all(counts.values())


@pytest.mark.parametrize("where", ["cluster", "local"])
@pytest.mark.long_cases("cluster")
def test_a_killed_driver_resumes(request, expected, tmp_path, where):
    options = {"out": str(tmp_path / "out")}
    if where == "cluster":
        options["client"] = request.getfixturevalue("client").scheduler.address
    else:
        options["workers"] = 1
    saved = str(expected._record.folder.path / "tree-fits" / "%06d.npz")
    script = tmp_path / "driver.py"
    script.write_text(DRIVER.format(n_trees=N_TREES, options=OPTIONS | options, saved=saved))
    # This returns when its output is closed, which takes the end of its workers too.
    killed = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=900)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert (bd.load_fit(options["out"]).trees["status"] == "unfinished").sum() == N_TREES - 3

    files = {path: path.stat().st_ino for path in tmp_path.rglob("*.npz")}
    assert_same(fit(**options | ({"workers": 0} if where == "local" else {})), expected)
    assert {path: path.stat().st_ino for path in files} == files


@pytest.mark.long
def test_a_killed_worker_changes_nothing(client, expected, tmp_path, monkeypatch):
    mark, perform = tmp_path / "killed", task.perform

    def killed_once(given):
        if given.index == 2 and not mark.exists():
            mark.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return perform(given)

    monkeypatch.setattr(run, "perform", killed_once)
    workers = set(client.run(os.getpid).values())
    assert_same(fit(client=client), expected)
    assert int(mark.read_text()) in workers


def test_a_tree_that_always_kills_its_worker_is_reported(expected, monkeypatch, tmp_path):
    monkeypatch.setattr(run, "perform", deadly_for(0, expected, tmp_path))
    with pytest.warns(bd.TreeWarning, match=r"\(index 0\).*worker process died"):
        pooled = fit(2, workers=1)
    assert pooled.summary(by_tree=True).equals(expected.summary(by_tree=True).loc[[1]])


def deadly_for(index, expected, deaths):
    """A task that replays the saved records, but for one that notes its worker and kills it."""
    records = [expected._record.folder.read(index) for index in range(3)]

    def deadly(given):
        if given.index == index:
            (deaths / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        record = records[given.index]
        record.header["run"] = given.run
        return record.to_bytes(given.run, given.index)

    return deadly


def test_on_a_cluster_such_a_tree_kills_only_two(client, expected, monkeypatch, tmp_path):
    monkeypatch.setattr(run, "perform", deadly_for(1, expected, tmp_path))
    with pytest.warns(bd.TreeWarning, match=r"\(index 1\).*worker process died"):
        pooled = fit(3, client=client)
    assert pooled.trees["status"].eq("failed").tolist() == [False, True, False]
    assert len(list(tmp_path.iterdir())) == 2


def test_the_loss_of_all_workers_ends_the_run_and_keeps_its_trees(expected, monkeypatch, tmp_path):
    monkeypatch.setattr(run, "perform", deadly_for(2, expected, tmp_path))
    monkeypatch.setattr(cluster_module, "_TASKS_PER_WORKER", 1)
    with (
        config.set({"birthdeath.worker-timeout": "5s"}),
        LocalCluster(n_workers=0, **LOOPBACK, **NO_PAGES) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        options = ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", "127.0.0.1"]
        options += ["--dashboard-address", "127.0.0.1:0"]
        with subprocess.Popen([*command, *options], stderr=subprocess.DEVNULL) as worker:
            try:
                client.wait_for_workers(1, timeout=300)
                with (
                    pytest.warns(UserWarning, match="lost all its workers"),
                    pytest.raises(ConnectionError, match=r"(?s)no workers for.*To resume"),
                ):
                    fit(3, client=client, out=tmp_path / "out")
            finally:
                worker.kill()
    unfinished = bd.load_fit(tmp_path / "out").trees["status"] == "unfinished"
    assert unfinished.tolist() == [False, False, True]


def test_threads_take_turns_and_versions_are_checked(expected, monkeypatch):
    fit_one, busy = fitting.fit_one, threading.Lock()

    def alone(*arguments, **options):
        assert busy.acquire(blocking=False)
        try:
            return fit_one(*arguments, **options)
        finally:
            busy.release()

    monkeypatch.setattr(fitting, "fit_one", alone)
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=3, processes=False, **LOOPBACK, **NO_PAGES
        ) as c,
        Client(c, set_as_default=False) as client,
    ):
        with pytest.warns(UserWarning, match="several threads"):
            assert_same(fit(client=client), expected)
        monkeypatch.setattr(client, "run", lambda *_, **__: {"there": "0.0.1"})
        with pytest.raises(RuntimeError, match=r"at there has pymc-birthdeath 0\.0\.1"):
            fit(client=client)


def test_few_tasks_are_under_way_and_an_interrupt_keeps_those_that_are_done():
    started, finished, most = [], [], 0

    def start(index):
        nonlocal most
        if index == 50:
            raise KeyboardInterrupt
        started.append(index)
        most = max(most, len(started) - len(finished))
        future = Future()
        future.set_result(b"")
        return future

    workers = SimpleNamespace(crash=OSError, capacity=lambda: 4)
    with pytest.raises(KeyboardInterrupt):
        work_through(workers, range(99), start, lambda index, _: finished.append(index))
    assert most == 4
    assert sorted(finished) == list(range(50))
