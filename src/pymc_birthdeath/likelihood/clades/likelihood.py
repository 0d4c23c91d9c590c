"""The likelihood of a tree in parts. docs/clades.md has the mathematics.

Each part has the density of an ordinary tree with its own branchings. A lineage that shifts is then
taken out again, by the density of a lone lineage from that age under the process that it leaves.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.abrupt import mark_abrupt
from ...process.clades import NO_FOSSILS, checked_shifts
from ...process.conditions import Condition
from ...process.core import Process, Shift, as_process
from ...process.parameters import Domain, as_parameter, known_value, present_value
from ...process.sampling import Scheme
from ...process.steps import Steps
from ...process.timeline import Timeline
from ...trees import Cladogram, DatedTree, FossilTree
from ...trees.base import topology_of
from ...trees.equal_rates import EqualRates, check_parts
from ...trees.errors import plural
from ...trees.parts import BACKBONE, Lineages, Parts
from ..base import Inputs, Likelihood, UnsupportedError
from ..living.likelihood import LivingLikelihood
from ..living.loop import LivingLoop
from ..living.table import CONSTANT, OLDEST_ORIGIN, tree_table
from .replicates import predict

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws

_LONE = LivingLikelihood("stem", "none", "oriented_tree")


class ShiftLoop(LivingLoop):
    """The loop of a lineage that shifts, whose events are those of another term."""

    has_events = False


@dataclass(frozen=True)
class CladesLikelihood(LivingLikelihood):
    """The likelihood of a backbone and its clades, whose processes are `Process.clades`.

    `clades` has the name, the crown node and the enclosing part of each. Part k has the further
    inputs "timeline_k", "age_k" and any "steps_k".
    """

    clades: Any = ()

    kind, has_congruent_histories, has_own_grid = "clades", False, True
    predict = staticmethod(predict)
    observe, recheck = Likelihood.observe, Likelihood.recheck
    tree_from = Likelihood.tree_from  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "clades", tuple(map(tuple, self.clades)))

    @classmethod
    def joining(
        cls, process: Process, tree: Any, clades: Any, **options: Any
    ) -> tuple[Process, Self]:
        """Check the argument `clades`. Give the process with its shifts, and their likelihood."""
        shifts, parts = checked_shifts(process, clades), parts_in(tree, clades)
        found = {}
        for part, (name, shift) in enumerate(shifts.items(), 1):
            crown, stem = parts.stem(part)
            age = (
                {"crown": crown, "stem": stem}[shift.at] if isinstance(shift.at, str) else shift.at
            )
            words = f"between the clade's crown at {crown:.10g} and its stem at {stem:.10g}"
            between = Domain(words, partial(_is_between, crown, stem))
            age = as_parameter(age, f"The age of the shift of {name!r}", between)
            found[name] = Shift(as_process(shift.process), age, float(known_value(age) or stem))
        return process.with_clades(found), cls.of_parts(parts, **options)

    @classmethod
    def of_parts(cls, parts: Parts, **options: Any) -> Self:
        return cls(
            **options, clades=zip(parts.names[1:], parts.roots[1:], parts.enclosing, strict=True)
        )

    @staticmethod
    def checked_condition(condition: Condition) -> Condition:
        if condition == "tips":
            raise UnsupportedError(
                "A tree with clades cannot be given its number of tips, whose distribution is not "
                "known with shifts. Use condition='survival' or 'none'."
            )
        return Likelihood.checked_condition(condition)

    @property
    def structure(self) -> tuple:
        return self.kind, *((name, enclosing) for name, _, enclosing in self.clades)

    def parts_of(self, tree: DatedTree) -> Parts:
        names, roots, _ = zip(*self.clades, strict=True)
        return Parts(topology_of(tree, "A tree with clades"), (BACKBONE, *names), (0, *roots))

    def samples(self, n_tips: int) -> str:
        return f"{n_tips:,} tips, in a backbone and {plural(len(self.clades), 'clade')}"

    def check(self, process: Process, tree: Any, origin_age: TensorVariable, fit: bool) -> None:
        """An event that is older than a clade is no slip: it may be the whole tree's."""
        for part in process.parts:
            part.check_against(None, origin_age)
            if Steps.of(part, False) is None and part.is_batch:
                raise UnsupportedError(
                    "A parameter is an array, and each part of a tree takes one process, not a "
                    "batch. Index the array, or use bd.Piecewise(values, shift_ages)."
                )

    def lower(self, process: Process, origin_age: TensorVariable, cuts: Any = None) -> Inputs:
        inputs = super().lower(process, origin_age, cuts)
        for part, (own, age, oldest) in enumerate(process.clades.values(), 1):
            if own.mass_extinctions or process.parts[self.clades[part - 1][2]].mass_extinctions:
                age = mark_abrupt(age)  # The density jumps as the shift passes an event.
            timeline, steps = (
                own.timeline(pt.as_tensor(oldest, dtype="float64")),
                Steps.of(own, False),
            )
            groups = {"timeline": timeline.tensors, "age": [age], "steps": steps and steps.tensors}
            inputs = inputs.adding(**{f"{name}_{part}": x for name, x in groups.items()})
        return inputs

    def refined(self, process: Process) -> Process:
        clades = {
            name: x._replace(process=x.process.varied(resolution=2 * x.process.resolution))
            for name, x in process.clades.items()
        }
        return process.varied(clades=clades)

    def log_density(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        return self._summed(inputs, values, self.compress, with_loops=True)

    def expression(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        return self._summed(inputs, values, compress=False, with_loops=False)

    def _summed(
        self, inputs: Inputs, values: TensorVariable, compress: bool, with_loops: bool
    ) -> TensorVariable:
        parts = self.parts_of(tree := self.observed_tree(inputs.trees, present_value(values)))
        by_part, possible = self._by_part(inputs), self.can_start(tree.crown_age, inputs.origin_age)

        def term(kind: Any, density: Any, own: Inputs, ages: NDArray, origin: Any) -> Any:
            if with_loops and (found := density.by_loop(own, ages, origin, kind)) is not None:
                return found
            return density.log(own.timeline, Scheme(), pt.constant(ages), origin)

        added, removed = [], []
        for part, own in enumerate(by_part):
            density = replace(self._of_part(part), compress=compress)
            added.append(term(LivingLoop, density, own, parts.ages(part), own.origin_age))
            if part:
                around, (crown, stem) = by_part[parts.enclosing[part - 1]], parts.stem(part)
                removed.append(term(ShiftLoop, _LONE, around, np.zeros(0), own.origin_age))
                possible &= (own.origin_age >= crown) & (own.origin_age <= stem)
        constant = self.log_constant(tree.n_tips, tree.n_tips, math.log, math.lgamma)
        return _difference(added, removed, possible) + constant

    def _by_part(self, inputs: Inputs) -> list[Inputs]:
        found = [inputs]
        for part in range(1, len(self.clades) + 1):
            timeline, [age] = (inputs.further[f"{x}_{part}"] for x in ("timeline", "age"))
            own = Inputs(Timeline(*timeline), age)
            found.append(own.adding(steps=inputs.further.get(f"steps_{part}")))
        return found

    def _of_part(self, part: int) -> LivingLikelihood:
        backbone = LivingLikelihood(self.start, self.condition, "oriented_tree")
        return replace(_LONE if part else backbone, compress=self.compress)

    def given(self, inputs: Inputs, value: Callable[[TensorVariable], Any]) -> dict[str, Any]:
        """It is a density of the same tree as a tree-wide model's."""
        return LivingLikelihood(self.start, self.condition, self.of).given(inputs, value)

    def tables(self, process: Process, tree: Any, ends: NDArray | None) -> dict[str, NDArray]:
        """Smooth rates have none. The first table has the constant, and each clade's its stem."""
        parts, tables = self.parts_of(tree), {}
        for part, own in enumerate(process.parts):
            if (steps := Steps.of(own, False)) is None:
                return {}
            density = self._of_part(part)
            table = tree_table(density, Scheme(), parts.ages(part), steps.known_ends())
            if part:
                table[OLDEST_ORIGIN] = parts.stem(part)[1]
            else:
                table[CONSTANT] += self.log_constant(tree.n_tips, 0, math.log, math.lgamma)
            tables[f"loop_{part}"] = table
        tables["lone"] = tree_table(_LONE, Scheme(), np.zeros(0), np.zeros(0))
        longest = max(map(len, tables.values()))  # A template needs its vectors equally long.
        return {name: np.pad(table, (0, longest - len(table))) for name, table in tables.items()}

    def from_tables(self, inputs: Inputs, tables: Mapping[str, TensorVariable]) -> TensorVariable:
        by_part: list[Any] = self._by_part(inputs)
        added = [
            LivingLoop.from_table(tables[f"loop_{part}"], own.origin_age, own.steps)
            for part, own in enumerate(by_part)
        ]
        removed = [
            ShiftLoop.from_table(tables["lone"], own.origin_age, by_part[enclosing].steps)
            for own, (_, _, enclosing) in zip(by_part[1:], self.clades, strict=True)
        ]
        return _difference(added, removed, pt.constant(np.array(True)))

    def term_labels(self, n_tips: int, uniform: bool) -> list[str]:
        return []

    def independent_nodes(self, drawn: "ProcessDraws") -> NDArray:
        raise UnsupportedError(
            "A node cannot be left out of a tree with clades: a clade's stem depends on the nodes "
            "around it. Compare models with bd.compare."
        )

    def equal_rates(self, drawn: "ProcessDraws") -> EqualRates:
        ages = [np.median(part.origin_ages) for part in drawn.thinned(101).parts.values()]
        return check_parts(self.parts_of(drawn.tree()), ages[1:])

    def split(self, process: Process, tree: Any, origin_age: TensorVariable) -> dict[str, tuple]:
        parts, origins = (
            self.parts_of(tree),
            [origin_age, *(x.age for x in process.clades.values())],
        )
        processes = [process.varied(clades={}, holder=process.holder), *process.parts[1:]]
        found = {}
        for part, name in enumerate(parts.names):
            own = zip(origins[1:], parts.enclosing, strict=True)
            shifts = [age for age, around in own if around == part]
            density = PartLikelihood(**vars(self._of_part(part)), shifts=shifts)
            found[name] = processes[part], density, origins[part], pt.constant(parts.ages(part))
        return found


@dataclass(frozen=True)
class PartLikelihood(LivingLikelihood):
    """What stands for one part in an analysis. `shifts` has the ages at which clades leave it."""

    shifts: Any = field(default=(), compare=False)

    kind, has_congruent_histories = "part", False

    def tree_from(self, values: NDArray, stem_age: float | None = None) -> Any:
        raise UnsupportedError("This takes the whole tree, and not one part of it. Name the tree.")

    def lineages(self, drawn: "ProcessDraws") -> list[Any]:
        [term], tensors = drawn.terms, [drawn.terms[0].origin_age, *self.shifts]
        splits = self.below_origin(np.asarray(known_value(term.values)))
        rows = np.column_stack(drawn.values(tensors, [0] * len(tensors)))
        rows = rows if np.ptp(rows, axis=0).any() else rows[:1]
        return [Lineages(row[0], self.founders, splits, row[1:]) for row in rows]


def parts_in(tree: Any, clades: Mapping[str, Any]) -> Parts:
    """Find clades, which are given by their tips or as shifts, in a tree that can have them."""
    if isinstance(tree, FossilTree | Cladogram):
        raise UnsupportedError(NO_FOSSILS)
    if not isinstance(tree, DatedTree):
        raise TypeError("clades needs one observed tree with its topology, as from bd.read_tree.")
    tips = {name: getattr(x, "tips", x) for name, x in clades.items()}
    return Parts.of(topology_of(tree, "A clade with rates of its own"), tips)


def _is_between(low: float, high: float, x: Any) -> Any:
    return (x >= low) & (x <= high)


def _difference(added: list, removed: list, possible: TensorVariable) -> TensorVariable:
    """Subtract one sum from another. A process that is out of range makes both -inf."""
    total, other = (pt.add(*x) if len(x) > 1 else x[0] for x in (added, removed))
    return pt.switch(possible & (other > -np.inf), total - other, -np.inf)
