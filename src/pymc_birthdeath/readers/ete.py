"""Read ete3's tree objects, without recursion."""

from typing import Any

import numpy as np

from ..trees.arrays import finite_vector
from ..trees.errors import TreeError
from ..trees.writing import ETE_MARK
from .dating import Branches
from .findings import Cause, Finding

# ete3 gives this length and support to any node that was not given one.
_DEFAULT = 1.0


def is_ete3(source: object) -> bool:
    """Recognise an ete3 node without importing ete3."""
    return any(
        base.__name__ == "TreeNode" and base.__module__.startswith("ete3.")
        for base in type(source).__mro__
    )


def from_ete3(root: Any) -> tuple[Branches, list[Finding]]:
    """List the branches from a node down; the support of an unnamed inner node is its label."""
    parents: list[int] = []
    lengths, labels, seen = [], [], set()
    waiting = [(root, -1)]
    while waiting:
        node, parent = waiting.pop()
        if id(node) in seen:
            raise TreeError(f"node {node.name!r} has two parents. Attach a copy of it instead.")
        seen.add(id(node))
        waiting += [(child, len(parents)) for child in reversed(node.children)]
        parents.append(parent)
        lengths.append(node.dist)
        label = "" if node.name is None else str(node.name)
        if not label and node.children and node.support != _DEFAULT:
            label = repr(node.support)
        labels.append(label)

    branches = Branches(np.array(parents), finite_vector(lengths, "branch lengths"), labels)
    default = branches.lengths == _DEFAULT
    if getattr(root.get_tree_root(), ETE_MARK, False):
        return branches, []
    if default[1:].all() and lengths[0] in (0, _DEFAULT):
        return branches, [Finding(Cause.DEFAULT_LENGTHS, int(default.sum()), "every branch")]
    if default[0] and root.up is None:
        return branches, [Finding(Cause.DEFAULT_LENGTHS, 1, "the root edge, which sets the stem")]
    return branches, []
