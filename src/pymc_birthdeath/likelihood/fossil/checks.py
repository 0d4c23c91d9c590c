"""What a process cannot have done to give a tree with fossils, and what should make one pause."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ...process.core import Process
from ...process.parameters import present_value
from ...process.rates import Constant, Piecewise, Rate
from ...process.sampling import NO_FOSSILS, Scheme
from ...trees import FossilTree, TreeWarning
from ...trees.arrays import count_below
from ...trees.errors import plural

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws
    from .likelihood import FossilLikelihood

# So many fossils without an ancestor say that the tree was built, or dated, to have none.
_MANY_FOSSILS = 20

# This many fossils of one age are a tie, and it is beside an event within this share of the origin.
_FEWEST_TIED, _BESIDE = 3, 0.02

# Ages that are sums of branch lengths agree only to about this share of the origin.
_ROUNDING = 1e-8


class Counts(NamedTuple):
    """A tree's samples, with the fossils that are sure to be ancestors or tips."""

    n_living: int
    n_fossils: int
    n_ancestors: int
    n_fossil_tips: int


def check(
    process: Process,
    tree: FossilTree,
    density: "FossilLikelihood",
    origin_age: TensorVariable,
    fit: bool,
) -> None:
    """Refuse a tree that is impossible whatever the unknowns are. Warn where fossils mislead."""
    if isinstance(process.sampling, Scheme):
        raise ValueError(NO_FOSSILS)
    counts = Counts(tree.n_living, tree.n_fossils, tree.ancestor_ages.size, tree.fossil_ages.size)
    for reason in obstacles(process, counts, density) if fit else ():
        raise ValueError(reason)
    process.check_against(None, origin_age)
    present = present_value(origin_age)
    span = tree._all_ages.max(initial=0.0) if present is None else present.max()
    for words in _doubts(process, tree, density, float(span)):
        warnings.warn(words, TreeWarning, stacklevel=5)


def ties_beside_events(drawn: "ProcessDraws") -> list[str]:
    """Describe the tied fossils that most draws put beside a mass extinction of unknown age."""
    tree, events = drawn.tree(), drawn.mass_extinctions()
    found, moving = [], events.happens & ~events.fixed
    tied, numbers = _ties(tree, drawn.span)
    for index in np.argsort(-numbers, kind="stable"):
        near = moving & (abs(events.ages - tied[index]) < _BESIDE * drawn.span)
        if near.any(axis=1).mean() >= 0.5:
            event = f"the mass extinction that was found near {np.median(events.ages[near]):.4g}"
            found.append(_tie_in_words(tied[index], numbers[index], event))
            moving = moving & ~near  # The largest tie speaks for the event.
    return found


def what_fossils_tell(drawn: "ProcessDraws", *, lacks_ancestors: bool) -> str:
    if not drawn.process.leaves_fossils:
        return ""
    removal = drawn.fossil_timeline().removal
    if np.all(removal == 1):
        return (
            "With a removal of 1 no fossil is a sampled ancestor. The tree then fixes only two "
            "curves through time, and there are three rates, so many other histories still fit "
            "exactly as well. The rates rest on the model's form and its priors."
        )
    if np.ptp(removal, axis=0).any():
        return (
            "Fossils tell histories apart by the share of them that are sampled ancestors, but "
            "only if the removal is known. Here it is estimated, so other histories, each with its "
            "own removal through time, fit exactly as well."
        )
    words = (
        "With a known removal below 1, a large enough tree tells all histories apart, at the ages "
        "from which there are fossils. That rests on the sampled ancestors: they must have been "
        "recognised equally well at all ages."
    )
    if lacks_ancestors:
        words += " This tree has none, so the estimates rest on their absence being real."
    return words


def _ties(tree: FossilTree, origin_age: float) -> tuple[NDArray, NDArray]:
    """Each age that several fossils share, and their number."""
    ages = np.sort(np.r_[tree.fossil_ages, tree.ancestor_ages])
    firsts = np.flatnonzero(np.diff(ages, prepend=-np.inf) > _ROUNDING * origin_age)
    counts = np.diff(firsts, append=len(ages))
    return ages[firsts[counts >= _FEWEST_TIED]], counts[counts >= _FEWEST_TIED]


def _tie_in_words(age: float, number: int, event: str) -> str:
    return (
        f"{number} fossils share the age {age:.6g}, beside {event}. Such ages mostly stand for a "
        "whole stratum, but the model takes them as exact, and the support for the event depends "
        "on the side on which they fall. Give them ranges, with tree.with_ranges or "
        "bd.read_cladogram, and see if it holds."
    )


def obstacles(process: Process, tree: Counts, density: Any) -> Iterator[str]:
    """Say why the process cannot have given such a tree, whatever its unknowns are."""
    sampling = present_value(process.sampling)
    if tree.n_fossils and _is_always(process.fossilization, 0):
        yield (
            f"The tree has {plural(tree.n_fossils, 'fossil')}, and the process leaves none. Give "
            "it a rate, as in bd.BirthDeath(..., fossilization=rate)."
        )
    if tree.n_ancestors and _is_always(process.removal, 1):
        yield (
            f"The tree has {plural(tree.n_ancestors, 'sampled ancestor')}, but with a "
            "removal of 1 every fossil ends its lineage. Use a removal below 1."
        )
    if tree.n_living and sampling is not None and not sampling.any():
        yield f"The tree has {plural(tree.n_living, 'living tip')}, so sampling cannot be 0."
    all_live = _is_always(process.extinction, 0) and _is_always(process.removal, 0)
    all_live &= process.mass_extinctions is None and sampling is not None and (sampling == 1).all()
    if tree.n_fossil_tips and all_live:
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
    process: Process, tree: FossilTree, density: "FossilLikelihood", origin_age: float
) -> Iterator[str]:
    no_ancestors = tree.n_fossils >= _MANY_FOSSILS and not tree.ancestor_ages.size
    if no_ancestors and _is_always(process.removal, 0):
        yield (
            f"None of the tree's {tree.n_fossils:,} fossils is a sampled ancestor, and with a "
            "removal of 0 the model reads that as very fast turnover. If the tree was built so "
            "that fossils could only be tips, the rates will be far too high: compare removal=1, "
            "or let any fossil be an ancestor with bd.read_cladogram."
        )
    if density.at_origin[1] > 1 and _has_extinct_side(tree):
        yield (
            "condition='survival' says that both sides of the root have living tips, and one side "
            "of this tree has none. Use 'living' or 'sampled', unless you are matching another "
            "program."
        )

    events = process.mass_extinctions
    strikes = _fixed([events.ages] if events and events._timing.duration is None else [])
    abrupt = [rate for rate in process.rates.values() if not (rate._gradual or _is_field(rate))]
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
    tied, numbers = _ties(tree, origin_age)
    for age in strikes[strikes < origin_age]:
        if (near := np.flatnonzero(abs(tied - age) < _BESIDE * origin_age)).size:
            most = near[numbers[near].argmax()]
            yield _tie_in_words(tied[most], numbers[most], f"the mass extinction at {age:g}")


def _fixed(vectors: list[TensorVariable]) -> NDArray:
    values = [x.ravel() for x in map(present_value, vectors) if x is not None]
    return np.unique(np.concatenate([[], *values]))


def _is_field(rate: Rate) -> bool:
    """Whether a rate is a random field, the boundaries of whose grid are no events."""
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
