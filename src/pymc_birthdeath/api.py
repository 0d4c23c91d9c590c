"""The entry points: from one tree or many to a checked posterior, and back from a saved one."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from pymc import Model, modelcontext

from . import storage
from ._support.interrupts import Interrupted
from ._support.notices import ConvergenceWarning, FailedTreesWarning, noting_warnings, without_noise
from .fitting.own import OwnModel, fit_own
from .fitting.record import FitRecord
from .fitting.run import Run, some_seed
from .geology.scale import TimeScale, resolve_names
from .geology.units import TimeUnit
from .likelihood.origin import as_fitted, origin_of
from .limits import check_sizes, within_limit
from .many.models import OwnRunModel, ReadyRunModel
from .many.plan import Job, Plan
from .many.run import fit_many
from .process.conditions import USUAL, Condition, Start
from .process.parameters import whole_number
from .readers.selection import Selection
from .ready_made.clades import checked_clades
from .ready_made.covariates import read_covariates
from .ready_made.fitting import fit_one
from .ready_made.model import ReadyModel
from .ready_made.plain_settings import sampling_of
from .ready_made.replacements import Replacement, replacements
from .ready_made.settings import Settings, event_ages, has_fossils
from .results import Fit, PooledFit
from .trees import TreeError, TreeWarning

# The arguments of `fit` that are no settings of its model.
_OF_A_CALL = "burn_in", "thin", "out", "workers", "client", "progressbar", "cores"


def fit(
    tree: Any,
    model: str | Callable[[Any], Model] = "constant",
    *,
    sampling: Any = 1,
    start: Start = "crown",
    condition: Condition = USUAL,
    shifts: int | float | str | Sequence[float | str] | None = None,
    covariate: Any = None,
    affects: str | Sequence[str] | None = None,
    mass_extinctions: float | str | Sequence[float | str] | None = None,
    epochs: int | None = None,
    slab: float | None = None,
    background: str | None = None,
    expected_events: float | None = None,
    survival_prior: tuple[float, float] | None = None,
    priors: Mapping[str, Any] | None = None,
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
    removal: float | None = None,
    time_unit: TimeUnit | None = None,
    cores: int | None = None,
    clades: Any = None,
    clades_at: Literal["stem", "crown", "unknown"] | None = None,
) -> Fit | PooledFit:
    """Sample the posterior of a ready-made model, or of your own, for one tree or for many.

    With N living species and origin T, let r = ln(N) / T. Speciation rates have a log-normal prior
    with median r, and the extinction rate one with median r / 2, both with sigma 2. Results
    therefore do not depend on the time unit. `priors` replaces any of them.

    For a `FossilTree`, N includes the fossil tips, and every model has a `fossilization` rate too.
    Its prior median is one more than the number of fossils, over the length of all branches. It
    is constant, except in the models in which both other rates change.

    If `check_accuracy` finds a numerical error at the draws, the model is sampled again without it.
    Ctrl-C after the warm-up gives one tree's draws so far, with a verdict that fails.

    Parameters
    ----------
    tree : anything that `read_tree` takes, a Cladogram, a TreeSample, or a list of trees or files
        Every tree of a sample, a list or a file of several is fitted, and the results are pooled.
        To fit just one of a file's trees, give ``read_tree(file, index=...)``. For trees with
        fossils, give what `read_tree` or `read_trees` returns with ``fossils=True``. A list of
        cladograms, as from `read_cladograms`, is pooled too.
    model : str or callable
        - "constant", or "yule" for no extinction.
        - "exponential" or "shifts": extinction is constant, and speciation changes exponentially
          or shifts.
        - "covariate": speciation, extinction or both follow one or more covariates.
        - "horseshoe" or "random-walk": both rates follow that prior of `priors`.
        - "rate-shifts" or "mass-extinctions": a scan for an unknown number of such events.
        - A function that takes a tree and returns a `pm.Model`, which is fitted as by
          `sample`. The arguments from `sampling` to `priors` are then its own affair.
    sampling : float, DiversifiedSampling, CladeSampling or the result of `read_clade_counts`
        The share of living species in the tree, or another sampling scheme. For many trees it may
        be a list, with one of these for each tree that is fitted. With `clades` it is one share for
        all, a dict with one for "backbone" and each clade, or a table that gives those.
    start : {"crown", "stem"}
    condition : {"survival", "tips", "none", "sampled", "living"}
        As in `BirthDeath.log_density`. With fossils the default is "sampled".
    shifts : int, or a list of ages and "unknown", optional
        The shifts of the model "shifts": their number, 1 by default, or the age of each.
    covariate : Covariate, or anything that `read_covariate` takes, optional
        For the model "covariate". Give several in a dict by their names, or in a list.
    affects : {"speciation", "extinction", "both", "fossilization"} or a list of these, optional
        The rates that follow the covariates; speciation by default. The others are constant.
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
    priors : dict, optional
        By the name of a parameter: a distribution as from ``pm.Exponential.dist(10)``, the same as
        text, or a number that fixes it. A wrong name lists the right ones.
    draws, tune, chains, target_accept
        As in `sample`.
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
    removal : float, optional
        With fossils: as in `BirthDeath`; 0 by default. To estimate it, name it in `priors`.
    time_unit : {"Ma", "ka", "Ga", "years"} or float, optional
        The unit of the tree's ages, which is never guessed. A number gives it in millions of years.
        Plots and the report then show geological time, and an age in `shifts` or `mass_extinctions`
        may be a name that `geological_age` takes, such as "K-Pg". The tree is not rescaled,
        but a covariate whose table states another unit is.
    cores : int, optional
        As in `sample`. Many trees are fitted by that many `workers`, with one core each.
    clades : dict, or what `read_clades` takes or returns, optional
        Give each of these clades its own copy of the model, with parameters such as
        "dolphins_speciation". A dict leads from a name to tips that span the clade, or to the label
        of its node. A prior by a plain name applies to every part, unless one is given by a name
        such as that or "backbone_speciation".
    clades_at : {"stem", "crown", "unknown"}, optional
        Where on their stems the clades shift. The default is "stem", and "unknown" is uniform.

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
    arguments = dict(locals())
    with noting_warnings() as notes:
        run = _parse(**arguments)
    return run(notes)


