"""Fitting a model that the user has built."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from .._support.notices import without_input_warnings
from ..analysis.accuracy import check_accuracy
from ..analysis.draws import posterior_of
from ..analysis.support import scans_of
from ..distributions.repeats import warn_of_nested
from ..distributions.terms import observed_trees, potential_terms
from ..likelihood.term import Term
from ..priors.fields import is_field_part
from ..priors.text import in_words
from ..process.evaluation import numpy_function
from ..process.parameters import current_shape, known_value
from ..process.rates import Constant
from ..process.sampling import Scheme, plain_sampling
from ..sampling.draw_function import DrawFunction
from ..sampling.structure import Structure, slots_of
from ..trees.fossil_tree import Tree
from . import attempts
from .compiled import CompiledModel
from .description import FOLLOWS, OWN, Description, TreeFacts
from .record import FitRecord
from .run import Run, default_acceptance
from .samplers import dataset, sample
from .stored import layout_of


@dataclass(frozen=True)
class OwnModel:
    """A model that has a tree and something to estimate. Making this checks it."""

    model: Model

    def __post_init__(self) -> None:
        attempts.require_double_precision(self.model)
        if not self.model.free_RVs:
            raise ValueError("The model has no free variables, so there is nothing to sample.")
        Structure(self.model).refuse_free_trees()
        if not (trees := observed_trees(self.model)):
            raise ValueError(
                "The model has no tree. Add bd.ReconstructedTree(name, process, observed=tree), or "
                "use pm.sample(). In place of a NodeAge, such a tree with condition='tips' has the "
                "same posterior."
            )
        if any(len(tree.batch_shape) > 1 for tree in trees):
            raise ValueError("A batch of trees may have one axis here. For more, use pm.sample().")
        DrawFunction(self.model, list(layout_of(trees)[1].values()))  # It refuses a stale process.
        warn_of_nested(potential_terms(self.model), trees)
        used = set(ancestors([*self.model.observed_RVs, *self.model.potentials]))
        recorded = set(ancestors(self.model.deterministics))
        if idle := [x.name for x in self.model.free_RVs if x not in used | recorded]:
            warnings.warn(
                f"Nothing in the model depends on {', '.join(map(repr, idle))}, so its posterior "
                "will be its prior. Was it meant for bd.BirthDeath(...)?",
                stacklevel=2,
            )

    @property
    def prior_model(self) -> Model:
        return self.model

    @classmethod
    def from_function(cls, function: Callable[[Tree], Any], tree: Tree) -> "OwnModel":
        with Model(model=None):  # It keeps the user's model out of any that is in context.
            model = function(tree)
        if not isinstance(model, Model):
            raise TypeError(
                f"The function must return a pm.Model, and returned {type(model).__name__}. Write "
                "`with pm.Model() as model:` in it, and end it with `return model`."
            )
        return cls(model)

    def compiled(self) -> CompiledModel:
        return CompiledModel(self.model, starts_apart=True)

    def layout(self) -> dict[str, Any]:
        """What the models of several trees must share to be pooled."""
        model, [tree] = self.model, observed_trees(self.model)
        shapes = {x.name: current_shape(x) for x in model.free_RVs + model.deterministics}
        constant = [
            isinstance(x, Constant) for y in tree.process.parts for x in y.lineage_rates.values()
        ]
        return shapes | {"the kinds of rate": constant, "the start": tree.likelihood.start}

    def describe(self) -> Description:
        model, trees = self.model, observed_trees(self.model)
        roles = list(_roles(trees))
        inner = {x for x in model.free_RVs if is_field_part(x) or _is_slot(x)}
        parameters, others = dict[str, tuple[str, str]](), dict[str, tuple[str, str]]()
        for variable in model.free_RVs + model.deterministics:
            used = [words for words, below in roles if variable in below]
            free = variable in model.free_RVs
            prior = in_words(variable, model) if free else FOLLOWS
            varies = free or not set(model.free_RVs).isdisjoint(ancestors([variable]))
            meaning = "sets " + ", ".join(dict.fromkeys(used)) if used else ""
            table = parameters if varies and variable not in inner else others
            table[variable.name] = meaning, prior if varies else "fixed"
        others |= {x.name: ("", "a term of the log density") for x in model.potentials}
        facts = [x for tree in trees for x in _facts(tree)]
        has_fields = any(map(is_field_part, model.free_RVs))
        return Description(OWN, facts, parameters, others, scans_of(model), has_fields)


def fit_own(
    own: OwnModel,
    run: Run,
    *,
    source: str | None = None,
    notes: Sequence[str] = (),
    progressbar: bool = False,
    cores: int | None = None,
    compiled: CompiledModel | None = None,
) -> FitRecord:
    """Sample the model and check its draws."""
    model, description = own.model, own.describe()
    compiled = compiled or own.compiled()
    first = run.target_accept or default_acceptance(description.has_fields)

    def attempt(target_accept: float | None, thinning: int) -> FitRecord:
        used = replace(run, target_accept=target_accept or first)
        options: dict[str, Any] = {"progressbar": progressbar, "cores": cores}
        whole = replace(used, draws=thinning * run.draws)
        idata = sample(compiled, whole, _data(model), has_fields=description.has_fields, **options)
        idata = attempts.thinned(idata, thinning)
        n_draws = attempts.n_draws_to_check(description)
        return attempts.record_of(
            description,
            replace(used, **attempts.sizes_of(idata)),
            idata,
            own,
            check=lambda: check_accuracy(idata, model, n_draws=n_draws),
            is_rebuilt=False,
            file_name=source,
            notes=notes,
            revise=lambda: _without_constants(description, model, posterior_of(idata)),
        )

    with without_input_warnings():
        return attempts.with_retries(attempt, run.target_accept is None)


def _is_slot(variable: TensorVariable) -> bool:
    return (slots := slots_of(variable)) is not None and variable.name != slots.count


def _roles(trees: list[Term]) -> Iterator[tuple[str, set]]:
    """Each part of a process in words, with all that it depends on."""
    for tree in trees:
        for name, part in list(tree.parts.items())[1:]:
            for words, below in _roles([part]):
                yield f"{words.replace('the origin age', 'the age of the shift')} in {name}", below
        process = tree.process
        for name, rate in process.rates.items():
            ages = set(ancestors(rate._breaks))
            values = set(ancestors([rate._at(tree.origin_age.max()[None])]))
            kind = "probability" if name == "removal" else "rate"
            yield f"the {name} {kind}", values - ages - set(ancestors([tree.origin_age]))
            yield f"when {name} shifts", ages
        if events := process.mass_extinctions:
            yield "when mass extinctions strike", set(ancestors([events.ages]))
            yield "the survival of mass extinctions", set(ancestors([events.survival]))
        sampling = [process.sampling_probability, *process.scheme._tensors]
        yield "the sampling", set(ancestors(sampling))
        yield "the origin age", set(ancestors([tree.origin_age]))


def _facts(tree: Term) -> Iterator[TreeFacts]:
    origins, sampling, batch = known_value(tree.origin_age), tree.process.sampling, tree.batch_shape
    tensors = sampling._tensors if isinstance(sampling, Scheme) else [sampling]
    is_batch = sampling._is_batch if isinstance(sampling, Scheme) else sampling.ndim > 0
    plain: Any = "in the model"
    if not is_batch and all(known_value(x) is not None for x in tensors):
        plain = plain_sampling(sampling if isinstance(sampling, Scheme) else float(sampling.data))
    for index in np.ndindex(*batch):
        origin = None if origins is None else float(np.broadcast_to(origins, batch)[index])
        yield TreeFacts.of(f"{tree.name}{list(index) or ''}", tree, origin, plain)


def _data(model: Model) -> dict[str, xr.Dataset]:
    """The groups of data that `pm.sample` would record."""
    observed = {x.name: model.rvs_to_values[x] for x in model.observed_RVs}
    groups = {"observed_data": observed, "constant_data": {x.name: x for x in model.data_vars}}
    return {
        name: dataset(dict(zip(x, numpy_function([], list(x.values()))(), strict=True)), model, ())
        for name, x in groups.items()
        if x
    }


def _without_constants(
    description: Description, model: Model, posterior: xr.Dataset
) -> Description:
    """Set aside each deterministic with an entry that never changes, as if a chain were stuck."""
    constant = {
        x.name: (description.parameters[x.name][0], f"{FOLLOWS}, and is partly fixed")
        for x in model.deterministics
        if x.name in description.parameters.keys() & posterior.keys()
        and not np.ptp(posterior[x.name].values.astype(float), axis=(0, 1)).all()
    }
    parameters = {name: x for name, x in description.parameters.items() if name not in constant}
    return replace(description, parameters=parameters, others=description.others | constant)
