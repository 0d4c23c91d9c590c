"""Writing dated trees to a file that other programs read."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from .base import Dated, topology_of
from .writing import quoted, write_newick

_NEXUS = {".nex", ".nexus", ".nxs", ".trees"}


def write_trees(
    trees: Dated | Iterable[Dated],
    path: str | os.PathLike[str],
    format: Literal["newick", "nexus"] | None = None,
) -> Path:
    """Write dated trees with their labels, and return the file's path.

    A sampled ancestor is a tip of length 0, as BEAST 2 writes it.

    Parameters
    ----------
    trees : DatedTree or FossilTree, or several
    path : path
        A file that is there already is replaced.
    format : {"newick", "nexus"}, optional
        By default NEXUS for the suffixes .nex, .nexus, .nxs and .trees, and otherwise Newick, with
        one tree to a line.

    Examples
    --------
    >>> file = bd.write_trees(bd.read_trees("(A:1,B:1); (A:2,B:2);"), "dated.nex")
    >>> len(bd.read_trees(file))
    2
    """
    path = Path(path).expanduser()
    if format not in (None, "newick", "nexus"):
        raise ValueError(f"format must be 'newick' or 'nexus', not {format!r}.")
    listed = [trees] if isinstance(trees, Dated) else list(trees)
    if not listed or not all(isinstance(tree, Dated) for tree in listed):
        raise TypeError("write_trees takes one dated tree or more, such as fit.dated_trees(100).")
    is_nexus = format == "nexus" if format else path.suffix.lower() in _NEXUS
    text = nexus_of(listed) if is_nexus else "".join(f"{tree.to_newick()}\n" for tree in listed)
    path.write_text(text, encoding="utf-8", newline="\n")
    return path


def nexus_of(trees: Sequence[Dated], comment: str = "") -> str:
    """Write a block of taxa, and one of trees in which numbers stand for them."""
    numbers: dict[str, int] = {}
    lines = []
    for index, tree in enumerate(trees, 1):
        nodes = topology_of(tree, "write_trees")
        is_sample = (nodes.n_children < 2).tolist()
        samples = [x for x, flag in zip(nodes.labels, is_sample, strict=True) if flag]
        if "" in samples or len(set(samples)) < len(samples):
            raise ValueError("NEXUS needs a different label for every sample. Use format='newick'.")
        labels = tuple(
            str(numbers.setdefault(label, len(numbers) + 1)) if flag else label
            for label, flag in zip(nodes.labels, is_sample, strict=True)
        )
        text = write_newick(replace(nodes, labels=labels), tree.stem_age)
        lines.append(f"    tree tree_{index} = [&R] {text}\n")
    taxa = [quoted(label, nexus=True) for label in numbers]
    return "".join(
        [
            f"#NEXUS\n{comment and f'[{comment}]'}\nbegin taxa;\n",
            f"    dimensions ntax={len(taxa)};\n    taxlabels\n",
            *(f"        {name}\n" for name in taxa),
            "    ;\nend;\n\nbegin trees;\n    translate\n",
            ",\n".join(f"        {number} {name}" for number, name in enumerate(taxa, 1)),
            "\n    ;\n",
            *lines,
            "end;\n",
        ]
    )
