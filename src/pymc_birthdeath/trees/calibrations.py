"""A calibration density as polynomial pieces, which a compiled loop and a saved fit can hold."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from .arrays import Floats
from .errors import TreeError

# A piece has its young and its old end, and then the coefficients of the log density as a
# polynomial of the place in the piece, from -1 to 1. It is tested at its ends too.
PIECE_COLUMNS = 10
_PLACES = np.cos(np.pi * (np.arange(2 * PIECE_COLUMNS - 4) + 0.5) / (2 * PIECE_COLUMNS - 4))
_TESTED = np.r_[_PLACES, 1 - 1e-9, -1 + 1e-9]
_POWERS = polynomial.polyvander(_TESTED, PIECE_COLUMNS - 3)
_FIT = np.linalg.pinv(_POWERS[: len(_PLACES)])

# The density counts as 0 where its log is this far below the highest, or at this multiple of its
# largest draw. At the root, which needs an oldest age, it ends where this share of it is left.
_DEPTH, _FARTHEST, ROOT_TAIL = 500.0, 1e4, 1e-6

_N_DRAWS, _MOST_PIECES = 2000, 400


def is_density(given: Any) -> bool:
    return type(given).__module__.startswith("pytensor")


def tabulate(distribution: Any, name: str) -> Floats:
    """Cut a PyMC distribution into pieces, ascending, each of which a few points can integrate."""
    log_density, draws = _functions(distribution, name)
    if (share := np.mean(draws > 0)) < 0.5:
        raise TreeError(
            f"the density of {name} is mostly at negative ages. Ages are before the present."
        )
    draws = np.sort(draws[draws > 0])
    scale, middle = draws[len(draws) * 3 // 4] - draws[len(draws) // 4], draws[len(draws) // 2]
    peak = np.quantile(log_density(draws), 0.9)

    def edge(inside: float, outside: float) -> float:
        """The age at which the density ends, between a draw and a limit."""
        for step in range(80):
            tried = (inside + outside) / 2 if step else outside
            is_inside = log_density(np.array([tried]))[0] > peak - _DEPTH
            inside, outside = (tried, outside) if is_inside else (inside, tried)
            if abs(outside - inside) < 1e-13 * scale:
                break
        return float(f"{inside:.12g}") if inside > 1e-12 * scale else 0.0

    pieces: list[list[float]] = []
    for end in edge(draws[0], 0.0), edge(draws[-1], _FARTHEST * draws[-1]):
        start, width = middle, scale
        while start != end:
            if len(pieces) == _MOST_PIECES:
                raise TreeError(
                    f"the density of {name} is too rough. Use a smoother one, or a range."
                )
            width = min(4 * width, abs(end - start))
            while True:
                stop = (
                    end if width == abs(end - start) else start + math.copysign(width, end - start)
                )
                piece = _piece(log_density, min(start, stop), max(start, stop), peak, scale)
                if piece is not None:
                    break
                width *= 0.75
            pieces.append(piece)
            start = stop
    table = np.array(sorted(pieces))
    if abs(masses_of(table).sum() - share) > 0.05:
        raise TreeError(
            f"the density of {name} has narrow peaks that cannot be integrated. Widen them."
        )
    return table


def masses_of(pieces: Floats) -> Floats:
    """The probability in each piece."""
    points, weights = np.polynomial.legendre.leggauss(12)
    heights = np.exp(polynomial.polyval(points, pieces[:, 2:].T))
    return heights @ weights * (pieces[:, 1] - pieces[:, 0]) / 2


def age_with_tail(pieces: Floats, share: float) -> float:
    """An age above which about this share of a density lies, or a little less."""
    above = np.r_[masses_of(pieces)[::-1].cumsum()[::-1], 0.0]
    last = int(np.flatnonzero(above > share)[-1])
    places = np.linspace(-1, 1, 201)
    heights = np.exp(polynomial.polyval(places, pieces[last, 2:]))[::-1].cumsum()[::-1]
    tails = above[last + 1] + (above[last] - above[last + 1]) * heights / heights[0]
    place = places[(tails > share).sum() :][:1]
    return float(np.interp(place[0], [-1, 1], pieces[last, :2]) if place.size else pieces[last, 1])


def _piece(log_density: Callable, young: float, old: float, peak: float, scale: float) -> Any:
    """Fit a piece, or give None if it is too wide. Far from the peak, less accuracy will do."""
    values = np.fmax(log_density(young + (old - young) * (_TESTED + 1) / 2), peak - 2 * _DEPTH)
    coefficients = _FIT @ values[: len(_PLACES)]
    depth, error = max(peak - values.max(), 0.0), np.abs(_POWERS @ coefficients - values).max()
    is_gentle = np.ptp(values) <= 2 + depth / 2
    if is_gentle and error <= min(1e-7 * math.exp(min(depth, 30.0)), 1e-4 * (1 + depth)):
        return [young, old, *coefficients]
    # What is left beside a jump or a singularity has its mean density.
    mean = np.exp(values[: len(_PLACES)] - peak).mean() * math.exp(peak)
    if old - young < 1e-12 * old or (old - young < scale / 20 and mean * (old - young) < 1e-7):
        return [
            young,
            old,
            math.log(mean) if mean else peak - 2 * _DEPTH,
            *np.zeros(PIECE_COLUMNS - 3),
        ]
    return None


def _functions(distribution: Any, name: str) -> tuple[Callable[[Floats], Floats], Floats]:
    """The log density as a function, and some draws."""
    import pymc as pm
    import pytensor
    from pymc.pytensorf import rvs_in_graph
    from pytensor.graph.traversal import ancestors

    advice = "Give one such as pm.LogNormal.dist(1, 0.5) + 20, with numbers as its parameters."
    if distribution.ndim or not distribution.dtype.startswith("float"):
        raise TreeError(f"the density of {name} is not that of one continuous age. {advice}")
    if any(x.name and x.owner and rvs_in_graph(x) for x in ancestors([distribution])):
        raise TreeError(f"the density of {name} depends on a variable of a model. {advice}")
    try:
        ages = pytensor.tensor.dvector()
        value = pytensor.graph.vectorize_graph(
            pm.logp(distribution, age := ages[0].type()), {age: ages}
        )
        function = pm.pytensorf.compile(
            [ages], value, mode=pytensor.compile.Mode("py", "fast_compile")
        )
        draws = pm.draw(
            distribution, _N_DRAWS, random_seed=0, mode=pytensor.compile.Mode("py", "fast_compile")
        )
    except (NotImplementedError, ValueError, TypeError, RuntimeError) as error:
        raise TreeError(f"the density of {name} cannot be used: {error}. {advice}") from error
    if rvs_in_graph(value):
        raise TreeError(f"the density of {name} has a random parameter. {advice}")

    def log_density(ages: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(function(ages), nan=-np.inf, neginf=-np.inf, posinf=700.0)

    return log_density, draws
