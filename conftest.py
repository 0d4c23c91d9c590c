"""The names that docstring examples take for granted, and the setting that examples run in."""

import gc
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest


def pytest_configure() -> None:
    """Most tests build graphs, and noting where each tensor was made is much of that work."""
    flags = os.environ.get("PYTENSOR_FLAGS")
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, ["traceback__limit=0", flags]))


def pytest_collection_finish() -> None:
    """The collector would otherwise walk through every imported module, again and again."""
    gc.freeze()
    gc.set_threshold(100_000)


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    """The docstrings' examples are slow tests, as those of the manual are."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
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
