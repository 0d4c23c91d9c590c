"""Whether a tree's shape fits rates that are the same for all lineages.

Under any tree-wide process, all ways to join the lineages at the tree's ages are equally likely. So
the tree is compared with random joinings, and no model is fitted. The statistic is the most that a
pure-birth likelihood gains from giving one clade a rate of its own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Floats, Indices
from .base import Dated, topology_of
from .errors import TreeError, beside, plural
from .parts import Parts
from .topology import Topology

LEVEL, UNEQUAL = 0.05, "The lineages are not all alike"

# A clade, and the rest of the tree, must each have this many tips.
_FEWEST_TIPS = 5

# The youngest subtrees of a larger tree are joined as wholes, which keeps the test exact.
_MOST_JOINS = 5000

# There are so many random joinings as have about this many joins in all, within the two limits.
_BUDGET, _FEWEST_JOININGS, _MOST_JOININGS = 1_000_000, 199, 999

# Where more of the splits lie in polytomies, the shape is not known well enough.
_MOST_UNRESOLVED = 0.05


@dataclass(frozen=True, repr=False)
class EqualRates:
    """What `check_equal_rates` returns. Printing it gives the finding in words.

    Attributes
    ----------
    tail_probability : float
        The share of random joinings, and the tree itself, that have a clade which departs as much.
        It allows for the search over all clades, and is at least 0.001, or 0.005 in large trees.
    tips : tuple of str
        All the tips of the clade that departs most.
    gain : float
        What its own rate adds to the pure-birth log likelihood.
    rate_ratio : float
        Its rate of branching, over that of the other lineages.
    label : str
        That of its crown node, if it has a name.
    can_be_freed : bool
        Whether a model can give it rates of its own, which needs a dated tree of living species.
    """

    tail_probability: float
    tips: tuple[str, ...]
    gain: float
    rate_ratio: float
    label: str = ""
    can_be_freed: bool = True

    @property
    def ok(self) -> bool:
        """Whether the tail probability is above 0.05."""
        return self.tail_probability > LEVEL

    @property
    def line(self) -> str:
        """The argument of `fit` that gives the clade its own rates."""
        name = self.label if self.label.isidentifier() else "clade"
        return f"clades={{{name!r}: {[self.tips[0], self.tips[-1]]!r}}}"

    def __repr__(self) -> str:
        tail = f"tail probability {beside(self.tail_probability, LEVEL)}"
        if self.ok:
            return f"The tree's shape fits rates that are the same for all lineages ({tail})."
        name = self.label or f"the clade from {self.tips[0]} to {self.tips[-1]}"
        remedy = (
            f"Give it rates of its own, with {self.line}, and see how far the estimates move."
            if self.can_be_freed
            else "Fit that clade's own tree, and see how far its rates are from these."
        )
        return (
            f"{UNEQUAL} ({tail}): {name}, with {plural(len(self.tips), 'tip')}"
            f", branches {self.rate_ratio:.2g} times as fast as the others. Rates for the whole "
            "tree can then be wrong for every part of it. Extinction suffers most: one young, fast "
            "clade can make it several times too high, and its interval too narrow to show that. "
            f"{remedy} Uneven sampling gives the same sign."
        )


def check_equal_rates(tree: Any, *, random_seed: int | None = 0) -> EqualRates:
    """Test whether all lineages have had the same rates, and find the clade that departs most.

    It needs no fit. It holds under any rates through time and any mass extinctions, with fossils,
    and with uniform or diversified sampling. Species that are missing from some clades more than
    from others make it fail, as unequal rates do.

    Parameters
    ----------
    tree : DatedTree or FossilTree
        With a topology, ten tips or more, and few polytomies. For a `Cladogram`, give one of the
        `dated_trees` of its fit.
    random_seed : int, optional
        For the random joinings.

    Raises
    ------
    TreeError
        If the tree cannot be tested.

    Examples
    --------
    >>> check = bd.check_equal_rates(bd.example_tree("cetaceans"))
    >>> check.ok, "Delphinus_delphis" in check.tips
    (False, True)
    """
    if not isinstance(tree, Dated):
        raise TypeError(
            f"check_equal_rates takes a dated tree, not a {type(tree).__name__}. For a cladogram, "
            "give one of its fit's dated_trees."
        )
    found = check_parts(
        Parts.of(topology_of(tree, "The check of equal rates"), {}), [], random_seed
    )
    return replace(found, can_be_freed=not getattr(tree, "n_fossils", 0))


def check_parts(parts: Parts, shift_ages: Any, random_seed: int | None = 0) -> EqualRates:
    """Test within each part, where a clade that shifts is a lineage that ends. Give the worst."""
    nodes, rng, found = parts.nodes, np.random.default_rng(random_seed), []
    lengths, is_inner = nodes.branch_lengths(None)[1:], nodes.n_children > 1
    unresolved = (nodes.n_children[is_inner] - 2).sum() + ((lengths <= 0) & is_inner[1:]).sum()
    if unresolved > _MOST_UNRESOLVED * (nodes.n_tips_below[0] - 1):
        raise TreeError(
            "too many of the tree's splits lie in polytomies, where its shape is unknown"
        )
    for part in range(len(parts.roots)):
        kept, own = parts.of_node == part, nodes.ages.copy()
        for root, age, enclosing in zip(parts.roots[1:], shift_ages, parts.enclosing, strict=True):
            if enclosing == part:
                kept[root], own[root] = True, age
        kept &= nodes.n_children != 1  # A sampled ancestor tells nothing of the shape.
        if kept.any() and (result := _test(replace(nodes, ages=own).select(kept), rng)):
            tail, node, gain, ratio = result
            clade = nodes.below(int(np.flatnonzero(kept)[node]))
            found.append(EqualRates(tail, clade.tip_labels, gain, ratio, _name_of(clade)))
    if not found:
        raise TreeError(f"no clade has {_FEWEST_TIPS} tips, and as many beside it")
    worst = min(found, key=lambda x: (x.tail_probability, -x.gain))
    return replace(worst, tail_probability=min(1.0, len(found) * worst.tail_probability))


def _test(nodes: Topology, rng: np.random.Generator) -> tuple[float, int, float, float] | None:
    """The tail probability, the best clade, its gain and its ratio, if the tree is large enough."""
    parents, sizes = nodes.parents, nodes.n_tips_below
    if sizes[0] < 2 * _FEWEST_TIPS:
        return None
    # In preorder a clade is a run of nodes. Its length includes its stem.
    sums = np.r_[0.0, nodes.branch_lengths(None).cumsum()]
    lengths = sums[nodes.outer_tips[1] + 1] - sums[:-1]
    gains = _gains(sizes, lengths, sizes[0], lengths[0])

    # Parents come before children of the same age, as they do in preorder.
    joins = np.flatnonzero(nodes.n_children > 0)
    joins = joins[np.argsort(-nodes.ages[joins], kind="stable")][:_MOST_JOINS]
    is_joined = np.isin(np.arange(len(parents)), joins)
    units = np.flatnonzero(~is_joined & is_joined[parents] & (parents >= 0))
    varies = is_joined | np.isin(np.arange(len(parents)), units)
    number = int(np.clip(_BUDGET // len(joins), _FEWEST_JOININGS, _MOST_JOININGS))
    within = lengths[units] - nodes.ages[parents[units]]
    null = _joined_at_random(nodes, joins[::-1], units, sizes[units] + 1j * within, number, rng)
    best = _gains(null.real, null.imag, sizes[0], lengths[0]).max(axis=0)
    best = np.maximum(best, gains[~varies].max(initial=0.0))

    node = int(gains.argmax())
    tail = (1 + np.sum(best >= gains[node] * (1 - 1e-9))) / (1 + number)
    with np.errstate(all="ignore"):
        ratio = (
            (sizes[node] - 1)
            / lengths[node]
            * (lengths[0] - lengths[node])
            / (sizes[0] - sizes[node] - 1)
        )
    return float(tail), node, float(gains[node]), float(ratio)


def _joined_at_random(
    nodes: Topology,
    joins: Indices,
    units: Indices,
    values: Any,
    number: int,
    rng: np.random.Generator,
) -> Any:
    """Join the units in so many ways. Give the tips and length of each branch's clade, by way.

    A lineage is one complex number: its tips, and its length at the age 0 if it ran back so far.
    """
    order = np.argsort(nodes.ages[units], kind="stable")
    entering = nodes.ages[units][order].searchsorted(nodes.ages[joins], "right").tolist()
    values, degrees, ages = (
        values[order],
        nodes.n_children[joins].tolist(),
        nodes.ages[joins].tolist(),
    )
    pool = np.empty((len(units), number), complex)
    flat, columns = pool.reshape(-1), np.arange(number)
    found, shares = np.empty((sum(degrees), number), complex), rng.random((sum(degrees), number))
    size = entered = row = 0
    for age, degree, wanted in zip(ages, degrees, entering, strict=True):
        wanted = min(max(wanted, entered, entered + degree - size), len(values))
        pool[size : size + wanted - entered] = values[entered:wanted, None]
        size, entered = size + wanted - entered, wanted
        for _ in range(degree):
            places = (shares[row] * size).astype(np.intp) * number + columns
            size, found[row] = size - 1, flat[places] + 1j * age
            flat[places], row = pool[size], row + 1
        pool[size], size = found[row - degree : row].sum(axis=0) - 1j * age, size + 1
    return found


def _gains(sizes: Any, lengths: Floats, n_tips: int, whole: float) -> Floats:
    """The gain from each clade's own rate, or 0 where it or the rest has too few tips."""
    gains = np.zeros(sizes.shape)
    large = (sizes >= _FEWEST_TIPS) & (sizes <= n_tips - _FEWEST_TIPS) & (lengths > 0)
    large &= lengths < whole
    inside, length, total = sizes[large] - 1, lengths[large], n_tips - 2
    gains[large] = inside * np.log(inside / length) - total * np.log(total / whole)
    gains[large] += (total - inside) * np.log((total - inside) / (whole - length))
    return gains


def _name_of(clade: Topology) -> str:
    """Its label, unless that is a support value, or else nothing."""
    return clade.labels[0] if clade.labels[0][:1].isalpha() else ""
