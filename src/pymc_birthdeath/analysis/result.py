"""A fitted ready-made model."""

from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pymc import Model

from ..compat import group
from ..process.birth_death import BirthDeath
from ..trees import DatedTree
from .accuracy import Accuracy
from .convergence import SUMMARY_COLUMNS, Convergence, describe_draws, judge, summarize
from .draws import at_draws, free_draws, posterior_of
from .models import ReadyModel

_AGE_BINS = 100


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
    model : pymc.Model
    process : BirthDeath
    tree : DatedTree
    convergence : Convergence
    accuracy : Accuracy

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("anoles"), "yule")  # doctest: +SKIP
    >>> result.convergence.ok  # doctest: +SKIP
    True
    >>> result.save("anoles-yule")  # doctest: +SKIP
    """

    def __init__(
        self, ready: ReadyModel, idata: Any, accuracy: Accuracy, provenance: Provenance
    ) -> None:
        self.idata = idata
        self.model: Model = ready.model
        self.process: BirthDeath = ready.process
        self.tree: DatedTree = ready.tree
        self.accuracy = accuracy
        self._ready = ready
        self._provenance = provenance
        posterior = posterior_of(idata)
        self._summary = summarize(posterior, list(ready.parameters))
        divergences = int(group(idata, "sample_stats")["diverging"].sum())
        self.convergence: Convergence = judge(self._summary, posterior.sizes["chain"], divergences)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter.

        The columns are `mean`, `sd`, `lower`, `median` and `upper` (a central 95% interval),
        `effective_size` and `r_hat`.
        """
        return self._summary.copy()

    def rates(self) -> pd.DataFrame:
        """Speciation, extinction and net diversification through time: the table of `rates.csv`.

        Each row gives a `rate` between the ages `young` and `old`, with its `mean`, `sd`, `lower`,
        `median` and `upper`. Constant rates have one row each. Other models have 100 equal spans,
        each with the rate at its middle. Mass extinctions are not included.
        """
        return self._rates.copy()

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write `posterior.nc`, `rates.csv` and `report.html` into a folder, and return its path.

        Earlier files of those names are replaced only once all three new ones are complete.
        """
        from ..storage import save_fit  # It draws the report, which is built on this class.

        return save_fit(self, Path(directory))

    def __repr__(self) -> str:
        table = self._summary[SUMMARY_COLUMNS].to_string(float_format="{:.4g}".format)
        head = f"The {self._ready.settings.model} model, fitted to {self.tree.n_tips:,} tips"
        lines = [f"{head} (lower to upper: 95% credible)", table, "", str(self.convergence)]
        return "\n".join(lines if self.accuracy.ok else [*lines, str(self.accuracy)])

    def _came_from(self, source: str | None, notes: list[str]) -> "Fit":
        """Record the file's name and the warnings, where the tree was read before the fit."""
        merged = tuple(dict.fromkeys([*notes, *self._provenance.notes]))
        self._provenance = replace(self._provenance, source=source, notes=merged)
        return self

    @cached_property
    def _rates(self) -> pd.DataFrame:
        constant = self._ready.settings.model in ("yule", "constant")
        edges = np.linspace(0, self._ready.origin_age, 2 if constant else _AGE_BINS + 1)
        ages = (edges[1:] + edges[:-1]) / 2
        births, deaths = at_draws(
            self.model,
            [self.process.speciation_rate(ages), self.process.extinction_rate(ages)],
            free_draws(self.model, posterior_of(self.idata)),
        )
        rates = {"speciation": births, "extinction": deaths, "net_diversification": births - deaths}
        tables = [
            pd.DataFrame(
                {"rate": name, "young": edges[:-1], "old": edges[1:]}
                | dict(zip(SUMMARY_COLUMNS, describe_draws(draws).T, strict=True))
            )
            for name, draws in rates.items()
        ]
        return pd.concat(tables, ignore_index=True)
