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
from numpy.typing import NDArray
from pymc.blocking import PointType
from pymc.initial_point import make_initial_point_expression

from .._support.compat import can_rescale_steps
from ..analysis.accuracy import AccuracyCheck
from ..analysis.evidence.density import JointDensity
from ..fitting.compiled import CompiledModel
from ..likelihood.term import Term
from ..priors.fields import rescaling_terms
from ..process.evaluation import numpy_function
from ..sampling.draw_function import DrawFunction
from .covariates import by_name
from .levels import by_levels
from .model import ReadyModel
from .priors import Priors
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
        self._packed = Packed(ready.scales.numbers())
        data = self._packed.parts
        by_means = self._fixed_ages and not self._has_valleys and can_rescale_steps()
        priors = Priors(settings, ready.scales.holding(data), by_means)
        self._key = _structure(ready), [words for _, words in priors.parameters.values()]
        super().__init__(priors.model)
        self.coordinates = by_levels(priors.model, list(priors.levels.values()))
        self._rescaling = rescaling_terms(priors.model)
        self.data, self._held = self._packed.vector, ready
        self._tables = tables = {name: pytensor.shared(np.ones(2)) for name in ready.tables}
        process, likelihood = priors.whole, ready.term.likelihood
        self._term = Term("tree", process, likelihood, data["origin_age"], tables.get("values"))
        self._log_likelihood = likelihood.from_tables(self._term.inputs, tables)

    def hold(self, ready: ReadyModel) -> None:
        """Take this model's tree as the data."""
        self._held = ready
        self._packed.set(ready.scales.numbers())
        for name, table in ready.tables.items():
            self._tables[name].set_value(np.array(table))

    def key(self) -> Any:
        return self._key, self._packed.layout, pm.__version__

    def start(self) -> PointType:
        return dict(
            zip((x.name for x in self.model.value_vars), self._initial_point(), strict=True)
        )

    def count_observations(self) -> int:
        return self._held.term.size

    @property
    def has_events(self) -> bool:
        return not self._fixed_ages

    @property
    def has_valleys(self) -> bool:
        return self._has_valleys

    @property
    def may_have_mirror(self) -> bool:
        return self._term.process.may_have_mirror(self._settings.condition)

    def excess_density(self, values: PointType) -> NDArray | float:
        if not self._rescaling:
            return 0.0
        arrays = [values[x.name] for x in self.model.value_vars]
        function = DrawFunction(self.model, self._rescaling, unconstrained=True)
        terms = function([x.reshape(-1, *x.shape[2:]) for x in arrays])
        return np.sum(terms, axis=0).reshape(arrays[0].shape[:2])

    def joint_density(self) -> JointDensity:
        """With rescaled steps, only the tree's own model has the log density that is recorded."""
        return JointDensity(self._held.model) if self._rescaling else super().joint_density()

    def add_likelihood(self) -> None:
        """Make `model` the posterior of the tree that is held."""
        model = self.model
        if not model.potentials:
            parameters = [*model.free_RVs, *model.deterministics]
            pm.Potential("tree", self._packed.hoist(self._log_likelihood, parameters), model=model)
        self._packed.update()

    @cached_property
    def accuracy_check(self) -> AccuracyCheck | None:
        """The check for whatever tree is held, if the likelihood's definition takes it as data."""
        if "values" not in self._tables:
            return None
        sampled = self._log_likelihood if self._settings.compress else self._term.expression()
        return AccuracyCheck(self.model, [self._term], sampled=sampled)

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


def _structure(ready: ReadyModel) -> tuple:
    """All that the models of one template share."""
    settings, covariates = ready.settings, by_name(ready.settings.covariate)
    run: dict[str, Any] = {"draws": 1, "tune": 1, "chains": 1, "target_accept": None}
    events = tuple(x if x == "unknown" else 0.0 for x in settings.mass_extinctions)
    if isinstance(settings.shifts, tuple):
        run["shifts"] = tuple(x if x == "unknown" else 0.0 for x in settings.shifts)
    run["clades"] = tuple(x._replace(tips=(), sampling=1.0) for x in settings.clades if x.is_free)
    plain = replace(settings, sampling=1, random_seed=0, mass_extinctions=events, **run)
    shapes = tuple(x.shape for x in ready.scales.numbers().values())
    curves = tuple((name, x.ages.tobytes(), x.values.tobytes()) for name, x in covariates.items())
    values = (getattr(plain, field.name) for field in fields(plain) if field.name != "covariate")
    return *values, type(settings.sampling), shapes, curves, ready.term.likelihood.structure
