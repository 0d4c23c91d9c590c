"""`fit`: from one tree or many to a checked posterior in one call."""

import os
import secrets
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .analysis.convergence import ConvergenceWarning
from .many.plan import Job
from .many.result import PooledFit
from .many.run import fit_many
from .notices import without_noise
from .process.conditions import Condition, Start
from .process.parameters import whole_number
from .process.sampling import Scheme
from .readers import read_covariate
from .readers.selection import Selection
from .ready_made.plain_settings import sampling_of
from .ready_made.run import fit_one
from .ready_made.settings import EventAge, Settings, event_ages
from .results import Fit
from .trees import CladeCounts, Covariate, TreeWarning


def fit(
    tree: Any,
    model: str = "constant",
    *,
    sampling: float | Scheme | CladeCounts | Sequence[float | Scheme | CladeCounts] = 1,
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
    burn_in: float = 0,
    thin: int = 1,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: Any = None,
) -> Fit | PooledFit:
    """Sample the posterior of a ready-made model, and check it, for one tree or for many.

    With N living species and origin T, let r = ln(N) / T. Speciation rates have a log-normal prior
    with median r, and the extinction rate one with median r / 2, both with sigma 2. Results
    therefore do not depend on the time unit. For priors of your own, use `ReconstructedTree`.

    If `check_accuracy` finds a numerical error at the draws, the model is sampled again without it.

    Parameters
    ----------
    tree : anything that `read_tree` takes, a TreeSample, or a list of trees or of their files
        Every tree of a sample, a list or a file of several is fitted, and the results are pooled.
        To fit just one of a file's trees, give ``read_tree(file, index=...)``.
    model : str
        - "constant", or "yule" for no extinction.
        - "exponential", "shifts" or "covariate": extinction is constant, and speciation changes
          exponentially, shifts at unknown ages, or follows a covariate.
        - "horseshoe" or "random-walk": both rates follow that prior of `priors`.
        - "rate-shifts" or "mass-extinctions": a scan for an unknown number of such events.
    sampling : float, DiversifiedSampling, CladeSampling or the result of `read_clade_counts`
        The share of living species in the tree, or another sampling scheme. For many trees it may
        be a list, with one of these for each tree that is fitted.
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
        Unknown ages with constant or shifting rates are sampled by parallel tempering, which has no
        `target_accept`, and spaces its draws as far apart as they need.
    random_seed : int, optional
        By default one is chosen, and recorded with the fit. With many trees, each tree's seed
        follows from this one and the tree's index.
    compress : bool
        As in `ReconstructedTree`.
    progressbar : bool
    burn_in, thin
        For many trees: as in `read_trees`.
    out : path, optional
        For many trees: a folder that gets each tree's result as it finishes, and at the end the
        tables and the report. The same call again resumes the run; a different one is refused.
    workers : int, optional
        For many trees: the number of processes to start on this machine, by default one for each
        core. With 0 they are fitted in this process, which then compiles only once for all calls.
    client : dask.distributed.Client or str, optional
        For many trees: fit them on this cluster, or that of the scheduler at this address.

    Returns
    -------
    Fit or PooledFit
        The first for one tree, and the second for many.

    Warns
    -----
    ConvergenceWarning
        With what went wrong and what to do.
    TreeWarning
        If some of many trees could not be fitted. The others are pooled.

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("anoles"), "exponential")
    >>> list(result.summary().index)
    ['speciation', 'slope', 'extinction']
    >>> pooled = bd.fit(bd.example_trees(), "yule", burn_in=10, thin=5, workers=0)
    >>> pooled.trees.index.tolist()
    [10, 15]
    """
    with warnings.catch_warnings(record=True) as caught, without_noise():
        warnings.simplefilter("always", TreeWarning)
        trees = Selection.of(tree)
        if trees.many:
            trees = trees.thinned(burn_in, thin)
            _check_for_many(out, workers, client)
        else:
            _check_for_one(burn_in, thin, out, workers, client)
            tree = trees.only_tree()
        if not isinstance(covariate, Covariate | None):
            covariate = read_covariate(covariate)
        settings = Settings(
            model=model,
            sampling=1.0 if trees.many else sampling_of(tree, sampling),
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
        if trees.many:
            job = Job(trees, settings, sampling)
            plan = job.plan()
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    notes = [str(warning.message) for warning in caught if warning.category is TreeWarning]

    if trees.many:
        pooled = fit_many(
            job,
            replace(plan, notes=notes),
            any_seed=random_seed is None,
            out=None if out is None else Path(out),
            workers=workers,
            client=client,
            progressbar=progressbar,
        )
        if failures := pooled._failures():
            warnings.warn(failures, TreeWarning, stacklevel=2)
        if not pooled.convergence.ok:
            warnings.warn(str(pooled.convergence), ConvergenceWarning, stacklevel=2)
        return pooled

    result = fit_one(tree, settings, source=trees.file_name, notes=notes, progressbar=progressbar)
    for verdict in result.convergence, result.accuracy:
        if not verdict.ok:
            warnings.warn(str(verdict), ConvergenceWarning, stacklevel=2)
    return result


def _check_for_one(burn_in: float, thin: int, out: Any, workers: Any, client: Any) -> None:
    if out is not None:
        raise ValueError("out is for many trees. Save the fit of one with fit(...).save(folder).")
    given = {
        "burn_in": burn_in != 0,
        "thin": thin != 1,
        "workers": workers is not None,
        "client": client is not None,
    }
    if any(given.values()):
        name = next(name for name in given if given[name])
        raise ValueError(f"{name} is for many trees, and this is one tree. Leave it out.")


def _check_for_many(out: Any, workers: Any, client: Any) -> None:
    if workers is not None:
        whole_number(workers, "workers", 0)
        if client is not None:
            raise ValueError(
                "workers counts processes on this machine, and a client brings its own. Give only "
                "one of them."
            )
    if out is not None:
        from .storage import check_writable

        check_writable(Path(out), many=True)
