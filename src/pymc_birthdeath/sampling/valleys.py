"""Finding the valleys of a density along one coordinate, from its draws or from its values."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.signal import find_peaks

# The log density at each row of points, or along one coordinate.
LogDensity = Callable[[NDArray], NDArray]

# In a valley the log density is this much below the peaks on both sides. Among draws, the density
# is that of this many neighbours.
_VALLEY, _NEIGHBOURS = 2.0, 40

# A density is scanned on grids of about this many points, and may have this many peaks.
_SCAN, _MOST_PEAKS = 400, 36
_FAR = np.sinh(np.linspace(-12, 12, _SCAN))

# A posterior is first scanned at these levels of the prior and of its own draws.
_LEVELS = np.linspace(0, 1, 41)

# There, a peak matters unless it is this far below the best. A valley matters if it is this deep,
# and some chain crosses it less often than this.
_NEGLIGIBLE, _DEEP, _CROSSINGS = 7.0, 4.0, 20


def valleys_of(draws: NDArray) -> NDArray:
    """Where the density of some draws is lowest between its peaks."""
    ordered = np.sort(draws)
    with np.errstate(divide="ignore"):
        heights = -np.log(ordered[_NEIGHBOURS:] - ordered[:-_NEIGHBOURS])
    peaks, spaces = _peaks(heights) + _NEIGHBOURS // 2, np.diff(ordered)
    widest = [low + spaces[low:high].argmax() for low, high in pairwise(peaks)]
    return np.array([ordered[k] + spaces[k] / 2 for k in widest])


def along(log_density: LogDensity, base: NDArray, axis: int, values: NDArray) -> NDArray:
    """The log density where one coordinate of a point has these values. It is never NaN."""
    points = np.tile(base, (len(values), 1))
    points[:, axis] = values
    heights = log_density(points)
    return np.where(np.isfinite(heights), heights, -np.inf)


def across_valleys(
    log_density: LogDensity, draws: NDArray, number: int, lowest: float = np.inf
) -> NDArray | None:
    """Make a `number` of draws, shared equally among the peaks of a density that has several.

    The search covers the range of `draws` closely. Peaks over `lowest` below the best are left.
    """
    rng, reach = np.random.default_rng(0), np.ptp(draws) / 2
    near = np.linspace(draws.min() - reach, draws.max() + reach, 2 * _SCAN)
    grid = np.union1d(near, np.median(draws) + (reach / 100 or 1e-2) * _FAR)
    heights = log_density(grid)
    if not 1 < len(peaks := _peaks(heights)) <= _MOST_PEAKS:
        return None
    lows = [low + heights[low:high].argmin() for low, high in pairwise(peaks)]
    found = []
    for first, last in pairwise([0, *lows, len(grid) - 1]):
        own, own_heights = grid[first : last + 1], heights[first : last + 1]
        for _ in range(3):  # Close in on the peak, which may be narrower than the grid.
            high = np.flatnonzero(own_heights >= own_heights.max() - 8)
            ends = own[max(high[0] - 1, 0)], own[min(high[-1] + 1, len(own) - 1)]
            own_heights = log_density(own := np.linspace(*ends, _SCAN // 2))
        if np.isfinite(top := own_heights.max()):
            levels = np.cumsum(np.exp(own_heights - top))
            found.append((top, np.interp(rng.uniform(0, levels[-1], number), levels, own)))
    kept = [x for top, x in found if top >= max(top for top, _ in found) - lowest]
    return rng.choice(np.concatenate(kept), number, replace=False) if len(kept) > 1 else None


def uncrossed_valleys(
    log_density: LogDensity, draws: NDArray, prior: NDArray, n_axes: int, number: int
) -> dict[int, NDArray]:
    """`across_valleys` for each of the first coordinates with a mode that the chains seldom reach.

    A link such as abs(x), or a heavy-tailed prior that the data contradict, gives the posterior a
    valley that the prior lacks. `draws` are by chain, and `prior` has points of the prior.
    """
    found: dict[int, NDArray] = {}
    for axis in range(n_axes):
        own = draws[..., axis]
        grid = np.union1d(np.quantile(prior[:, axis], _LEVELS), np.quantile(own, _LEVELS[::4]))
        for base in draws[0, -1], draws[-1, draws.shape[1] // 2]:
            profile = partial(along, log_density, base, axis)
            if len(_peaks(profile(grid), _DEEP)) < 2:
                continue
            if (spread := across_valleys(profile, grid, number, _NEGLIGIBLE)) is None:
                continue
            sides = (own > cut for cut in valleys_of(spread))
            if any(np.diff(side).sum(axis=1).min() < _CROSSINGS for side in sides):
                found[axis] = spread
    return found


def _peaks(heights: NDArray, depth: float = _VALLEY) -> NDArray:
    """The places of the peaks of a log density that valleys separate. The ends may be such."""
    finite = np.isfinite(heights)
    floor = heights[finite].min(initial=0.0) - 2 * depth
    # Of two equal peaks, each would otherwise count as standing alone.
    tilted = np.where(finite, heights + np.linspace(0, 1e-6, len(heights)), floor)
    return find_peaks(np.r_[floor, tilted, floor], prominence=depth)[0] - 1
