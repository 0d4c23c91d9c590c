"""Write a topology as Newick."""

import re

from .topology import Topology

# Newick's own punctuation, and what NEXUS readers also split on.
_NEEDS_QUOTES = re.compile(r"""[\s()\[\]{}:;,='"\\\x00-\x1f]""")


def write_newick(topology: Topology, stem_age: float | None) -> str:
    """Write every length with the shortest digits that read back as the same float."""
    lengths = topology.branch_lengths(stem_age).tolist()
    endings = [
        f"{_quoted(label)}:{length!r}"
        for label, length in zip(topology.labels, lengths, strict=True)
    ]
    if stem_age is None:
        endings[0] = _quoted(topology.labels[0])

    pieces = ["("]
    unclosed = [0]
    parents, n_children = topology.parents.tolist(), topology.n_children.tolist()
    for node in range(1, len(parents)):
        while unclosed[-1] != parents[node]:
            pieces += ")", endings[unclosed.pop()]
        if parents[node] != node - 1:
            pieces.append(",")
        if n_children[node]:
            pieces.append("(")
            unclosed.append(node)
        else:
            pieces.append(endings[node])
    pieces += (")" + endings[node] for node in reversed(unclosed))
    return "".join(pieces) + ";"


def _quoted(label: str) -> str:
    return "'" + label.replace("'", "''") + "'" if _NEEDS_QUOTES.search(label) else label
