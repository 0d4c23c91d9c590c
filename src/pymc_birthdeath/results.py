"""What `fit` and `sample` return: a record, with the verbs that summarise, plot and save it."""

import math
import warnings
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import cloudpickle
import pandas as pd
from matplotlib.axes import Axes
from pymc import Model

from . import storage
from ._support.notices import without_input_warnings
from .analysis.convergence import LEVEL, SUMMARY_COLUMNS, Convergence, by_variable
from .analysis.dating import dated_trees
from .analysis.draws import posterior_of
from .analysis.identifiability import check_identifiability
from .analysis.support import EventSupport, choose_scan, support_of
from .birth_death import BirthDeath, holder_of
from .distributions.terms import observed_trees
from .fitting.groups import for_arviz, without_derived
from .fitting.omissions import Omissions
from .fitting.record import FitRecord, ModelSource
from .geology.scale import TimeScale, restated
from .geology.units import TimeUnit, with_unit
from .many.analyses import checked_level
from .many.pooling import tree_rates, tree_summaries
from .many.result import PooledRecord
from .plots import pooled as pooled_plots
from .plots import through_time
from .plots.style import UnitOption
from .ready_made.model import ReadyModel
from .report.page import words_for
from .traces import write_trace
from .trees.errors import first_few, plural
from .trees.fossil_tree import Tree

# Printing shows about this many evenly spaced entries of a variable, or rows of a pooled summary.
_ROWS_SHOWN, _POOLED_ROWS_SHOWN = 10, 20


