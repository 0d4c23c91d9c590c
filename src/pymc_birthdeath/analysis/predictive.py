"""Whether a model predicts trees like the one that was observed."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pymc import Model

from ..geology.units import unit_of, with_unit
from ..likelihood.prediction import QUANTILES, Prediction, Request
from ..limits import within_limit
from ..process.parameters import check_option, whole_number
from ..trees.errors import beside, plural
from .draws import free_draws, pooled_in, posterior_of, prior_of
from .process_draws import ProcessDraws, choose, draws_and_terms

LEVEL = 0.05
MEANINGS = {
    "tip_count": "the number of species",
    "gamma": "the gamma statistic",
    "lineages": "the lineages through time",
    "lineages_given_tips": "the shape of the lineages through time",
    "living_tips": "the number of living tips",
    "fossil_count": "the number of fossils",
    "fossil_tips": "the number of fossil tips",
    "sampled_ancestors": "the number of sampled ancestors",
    "fossils": "the fossils through time",
    "fossils_given_lineages": "the spread of the fossils along the lineages",
}


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """What `predictive_check` returns. Printing it gives the table and the verdict in words.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each statistic: its `observed` value, the predicted `lower`, `median` and `upper`
        (central 95%; NaN for curves), and its two-sided `tail_probability`. `unknown` counts the
        predicted trees that were too large to compute. They count as extreme, so where there are
        any the tail probability is an upper bound, and `least_tail_probability` is the lower one.
        `undefined` counts the trees that do not have the statistic, as one of two tips has no
        gamma. They are left out.
    predicted : pandas.DataFrame
        The values of the statistics that are numbers, a row for each predicted tree.
    lineages : pandas.DataFrame
        By `age`: the `observed` lineages and the predicted `lower`, `median` and `upper`, then
        `lower_given_tips`, `median_given_tips` and `upper_given_tips`, which are NaN with fossils.
    group : {"posterior", "prior"}
    notes : tuple of str
        What was compared under this sampling scheme and condition, and what could not be.
    fossils : pandas.DataFrame or None
        By `age`: the `observed` number of fossils that are at least so old, and the predicted
        `lower`, `median` and `upper`. Those three with the suffix `_given_lineages` are for the
        observed lineages and number of fossils. None for a tree without fossils.
    """

    table: pd.DataFrame
    predicted: pd.DataFrame
    lineages: pd.DataFrame
    group: str
    notes: tuple[str, ...]
    fossils: pd.DataFrame | None = None

    @property
    def ok(self) -> bool:
        """Whether every tail probability is known to be at least 0.05."""
        return bool((self.table["least_tail_probability"] >= LEVEL).all())

    @property
    def verdict(self) -> str:
        """What the checks found, in words."""
        if self.ok:
            return (
                f"No check finds the tree unusual among those that the {self.group} predicts: "
                f"every tail probability is at least {LEVEL}."
            )
        failed = self.table["tail_probability"] < LEVEL
        undecided = ~failed & ~(self.table["least_tail_probability"] >= LEVEL)
        findings = {
            f"The tree is unlike those that the {self.group} predicts (tail probability below "
            f"{LEVEL}) in": self.table.index[failed],
            "Too few predicted trees could be computed to judge": self.table.index[undecided],
        }
        return " ".join(
            f"{finding} {_listed(names)}." for finding, names in findings.items() if len(names)
        )

    def __repr__(self) -> str:
        shown = self.table[["observed", *QUANTILES, "tail_probability"]]
        shown = shown.join(self.table.filter(["share_failed"]))
        tails = {"tail_probability": lambda x: beside(x, LEVEL, 4)}
        options: dict[str, Any] = {"formatters": tails, "na_rep": "", "index_names": False}
        text = shown.to_string(float_format="{:.4g}".format, **options)
        return "\n".join([text, "", self.verdict, *self.notes])


@dataclass(frozen=True, eq=False, repr=False)
class PooledCheck(PredictiveCheck):
    """What `predictive_check` returns for many trees: the check of a typical one.

    `table`, `lineages` and `fossils` hold medians over the trees, so `ok` says that at least half
    pass each check. The table's `share_failed` is the share that do not. Datings of one clade are
    not independent, so their tail probabilities are never combined. `predicted` has the trees of
    all, and `group` and `notes` are as for one.

    Attributes
    ----------
    by_tree : pandas.DataFrame
        Each tree's own table, by `tree` and `statistic`.
    """

    by_tree: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def _of(cls, checks: Mapping[int, PredictiveCheck]) -> "PooledCheck":
        def joined(name: str) -> pd.DataFrame:
            return pd.concat({k: getattr(x, name) for k, x in checks.items()}, names=["tree"])

        def medians(name: str) -> pd.DataFrame:
            return joined(name).groupby(level=1, sort=False).median()

        by_tree, first = joined("table"), next(iter(checks.values()))
        failed = (by_tree["tail_probability"] < LEVEL).groupby(level=1, sort=False).mean()
        said = Counter(note for check in checks.values() for note in check.notes)
        notes = [
            f"These are medians over {plural(len(checks), 'tree')}, each checked by itself.",
            *(note for note, number in said.items() if 2 * number >= len(checks)),
        ]
        return cls(
            medians("table").assign(share_failed=failed),
            joined("predicted").reset_index(drop=True),
            with_unit(medians("lineages"), unit_of(first.lineages)),
            first.group,
            tuple(notes),
            None if first.fossils is None else medians("fossils"),
            by_tree,
        )


def predictive_check(
    idata: Any,
    model: Model | None = None,
    *,
    statistics: Mapping[str, Callable[[Any], float]] | None = None,
    group: Literal["posterior", "prior"] | None = None,
    n_draws: int = 1000,
    max_tips: int | None = None,
    var_name: str | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> PredictiveCheck:
    r"""Compare the observed tree with trees predicted by posterior or prior draws.

    Each draw predicts one tree from the same origin, given survival, with the number of tips free
    to vary unless the model has ``condition="tips"``. Of D predicted values of a statistic, let
    A be at least the observed one and B at most. Its tail probability is

    .. math:: \min\left(1,\ 2\, \frac{1 + \min(A, B)}{1 + D}\right).

    That of a curve of lineages is the share of all curves that stray as far from the others, by
    their ranks at each age. Curves are also compared given the number of species, which tests the
    shape of the tree alone. These statistics take the same time for trees of any size.

    Under `DiversifiedSampling`, `tip_count` is the number of all species, and a predicted tree
    holds their oldest splits. Under `CladeSampling`, predicted trees hold all species, and the
    missing ones are put into the observed tree at ages drawn from the model.

    For a `FossilTree`, each tree is simulated under the model's condition, or given a sample if
    that is "none". The statistics are the numbers of living tips, fossil tips and sampled
    ancestors, the lineages and the fossils through time, and how ten or more fossils are spread
    along the lineages. The time grows with the size of the trees. A `Cladogram` is checked in the
    same way, by some of its posterior datings, and with one count for all of its fossils.

    With clades, each part is grown from its shift, and has a count such as `tip_count[dolphins]`.

    Parameters
    ----------
    idata
        What `pm.sample` or `pm.sample_prior_predictive` returned, a `Fit`, or a model alone for a
        check of its priors. Each tree of a `PooledFit` is checked, and gives a `PooledCheck`.
    model : pymc.Model, optional
        The model of those draws, if not the one in context. It needs an observed
        `ReconstructedTree`.
    statistics : dict, optional
        Further statistics by name: functions from a `DatedTree` or `FossilTree`, with ages but no
        topology, to a number. NaN or a `TreeError` means that a tree does not have the statistic.
    group : {"posterior", "prior"}, optional
        By default the posterior, if `idata` has one. Where it has no prior draws, they are made.
    n_draws : int
        The number of predicted trees.
    max_tips : int, optional
        The largest tree to build for `statistics`: by default 100,000 tips, or ten times as many
        as were observed if that is more. With fossils it bounds the samples of every predicted
        tree: by default 10,000, or thirty times as many as were observed.
    var_name : str, optional
        In a model with several trees, the one that is meant, such as "birds" or "trees[2]".
    random_seed : int or numpy.random.Generator, optional

    Examples
    --------
    >>> length = {"tree_length": lambda tree: tree.ages.sum() + tree.crown_age}
    >>> check = bd.predictive_check(idata, model, statistics=length)
    >>> tail = check.table.loc["tree_length", "tail_probability"]
    >>> ax = bd.plots.lineages(check)
    """
    unit = unit_of(idata)
    if pooled := pooled_in(idata, model):
        if group not in (None, "posterior"):
            raise ValueError("A pooled fit keeps no priors. Check those of bd.build_model(tree).")
        options = {"statistics": statistics, "n_draws": n_draws, "max_tips": max_tips}
        return pooled.predictive_check(
            np.random.default_rng(random_seed), var_name=var_name, **options
        )
    if isinstance(idata, Model):
        if model is not None or group == "posterior":
            raise ValueError("A model alone has no posterior. Give its draws first, or a Fit.")
        idata, model, group = None, idata, "prior"
    idata, model, terms = draws_and_terms(idata, model, only_process=group != "prior")
    n_draws = whole_number(within_limit(n_draws, "n_draws"), "n_draws", 1)
    statistics, rng = _checked(statistics), np.random.default_rng(random_seed)
    chosen = choose(model, terms, var_name, one_tree=True)
    group_name, draws = _draws(idata, model, group, n_draws, rng)
    drawn = ProcessDraws(model, *chosen, draws).thinned(n_draws)
    max_tips = None if max_tips is None else whole_number(max_tips, "max_tips", 2)
    found = drawn.likelihood.predict(drawn, Request(n_draws, statistics, max_tips, rng))
    return PredictiveCheck(
        pd.DataFrame.from_dict(found.rows, orient="index").rename_axis("statistic"),
        pd.DataFrame(found.predicted),
        with_unit(pd.DataFrame(found.lineages), unit),
        group_name,
        (*found.notes, *_left_out(found, n_draws)),
        found.fossils,
    )


def _checked(statistics: Any) -> Mapping[str, Callable]:
    if statistics is None:
        return {}
    if not (isinstance(statistics, Mapping) and all(map(callable, statistics.values()))):
        raise TypeError(
            "statistics must be a dict from names to functions of a tree, such as "
            f"{{'youngest': lambda tree: tree.ages[0]}}, not {statistics!r}."
        )
    if taken := sorted(MEANINGS.keys() & statistics.keys()):
        raise ValueError(f"{taken[0]!r} is the name of a built-in statistic. Choose another.")
    return statistics


def _draws(
    idata: Any, model: Model, group: str | None, number: int, rng: np.random.Generator
) -> tuple[str, list[NDArray]]:
    if group is None:
        only_prior = hasattr(idata, "prior") and not hasattr(idata, "posterior")
        group = "prior" if only_prior else "posterior"
    check_option(group, "group", ["posterior", "prior"])
    if group == "posterior":
        return group, free_draws(model, posterior_of(idata))
    names = [variable.name for variable in model.free_RVs]
    return group, free_draws(model, prior_of(idata, model, names, number, rng))


def meaning_of(name: str) -> str:
    """A statistic in words."""
    if name.startswith("tip_count[") and name.endswith("]"):
        return f"the number of species in {name[10:-1]}"
    return MEANINGS.get(name, repr(name))


def _listed(names: Iterable) -> str:
    *others, last = map(meaning_of, names)
    return f"{', '.join(others)} and {last}" if others else last


def _left_out(found: Prediction, n_draws: int) -> list[str]:
    notes = []
    if n_failed := found.n_failed:
        notes.append(
            f"{n_failed:,} of {n_draws:,} draws have a parameter out of range or too "
            "large to compute. They count as extreme, so the tail probabilities are upper bounds."
        )
    for name, row in found.rows.items():
        what = _listed([name])
        if too_large := int(row["unknown"]) - n_failed - found.n_too_large:
            notes.append(
                f"{too_large:,} of {n_draws:,} predicted trees are too large to compute {what}. "
                "They count as extreme, so its tail probability is an upper bound."
            )
        if undefined := int(row["undefined"]):
            notes.append(
                f"For {undefined:,} of {n_draws:,} predicted trees {what} is undefined, and they "
                "are left out of its check."
            )
    return notes
