"""A ready-made model that holds its tree as data, so that one compilation serves every tree."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from numpy.typing import NDArray
from pymc.blocking import PointType
from pymc.initial_point import make_initial_point_expression
from pytensor.tensor import TensorVariable

from ..analysis.accuracy import Accuracy, accuracy_of, draws_to_check
from ..analysis.draws import free_draws
from ..analysis.rates import rate_tensors
from ..fitting.compiled import CompiledModel
from ..process import tree_density
from ..process.birth_death import BirthDeath
from ..process.evaluation import numpy_function
from ..process.mirror import may_have_mirror
from ..process.sampling import Scheme
from ..process.stepwise.fossil_op import StepwiseFossilDensity
from ..process.stepwise.fossil_table import fossil_table
from ..process.stepwise.op import StepwiseDensity, load_loop
from ..process.stepwise.table import tree_table
from ..sampling.draw_function import DrawFunction
from ..trees.fossil_tree import FossilTree, all_ages
from .covariates import by_name
from .model import ReadyModel
from .priors import Priors
from .scales import PriorScales
from .tree_data import Packed

# A process keeps the templates that it used last.
_KEPT = 8
_templates: OrderedDict[Hashable, "Template"] = OrderedDict()
_lock = threading.RLock()


@contextmanager
def template_for(ready: ReadyModel) -> Iterator["Template"]:
    """The template of such models, which holds this one's tree while the block runs."""
    key = _structure(ready)
    with _lock:
        _templates[key] = template = _templates.pop(key, None) or Template(ready)
        if len(_templates) > _KEPT:
            _templates.popitem(last=False)
        template.hold(ready)
        yield template


