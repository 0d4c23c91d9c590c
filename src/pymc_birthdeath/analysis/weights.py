"""Importance weights from a model with gradual events to the same model with abrupt ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from scipy.special import softmax

from .._support.compat import smooth_weights
from ..distributions.terms import count_values, variable_terms
from ..sampling.draw_function import DrawFunction
from .draws import free_draws, idata_and_model, posterior_of

_LARGEST_PARETO_K = 0.7
_SMALLEST_EFFICIENCY = 0.1


@dataclass(frozen=True, eq=False)
class AbruptWeights:
    """What `abrupt_weights` returns. Printing it gives the verdict in words.

    Attributes
    ----------
    weights : xarray.DataArray
        By chain and draw, Pareto-smoothed and summing to 1: ``posterior.weighted(weights)``.
    pareto_k : float
        The shape of the weights' tail. Above 0.7 a few draws decide every estimate.
    efficiency : float
        The share of the effective sample size that weighting leaves.
    """

    weights: xr.DataArray
    pareto_k: float
    efficiency: float

    @property
    def ok(self) -> bool:
        """Whether k is at most 0.7 and the efficiency at least 0.1."""
        return self.pareto_k <= _LARGEST_PARETO_K and self.efficiency >= _SMALLEST_EFFICIENCY

    def __str__(self) -> str:
        figures = f"Pareto k {self.pareto_k:.2f}, efficiency {self.efficiency:.2f}"
        if self.ok:
            return f"The weights are reliable ({figures}), provided that the chains converged."
        return (
            f"Do not trust these weights ({figures}): the gradual and abrupt posteriors differ too "
            "much. Shorten the durations, or leave them out and call a plain pm.sample()."
        )


def abrupt_weights(idata: Any, model: Model | None = None) -> AbruptWeights:
    r"""Weights that turn the draws of a model with durations into draws of the abrupt model.

    .. math:: w(θ) ∝ p_\text{abrupt}(\text{tree} \mid θ) / p_\text{gradual}(\text{tree} \mid θ)

    They cannot restore a mode that the chains never visited.

    Parameters
    ----------
    idata
        What `pm.sample` returned, or a `Fit`.
    model : pymc.Model, optional
        The model that was sampled, if not the one in context.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> with pm.Model() as model:
    ...     age = pm.Uniform("age", 0, 6)
    ...     speciation = bd.Piecewise([0.1, 0.8], shift_ages=[age], duration=0.2)
    ...     ages = bd.ReconstructedTree("tree", bd.BirthDeath(speciation), observed=tree)
    ...     idata = pm.sample(initvals={"age": 1.0}, init="adapt_diag")
    >>> result = bd.abrupt_weights(idata, model)
    >>> interval = idata.posterior["age"].weighted(result.weights).quantile([0.05, 0.95])
    """
    idata, model = idata_and_model(idata, model)
    log_ratios = [
        (term.expression(term.process.abrupt()) - term.log_density()).sum()
        for term in variable_terms(model)
        if term.process.is_gradual
    ]
    if not log_ratios:
        raise ValueError("No shift or mass extinction in this model has a duration.")
    posterior = posterior_of(idata)
    draws = free_draws(model, posterior)
    [log_ratio] = DrawFunction(model, [sum(log_ratios)])(draws, count_values(model))
    if not np.isfinite(log_ratio).any():
        raise ValueError("The tree is impossible under the abrupt model at every draw.")

    raw = softmax(log_ratio)
    smoothed, pareto_k = np.log(raw.clip(1e-300)), -np.inf
    if np.ptp(smoothed) > 1e-6:  # Equal weights have no tail to fit.
        smoothed, pareto_k = smooth_weights(smoothed)
    axes = {name: posterior[name] for name in ("chain", "draw")}
    weights = softmax(smoothed).reshape(posterior.sizes["chain"], -1)
    efficiency = float(1 / (len(raw) * (raw**2).sum()))
    return AbruptWeights(xr.DataArray(weights, axes, list(axes), "weight"), pareto_k, efficiency)
