"""All that is known of a run. Storage, the report and the plots take it; `PooledFit` wraps it."""

from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from .._support.compat import as_inference_data
from ..analysis.convergence import Convergence
from ..analysis.recent_events import RECENT
from ..geology.scale import TimeScale
from ..trees.equal_rates import UNEQUAL
from ..trees.errors import first_few, plural
from .analyses import TreeByTree
from .folder import Folder
from .kept import LACKING
from .pooling import pool, records, tree_table


class PooledRecord(TreeByTree):
    """The mixture of a run's trees, or of those in some rows of its `tree_table`."""

    def __init__(self, folder: Folder, trees: pd.DataFrame | None = None) -> None:
        self.folder, self.settings = folder, folder.plan.settings
        self.trees = tree_table(folder) if trees is None else trees
        self.fitted = self.with_status("converged", "unconverged")
        if self.fitted.empty:
            failed = self.with_status("failed")["problem"]
            if failed.empty:
                raise ValueError(f"No tree of the run in {folder.path} has finished yet.")
            raise ValueError(f"None of the trees could be fitted. The first: {failed.iloc[0]}")
        self.summary, self.rates, self.scans, self._posterior, self.first = pool(
            folder, self.fitted
        )
        self.convergence = Convergence(
            float(self.fitted["r_hat"].max(skipna=False)),
            float(self.fitted["effective_size"].min(skipna=False)),
            int(self.fitted["divergences"].max()),
            self._problems(),
            self._of_verdicts(),
        )

    @cached_property
    def idata(self) -> Any:
        return as_inference_data(xr.DataTree.from_dict({"posterior": self._posterior}))

    @property
    def time_scale(self) -> TimeScale | None:
        return self.folder.plan.time_scale

    @property
    def missing(self) -> list[str]:
        """What the run lacks, in words."""
        return [] if "evidence" in self.first else [LACKING]

    def with_status(self, *statuses: str) -> pd.DataFrame:
        return self.trees[self.trees["status"].isin(statuses)]

    def _counted(self, rows: pd.DataFrame) -> str:
        listed = first_few([str(index) for index in rows.index[:5]], len(rows))
        return f"{len(rows):,} of {plural(len(self.trees), 'tree')} (index {listed})"

    def _problems(self) -> tuple[str, ...]:
        problems = []
        if len(rows := self.with_status("unconverged")):
            problems.append(
                f"The fit did not converge for {self._counted(rows)}. Their draws are pooled with "
                f"the rest. Tree {rows.index[0]}: {rows['problem'].iloc[0]}"
            )
        if len(rows := self.with_status("unfinished")):
            problems.append(
                f"There is no result yet for {self._counted(rows)}. Repeat the run to resume it."
            )
        return tuple(problems)

    def _of_verdicts(self) -> tuple[str, ...]:
        with_notes = self.fitted.index[self.fitted["notes"] != ""]
        found = {index: x.cautions for index, x in records(self.folder, with_notes)}
        said = []
        for words, finding in (RECENT, f"There is an event {RECENT}"), (UNEQUAL, UNEQUAL):
            if own := {k: x for k, cautions in found.items() for x in cautions[::-1] if words in x}:
                counted, index = self._counted(self.fitted.loc[list(own)]), next(iter(own))
                said.append(f"{finding} for {counted}. Tree {index}: {own[index]}")
        return tuple(said)

    def verdict(self) -> str:
        verdict = self.convergence
        if not verdict.ok:
            return str(verdict)
        converged = (
            f"The sampler converged on every fitted tree: R-hat is at most {verdict.r_hat:.3f}, "
            f"and every estimate rests on at least {verdict.effective_size:,.0f} effective draws."
        )
        return "\n".join([converged, *verdict.cautions])

    def failures(self) -> str:
        """Which trees failed and why, or nothing if none did."""
        if (rows := self.with_status("failed")).empty:
            return ""
        return (
            f"Left out, since they could not be fitted: {self._counted(rows)}. "
            f"Tree {rows.index[0]}: {rows['problem'].iloc[0]}"
        )

    def cautions(self) -> list[str]:
        """What a reader of the pooled parameters could get wrong."""
        cautions, tips = [], self.fitted["n_tips"]
        if tips.nunique() > 1:
            cautions.append(
                f"The trees have {tips.min():,} to {tips.max():,} tips. If they are different "
                "clades, the pooled values describe a clade picked at random, not a rate that all "
                "share, and the dating share includes their real differences."
            )
        parameters = self.first["parameters"].values()
        if self.settings.get("shifts", 0) is None and any("epoch" in x["dims"] for x in parameters):
            cautions.append(
                "An epoch is a share of each tree's own age. Compare ages in the table of rates."
            )
        return cautions
