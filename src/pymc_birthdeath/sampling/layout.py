"""Finding out what each coordinate of a model is, by changing it and watching the density."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ..likelihood.loop.history import AGE, MASS, SIZE, SPECIATION
from ..process.parameters import UNCOMPILED, current_shape, is_random
from .crossing import LONGEST_UNIT
from .density import ModelDensity
from .gaps import PriorMap
from .history import ABOUT, CUMULATIVE, LOG_DENSITY, LOG_VALUE, POSITION, Layout
from .structure import is_continuous

# A table has its points at these multiples of the prior's spread from its centre.
_GRID = np.sinh(np.linspace(-7, 7, 281))

# The spread is first looked for at these distances from the starting point.
_DISTANCES = np.geomspace(1e-8, 1e10, 46)
_OFFSETS = np.r_[-_DISTANCES[::-1], 0, _DISTANCES]

# A prior whose log density rises by more than this from the starting point is taken as improper.
_LARGEST_RISE = 50.0

# In a model of up to this size, all priors that depend on each other are described by their draws.
_MOST_DRAWN = 40

# The table of an uneven prior follows this many quantiles of its draws, for this share of its mass.
_QUANTILES, _SHARE_DRAWN = 101, 0.8

# The bounds of a discrete prior are looked for this far from the starting point.
_REACH = 1024


@dataclass
class _Kind:
    """One kind of event in one history, as `Layout` describes it."""

    ages: list[int] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    fixed_ages: list[float] = field(default_factory=list)
    fixed_sizes: list[float] = field(default_factory=list)
    counter: int = -1
    follows: bool = False
    owned: bool = True


class _Process(NamedTuple):
    """What the surrogate and the scale of the rates need of a history's tree."""

    table: NDArray
    origin_age: float
    log_sampling: float
    n_nodes: float


def find_layout(density: ModelDensity, data: NDArray, start: NDArray, prior: PriorMap) -> Layout:
    """The layout around a point at which the prior is not 0."""
    with np.errstate(all="ignore"):
        return _Finder(density, density.evaluator(data), start, prior).layout()


