"""This package's log likelihood at a peer's draws, to show that the peer has the same model."""

from collections.abc import Callable

import numpy as np

import pymc_birthdeath as bd

# The peers write their draws with about seven digits.
TOLERANCE = 0.01


def largest_gap(
    tree: bd.DatedTree, reported: np.ndarray, process_at: Callable[[int], "bd.BirthDeath"], of: str
) -> float:
    """The largest difference from the peer's own values, at five evenly spaced draws."""
    draws = np.linspace(0, len(reported) - 1, 5).astype(int)
    ours = [process_at(draw).log_density(tree, of=of).eval(mode="FAST_COMPILE") for draw in draws]
    return float(np.abs(ours - reported[draws]).max())
