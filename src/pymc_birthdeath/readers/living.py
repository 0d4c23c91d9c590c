"""Tell the living tips of a tree from its fossils, and say where that is a guess."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..trees import arrays
from ..trees.arrays import Flags, Floats
from ..trees.errors import TreeError, first_few, plural, quote
from ..trees.topology import Topology
from .dating import FLOAT_NOISE, SILENT_GAP, Branches
from .findings import Cause, Finding

# As fractions of the tree's height, the gap that always passes for rounding, and the largest that
# does so in silence. They are those of seven and of six significant digits.
SURE_GAP, _QUIET_GAP = 1e-6, 1e-5
# With a smaller share of its tips at the youngest level, a tree may well be wholly extinct.
_FEW_LIVING = 0.25


YoungestAge: TypeAlias = float | Iterable[float] | Mapping[str, float] | None


@dataclass(frozen=True)
class FossilOptions:
    """What the user has said about the tips of a tree with fossils.

    In place of one `youngest_age` there may be a `known_tip` with its age, or one for `each_tree`.
    """

    living: tuple[str, ...] | None
    youngest_age: float | None
    known_tip: tuple[str, float] | None = None
    each_tree: tuple["FossilOptions", ...] = ()

    @classmethod
    def of(cls, fossils: bool, living: Any, youngest_age: Any) -> "FossilOptions | None":
        """Check the arguments of `read_tree`; None stands for a tree of living species."""
        if not isinstance(fossils, bool | np.bool_):
            raise TreeError(f"fossils must be True or False, got {quote(repr(fossils))}")
        if not fossils:
            if living is None and youngest_age is None:
                return None
            name = "youngest_age" if living is None else "living"
            raise TreeError(f"The option {name}= is for trees with fossils: add fossils=True too.")
        if living is not None:
            if isinstance(living, bytes) or not isinstance(living, Iterable):
                raise TreeError(f"living must be a list of tip labels, got {quote(repr(living))}")
            living = (living,) if isinstance(living, str) else tuple(map(str, living))
        if youngest_age is None:
            return cls(living, None)
        if isinstance(youngest_age, Mapping):
            if len(youngest_age) != 1 or living:
                raise TreeError(
                    "youngest_age takes the age of one named tip, as in {'Aus_bus': 66}, and no "
                    "living tips beside it. The branch lengths give all other ages."
                )
            [(label, age)] = youngest_age.items()
            return cls((), None, (str(label), _checked_age(age)))
        is_list = isinstance(youngest_age, list | tuple) or getattr(youngest_age, "ndim", 0) == 1
        if is_list and len(youngest_age):
            each: Any = tuple(cls.of(True, living, _checked_age(x)) for x in youngest_age)
            return cls((), None, None, each)
        youngest_age = _checked_age(youngest_age)
        if youngest_age > 0 and living:
            raise TreeError(
                f"With youngest_age={youngest_age:g} no tip is living, but living= names "
                f"{len(living):,}. Give only one of the two."
            )
        if youngest_age == 0 and living is None:
            raise TreeError(
                "With youngest_age=0 the youngest tips may be living or not. Add living=[] if "
                "none is, as in an epidemic, and otherwise leave the age out."
            )
        return cls(living or (), youngest_age)


def _checked_age(age: Any) -> float:
    if not (
        isinstance(age, numbers.Real) and not isinstance(age, bool) and 0 <= float(age) < math.inf
    ):
        raise TreeError(f"youngest_age must be a time before the present, got {age!r}")
    return float(age)


@dataclass(frozen=True)
class Gaps:
    """How far each node lies before the youngest tip, and how much of that may be rounding."""

    branches: Branches
    sizes: Floats
    height: float
    by_digits: Floats

    @classmethod
    def of(cls, branches: Branches, lengths: Floats, tips: Flags) -> "Gaps":
        """From lengths that are 0 above the oldest branching or fossil."""
        depths = arrays.sum_above(branches.parents, lengths)
        youngest = int(np.where(tips, depths, -np.inf).argmax())
        height = float(depths[youngest])
        # Errors add in squares along both paths. This bound is 3.5 of their standard deviations.
        units = _last_digits(lengths)
        scale = units.max() or 1.0
        squares = arrays.sum_above(branches.parents, (units / scale) ** 2)
        return cls(branches, height - depths, height, scale * np.sqrt(squares + squares[youngest]))

    def within(self, share: float) -> Flags:
        """Flag the gaps up to a fraction of the tree's height."""
        return self.sizes <= (share + FLOAT_NOISE) * self.height

    @property
    def negligible(self) -> Flags:
        """Flag the nodes that are as young as the youngest tip, up to rounding."""
        return self.within(SURE_GAP) | (self.within(_QUIET_GAP) & (self.sizes <= self.by_digits))

    def listed(self, tips: Flags) -> str:
        """Name the youngest of some tips, each with its gap."""
        nodes = np.flatnonzero(tips)[np.argsort(self.sizes[tips], kind="stable")]
        named = [f"{self.branches.describe(int(x))} by {self.sizes[x]:.4g}" for x in nodes[:5]]
        return first_few(named, nodes.size)

    def finding(self, cause: Cause, tips: Flags, *, sizes: bool = True) -> list[Finding]:
        """One finding about the flagged tips, if there are any."""
        names = tuple(self.branches.labels[tip] for tip in np.flatnonzero(tips).tolist())
        if not names:
            return []
        plain = first_few([quote(name) for name in names[:5]], len(names))
        return [Finding(cause, len(names), self.listed(tips) if sizes else plain, tips=names)]


