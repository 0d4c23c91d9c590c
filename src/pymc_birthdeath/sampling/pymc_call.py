"""What the running call of `pm.sample` was given, which PyMC does not tell a step method.

This is the one module that reads PyMC's stack frames. Where they are not as expected it finds
nothing, and `EventStep` says so and does without.
"""

import inspect
from typing import Any, NamedTuple

from pymc import Model
from pytensor.tensor import TensorVariable

_MODULE = "pymc.sampling.mcmc"


class StepRequest(NamedTuple):
    """A model whose variables need steps, but for the value variables that are `assigned` one.

    `external_sampler` is any `nuts_sampler` other than PyMC's own.
    """

    model: Model
    assigned: set[TensorVariable]
    external_sampler: str | None


def step_request() -> StepRequest | None:
    """The request that PyMC is asking the step methods about, unless it cannot be seen."""
    assigning = _locals_of("assign_step_methods")
    if not {"model", "assigned_vars"} <= assigning.keys():
        return None
    sampler = _locals_of("sample").get("nuts_sampler")
    external = None if sampler == "pymc" else sampler
    return StepRequest(assigning["model"], assigning["assigned_vars"], external)


def _locals_of(function: str) -> dict[str, Any]:
    """The variables of the call of that function of PyMC which has led here, if there is one."""
    frame, wanted = inspect.currentframe(), (_MODULE, function)
    while frame is not None and (frame.f_globals.get("__name__"), frame.f_code.co_name) != wanted:
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)
