"""The geological periods and epochs, as a strip under an axis of ages."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist, allow_rasterization
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from matplotlib.transforms import Bbox, IdentityTransform

from ..geology.chart import Interval, intervals
from ..geology.units import TimeUnit, checked_unit, in_unit, symbol

# In points: the height of each of the two rows, the size of a label, and the room beside it.
_ROW, _FONT, _ROOM = 11.0, 7.0, 2.0


def geological_time(time_unit: TimeUnit, *, ax: Axes | None = None) -> Axes:
    """Add the geological epochs and periods under any axes whose x is age before the present.

    The strip takes its room from the axes, and follows later changes to their limits and size. A
    name that does not fit is shortened or left out. An x axis without a label gets one. On one
    that is mostly negative, -66 stands for an age of 66.

    Ages and colours are those of the International Chronostratigraphic Chart, version 2024-12
    (© International Commission on Stratigraphy, CC BY 4.0).

    Parameters
    ----------
    time_unit : {"Ma", "ka", "Ga", "years"} or float
        The unit of the x axis. A number gives it in millions of years.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> ax = Figure().subplots()
    >>> _ = ax.plot([90, 50, 0], [14, 12, 3])
    >>> _ = ax.set_xlim(90, 0)
    >>> bd.plots.geological_time("Ma", ax=ax).get_xlabel()
    'age (Ma)'
    """
    if isinstance(time_unit, Axes):
        raise TypeError("Give the unit first, as in bd.plots.geological_time('Ma', ax=ax).")
    unit = checked_unit(time_unit)
    if ax is None:
        from matplotlib import pyplot  # It chooses a backend, which the report must not do.

        ax = pyplot.gca()
    plain = {"", "age"}
    if (strip := strip_of(ax)) is None:
        strip = Strip(unit)
        ax.add_artist(strip)
        ax.spines["bottom"].set_position(("outward", 2 * _ROW))  # The ticks go with it.
        if not isinstance(ax.get_axes_locator(), _AboveStrip):
            ax.set_axes_locator(_AboveStrip(ax, ax.get_axes_locator()))
    plain.add(f"age ({symbol(strip.unit)})")
    strip.unit = unit
    if ax.get_xlabel() in plain:
        ax.set_xlabel(f"age ({symbol(unit)})")
    return ax


def strip_of(ax: Axes) -> "Strip | None":
    return next((x for x in ax.artists if isinstance(x, Strip)), None)


class Strip(Artist):
    """A strip of geological time, laid out when drawn: only then is the labels' room known."""

    def __init__(self, unit: TimeUnit) -> None:
        super().__init__()
        self.unit = unit
        self.set_clip_on(False)

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        assert self.axes is not None
        frame, height = self.axes.bbox, 2 * _ROW * self.axes.figure.dpi / 72
        return Bbox.from_extents(frame.x0, frame.y0 - height, frame.x1, frame.y0)

    def cells(self) -> Iterator[tuple[Interval, Bbox]]:
        """The intervals in view, each with its place in pixels."""
        assert self.axes is not None
        whole, (low, high) = self.get_window_extent(), sorted(self.axes.get_xlim())
        middle, to_pixels = (whole.y0 + whole.y1) / 2, self.axes.get_xaxis_transform().transform
        sign = -1 if low + high < 0 else 1  # Some plots count time up to a present of 0.
        low, high = sorted([sign * low, sign * high])
        oldest_epoch = max(x.old for x in intervals() if x.rank == "epoch")
        for each in intervals():
            young = max(in_unit(each.young, self.unit), low)
            old = min(in_unit(each.old, self.unit), high)
            if young < old and each.rank in ("epoch", "period", "eon"):
                left, right = sorted(to_pixels([(sign * young, 0), (sign * old, 0)])[:, 0])
                bottom = middle if each.rank == "epoch" else whole.y0
                top = middle if each.rank == "period" and each.old <= oldest_epoch else whole.y1
                yield each, Bbox.from_extents(left, bottom, right, top)

    def labels(self, renderer: Any) -> Iterator[Text]:
        """For each cell, the longest of its labels that fits, if any does."""
        for interval, box in self.cells():
            room = box.width - renderer.points_to_pixels(_ROOM)
            x, y = (box.x0 + box.x1) / 2, (box.y0 + box.y1) / 2
            text = Text(x, y - renderer.points_to_pixels(0.35 * _FONT), color=ink(interval.colour))
            text.set(fontsize=_FONT, ha="center", va="baseline", usetex=False)
            self.adopt(text)
            for label in interval.labels:
                # Measuring is slow, and no letter is narrower than this.
                if len(label) * renderer.points_to_pixels(0.25 * _FONT) < room:
                    text.set_text(label)
                    if text.get_window_extent(renderer).width <= room:
                        yield text
                        break

    def adopt(self, part: Artist) -> Artist:
        assert self.axes is not None
        part.set_figure(self.axes.figure)
        part.set_transform(IdentityTransform())
        return part

    @allow_rasterization
    def draw(self, renderer: Any) -> None:
        if not self.get_visible():
            return
        for interval, box in self.cells():
            # An outline would hide the colour of a very narrow cell.
            line = 0.4 if box.width > renderer.points_to_pixels(1.5) else 0
            cell = Rectangle((box.x0, box.y0), box.width, box.height)
            cell.set(facecolor=interval.colour, edgecolor="#333333", linewidth=line)
            self.adopt(cell).draw(renderer)
        for text in self.labels(renderer):
            text.draw(renderer)
        self.stale = False


def ink(colour: str) -> str:
    """Black or white, whichever has the greater contrast with a colour as WCAG defines it."""
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
    luminance = linear @ [0.2126, 0.7152, 0.0722] + 0.05
    return "black" if luminance / 0.05 >= 1.05 / luminance else "white"


class _AboveStrip:
    """Shortens the axes by the strip, so that their labels stay where the layout expects them."""

    def __init__(self, host: Axes, earlier: Any) -> None:
        self.host, self.earlier = host, earlier

    def __call__(self, ax: Any, renderer: Any) -> Bbox:
        host = self.host
        box = self.earlier(host, renderer) if self.earlier else host.get_position(original=True)
        if (strip := strip_of(host)) is None:  # The axes have been cleared.
            return box
        for other in host.get_shared_x_axes().get_siblings(host):
            is_twin = other.get_position(True).bounds == host.get_position(True).bounds
            if is_twin and other.figure is host.figure and other.get_axes_locator() is None:
                other.set_axes_locator(self)
        share = min(strip.get_window_extent().height / host.figure.bbox.height, box.height / 2)
        return Bbox.from_extents(box.x0, box.y0 + share, box.x1, box.y1)

    def get_subplotspec(self) -> Any:
        """`tight_layout` asks for it."""
        source = self.earlier or self.host
        return source.get_subplotspec() if hasattr(source, "get_subplotspec") else None
