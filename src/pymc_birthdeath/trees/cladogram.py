"""The data of an analysis without exact ages: a topology, and a range for each of its ages."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from ..geology.boundaries import span_in_unit
from ..geology.units import TimeUnit
from .arrays import Flags, Floats, Indices, read_only
from .calibrations import PIECE_COLUMNS, ROOT_TAIL, age_with_tail, is_density, tabulate
from .errors import TreeError, plural, quote
from .topology import Topology


@dataclass(frozen=True, eq=False, repr=False)
class Cladogram:
    """An immutable topology with ranges for its ages, from `read_cladogram` or `with_ranges`.

    Its likelihood is the chance of a tree with this topology whose ages lie in the ranges.

    Attributes
    ----------
    stem_age : float or None
    ancestors : bool
        Whether each fossil tip may be a sampled ancestor of its sister.

    Examples
    --------
    >>> bd.read_cladogram("((A,F),B);", {"F": (2, 3)}, root_age=(4, 9))
    <Cladogram: 2 living tips, 1 fossil, crown age 4 to 9>
    """

    # The ages of the topology are 0. `_ranges` has each node's youngest and oldest age, as given.
    # `_densities` has the pieces of each calibration density, by its node.
    _topology: Topology
    _ranges: Floats
    _living: Flags
    stem_age: float | None
    ancestors: bool
    _densities: Mapping[int, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in "_ranges", "_living":
            array = getattr(self, name)
            object.__setattr__(self, name, read_only(array).reshape(array.shape))
        if (stem := self.stem_age) is not None:
            if not (isinstance(stem, Real) and 0 < stem < np.inf):
                raise TreeError(f"stem_age must be one positive number, got {stem!r}")
            object.__setattr__(self, "stem_age", float(stem))
        if (many := np.flatnonzero(self._topology.n_children > 2)).size:
            raise TreeError(
                f"the tree has {plural(many.size, 'polytomy', 'polytomies')}, the first at "
                f"{self._name(many[0])}. A cladogram must be rooted and fully resolved. To pool "
                "random resolutions, use read_cladograms with resolve=20."
            )
        if self.n_tips < 2:
            raise TreeError("a cladogram needs two tips or more")
        self._check_bounds()

    @property
    def n_tips(self) -> int:
        """The number of tips, living or fossil."""
        return len(self.tip_labels)

    @property
    def n_living(self) -> int:
        """The number of living tips."""
        return int(self._living.sum())

    @property
    def n_fossils(self) -> int:
        """The number of fossils: the other tips, and any known sampled ancestors."""
        return int((self._topology.n_children < 2).sum()) - self.n_living

    @property
    def tip_labels(self) -> tuple[str, ...]:
        """The labels in the order of the Newick text."""
        return self._topology.tip_labels

    @property
    def living_labels(self) -> tuple[str, ...]:
        """The labels of the living tips."""
        return tuple(compress(self._topology.labels, self._living.tolist()))

    @property
    def crown_age(self) -> float:
        """The oldest age that the crown may have."""
        return float(self._bounds[self._crown, 1])

    def with_stem_age(self, age: float | None) -> "Cladogram":
        """Return the same cladogram with another stem age, or with none.

        Examples
        --------
        >>> bd.read_cladogram("((A,B),C);", root_age=5).with_stem_age(8).stem_age
        8.0
        """
        return replace(self, stem_age=age)

    @property
    def _crown(self) -> int:
        return int((self._topology.n_children > 1).argmax())

    @property
    def _is_exact(self) -> Flags:
        return self._ranges[:, 0] == self._ranges[:, 1]

    @cached_property
    def _limiting(self) -> Indices:
        """For each node, the nodes whose ranges set its youngest and its oldest possible age."""
        parents, (young, old) = self._topology.parents.tolist(), self._ranges.T.tolist()
        below, above = list(range(len(parents))), list(range(len(parents)))
        for node in range(len(parents) - 1, 0, -1):
            if young[below[node]] > young[below[parents[node]]]:
                below[parents[node]] = below[node]
        for node in range(1, len(parents)):
            if old[above[parents[node]]] < old[node]:
                above[node] = above[parents[node]]
        return np.column_stack([below, above])

    @cached_property
    def _bounds(self) -> Floats:
        """The youngest and the oldest age that each node can have, given all the ranges."""
        return np.minimum(self._ranges[self._limiting, [0, 1]], [np.inf, self.stem_age or np.inf])

    @cached_property
    def _typical_ages(self) -> Floats:
        """One dating, with each path's nodes evenly spaced. It scales the default priors."""
        bounds = self._bounds.copy()
        for node, pieces in self._densities.items():
            bounds[node, 1] = np.clip(
                age_with_tail(pieces, 0.025), np.dot([0.999, 0.001], bounds[node]), bounds[node, 1]
            )
        parents, heights = self._topology.parents.tolist(), [1] * len(self._ranges)
        for node in range(len(parents) - 1, 0, -1):
            heights[parents[node]] = max(heights[parents[node]], heights[node] + 1)
        ages: list[float] = []
        for node, (young, old) in enumerate(bounds.tolist()):
            share = heights[node] / (heights[node] + 1) if node else 0.5
            ages.append(young + share * (min(old, ages[parents[node]] if node else old) - young))
        return np.array(ages)

    def _name(self, node: int) -> str:
        nodes = self._topology
        if nodes.n_children[node] < 2:
            return quote(nodes.labels[node])
        first, last = (quote(nodes.labels[tips[node]]) for tips in nodes.outer_tips)
        return f"the common ancestor of {first} and {last}"

    def _check_bounds(self) -> None:
        young, old = self._bounds.T
        if old[0] == np.inf:
            raise TreeError(
                f"the root, {self._name(0)}, has no oldest age, and the likelihood needs one. Give "
                "root_age=(youngest, oldest), or a stem_age."
            )
        wrong = np.flatnonzero(np.where(self._is_exact, young > old, young >= old) | (old[0] == 0))
        if wrong.size:
            node = wrong[-1]
            below, above = self._limiting[node]
            limit = self._name(above) if self._ranges[above, 1] == old[node] else "the stem"
            raise TreeError(
                f"no dating satisfies the ranges: {self._name(below)} is at least {young[node]:g} "
                f"old, but {limit} is at most {old[node]:g}, and every branch between them needs "
                "some time. Widen one of the two."
            )

    @property
    def _figures(self) -> dict[str, str]:
        """The figures that describe it, ready to show."""
        is_inner, (young, old) = self._topology.n_children > 1, self._ranges.T
        fossils = self._bounds[~is_inner & ~self._living]
        bounded = is_inner & ((young > 0) | (old < np.inf))
        return {
            "Living tips": f"{self.n_living:,}",
            "Fossils": f"{self.n_fossils:,}",
            "Fossil ages": _in_words([fossils.min(), fossils.max()]) if fossils.size else "none",
            "Exact fossil ages": f"{(self._is_exact & ~is_inner & ~self._living).sum():,}",
            "Calibrated nodes": f"{bounded.sum():,} of {is_inner.sum():,}",
            "Crown age": _in_words(self._bounds[self._crown]),
            "Stem age": "none" if self.stem_age is None else f"{self.stem_age:.7g}",
        }

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Cladogram)
            and (self.stem_age, self.ancestors) == (other.stem_age, other.ancestors)
            and self._topology == other._topology
            and np.array_equal(self._ranges, other._ranges)
            and np.array_equal(self._living, other._living)
            and self._densities.keys() == other._densities.keys()
            and all(np.array_equal(x, other._densities[k]) for k, x in self._densities.items())
        )

    def __hash__(self) -> int:
        return hash((self.tip_labels, self.stem_age, self.crown_age))

    def __repr__(self) -> str:
        ages = _in_words(self._bounds[self._crown])
        stem = "" if self.stem_age is None else f", stem age {self.stem_age:g}"
        samples = f"{plural(self.n_living, 'living tip')}, {plural(self.n_fossils, 'fossil')}"
        return f"<Cladogram: {samples}, crown age {ages}{stem}>"


