"""Recognise a unit of time in the name of a column, a row of units or a note."""

import re
import unicodedata

_YEARS = r"(?:y(?:ea)?rs?|years?|annum|jahren?|ans|années|años)"
_AGO = r"(?: ?(?:cal|bp|b2k|ago|before present))*"
_MILLIONS = (
    rf"(?:ma|m ?y[ar]?s?|m {_YEARS}|(?:millions?|mill|mio|mega|10 ?6|1e6) ?(?:of |d |de )?{_YEARS})"
)
_MULTIPLES = (
    rf"(?:k ?a|[kg] ?y[ar]?s?|ga|bya|kilo ?ann?\w*|(?:k|kilo|giga|thousands?|billions?|tausend|tsd"
    rf"|10 ?[39]|1e[39]|x? ?1 ?000(?: ?s)?) ?(?:of )?(?:cal )?(?:{_YEARS}|y|a)|thousands|millennia)"
)
_UNIT = re.compile(
    rf"(?<!\w)(?:(?P<number>\d+(?: \d+)?) ?)??(?:ages?|time)?(?:cal ?)?"
    rf"(?:(?P<millions>{_MILLIONS})|(?P<multiple>{_MULTIPLES})|(?P<years>{_YEARS}|y?bp|b2k)){_AGO}(?!\w)"
)
_BILLIONS = re.compile(r"g|b|10 ?9|1e9")
_RATE = re.compile(r"(?:/|\bper )\s*\w+|\w+\s*\^?[-−]1\b")
_AGE_OVER_UNIT = re.compile(r"\b(ages?|time|t)\s*/")
_ABOUT_AGES = re.compile(r"(?<![a-z])(?:ages?|times?|units?|chronology|y?bp|b2k|ago)(?![a-z])")


def _plain(text: str) -> str:
    """Lower-case words, without the units of rates such as cm/kyr."""
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text[:1000]))
    text = _RATE.sub(" ", _AGE_OVER_UNIT.sub(r"\1 ", text.lower()))
    text = re.sub(r"(?<![a-z])([a-z])\.(?=[a-z](?![a-z]))", r"\1", text)  # k.y. and B.P.
    text = re.sub(r"[(\[][ay][)\]]", " yr ", text)
    return " ".join(re.findall(r"[^\W_]+", text))


def states_time_unit(cell: str) -> bool:
    """Whether a cell gives a unit of time, as "ka BP" does, and not an amount, as "5 ka" does."""
    unit = _UNIT.search(_plain(cell))
    return unit is not None and not unit["number"]


def in_millions(heading: str) -> bool | None:
    """Whether the unit of time in a column's heading is millions of years; None if it has none."""
    units = list(_UNIT.finditer(_plain(heading)))
    return any(unit["millions"] for unit in units) if units else None


def note_of_other_unit(notes: list[str], oldest_age: float) -> str | None:
    """The first note to say that the ages are not in millions of years."""
    for note in notes:
        text = _plain(note)
        # "800 kyr" gives the unit if it is the length of the record, and not that of a window.
        units = [
            unit
            for unit in _UNIT.finditer(text)
            if not unit["number"]
            or 0.5 * oldest_age <= float(unit["number"].split()[-1]) <= 2 * oldest_age
        ]
        if any(unit["millions"] for unit in units):
            continue
        if any(unit["multiple"] or _ABOUT_AGES.search(text) or unit[0] == text for unit in units):
            return note
    return None


def unit_in(text: str) -> str | None:
    """The one unit of time that a heading or a note gives, by the name that `time_unit` takes."""
    names = set()
    for unit in _UNIT.finditer(_plain(text)):
        if unit["multiple"]:
            names.add("Ga" if _BILLIONS.match(unit["multiple"]) else "ka")
        else:
            names.add("Ma" if unit["millions"] else "years")
    return names.pop() if len(names) == 1 else None


def has_amount(heading: str) -> bool:
    """Whether a heading counts in a multiple of its unit, as "Age (100 kyr)" does."""
    return any(unit["number"] for unit in _UNIT.finditer(_plain(heading)))