class _Result(ABC):
    """The verbs that a fit of one tree and a pooled fit share."""

    def __init__(self, record: Any, model: str) -> None:
        self._record, self._model_name = record, model
        self.convergence: Convergence = record.convergence

    @property
    def idata(self) -> Any:
        """The draws, in the container that `pm.sample` returns."""
        return self._draws()

    @idata.setter
    def idata(self, idata: Any) -> None:
        self._record.idata = idata

    @property
    def time_unit(self) -> TimeUnit | None:
        """The unit of the tree's ages as it was stated to `fit` or `sample`, or else None."""
        return self._record.time_unit

    def event_support(self, name: str | None = None, *, bins: Any = 100) -> EventSupport:
        """For a scan: what `bd.event_support` gives.

        For a pooled fit, a span's posterior and prior probabilities are means over the `trees` that
        reach its middle, and `two_log_bf` compares those means. `strong_trees` counts the trees
        whose own 2 ln BF is above 6. The errors include that of having only so many trees. Trees
        date one event differently, so choose spans that are wide enough to hold it in all.

        Parameters
        ----------
        name : {"mass_extinction", "speciation_shift", "extinction_shift"}, optional
            Needed if the model has several scans.
        bins : int or vector
            The number of equal spans, or the ages of their edges. For a pooled fit, 100 stands for
            its common age axis.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "mass-extinctions", workers=0)
        >>> ax = bd.plots.event_support(pooled.event_support())
        """
        support = self._with_bins(self._scan(name), bins)
        with_unit(support.bins, self.time_unit)
        return support

    def mass_extinction_support(self, bins: Any = 100) -> pd.DataFrame:
        """For the model "mass-extinctions": the `bins` table of `event_support`.

        Each row has the `probability` of an event between the ages `young` and `old`, and
        `two_log_bf`, with their Monte Carlo errors and the survival.

        Examples
        --------
        >>> result = bd.fit(bd.example_tree("simulated-mass-extinction"), "mass-extinctions")
        >>> strongest = result.mass_extinction_support().nlargest(3, "two_log_bf")
        """
        names = [name for name, scan in self._record.scans.items() if "survival" in scan.bins]
        if not names:
            raise ValueError(
                f"The model {self._model_name!r} does not scan for mass extinctions. Fit "
                "model='mass-extinctions'."
            )
        return self.event_support(names[0] if len(names) == 1 else None, bins=bins).bins.copy()

    def plot_rates(
        self,
        rate: str = "speciation",
        *,
        var_name: str | None = None,
        time_unit: UnitOption = None,
        ax: Axes | None = None,
        color: Any = None,
        label: str | None = None,
    ) -> Axes:
        """The median and 95% band of "speciation", "extinction" or "net_diversification".

        With fossils there is "fossilization" too.

        A pooled fit adds the medians of up to 50 trees, and hatches the ages that only some reach.
        For a model with several processes, `var_name` names the tree or clade. `time_unit` is as in
        `fit`, for geological time under the plot. By default it is the fit's, and False omits it.
        `color` and `label` set this fit apart from another on the same axes.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "exponential", workers=0)
        >>> ax = pooled.plot_rates("net_diversification")
        """
        if isinstance(source := self._record, PooledRecord):
            if var_name is not None:
                raise ValueError("A pooled fit has one process. Leave var_name out.")
            return pooled_plots.rates(source, rate, ax, time_unit, color, label)
        if var_name is None and "tree" not in source.rates:
            source = with_unit(source.rates.copy(), self.time_unit)
        return through_time.rates(
            source,
            rate=rate,
            var_name=var_name,
            time_unit=time_unit,
            ax=ax,
            color=color,
            label=label,
        )

    def dated_trees(
        self, n: int, *, var_name: str | None = None, random_seed: int | None = None
    ) -> list[Tree]:
        """For a `Cladogram`: dated trees from the joint posterior of its ages and the rates.

        Each belongs to one of `n` evenly spaced draws, and has the cladogram's topology and labels.
        `write_trees` writes them for other programs, and `node_ages` summarises such draws.

        Parameters
        ----------
        n : int
        var_name : str, optional
            The cladogram's name, in a model with several trees.
        random_seed : int, optional
            By default that of the fit, so that the trees are the same each time.

        Examples
        --------
        >>> cladogram = bd.read_cladogram("((A,B),C);", root_age=(4, 9))
        >>> with pm.Model():
        ...     process = bd.BirthDeath(pm.LogNormal("speciation", -1, 0.5))
        ...     ages = bd.ReconstructedTree("tree", process, observed=cladogram)
        ...     result = bd.sample()
        >>> [4 < tree.crown_age < 9 for tree in result.dated_trees(2)]
        [True, True]
        """
        return dated_trees(self, n, var_name=var_name, random_seed=random_seed)

    def save(self, directory: str | PathLike[str], *, time_unit: TimeUnit | None = None) -> Path:
        """Write `posterior.nc`, `summary.csv`, `rates.csv` and `report.html`; return their folder.

        A scan also writes `events.csv`, a cladogram `node_ages.csv` and `dated_trees.nex`, and a
        pooled fit all that ``fit(..., out=directory)`` would have. Earlier files of those names are
        replaced only once all the new ones are complete.

        Parameters
        ----------
        directory : path
        time_unit : str or float, optional
            As in `fit`, for a fit that was made without it. The saved fit keeps it, and has its
            report in geological time. This object is not changed.

        Raises
        ------
        OSError
            If the disk is full, or a file cannot be replaced. The earlier files are then as they
            were, unless the message says otherwise, and the fit can be saved elsewhere.

        Examples
        --------
        >>> result = bd.fit(bd.example_tree("anoles"), "yule")
        >>> sorted(file.name for file in result.save("anoles-yule").iterdir())
        ['posterior.nc', 'rates.csv', 'report.html', 'summary.csv']
        """
        record = self._record
        if time_unit is not None:
            record = self._record_with(restated(record.time_scale, time_unit))
        return storage.save(record, Path(directory))

    def write_trace(self, path: str | PathLike[str], *, rates: int = 0) -> Path:
        """Write the draws as a tab-separated log for Tracer, coda and RevGadgets; return its path.

        It has no warm-up, so set their burn-in to 0. The columns are `Iteration`, the chain as
        `Replicate_ID`, the log `Posterior`, `Likelihood` and `Prior`, and the rows of `summary`. A
        pooled fit has only its `Tree` between `Iteration` and those.

        Parameters
        ----------
        path : path
        rates : int
            Add each rate at so many evenly spaced ages from the present to the origin, both
            included, as `speciation_rate[1]` and so on. That is what CRABS reads.

        Examples
        --------
        >>> path = bd.fit(bd.example_tree("anoles"), "yule").write_trace("anoles.log")
        >>> path.read_text().split()[:6]
        ['Iteration', 'Replicate_ID', 'Posterior', 'Likelihood', 'Prior', 'speciation']
        """
        with without_input_warnings():
            return write_trace(self._record, Path(path), rates)

    @property
    def missing(self) -> tuple[str, ...]:
        """A sentence for each thing that the fit lacks, with the reason. Normally none."""
        return tuple(self._record.missing)

    def _scan(self, name: str | None) -> EventSupport:
        if not self._record.scans:
            raise ValueError(
                f"The model {self._model_name!r} does not scan for events. Fit "
                "model='mass-extinctions' or 'rate-shifts', or use those of bd.priors."
            )
        return choose_scan(self._record.scans, name)

    def _draws(self) -> Any:
        return self._record.idata

    def _named_ages(self) -> list[str]:
        return scale.named_in_words if (scale := self._record.time_scale) else []

    @abstractmethod
    def _record_with(self, scale: TimeScale) -> Any: ...

    @abstractmethod
    def _with_bins(self, scan: EventSupport, bins: Any) -> EventSupport: ...


