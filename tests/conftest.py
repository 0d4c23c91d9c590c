import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_trees():
    """The folder of published trees, which are not ours to distribute."""
    default = Path(__file__).parents[2] / "shared" / "trees"
    folder = Path(os.environ.get("BIRTHDEATH_TREES", default))
    if not folder.is_dir():
        pytest.skip(f"no published trees in {folder}; set BIRTHDEATH_TREES to their folder")
    return folder


@pytest.fixture(scope="session")
def fossil_trees(real_trees):
    """Likewise, for those with fossils."""
    if not (folder := real_trees.parent / "fossil-trees").is_dir():
        pytest.skip(f"no published trees with fossils in {folder}")
    return folder


@pytest.fixture(autouse=True)
def _interruptible():
    """A shell starts background jobs with interrupts ignored, and some tests here send one."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def draw_prior():
    from stand_ins import prior_as_posterior  # The readers' tests do without PyMC.

    return prior_as_posterior


@pytest.fixture
def mock_sampler(monkeypatch):
    """The list of the models that `fit` has been asked to sample, and has not."""
    from stand_ins import mock_sampler

    return mock_sampler(monkeypatch)
