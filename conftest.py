"""The names that docstring examples take for granted, and the setting that examples run in."""

import gc
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest


def pytest_addoption(parser: pytest.Parser) -> None:
    """`.ci/run` shares out the slow tests by the beginnings of their ids."""
    parser.addoption("--except", action="append", default=[], help="leave out these tests")
    parser.addoption("--always", action="append", default=[], help="but not these")


def pytest_configure() -> None:
    """Spare the tests two costs: noting where each tensor was made, and optimising C code."""
    flags = "traceback__limit=0", "gcc__cxxflags=-O0", os.environ.get("PYTENSOR_FLAGS")
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))


def pytest_collection_finish() -> None:
    """The collector would otherwise walk through every imported module, again and again."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Apply `long_cases`. Long tests are also slow ones, and so are the docstrings' examples."""
    left, kept = (tuple(config.getoption(name)) for name in ("--except", "--always"))
    items[:] = [x for x in items if x.nodeid.startswith(kept) or not x.nodeid.startswith(left)]
    items.sort(key=lambda item: item.get_closest_marker("last") is not None)
    for item in items:
        cases = item.get_closest_marker("long_cases")
        if cases and any(words in item.name.partition("[")[2] for words in cases.args):
            item.add_marker(pytest.mark.long)
        if isinstance(item, pytest.DoctestItem) or item.get_closest_marker("long"):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def cheap_examples(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
    """An empty folder, no compiling, and draws from the prior in place of every sampler's."""
    import example_setting
    import matplotlib.pyplot as plt
    import pytensor

    from pymc_birthdeath import ConvergenceWarning

    monkeypatch.chdir(tmp_path)
    example_setting.mock_samplers(monkeypatch)
    with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _doctest_names(request: pytest.FixtureRequest, doctest_namespace: dict[str, Any]) -> None:
    if not isinstance(request.node, pytest.DoctestItem):
        return
    import example_setting
    import pymc

    import pymc_birthdeath

    request.getfixturevalue("cheap_examples")
    doctest_namespace.update(bd=pymc_birthdeath, pm=pymc)
    if "idata" not in doctest_namespace and "idata" in request.node.dtest.docstring:
        doctest_namespace.update(example_setting.readme_model())