class Fit(_Result):
    """What `fit`, `sample` and `load_fit` return. Printing it gives the estimates and the verdict.

    Attributes
    ----------
    idata
        The draws, as `pm.sample` returns them, for ArviZ. They include the groups
        `log_likelihood` and `log_prior`, which sum to those of the model.
    convergence : Convergence
    accuracy : Accuracy

    Examples
    --------
    >>> result = bd.fit(bd.example_tree("anoles"), "yule")
    >>> rate = result.idata.posterior["speciation"].median()
    >>> result.tree.n_tips
    82
    """

    _record: FitRecord

    def __init__(self, record: FitRecord) -> None:
        super().__init__(record, record.description.name)
        self.accuracy = record.accuracy
        self._has_pointwise = False

    @cached_property
    def tree(self) -> Tree:
        """The tree, if the model has just one."""
        if isinstance(ready := self._record.source, ReadyModel):
            return ready.tree
        return self._record.of(self._only_tree()).tree()

    @property
    def model(self) -> Model:
        """The PyMC model. A saved fit of your own model has it only if `load_fit` was given it."""
        return self._record.model

    @property
    def process(self) -> BirthDeath:
        """The process, whose parameters are the variables of `model`, if it has just one."""
        if isinstance(ready := self._record.source, ReadyModel):
            return ready.process
        process, *others = dict.fromkeys(tree.process for tree in observed_trees(self.model))
        if others:
            self._only_tree()
        return holder_of(process)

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
        return self._record.summary.copy()

    def rates(self, *, level: float = LEVEL) -> pd.DataFrame:
        """Speciation, extinction and net diversification through time: the table of `rates.csv`.

        Each row gives a `rate` between the ages `young` and `old`, with its `mean`, `sd`, `lower`,
        `median` and `upper`. Constant rates have one row each, and a grid one for each epoch. Other
        models have 100 equal spans, each with the rate at its middle. Mass extinctions are not
        included. With fossils, `fossilization` is there too. With several trees, the column `tree`
        names each. With clades, the column `clade` names each part, and their "total".
        `level` is the probability between `lower` and `upper`.

        Examples
        --------
        >>> result = bd.fit(bd.example_tree("anoles"), "yule")
        >>> result.rates()["rate"].tolist()
        ['speciation', 'extinction', 'net_diversification']
        """
        table = self._record.rates.copy() if level == LEVEL else self._record.rates_at(level)
        return with_unit(table, self.time_unit)

    def _record_with(self, scale: TimeScale) -> FitRecord:
        record = copy(self._record)
        record.provenance = replace(record.provenance, time_scale=scale)
        return record

    def _with_bins(self, scan: EventSupport, bins: Any) -> EventSupport:
        slots = self._record.description.scans[scan.name]
        return support_of(posterior_of(self._record.idata), slots, bins)

    def _only_tree(self) -> str:
        first, *others = (tree.name for tree in self._record.description.trees)
        if others:
            raise ValueError(
                f"The model has several trees: {first_few([first, *others])}. The functions of "
                "a fit take one's name as var_name."
            )
        return first

    def _draws(self) -> Any:
        """The groups for ArviZ are added when the draws are first asked for."""
        record = self._record
        if not self._has_pointwise:
            self._has_pointwise, missing = True, Omissions()
            with without_input_warnings():
                record.idata = missing.attempt(
                    "its groups for ArviZ", lambda: for_arviz(record, missing), record.idata
                )
            record.omissions.extend(missing)
            for words in missing:
                warnings.warn(words, stacklevel=3)
        return record.idata

    def __getstate__(self) -> dict[str, Any]:
        """PyMC's models survive neither plain pickle nor deepcopy, so they travel packed."""
        record = copy(self._record)
        if self._has_pointwise:
            record.idata = without_derived(record.idata)
        source, record.source = _pack(record.source), None
        return vars(self) | {"_record": record, "_has_pointwise": False, "_source": source}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._record.source = _unpack(vars(self).pop("_source"))

    def __repr__(self) -> str:
        record, trees = self._record, self._record.description.trees
        variables = by_variable(record.summary).values()
        shown = record.summary.loc[
            [x for labels in variables for x in labels[:: math.ceil(len(labels) / _ROWS_SHOWN)]]
        ]
        table = shown[SUMMARY_COLUMNS].to_string(float_format="{:.4g}".format)
        head, has_events = words_for(self._model_name)["title"], True
        if isinstance(ready := record.source, ReadyModel):
            number = len(ready.settings.mass_extinctions)
            head += f" with {plural(number, 'mass extinction')}" if number else ""
            has_events = bool(number or ready.settings.survival_prior)
        data = record.description.samples
        lines = [f"{head}, fitted to {data} (lower to upper: 95% credible)", table, ""]
        lines += self._named_ages()
        lines += map(str, record.scans.values())
        for tree in trees if has_events else ():
            check = partial(check_identifiability, record, var_name=tree.name)
            imitation = record.omissions.attempt("the check of identifiability", check, None)
            if imitation is not None and not imitation.ok:
                lines.append(f"{tree.name}: " * (len(trees) > 1) + str(imitation))
        lines += record.cautions
        lines += record.provenance.reasons_for_repeats
        lines += [*record.missing, str(self.convergence)]
        return "\n".join(lines if self.accuracy.ok else [*lines, str(self.accuracy)])


