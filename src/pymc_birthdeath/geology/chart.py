"""The intervals of the International Chronostratigraphic Chart, version 2024-12.

Their ages and colours are © International Commission on Stratigraphy, 2024, under the licence
CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/). They come from the Commission's own data
at https://github.com/i-c-stratigraphy/chart. The head of the table lists our changes.
"""

import csv
from functools import cache
from importlib.resources import files
from typing import NamedTuple

VERSION = "2024-12"


class Interval(NamedTuple):
    """An interval, with ages in millions of years. Its `labels` are its name and shorter ones."""

    rank: str
    name: str
    young: float
    old: float
    colour: str
    labels: tuple[str, ...]


@cache
def intervals() -> tuple[Interval, ...]:
    """All stages, epochs and periods, the two eons without periods, and a few larger intervals."""
    text = (files("pymc_birthdeath") / "data" / "geological_time.csv").read_text(encoding="utf-8")
    _, *rows = csv.reader(line for line in text.splitlines() if not line.startswith("#"))
    return tuple(
        Interval(rank, name, float(young), float(old), colour, (name, *filter(None, x.split("|"))))
        for rank, name, young, old, colour, x in rows
    )
