"""The terms of a model's log prior and log likelihood at its draws, as ArviZ takes them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import Sum
from xarray.backends import BackendArray
from xarray.core import indexing

from ..distributions.terms import count_values, potential_terms
from ..distributions.tree import TreeVariable
from ..process.recorded import record_of
from ..sampling.draw_function import DrawFunction
from ..sampling.structure import Structure
from .draws import free_draws
from .process_draws import ProcessDraws

# The attribute of a group that follows from the others, and is neither saved nor pickled.
DERIVED = "birthdeath_by_node"

# The attribute of `other_terms` that names the trees whose densities are a part of them.
INCLUDES = "includes"


def log_prior(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """The log density of each free variable, and the sum of each potential that holds no tree."""
    potentials = Structure(model).prior_potentials if model.potentials else []
    terms = [*(pm.logp(x, x) for x in model.free_RVs), *(x.sum() for x in potentials)]
    found = DrawFunction(model, terms)(free_draws(model, posterior))
    arrays = {}
    for variable, values in zip([*model.free_RVs, *potentials], found, strict=True):
        like = posterior.get(variable.name)
        own = () if like is None else like.transpose("chain", "draw", ...).dims[2:]
        dims = "chain", "draw", *own[: values.ndim - 1]
        arrays[variable.name] = dims, values.reshape([posterior.sizes[x] for x in dims])
    used = {dim for dims, _ in arrays.values() for dim in dims}
    return xr.Dataset(arrays, {dim: posterior[dim] for dim in used if dim in posterior.coords})


def other_terms(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset | None:
    """The terms of the log likelihood that are not simply a tree's density, if there are any.

    They are those of other observations, and of potentials that weight or mix densities.
    """
    observed = [x for x in model.observed_RVs if not isinstance(x.owner.op, TreeVariable)]
    likelihood = Structure(model).likelihood
    mixed = [x for x in model.potentials if x in likelihood and not _is_one_density(x)]
    if not observed + mixed:
        return None
    terms = [*(pm.logp(x, model.rvs_to_values[x]) for x in observed), *(x.sum() for x in mixed)]
    found = DrawFunction(model, terms)(free_draws(model, posterior), count_values(model))
    columns = [x.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1) for x in found]
    names = np.repeat([x.name for x in observed + mixed], [x.shape[2] for x in columns])
    included = [tree.name for tree in potential_terms(model, mixed)]
    return xr.Dataset(
        {"terms": (("chain", "draw", "term"), np.concatenate(columns, axis=2))},
        {"chain": posterior["chain"], "draw": posterior["draw"], "source": ("term", names)},
        {INCLUDES: "\n".join(included)},
    )


def whole_tree(drawn: ProcessDraws) -> NDArray:
    """The log density of a tree by draw, in one column."""
    [term] = drawn.terms
    function = DrawFunction(drawn.model, [term.log_density()])
    [found] = function(drawn.draws, 1 if term.likelihood.compress else term.size)
    return drawn.pick(found, 0)[:, None]


def lazy_terms(
    compute: Callable[[], NDArray], posterior: xr.Dataset, name: str, labels: Sequence[str]
) -> xr.Dataset:
    """A group of one variable, whose values by draw are computed only when they are first read."""
    array = _Terms(compute, (posterior.sizes["chain"], posterior.sizes["draw"], len(labels)))
    lazy = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(array))
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "node": range(len(labels))}
    variable = xr.Variable(list(coords), lazy)
    return xr.Dataset({name: variable}, coords | {"term": ("node", list(labels))}, {DERIVED: 1})


class _Terms(BackendArray):
    def __init__(self, compute: Callable[[], NDArray], shape: tuple[int, int, int]) -> None:
        self._compute, self.shape, self.dtype = compute, shape, np.dtype(float)
        self._values: NDArray | None = None

    def __getitem__(self, key: Any) -> NDArray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._all().__getitem__)

    def __deepcopy__(self, _: Any) -> "_Terms":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has the values, and not the model."""
        return {"shape": self.shape, "dtype": self.dtype, "_values": self._all()}

    def _all(self) -> NDArray:
        if self._values is None:
            self._values = self._compute().reshape(self.shape)
        return self._values


def _is_one_density(potential: TensorVariable) -> bool:
    while potential.owner is not None and isinstance(potential.owner.op, Sum):
        [potential] = potential.owner.inputs
    return record_of(potential) is not None
