"""Following only the lineages that a tree with fossils shows, at the rates of `FossilRates`."""

from typing import NamedTuple

import numpy as np

from ..process.conditions import Condition
from ..process.logspace import LOG_ZERO
from ..trees.arrays import Flags, Floats, Indices
from .fossil_rates import FossilRates, running_totals

# No Poisson mean is taken above this, which is far past any limit on a tree's size.
_LARGEST_MEAN = 1e15


class Nodes(NamedTuple):
    """The nodes of some trees, in no order. A root has the parent -1."""

    parents: Indices
    trees: Indices
    ages: Floats
    is_living: Flags
    is_fossil_tip: Flags
    is_ancestor: Flags


def can_meet(rates: FossilRates, condition: Condition) -> Flags:
    """Whether the condition has any chance under each process."""
    living = rates.log_living[:, -1] > 1e-20 * LOG_ZERO
    return living | (rates.extinct[:, -1] > 0) if condition == "sampled" else living


def extant_founders(
    rates: FossilRates, rows: Indices, founders: int, condition: Condition, rng: np.random.Generator
) -> Flags:
    """Which founders (second axis) lead to a living tip, for a tree from each of these rows."""
    with np.errstate(divide="ignore", over="ignore"):
        odds = np.exp(np.log(rates.extinct[rows, -1]) - rates.log_living[rows, -1])
    if condition == "sampled":
        return rng.random((len(rows), founders)) < 1 / (1 + odds[:, None])
    extant = np.ones((len(rows), founders), dtype=bool)
    if condition == "living":  # Both are extant with the weight Ŝ², and only one with 2ŜQ.
        extant[:, 1:] = rng.random((len(rows), founders - 1)) < 0.5 / (0.5 + odds[:, None])
    return extant


def log_expected_samples(rates: FossilRates, rows: Indices, extant: Flags) -> Floats:
    """For each tree, given its founders."""
    return np.logaddexp.reduce(rates.log_sizes[extant.astype(int), rows[:, None]], axis=1)


def grow_seen(
    rates: FossilRates,
    rows: Indices,
    extant: Flags,
    most: int,
    rng: np.random.Generator,
    *,
    in_all: bool = False,
) -> tuple[Nodes, Floats]:
    """The nodes of a tree from each of these rows, and how many samples each tree has.

    A tree is left unfinished once it passes `most` samples, or with `in_all` once all together do.
    In each round, every lineage moves on to its next split or to its tip. The ancestors come last.
    """
    n_trees, founders = extant.shape
    n_rows, n_cells = rates.endings.shape
    # The rows of extinct lineages come first. The `alike` events split a lineage into two of its
    # own kind. At the others, an extinct one ends and an extant one gives off an extinct one.
    alike = np.vstack([rates.extinct_splits, rates.extant_splits])
    total = alike + np.vstack([rates.endings, 2 * rates.extinct_splits])
    clock = _Clock(running_totals(total))

    def within_limit(sizes: Floats) -> Flags:
        return np.full(n_trees, sizes.sum() <= most) if in_all else sizes <= most

    # Two founders hang from a root at the origin. A place is a cell's number and a share of it.
    roots = np.arange(n_trees * (founders - 1))
    never = np.zeros(len(roots), dtype=bool)
    rounds = [[np.full(len(roots), -1), roots, np.full(len(roots), float(n_cells)), never, never]]
    trees, is_extant = np.arange(n_trees).repeat(founders), extant.ravel()
    parents = trees if roots.size else np.full(n_trees, -1)
    places, n_nodes = np.full(len(trees), float(n_cells)), len(roots)
    sizes = np.full(n_trees, float(founders))
    while trees.size:
        own = rows[trees] + n_rows * is_extant
        left = clock.read(own, places) - rng.standard_exponential(len(trees))
        cells, found = clock.find(own, left)
        places, arrived = np.minimum(places, found), left <= 0
        is_alike = rng.random(len(trees)) * total[own, cells] < alike[own, cells]
        splits = ~arrived & (is_extant | is_alike)
        rounds.append([parents, trees, places, ~splits & is_extant, ~splits & ~is_extant])
        np.add.at(sizes, trees[splits], 1)
        going = np.flatnonzero(splits & within_limit(sizes)[trees])
        parents, n_nodes = (n_nodes + going).repeat(2), n_nodes + len(trees)
        is_extant = np.column_stack([is_extant[going], (is_extant & is_alike)[going]]).ravel()
        trees, places = trees[going].repeat(2), places[going].repeat(2)
    parents, trees, places, is_living, is_fossil_tip = map(
        np.concatenate, zip(*rounds, strict=True)
    )

    clock = _Clock(running_totals(rates.ancestors))
    tops = np.append(places, n_cells)[parents]
    low, high = (clock.read(rows[trees], x) for x in (places, tops))
    counts = rng.poisson((high - low).clip(0, _LARGEST_MEAN))
    sizes += np.bincount(trees, counts, n_trees)
    counts *= within_limit(sizes)[trees]
    below = np.arange(n_nodes).repeat(counts)
    _, found = clock.find(rows[trees[below]], rng.uniform(low[below], high[below]))
    found = found.clip(places[below], tops[below])
    found = found[np.lexsort([-found, below])]
    # Each branch's ancestors, oldest first, form a chain from its parent down to its node.
    firsts = np.diff(below, prepend=-1) > 0
    above = np.where(firsts, parents[below], n_nodes + np.arange(len(below)) - 1)
    parents = np.r_[np.where(counts > 0, n_nodes + counts.cumsum() - 1, parents), above]

    trees = np.r_[trees, trees[below]]
    ages = _Clock(rates.ages).read(rows[trees], np.r_[places, found])
    is_living, is_fossil_tip = (np.pad(x, (0, len(below))) for x in (is_living, is_fossil_tip))
    is_ancestor = np.arange(len(trees)) >= n_nodes
    return Nodes(parents, trees, ages, is_living, is_fossil_tip, is_ancestor), sizes


class _Clock:
    """A quantity that rises with age in each row, and is linear within cells."""

    def __init__(self, values: Floats) -> None:
        self._values = values
        self._keys: np.ndarray | None = None

    def read(self, rows: Indices, places: Floats) -> Floats:
        cells = np.minimum(places.astype(np.intp), self._values.shape[1] - 2)
        young, old = self._values[rows, cells], self._values[rows, cells + 1]
        shares = places - cells
        return np.where(shares < 1, np.minimum(young + shares * (old - young), old), old)

    def find(self, rows: Indices, values: Floats) -> tuple[Indices, Floats]:
        """The cell and the place at which it has each value; the present for those below 0."""
        n_rows, n_ages = self._values.shape
        if self._keys is None:  # Complex numbers sort by their real part first.
            self._keys = _pairs(np.arange(n_rows).repeat(n_ages), self._values.ravel())
        cells = self._keys.searchsorted(_pairs(rows, values)) - rows * n_ages - 1
        cells = cells.clip(0, n_ages - 2)
        young, old = self._values[rows, cells], self._values[rows, cells + 1]
        return cells, cells + ((values - young) / np.where(old > young, old - young, 1)).clip(0, 1)


def _pairs(first: Indices, second: Floats) -> np.ndarray:
    pairs = first.astype(complex)
    pairs.imag = second
    return pairs
