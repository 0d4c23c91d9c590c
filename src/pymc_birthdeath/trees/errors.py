"""What the readers raise and warn, and helpers for wording it."""

from collections.abc import Sequence


class TreeError(ValueError):
    """A tree or table cannot be used. The message gives the place, the cause and what to do.

    Examples
    --------
    >>> try:
    ...     bd.read_tree("(A,B);")
    ... except bd.TreeError:
    ...     print("not a dated tree")
    not a dated tree
    """


class TreeWarning(UserWarning):
    """A tree or table was read, but holds something that may affect an analysis.

    Examples
    --------
    To refuse such input:

    >>> import warnings
    >>> warnings.simplefilter("error", bd.TreeWarning)
    """


class MissingFileError(TreeError, FileNotFoundError):
    """A path names no file; caught by handlers of either parent."""


class TextError(TreeError):
    """A fault at a byte offset, which the caller turns into a line and column."""

    def __init__(self, message: str, offset: int = 0) -> None:
        super().__init__(message)
        self.offset = offset


def quote(text: str, width: int = 60) -> str:
    """Show a piece of input in a message: short, on one line, with no control characters."""
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def plural(count: int, noun: str, nouns: str = "") -> str:
    """Write a count with its noun: ``1 tip``, ``1,200 tips``."""
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def beside(value: float, limit: float, digits: int = 2) -> str:
    """Write a number with so many digits, or enough to show on which side of a limit it lies."""
    while (
        value != limit
        and digits < 17
        and (float(f"{value:.{digits}g}") - limit) * (value - limit) <= 0
    ):
        digits += 1
    return f"{value:.{digits}g}"


def first_few(items: Sequence[str], total: int | None = None, most: int = 5) -> str:
    """List the first items and count the rest."""
    shown = items[:most]
    rest = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")
