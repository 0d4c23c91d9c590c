"""The draws of a model's processes, from which a fit is analysed without the model's code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._support.compat import as_inference_data
from .._support.notices import without_input_warnings
from ..analysis.draws import free_draws
from ..distributions.terms import observed_trees
from ..likelihood.kinds import likelihood_from
from ..likelihood.term import Term
from ..process.core import process_from
from ..process.evaluation import numpy_function
from ..process.plain import plain_process
from ..sampling.draw_function import DrawFunction
from .samplers import dataset

# A process with no unknown still needs a variable to count its draws by.
_COUNTER = "index"


@dataclass(frozen=True, eq=False)
class StoredProcesses:
    """The trees of a model and their processes, as data.

    Attributes
    ----------
    layout
        Plain data: each process as from `plain_process`, and each tree with its process's place.
    arrays
        What those name. An array that differs between draws has them as its first dimensions.
    trees
        For each entry of the layout's trees, those that it was given. Format 2 has none.
    """

    layout: dict[str, Any]
    arrays: xr.Dataset
    trees: Sequence[Sequence[Any]] = ()

    @classmethod
    def of(cls, model: pm.Model, posterior: xr.Dataset) -> "StoredProcesses":
        layout, tensors = layout_of(terms := observed_trees(model))
        free = set(model.free_RVs)
        varying = {
            k: x for k, x in tensors.items() if free.intersection(ancestors([x], model.basic_RVs))
        }
        fixed = {name: x for name, x in tensors.items() if name not in varying}
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        found = DrawFunction(model, list(varying.values()))(free_draws(model, posterior))
        drawn = {k: x.reshape(*shape, *x.shape[1:]) for k, x in zip(varying, found, strict=True)}
        drawn[_COUNTER] = np.arange(np.prod(shape), dtype=float).reshape(shape)
        given = model.replace_rvs_by_values(list(fixed.values()))  # Some may have been observed.
        constants = dict(zip(fixed, numpy_function([], given)(), strict=True))
        bare = pm.Model(model=None)
        arrays = xr.merge([dataset(drawn, bare), dataset(constants, bare, ())])
        arrays = arrays.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
        return cls(layout, arrays, [term.trees for term in terms])

    def thinned(self, step: int) -> "StoredProcesses":
        return replace(self, arrays=self.arrays.thin(draw=step))

    def draws_like(self, posterior: xr.Dataset) -> Any:
        """The draws of the `stand_in`, for the same chains and draws as the posterior."""
        arrays = self.arrays.sel(chain=posterior["chain"], draw=posterior["draw"])
        return as_inference_data(xr.DataTree.from_dict({"posterior": arrays}))

    @cached_property
    def stand_in(self) -> tuple[pm.Model, list[Term]]:
        """A model with a flat variable for each array of draws, and the trees' terms in it."""
        with without_input_warnings(), pm.Model(model=None) as model:
            values: dict[Any, Any] = {
                name: pm.Flat(str(name), shape=x.shape[2:]) if "draw" in x.dims else x.values
                for name, x in self.arrays.items()
            }
            plain = self.layout["processes"]
            processes = [process_from(x, values.__getitem__) for x in plain]
        terms = []
        for tree, given in zip(self.layout["trees"], self.trees or repeat(()), strict=False):
            origin, ages = (pt.as_tensor(values[tree[x]]) for x in ("origin_age", "ages"))
            process, likelihood = processes[tree["process"]], likelihood_from(tree["density"])
            terms.append(Term(tree["name"], process, likelihood, origin, ages, given))
        return model, terms

    def __getstate__(self) -> dict[str, Any]:
        return {"layout": self.layout, "arrays": self.arrays, "trees": self.trees}


def layout_of(trees: Sequence[Term]) -> tuple[dict[str, Any], dict[str, TensorVariable]]:
    """`StoredProcesses.layout`, and the tensor of each array."""
    tensors: dict[str, TensorVariable] = {}

    def keep(name: str, tensor: TensorVariable | NDArray) -> str:
        tensors[name := f"{name}_{len(tensors)}"] = pt.as_tensor(tensor).astype("float64")
        return name

    processes, plain_trees = list(dict.fromkeys(tree.process for tree in trees)), []
    for tree in trees:
        plain_trees.append(
            {
                "name": tree.name,
                "process": processes.index(tree.process),
                "ages": keep("node_ages", tree.values),
                "origin_age": keep("origin_age", tree.origin_age),
                "density": tree.likelihood.plain,
            }
        )
    oldest = (
        pt.stack([x.origin_age.max() for x in trees if x.process is process]).max()
        for process in processes
    )
    plain = [plain_process(*pair, keep) for pair in zip(processes, oldest, strict=True)]
    return {"processes": plain, "trees": plain_trees}, tensors
