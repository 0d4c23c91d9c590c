"""Whether the chains can be trusted, in plain words."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from .._support.compat import bulk_size, split_r_hat, tail_size
from ..trees.errors import beside
from .draws import by_chain

LARGEST_R_HAT = 1.01
SMALLEST_SAMPLE = 400
_LONG_CHAIN = 100

# The usual share of a posterior within its interval.
LEVEL = 0.95

# The columns that describe a posterior, wherever one is tabulated.
SUMMARY_COLUMNS = ["mean", "sd", "lower", "median", "upper"]


@dataclass(frozen=True)
class Convergence:
    """The verdict on a fit's chains. Printing it gives the verdict in words.

    Attributes
    ----------
    r_hat : float
        The largest rank-normalised R-hat of any parameter.
    effective_size : float
        The smallest bulk or tail effective sample size.
    divergences : int
        Always 0 where NUTS had no part in the sampling.
    problems : tuple of str
        What is wrong and what to do about it; empty if the chains converged.
    cautions : tuple of str
        Findings to doubt even so: events just before the present, and a tree whose lineages are
        not all alike. They do not count against `ok`.
    """

    r_hat: float
    effective_size: float
    divergences: int
    problems: tuple[str, ...]
    cautions: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether R-hat is at most 1.01, the effective size 400 or more, and nothing diverged.

        A horseshoe, random walk or scan may diverge in one draw of a thousand. A scan must also
        have precise Bayes factors, and room for all its events.
        """
        return not self.problems

    def __str__(self) -> str:
        return "\n".join([self._of_chains(), *self.cautions])

    def _of_chains(self) -> str:
        if self.problems:
            return " ".join(["Do not rely on these results yet.", *self.problems])
        verdict = (
            f"The sampler converged: the chains agree (R-hat at most {self.r_hat:.3f}), and every "
            f"estimate rests on at least {self.effective_size:,.0f} effective draws."
        )
        return verdict + f" Only {self.divergences} of its steps diverged." * bool(self.divergences)


def levels_of(level: float) -> list[float]:
    """Find the probabilities of the lower end, the median and the upper end of an interval."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must be a probability such as 0.95, not {level!r}.")
    return [round((1 - level) / 2, 12), 0.5, round((1 + level) / 2, 12)]


def describe_draws(draws: NDArray, level: float = LEVEL) -> NDArray:
    """`SUMMARY_COLUMNS`, on the last axis, of draws on the first. The interval is central."""
    quantiles = np.quantile(draws, levels_of(level), axis=0)
    return np.stack([draws.mean(axis=0), draws.std(axis=0), *quantiles], axis=-1)


def scalar_draws(posterior: xr.Dataset, names: list[str]) -> Iterator[tuple[str, NDArray]]:
    """Each element of each variable, with a label of its position and its (chain, draw) values."""
    for name, values in zip(names, by_chain(posterior, names), strict=True):
        for index in np.ndindex(values.shape[2:]):
            yield f"{name}{list(index) if index else ''}", values[(..., *index)]


def shown_as(posterior: xr.Dataset, names: list[str]) -> dict[str, str]:
    """For each label of `scalar_draws`, the same with any coordinates that are distinct names."""
    found = {}
    for name in names:
        axes = [posterior[x].values for x in posterior[name].dims if x not in ("chain", "draw")]
        places = [range(len(x)) for x in axes]
        words = [x if _are_names(x) else range(len(x)) for x in axes]
        for pair in zip(product(*places), product(*words), strict=True):
            plain, named = (f"{name}[{', '.join(map(str, x))}]" if x else name for x in pair)
            found[plain] = named
    return found


def _are_names(labels: NDArray) -> bool:
    """Numbers, even as text, could be mistaken for positions."""
    return len({x for x in labels if isinstance(x, str) and not x.isdigit()}) == len(labels)


@np.errstate(divide="ignore", invalid="ignore")  # Half of a very short chain may be constant.
def summarize(posterior: xr.Dataset, names: list[str], tried: Container[str] = ()) -> pd.DataFrame:
    """A row for each parameter, with its diagnostics. They are NaN for one that never moved.

    A whole number that keeps its value is certain if the sampler has `tried` its other values.
    """
    rows, shown = {}, shown_as(posterior, names)
    each = ((name, *x) for name in names for x in scalar_draws(posterior, [name]))
    for name, label, draws in each:
        size = r_hat = np.nan
        # A whole number may well keep its value in one long chain, while it varies in another.
        whole = draws.dtype.kind != "f" and draws.shape[1] >= _LONG_CHAIN
        draws = draws.astype(float)
        if whole and not np.ptp(draws):
            if name in tried:
                size, r_hat = draws.size, 1.0 if len(draws) > 1 else np.nan
        elif whole or (draws.shape[1] >= 4 and np.ptp(draws, axis=1).all()):
            size = np.fmin(bulk_size(draws), tail_size(draws))
            r_hat = split_r_hat(draws) if len(draws) > 1 else np.nan
        rows[shown[label]] = [*describe_draws(draws.ravel()), size, r_hat]
    columns = [*SUMMARY_COLUMNS, "effective_size", "r_hat"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def by_variable(summary: pd.DataFrame) -> dict[str, list[str]]:
    """The labels of such a table, under the name of their variable."""
    grouped = groupby(summary.index, lambda label: label.partition("[")[0])
    return {name: list(labels) for name, labels in grouped}


def judge(
    summary: pd.DataFrame,
    n_chains: int,
    divergences: int,
    tolerated: float = 0,
    others: Sequence[str] = (),
) -> Convergence:
    """The verdict on a table from `summarize`, with any other problems that were found."""
    sizes, r_hats = summary["effective_size"], summary["r_hat"]
    problems = []
    if sizes.isna().any():
        problems.append(
            f"A chain is stuck, or too short to judge, for {sizes.isna().idxmax()}. Use more "
            "tuning and more draws."
        )
    if n_chains < 2:
        problems.append("One chain cannot show whether it found the whole posterior. Use four.")
    if r_hats.max() > LARGEST_R_HAT:
        shown = max(f"{r_hats.max():.3f}", beside(r_hats.max(), LARGEST_R_HAT, 4), key=len)
        problems.append(
            f"The chains disagree about {r_hats.idxmax()} (R-hat {shown}, above "
            f"{LARGEST_R_HAT}). Use more tuning and more draws, or a simpler model."
        )
    if sizes.min() < SMALLEST_SAMPLE:
        problems.append(
            f"The estimate of {sizes.idxmin()} rests on only "
            f"{min(sizes.min(), SMALLEST_SAMPLE - 1):.0f} effective draws, fewer than "
            f"{SMALLEST_SAMPLE}. Use more draws."
        )
    if divergences > tolerated:
        problems.append(
            f"{divergences:,} of the sampler's steps diverged, so part of the posterior may be "
            "missing. Raise the target acceptance, to 0.99 say."
        )
    return Convergence(
        float(r_hats.max(skipna=False)),
        float(sizes.min(skipna=False)),
        divergences,
        (*problems, *others),
    )
