"""Checks of the arguments that both simulators take."""

import math
from typing import Any, TypeAlias

import numpy as np
from pytensor.tensor import TensorVariable

from ..limits import MOST_TIPS
from ..process.conditions import Condition, Start
from ..process.core import Process, as_process
from ..process.parameters import POSITIVE, Parameter, as_parameter
from ..process.sampling import CladeSampling

Seed: TypeAlias = int | np.random.Generator | None

MAX_TIPS = 10_000_000


def checked_process(birth_death: Any) -> Process:
    """Refuse what is no process, or one whose sampling is not a matter of chance."""
    if isinstance((process := as_process(birth_death)).sampling, CladeSampling):
        raise ValueError(
            "CladeSampling describes the clades of one observed tree, which a simulated tree does "
            "not have. Simulate all species, with sampling=1, and keep some with tree.prune(tips)."
        )
    return process


def origin_from(
    crown_age: Parameter | None, stem_age: Parameter | None
) -> tuple[Start, TensorVariable]:
    """Where the process starts, and at what age."""
    if (crown_age is None) == (stem_age is None):
        raise ValueError(
            "Give either crown_age, to start with two lineages, or stem_age, to start with one."
        )
    if crown_age is not None:
        return "crown", as_parameter(crown_age, "crown_age", POSITIVE)
    return "stem", as_parameter(stem_age, "stem_age", POSITIVE)


def generator(random_seed: Seed) -> np.random.Generator:
    """The source of all of one call's random numbers."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            "random_seed must be a whole number, 0 or more, or a NumPy Generator, "
            f"not {random_seed!r}."
        ) from None


def check_size(log_tips: float, n_trees: int, max_tips: int, *, what: str = "tips") -> None:
    """Refuse trees with too many tips in all, given the logarithm of their expected number."""
    if log_tips <= math.log(min(max_tips, MOST_TIPS)) + 1e-12:
        return
    trees = "The tree" if n_trees == 1 else f"The {n_trees:,} trees together"
    limit, remedy = f"max_tips is {max_tips:,}", ", or raise max_tips"
    if max_tips >= MOST_TIPS:
        limit, remedy = f"one call makes at most {MOST_TIPS:,}", " at a time"
    raise ValueError(
        f"{trees} would have {_amount(log_tips)} {what} on average, and {limit}. "
        f"Are the rates and ages in the same time unit? Ask for less{remedy}."
    )


def too_large(n_tips: float, max_tips: int) -> ValueError:
    """The error for draws that exceed a limit which their expectation kept to."""
    return ValueError(
        f"By chance the simulation reached {n_tips:,.0f} tips, and max_tips is {max_tips:,}. "
        "Raise max_tips: trying other seeds would favour small trees."
    )


def impossible(condition: Condition) -> ValueError:
    """The error for a process with fossils that cannot meet its condition."""
    if condition == "sampled":
        return ValueError(
            "This process cannot leave a sample, or its chance is below 1e-300: no fossil can be "
            "found, and no living species is sampled. Check fossilization and sampling."
        )
    return ValueError(
        f"condition={condition!r} needs living tips, and this process cannot have any: sampling is "
        "0, or nothing survives a mass extinction. Use condition='sampled'."
    )


def _amount(log_number: float) -> str:
    digits = log_number / math.log(10)
    if digits < 9:
        return f"{10**digits:,.0f}"
    return f"{10**digits:.2g}" if digits < 300 else "more than 1e+300"
