"""Turn branch lengths into node ages, and judge whether they describe a dated tree."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..trees import arrays
from ..trees.arrays import Flags, Floats, Indices
from ..trees.errors import TreeError, first_few, plural, quote
from ..trees.topology import Topology
from .findings import Cause, Finding

# All three are fractions of the crown age.
DEFAULT_TOLERANCE = 1e-2
SILENT_GAP = 1e-4
FLOAT_NOISE = 1e-12
# Sums of times up to this cannot overflow. No sum of round decimals lands on it, where rounding
# would decide whether a tree that was read can be read back.
_LONGEST = 2.0**963
_KEEP_FOSSILS = "Keep fossils with read_tree(source, fossils=True)"
# A support value, or several, or a taxon or node of the Open Tree of Life.
_NO_SAMPLE = re.compile(r"[-+]?\.?\d[-+.\deE/%]*|NA|NaN|nan|(?:.*[ _]|mrcaott\d+)?ott\d+")
_DIGITS = re.compile(r"\d+")
_SPECIES = re.compile(r"[A-Z][a-z]*\.?[ _][a-z]{2}")


@dataclass(frozen=True)
class Branches:
    """A tree as written: nodes in preorder, with NaN where a length is missing."""

    parents: Indices
    lengths: Floats
    labels: list[str]

    def describe(self, node: int) -> str:
        """Name a node so that it can be found in the file."""
        is_tip = arrays.count_children(self.parents) == 0
        outside = np.flatnonzero(self.parents[node + 1 :] < node)
        end = node + 1 + outside[0] if outside.size else is_tip.size
        first, last = (
            quote(self.labels[tip]) if self.labels[tip] else f"number {is_tip[: tip + 1].sum()}"
            for tip in (node + int(is_tip[node:].argmax()), end - 1)
        )
        if first == last:
            return f"tip {first}" if is_tip[node] else f"a node above tip {first}"
        return f"the ancestor of tips {first} and {last}"

    def labelled(self, nodes: Flags) -> Flags:
        """Flag those of the nodes that have a label."""
        flags = nodes.copy()
        flags[nodes] = [bool(self.labels[node]) for node in np.flatnonzero(nodes).tolist()]
        return flags

    def named(self, nodes: Flags) -> Flags:
        """Flag those of the nodes whose label can be the name of a sample."""
        flags = self.labelled(nodes)
        if not flags.any():
            return flags
        labels = (self.labels[node] for node in np.flatnonzero(flags).tolist())
        generated = self._generated_name()
        flags[flags] = [
            not (_NO_SAMPLE.fullmatch(label) or _DIGITS.sub("0", label) == generated)
            for label in labels
        ]
        return flags

    def _generated_name(self) -> str | None:
        """The pattern, such as "Node0", by which a program has numbered most of the branchings."""
        splits = np.flatnonzero(arrays.count_children(self.parents) > 1).tolist()
        patterns = Counter(_DIGITS.sub("0", self.labels[node]) for node in splits)
        found = (x for x, number in patterns.items() if "0" in x and 2 * number >= len(splits))
        return next(found, None)

    def finding(self, cause: Cause, nodes: Flags) -> list[Finding]:
        """One finding that gives the labels of the flagged nodes, if there are any."""
        found = np.flatnonzero(nodes)
        names = [quote(self.labels[node]) for node in found[:5]]
        return [Finding(cause, found.size, first_few(names, found.size))] if names else []


def date_branches(
    branches: Branches, tolerance: float, drop_early_tips: bool
) -> tuple[Topology, float | None, list[Finding]]:
    """Give the dated topology, its stem age, and what deserves a warning.

    A node's age is its distance to its farthest tip. Measuring down from the root instead would
    load the rounding of every older branch onto the youngest nodes, which can least afford it.
    """
    parents = branches.parents
    n_children = arrays.count_children(parents)
    tips = n_children == 0
    if np.count_nonzero(tips) < 2:
        raise TreeError("the tree has only one tip. At least two are needed for a node age.")
    crown = int(np.argmax(n_children > 1))
    lengths = complete_lengths(branches, crown)
    root_edge = float(lengths[: crown + 1].sum())
    lengths[: crown + 1] = 0

    depths, ages = arrays.depths_and_heights(parents, lengths, tips)
    check_order(branches, ages, crown, n_children > 1)
    check_origin(ages[crown], root_edge)

    kept = n_children != 1
    findings = [] if kept.all() else _likely_ancestors(branches, ~kept)
    gaps = np.where(tips, depths[tips].max() - depths, 0.0)
    while (early := tips & (gaps > (tolerance + FLOAT_NOISE) * ages[crown])).any():
        if not drop_early_tips or np.count_nonzero(tips & ~early) < 2:
            raise TreeError(_not_dated(branches, gaps, early, ages[crown], drop_early_tips))
        # Dropping tips can make the crown younger, and so the allowed gap smaller.
        tips = tips & ~early
        kept = arrays.spanning_nodes(parents, tips)
        crown = int(kept.argmax())
        _, ages = arrays.depths_and_heights(parents, lengths, tips)
        check_order(branches, ages, crown, kept & ~tips)
    if (dropped := (n_children == 0) & ~tips).any():
        names = [quote(name) for name in compress(branches.labels, dropped.tolist())]
        findings.append(Finding(Cause.DROPPED_TIPS, len(names), first_few(names)))

    whole = Topology(parents, np.clip(ages, 0, ages[crown]) + 0.0, tuple(branches.labels))
    topology = whole.select(kept)
    findings += _uneven_tips(branches, np.where(tips, gaps, 0.0) / ages[crown], ages[crown])
    findings += odd_branches(branches, lengths, kept, topology)
    stem_age = float(max(ages[0], ages[crown]) + root_edge) if root_edge > 0 else None
    return topology, stem_age, findings


def complete_lengths(branches: Branches, crown: int) -> Floats:
    """Copy the lengths, which may be missing only above the crown."""
    missing = np.isnan(branches.lengths)
    lengths = np.where(missing, 0.0, branches.lengths)
    missing[: crown + 1] = False
    if missing.any() and missing[crown + 1 :].all():
        raise TreeError(
            "every branch length is missing, so the tree has no dates. Use the dated tree "
            "(chronogram), saved with its branch lengths, or read it as a cladogram, with ranges."
        )
    if missing.any():
        raise TreeError(
            f"a branch length is missing above {branches.describe(int(missing.argmax()))} "
            f"({int(missing.sum()):,} missing in all). Give every branch a length, with a point "
            "as the decimal mark."
        )
    longest = int(np.abs(lengths).argmax())
    if abs(lengths[longest]) > _LONGEST:
        raise TreeError(
            f"the branch length above {branches.describe(longest)} is {lengths[longest]:g}, "
            "which is no usable time. Correct it."
        )
    return lengths


def check_origin(crown_age: float, root_edge: float) -> None:
    """Refuse a root edge that gives no usable stem age."""
    if (origin := crown_age + root_edge) > _LONGEST:
        raise TreeError(f"the branch lengths add up to {origin:g}, which is no usable time.")
    if root_edge < -FLOAT_NOISE * crown_age:
        raise TreeError(
            f"the root edge is negative ({root_edge:g}), so the stem would be younger than the "
            "crown. Correct it or remove it."
        )


def check_order(branches: Branches, ages: Floats, crown: int, splits: Flags) -> None:
    """Refuse negative branches that put a split outside the span from the crown to the present."""
    noise = FLOAT_NOISE * abs(ages[crown])
    for outside, where in (
        (ages > ages[crown] + noise, f"older than the root ({ages[crown]:g})"),
        (ages < -noise, "below age 0"),
    ):
        if (outside := outside & splits).any():
            node, heights = int(outside.argmax()), "keep the target tree's own heights"
            is_tip = arrays.count_children(branches.parents) == 0
            if not (branches.lengths[is_tip] == 0).any():  # It refuses them for sampled ancestors.
                heights += ", or use common-ancestor heights"
            raise TreeError(
                f"negative branch lengths put {branches.describe(node)} at age {ages[node]:g}, "
                f"{where}. Repair the tree, or fit the sample of trees that it summarises. In "
                f"TreeAnnotator, {heights}."
            )
    if ages[crown] <= 0:
        raise TreeError(
            "the crown age is zero: the branch lengths add up to nothing. Use the dated tree."
        )


def _likely_ancestors(branches: Branches, one_child: Flags) -> list[Finding]:
    """Other labels on such nodes are mostly those of clades that were pruned to one branch."""
    flags = branches.named(one_child)
    flags[flags] = [bool(_SPECIES.match(branches.labels[node])) for node in np.flatnonzero(flags)]
    return branches.finding(Cause.NAMED_NODES, flags)


def _not_dated(
    branches: Branches, gaps: Floats, early: Flags, crown_age: float, dropping: bool
) -> str:
    worst = np.flatnonzero(early)[np.argsort(-gaps[early], kind="stable")]
    named = [f"{branches.describe(int(tip))} by {gaps[tip]:.6g}" for tip in worst[:5]]
    advice = (
        f"Dropping them would leave fewer than two tips. {_KEEP_FOSSILS} instead."
        if dropping
        else f"{_KEEP_FOSSILS} or remove them with drop_early_tips=True, date the tree first, "
        "or raise tolerance= if the gaps are only rounding."
    )
    return (
        f"the tree is not ultrametric, with {plural(worst.size, 'tip')} ending before the present "
        f"by up to {100 * (float(gaps[worst[0]]) / float(crown_age)):.3g}% of the crown age "
        f"({crown_age:.6g}): {first_few(named, worst.size)}. Either these are fossils, or this is "
        f"not a dated tree (its lengths may be substitutions). {advice}"
    )


def _uneven_tips(branches: Branches, shares: Floats, crown_age: float) -> list[Finding]:
    count = int(np.count_nonzero(shares > SILENT_GAP + FLOAT_NOISE))
    if not count:
        return []
    tip = int(shares.argmax())
    example = (
        f"the worst is {branches.describe(tip)}, by {shares[tip] * crown_age:.4g} or "
        f"{100 * shares[tip]:.2g}% of the crown age"
    )
    return [Finding(Cause.UNEVEN_TIPS, count, example, float(shares[tip]))]


def odd_branches(
    branches: Branches, lengths: Floats, kept: Flags, topology: Topology
) -> list[Finding]:
    """Find polytomies and branches of no or negative length, once one-child nodes are gone."""
    nodes = np.flatnonzero(kept)
    if nodes.size < kept.size:
        # Cutting the tree at the kept nodes makes each sum run along one merged branch.
        cut = np.where(kept[branches.parents], -1, branches.parents)
        lengths = arrays.sum_above(cut, lengths)[nodes]
    noise = FLOAT_NOISE * topology.ages[0]
    not_root = topology.parents >= 0
    return [
        Finding(cause, int(flags.sum()), f"first {at} {branches.describe(nodes[flags.argmax()])}")
        for cause, at, flags in (
            (Cause.POLYTOMIES, "at", topology.n_children > 2),
            (Cause.ZERO_BRANCHES, "above", not_root & (lengths <= 0) & (lengths >= -noise)),
            (Cause.NEGATIVE_BRANCHES, "above", not_root & (lengths < -noise)),
        )
        if flags.any()
    ]
