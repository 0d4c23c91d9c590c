"""What a process cannot have done to give a tree with fossils, and what should make one pause."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ..trees import FossilTree, TreeWarning
from ..trees.arrays import count_below
from ..trees.errors import plural
from .fossil_density import FossilDensity
from .parameters import present_value
from .rates import Constant, Piecewise, Rate

# So many fossils without an ancestor say that the tree was built, or dated, to have none.
_MANY_FOSSILS = 20

# This many fossils of one age are a tie, and it is beside an event within this share of the origin.
_FEWEST_TIED, BESIDE = 3, 0.02

# Ages that are sums of branch lengths agree only to about this share of the origin.
_ROUNDING = 1e-8


def refuse_impossible(process: Any, tree: FossilTree, density: FossilDensity) -> None:
    """Raise a ValueError if the tree has the density 0 whatever the unknown parameters are."""
    for reason in _obstacles(process, tree, density):
        raise ValueError(reason)


def warn_of_doubts(
    process: Any, tree: FossilTree, density: FossilDensity, origin_age: float
) -> None:
    """Give a TreeWarning for each way in which the tree's fossils may mislead this process."""
    for words in _doubts(process, tree, density, origin_age):
        warnings.warn(words, TreeWarning, stacklevel=4)


def ties(tree: FossilTree, origin_age: float) -> tuple[NDArray, NDArray]:
    """Each age that several fossils share, and their number."""
    ages = np.sort(np.r_[tree.fossil_ages, tree.ancestor_ages])
    firsts = np.flatnonzero(np.diff(ages, prepend=-np.inf) > _ROUNDING * origin_age)
    counts = np.diff(firsts, append=len(ages))
    return ages[firsts[counts >= _FEWEST_TIED]], counts[counts >= _FEWEST_TIED]


def tie_in_words(age: float, number: int, event: str) -> str:
    return (
        f"{number} fossils share the age {age:.6g}, beside {event}. Such ages mostly stand for a "
        "whole stratum, but the model takes them as exact, and the support for the event depends "
        "on the side on which they fall. Spread them over their strata, and see if it holds."
    )


def _obstacles(process: Any, tree: FossilTree, density: FossilDensity) -> Iterator[str]:
    sampling = present_value(process.sampling)
    if tree.n_fossils and _is_always(process.fossilization, 0):
        yield (
            f"The tree has {plural(tree.n_fossils, 'fossil')}, and the process leaves none. Give "
            "it a rate, as in bd.BirthDeath(..., fossilization=rate)."
        )
    if tree.ancestor_ages.size and _is_always(process.removal, 1):
        yield (
            f"The tree has {plural(tree.ancestor_ages.size, 'sampled ancestor')}, but with a "
            "removal of 1 every find ends its lineage. Use a removal below 1."
        )
    if tree.n_living and sampling is not None and not sampling.any():
        yield f"The tree has {plural(tree.n_living, 'living tip')}, so sampling cannot be 0."
    lasting = _is_always(process.extinction, 0) and _is_always(process.removal, 0)
    lasting &= process.mass_extinctions is None and sampling is not None and (sampling == 1).all()
    if tree.fossil_ages.size and lasting:
        yield (
            "The tree has fossil tips, but with no extinction and complete sampling every lineage "
            "leads to a living tip. Use a model with extinction."
        )
    if tree.n_living < density.at_origin[1]:
        yield (
            f"condition={density.condition!r} says that the clade has living tips"
            f"{' on both sides of its root' * (density.at_origin[1] > 1)}, and this tree has "
            f"{tree.n_living}. Use condition='sampled'."
        )


def _doubts(
    process: Any, tree: FossilTree, density: FossilDensity, origin_age: float
) -> Iterator[str]:
    no_ancestors = tree.n_fossils >= _MANY_FOSSILS and not tree.ancestor_ages.size
    if no_ancestors and _is_always(process.removal, 0):
        yield (
            f"None of the tree's {tree.n_fossils:,} fossils is a sampled ancestor, and with a "
            "removal of 0 the model reads that as very fast turnover. If the tree was built so "
            "that fossils could only be tips, the rates will be far too high: compare removal=1."
        )
    if density.at_origin[1] > 1 and _has_extinct_side(tree):
        yield (
            "condition='survival' says that both sides of the root have living tips, and one side "
            "of this tree has none. Use 'living' or 'sampled', unless you are matching another "
            "program."
        )

    events = process.mass_extinctions
    strikes = _fixed([events.ages] if events and events._timing.duration is None else [])
    abrupt = [rate for rate in process._rates if not (rate._gradual or _is_field(rate))]
    shifts = _fixed([x for rate in abrupt for x in rate._shift_ages])
    fossils = np.sort(np.r_[tree.fossil_ages, tree.ancestor_ages])
    for kind, ages in ("mass extinction", strikes), ("rate shift", shifts):
        low, high = (fossils.searchsorted(ages + x * _ROUNDING * origin_age) for x in (-1, 1))
        if (high > low).any():
            age, number = ages[(high - low).argmax()], (high - low).max()
            yield (
                f"The {kind} at age {age:g} has {plural(number, 'fossil')} exactly on it. Such a "
                "fossil counts as younger, and so as having passed the event, unless rounding puts "
                "it on the other side. If it was there before, make the event a little younger."
            )
    tied, numbers = ties(tree, origin_age)
    for age in strikes[strikes < origin_age]:
        if (near := np.flatnonzero(abs(tied - age) < BESIDE * origin_age)).size:
            most = near[numbers[near].argmax()]
            yield tie_in_words(tied[most], numbers[most], f"the mass extinction at {age:g}")


def _fixed(vectors: list[TensorVariable]) -> NDArray:
    values = [x.ravel() for x in map(present_value, vectors) if x is not None]
    return np.unique(np.concatenate([[], *values]))


def _is_field(rate: Rate) -> bool:
    """The boundaries of its grid are no events."""
    values = [rate.values] if isinstance(rate, Piecewise) and not rate._parts else []
    return any(getattr(x.tag, "field_part", False) for x in ancestors(values))


def _is_always(rate: Rate, value: float) -> bool:
    if isinstance(rate, Piecewise) and rate._parts:
        return all(_is_always(part, value) for part in rate._parts)
    if not isinstance(rate, Constant | Piecewise):
        return False
    found = present_value(rate.value if isinstance(rate, Constant) else rate.values)
    return found is not None and bool((found == value).all())


def _has_extinct_side(tree: FossilTree) -> bool:
    if tree._topology is None or tree._living is None or tree.n_living < 2:
        return False
    # In preorder, a second node with all the living tips below it lies on one side of the root.
    below = count_below(tree._topology.parents, tree._living)
    root = int((tree._topology.n_children > 1).argmax())
    return bool((below[root + 1 :] == tree.n_living).any())
