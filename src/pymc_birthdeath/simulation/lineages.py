"""Following lineages forward in time, from one event to the next."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..trees.arrays import Flags, Floats, Indices, contract, preorder_positions
from .arguments import too_large
from .hazards import Hazards


@dataclass(frozen=True)
class Forest:
    """The nodes that descend from some founding lineages. Parents come before their children."""

    parents: Indices
    founders: Indices
    ages: Floats
    is_living: Flags
    is_sampled: Flags
    is_fossil: Flags

    def of_founders(self, kept: Flags) -> "Forest":
        """The descendants of the flagged founders, which are numbered anew."""
        nodes = kept[self.founders]
        return Forest(
            contract(self.parents, nodes),
            (np.cumsum(kept) - 1)[self.founders[nodes]],
            self.ages[nodes],
            self.is_living[nodes],
            self.is_sampled[nodes],
            self.is_fossil[nodes],
        )


def in_preorder(parents: Indices, trees: Indices) -> Iterator[tuple[Indices, Indices]]:
    """For each tree of a forest in turn: its own `parents`, and its nodes, both in preorder."""
    sizes = np.bincount(trees)
    ends = np.cumsum(sizes)
    # Under one extra root for each tree, and one above those, the walk takes them in order.
    above = np.where(parents < 0, trees, parents + len(sizes)) + 1
    walk = preorder_positions(np.concatenate([[-1], np.zeros_like(sizes), above]))
    positions = walk[len(sizes) + 1 :] - trees - 2
    local = np.append(positions - (ends - sizes)[trees], -1)[parents]
    order = np.argsort(positions)
    for first, last in zip(ends - sizes, ends, strict=True):
        yield local[order[first:last]], order[first:last]


def grow(hazards: Hazards, n_founders: int, max_tips: int, rng: np.random.Generator) -> Forest:
    """Let independent lineages split, die and leave fossils from the origin to the present.

    In each round every lineage moves on to its own next event. Candidates come at the bounding
    rate, and are a split, a death, a fossil or nothing in proportion to the true rates (Poisson
    thinning). A fossil is a node, with one child unless it removes its lineage.
    """
    edges = hazards.edges
    # A lineage's clock is the integral of the bound from the present to its age, and runs down.
    edge_clocks = np.append(0.0, np.cumsum(hazards.bounds * np.diff(edges)))
    # Every lineage stops at each abrupt mass extinction. Stop 0 is the present.
    stop_ages = np.append(0.0, hazards.event_ages)
    stop_survival = np.append(1.0, hazards.event_survival)
    stop_clocks = edge_clocks[edges.searchsorted(stop_ages)]

    # The children of node i have slots 2i and 2i + 1.
    slots, founders = np.full(n_founders, -1), np.arange(n_founders)
    clocks, stops = np.full(n_founders, edge_clocks[-1]), np.full(n_founders, len(stop_ages) - 1)
    rounds, n_nodes, n_tips = [], 0, n_founders
    while slots.size:
        clocks = np.maximum(clocks - rng.standard_exponential(slots.size), stop_clocks[stops])
        stopped, chance = clocks == stop_clocks[stops], rng.random(slots.size)
        ages = stop_ages[stops]
        living = stopped & (stops == 0)
        dies = stopped & (chance >= stop_survival[stops])
        splits, found, removed = np.zeros((3, slots.size), dtype=bool)

        moving = np.flatnonzero(~stopped)
        cells = edge_clocks.searchsorted(clocks[moving]) - 1
        bounds = hazards.bounds[cells]
        ages[moving] = np.minimum(
            edges[cells] + (clocks[moving] - edge_clocks[cells]) / bounds, edges[cells + 1]
        )
        births, deaths, fossils, removal = hazards.rates(ages[moving], cells)
        level, either = chance[moving] * bounds, births + deaths
        splits[moving] = level < births
        dies[moving] = ~splits[moving] & (level < either)
        found[moving] = (level >= either) & (level < either + fossils)
        removed[moving] = found[moving] & (level < either + fossils * removal)

        ends, passes = splits | dies | living | found, found & ~removed
        sampled = living & (chance < hazards.sampling)
        rounds.append([x[ends] for x in (slots, founders, ages, living, sampled, found)])
        slots = np.where(splits | passes, 2 * (n_nodes + np.cumsum(ends) - 1), slots)
        n_nodes += int(ends.sum())
        n_tips += int(splits.sum() + passes.sum())
        if n_tips > max_tips:
            raise too_large(n_tips, max_tips)
        copies = 2 * splits + (passes | ~ends)
        slots, founders, clocks, stops = (
            x.repeat(copies) for x in (slots, founders, clocks, stops - stopped)
        )
        slots[np.cumsum(copies)[splits] - 1] += 1

    # Left in the order in which they ended, the first of two sisters would tend to be the larger.
    slots, *columns = map(np.concatenate, zip(*rounds, strict=True))
    order = np.argsort(slots, kind="stable")
    numbers = np.full(n_nodes + 1, -1)
    numbers[order] = np.arange(n_nodes)
    return Forest(numbers[slots[order] // 2], *(column[order] for column in columns))
