"""The ages that names such as "K-Pg" and "end-Permian" stand for."""

import re
from difflib import get_close_matches
from functools import cache, partial
from itertools import product
from typing import NamedTuple

from .chart import Interval, intervals
from .units import TimeUnit, checked_unit, in_unit

# A letter may stand for several intervals. Its partner in a name usually decides which.
_SYMBOLS = {
    "q": ["Quaternary"],
    "n": ["Neogene"],
    "ng": ["Neogene"],
    "pg": ["Paleogene"],
    "k": ["Cretaceous"],
    "j": ["Jurassic"],
    "t": ["Triassic"],
    "tr": ["Triassic"],
    "p": ["Permian", "Paleogene", "Paleocene"],
    "c": ["Carboniferous", "Cretaceous", "Cambrian"],
    "d": ["Devonian"],
    "s": ["Silurian"],
    "o": ["Ordovician", "Oligocene"],
    "cm": ["Cambrian"],
    "e": ["Eocene", "Ediacaran"],
    "m": ["Miocene"],
}
_USUAL = "K-Pg", "K-T", "P-Tr", "Tr-J", "J-K", "E-O"

# The Tertiary is no longer in the chart.
_FORMER = {"k t": "k pg", "cretaceous tertiary": "k pg"}
_SAME = {"lower": "early", "upper": "late", "top": "end", "start": "base", "archaean": "archean"}
_IDLE = {"the", "of", "boundary"}


class Boundary(NamedTuple):
    """A boundary, with its name in full and its age in millions of years."""

    name: str
    age: float


def geological_age(name: str, time_unit: TimeUnit) -> float:
    """The age of a geological boundary, in the unit of your tree.

    The ages are those of the International Chronostratigraphic Chart, version 2024-12
    (© International Commission on Stratigraphy, CC BY 4.0), without their uncertainties.

    Parameters
    ----------
    name : str
        Two adjacent periods, epochs or stages, as in "Eocene-Oligocene"; symbols, as in "K-Pg",
        "K-T" or "P-Tr"; or one end of one, as in "end-Permian" or "base-Miocene". Case and the
        kind of dash do not matter, and "Palaeo-" may stand for "Paleo-".
    time_unit : {"Ma", "ka", "Ga", "years"} or float
        The unit of the tree's ages. A number gives it in millions of years.

    Raises
    ------
    ValueError
        If the name is unknown or ambiguous, or its two intervals do not meet.

    Examples
    --------
    >>> bd.geological_age("K-Pg", "Ma")
    66.0
    >>> bd.geological_age("Eocene-Oligocene", 100)
    0.339
    >>> events = bd.MassExtinctions([bd.geological_age("end-Permian", "Ma")], [0.1])
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be that of a boundary, such as 'K-Pg', not {name!r}.")
    return in_unit(boundary(name).age, checked_unit(time_unit))


def boundary(name: str) -> Boundary:
    """The one that a name stands for, or a ValueError that says what to write instead."""
    words = _words(name)
    pairs = [
        sorted(pair, key=lambda x: -x.old)
        for cut in range(1, len(words))
        for pair in product(_meanings(words[:cut]), _meanings(words[cut:]))
    ]
    found = [Boundary(f"{a.name}-{b.name}", a.young) for a, b in pairs if a.young == b.old]
    if words[:1] in (["end"], ["base"]):
        found = [_edge(x, words[0]) for x in _meanings(words[1:])]
    if len(ages := {x.age: x for x in reversed(found)}) > 1:
        raise ValueError(f"{name!r} is ambiguous. Write {_either(list(ages.values()))}.")
    if found and not found[0].age:
        raise ValueError(f"{name!r} is the present, and no boundary.")
    if found:
        return found[0]
    if len(pairs) == 1:
        first, second = map(_with_span, pairs[0])
        raise ValueError(
            f"{name!r} is no boundary: {first} and {second} are not adjacent. Name two that are, "
            f"or one end of one, as in 'end-{pairs[0][0].name}'."
        )
    if pairs:
        raise ValueError(
            f"{name!r} is no boundary: no two periods or epochs with those symbols are adjacent. "
            "Write their names in full."
        )
    if len(whole := _meanings(words)) == 1:
        ends = [x for x in (_edge(whole[0], "base"), _edge(whole[0], "end")) if x.age]
        raise ValueError(
            f"{name!r} is ambiguous: it is a span of time, and no boundary. Write {_either(ends)}."
        )
    similar = partial(get_close_matches, " ".join(words), _suggestions())
    if close := similar(cutoff=0.9) or similar(cutoff=0.7):
        listed = " or ".join(repr(_suggestions()[x]) for x in close)
        raise ValueError(f"There is no boundary {name!r}. Did you mean {listed}?")
    raise ValueError(
        f"There is no boundary {name!r}. Name two adjacent intervals, as in 'K-Pg' or "
        "'Eocene-Oligocene', or the end of one, as in 'end-Permian'."
    )


def interval_span(name: str) -> tuple[float, float] | None:
    """The youngest and the oldest age of an interval, or of two as in "Campanian-Maastrichtian"."""
    words = [word for word in _words(name) if word != "to"]
    named = {x.name.lower(): x for x in intervals()}
    for cut in range(len(words)):
        parts = [named.get(" ".join(part)) for part in (words[:cut], words[cut:]) if part]
        if found := [x for x in parts if x and all(parts)]:
            return min(x.young for x in found), max(x.old for x in found)
    return None


def span_in_unit(name: str, time_unit: TimeUnit | None) -> tuple[float, float]:
    """`interval_span` in the unit of a tree's ages, or a ValueError that says what is wrong."""
    if (span := interval_span(name)) is None:
        close = get_close_matches(name[:200].title(), [x.name for x in intervals()], 1, 0.75)
        advice = f"Did you mean {close[0]!r}?" if close else "Give its ages as numbers."
        raise ValueError(f"the international chart has no interval {name[:200]!r}. {advice}")
    if time_unit is None:
        raise ValueError(f"{name!r} needs the unit of the tree's ages, as in time_unit='Ma'")
    return in_unit(span[0], checked_unit(time_unit)), in_unit(span[1], checked_unit(time_unit))


