"""Topologies without ages: reading them, and resolving their polytomies."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from ..trees.arrays import Flags, Floats, Indices, contract, count_children
from ..trees.base import Dated, topology_of
from ..trees.cladogram import Cladogram
from ..trees.errors import TreeError
from ..trees.topology import Topology
from .cells import is_number
from .ete import ete_package, from_ete
from .formats import Format, recognise
from .sample import TreeSample
from .sources import as_source
from .tree_file import TreeFile


@contextmanager
def topologies(source: Any) -> Iterator[tuple[str, int, Callable[[int], Topology]]]:
    """Open a source: its name, its number of trees, and the function that reads one of them."""
    if isinstance(source, list | tuple | TreeSample):

        def load(index: int) -> Topology:
            with topologies(source[index]) as (name, number, only):
                if number > 1:
                    raise TreeError(
                        f"{name}: holds several trees, and each item of a list must hold one"
                    )
                return only(0)

        if not source:
            raise TreeError("there are no trees: the list is empty")
        yield "<trees>", len(source), load
    elif isinstance(source, Dated | Cladogram):
        yield "<tree>", 1, lambda _: _with_fossils_as_tips(topology_of(source, "read_cladogram"))
    elif ete_package(source):
        yield "<tree>", 1, lambda _: _with_fossils_as_tips(from_ete(source)[0])
    else:
        content = as_source(source)
        with content.placing_errors():
            if (kind := recognise(content)) is Format.TABLE:
                raise TreeError("this is no tree in Newick or NEXUS. The ranges come second.")
        with closing(TreeFile(content, kind, (0.0, False, None))) as file:
            yield (
                file.name,
                len(file),
                lambda k: file.built(k, lambda x: (_with_fossils_as_tips(x), []))[0],
            )


def resolved(
    nodes: Topology, rng: np.random.Generator, table: Floats, living: Flags, *others: Any
) -> Cladogram:
    """Join the children of each polytomy in random pairs, under new nodes that have no range."""
    parents = nodes.parents.tolist()
    for node in np.flatnonzero(nodes.n_children > 2).tolist():
        children = np.flatnonzero(nodes.parents == node).tolist()
        while len(children) > 2:
            for _ in range(2):
                parents[children.pop(rng.integers(len(children)))] = len(parents)
            children.append(len(parents))
            parents.append(node)
    n_new = len(parents) - len(table)
    joined, order = _in_preorder(np.array(parents), [*nodes.labels, *[""] * n_new])
    table, living = np.vstack([table, np.tile([0, np.inf], (n_new, 1))]), np.pad(living, (0, n_new))
    densities = {int(np.argmax(order == node)): x for node, x in others[-1].items()}
    return Cladogram(joined, table[order], living[order], others[0], others[1], densities)


def _in_preorder(parents: Indices, labels: Any) -> tuple[Topology, Indices]:
    """Make a topology whose root comes first, and list where each of its nodes was."""
    children: list[list[int]] = [[] for _ in parents]
    for node in range(len(parents) - 1, 0, -1):
        children[parents[node]].append(node)
    order, waiting = [], [0]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]]
    places = np.append(np.argsort(order), -1)
    return Topology(
        places[parents][order], np.zeros(len(order)), tuple(labels[k] for k in order)
    ), np.array(order)


def _with_fossils_as_tips(branches: Any) -> Topology:
    """Make the topology. A node with one child gets a new tip if it has a name, or else goes."""
    parents, labels = branches.parents, np.array(branches.labels, dtype=object)
    single = count_children(parents) == 1
    fossils = [k for k in np.flatnonzero(single) if labels[k] and not is_number(labels[k])]
    parents, labels = (
        np.append(parents, fossils).astype(np.intp),
        np.append(labels, labels[fossils]),
    )
    labels[fossils] = ""
    kept = count_children(parents) != 1
    nodes = _in_preorder(contract(parents, kept), labels[kept])[0]
    for label in nodes.tip_labels:
        if not label:
            raise TreeError("a tip has no label. Every tip of a cladogram needs its own.")
        nodes.find(label, tip=True)  # It refuses a duplicate.
    return nodes
