"""Date a tree with fossils, and find its sampled ancestors however they are written."""

import math

import numpy as np

from ..trees import arrays
from ..trees.arrays import Flags, Floats, Indices
from ..trees.errors import TreeError
from ..trees.fossil_tree import FossilTree, from_fossil_topology
from ..trees.topology import Topology
from .dating import (
    FLOAT_NOISE,
    Branches,
    check_order,
    check_origin,
    complete_lengths,
    odd_branches,
)
from .findings import Cause, Finding
from .living import SURE_GAP, FossilOptions, Gaps, guess_living, named_living, youngest_from

# What lengths of ten digits leave in an age, as a fraction of the tree's height.
_NOISE = 1e-9


def date_fossils(
    branches: Branches, tolerance: float, options: FossilOptions
) -> tuple[FossilTree, list[Finding]]:
    """Give the tree, and what deserves a warning.

    Ages are measured down from the root, since a fossil tip has no other anchor.
    """
    parents = branches.parents
    n_children = arrays.count_children(parents)
    tips, named = n_children == 0, branches.named(n_children == 1)
    findings = branches.finding(Cause.NUMBERED_NODES, branches.labelled(n_children == 1) & ~named)
    top = int(np.argmax((n_children != 1) | named))
    lengths = complete_lengths(branches, top)
    root_edge = float(lengths[: top + 1].sum())
    lengths[: top + 1] = 0
    gaps = Gaps.of(branches, lengths, tips)
    dummy = None if options.living else _dummy(gaps, tips)
    if not tips[top] and dummy is None:
        check_order(branches, gaps.sizes, top, np.ones_like(tips))
    check_origin(gaps.height, root_edge)

    names, youngest_age, used = options.living, options.youngest_age, np.ones_like(tips)
    if dummy is not None:
        tips[dummy] = False
        used = arrays.count_below(parents, tips) > 0
        n_children = np.bincount(parents[used] + 1, minlength=parents.size + 1)[1:]
        offset = float(_ages(gaps, 0.0)[tips].min())
        names, youngest_age = (), offset if youngest_age is None else youngest_age
        # Without the dummy, the tree may have another root, and it ends sooner. A negative branch
        # above that root goes with the dummy.
        root = int(np.argmax(used & ((n_children != 1) | named)))
        lengths[: root + 1] = np.maximum(lengths[: root + 1], 0)
        gaps = Gaps.of(branches, lengths, tips)
        if not tips[root]:
            check_order(branches, gaps.sizes, root, used & (np.arange(used.size) >= root))
        example = f"{branches.describe(dummy)}, younger than any other by {offset:.6g}"
        findings.append(Finding(Cause.DUMMY, 1, example))

    if options.known_tip is not None:
        youngest_age = youngest_from(gaps, *options.known_tip)
        names = () if youngest_age or dummy is not None else None
        youngest_age = youngest_age if names == () else None
    if youngest_age and 0 < (span := gaps.height or root_edge) < FLOAT_NOISE * youngest_age:
        raise TreeError(
            f"the tree spans only {span:g}, which is lost beside youngest_age={youngest_age:g}. "
            "Give both in one unit."
        )

    flush = tips & (np.abs(lengths) <= FLOAT_NOISE * gaps.height) & (np.arange(tips.size) > top)
    ancestors = flush & _has_sibling(branches, used & ~flush) & ~gaps.within(SURE_GAP)
    living = np.zeros_like(tips)
    doubts: list[Finding] = []
    if names is None:
        living, doubts = guess_living(gaps, tips, ancestors, tolerance)
    elif names:
        living, doubts = named_living(gaps, tips, ancestors, tolerance, names)
    elif youngest_age is None:
        doubts = gaps.finding(Cause.NO_YOUNGEST_AGE, tips & gaps.negligible, sizes=False)
    # Where every child of a node has length 0, one of them has to end the lineage.
    ancestors = flush & ~living
    stranded = np.flatnonzero(ancestors & ~_has_sibling(branches, used & ~ancestors))
    ancestors[stranded[np.unique(parents[stranded], return_index=True)[1]]] = False

    ages = _ages(gaps, youngest_age or 0.0)
    ages[living] = 0
    if not names and youngest_age is not None:
        ages[tips & ~ancestors & (gaps.sizes <= _NOISE * gaps.height)] = youngest_age
    n_branches = n_children - np.bincount(parents[ancestors], minlength=parents.size)
    kept = used & ~ancestors & ((n_branches != 1) | named)
    whole = Topology(parents, ages, tuple(branches.labels))
    if not (root_edge > FLOAT_NOISE * ages[0] or (n_branches > 1).any()):
        raise TreeError(
            "the tree has only one tip besides any sampled ancestors, and no root edge, so "
            "nothing gives its origin. Add a root edge."
        )
    findings += doubts + odd_branches(branches, lengths, kept, whole.select(kept))
    topology, sources = _onto_branches(whole, ancestors, kept)
    stem_age = float(ages[0] + root_edge) if root_edge > 0 else None
    return from_fossil_topology(topology, living[sources], stem_age), findings


def _dummy(gaps: Gaps, tips: Flags) -> int | None:
    """Find the tip with which EvoPhylo marks the present in a wholly extinct tree."""
    youngest = np.flatnonzero(tips & gaps.negligible)
    label = gaps.branches.labels[youngest[0]].lower()
    return int(youngest[0]) if youngest.size == 1 < tips.sum() and "dummy" in label else None


def _has_sibling(branches: Branches, flags: Flags) -> Flags:
    """Flag the nodes whose parent has a flagged child."""
    above = branches.parents + 1
    return np.bincount(above[flags], minlength=above.size + 1)[above] > 0


def _ages(gaps: Gaps, youngest_age: float) -> Floats:
    """Give round ages back their value, so that fossils of one date tie with it and each other."""
    ages = np.clip(gaps.sizes, 0, gaps.height) + youngest_age
    if gaps.height > 0:
        with np.errstate(all="ignore"):
            rounded = np.round(ages, 6 - math.floor(math.log10(gaps.height)))
            ages = np.where(np.abs(rounded - ages) <= _NOISE * gaps.height, rounded, ages)
    return np.maximum(ages, youngest_age)


def _onto_branches(whole: Topology, ancestors: Flags, kept: Flags) -> tuple[Topology, Indices]:
    """Turn each flagged tip into a one-child node just above its parent, and keep some nodes.

    Also gives the number that each node of the result had before.
    """
    hosts = np.where(ancestors, whole.parents, np.arange(kept.size))
    order = np.lexsort((~ancestors, hosts))
    position = np.append(np.argsort(order), -1)
    hosts = hosts[order]
    leads = np.diff(hosts, prepend=-1) > 0
    parents = np.where(leads, position[whole.parents[hosts]], np.arange(kept.size) - 1)
    labels = tuple(np.array(whole.labels, dtype=object)[order])
    stays = (kept | ancestors)[order]
    return Topology(parents, whole.ages[hosts], labels).select(stays), order[stays]
