"""The arguments of `fit` that give clades their own rates, as plain settings."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..likelihood.clades.likelihood import parts_in
from ..process.clades import CladeShift
from ..process.parameters import PROBABILITY, fixed_number
from ..process.sampling import Scheme
from ..readers import CladeTable, read_clades
from ..trees import CladeCounts, TreeError, TreeWarning
from ..trees.errors import first_few, plural, quote
from ..trees.parts import BACKBONE, Parts, check_name


class Clade(NamedTuple):
    """A clade's name, its tips or its label, and its sampling probability.

    With `is_group`, the tips are all that a table gives it, and it may hold no other group's. A
    group that is not `is_free` stays in the backbone.
    """

    name: str
    tips: Any
    sampling: float
    is_group: bool = False
    is_free: bool = True


def parts_for(tree: Any, clades: tuple[Clade, ...]) -> Parts:
    """Find the clades in one tree, or refuse a group that is none there."""
    parts = parts_in(tree, {x.name: x.tips for x in clades if x.is_free})
    parts.check_groups({x.name: x.tips for x in clades if x.is_group})
    return parts


def checked_clades(tree: Any, given: Any, sampling: Any) -> tuple[float, tuple[Clade, ...]]:
    """The backbone's sampling probability and the clades. `tree` is one of those to be fitted."""
    given = given if isinstance(given, Mapping) else read_clades(given)
    if isinstance(given, CladeTable):
        clades = _of_table(tree, given)
        if given.sampling and isinstance(sampling, int | float) and sampling == 1:
            sampling = given
    else:
        clades = [Clade(name, _tips(name, tips), 1.0) for name, tips in given.items()]
    parts = parts_for(tree, tuple(clades))
    fractions = dict(zip(parts.names, _fractions(tree, parts, sampling), strict=True))
    return fractions[BACKBONE], tuple(
        x._replace(sampling=fractions.get(x.name, 1.0)) for x in clades
    )


def _tips(name: Any, tips: Any) -> Any:
    check_name(name)
    if not name.isidentifier():
        raise ValueError(f"A clade's name begins those of its parameters, so {name!r} will not do.")
    if isinstance(tips, CladeShift):
        raise TypeError(
            "fit takes each clade's tips, as in clades={'dolphins': [tip, tip]}. A CladeShift is "
            "for a model of your own."
        )
    return tips if isinstance(tips, str) else tuple(map(str, tips))


def _of_table(tree: Any, table: CladeTable) -> list[Clade]:
    """Free each group that has two tips or more, unless it spans the root."""
    nodes, clades = parts_in(tree, {}).nodes, []
    for group, species in table.items():
        tips = {node: label for label in species for node in nodes.matches(label, tip=True)}
        is_free = len(tips) > 1 and nodes.common_ancestor(list(tips)) > 0
        name = re.sub(r"\W+|^(?=\d)", "_", group)
        if tips:
            clades.append(Clade(name, tuple(tips.values()), 1.0, True, is_free))
    if len({x.name for x in clades}) < len(clades):
        raise TreeError("two groups of the table differ only in punctuation. Rename one.")
    if not any(x.is_free for x in clades):
        raise TreeError(
            "no group of the table is a clade of two tips or more within the tree. Check that its "
            f"species are spelt as the tips are, such as {quote(nodes.tip_labels[0])}."
        )
    said = []
    if left := [x.name for x in clades if not x.is_free]:
        said.append(
            f"{plural(len(left), 'group')} of the table ({first_few(left)}) with one tip, or with "
            "tips on both sides of the root, will have the backbone's rates."
        )
    listed = {nodes.find(label, tip=True) for clade in clades for label in clade.tips}
    if lacking := [
        quote(nodes.labels[k]) for k in np.flatnonzero(nodes.n_children == 0) if k not in listed
    ]:
        said.append(
            f"The table has no group for {plural(len(lacking), 'tip')} ({first_few(lacking)}). "
            "Each has the rates of the clade in which it lies, or else the backbone's."
        )
    for words in said:
        warnings.warn(words, TreeWarning, stacklevel=6)
    return clades


def _fractions(tree: Any, parts: Parts, sampling: Any) -> list[float]:
    """Each part's sampling probability, from the argument `sampling`."""
    if isinstance(sampling, CladeTable | CladeCounts):
        n_tips, missing = parts.n_tips, np.zeros(len(parts.names))
        for node, number in _missing(tree, parts, sampling).items():
            missing[parts.of_node[node]] += number
        shares = (n_tips + (n_tips == 0)) / (n_tips + (n_tips == 0) + missing)
        shares[0] *= getattr(sampling, "backbone_sampling", 1)
        return shares.tolist()
    if isinstance(sampling, Scheme | list | tuple):
        raise ValueError(
            "With clades, sampling is one probability for all, a dict with one for each part, or "
            "the result of read_clades or read_clade_counts."
        )
    if not isinstance(sampling, Mapping):
        sampling = dict.fromkeys(parts.names, sampling)
    if sampling.keys() != set(parts.names):
        raise ValueError(
            f"sampling needs a probability for each of {', '.join(map(repr, parts.names))}, and "
            f"has {', '.join(map(repr, sampling))}."
        )
    return [fixed_number(sampling[x], f"the sampling of {x!r}", PROBABILITY) for x in parts.names]


def _missing(tree: Any, parts: Parts, table: CladeTable | CladeCounts) -> Mapping[int, float]:
    """The species that are missing at each node: a clade's crown, or beside each tip."""
    if isinstance(table, CladeCounts):
        return table._missing_by_node(tree)
    if not table.sampling:
        raise ValueError("This table has no sampling fractions. BAMM's file has them.")
    return {
        node: 1 / table.sampling[group] - 1
        for group, species in table.items()
        for label in species
        for node in parts.nodes.matches(label, tip=True)
    }
