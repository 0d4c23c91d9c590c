"""The names that docstring examples take for granted."""

from collections.abc import Iterator
from typing import Any

import pytest


@pytest.fixture(autouse=True)
def _doctest_names(
    request: pytest.FixtureRequest, doctest_namespace: dict[str, Any]
) -> Iterator[None]:
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    import pymc
    import pytensor

    import pymc_birthdeath

    doctest_namespace.update(bd=pymc_birthdeath, pm=pymc)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
