"""Read the tree objects of ete3 and ete4, without recursion."""

from typing import Any

import numpy as np

from ..trees.arrays import finite_vector
from ..trees.errors import TreeError
from ..trees.writing import ETE_MARK
from .dating import Branches
from .findings import Cause, Finding

# ete3 gives this length and support to any node that was not given one. ete4 gives None.
_DEFAULT = 1.0


def ete_package(source: object) -> str | None:
    """Say whether a node is ete3's or ete4's, without importing either."""
    for base in type(source).__mro__:
        package = base.__module__.partition(".")[0]
        if (package, base.__name__) in (("ete3", "TreeNode"), ("ete4", "Tree")):
            return package
    return None


def from_ete(root: Any) -> tuple[Branches, list[Finding]]:
    """List the branches from a node down; the support of an unnamed inner node is its label."""
    fills_in = ete_package(root) == "ete3"
    no_support = _DEFAULT if fills_in else None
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
        if not label and node.children and node.support != no_support:
            label = repr(node.support)
        labels.append(label)

    # A root edge of NaN is no root edge, as in a file.
    missing = [length is None for length in lengths]
    missing[0] |= lengths[0] != lengths[0]
    known = finite_vector(np.where(missing, 0, lengths), "branch lengths")
    branches = Branches(np.array(parents), np.where(missing, np.nan, known), labels)
    default = branches.lengths == _DEFAULT
    if not fills_in or getattr(root.get_tree_root(), ETE_MARK, False):
        return branches, []
    if default[1:].all() and lengths[0] in (0, _DEFAULT):
        return branches, [Finding(Cause.DEFAULT_LENGTHS, int(default.sum()), "every branch")]
    if default[0] and root.up is None:
        return branches, [Finding(Cause.DEFAULT_LENGTHS, 1, "the root edge, which sets the stem")]
    return branches, []
