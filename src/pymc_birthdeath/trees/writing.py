"""Write a topology as Newick, or as an ete3 tree. A sampled ancestor becomes a tip of length 0."""

import contextlib
import re
import warnings
from typing import Any

from .topology import Topology

# Newick's own punctuation, and what NEXUS readers also split on.
_NEEDS_QUOTES = re.compile(r"""[\s()\[\]{}:;,='"\\\x00-\x1f]""")

# This is set on the ete3 trees that we hand out. Their lengths are real, even those of 1.
ETE_MARK = "_birthdeath_dated"


def write_newick(topology: Topology, stem_age: float | None) -> str:
    """Write every length with the shortest digits that read back as the same float."""
    lengths = topology.branch_lengths(stem_age).tolist()
    parents, n_children = topology.parents.tolist(), topology.n_children.tolist()
    endings = [
        f",{label}:0.0)" if count == 1 else f"){label}" if count else label
        for label, count in zip(map(quoted, topology.labels), n_children, strict=True)
    ]
    for node in range(stem_age is None, len(parents)):
        endings[node] += f":{lengths[node]!r}"
    if len(parents) == 1:
        return f"({endings[0]});"

    pieces = ["("]
    unclosed = [0]
    for node in range(1, len(parents)):
        while unclosed[-1] != parents[node]:
            pieces.append(endings[unclosed.pop()])
        if parents[node] != node - 1:
            pieces.append(",")
        if n_children[node]:
            pieces.append("(")
            unclosed.append(node)
        else:
            pieces.append(endings[node])
    pieces += (endings[node] for node in reversed(unclosed))
    return "".join(pieces) + ";"


def to_ete3(topology: Topology, stem_age: float | None) -> Any:
    """Build an ete3 tree; an inner label that is a number is also the node's support."""
    with warnings.catch_warnings():
        # Compiling ete3's source warns of its escape sequences, under either category.
        warnings.simplefilter("ignore", SyntaxWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        import ete3

    lengths = topology.branch_lengths(stem_age).tolist()
    nodes = [
        ete3.Tree(name=label, dist=length)
        for label, length in zip(topology.labels, lengths, strict=True)
    ]
    for node, parent in zip(nodes[1:], topology.parents[1:].tolist(), strict=True):
        nodes[parent].add_child(node)
    for node in nodes:
        if len(node.children) == 1:
            node.add_child(ete3.Tree(name=node.name, dist=0))
            node.name = ""
        if node.children and node.name:
            with contextlib.suppress(ValueError):
                node.support = float(node.name)
    setattr(nodes[0], ETE_MARK, True)
    return nodes[0]


def quoted(label: str, nexus: bool = False) -> str:
    """Quote a label if it needs that. In a command of NEXUS, more characters split words."""
    needs = _NEEDS_QUOTES.search(label) or (nexus and re.search(r"[-+*/<>`]", label))
    return "'" + label.replace("'", "''") + "'" if needs else label
