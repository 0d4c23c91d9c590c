"""The log likelihood of each node of a tree, for leave-one-out cross-validation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pymc import Model
from pytensor.tensor import TensorVariable
from xarray.backends import BackendArray
from xarray.core import indexing

from ..compat import with_log_likelihood
from ..process.sampling import Scheme
from ..process.timeline import Place
from .draws import idata_and_model, posterior_of
from .process_draws import ProcessDraws, at_ages

# The attribute that tells this log likelihood from one that PyMC has computed.
BY_NODE = "birthdeath_by_node"


def node_log_likelihood(
    idata: Any, model: Model | None = None, *, var_name: str | None = None
) -> Any:
    r"""The draws with a log likelihood for each node of a tree, as `az.loo` takes them.

    Given the origin T and the number of tips, the ages of the nodes below the origin are
    independent, each with the density of `BirthDeath.node_age_density`. So leaving a node out asks
    how well its age is predicted from the other ages and the number of tips. A `Fit` of one tree
    has this in its `idata` already, unless it would have more than 100 million values.

    Parameters
    ----------
    idata, model, var_name
        As in `predictive_check`.

    Returns
    -------
    The container that `pm.sample` returns
        A copy whose group `log_likelihood` has the dimension `node`, youngest first.

    Raises
    ------
    ValueError
        Under diversified or clade sampling, and with fossils, where a node cannot be left out.

    Examples
    --------
    >>> draws = bd.node_log_likelihood(idata, model)
    >>> draws.log_likelihood.sizes["node"]
    80
    """
    drawn = ProcessDraws.of_posterior(idata, model, var_name, one_tree=True)
    if drawn.has_fossils:
        raise ValueError(
            "A node cannot be left out of a tree with fossils: their ages are not independent, "
            "since every fossil needs a lineage that is older. Compare models with bd.compare."
        )
    if isinstance(drawn.process.sampling, Scheme):
        raise ValueError(
            "A node cannot be left out under diversified or clade sampling: which nodes the tree "
            "has, and where its missing species lie, then depend on the nodes' own ages."
        )
    draws = idata.idata if hasattr(idata, "idata") else idata_and_model(idata, model)[0]
    name = var_name or drawn.variables[0].name
    return with_log_likelihood(
        draws, by_node(lambda: drawn, posterior_of(draws), name, len(_nodes(drawn)))
    )


def by_node(
    process: Callable[[], ProcessDraws], posterior: xr.Dataset, name: str, n_nodes: int
) -> xr.Dataset:
    """The group, whose `process` is asked for only when its values are first read."""
    array = _Terms(process, (posterior.sizes["chain"], posterior.sizes["draw"], n_nodes))
    lazy = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(array))
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], "node": range(array.shape[2])}
    return xr.Dataset({name: xr.Variable(list(coords), lazy)}, coords, {BY_NODE: 1})


class _Terms(BackendArray):
    def __init__(self, process: Callable[[], ProcessDraws], shape: tuple[int, int, int]) -> None:
        self._process, self.shape, self.dtype = process, shape, np.dtype(float)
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
            drawn = self._process()
            timeline = drawn.timeline()
            [terms] = at_ages(timeline, _nodes(drawn), _log_rate_of_nodes)
            terms -= at_ages(timeline, drawn.origin_ages[:, None], _log_g)[0]
            self._values = terms.reshape(self.shape)
        return self._values


def _nodes(drawn: ProcessDraws) -> NDArray:
    return drawn.variables[0].owner.op.options.density.below_origin(drawn.tree().ages)


def _log_rate_of_nodes(place: Place) -> list[TensorVariable]:
    return [place.log_speciation + place.log_single]


def _log_g(place: Place) -> list[TensorVariable]:
    return [place.log_g]