class _Finder:
    def __init__(
        self, density: ModelDensity, evaluate: Callable, start: NDArray, prior: PriorMap
    ) -> None:
        self._density, self._evaluate, self._start, self._prior = density, evaluate, start, prior
        self._bounds = np.tile([-np.inf, np.inf], (density.size, 1))
        self._integer, self._signs = density.integer, np.ones(density.size)
        for variable, at in density.places.items():
            if not is_continuous(variable):
                self._bounds[at] = _bounds_of(variable, start[at])
        for scan in density.structure.scans:  # The count is an index, whatever its prior allows.
            at = density.places[scan.count]
            self._bounds[at] = self._bounds[at].clip(0, density.places[scan.ages].size)
        tables, scales = zip(*map(self._prior_table, range(density.size)), strict=True)
        self._tables, self._scales = list(tables), np.array(scales)
        for gap in prior.gaps:  # Steps are made within a part.
            self._scales = np.minimum(self._scales, gap.shapes[:, LONGEST_UNIT].max(axis=0))
        self._taken: set[int] = set()
        self._scans = {tuple(self._axes(x.ages)): x for x in density.structure.scans}
        self._ages = [axis for variable in density.ages for axis in self._axes(variable)]

        # Here every slot is in use, and no two ages or rates are equal.
        jitter = np.where(np.isin(range(density.size), self._ages), 0.3, 1e-3) * ~self._integer
        noise = np.random.default_rng(0).normal(size=len(start))
        self._probe = start + jitter * self._scales * noise
        for ages, scan in self._scans.items():
            self._probe[density.places[scan.count]] = len(ages)

    def layout(self) -> Layout:
        points = np.tile(self._probe, (len(self._probe) + 1, 1))
        points[1:] += np.diag(1e-6 * self._scales * ~self._integer)
        results = self._evaluate(points)
        histories, processes = [], []
        for process, (loop, table) in enumerate(self._density.tables()):
            history = self._of_process(process, results)
            if any(kind.ages or max(kind.sizes, default=-1) >= 0 for kind in history):
                origin_age, sampling = np.ravel(self._arguments(process, results[:1])[:2])
                histories.append(history)
                table, n_nodes = loop.surrogate(table)
                log_sampling = np.log(sampling) if len(table) else 0.0
                processes.append(_Process(table, origin_age, log_sampling, n_nodes))
        others = *self._of_other_scans(), self._of_other_ages()
        histories += [history for history in others if any(kind.ages for kind in history)]
        return self._assemble(histories, processes)

    def _axes(self, variable: TensorVariable) -> list[int]:
        return self._density.places[variable].ravel().tolist()

    def _along(self, base: NDArray, axis: int, values: NDArray) -> NDArray:
        points = np.tile(base, (len(values), 1))
        points[:, axis] = values
        return self._evaluate(points)

    def _log_prior(self, axis: int, values: NDArray) -> NDArray:
        values = np.rint(values) if self._integer[axis] else values
        found = self._along(self._start, axis, values.clip(*self._bounds[axis]))[:, 0]
        possible = np.isfinite(found) & (values == values.clip(*self._bounds[axis]))
        return np.where(possible, found, -np.inf)

    def _prior_table(self, axis: int) -> tuple[NDArray, float]:
        """The table of a coordinate's prior, with the others at the start, and its spread."""
        prior, density = self._prior, self._density
        # In a large model only NUTS moves a smooth coordinate far, and it needs no table.
        is_drawn = axis >= density.n_smooth or density.size <= _MOST_DRAWN or axis in prior.jagged
        if is_drawn and axis in prior.dependent and np.ptp(prior.points[:, axis]):
            return self._marginal_table(axis)
        centre, scale = self._start[axis], max(1.0, abs(self._start[axis]) / 10)
        heights = self._log_prior(axis, centre + _OFFSETS)
        high = np.flatnonzero(heights >= heights.max() - 2)[[0, -1]]
        proper = high[0] > 0 and high[1] < len(heights) - 1
        if proper := proper and heights.max() < heights[len(_DISTANCES)] + _LARGEST_RISE:
            low, top = centre + _OFFSETS[high + np.array([-1, 1])]
            edges = np.linspace(low, top, 42)
            cumulative = _cumulative(edges, self._log_prior(axis, _middles(edges)))
            low, centre, top = np.interp([0.16, 0.5, 0.84], cumulative, edges)
            scale = (top - low) / 2
        edges = self._edges(axis, centre, scale)
        # No move draws a smooth coordinate from its prior, unless it is a chance of survival.
        wanted = axis >= self._density.n_smooth or self._density.size <= len(_GRID) // 2
        widths = np.diff(edges)
        heights = -np.log(np.r_[widths[0], widths])
        if proper and wanted:
            heights = self._log_prior(axis, edges - 0.5 * self._integer[axis])
            heights = np.maximum(heights - heights.max(), -1000)
        between = np.logaddexp(heights[1:], heights[:-1]) - np.log(2)
        means = heights[1:] if self._integer[axis] else between
        normalised = heights - np.log(np.exp(means) @ widths)
        return np.array([edges, edges, _cumulative(edges, means), normalised]), scale

    def _marginal_table(self, axis: int) -> tuple[NDArray, float]:
        """Where priors depend on each other, the start may allow only a small part of one's range.

        This is a logistic distribution that has the spread of the prior's draws. Where they may
        have gaps or spikes, most of it gives way to their own distribution.
        """
        draws = self._prior.points[:, axis]
        low, centre, top = np.quantile(draws, [0.16, 0.5, 0.84])
        scale = (top - low) / 2 or draws.std()
        edges = self._edges(axis, centre, scale)
        if axis in self._prior.jagged:
            knots = np.unique(np.quantile(draws, np.linspace(0, 1, _QUANTILES)))
            edges = np.union1d(edges[1::2], knots)
        scores = (edges - centre) / (0.6 * scale)
        heights = -np.abs(scores) - 2 * np.log1p(np.exp(-np.abs(scores))) - np.log(0.6 * scale)
        cumulative = _cumulative(edges, np.logaddexp(heights[1:], heights[:-1]))
        if axis in self._prior.jagged:
            drawn = np.interp(edges, knots, np.linspace(0, 1, len(knots)))
            cumulative += _SHARE_DRAWN * (drawn - cumulative)
            heights = np.log(np.gradient(cumulative, edges).clip(1e-300))
        return np.array([edges, edges, cumulative, heights]), scale

    def _edges(self, axis: int, centre: float, scale: float) -> NDArray:
        edges = centre + scale * _GRID
        if self._integer[axis]:
            return np.unique(np.rint(edges).clip(*(self._bounds[axis] - [1, 0]))) + 0.5
        return edges

    def _arguments(self, process: int, results: NDArray) -> list[NDArray]:
        """The origin age and the fields of `Steps`, in each row of results."""
        lengths = self._density.lengths
        first = 2 + sum(map(sum, lengths[:process]))
        return np.split(results[:, first:], np.cumsum(lengths[process]), axis=1)

    def _fields(self, process: int, results: NDArray, kind: int) -> tuple[NDArray, NDArray]:
        """The ages and the sizes of one kind of event."""
        *arguments, _ = self._arguments(process, results)
        n_kinds = self._density.n_kinds[process]
        return arguments[kind - n_kinds], arguments[kind - 2 * n_kinds]

    def _of_process(self, process: int, results: NDArray) -> list[_Kind]:
        """The first row of results is that of the probe. Each other has one coordinate changed."""
        kinds = range(self._density.n_kinds[process])
        fields = [self._fields(process, results, kind) for kind in kinds]
        ages, sizes = (
            np.array([(x[row][1:] != x[row][0]).sum(axis=1) for x in fields]) for row in (AGE, SIZE)
        )
        sets_age = (ages.max(axis=0) == 1) & (sizes.sum(axis=0) == 0)
        sets_size = (sizes.sum(axis=0) == 1) & (ages.sum(axis=0) == 0)
        return [
            self._kind(process, kind, *fields[kind], sets_age & (ages[kind] > 0), sets_size)
            for kind in kinds
        ]

    def _kind(
        self, process: int, kind: int, ages: NDArray, sizes: NDArray, free: NDArray, sized: NDArray
    ) -> _Kind:
        """Describe a kind of event from the probe, and the coordinates that set an age or size."""
        axes = np.flatnonzero(free).tolist()
        owned = self._taken.isdisjoint(axes)
        if not (np.isfinite(ages[0]).all() and (owned or self._taken.issuperset(axes))):
            return _Kind()
        slots = [int((ages[1 + axis] != ages[0]).argmax()) for axis in axes]
        fixed = np.delete(ages[0], slots)
        ranked = np.argsort(ages[0][slots])
        # Mass extinctions at fixed ages are left out. Rates are always in the order of their ages.
        entries = np.array(slots, int)[ranked] if kind == MASS else np.arange(sizes.shape[1])
        changed = (sizes[1:] != sizes[0]) & sized[:, None]
        changed[list(self._taken)] = False
        # Of several that set one size, as in a product, the last is the likeliest to be its own.
        size_axes = [int(np.flatnonzero(changed[:, entry]).max(initial=-1)) for entry in entries]

        tables, follows = {}, False
        for axis, slot in zip(axes, slots, strict=True) if owned else ():
            grid = self._tables[axis][POSITION]
            found, moved = self._fields(process, self._along(self._probe, axis, grid), kind)
            mine = ~np.isin(found, np.delete(ages[0], slot))
            tables[axis] = self._with_values(axis, found[range(len(grid)), mine.argmax(axis=1)])
            if kind == MASS:
                order = np.where(np.isin(found, fixed), np.inf, found).argsort(axis=1)
                moved = np.take_along_axis(moved, order[:, : len(axes)], axis=1)
            follows |= (moved[mine.any(axis=1)] != sizes[0][entries]).any()
        for axis, entry in zip(size_axes, entries, strict=True):
            if axis >= 0:
                found = self._along(self._probe, axis, self._tables[axis][POSITION])
                tables[axis] = self._with_values(
                    axis, self._fields(process, found, kind)[1][:, entry]
                )

        result = _Kind(axes, size_axes, [], sizes[0][entries].tolist(), -1, follows, owned)
        result.fixed_ages = [] if kind == MASS else sorted(fixed)
        if follows:  # The sizes are then listed in the order of the ages' coordinates.
            by_slot = np.r_[[0] * int(kind != MASS), ranked.argsort() + (kind != MASS)].astype(int)
            result.sizes = [size_axes[index] for index in by_slot]
            result.fixed_sizes = [result.fixed_sizes[index] for index in by_slot]
        if scan := self._scans.get(tuple(axes)):
            result.counter, result.follows = self._axes(scan.count)[0], True
            if not owned or result.sizes != self._axes(scan.sizes):
                return _Kind()
        elif any(axis in own for own in self._scans for axis in axes):
            return _Kind()
        if len(set(slots)) < len(slots) or (result.follows and result.fixed_ages):
            return _Kind()
        if any(table is None for table in tables.values()):
            return _Kind()
        self._take(tables)
        return result

    def _with_values(self, axis: int, values: NDArray) -> tuple[NDArray, float] | None:
        """A coordinate's table and sign, cut to where what it sets is positive and monotonic."""
        table = self._tables[axis].copy()
        table[LOG_VALUE] = np.log(values)
        middle = min(table[POSITION].searchsorted(self._probe[axis]), len(values) - 2)
        if (sign := np.sign(values[middle + 1] - values[middle])) < 0:
            table, middle = table[:, ::-1] * [[-1], [1], [-1], [1]], len(values) - 2 - middle
        rises = np.diff(table[LOG_VALUE])
        breaks = np.flatnonzero(~((rises > 1e-10) & (rises < np.inf)))
        first = breaks[breaks <= middle].max(initial=-1) + 1
        table = table[:, first : breaks[breaks >= middle].min(initial=len(rises)) + 1]
        if table.shape[1] < 10:
            return None
        table[CUMULATIVE] = (table[CUMULATIVE] - table[CUMULATIVE, 0]) / np.ptp(table[CUMULATIVE])
        table[LOG_DENSITY] -= np.log(np.gradient(table[LOG_VALUE], table[POSITION]))
        return table, sign

    def _take(self, tables: dict) -> None:
        for axis, (table, sign) in tables.items():
            self._tables[axis], self._signs[axis] = table, sign
            self._taken.add(axis)

    def _take_by_prior(self, axes: list[int], rates: bool = False) -> bool:
        """Take coordinates by their priors' levels, where the graph hides what they set."""
        tables = {}
        for axis in axes:
            scores = (self._tables[axis][POSITION] - self._start[axis]) / self._scales[axis]
            values = np.exp(2 * scores) if rates else self._tables[axis][CUMULATIVE]
            tables[axis] = self._with_values(axis, values)
        if usable := self._taken.isdisjoint(axes) and None not in tables.values():
            self._take(tables)
        return usable

    def _of_other_scans(self) -> list[list[_Kind]]:
        histories = []
        for ages, scan in self._scans.items():
            sizes, history = self._axes(scan.sizes), [_Kind(), _Kind(), _Kind()]
            if self._taken.isdisjoint([*ages, *sizes]) and len(sizes) == len(ages) + scan.shifts:
                if self._take_by_prior(list(ages)) and self._take_by_prior(sizes, scan.shifts):
                    kind = _Kind(list(ages), sizes, [], [], self._axes(scan.count)[0], True)
                    history[SPECIATION if scan.shifts else MASS] = kind
                histories.append(history)
        return histories

    def _of_other_ages(self) -> list[_Kind]:
        ages = [axis for axis in self._ages if self._take_by_prior([axis])]
        return [_Kind(), _Kind(), _Kind(ages)]

    def _assemble(self, histories: list[list[_Kind]], processes: list[_Process]) -> Layout:
        """The first histories are those of the processes."""
        n_kinds = max([MASS + 1, *map(len, histories)])
        histories = [x + [_Kind()] * (n_kinds - len(x)) for x in histories]
        kinds = [kind for history in histories for kind in history]
        # With room for one event too many, and for an infinite age after it.
        width = max([2, *(len(x.ages) + len(x.fixed_ages) for x in kinds)]) + 2
        places = np.full((len(histories), n_kinds, 3, width), -1)
        fixed = np.ones(places.shape)
        fixed[:, :, AGE] = np.inf
        for which, history in enumerate(histories):
            own = [self._tables[axis] for kind in history for axis in kind.ages]
            oldest = [np.exp(np.interp(0.999, x[CUMULATIVE], x[LOG_VALUE])) for x in own]
            oldest += [1.01 * age for kind in history for age in kind.fixed_ages]
            fixed[which, :, ABOUT, :2] = max(oldest, default=1.0), -1
            if which < len(processes) and len(processes[which].table):
                first = sum(len(x.table) for x in processes[:which])
                fixed[which, :, ABOUT, 1:4] = first, *processes[which][1:3]
            for index, x in enumerate(history):
                about = len(x.ages), x.counter, x.follows, x.owned
                for row, values in enumerate([x.ages, x.sizes, about]):
                    places[which, index, row, : len(values)] = values
                for row, numbers in enumerate([x.fixed_ages, x.fixed_sizes]):
                    fixed[which, index, row, : len(numbers)] = numbers

        typical = np.zeros(len(self._tables))
        for which, process in enumerate(processes):
            rates = places[which, :MASS, SIZE]
            typical[rates[rates >= 0]] = np.log(process.n_nodes + 2) / process.origin_age

        lengths = [x.shape[1] for x in self._tables]
        tables = np.array([np.pad(x, [(0, 0), (0, len(_GRID) - x.shape[1])]) for x in self._tables])
        properties = np.column_stack(
            [lengths, self._signs, self._scales, self._bounds, self._integer, typical]
        )
        held = [axis for x in kinds for axis in (*x.ages, *x.sizes, x.counter)]
        trees = np.concatenate([[], *(x.table for x in processes)])
        others = np.setdiff1d(range(len(tables)), held)
        return Layout(tables, properties, places, fixed, others, trees)