def youngest_from(gaps: Gaps, label: str, age: float) -> float:
    """Find the age of the youngest tip, from that of the sample with this label."""
    written = Topology(gaps.branches.parents, gaps.sizes, tuple(gaps.branches.labels))
    is_inner = not written.matches(label, tip=True) and written.matches(label, tip=False)
    gap = float(gaps.sizes[written.find(label, tip=not is_inner)])
    if abs(age - gap) <= _QUIET_GAP * gaps.height:
        return 0.0
    if age < gap:
        raise TreeError(
            f"{quote(label)} is {gap:.6g} older than the youngest tip, so with an age of {age:g} "
            "that tip would lie in the future. Check the age and its unit."
        )
    return age - gap


def guess_living(
    gaps: Gaps, tips: Flags, ancestors: Flags, tolerance: float
) -> tuple[Flags, list[Finding]]:
    """Flag the living tips by their gaps. `ancestors` flags the tips written as such."""
    tips = tips & ~ancestors
    sure = tips & gaps.negligible
    doubtful = tips & ~sure & gaps.within(tolerance)
    living = sure | (doubtful & (gaps.sizes <= gaps.by_digits))
    # Where most of the youngest tips agree, the file is exact, and one that does not is a fossil.
    close = doubtful & ~living & gaps.within(SILENT_GAP)
    if close.sum() >= living.sum():
        living |= close
    findings = gaps.finding(Cause.DOUBTFUL_LIVING, doubtful & living)
    findings += gaps.finding(Cause.DOUBTFUL_FOSSILS, doubtful & ~living)
    n_living, n_tips = living.sum(), tips.sum()
    if n_living < _FEW_LIVING * n_tips or n_living == 1 < n_tips:
        findings += gaps.finding(Cause.FEW_LIVING, living, sizes=False)
    return living, findings


def named_living(
    gaps: Gaps, tips: Flags, ancestors: Flags, tolerance: float, names: tuple[str, ...]
) -> tuple[Flags, list[Finding]]:
    """Flag the tips with these labels, which must be near the present."""
    written = Topology(gaps.branches.parents, gaps.sizes, tuple(gaps.branches.labels))
    living = np.zeros_like(tips)
    try:
        for name in names:
            inner = not written.matches(name, tip=True) and written.matches(name, tip=False)
            if inner or ancestors[tip := written.find(name, tip=True)]:
                raise TreeError(f"{quote(name)} has descendants, so it cannot be living.")
            living[tip] = True
    except TreeError as error:
        raise TreeError(f"among the living tips that were named, {error}") from None
    if (early := living & ~gaps.negligible & ~gaps.within(tolerance)).any():
        raise TreeError(
            f"{plural(int(early.sum()), 'tip')} named as living cannot be at the present: "
            f"{gaps.branches.describe(int(np.where(tips, gaps.sizes, np.inf).argmin()))} is "
            f"younger than {gaps.listed(early)}. Correct the names, or raise tolerance= if the "
            "gaps are only rounding."
        )
    young = gaps.negligible | (gaps.sizes <= gaps.sizes[living].max())
    left_out = tips & young & ~living & ~ancestors
    return living, gaps.finding(Cause.NOT_NAMED, left_out, sizes=False)


def _last_digits(lengths: Floats) -> Floats:
    """The worth of each length's last digit, for a fixed number of decimals or of digits."""
    units = np.zeros_like(lengths)
    sizes = np.abs(lengths[lengths != 0])
    with np.errstate(all="ignore"):
        for leading in np.ones_like(sizes), 10 ** np.floor(np.log10(sizes)):
            for unit in (leading / 10**digits for digits in range(10)):
                if (np.abs(np.round(sizes / unit) * unit - sizes) <= FLOAT_NOISE * sizes).all():
                    units[lengths != 0] = np.maximum(units[lengths != 0], unit)
                    break
    return units