def _in_words(bounds: Any) -> str:
    return " to ".join(dict.fromkeys(f"{x:g}" for x in bounds))


def ranges_by_node(nodes: Topology, ranges: Mapping[Any, Any]) -> dict[int, tuple[str, Any]]:
    """Find the node of each tip, inner label or tuple of tips. It gets its name and its range."""
    if not isinstance(ranges, Mapping):
        raise TypeError(f"ranges must be a dict, not a {type(ranges).__name__}.")
    found: dict[int, tuple[str, Any]] = {}
    for key, given in ranges.items():
        if isinstance(key, tuple | frozenset):
            node = nodes.common_ancestor(nodes.find_tips(key))
        else:
            is_inner = nodes.matches(str(key), tip=False) and not nodes.matches(str(key), tip=True)
            node = nodes.find(str(key), tip=not is_inner)
        if node in found:
            raise TreeError(f"{key!r} names a node that has a range already. Give it only one.")
        found[node] = repr(key), given
    return found


def checked_range(given: Any, name: str, time_unit: TimeUnit | None = None) -> Floats:
    """Turn an age, an interval's name or two of these into a pair, and a density into its pieces.

    The oldest age may be infinite.
    """
    if is_density(given):
        return tabulate(given, name)
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] == PIECE_COLUMNS:
        return given
    pair: Any = [given] * 2 if isinstance(given, Real | str) else given
    is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
    if not (is_pair and all(isinstance(x, Real | str) and not isinstance(x, bool) for x in pair)):
        raise TreeError(f"the range of {name} must be an age or (youngest, oldest), not {given!r}")
    try:
        spans = [span_in_unit(x, time_unit) if isinstance(x, str) else (x, x) for x in pair]
    except ValueError as error:
        raise TreeError(f"the range of {name}: {error}") from None
    if all(isinstance(x, str) for x in pair):
        spans = [(np.min(spans), np.max(spans))] * 2
    youngest, oldest = spans[0][0], spans[1][1]
    if not (0 <= youngest <= oldest and youngest < np.inf):
        raise TreeError(
            f"the range of {name} must be (youngest, oldest), in time before the present, "
            f"not {given!r}"
        )
    return np.array([youngest, oldest], dtype=float)