def sample(
    model: Model | None = None,
    *,
    draws: int = 2000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    time_unit: TimeUnit | None = None,
    cores: int | None = None,
) -> Fit:
    """Sample any model that has a tree, and check it as `fit` does.

    A smooth model is sampled by NUTS. One with unknown event ages or discrete variables is sampled
    by parallel tempering, which spaces its draws as far apart as they need.

    Parameters
    ----------
    model : pymc.Model, optional
        If not the one in context. It needs an observed `ReconstructedTree`, or a `pm.Potential` of
        `BirthDeath.log_density`, and may have several.
    draws, tune, chains
        As in `pm.sample`.
    target_accept : float, optional
        That of NUTS. By default it is 0.9, or 0.95 with a horseshoe or random walk, and if steps
        diverge the model is sampled again with a higher one.
    random_seed : int, optional
        By default one is chosen, and recorded with the fit.
    progressbar : bool
    time_unit : {"Ma", "ka", "Ga", "years"} or float, optional
        The unit of the tree's ages, as in `fit`. Plots and the report then show geological time.
    cores : int, optional
        How many chains run at once. By default, as many as there are cores that this process may
        use. The draws do not depend on it.

    Warns
    -----
    ConvergenceWarning
        With what went wrong and what to do.

    Examples
    --------
    >>> with pm.Model():
    ...     process = bd.BirthDeath(pm.LogNormal("speciation", -1, 0.5), extinction=0.1)
    ...     ages = bd.ReconstructedTree("tree", process, observed=bd.example_tree("anoles"))
    ...     result = bd.sample()
    >>> list(result.summary().index)
    ['speciation']
    """
    if model is None and Model.get_context(error_if_none=False) is None:
        raise TypeError("Call bd.sample() inside `with pm.Model():`, or give it the model.")
    if not isinstance(model, Model | None):
        raise TypeError(
            f"model must be a pm.Model, not {model!r}. Give the number of draws by name, as in "
            "bd.sample(draws=1000). For a tree and a ready-made model, use bd.fit."
        )
    run = Run(draws, tune, chains, target_accept, some_seed(random_seed))
    cores = _checked_cores(cores)
    own = OwnModel(modelcontext(model))
    run.check_for(own.model)
    scale = TimeScale.of(time_unit)
    return _fit_one(partial(fit_own, own, run, progressbar=progressbar, cores=cores), scale, [])


