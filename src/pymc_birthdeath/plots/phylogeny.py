"""A tree, drawn with its extinct lineages or its fossils."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike, NDArray

from ..simulation import CompleteTree
from ..trees import DatedTree, FossilTree
from ..trees.arrays import count_below, count_children, finite_vector
from ..trees.base import topology_of
from ..trees.fossil_tree import Tree, living_nodes
from .style import BLUE, ORANGE, SKY, VERMILION, UnitOption, age_axis, axes, expect, legend

MOST_LABELS = 40
MOST_TIPS = 100_000


def tree(
    source: CompleteTree | Tree,
    *,
    mass_extinctions: ArrayLike | None = None,
    clade: Iterable[str] | None = None,
    time_unit: UnitOption = None,
    ax: Axes | None = None,
) -> Axes:
    """A tree of up to 100,000 tips, with its mass extinctions marked.

    In a complete tree the lineages of the reconstructed tree are black, those that lead only to
    unsampled species blue, and extinct ones grey. A `FossilTree` has its fossil tips and sampled
    ancestors marked. It, or a `DatedTree`, has its tips labelled if they are 40 at most.

    Parameters
    ----------
    source : CompleteTree, or a DatedTree or FossilTree with a topology
    mass_extinctions : array_like, optional
        Ages to mark. By default they are those of a complete tree.
    clade : iterable of str, optional
        Mark the clade that these tips span, such as those from `check_equal_rates`.
    time_unit : str or float, optional
        As in `fit`, for geological time under the tree.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> events = bd.MassExtinctions([8.0], [0.3])
    >>> process = bd.BirthDeath(0.3, 0.1, mass_extinctions=events)
    >>> [complete] = bd.simulate_complete(process, crown_age=20, random_seed=1)
    >>> ax = bd.plots.tree(complete)
    """
    expect(source, CompleteTree | Tree, "a CompleteTree or a DatedTree or FossilTree")
    nodes = source if isinstance(source, CompleteTree) else topology_of(source, "Drawing a tree")
    parents, ages = nodes.parents, nodes.ages
    is_tip = count_children(parents) == 0
    n_tips = int(is_tip.sum())
    if n_tips > MOST_TIPS:
        raise ValueError(
            f"A tree of {n_tips:,} tips is too large to draw. bd.plots.lineages takes any size."
        )
    if mass_extinctions is None:
        mass_extinctions = source.mass_extinction_ages if isinstance(source, CompleteTree) else []
    events = finite_vector(np.ravel(mass_extinctions), "mass_extinctions")
    origin = source.stem_age or ages[0]

    heights, branches = lay_out(parents, ages, origin)
    ax = axes(ax)
    width = float(np.clip(80 / n_tips, 0.3, 1.3))
    for label, colour, chosen in _kinds(source, len(parents)):
        if chosen.any():
            lines = list(branches[chosen])
            ax.add_collection(LineCollection(lines, colors=colour, linewidths=width, label=label))
    if clade is not None:
        named = topology_of(source, "Marking a clade")
        first = named.common_ancestor(named.find_tips(clade))
        marked = list(branches[first : named.outer_tips[1][first] + 1])
        ax.add_collection(LineCollection(marked, colors=VERMILION, linewidths=1.3 * width))
    if isinstance(source, CompleteTree) and source.is_fossil is not None and source.is_fossil.any():
        marks = ax.scatter(ages[source.is_fossil], heights[source.is_fossil], 12, ORANGE)
        marks.set(label="fossil", linewidth=0, zorder=3, clip_on=False)
    if isinstance(source, FossilTree):
        size = float(np.clip(1500 / n_tips, 5, 28))
        for label, marker, colour, chosen in (
            ("fossil tip", "o", BLUE, is_tip & ~living_nodes(source)),
            ("sampled ancestor", "D", ORANGE, count_children(parents) == 1),
        ):
            if chosen.any():
                marks = ax.scatter(ages[chosen], heights[chosen], size, colour, marker=marker)
                marks.set(label=label, linewidth=0, zorder=3, clip_on=False)
    for place, age in enumerate(events):
        label = "" if place else "mass extinction"
        ax.axvline(age, color=VERMILION, linestyle="--", linewidth=1.2, label=label)

    is_labelled = not isinstance(source, CompleteTree) and n_tips <= MOST_LABELS
    label_tips(ax, ages[is_tip], getattr(source, "tip_labels", None) if is_labelled else None)
    if ax.get_legend_handles_labels()[0] and (events.size or not isinstance(source, DatedTree)):
        legend(ax, ncols=4)
        for handle in ax.get_legend().get_lines():  # type: ignore[union-attr]
            handle.set_linewidth(1.5)
    return age_axis(ax, origin, time_unit)


def lay_out(parents: NDArray, ages: NDArray, origin: float) -> tuple[NDArray, NDArray]:
    """Each node's height, and its branch: from its parent's height to its own, and to its age."""
    heights = _heights(parents, count_children(parents) == 0)
    starts, joints = np.r_[origin, ages[parents[1:]]], np.r_[heights[0], heights[parents[1:]]]
    return heights, np.transpose([[starts, starts, ages], [joints, heights, heights]], (2, 1, 0))


def label_tips(ax: Axes, ages: NDArray, labels: Sequence[str] | None, size: Any = "small") -> None:
    """Fit the vertical axis to the tips of these ages, and put any labels on the right."""
    ax.set_ylim(1.01 * len(ages) - 0.5, -0.5 - 0.01 * len(ages))
    ax.spines["left"].set_visible(False)
    ax.set_yticks([])
    if labels is not None:
        ax.yaxis.tick_right()
        ax.set_yticks(range(len(ages)), labels, fontsize=size, parse_math=False)
        ax.tick_params(axis="y", length=0)
        # A dotted line leads from each fossil tip to its label.
        if (early := np.flatnonzero(ages > 0)).size:
            ax.hlines(early, ages[early], 0, "#BBBBBB", ":", linewidth=0.6, zorder=1)


def _heights(parents: NDArray, is_tip: NDArray) -> NDArray:
    """Tips one below another, and each node midway between its outer children."""
    low = np.where(is_tip, is_tip.cumsum() - 1.0, np.inf).tolist()
    high = np.where(is_tip, low, -np.inf).tolist()
    for node in range(len(parents) - 1, 0, -1):  # In preorder, children come after their parent.
        parent, height = parents[node], (low[node] + high[node]) / 2
        low[parent], high[parent] = min(low[parent], height), max(high[parent], height)
    return np.add(low, high) / 2


def _kinds(source: CompleteTree | Tree, n_nodes: int) -> list[tuple[str, str, NDArray]]:
    if not isinstance(source, CompleteTree):
        return [("", "black", np.ones(n_nodes, dtype=bool))]
    samples = source.is_sampled | (False if source.is_fossil is None else source.is_fossil)
    sampled = count_below(source.parents, samples) > 0
    living = count_below(source.parents, source.is_living) > 0
    return [
        ("extinct", "#AAAAAA", ~living & ~sampled),
        ("unsampled", SKY, living & ~sampled),
        ("sampled", "black", sampled),
    ]
