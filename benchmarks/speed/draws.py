"""Effective sample sizes, and whether two sets of draws come from one posterior."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

# Below this many effective draws, their number is itself too uncertain to give an error.
FEWEST = 100

_LEVELS = 0.1, 0.5, 0.9
_FALSE_ALARMS = 0.01


def smallest_size(path: Path) -> float:
    """The smallest bulk effective sample size over all rates and any shift age."""
    return min(_size(x, "bulk") for name, x in _columns(path).items() if "count" not in name)


def agreement(ours: Path, theirs: Path) -> dict[str, Any]:
    """Compare, for each quantity, the shares of draws below its pooled 10, 50 and 90% points.

    The limit on the differences, in Monte Carlo errors, allows for the number of comparisons.
    """
    sides = _columns(ours), _columns(theirs)
    if sides[0].keys() != sides[1].keys():
        raise ValueError(f"{ours} and {theirs} hold different quantities.")
    found = []
    for name in sides[0]:
        pair = [side[name] for side in sides]
        for point in np.quantile(np.concatenate([x.ravel() for x in pair]), _LEVELS):
            below = [(x <= point).astype(float) for x in pair]
            first, second = (x.mean() for x in below)
            if first == second:
                continue
            # A chain that never crosses the point counts as one draw.
            sizes = np.array([_size(x, "mean") if x.std() else 1 for x in below])
            share = np.average([first, second], weights=sizes)
            error = np.sqrt(share * (1 - share) * (1 / sizes).sum())
            found.append((abs(first - second) / error, abs(first - second), name))
    errors, _, name = max(found)
    limit = -special.ndtri(_FALSE_ALARMS / 2 / len(found))
    return {
        "errors": float(errors),
        "limit": float(limit),
        "where": name,
        "difference": float(max(x[1] for x in found)),
    }


def _columns(path: Path) -> dict[str, np.ndarray]:
    """Each scalar quantity, by chain and draw."""
    with np.load(path) as file:
        arrays = {name: x.reshape(*x.shape[:2], -1) for name, x in file.items()}
    return {
        f"{name}[{index}]" if x.shape[2] > 1 else name: x[..., index]
        for name, x in arrays.items()
        for index in range(x.shape[2])
    }


def _size(draws: np.ndarray, method: str) -> float:
    import arviz as az

    return float(az.ess(draws, method=method))
