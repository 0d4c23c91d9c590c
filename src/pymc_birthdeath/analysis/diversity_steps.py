"""What becomes of unseen species, those that leave no sample, from one age to a younger one.

Take a step from the age b to the age a, with E and D as in the density with fossils, and let

    m = E(a) ∫ₐᵇ λ D / D(a)        g = E(a) D(b) / (E(b) D(a))

An unseen species of age b has g descendants at a on average: none, or with the chance g / (1 + m)
one more than a geometric number whose mean is m. A lineage of the tree that spans the step gives
off two such geometric numbers. Without fossils, m = (1 - F(a) / F(b)) (1 - S(a)) / S(a).

That difference is lost to rounding where S is small, and with fossils the integral does not follow
from F. So both numbers come from the matrices of `FossilTimeline`, which have no negative term.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from ..process import polynomials
from ..process.fossil_timeline import GAUSS, HALVES, LARGEST_DECAY
from ..process.logspace import SMALLEST

# Numbers of species stop growing here, so that their sum over the draws is finite.
MOST_SPECIES = 1 / SMALLEST

# Each epoch of smooth rates is cut into this many panels, or fewer where that would give too many.
_PANELS, _MOST_PANELS = 4, 400

# The size of the largest intermediate array.
_AT_A_TIME = 250_000


class Transitions(NamedTuple):
    """E by age and draw, and the g and m of the step to the age before, if there is one."""

    unsampled: NDArray
    growth: NDArray
    offshoots: NDArray


def steps_between(timeline: Sequence[NDArray], ages: NDArray, origin_ages: NDArray) -> Transitions:
    """Compute them from `FossilArrays`, and ages that ascend from 0.

    A mass extinction exactly on one of them belongs to the step on its older side.
    """
    ends, births, _, _, _, deaths, fossilization, _, log_survival, sampling = timeline
    n_panels = int(np.clip(_MOST_PANELS // ends.shape[1], 1, _PANELS))
    size = max(_AT_A_TIME // (len(ages) + 2 * n_panels * ends.shape[1]), 200)
    parts = []
    for first in range(0, len(ends), size):
        rows = slice(first, first + size)
        epochs = [x[rows] for x in (ends, log_survival, births, deaths, fossilization)]
        epochs = _halves(epochs, n_panels) if births.shape[-1] > 1 else epochs
        pieces, is_last = _pieces(epochs, ages, origin_ages[rows])
        found = _joined(pieces, is_last, sampling[rows])
        parts.append([x.T[is_last.T].reshape(-1, len(ages)).T for x in found])
    return Transitions(*map(np.hstack, zip(*parts, strict=True)))


def _halves(epochs: Sequence[NDArray], n_panels: int) -> list[NDArray]:
    """Epochs of constant rates that stand for smooth ones: the halves of their panels."""
    ends, log_survival, *rates = epochs
    places = np.arange(2 * n_panels)
    ends = ends[..., None] - np.diff(ends, prepend=0)[..., None] * places[::-1] / len(places)
    shares = (np.arange(n_panels)[:, None] + GAUSS) / n_panels
    basis = (2 * shares[..., None] - 1) ** np.arange(polynomials.N_POINTS)
    to_halves = np.einsum("pc,ngc,hg->pnh", polynomials.TO_POLYNOMIAL, basis, HALVES)
    halves = (np.maximum(np.tensordot(x, to_halves, 1), 0) for x in rates)
    parts = ends, log_survival[..., None] * (places == 0), *halves
    return [x.reshape(len(ends), -1) for x in parts]


def _pieces(
    epochs: Sequence[NDArray], ages: NDArray, origin_ages: NDArray
) -> tuple[list[NDArray], NDArray]:
    """The steps cut at the epochs' ends, by piece and draw, and which pieces end at the ages.

    Each has its span, the log survival at its young end, and λ, μ and ψ.
    """
    ends, *others = (x.reshape(len(x), -1).T for x in epochs)
    edges = np.vstack([np.broadcast_to(ages[:, None], (len(ages), ends.shape[1])), ends[:-1]])
    order = edges.argsort(axis=0, kind="stable")
    edges = np.minimum(np.take_along_axis(edges, order, axis=0), origin_ages)
    is_last = order < len(ages)
    epoch = (~is_last).cumsum(axis=0) - ~is_last
    log_survival, *rates = (np.take_along_axis(x, epoch, axis=0) for x in others)
    log_survival *= np.diff(epoch, axis=0, prepend=0)
    return [np.diff(edges, axis=0, prepend=0), log_survival, *rates], is_last


@np.errstate(over="ignore", under="ignore")
def _joined(pieces: Sequence[NDArray], is_last: NDArray, sampling: NDArray) -> NDArray:
    """`Transitions` at the old end of each piece, with g and m since the young end of its step."""
    span, log_survival, births, deaths, fossilization = pieces
    survival, lost = np.exp(log_survival), -np.expm1(log_survival)
    # As in `State.advanced`, the matrix is divided by its growing exponential.
    half = (births - deaths + fossilization) / 2
    root = np.hypot(half, np.sqrt(deaths) * np.sqrt(fossilization))
    decay = np.exp(-np.minimum(2 * root * span, LARGEST_DECAY))
    mixing = span * exprel(-2 * root * span)
    larger = root + np.abs(half)
    smaller = deaths * _share(fossilization, larger)
    of_sampled = decay + np.where(half >= 0, larger, smaller) * mixing
    of_unsampled = decay + np.where(half >= 0, smaller, larger) * mixing
    births, deaths, fossilization = births * mixing, deaths * mixing, fossilization * mixing

    found = np.empty((3, *span.shape))
    sampled, unsampled = sampling, 1 - sampling
    # E at the young end of the step, times the ratio of D, and m.
    flow, offshoots = unsampled, np.zeros(len(sampling))
    for i in range(len(span)):
        sampled, unsampled = survival[i] * sampled, unsampled + lost[i] * sampled
        sampled, unsampled = (
            of_sampled[i] * sampled + fossilization[i] * unsampled,
            of_unsampled[i] * unsampled + deaths[i] * sampled,
        )
        total = np.maximum(sampled + unsampled, np.finfo(float).tiny)
        sampled, unsampled = sampled / total, unsampled / total
        flow = np.minimum(flow * survival[i] / total, MOST_SPECIES)
        offshoots = np.minimum(offshoots + flow * births[i], MOST_SPECIES)
        flow = np.minimum(flow * (decay[i] / total), MOST_SPECIES)
        found[:, i] = unsampled, flow, offshoots
        flow, offshoots = np.where(is_last[i], unsampled, flow), offshoots * ~is_last[i]
    found[1] = np.minimum(_share(found[1], found[0]), 1 + found[2])
    return found


def _share(part: NDArray, whole: NDArray) -> NDArray:
    """Divide a part by the whole, with 0 where the whole is 0."""
    return np.divide(part, whole, out=np.zeros_like(whole), where=whole > 0)