def build_model(tree: Any, model: str = "constant", **options: Any) -> Model:
    """Build the PyMC model that `fit` would sample for one tree, without sampling it.

    Parameters
    ----------
    tree, model
        As in `fit`, for a ready-made model.
    **options
        Those of `fit` that describe the model, such as `sampling`, `epochs` and `priors`.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> model = bd.build_model(tree, "yule", priors={"speciation": "Gamma(4, 8)"})
    >>> bd.predictive_check(model, n_draws=100).group
    'prior'
    """
    call = inspect.signature(fit).bind(tree, model, **options)
    if idle := [name for name in options if name in (*_OF_A_CALL, *(x.name for x in fields(Run)))]:
        raise ValueError(f"{idle[0]} is for fit, and has no bearing on the model. Leave it out.")
    if (trees := Selection.of(tree)).many or callable(model):
        raise ValueError("build_model takes one tree, and the name of a ready-made model.")
    check_sizes(options)
    call.apply_defaults()
    given = {k: x for k, x in call.arguments.items() if k not in ("tree", *_OF_A_CALL)}
    with without_noise():
        scale, arguments = _with_input(trees, **given)
        return _ready(trees.only_tree(), scale, **arguments).model


def load_fit(path: str | os.PathLike[str], *, model: Model | None = None) -> Fit | PooledFit:
    """Open a saved fit. Its tree has its topology and labels, unless version 0.1.0 saved it.

    A damaged file is a ValueError. The folder of a run on many trees gives a `PooledFit` of those
    that have finished so far.

    Parameters
    ----------
    path : path
        The folder that `Fit.save` or ``birthdeath fit`` wrote, or its `posterior.nc`.
    model : pymc.Model, optional
        For a fit of your own model: that model, built again. Only what involves the priors needs
        it, such as `log_evidence`. Another model is refused.

    Examples
    --------
    >>> folder = bd.fit(bd.example_tree("anoles"), "yule").save("anoles-yule")
    >>> bd.load_fit(folder).tree.n_tips
    82
    """
    record = storage.load(Path(path), model)
    return Fit(record) if isinstance(record, FitRecord) else PooledFit(record)


def _fit_one(sample: Callable[..., FitRecord], scale: TimeScale | None, notes: list[str]) -> Fit:
    try:
        record = sample(notes=notes)
    except Interrupted as interrupt:
        record = interrupt.finished
    record.provenance = replace(record.provenance, time_scale=scale)
    said: list[tuple[str, type[Warning]]] = [(x, TreeWarning) for x in record.cautions]
    verdicts = record.convergence, record.accuracy
    said += [(str(verdict), ConvergenceWarning) for verdict in verdicts if not verdict.ok]
    said += [(words, UserWarning) for words in record.missing]
    result = Fit(record)
    try:
        for words, kind in said:
            warnings.warn(words, kind, stacklevel=3)
    except Warning as error:  # The user has made it an error.
        error.fit = result  # type: ignore[attr-defined]
        error.add_note("The draws are not lost: the fit is this error's attribute `fit`.")
        raise
    return result


def _fit_many(job: Job, plan: Plan, notes: list[str], **options: Any) -> PooledFit:
    record = fit_many(job, replace(plan, notes=notes), write_tables=storage.write_pooled, **options)
    if failures := record.failures():
        warnings.warn(failures, FailedTreesWarning, stacklevel=3)
    if not record.convergence.ok:
        warnings.warn(str(record.convergence), ConvergenceWarning, stacklevel=3)
    return PooledFit(record)


def _parse(
    *,
    tree: Any,
    sampling: Any,
    burn_in: float,
    thin: int,
    out: str | os.PathLike[str] | None,
    workers: int | None,
    client: Any,
    progressbar: bool,
    time_unit: TimeUnit | None,
    cores: int | None,
    **model: Any,
) -> Callable[[list[str]], Fit | PooledFit]:
    """Check all the arguments of `fit`, and return the function that samples, given the notes."""
    if isinstance(tree, Model) or isinstance(model["model"], Model):
        raise TypeError(
            "fit takes a tree, and the name of a model or a function that builds one. For a "
            "pm.Model that has its tree, call bd.sample(model)."
        )
    check_sizes(model | {"workers": workers})
    cores = _checked_cores(cores)
    resolve_names(time_unit, model)  # Before a large file is read.
    trees = Selection.of(tree)
    function, retry = model["model"], model["target_accept"] is None
    scale, model = _with_input(trees, time_unit=time_unit, sampling=sampling, **model)
    run = _run_of(dict(model)) if callable(function) else None
    sampling = model.pop("sampling")
    if not trees.many:
        _check_for_one(burn_in, thin, out, workers, client)
        tree = trees.only_tree()
        said: Any = {"source": trees.file_name, "progressbar": progressbar, "cores": cores}
        if run is not None:
            own = OwnModel.from_function(function, tree)
            run.check_for(own.model)
            return partial(_fit_one, partial(fit_own, own, run, **said), scale)
        ready = _ready(tree, scale, sampling, **model)
        return partial(_fit_one, partial(fit_one, ready, retry=retry, **said), scale)
    trees, folder = trees.thinned(burn_in, thin), None if out is None else Path(out)
    _check_for_many(folder, workers, client, cores)
    workers = cores or workers
    if run is not None:
        job = Job(trees, OwnRunModel(function, run))
    else:
        settings = _settings(has_fossils(_first_readable(trees)), sampling=1.0, **model)
        job = Job(trees, ReadyRunModel(settings, sampling, len(trees.indices), retry))
    options = {"out": folder, "workers": workers, "client": client, "progressbar": progressbar}
    plan = replace(job.plan(), time_scale=scale)
    if scale is not None:
        scale.check_within(plan.edges[-1], "the oldest of the trees")
    return partial(_fit_many, job, plan, **options, any_seed=model["random_seed"] is None)