def _middles(edges: NDArray) -> NDArray:
    return (edges[1:] + edges[:-1]) / 2


def _cumulative(edges: NDArray, log_heights: NDArray) -> NDArray:
    """Every cell gets a little, so that a draw from the table can reach it."""
    masses = np.nan_to_num(np.exp(log_heights - log_heights.max()) * np.diff(edges))
    sums = np.r_[0, np.cumsum(masses + 1e-9 * (masses.sum() or 1))]
    return sums / sums[-1]


def _bounds_of(variable: TensorVariable, start: NDArray) -> NDArray:
    """The least and the greatest of a discrete variable, which a model may use as an index."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if isinstance(op, pm.Bernoulli):
        return np.array([0, 1])
    if isinstance(op, pm.Categorical):
        return np.array([0, current_shape(inputs[-1])[-1] - 1])
    if is_random(inputs[2:]) or getattr(op, "ndim_supp", None) != 0:
        return np.array([-np.inf, np.inf])
    values = np.add.outer(np.arange(-_REACH, _REACH + 1), start)
    possible = np.isfinite(pm.logp(variable, values.astype(variable.dtype)).eval(mode=UNCOMPILED))
    low = np.where(possible[0], -np.inf, values.min(axis=0, where=possible, initial=np.inf))
    high = np.where(possible[-1], np.inf, values.max(axis=0, where=possible, initial=-np.inf))
    return np.stack([low, high], axis=-1)