def fill_ranges(
    nodes: Topology, table: Floats, given: Mapping[int, tuple[str, Any]], time_unit: TimeUnit | None
) -> dict[int, Floats]:
    """Put the given ranges in a table with a row for each node, and return the densities."""
    densities = {}
    for node, (name, value) in sorted(given.items()):
        if (found := checked_range(value, name, time_unit)).ndim == 1:
            table[node] = found
        elif nodes.n_children[node] < 2:
            raise TreeError(
                f"{name} is a fossil, which takes a range. Only a branching has a density."
            )
        else:
            oldest = found[-1, 1] if node else age_with_tail(found, ROOT_TAIL)
            table[node], densities[node] = (found[0, 0], oldest), found
    return densities


def loosened(
    nodes: Topology, living: Flags, stem_age: float | None, ranges: Any, time_unit: TimeUnit | None
) -> Cladogram:
    """Make the cladogram of a dated topology, in which only the given ages are not exact."""
    table = np.column_stack([nodes.ages, nodes.ages])
    densities = fill_ranges(nodes, table, ranges_by_node(nodes, ranges), time_unit)
    for node in np.flatnonzero(living & (table[:, 1] > 0)):
        raise TreeError(f"{quote(nodes.labels[node])} is living, so it cannot have a range")
    return Cladogram(replace(nodes, ages=0 * nodes.ages), table, living, stem_age, True, densities)