def _with_input(
    trees: Selection, *, time_unit: TimeUnit | None, **model: Any
) -> tuple[TimeScale | None, dict[str, Any]]:
    """Resolve the names of ages, and read the tables of a ready-made model."""
    scale, model = resolve_names(time_unit, model)
    if callable(model["model"]):
        return scale, model
    if model["covariate"] is not None:
        model["covariate"] = read_covariates(model["covariate"], time_unit=time_unit)
    if not ((clades := model["clades"]) is None or (isinstance(clades, dict) and not clades)):
        first = _first_readable(trees) or trees.store.load(trees.indices[0])[0]
        model["sampling"], model["clades"] = checked_clades(first, clades, model["sampling"])
    elif isinstance(model["sampling"], Mapping):
        raise ValueError("sampling by name, or from BAMM's fractions, needs clades.")
    return scale, model


def _ready(tree: Any, scale: TimeScale | None, sampling: Any, **model: Any) -> ReadyModel:
    settings = _settings(has_fossils(tree), sampling=sampling_of(tree, sampling), **model)
    if scale is not None:
        scale.check_within(origin_of(as_fitted(tree, settings.start), settings.start))
    return ReadyModel(tree, settings)


def _run_of(arguments: dict[str, Any]) -> Run:
    """For a user's function, beside which the options of ready-made models have no effect."""
    own = {field.name: arguments.pop(field.name) for field in fields(Run)}
    defaults = inspect.signature(fit).parameters
    for name, value in arguments.items():
        default = defaults[name].default
        if name != "model" and not (isinstance(value, type(default) | float) and value == default):
            raise ValueError(f"{name} is for ready-made models. Put it into your function's model.")
    return Run(**own | {"random_seed": some_seed(own["random_seed"])})


def _first_readable(trees: Selection) -> Any:
    """The first tree that can be read, or None."""
    for index in trees.indices:
        with suppress(TreeError):
            return trees.store.load(index)[0]
    return None


def _settings(
    fossils: bool,
    *,
    mass_extinctions: Any,
    random_seed: int | None,
    compress: bool,
    removal: float | None,
    **rest: Any,
) -> Settings:
    if removal is not None:
        if not fossils:
            raise ValueError("removal is for a tree with fossils. Read it with fossils=True.")
        given = {x.name: x for x in replacements(rest["priors"])}
        if "removal" in given:
            raise ValueError("removal is given twice, once in priors. Leave one out.")
        given["removal"] = Replacement.of("removal", removal)
        rest["priors"] = tuple(given[name] for name in sorted(given))
    return Settings(
        mass_extinctions=event_ages(mass_extinctions),
        random_seed=some_seed(random_seed),
        compress=bool(compress),
        fossils=fossils,
        **rest,
    )


def _check_for_one(burn_in: float, thin: int, out: Any, workers: Any, client: Any) -> None:
    if out is not None:
        raise ValueError("out is for many trees. Save the fit of one with fit(...).save(folder).")
    given = {"burn_in": burn_in or None, "thin": None if thin == 1 else thin}
    for name, value in (given | {"workers": workers, "client": client}).items():
        if value is not None:
            raise ValueError(f"{name} is for many trees, and this is one tree. Leave it out.")


def _checked_cores(cores: Any) -> int | None:
    return None if cores is None else whole_number(within_limit(cores, "cores"), "cores", 1)


def _check_for_many(out: Path | None, workers: Any, client: Any, cores: int | None) -> None:
    if cores is not None and not (workers is None and client is None):
        raise ValueError(
            "For many trees, cores is the number of workers on this machine, each with one core. "
            "Leave it out beside workers or client."
        )
    if workers is not None:
        whole_number(workers, "workers", 0)
        if client is not None:
            raise ValueError(
                "workers counts processes on this machine, and a client brings its own. Give only "
                "one of them."
            )
    if out is not None:
        storage.check_writable(out, many=True)
