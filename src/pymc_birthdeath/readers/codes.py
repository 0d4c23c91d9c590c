"""Numbers that stand for a missing value, such as -999: declared in a note, or only suspected."""

import re

import numpy as np

from ..trees.arrays import Flags, Floats

_NUMBER = r"[-+−]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?(?![\w%])"
_GAP = (
    r"(?<![a-z])(?:missing|no[ _-]?data|fill|null|undefined|invalid|absent|gaps?|nan|n/?a"
    r"|not (?:available|measured|determined))"
)
_KIND = r"[ _-]?(?:values?|data|codes?|flags?|indicator|entries|observations|measurements)"
_LINK = (
    r"(?:[\s:=,;\"'(]|\b(?:are|is|as|by|with|to|a|the|value|set|given|shown|written"
    r"|(?:cod|denot|indicat|mark|flagg|represent|replac|report|record|fill)ed)\b){0,30}+"
)
_LIST = rf"{_NUMBER}(?:(?:[\s,;/\"']|or\b|and\b){{1,9}}+{_NUMBER}){{0,9}}"
_CODE_LAST = re.compile(rf"(?i){_GAP}(?P<kind>{_KIND}){{0,2}}{_LINK}(?P<codes>{_LIST})")
_CODE_FIRST = re.compile(
    rf"(?i)(?<![\w.])(?P<codes>{_LIST})[\s\"']*(?P<kind>[=:]|(?:indicate|denote|mean|mark|flag"
    rf"|represent|stand)s?(?: for)?|for|is|are)\s*(?:an? |the )?{_GAP}"
)
_NO_CODE = re.compile(rf"(?i){_GAP}(?:{_KIND}){{1,2}}{_LINK}none\b")
_DECLARATION = re.compile(rf"(?i)\W*{_GAP}(?:{_KIND}){{1,2}}{_LINK}(?:{_LIST}|none)\W*")

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(1, 10) for part in range(6)]
_OTHERS = [777, 888, 999.25, 7777, 8888, 9998, 32767, 32768, 65535]
_CODES = [sign * code for code in _NINES + _OTHERS if code > 9.9 for sign in (1, -1)]


def is_declaration(line: str) -> bool:
    """Whether a line does nothing but give the code, as "Missing value: -999" does."""
    return len(line) < 200 and _DECLARATION.fullmatch(line) is not None


def declared_codes(notes: list[str]) -> list[float]:
    """The numbers that some notes say are missing values."""
    return [
        float(code.replace("−", "-").replace(",", "."))
        for note in notes
        for pattern in (_CODE_LAST, _CODE_FIRST)
        for found in pattern.finditer(note[:1000])
        for code in re.findall(f"(?i){_NUMBER}", found["codes"])
        if found["kind"] or re.search("^[-−]|99", code)  # "missing: 12" is a count.
    ]


def denies_codes(notes: list[str]) -> bool:
    """Whether a note says "Missing value: none"."""
    return any(_NO_CODE.search(note[:1000]) for note in notes)


def suspected_codes(values: Floats) -> Flags:
    """Flag the usual codes where they lie far outside the other values, and absurd numbers."""
    usual = np.isin(values, _CODES)
    others = values[~usual & ~np.isnan(values)]
    if not others.size:
        return np.zeros(values.size, dtype=bool)
    low, high = others.min(), others.max()
    far = np.where(values < 0, values / 2 < low, values / 2 > high)
    # Real values come close to 99 or -9.99 more often, so these must lie further out.
    modest = (values > -99.5) & (values < 100) & ((values > 0) | (low < 0))
    far &= ~modest | (np.maximum(low / 3 - values / 3, values / 3 - high / 3) > high - low)
    sizes = np.unique(np.abs(others))
    absurd = sizes.size > 1 and sizes[-1] >= 1000 and 0 < sizes[-2] < sizes[-1] / 100
    return (usual & far) | (absurd & (np.abs(values) == sizes[-1]))