class Template(CompiledModel):
    """The priors and the likelihood of `ReadyModel`, with shared variables for the tree."""

    def __init__(self, ready: ReadyModel) -> None:
        settings = self._settings = ready.settings
        self._fixed_ages, self._has_valleys = not ready.has_events, ready.has_valleys
        self._packed = Packed(_numbers(ready))
        data = self._packed.parts
        sampling = [holder for name, holder in data.items() if name.startswith("sampling")]
        scheme = isinstance(settings.sampling, Scheme)
        scales = PriorScales(
            data["origin_age"],
            data["typical_rate"],
            data["n_older"],
            data["event_ages"],
            data["shift_ages"],
            type(settings.sampling)(*sampling) if scheme else sampling[0],
            data.get("typical_finds"),
        )
        priors = Priors(settings, scales)
        self._key = _structure(ready), [words for _, words in priors.parameters.values()]
        super().__init__(priors.model)
        self.data, self._process = self._packed.vector, priors.process
        self._tree_density = tree_density.TreeDensity(settings.start, settings.condition, "ages")
        self._steps = self._process._fossil_steps if settings.fossils else self._process._steps
        self._op = StepwiseFossilDensity if settings.fossils else StepwiseDensity
        self._origin = data["origin_age"]
        self._timeline = self._process._timeline(self._origin)
        vectors = (pytensor.shared(np.ones(2)) for _ in range(5))
        self._ages, self._nodes, self._weights, self._table, self._asked = vectors
        self._held: ReadyModel | None = None

    def hold(self, ready: ReadyModel) -> None:
        """Take this model's tree as the data."""
        if ready is self._held:
            return
        self._held = None
        self._packed.set(_numbers(ready))
        self._ages.set_value(np.array(all_ages(ready.tree)))
        if isinstance(ready.tree, FossilTree):
            if self._steps:
                ends = self._epoch_ends()[0] if self._fixed_ages else None
                self._table.set_value(fossil_table(ready.fossil_density, ready.tree, ends))
        elif self._steps:
            density = replace(self._tree_density, compress=self._settings.compress)
            ends = self._epoch_ends()[0] if self._fixed_ages else None
            self._table.set_value(tree_table(density, ready.process._scheme, ready.tree.ages, ends))
        elif self._fixed_ages:
            nodes = self._tree_density.below_origin(ready.tree.ages)
            weights = np.ones(len(nodes))
            if self._settings.compress and len(nodes):
                nodes, weights = tree_density.weighted_ages(nodes, *self._epoch_ends())
            self._nodes.set_value(np.array(nodes))
            self._weights.set_value(weights)
        self._held = ready

    def key(self) -> Any:
        if self._steps:
            load_loop(self._op.loop)  # Code from the disk calls it.
        return self._key, self._packed.layout, pm.__version__

    def start(self) -> PointType:
        return dict(
            zip((x.name for x in self.model.value_vars), self._initial_point(), strict=True)
        )

    def count_observations(self) -> int:
        return len(self._ages.get_value(borrow=True))

    @property
    def has_events(self) -> bool:
        return not self._fixed_ages

    @property
    def has_valleys(self) -> bool:
        return self._has_valleys

    @property
    def may_have_mirror(self) -> bool:
        return may_have_mirror(self._process, self._settings.condition)

    def add_likelihood(self) -> None:
        """Make `model` the posterior of the tree that is held."""
        model = self.model
        if not model.potentials:
            parameters = [*model.free_RVs, *model.deterministics]
            pm.Potential(
                "tree", self._packed.hoist(self._log_likelihood(), parameters), model=model
            )
        self._packed.update()

    def rates_at(self, posterior: xr.Dataset, ages: NDArray) -> list[NDArray]:
        """Those of `rate_tensors`, by draw and age."""
        self._asked.set_value(np.asarray(ages, dtype=np.float64))
        return self._rates(free_draws(self.model, posterior))

    def accuracy(self, posterior: xr.Dataset, n_draws: int, recorded: NDArray | None) -> Accuracy:
        """As `check_accuracy`. The sampler for events gives what it `recorded` at each draw."""
        draws = free_draws(self.model, posterior)
        chosen = draws_to_check(draws, n_draws)
        n_nodes = len(self._ages.get_value(borrow=True))
        used, full, refined = self._densities([x[chosen] for x in draws], n_nodes)
        if recorded is not None:
            used = recorded.ravel()[chosen]
        return accuracy_of(used[None], full[None], refined[None])

    def _log_likelihood(self, process: BirthDeath | None = None) -> TensorVariable:
        """As sampled, or for a given process over every node."""
        origin, scheme = self._origin, self._process._scheme
        arguments = scheme, self._ages, origin
        if process is None and self._steps:
            return self._op.from_table(self._table, origin, self._steps)
        if process is None:
            weighted = self._nodes, self._weights
            return self._tree_density.log_weighted(self._timeline, *arguments, *weighted)
        timeline = self._timeline if process is self._process else process._timeline(origin)
        return self._tree_density.log(timeline, *arguments)

    @cached_property
    def _initial_point(self) -> Any:
        """Each variable's usual starting value, on the sampler's scale."""
        model = self.model
        values = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={},
            return_transformed=True,
        )
        return numpy_function([], values)

    @cached_property
    def _epoch_ends(self) -> Any:
        return numpy_function([], [self._timeline.ends])

    @cached_property
    def _rates(self) -> DrawFunction:
        return DrawFunction(self.model, rate_tensors(self._process, self._asked))

    @cached_property
    def _densities(self) -> DrawFunction:
        process = self._process
        used = full = refined = self._log_likelihood(process)
        if self._settings.compress and self._fixed_ages:
            used = self._log_likelihood()
        if self._timeline.smooth:
            refined = self._log_likelihood(process._with(resolution=2 * process.resolution))
        return DrawFunction(self.model, [used, full, refined])


def _numbers(ready: ReadyModel) -> dict[str, NDArray]:
    """All that differs between the models of one template, but for the node ages."""
    numbers = {name: x for name, x in vars(ready.scales).items() if x is not None}
    sampling = numbers.pop("sampling")
    parts = sampling._numbers() if isinstance(sampling, Scheme) else [sampling]
    numbers |= {f"sampling_{index}": part for index, part in enumerate(parts)}
    return {name: np.array(value, dtype=np.float64) for name, value in numbers.items()}


def _structure(ready: ReadyModel) -> tuple:
    """All that the models of one template share."""
    settings, covariates = ready.settings, by_name(ready.settings.covariate)
    run: dict[str, Any] = {"draws": 1, "tune": 1, "chains": 1, "target_accept": None}
    events = tuple(x if x == "unknown" else 0.0 for x in settings.mass_extinctions)
    if isinstance(settings.shifts, tuple):
        run["shifts"] = tuple(x if x == "unknown" else 0.0 for x in settings.shifts)
    plain = replace(settings, sampling=1, random_seed=0, mass_extinctions=events, **run)
    shapes = tuple(x.shape for x in _numbers(ready).values())
    curves = tuple((name, x.ages.tobytes(), x.values.tobytes()) for name, x in covariates.items())
    values = (getattr(plain, field.name) for field in fields(plain) if field.name != "covariate")
    return *values, type(settings.sampling), shapes, curves
