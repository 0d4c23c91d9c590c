"""Gather what is odd about an input into one warning for each cause."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum

from ..trees.errors import TreeWarning, plural

_TIES = "The ages are kept as ties, which a birth-death model takes for bursts of speciation."
_SETTLE = (
    "Such a gap is rounding or a young fossil, and the numbers cannot tell which. To settle it, "
    "name the living tips with living=."
)


class Cause(Enum):
    """What is counted, in the singular and the plural, and what it means for the user."""

    UNEVEN_TIPS = (
        "tip ends before the present",
        "tips end before the present",
        "This is rounding or a young fossil, and the numbers cannot tell which. Every tip is "
        "taken as living; to remove fossils, pass drop_early_tips=True with a lower tolerance=, or "
        "keep them with read_tree(source, fossils=True).",
    )
    DOUBTFUL_LIVING = (
        "tip that ends just before the present was taken as living",
        "tips that end just before the present were taken as living",
        _SETTLE,
    )
    DOUBTFUL_FOSSILS = (
        "tip that ends just before the present was taken as a fossil",
        "tips that end just before the present were taken as fossils",
        _SETTLE,
    )
    FEW_LIVING = (
        "youngest tip was taken as living, among tips that are fossils",
        "youngest tips were taken as living, among tips that are mostly fossils",
        "The lengths cannot show whether a tree reaches the present. If it is wholly extinct, give "
        "youngest_age= as the age of its youngest tip; if not, name the living tips with living=.",
    )
    NOT_NAMED = (
        "tip is as young as the living ones but is not named among them",
        "tips are as young as the living ones but are not named among them",
        "Each was taken as a fossil. If it is living, add it to living=.",
    )
    NO_YOUNGEST_AGE = (
        "fossil tip was put at age 0",
        "fossil tips were put at age 0",
        "No tip is living, so the tree does not show where the present is. Give youngest_age= as "
        "the age of its youngest tip, even if that is 0.",
    )
    DUMMY = (
        "dummy tip was removed",
        "dummy tips were removed",
        "EvoPhylo adds such a tip to mark the present, so every other tip was taken as a fossil. "
        "If it is a species, name it with living=.",
    )
    NAMED_NODES = (
        "node with one child and the name of a species was dropped",
        "nodes with one child and the name of a species were dropped",
        "Some programs write a sampled ancestor so. Keep fossils with "
        "read_tree(source, fossils=True).",
    )
    NUMBERED_NODES = (
        "node with one child and a number was dropped",
        "nodes with one child and a number were dropped",
        "The label was taken as a support value, or as an ID like those of the branchings. If such "
        "a node is a sampled ancestor, give it a name of its own.",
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
        "They are converted only if both units are known: give the tree's as time_unit=, and if "
        "need be the table's as age_unit=. Otherwise make sure that the two are the same.",
    )
    UNIT_FROM_NOTE = (
        "age was converted to the tree's unit",
        "ages were converted to the tree's unit",
        "If the table has another unit, give it as age_unit=.",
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
    """How often a cause occurs, with the example of greatest ``severity``, and any tips."""

    cause: Cause
    count: int
    example: str
    severity: float = 0.0
    tips: tuple[str, ...] = ()


class Findings:
    """The findings of one source, summed over its trees."""

    def __init__(self, name: str, n_trees: int = 1) -> None:
        self._name = name
        self._n_trees, self._n_read = n_trees, 0
        self._totals: dict[Cause, Finding] = {}
        self._n_affected: dict[Cause, int] = {}
        self.tips: dict[Cause, set[str]] = {}

    def add(self, findings: Iterable[Finding], index: int | None = None) -> None:
        """Record the findings of the tree at an index, or of the source as a whole."""
        self._n_read += index is not None
        for finding in findings:
            cause = finding.cause
            self.tips.setdefault(cause, set()).update(finding.tips)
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
