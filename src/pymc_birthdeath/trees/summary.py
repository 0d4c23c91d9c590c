"""The summary that a tree shows in a notebook: a table and its lineages through time."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import first_few, quote

_LEFT, _RIGHT, _TOP, _BOTTOM = 66, 326, 22, 132


def counts_of(tree: Any) -> dict[str, int]:
    """The numbers of a tree's samples, by their headings."""
    if not hasattr(tree, "n_fossils"):
        return {"Tips": tree.n_tips}
    return {
        "Living tips": tree.n_living,
        "Fossil tips": tree.fossil_ages.size,
        "Sampled ancestors": tree.ancestor_ages.size,
    }


def figures_of(tree: Any) -> dict[str, str]:
    """The figures that describe a tree, ready to show."""
    shown = {name: f"{number:,}" for name, number in counts_of(tree).items()}
    shown["Crown age"] = f"{tree.crown_age:.7g}" if tree.ages.size else "none"
    shown["Stem age"] = "none" if tree.stem_age is None else f"{tree.stem_age:.7g}"
    if hasattr(tree, "gamma") and tree.n_tips > 2:
        shown["Gamma"] = f"{tree.gamma():.3f}"
    if getattr(tree, "n_fossils", 0):
        ages = np.r_[tree.fossil_ages, tree.ancestor_ages]
        shown["Fossil ages"] = " to ".join(f"{age:.7g}" for age in sorted({min(ages), max(ages)}))
    if living := getattr(tree, "living_labels", None):
        shown["Living"] = listed(living)
    return shown | {"Tip labels": listed(tree.tip_labels)}


def listed(labels: Sequence[str] | None, most: int = 3) -> str:
    """The first labels, and a count of the rest."""
    if labels is None:
        return "none (node ages only)"
    return first_few([_shortened(label) for label in labels[:most]], len(labels), most)


def summary_html(tree: Any, origin: float) -> str:
    """Lay out the key figures beside the plot, in the notebook's own text colour."""
    cell = 'style="text-align:left;vertical-align:top;padding:2px 8px;max-width:22em"'
    rows = "".join(
        f"<tr><th {cell}>{name}</th><td {cell}>{html.escape(value)}</td></tr>"
        for name, value in figures_of(tree).items()
    )
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:16px;align-items:center">'
        f'<table style="color:inherit"><caption>{type(tree).__name__}</caption>{rows}</table>'
        f"{_plot(tree, origin)}</div>"
    )


def _plot(tree: Any, origin: float) -> str:
    """Draw the curve at one age for each pixel, so its size does not grow with the tree."""
    counts = tree.lineages_through_time(np.linspace(1, 0, _RIGHT - _LEFT + 1) * origin)
    most = max(int(counts.max()), 2)
    # Where no lineage is left, the curve lies on the axis.
    heights = _BOTTOM - (_BOTTOM - _TOP) * np.log(np.maximum(counts, 1)) / math.log(most)
    heights[counts == 0] += 3
    steps = "".join(
        f"H{_LEFT + pixel}V{heights[pixel]:.1f}" for pixel in np.flatnonzero(np.diff(counts)) + 1
    )
    middle = (_LEFT + _RIGHT) // 2
    labels = "".join(
        f'<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>'
        for x, y, anchor, text in (
            (middle, 12, "middle", "Lineages through time (log scale)"),
            (_LEFT - 8, _TOP + 4, "end", f"{most:,}"),
            (_LEFT - 8, _BOTTOM + 4, "end", "1"),
            (_LEFT, _BOTTOM + 18, "middle", f"{origin:.4g}"),
            (middle, _BOTTOM + 18, "middle", "Age"),
            (_RIGHT, _BOTTOM + 18, "middle", "0"),
        )
    )
    return (
        '<svg width="340" height="156" role="img" aria-label="Lineages through time" '
        'font-size="11" font-family="sans-serif" fill="currentColor">'
        f'<path d="M{_LEFT - 3} {_TOP}V{_BOTTOM + 3}H{_RIGHT}" fill="none" '
        'stroke="currentColor" opacity="0.4"/>'
        f'<path d="M{_LEFT} {heights[0]:.1f}{steps}H{_RIGHT}" fill="none" stroke="#2b83ba" '
        f'stroke-width="2"/>{labels}</svg>'
    )


def _shortened(label: str) -> str:
    return label if label.isprintable() and 0 < len(label) <= 60 else quote(label)
