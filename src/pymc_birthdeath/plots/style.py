"""What the plots share."""

from typing import Any, TypeAlias

from matplotlib.axes import Axes

from ..geology.units import TimeUnit, checked_unit, symbol, unit_of
from .geology import geological_time, strip_of

# The `time_unit` of a plot: None for that of its source, and False for no strip.
UnitOption: TypeAlias = TimeUnit | bool | None

BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, GREY = "#CC79A7", "#56B4E9", "#777777"


def axes(ax: Axes | None) -> Axes:
    """The given axes or the current ones, without the top and right of their frame."""
    if ax is None:
        from matplotlib import pyplot  # It chooses a backend, which the report must not do.

        ax = pyplot.gca()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def age_axis(ax: Axes, oldest: float, time_unit: UnitOption, source: Any = None) -> Axes:
    """Run the ages down to the present, keeping any that the axes show already."""
    left, right = ax.get_xlim()
    ax.set_xlim(max(oldest * 1.01, left if left > right else 0), 0)
    return label_ages(ax, "age", time_unit, source)


def label_ages(ax: Axes, label: str, time_unit: UnitOption, source: Any) -> Axes:
    """Label the x axis with its unit, if that is known, and add geological time unless refused."""
    unit = unit_of(source)
    if time_unit is not None and time_unit is not False:
        unit = checked_unit(unit if time_unit is True and unit else time_unit)
    if unit is not None and time_unit is not False:
        geological_time(unit, ax=ax)
    if (strip := strip_of(ax)) is not None:
        unit = strip.unit
    ax.set_xlabel(label if unit is None else f"{label} ({symbol(unit)})", parse_math=False)
    return ax


def hatch_fewer_trees(ax: Axes, table: Any) -> None:
    """Mark the ages of a pooled table that only some of its trees reach."""
    if "trees" in table and len(fewer := table[table["trees"] < table["trees"].max()]):
        ages, words = fewer.filter(["young", "old", "age"]).to_numpy(), "only some trees"
        is_new = words not in ax.get_legend_handles_labels()[1]
        part = ax.axvspan(ages.min(), ages.max(), label=words * is_new, zorder=0, hatch="///")
        part.set(facecolor="none", edgecolor="#cccccc", linewidth=0)


def chosen(color: Any, usual: str) -> Any:
    """The user's colour, or else the usual one."""
    return usual if color is None else color


def named(curve: str, label: str | None, is_alone: bool = False) -> str:
    """Name a curve in the legend, after any `label` that the user gave its fit."""
    return curve if label is None else str(label) if is_alone else f"{label}: {curve}"


def legend(ax: Axes, **options: Any) -> None:
    """A legend above the axes, where it hides nothing. Its labels are not read as formulas."""
    box = ax.legend(
        **{"ncols": 3, **options},
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0.2,
        borderpad=0,
        columnspacing=1.2,
        frameon=False,
        fontsize="small",
    )
    for text in box.get_texts():
        text.set_parse_math(False)


def expect(value: Any, kind: Any, source: str) -> None:
    """Raise a TypeError that says where the right argument comes from."""
    if not isinstance(value, kind):
        raise TypeError(f"Expected {source}, not a {type(value).__name__}.")