class PooledFit(_Result):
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
        `divergences`, `notes`, and the `log_evidence` with its error, if it is reliable. A scan
        such as "mass_extinction" adds `mass_extinction_probability`, of one event or more, and the
        `mass_extinction_two_log_bf` and middle `mass_extinction_age` of the strongest span.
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

    _record: PooledRecord

    def __init__(self, record: PooledRecord) -> None:
        super().__init__(record, record.settings["model"])
        self.trees = record.trees.copy()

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
            return pd.concat(tree_summaries(self._record.folder, self._record.fitted.index))
        return self._record.summary.copy()

    def rates(self, *, by_tree: bool = False, level: float = LEVEL) -> pd.DataFrame:
        """The table of `Fit.rates` on the common age axis, with `dating_share` and `trees`.

        A span pools only the `trees` whose origin is at least as old as its middle. Where that
        number falls, a trend may only reflect which trees are left. Constant rates have one span.

        Parameters
        ----------
        by_tree : bool
            Give each tree's own rates instead, with a column `tree`.
        level : float
            The probability between `lower` and `upper`, up to 0.99.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "exponential", workers=0)
        >>> shared = pooled.rates().query("trees == 2")
        """
        if by_tree:
            tables = tree_rates(
                self._record.folder, self._record.fitted.index, checked_level(level)
            )
            return pd.concat(tables, ignore_index=True)
        record = self._record
        table = record.rates.copy() if level == LEVEL else record.rates_in(None, None, level)
        return with_unit(table, self.time_unit)

    def support_by_tree(self, name: str | None = None, *, bins: Any = 100) -> pd.DataFrame:
        """For a scan: each tree's own `bins` table of `event_support`, with a column `tree`.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "mass-extinctions", workers=0)
        >>> pooled.support_by_tree(bins=[5, 15])["tree"].tolist()
        [0, 1]
        """
        name, bins = self._scan(name).name, None if _is_common_axis(bins) else bins
        return with_unit(self._record.support_by_tree(name, bins), self.time_unit)

    def only_converged(self) -> "PooledFit":
        """The same run with only the converged trees, to see whether the others matter.

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "yule", workers=0)
        >>> if (pooled.trees["status"] == "converged").any():
        ...     change = pooled.only_converged().summary() - pooled.summary()
        """
        converged = self._record.with_status("converged")
        if converged.empty:
            raise ValueError("No tree's fit converged. The table `trees` says why.")
        return PooledFit(PooledRecord(self._record.folder, converged))

    def plot_trees(
        self, parameter: str | None = None, *, time_unit: UnitOption = None, ax: Axes | None = None
    ) -> Axes:
        """Each tree's median and 95% interval against the age of its origin, over the pooled ones.

        Unconverged trees are crosses. Of more than 200 trees, evenly spaced ones are drawn.

        Parameters
        ----------
        parameter : str, optional
            A row of `summary`, by default the first.
        time_unit : str, float or False, optional
            As in `plot_rates`.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> pooled = bd.fit(bd.example_trees()[:2], "yule", workers=0)
        >>> ax = pooled.plot_trees("speciation")
        """
        return pooled_plots.trees(self._record, parameter, ax, time_unit)

    def _record_with(self, scale: TimeScale) -> PooledRecord:
        record, folder = copy(self._record), self._record.folder
        record.folder = replace(folder, plan=replace(folder.plan, time_scale=scale))
        return record

    def _with_bins(self, scan: EventSupport, bins: Any) -> EventSupport:
        return scan if _is_common_axis(bins) else self._record.support_in(scan.name, bins)

    def __repr__(self) -> str:
        record, summary = self._record, self._record.summary
        shown = summary.iloc[:: -(-len(summary) // _POOLED_ROWS_SHOWN)]
        table = shown.to_string(
            float_format="{:.4g}".format, formatters={"dating_share": "{:.2f}".format}
        )
        head = (
            f"{words_for(self._model_name)['title']}, pooled over "
            f"{plural(len(record.fitted), 'tree')} (lower to upper: 95% credible)"
        )
        findings = [*map(str, record.scans.values()), *record.cautions(), record.failures()]
        lines = [head, table, "", *self._named_ages(), *filter(None, findings), record.verdict()]
        return "\n".join(lines)


def _is_common_axis(bins: Any) -> bool:
    return isinstance(bins, int) and bins == 100


@dataclass(frozen=True, eq=False)
class PackedModel:
    """A user's model. It is unpacked only when needed, so the draws open without its code."""

    content: bytes

    @cached_property
    def model(self) -> Model:
        return cloudpickle.loads(self.content)

    def __getstate__(self) -> dict[str, Any]:
        return {"content": self.content}


def _pack(source: ModelSource | None) -> bytes | PackedModel | None:
    """A ready-made model is its tree and settings. Another is left out if it cannot be packed."""
    if isinstance(source, ReadyModel):
        return cloudpickle.dumps((source.tree, source.settings))
    if source is None or isinstance(source, PackedModel):
        return source
    try:
        return PackedModel(cloudpickle.dumps(source.model))
    except Exception:  # The fit is then as a saved one is, and says so when it needs its model.
        return None


def _unpack(packed: bytes | PackedModel | None) -> ModelSource | None:
    if not isinstance(packed, bytes):
        return packed
    with without_input_warnings():
        return ReadyModel(*cloudpickle.loads(packed))