def advice_on_names(value: object) -> str:
    """For an error about a value that should be numbers: what to do if it names a boundary."""
    for item in value if isinstance(value, list | tuple) else [value]:
        try:
            if isinstance(item, str) and boundary(item):
                return (
                    f" For the age of that boundary, write bd.geological_age({item!r}, time_unit) "
                    "with the unit of your tree, such as 'Ma'."
                )
        except ValueError:
            continue
    return ""


def _words(name: str) -> list[str]:
    found = re.findall(r"[^\W_]+", name[:200].casefold().replace("palaeo", "paleo"))
    text = " ".join(_SAME.get(word, word) for word in found if word not in _IDLE)
    return _FORMER.get(text, text).split()


def _meanings(words: list[str]) -> list[Interval]:
    text = " ".join(words)
    return [x for x in intervals() if x.name.lower() == text or x.name in _SYMBOLS.get(text, ())]


def _edge(interval: Interval, side: str) -> Boundary:
    return Boundary(f"{side}-{interval.name}", interval.young if side == "end" else interval.old)


def _either(boundaries: list[Boundary]) -> str:
    return " or ".join(f"{x.name!r} ({x.age:g} Ma)" for x in sorted(boundaries))


def _with_span(interval: Interval) -> str:
    return f"the {interval.name} ({interval.old:g} to {interval.young:g} Ma)"


@cache
def _suggestions() -> dict[str, str]:
    """Names that are right, by their plain words."""
    pairs = product(intervals(), repeat=2)
    names = [f"{a.name}-{b.name}" for a, b in pairs if a.young == b.old and a.rank == b.rank]
    names += [f"end-{x.name}" for x in intervals() if x.young]
    return {name.lower().replace("-", " "): name for name in (*_USUAL, *names)}
