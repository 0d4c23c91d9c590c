"""Simulated clades in place of lineages of a simulated backbone."""

from typing import Any

import numpy as np

from ..process.clades import CladeShift, checked_shifts
from ..process.core import Process, as_process
from ..process.parameters import is_random, known_value
from ..trees import DatedTree
from ..trees.base import topology_of
from ..trees.dated_tree import from_topology
from ..trees.parts import Parts
from ..trees.topology import Topology


def checked_for_grafting(
    backbone: Process, clades: Any, n_tips: Any, crown_age: Any, stem_age: Any
) -> dict[str, tuple[float, CladeShift]]:
    """Each shift with its age, the oldest first."""
    shifts, origin = checked_shifts(backbone, clades), stem_age if crown_age is None else crown_age
    processes = [backbone, *(as_process(x.process) for x in shifts.values())]
    if n_tips is not None or not isinstance(origin, int | float | np.number):
        raise ValueError("With clades, give crown_age or stem_age as one number, and no n_tips.")
    if any(x.is_batch or is_random(x.recipe.tensors) for x in processes):
        raise ValueError("With clades, each process needs plain numbers, and no batch or prior.")
    found = {}
    for name, shift in shifts.items():
        age = None if isinstance(shift.at, str) else known_value(shift.at)
        if age is None or not 0 < age < origin:
            raise ValueError(
                f"To simulate {name!r}, its `at` must be an age within the tree's span."
            )
        found[name] = float(age), shift
    return dict(sorted(found.items(), key=lambda pair: -pair[1][0]))


def grafted(
    tree: DatedTree, clade: DatedTree, name: str, names: list[str], rng: np.random.Generator
) -> DatedTree:
    """Put the clade in place of one of the lineages that the backbone has at its stem age."""
    nodes, new = topology_of(tree, "simulate"), topology_of(clade, "simulate")
    earlier = {x: nodes.labels.index(x) for x in names if x in nodes.labels}
    parts = Parts(nodes, ("", *earlier), (0, *earlier.values()))
    above = np.append(nodes.ages, tree.stem_age or 0)[nodes.parents]
    age = clade.stem_age or 0.0
    crossing = (nodes.ages < age) & (above >= age) & (parts.of_node == 0)
    if not crossing[1:].any():
        raise ValueError(
            f"One simulated backbone has no branch for {name!r} at the age {age:g}. "
            "Choose a younger age, or start at the crown."
        )
    first = 1 + int(rng.choice(np.flatnonzero(crossing[1:])))
    after, change = nodes.outer_tips[1][first] + 1, len(new.parents)
    later = nodes.parents[after:] + (nodes.parents[after:] >= after) * (first + change - after)
    parents = np.r_[nodes.parents[: first + 1], new.parents[1:] + first, later]
    ages = np.r_[nodes.ages[:first], new.ages, nodes.ages[after:]]
    own = (name, *(label and f"{name}_{label}" for label in new.labels[1:]))
    labels = (*nodes.labels[:first], *own, *nodes.labels[after:])
    return from_topology(Topology(parents, ages, labels), tree.stem_age)
