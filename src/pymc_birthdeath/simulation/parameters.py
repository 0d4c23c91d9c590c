"""Simulated trees, with the parameters that were drawn for them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..process.core import Process
from ..process.parameters import is_random

if TYPE_CHECKING:
    import pandas as pd


class SimulatedTrees(list):
    """What `simulate` returns: a list of trees that also has their `parameters`."""

    def __init__(
        self, trees: Iterable[Any] = (), drawn: Mapping[str, NDArray] | None = None
    ) -> None:
        super().__init__(trees)
        self._drawn, self._number = dict(drawn or {}), len(self)

    @property
    def parameters(self) -> "pd.DataFrame":
        """A row for each `tree` as it was simulated, and a column for each value that was drawn.

        A variable of a model has its name, and a nameless prior that of its part of the process.
        """
        import pandas as pd  # Simulating does without it.

        columns = {
            f"{name}{list(index) if index else ''}": np.resize(x[:, *index], self._number)
            for name, x in self._drawn.items()
            for index in np.ndindex(x.shape[1:])
        }
        return pd.DataFrame(columns, pd.RangeIndex(self._number, name="tree"))


def random_parameters(
    process: Process, tensors: Sequence[TensorVariable], origin: TensorVariable
) -> dict[str, TensorVariable]:
    """Find the named variables below some tensors, and name the parts that have other priors."""
    if not is_random(tensors):
        return {}
    below = [x for x in ancestors(tensors) if isinstance(x, TensorVariable) and x.name]
    named = {str(x.name): x for x in below if is_random([x])}
    parts = {"origin_age": origin, "sampling": process.sampling}
    for name, holder in {**process.rates, "mass_extinction": process.mass_extinctions}.items():
        for key, value in vars(holder).items() if holder is not None else ():
            if not key.startswith("_"):
                parts[name if key in ("value", "values") else f"{name}_{key}"] = value
    tensors_of = {k: x for k, x in parts.items() if isinstance(x, TensorVariable)}
    unnamed = {k: x for k, x in tensors_of.items() if is_random([x], list(named.values()))}
    return dict(sorted((unnamed | named).items()))
