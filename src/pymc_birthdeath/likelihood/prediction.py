"""What the predictive checks of all kinds of data share: statistics, curves and their tails."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..trees import TreeError
from .lineage_curves import count_as_extreme

QUANTILES = {"lower": 0.025, "median": 0.5, "upper": 0.975}

# The ages of the curves as shares of the origin. They crowd at the present, as the nodes do.
GRID = np.linspace(0, 1, 513) ** 2

# Curves are ranked at every so many of their ages; neighbouring ones say much the same.
_RANK_STEP = 4


class Request(NamedTuple):
    """The checked arguments of `predictive_check`."""

    n_draws: int
    statistics: Mapping[str, Callable]
    max_tips: int | None
    rng: np.random.Generator


class Prediction(NamedTuple):
    """The parts of a `PredictiveCheck`, whose tables are given by row or by column.

    Of the draws that gave no tree, `n_failed` had no process and `n_too_large` are in the `notes`.
    """

    rows: dict[str, dict[str, float]]
    predicted: dict[str, NDArray]
    lineages: dict[str, Any]
    notes: list[str]
    n_failed: int
    n_too_large: int = 0
    fossils: Any = None


def band(curves: NDArray, suffix: str = "") -> dict[str, Any]:
    """The quantiles at each age, or NaN without curves."""
    levels = list(QUANTILES.values())
    quantiles = np.quantile(curves, levels, axis=0) if len(curves) else np.full(len(levels), np.nan)
    return {name + suffix: x for name, x in zip(QUANTILES, quantiles, strict=True)}


@dataclass(frozen=True)
class Statistic:
    """A statistic of the observed tree and of each predicted one, NaN where there is none."""

    observed: float
    predicted: NDArray
    n_too_large: int = 0

    def row(self, n_failed: int) -> dict[str, float]:
        known = self.predicted[~np.isnan(self.predicted)]
        unknown = self.n_too_large + n_failed
        rarer = min((known >= self.observed).sum(), (known <= self.observed).sum())
        quantiles = {
            name: np.quantile(known, level, method="nearest") if known.size else np.nan
            for name, level in QUANTILES.items()
        }
        return {
            "observed": self.observed,
            **quantiles,
            **_tails(int(rarer), len(known), unknown, sides=2),
            "undefined": len(self.predicted) - len(known) - self.n_too_large,
        }


def curve_row(observed: NDArray, curves: NDArray, n_failed: int) -> dict[str, float]:
    extreme = count_as_extreme(observed[::_RANK_STEP], curves[:, ::_RANK_STEP])
    return {
        **dict.fromkeys(["observed", *QUANTILES], np.nan),
        **_tails(extreme, len(curves), n_failed, sides=1),
        "undefined": 0,
    }


def _tails(extreme: int, known: int, unknown: int, sides: int) -> dict[str, float]:
    step = sides / (1 + known + unknown)
    return {
        "tail_probability": min(1.0, step * (1 + extreme + unknown)),
        "least_tail_probability": min(1.0, step * (1 + extreme)) if known else 0.0,
        "unknown": unknown,
    }


def of_tree(name: str, statistic: Callable, tree: Any, observed: bool = False) -> float:
    """Evaluate a statistic. Where it is undefined, that is NaN, or an error if `observed`."""
    try:
        value = statistic(tree)
    except TreeError as error:
        if not observed:
            return np.nan
        raise TreeError(
            f"The statistic {name!r} failed on the observed tree. A check's trees have node ages, "
            f"but no topology or labels. It raised: {error}"
        ) from error
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
        raise TypeError(f"The statistic {name!r} must return one number, not {value!r}.")
    if observed and np.isnan(value):
        raise ValueError(f"The statistic {name!r} is NaN for the observed tree.")
    return float(value)
