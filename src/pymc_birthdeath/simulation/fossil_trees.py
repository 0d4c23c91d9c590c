"""Reconstructed trees with fossils, with their topologies and labels."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..process.conditions import Condition, Start, count_founders
from ..trees import FossilTree
from ..trees.arrays import Floats
from ..trees.fossil_tree import from_fossil_topology
from ..trees.topology import Topology
from .arguments import check_size, impossible, too_large
from .fossil_lineages import Nodes, can_meet, extant_founders, grow_seen, log_expected_samples
from .fossil_rates import FossilRates
from .lineages import in_preorder

N_CELLS = 4096
_PROCESSES_AT_A_TIME = 64


def fossil_trees(
    tables: Sequence[NDArray],
    origin_ages: Floats,
    start: Start,
    condition: Condition,
    max_tips: int,
    rng: np.random.Generator,
) -> Iterator[FossilTree]:
    """A tree for each origin age. A table of `FOSSIL_AXES` has a row for each, or one for all."""
    # Trees in a row that have the same process share its rates.
    is_new = np.diff(origin_ages, prepend=-1) != 0
    for table in (x for x in tables if len(x) > 1):
        is_new[1:] |= (table[1:] != table[:-1]).reshape(len(table) - 1, -1).any(axis=1)
    firsts, processes = np.flatnonzero(is_new), is_new.cumsum() - 1

    log_expected, n_trees, n_samples = -np.inf, 0, 0.0
    for first in range(0, len(firsts), _PROCESSES_AT_A_TIME):
        chosen = firsts[first : first + _PROCESSES_AT_A_TIME]
        rows = processes[(processes >= first) & (processes < first + len(chosen))] - first
        with np.errstate(all="ignore"):
            rates = FossilRates.of(
                [x[chosen % len(x)] for x in tables], origin_ages[chosen], N_CELLS
            )
            if not rates.is_finite.all():
                raise ValueError(
                    "The rates are too high to be computed. Are they in the time unit of the ages?"
                )
        if not can_meet(rates, condition).all():
            raise impossible(condition)
        extant = extant_founders(rates, rows, count_founders(start), condition, rng)
        sizes = log_expected_samples(rates, rows, extant)
        log_expected, n_trees = logsumexp(np.append(sizes, log_expected)), n_trees + len(rows)
        check_size(float(log_expected), n_trees, max_tips, what="tips and sampled ancestors")
        nodes, sizes = grow_seen(rates, rows, extant, max_tips - int(n_samples), rng, in_all=True)
        if (n_samples := n_samples + sizes.sum()) > max_tips:
            raise too_large(n_samples, max_tips)
        stems = origin_ages[chosen][rows].tolist() if start == "stem" else [None] * len(rows)
        yield from _labelled(nodes, stems, rng)


def _labelled(
    nodes: Nodes, stem_ages: Sequence[float | None], rng: np.random.Generator
) -> Iterator[FossilTree]:
    """Sisters come in a random order, and so do the names t1, t2, ... and f1, f2, ..."""
    order = rng.permutation(len(nodes.ages))
    numbers = np.append(order.argsort(), -1)
    is_fossil = nodes.is_fossil_tip | nodes.is_ancestor
    clades = in_preorder(numbers[nodes.parents[order]], nodes.trees[order])
    for (parents, shuffled), stem_age in zip(clades, stem_ages, strict=True):
        own = order[shuffled]
        living, labels = nodes.is_living[own], np.full(len(own), "", dtype=object)
        for letter, flags in ("t", living), ("f", is_fossil[own]):
            labels[flags] = [f"{letter}{x + 1}" for x in rng.permutation(flags.sum()).tolist()]
        topology = Topology(parents, nodes.ages[own], tuple(labels.tolist()))
        yield from_fossil_topology(topology, living, stem_age)
