"""A ready-made model, fitted to many trees."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ..analysis.convergence import Convergence
from ..analysis.support import EventSupport
from ..compat import as_inference_data
from ..trees.errors import first_few, plural
from .folder import Folder, locked
from .pooling import pool, tree_rates, tree_summaries, tree_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Printing a result shows about this many of its parameters.
_ROWS_SHOWN = 20


class PooledFit:
    r"""What `fit` and `load_fit` return for many trees. Printing it gives estimates and verdicts.

    Each tree is fitted on its own, and the K posteriors are mixed with equal weights:

    .. math:: p(\theta) = \frac{1}{K} \sum_k p(\theta \mid \text{tree}_k).

    Trees whose fit did not converge are flagged but stay in the mixture, since leaving them out
    could favour one kind of tree. Trees that failed are left out.

    Attributes
    ----------
    trees : pandas.DataFrame
        A row for each tree, by its index in the source. Its `status` is "converged",
        "unconverged", "failed" or "unfinished", and `problem` says why. `random_seed` repeats its
        fit. The other columns are `n_tips`, `origin_age`, `r_hat`, `effective_size`,
        `divergences` and `notes`.
    convergence : Convergence
        The worst figures of any tree. It is `ok` if none is unconverged or unfinished.
    idata
        Up to 20,000 pooled draws of the parameters, as one chain, with the coordinate `tree`. They
        serve for plots and derived quantities. R-hat and effective sizes mean nothing for them.

    Examples
    --------
    >>> pooled = bd.fit(bd.example_trees()[:2], "yule", workers=0)
    >>> pooled.trees["n_tips"].tolist()
    [200, 200]
    """

    def __init__(self, folder: Folder, trees: pd.DataFrame | None = None) -> None:
        self._folder = folder
        self._trees = tree_table(folder) if trees is None else trees
        self._fitted = self._with_status("converged", "unconverged")
        if self._fitted.empty:
            failed = self._with_status("failed")["problem"]
            if failed.empty:
                raise ValueError(f"No tree of the run in {folder.path} has finished yet.")
            raise ValueError(f"None of the trees could be fitted. The first: {failed.iloc[0]}")
        self._pooled = pool(folder, self._fitted)
        self.trees = self._trees.copy()
        self.convergence = Convergence(
            float(self._fitted["r_hat"].max(skipna=False)),
            float(self._fitted["effective_size"].min(skipna=False)),
            int(self._fitted["divergences"].max()),
            self._problems(),
        )

    @cached_property
    def idata(self) -> Any:
        """The pooled draws of the parameters, in the container that `pm.sample` returns."""
        return as_inference_data(xr.DataTree.from_dict({"posterior": self._pooled.posterior}))

    def summary(self, *, by_tree: bool = False) -> pd.DataFrame:
        r"""A row for each parameter: `mean`, `sd`, `lower`, `median`, `upper` and `dating_share`.

        The last is the share of the variance that comes from the differences between the trees,

        .. math:: \frac{B}{B + W}, \quad B = \operatorname{Var}_k E(\theta \mid \text{tree}_k),
            \quad W = E_k \operatorname{Var}(\theta \mid \text{tree}_k),

        with the Monte Carlo variance of the trees' means taken out of B.

        Parameters
        ----------
        by_tree : bool
            Give each tree's own `Fit.summary` instead, indexed by `tree` and `parameter`.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "yule", workers=0)
        >>> pooled.summary(by_tree=True).index.tolist()
        [(0, 'speciation'), (1, 'speciation')]
        """
        if by_tree:
            return pd.concat(tree_summaries(self._folder, self._fitted.index))
        return self._pooled.summary.copy()

    def rates(self, *, by_tree: bool = False) -> pd.DataFrame:
        """The table of `Fit.rates` on the common age axis, with `dating_share` and `trees`.

        A span pools only the `trees` whose origin is at least as old as its middle. Where that
        number falls, a trend may only reflect which trees are left. Constant rates have one span.

        Parameters
        ----------
        by_tree : bool
            Give each tree's own rates instead, with a column `tree`.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "exponential", workers=0)
        >>> shared = pooled.rates().query("trees == 2")
        """
        if by_tree:
            return pd.concat(tree_rates(self._folder, self._fitted.index), ignore_index=True)
        return self._pooled.rates.copy()

    def event_support(self, name: str | None = None) -> EventSupport:
        """For a scan: what `bd.event_support` gives, on the common age axis.

        The posterior and prior probabilities of a span are means over the `trees` that reach it,
        and `two_log_bf` compares those means. `strong_trees` counts the trees whose own 2 ln BF is
        above 6. The errors include that of having only so many trees.

        Parameters
        ----------
        name : {"mass_extinction", "speciation_shift", "extinction_shift"}, optional
            Needed if the model has several scans.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "mass-extinctions", workers=0)
        >>> ax = bd.plots.event_support(pooled.event_support())
        """
        scans = self._pooled.scans
        if not scans:
            raise ValueError(
                f"The model {self._settings['model']!r} does not scan for events. Fit "
                "model='mass-extinctions' or 'rate-shifts'."
            )
        if name not in scans and (name is not None or len(scans) > 1):
            raise ValueError(f"name must be one of {', '.join(map(repr, scans))}, not {name!r}.")
        return scans[name or next(iter(scans))]

    def mass_extinction_support(self) -> pd.DataFrame:
        """For the model "mass-extinctions": the `bins` table of `event_support`.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "mass-extinctions", workers=0)
        >>> strongest = pooled.mass_extinction_support().nlargest(3, "two_log_bf")
        """
        return self.event_support("mass_extinction").bins.copy()

    def only_converged(self) -> "PooledFit":
        """The same run with only the converged trees, to see whether the others matter.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "yule", workers=0)
        >>> if (pooled.trees["status"] == "converged").any():
        ...     change = pooled.only_converged().summary() - pooled.summary()
        """
        converged = self._with_status("converged")
        if converged.empty:
            raise ValueError("No tree's fit converged. The table `trees` says why.")
        return PooledFit(self._folder, converged)

    def plot_rates(self, rate: str = "speciation", *, ax: "Axes | None" = None) -> "Axes":
        """A rate through time: the pooled median and 95% band, over the medians of up to 50 trees.

        The ages that only some trees reach are hatched.

        Parameters
        ----------
        rate : {"speciation", "extinction", "net_diversification"}
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "exponential", workers=0)
        >>> ax = pooled.plot_rates("net_diversification")
        """
        from ..plots.pooled import rates  # Matplotlib loads only when needed.

        return rates(self, rate, ax)

    def plot_trees(self, parameter: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Each tree's median and 95% interval against the age of its origin, over the pooled ones.

        Unconverged trees are crosses. Of more than 200 trees, evenly spaced ones are drawn.

        Parameters
        ----------
        parameter : str, optional
            A row of `summary`, by default the first.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "yule", workers=0)
        >>> ax = pooled.plot_trees("speciation")
        """
        from ..plots.pooled import trees

        return trees(self, parameter, ax)

    def save(self, directory: str | PathLike[str]) -> Path:
        """Write what ``fit(..., out=directory)`` would have, and return the folder's path.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "yule", workers=0)
        >>> len(bd.load_fit(pooled.save("dating-fit")).trees)
        2
        """
        from ..storage import check_writable

        if len(self._trees) < len(self._folder.plan.indices):
            raise ValueError("A folder holds a whole run. Save that, and then call only_converged.")
        path = Path(directory)
        check_writable(path, many=True)
        with locked(path):
            self._folder.copy_to(path)
            self._write_tables(path)
        return path

    def __repr__(self) -> str:
        summary = self._pooled.summary
        shown = summary.iloc[:: -(-len(summary) // _ROWS_SHOWN)]
        table = shown.to_string(
            float_format="{:.4g}".format, formatters={"dating_share": "{:.2f}".format}
        )
        head = (
            f"The {self._settings['model']} model, pooled over "
            f"{plural(len(self._fitted), 'tree')} (lower to upper: 95% credible)"
        )
        findings = [*map(str, self._pooled.scans.values()), *self._cautions(), self._failures()]
        return "\n".join([head, table, "", *filter(None, findings), self._verdict()])

    @property
    def _settings(self) -> dict[str, Any]:
        return self._folder.plan.settings

    def _with_status(self, *statuses: str) -> pd.DataFrame:
        return self._trees[self._trees["status"].isin(statuses)]

    def _write_tables(self, path: Path) -> None:
        from ..storage import save_pooled  # It draws the report, which is built on this class.

        save_pooled(self, path)

    def _counted(self, rows: pd.DataFrame) -> str:
        listed = first_few([str(index) for index in rows.index[:5]], len(rows))
        return f"{len(rows):,} of {plural(len(self._trees), 'tree')} (index {listed})"

    def _problems(self) -> tuple[str, ...]:
        problems = []
        if len(rows := self._with_status("unconverged")):
            problems.append(
                f"The fit did not converge for {self._counted(rows)}. Their draws are pooled with "
                f"the rest. Tree {rows.index[0]}: {rows['problem'].iloc[0]}"
            )
        if len(rows := self._with_status("unfinished")):
            problems.append(
                f"There is no result yet for {self._counted(rows)}. Repeat the run to resume it."
            )
        return tuple(problems)

    def _verdict(self) -> str:
        verdict = self.convergence
        if not verdict.ok:
            return str(verdict)
        return (
            f"The sampler converged on every fitted tree: R-hat is at most {verdict.r_hat:.3f}, "
            f"and every estimate rests on at least {verdict.effective_size:,.0f} effective draws."
        )

    def _failures(self) -> str:
        """In words, or nothing if no tree failed."""
        if (rows := self._with_status("failed")).empty:
            return ""
        return (
            f"Left out, since they could not be fitted: {self._counted(rows)}. "
            f"Tree {rows.index[0]}: {rows['problem'].iloc[0]}"
        )

    def _cautions(self) -> list[str]:
        """What a reader of the pooled parameters could get wrong."""
        cautions, tips = [], self._fitted["n_tips"]
        if tips.nunique() > 1:
            cautions.append(
                f"The trees have {tips.min():,} to {tips.max():,} tips. If they are different "
                "clades, the pooled values describe a clade picked at random, not a rate that all "
                "share, and the dating share includes their real differences."
            )
        parameters = self._pooled.facts["parameters"].values()
        if self._settings["shifts"] is None and any("epoch" in x["dims"] for x in parameters):
            cautions.append(
                "An epoch is a share of each tree's own age. Compare ages in the table of rates."
            )
        return cautions
