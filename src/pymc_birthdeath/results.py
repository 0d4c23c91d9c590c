"""A fitted ready-made model."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import NDArray
from pymc import Model

from .analysis.accuracy import Accuracy
from .analysis.convergence import SUMMARY_COLUMNS, Convergence, judge, summarize
from .analysis.draws import posterior_of
from .analysis.identifiability import check_identifiability
from .analysis.rates import rates_through_time
from .analysis.support import EventSupport, doubts, event_support, support_of
from .compat import group
from .process.birth_death import BirthDeath
from .ready_made.model import ReadyModel
from .ready_made.template import template_for
from .trees import DatedTree
from .trees.errors import plural

# A random field or a scan has corners that no one step size resolves. Divergences in up to this
# share of the draws do not count against it.
_DIVERGENT_SHARE = 0.001

# Printing a fit shows evenly spaced entries of a longer variable.
_ROWS_SHOWN = 10


@dataclass(frozen=True)
class Provenance:
    """Where a fit came from: the tree's file, what was said on the way, and the software."""

    source: str | None
    notes: tuple[str, ...]
    versions: dict[str, str]


class Fit:
    """What `fit` and `load_fit` return. Printing it gives the estimates and the verdict.

    Attributes
    ----------
    idata
        The draws, as `pm.sample` returns them, for ArviZ.
    tree : DatedTree
    convergence : Convergence
    accuracy : Accuracy

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("anoles"), "yule")
    >>> rate = result.idata.posterior["speciation"].median()
    >>> result.tree.n_tips
    82
    """

    def __init__(
        self, ready: ReadyModel, idata: Any, accuracy: Accuracy, provenance: Provenance
    ) -> None:
        self.idata = idata
        self.tree: DatedTree = ready.tree
        self.accuracy = accuracy
        self._ready = ready
        self._provenance = provenance
        posterior = posterior_of(idata)
        self._summary = summarize(posterior, list(ready.parameters))
        self._scans: dict[str, EventSupport] = {
            name: support_of(posterior, slots) for name, slots in ready.scans.items()
        }
        diverging = group(idata, "sample_stats").get("diverging")
        n_chains, n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
        flexible = ready.settings.on_grid or bool(self._scans)
        self.convergence: Convergence = judge(
            self._summary,
            n_chains,
            divergences=0 if diverging is None else int(diverging.sum()),
            tolerated=flexible * _DIVERGENT_SHARE * n_chains * n_draws,
            others=[words for scan in self._scans.values() for words in doubts(scan)],
        )

    @property
    def model(self) -> Model:
        """The PyMC model, for predictive sampling, log likelihoods and the like."""
        return self._ready.model

    @property
    def process(self) -> BirthDeath:
        """The process, whose parameters are the variables of `model`."""
        return self._ready.process

    def summary(self) -> pd.DataFrame:
        """A row for each parameter.

        The columns are `mean`, `sd`, `lower`, `median` and `upper` (a central 95% interval),
        `effective_size` and `r_hat`.

        Examples
        --------
        >>> result = bd.fit(bd.example_tree("anoles"), "yule")
        >>> list(result.summary().index)
        ['speciation']
        """
        return self._summary.copy()

    def rates(self) -> pd.DataFrame:
        """Speciation, extinction and net diversification through time: the table of `rates.csv`.

        Each row gives a `rate` between the ages `young` and `old`, with its `mean`, `sd`, `lower`,
        `median` and `upper`. Constant rates have one row each, and a grid one for each epoch. Other
        models have 100 equal spans, each with the rate at its middle. Mass extinctions are not
        included.

        Examples
        --------
        >>> result = bd.fit(bd.example_tree("anoles"), "yule")
        >>> result.rates()["rate"].tolist()
        ['speciation', 'extinction', 'net_diversification']
        """
        return self._rates.copy()

    def mass_extinction_support(self, bins: Any = 100) -> pd.DataFrame:
        """For the model "mass-extinctions": the `bins` table of `event_support`.

        Each row has the `probability` of an event between the ages `young` and `old`, and
        `two_log_bf`, with their Monte Carlo errors and the survival.

        Examples
        --------
        >>> result = bd.fit(bd.example_tree("simulated-mass-extinction"), "mass-extinctions")
        >>> strongest = result.mass_extinction_support().nlargest(3, "two_log_bf")
        """
        if "mass_extinction" not in self._scans:
            raise ValueError(
                f"The model {self._ready.settings.model!r} does not scan for mass extinctions. Fit "
                "model='mass-extinctions'."
            )
        return event_support(self, name="mass_extinction", bins=bins).bins

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write `posterior.nc`, `rates.csv` and `report.html` into a folder, and return its path.

        A scan also writes `events.csv`. Earlier files of those names are replaced only once all
        the new ones are complete.

        Examples
        --------
        >>> result = bd.fit(bd.example_tree("anoles"), "yule")
        >>> sorted(file.name for file in result.save("anoles-yule").iterdir())
        ['posterior.nc', 'rates.csv', 'report.html']
        """
        from .storage import save_fit  # It draws the report, which is built on this class.

        return save_fit(self, Path(directory))

    def __repr__(self) -> str:
        by_variable = self._summary.groupby(lambda label: label.partition("[")[0], sort=False)
        shown = pd.concat(
            rows.iloc[:: math.ceil(len(rows) / _ROWS_SHOWN)] for _, rows in by_variable
        )
        table = shown[SUMMARY_COLUMNS].to_string(float_format="{:.4g}".format)
        settings, number = self._ready.settings, len(self._ready.settings.mass_extinctions)
        events = f" with {plural(number, 'mass extinction')}" if number else ""
        head = f"The {settings.model} model{events}, fitted to {self.tree.n_tips:,} tips"
        lines = [f"{head} (lower to upper: 95% credible)", table, ""]
        lines += map(str, self._scans.values())
        has_events = settings.mass_extinctions or settings.survival_prior
        if has_events and not (imitation := check_identifiability(self)).ok:
            lines.append(str(imitation))
        lines.append(str(self.convergence))
        return "\n".join(lines if self.accuracy.ok else [*lines, str(self.accuracy)])

    def _came_from(self, source: str | None, notes: list[str]) -> "Fit":
        """Record the file's name and the warnings, where the tree was read before the fit."""
        merged = tuple(dict.fromkeys([*notes, *self._provenance.notes]))
        self._provenance = replace(self._provenance, source=source, notes=merged)
        return self

    def _rates_at(self, ages: NDArray) -> list[NDArray]:
        """The speciation and extinction rates, by draw and age, without building `model`."""
        with template_for(self._ready) as template:
            return template.rates_at(posterior_of(self.idata), ages)

    @cached_property
    def _rates(self) -> pd.DataFrame:
        return rates_through_time(self)
