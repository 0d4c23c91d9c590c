"""A whole dated tree as arrays of numbers, for a saved fit."""

import json
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .dated_tree import DatedTree, from_topology
from .fossil_tree import FossilTree, Tree, from_fossil_topology
from .topology import Topology


def to_arrays(tree: Tree) -> dict[str, NDArray]:
    """The topology and its labels, or else the ages."""
    arrays = {"stem_age": np.array([] if tree.stem_age is None else [tree.stem_age])}
    if (nodes := tree._topology) is None:
        names = "ages", "fossil_ages", "ancestor_ages"
        return arrays | {name: getattr(tree, name) for name in names if hasattr(tree, name)}
    labels = np.frombuffer(json.dumps(nodes.labels).encode(), np.uint8)
    arrays |= {"parents": nodes.parents, "ages": nodes.ages, "labels": labels}
    return arrays | ({"living": np.asarray(tree._living)} if isinstance(tree, FossilTree) else {})


def from_arrays(arrays: Mapping[str, NDArray]) -> Tree:
    given = dict(arrays)
    stem_age = next(iter(given.pop("stem_age").tolist()), None)
    if "parents" not in given:
        return (FossilTree if "fossil_ages" in given else DatedTree)(**given, stem_age=stem_age)
    labels = tuple(json.loads(given["labels"].tobytes()))
    nodes = Topology(given["parents"].astype(np.intp), given["ages"], labels)
    if "living" in given:
        return from_fossil_topology(nodes, given["living"], stem_age)
    return from_topology(nodes, stem_age)
