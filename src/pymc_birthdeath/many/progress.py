"""The progress bar, in a terminal, a notebook or a log."""

import math
import time
from typing import Any

from rich import progress
from rich.console import Console

# The fewest seconds between updates, where rich does not redraw the bar itself.
_IN_NOTEBOOK, _IN_LOG = 1.0, 60.0


class TreeProgress:
    """Counts finished and failed trees, as a context manager."""

    def __init__(self, total: int, finished: int, *, shown: bool) -> None:
        self._console, self._shown = Console(stderr=True), shown
        # In a notebook rich would need ipywidgets, and in a log it is silent until the end.
        self._live = shown and self._console.is_terminal and not self._console.is_jupyter
        self._bar = progress.Progress(
            "Fitting trees",
            progress.BarColumn(bar_width=24),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            "{task.description}",
            console=self._console,
            refresh_per_second=2,
            speed_estimate_period=3600,
        )
        self._row = self._bar.add_task("", total=total, completed=finished)
        self._n_failed, self._drawn_at = 0, -math.inf
        self._display: Any = None

    def __enter__(self) -> "TreeProgress":
        if self._live:
            self._bar.start()
        self._draw()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()
        self._draw()

    def advance(self, *, failed: bool) -> None:
        self._n_failed += failed
        note = f"{self._n_failed:,} failed" if self._n_failed else ""
        self._bar.update(self._row, advance=1, description=note)
        pause = _IN_NOTEBOOK if self._console.is_jupyter else _IN_LOG
        if time.monotonic() > self._drawn_at + pause and not self._bar.finished:
            self._draw()

    def _draw(self) -> None:
        if self._live or not self._shown:
            return
        self._drawn_at, table = time.monotonic(), self._bar.make_tasks_table(self._bar.tasks)
        if not self._console.is_jupyter:
            self._console.print(table)
        elif self._display is None:
            from IPython.display import display

            self._display = display(table, display_id=True)
        else:
            self._display.update(table)
