"""What the text of one table cell means: a number, a missing value, or the name of a column."""

import re
import unicodedata

_PLAIN = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
# Groups of thousands that cannot be taken for anything else: 1,234.5  1.234,5  1 234  1'234.5
_GROUPED = (
    r"[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+|(?:,\d{3}){2,}|(?:\.\d{3}){2,}"
    r"|(?:[ '’\u00a0\u202f]\d{3})+(?:[.,]\d+)?)"
)
# The look-ahead bounds the length, and with it the backtracking.
_NUMBER = re.compile(rf"(?!.{{400}})[-+−]?(?:{_PLAIN}|(?P<grouped>{_GROUPED}))")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = re.compile(r"(?i)|#?n/?a|<na>|nan|null|none|[-–—.?]")
_AGE = re.compile(
    r"(?:(?:node|crown|clade|branching|divergence|split|speciation|mean|median) ?)*"
    r"(?:ages?|times?|heights?|dates?)(?: (?:mean|median|before present|ago|bp|in))*"
    r"(?: ?(?:ma|mya?|myrs?|ka|kyrs?|ga|(?:millions? (?:of )?)?years?)(?: bp| ago)?)?|ma|mya|myr|t"
)


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or says that it has no value."""
    return _MISSING.fullmatch(cell) is not None


def ungrouped(cell: str) -> str | None:
    """Strip the unmistakable thousands separators from a number; None if it is not one."""
    match = _NUMBER.fullmatch(cell)
    if match is None:
        return None
    if grouped := match["grouped"]:
        cell = cell.replace(grouped.lstrip("0123456789")[0], "")
    return cell.replace("−", "-")


def reads_either_way(number: str) -> bool:
    """Whether a number such as 1,234 could have a decimal mark or a thousands separator."""
    return _EITHER_WAY.fullmatch(number) is not None


def words(name: str) -> str:
    """Reduce a column's name to lower-case words, leaving out a unit in brackets."""
    name = unicodedata.normalize("NFKC", name[:200])
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower()
    outside = re.sub(r"\(.*?\)|\[.*?\]", " ", name)
    return " ".join(re.findall(r"[^\W_]+|%", outside if outside.strip() else name))


def names_age(name: str) -> bool:
    """Whether a column's name says that it holds ages."""
    return _AGE.fullmatch(words(name)) is not None
