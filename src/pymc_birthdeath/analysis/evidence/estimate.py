"""The marginal likelihood of a model, from its posterior draws."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pymc import Model

from ..._support.compat import group_or_nothing
from ..._support.notices import ConvergenceWarning, without_noise
from ...trees.errors import plural
from ..draws import idata_and_model, pooled_in, posterior_of
from .bridge import Bridge, bridge
from .density import JointDensity
from .proposal import Proposal
from .symmetry import Symmetry

_FEWEST_DRAWS = 100
_FEWEST_PROPOSALS = 4000
_LARGEST_CHANGE = 1e-3
_LARGEST_R_HAT = 1.05
_LARGEST_MISFIT = 4.0

# Divergences mark a region that NUTS cannot enter. The steps for event ages move the other
# parameters too, and so carry a chain in and out of places where NUTS only stands still.
_LARGEST_DIVERGENT_SHARE = 0.01
_LARGEST_DIVERGENT_SHARE_WITH_JUMPS = 0.05

# The squared error is about 1 / (effective draws where proposal and posterior overlap). With only
# a few of those it stops growing, however wrong the estimate is.
_LARGEST_ERROR = 0.25

# The share of many trees whose evidence may be unreliable.
_MOST_LEFT_OUT = 0.1


@dataclass(frozen=True)
class Evidence:
    """What `log_evidence` returns. Printing it gives the verdict in words.

    Attributes
    ----------
    estimate : float
        The natural logarithm of the marginal likelihood.
    standard_error : float
        Its Monte Carlo error over new runs of the sampler. Infinite if there are `problems`.
    problems : tuple of str
        Why the estimate cannot be trusted, if so.
    """

    estimate: float
    standard_error: float
    problems: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __str__(self) -> str:
        if self.ok:
            return f"Log evidence {self.estimate:.3f}, standard error {self.standard_error:.2g}"
        return " ".join([f"Do not trust this log evidence ({self.estimate:.1f}).", *self.problems])


@dataclass(frozen=True)
class PooledEvidence(Evidence):
    """What `log_evidence` returns for many trees.

    The `estimate` is the mean of the trees' own log evidences, and `standard_error` its Monte Carlo
    error. It is not the evidence of the data behind the trees. Those that cannot be trusted are
    left out, and there are `problems` if that is over a tenth of them.

    Attributes
    ----------
    by_tree : pandas.DataFrame
        Each tree's `log_evidence` and `standard_error`, and any `problem`.
    """

    by_tree: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False, repr=False)

    @classmethod
    def _of(cls, each: Mapping[int, Evidence]) -> "PooledEvidence":
        rows = [(x.estimate, x.standard_error, " ".join(x.problems)) for x in each.values()]
        columns = ["log_evidence", "standard_error", "problem"]
        table = pd.DataFrame(rows, pd.Index(list(each), name="tree"), columns)
        good, bad = table[table["problem"] == ""], table["problem"][table["problem"] != ""]
        estimate = float(good["log_evidence"].mean())
        if len(bad) <= _MOST_LEFT_OUT * len(table):
            return cls(estimate, math.hypot(*good["standard_error"]) / len(good), (), table)
        counted = f"It is not reliable for {len(bad):,} of {plural(len(table), 'tree')}."
        return cls(estimate, np.inf, (counted, f"Tree {bad.index[0]}: {bad.iloc[0]}"), table)

    def __str__(self) -> str:
        values = self.by_tree.query("problem == ''")["log_evidence"]
        return super().__str__() + self.ok * (
            f". That is the mean over {len(values):,} of {plural(len(self.by_tree), 'tree')}, "
            f"whose own are {values.min():.2f} to {values.max():.2f}."
        )


def log_evidence(idata: Any, model: Model | None = None, *, random_seed: Any = None) -> Evidence:
    r"""The log marginal likelihood of a model with proper priors, by bridge sampling.

    .. math::

        Z = \int p(\text{data} \mid θ)\, p(θ)\, dθ
          = \frac{E_q[h\, p(\text{data}, θ)]}{E_\text{posterior}[h\, q(θ)]}

    The proposal q is fitted to the first half of each chain, and the second half gives the
    denominator. h is the optimal bridge of Meng and Wong (1996). The standard error allows for
    autocorrelation, but nothing can show a mode that no chain visited.

    Parameters
    ----------
    idata
        A `Fit`, or what `pm.sample` returned. A `PooledFit` gives a `PooledEvidence`.
    model : pymc.Model, optional
        The model that was sampled, if it is not a `Fit` or the one in context.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Evidence
        With `estimate`, `standard_error`, `ok` and `problems`.

    Raises
    ------
    ValueError
        If the prior is improper, or a `pm.Potential` or a transform leaves its integral unknown.
        An ``ordered`` vector with one prior for all entries is normalised for you.

    Warns
    -----
    ConvergenceWarning
        If the estimate cannot be trusted. Its standard error is then infinite.

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("anoles"), "yule")
    >>> evidence = bd.log_evidence(result)
    >>> estimate, error = evidence.estimate, evidence.standard_error
    """
    evidence: Evidence
    if pooled := pooled_in(idata, model):
        evidence = PooledEvidence._of({k: x for k, (x, _) in pooled.evidences().items()})
    else:
        draws, model = idata_and_model(idata, model)
        with without_noise():
            evidence = evidence_of(JointDensity(model), draws, np.random.default_rng(random_seed))
    if not evidence.ok:
        warnings.warn(str(evidence), ConvergenceWarning, stacklevel=2)
    return evidence


def evidence_of(density: JointDensity, idata: Any, rng: np.random.Generator) -> Evidence:
    """`log_evidence`, with a density that is compiled once for any number of samples."""
    posterior = posterior_of(idata)
    if (n_draws := posterior.sizes["draw"]) < _FEWEST_DRAWS:
        raise ValueError(
            f"The evidence needs {_FEWEST_DRAWS} draws a chain or more, not {n_draws}."
        )
    with np.errstate(all="ignore"):
        chains = density.read(posterior, rng)
        _check_draws(density, chains)
        _check_recorded_density(density, chains, idata)
        points = chains.reshape(-1, chains.shape[-1])
        symmetry = Symmetry(density, points)
        chains = symmetry.sort(points).reshape(chains.shape)
        result = _bridge(density, symmetry, chains, rng)
        problems = _sampling_problems(density, chains, idata) + _bridge_problems(result)
    return Evidence(result.estimate, np.inf if problems else result.standard_error, problems)


def _bridge(
    density: JointDensity, symmetry: Symmetry, chains: NDArray, rng: np.random.Generator
) -> Bridge:
    fitting, kept = (x.reshape(-1, x.shape[-1]) for x in np.array_split(chains, 2, axis=1))
    proposal = Proposal(fitting, rng)
    seen = fitting[:, density.discrete].round()

    def log_ratios(points: NDArray, outside: float) -> NDArray:
        # A model may use a discrete value as an index, so the bridge keeps to those seen so far.
        whole = points[:, density.discrete].round()
        inside = ((whole >= seen.min(axis=0)) & (whole <= seen.max(axis=0))).all(axis=1)
        ratios, points = np.full(len(points), outside), points[inside]
        ratios[inside] = (
            density(points) + symmetry.log_factor(points) - proposal.log_density(points)
        )
        return ratios

    at_posterior = log_ratios(kept, np.inf)
    if np.isneginf(at_posterior).any():
        raise ValueError("Some draws are impossible under this model. Are they from it?")
    at_proposal = log_ratios(proposal.draw(max(2 * len(kept), _FEWEST_PROPOSALS), rng), -np.inf)
    return bridge(at_posterior.reshape(len(chains), -1), at_proposal)


def _check_draws(density: JointDensity, chains: NDArray) -> None:
    if len(bad := np.flatnonzero(~np.isfinite(chains).all(axis=(0, 1)))):
        raise ValueError(
            f"Some draws of {density.names[bad[0]]!r} are missing, or are on or beyond a bound of "
            "its prior. Are they from this model?"
        )
    if len(stuck := np.flatnonzero(np.ptp(chains[:, : chains.shape[1] // 2], axis=(0, 1)) == 0)):
        raise ValueError(f"The sampler did not move {density.names[stuck[0]]!r}. Sample again.")


def _check_recorded_density(density: JointDensity, chains: NDArray, idata: Any) -> None:
    """nutpie records the log density of each draw, which shows any change of the model.

    PyMC's own record would not do: it is from before the other steps of a draw have had their turn.
    """
    recorded = group_or_nothing(idata, "sample_stats").get("logp")
    if recorded is not None and recorded.shape == chains.shape[:2]:
        changes = density(chains[0, :_FEWEST_DRAWS]) - recorded.values[0, :_FEWEST_DRAWS]
        if np.median(abs(changes - np.median(changes))) > _LARGEST_CHANGE:
            raise ValueError(
                "The sampler recorded other log densities than this model gives, so the draws are "
                "from another model. Pass the one that was sampled, or sample this one."
            )


def _sampling_problems(density: JointDensity, chains: NDArray, idata: Any) -> tuple[str, ...]:
    problems = []
    # Halved here as well, since ArviZ gives no R-hat for a single chain.
    halves = (
        chains
        if len(chains) > 1
        else chains[0, chains.shape[1] % 2 :].reshape(2, -1, chains.shape[2])
    )
    r_hats = np.nan_to_num([float(az.rhat(x)) for x in np.moveaxis(halves, -1, 0)], nan=np.inf)
    if r_hats.max() > _LARGEST_R_HAT:
        problems.append(
            f"The chains disagree about {density.names[r_hats.argmax()]!r} (R-hat "
            f"{r_hats.max():.2f}). Sample for longer."
        )
    statistics = group_or_nothing(idata, "sample_stats")
    share = float(statistics["diverging"].mean()) if "diverging" in statistics else 0.0
    jumps = "age_jumps" in statistics or "event_jumps" in statistics
    if share > (_LARGEST_DIVERGENT_SHARE_WITH_JUMPS if jumps else _LARGEST_DIVERGENT_SHARE):
        problems.append(f"{share:.1%} of the sampler's steps diverged. Raise target_accept.")
    return tuple(problems)


def _bridge_problems(result: Bridge) -> tuple[str, ...]:
    if not result.standard_error <= _LARGEST_ERROR:
        return (
            "The proposal overlaps the posterior too little. Take more draws, or use a model with "
            "fewer parameters.",
        )
    if abs(result.misfit) > _LARGEST_MISFIT:
        return (
            f"The draws do not follow this model's posterior ({abs(result.misfit):.0f} standard "
            "errors off). They are from another model, or the sampler failed.",
        )
    return ()
