"""`fit`: from a tree to a checked posterior in one call."""

import os
import secrets
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..notices import without_noise
from ..process.conditions import Condition, Start
from ..process.parameters import PROBABILITY, as_parameter, known_value
from ..process.sampling import CladeSampling, Scheme
from ..trees import CladeCounts, Covariate, DatedTree, TreeWarning, read_covariate, read_tree
from .convergence import ConvergenceWarning
from .result import Fit
from .settings import EventAge, Settings, event_ages
from .single import fit_one


def fit(
    tree: Any,
    model: str = "constant",
    *,
    sampling: float | Scheme | CladeCounts = 1,
    start: Start = "crown",
    condition: Condition = "survival",
    shifts: int | None = None,
    covariate: Any = None,
    mass_extinctions: EventAge | Sequence[EventAge] | None = None,
    epochs: int | None = None,
    slab: float | None = None,
    background: str | None = None,
    expected_events: float | None = None,
    survival_prior: tuple[float, float] | None = None,
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float | None = None,
    random_seed: int | None = None,
    compress: bool = True,
    progressbar: bool = True,
) -> Fit:
    """Sample the posterior of a ready-made model, and check it.

    With N living species and origin T, let r = ln(N) / T. Speciation rates have a log-normal prior
    with median r, and the extinction rate one with median r / 2, both with sigma 2. Results
    therefore do not depend on the time unit. For priors of your own, use `ReconstructedTree`.

    If `check_accuracy` finds a numerical error at the draws, the model is sampled again without it.

    Parameters
    ----------
    tree : DatedTree, or anything that `read_tree` takes
    model : str
        - "constant", or "yule" for no extinction.
        - "exponential", "shifts" or "covariate": extinction is constant, and speciation changes
          exponentially, shifts at unknown ages, or follows a covariate.
        - "horseshoe" or "random-walk": both rates follow that prior of `priors`.
        - "rate-shifts" or "mass-extinctions": a scan for an unknown number of such events.
    sampling : float, DiversifiedSampling, CladeSampling or the result of `read_clade_counts`
        The share of living species in the tree, or another sampling scheme.
    start : {"crown", "stem"}
    condition : {"survival", "tips", "none"}
        As in `BirthDeath.log_density`.
    shifts : int, optional
        The number of shifts of the model "shifts"; 1 by default.
    covariate : Covariate, or anything that `read_covariate` takes, optional
        For the model "covariate".
    mass_extinctions : float, "unknown", or a list of these, optional
        Add a mass extinction, with uniform survival, at each of these ages.
    epochs, slab : optional
        As in `priors.horseshoe`, for that prior and the random walk; 20 and 2 by default.
    background : {"constant", "shifts", "horseshoe"}, optional
        What the rates of the model "mass-extinctions" do. With "shifts" it is CoMET's model.
    expected_events : float, optional
        The prior mean of the number of each kind of event in a scan; 2 by default.
    survival_prior : (a, b), optional
        The beta prior on surviving each mass extinction of a scan; (5, 95) by default.
    draws, tune, chains, target_accept
        As in `pm.sample`. The last is 0.95 by default for a horseshoe or random walk, else 0.9.
    random_seed : int, optional
        By default one is chosen, and recorded with the fit.
    compress : bool
        As in `ReconstructedTree`.
    progressbar : bool

    Warns
    -----
    ConvergenceWarning
        With what went wrong and what to do.

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("anoles"), "exponential")  # doctest: +SKIP
    >>> result.summary()  # doctest: +SKIP
    """
    source = Path(tree).name if _is_file(tree) else None
    with warnings.catch_warnings(record=True) as caught, without_noise():
        warnings.simplefilter("always", TreeWarning)
        tree = read_tree(tree)
        if not isinstance(covariate, Covariate | None):
            covariate = read_covariate(covariate)
        settings = Settings(
            model=model,
            sampling=_plain_sampling(sampling, tree),
            start=start,
            condition=condition,
            shifts=shifts,
            covariate=covariate,
            mass_extinctions=event_ages(mass_extinctions),
            epochs=epochs,
            slab=slab,
            background=background,
            expected_events=expected_events,
            survival_prior=survival_prior,
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            random_seed=secrets.randbelow(2**31) if random_seed is None else random_seed,
            compress=bool(compress),
        )
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    notes = [str(warning.message) for warning in caught if warning.category is TreeWarning]

    result = fit_one(tree, settings, source=source, notes=notes, progressbar=progressbar)
    for verdict in result.convergence, result.accuracy:
        if not verdict.ok:
            warnings.warn(str(verdict), ConvergenceWarning, stacklevel=2)
    return result


def _plain_sampling(sampling: Any, tree: DatedTree) -> float | Scheme:
    if isinstance(sampling, CladeCounts):
        return CladeSampling(*sampling.resolve(tree))
    if isinstance(sampling, Scheme):
        return sampling
    known = known_value(as_parameter(sampling, "sampling", PROBABILITY))
    if known is None or known.ndim:
        raise ValueError(f"fit needs one number for sampling, not {sampling!r}.")
    return float(known)


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isfile(source)
