"""All that is known of one model's fit. Storage and the report take it, and `Fit` wraps it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from .._support.compat import group
from ..analysis.accuracy import Accuracy
from ..analysis.convergence import LEVEL, SUMMARY_COLUMNS, Convergence, summarize
from ..analysis.dating import datings_of
from ..analysis.draws import posterior_of, prior_of
from ..analysis.process_draws import ProcessDraws
from ..analysis.rates import rates_through_time
from ..analysis.support import EventSupport, support_of
from ..geology.scale import TimeScale
from ..geology.units import TimeUnit
from ..likelihood.term import Term
from ..trees import TreeError
from ..trees.datings import Datings
from ..trees.equal_rates import EqualRates
from .description import Description, TreeFacts
from .identity import check_same_model
from .omissions import Omissions
from .run import Run
from .samplers import INTERRUPTED, MISSING, TRIED
from .stored import StoredProcesses
from .verdict import tolerated_divergences, verdict_on

# A saved fit has about as many datings as make this many tips.
_DATED_TIPS = 300_000

# The check of equal rates allows for up to so many trees in one model. It could not fail with more.
_MOST_ALLOWED_FOR = 10

_PRIOR_DRAWS = 2000

_NO_SUMMARY = pd.DataFrame(columns=[*SUMMARY_COLUMNS, "effective_size", "r_hat"], dtype=float)
_UNJUDGED = Convergence(
    np.nan, np.nan, 0, ("The chains could not be checked. Diagnose them with ArviZ.",)
)


@dataclass(frozen=True)
class Provenance:
    """Where a fit came from: the tree's file, what was said on the way, and the software.

    `missing` has the `Omissions` of the steps that followed sampling. `repeats` has those of the
    notes that say why the model was sampled again; formats 1 and 2 do not set them apart.
    """

    source: str | None
    notes: tuple[str, ...]
    versions: dict[str, str]
    time_scale: TimeScale | None = None
    missing: tuple[str, ...] = ()
    repeats: Sequence[str] | None = None

    @property
    def reasons_for_repeats(self) -> Sequence[str]:
        former = [x for x in self.notes if "so the model was sampled again" in x]
        return former if self.repeats is None else self.repeats


class ModelSource(Protocol):
    """What gives a fit its model: one that the user built, or a ready-made one."""

    @property
    def model(self) -> Model: ...


@dataclass(frozen=True, eq=False)
class Portable:
    """What stands in for a model that cannot be built again from its settings.

    Attributes
    ----------
    processes
        None only if they could not be made.
    prior
        Draws of the parameters from the prior, unless it has none or is changed by a potential.
    log_densities
        The model's at a few draws, by which it is known again.
    other_terms
        Those of the log likelihood that the processes do not give.
    """

    processes: StoredProcesses | None
    prior: xr.Dataset | None
    log_densities: list[list[float]]
    other_terms: xr.Dataset | None = None


@dataclass(eq=False)
class FitRecord:
    """The draws with their summary and verdict. The functions of `analysis` take it as a fit.

    It has a `source`, or what is `portable`, or both.
    """

    description: Description
    run: Run
    idata: Any
    accuracy: Accuracy
    provenance: Provenance
    source: ModelSource | None
    portable: Portable | None = None

    def __post_init__(self) -> None:
        posterior, scans = posterior_of(self.idata), self.description.scans
        tried = json.loads(group(self.idata, "sample_stats").attrs.get(TRIED, "[]"))
        # The search and the tempered chains try a scan's other counts, or else raise a doubt.
        tried += [slots.count for slots in scans.values()]
        names, attempt = list(self.description.parameters), self.omissions.attempt
        if MISSING in posterior.attrs:
            names = [name for name in names if name in posterior] or names

        def supports() -> dict[str, EventSupport]:
            return {name: support_of(posterior, slots) for name, slots in scans.items()}

        summary = partial(summarize, posterior, names, tried)
        self.summary = attempt("its summary", summary, _NO_SUMMARY)
        self.scans = attempt("the support for its events", supports, {})
        self.convergence = _UNJUDGED
        if not self.omissions:
            self.convergence = attempt("a verdict", partial(verdict_on, self), _UNJUDGED)

    @property
    def model(self) -> Model:
        if self.source is None:
            raise ValueError(
                "This needs the PyMC model, and a saved fit does not hold your code. Build the "
                "model again, and give it as in bd.load_fit(path, model=model)."
            )
        return self.source.model

    @property
    def time_scale(self) -> TimeScale | None:
        return self.provenance.time_scale

    @property
    def time_unit(self) -> TimeUnit | None:
        return self.time_scale.unit if self.time_scale else None

    @property
    def by_tempering(self) -> bool:
        return "trade_rate" in group(self.idata, "sample_stats")

    @property
    def is_interrupted(self) -> bool:
        return INTERRUPTED in posterior_of(self.idata).attrs

    @property
    def could_diverge(self) -> bool:
        return "diverging" in group(self.idata, "sample_stats")

    @property
    def diverged(self) -> bool:
        """Whether more steps diverged than the verdict allows."""
        return self.convergence.divergences > tolerated_divergences(self)

    @cached_property
    def rates(self) -> pd.DataFrame:
        return self.rates_at(LEVEL)

    def rates_at(self, level: float) -> pd.DataFrame:
        """The table of rates through time. With several trees, it has a column `tree`."""
        names = [tree.name for tree in self.description.trees]
        tables = {name: rates_through_time(self, var_name=name, level=level) for name in names}
        if len(names) == 1:
            return tables[names[0]]
        return pd.concat(tables, names=["tree"]).reset_index(level=0).reset_index(drop=True)

    @cached_property
    def equal_rates(self) -> dict[str, EqualRates | str]:
        """For each tree, the check of its shape, or the reason why there is none."""

        def check(tree: TreeFacts) -> EqualRates | str:
            try:
                found = tree.likelihood.equal_rates(self.of(tree.name))
            except TreeError as error:
                return str(error)
            tail = min(1.0, found.tail_probability * min(len(trees), _MOST_ALLOWED_FOR))
            return replace(found, tail_probability=tail)

        trees = self.description.trees
        what = "the check of equal rates"
        return {x.name: self.omissions.attempt(what, partial(check, x), "it failed") for x in trees}

    @cached_property
    def datings(self) -> dict[str, Datings]:
        """Draws of the ages of each tree that is not dated, for the report and the saved files."""
        undated = [x for x in self.description.trees if x.likelihood.is_undated]
        numbers = (np.clip(_DATED_TIPS // x.n_tips, 200, 2000) for x in undated)
        pairs = zip(undated, map(int, numbers), strict=True)
        return {x.name: datings_of(self, None, n, x.name, None) for x, n in pairs}

    @cached_property
    def node_ages(self) -> dict[str, pd.DataFrame]:
        """The table of `bd.node_ages` for each of those."""
        return {k: pd.DataFrame(x.columns()).rename_axis("node") for k, x in self.datings.items()}

    @cached_property
    def cautions(self) -> list[str]:
        """What the draws show of a tree's data that should make one doubt a finding."""
        trees = self.description.trees
        found = (x for tree in trees for x in tree.likelihood.cautions(partial(self.of, tree.name)))
        return self.omissions.attempt("the check of its ages", lambda: list(found), [])

    @cached_property
    def omissions(self) -> Omissions:
        """The failures in analysing the draws, which is done anew when a saved fit is opened."""
        return Omissions()

    @property
    def missing(self) -> list[str]:
        """What the fit lacks and why, in words."""
        of_draws = json.loads(posterior_of(self.idata).attrs.get(MISSING, "[]"))
        return list(dict.fromkeys([*of_draws, *self.provenance.missing, *self.omissions]))

    def of(self, tree: str) -> ProcessDraws:
        """The draws of the process of the tree with this name."""
        return ProcessDraws.of_posterior(self, None, tree, one_tree=True)

    def prior(self, rng: np.random.Generator) -> xr.Dataset | None:
        """Draws of the parameters, if there can be any."""
        if self.portable is not None:
            return self.portable.prior
        return prior_draws(self.idata, self.model, self.description, rng)

    def check_model(self, model: Model) -> None:
        """Raise a ValueError unless it is the model that was sampled."""
        if self.portable is not None:
            check_same_model(model, posterior_of(self.idata), self.portable.log_densities)
        elif model is not self.model:
            raise ValueError("A Fit brings its own model. Leave the other one out.")

    @property
    def stored_prior(self) -> tuple[xr.Dataset, xr.Dataset] | None:
        """The prior and posterior draws of a fit that was opened without its model."""
        if self.source is not None or self.portable is None or self.portable.prior is None:
            return None
        return self.portable.prior, posterior_of(self.idata)

    def draws_and_model(self, model: Model | None) -> tuple[Any, Model]:
        if model is not None:
            self.check_model(model)
        return self.idata, model or self.model

    def known_terms(self) -> tuple[Any, Model, list[Term]] | None:
        """Draws, a model of their variables, and the trees' terms, without the user's code."""
        if self.portable is not None and (processes := self.portable.processes) is not None:
            return processes.draws_like(posterior_of(self.idata)), *processes.stand_in
        stand_in = getattr(self.source, "stand_in", None)
        return stand_in and (self.idata, *stand_in)


def prior_draws(
    idata: Any, model: Model, description: Description, rng: np.random.Generator
) -> xr.Dataset | None:
    """Draw the parameters from their prior, unless that is improper or has a potential."""
    try:
        return prior_of(idata, model, list(description.parameters), _PRIOR_DRAWS, rng)
    except (ValueError, NotImplementedError):
        return None
