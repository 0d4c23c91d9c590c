"""Gather what is odd about an input into one warning for each cause."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum

from ..trees.errors import TreeWarning, plural

_TIES = "The ages are kept as ties, which a birth-death model takes for bursts of speciation."


class Cause(Enum):
    """What is counted, in the singular and the plural, and what it means for the user."""

    UNEVEN_TIPS = (
        "tip ends before the present",
        "tips end before the present",
        "This is rounding or a young fossil, and the numbers cannot tell which. Every tip is "
        "taken as living; to remove fossils, pass drop_early_tips=True with a lower tolerance=.",
    )
    DROPPED_TIPS = (
        "tip that ends early was dropped",
        "tips that end early were dropped",
        "That is right for fossils, but cannot repair a tree that is not dated.",
    )
    POLYTOMIES = ("polytomy", "polytomies", _TIES)
    ZERO_BRANCHES = ("zero-length branch", "zero-length branches", _TIES)
    NEGATIVE_BRANCHES = (
        "negative branch length",
        "negative branch lengths",
        "Summary trees with mean or median heights have these. Each node keeps its own age.",
    )
    ZERO_AGES = (
        "age is zero",
        "ages are zero",
        "Each is taken as a split at the present; if these rows are tips, remove them.",
    )
    DEFAULT_LENGTHS = (
        "length is exactly 1",
        "lengths are exactly 1",
        "That is what ete3 fills in for a missing length; check that it is real.",
    )
    UNFINISHED = (
        "TREES block has no END",
        "TREES blocks have no END",
        "The run may be unfinished or the file cut off, so later trees may be lacking.",
    )
    OTHER_UNIT = (
        "age is not in millions of years",
        "ages are not in millions of years",
        "Ages are not converted, so make sure that the tree has the same unit.",
    )
    SIMPLE_CONSENSUS = (
        "tree is a simple consensus from MrBayes",
        "trees are simple consensus trees from MrBayes",
        "Its lengths are time × clock rate, and the file does not give that rate. Unless it was 1, "
        "use the consensus from sumt conformat=figtree, or the .t files.",
    )
    CLOCK_RATE = (
        "clock rate is given",
        "clock rates are given",
        "MrBayes writes branch lengths as time × clock rate, so the lengths of each such tree were "
        "divided by its rate.",
    )
    ROWS_JOINED = (
        "row of five numbers was taken as node ages",
        "rows of five numbers were taken as node ages",
        "That is how R writes a vector. If this is a table, keep only its column of node ages.",
    )
    NAMED_ROWS = (
        "age has a name that may be a tip's",
        "ages have names that may be tips'",
        "They were taken as node ages. If they are, head their column 'node age'; the dates of "
        "tips or fossils make no tree.",
    )
    EMPTY_VALUES = ("row has no value", "rows have no value", "Such rows were left out.")


@dataclass(frozen=True)
class Finding:
    """How often a cause occurs, with the example of greatest ``severity``."""

    cause: Cause
    count: int
    example: str
    severity: float = 0.0


class Findings:
    """The findings of one source, summed over its trees."""

    def __init__(self, name: str, n_trees: int = 1) -> None:
        self._name = name
        self._n_trees, self._n_read = n_trees, 0
        self._totals: dict[Cause, Finding] = {}
        self._n_affected: dict[Cause, int] = {}

    def add(self, findings: Iterable[Finding], index: int | None = None) -> None:
        """Record the findings of the tree at an index, or of the source as a whole."""
        self._n_read += index is not None
        for finding in findings:
            cause = finding.cause
            if index is not None and self._n_trees > 1:
                self._n_affected[cause] = self._n_affected.get(cause, 0) + 1
                finding = replace(finding, example=f"{finding.example}, at index {index}")
            if earlier := self._totals.get(cause):
                worst = finding if finding.severity > earlier.severity else earlier
                finding = replace(worst, count=earlier.count + finding.count)
            self._totals[cause] = finding

    @property
    def notes(self) -> list[str]:
        """What was done to every tree alike, which is no cause for a warning."""
        return [self._message(cause) for cause in self._totals if self._is_note(cause)]

    def warn(self) -> None:
        """Raise the warnings, as coming from the first caller outside this subpackage."""
        level, frame = 1, sys._getframe()
        while frame.f_back and frame.f_globals.get("__package__") == __package__:
            level, frame = level + 1, frame.f_back
        for cause in self._totals:
            if not self._is_note(cause):
                message = f"{self._name}: {self._message(cause)}"
                warnings.warn(message, TreeWarning, stacklevel=level)

    def _is_note(self, cause: Cause) -> bool:
        # Trees without a clock rate, beside trees with one, may be in another unit.
        return cause is Cause.CLOCK_RATE and self._totals[cause].count == self._n_read

    def _message(self, cause: Cause) -> str:
        one, many, meaning = cause.value
        counted = plural(self._totals[cause].count, one, many)
        if cause in self._n_affected:
            counted += f" in {self._n_affected[cause]:,} of {self._n_trees:,} trees"
        return f"{counted} ({self._totals[cause].example}). {meaning}"
