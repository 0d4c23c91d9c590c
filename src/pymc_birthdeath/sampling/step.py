"""The sampler as a step method. Importing this offers it to `pm.sample`."""

import inspect
import os
import warnings
from functools import partial
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from pymc import NUTS, Model, modelcontext
from pymc.blocking import PointType
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from .._support.notices import ConvergenceWarning
from ..distributions.terms import count_values
from ..process.abrupt import ADVICE, sets_abrupt_age
from ..process.conditions import MIRROR
from .chain import Chain
from .chains import OF_AGES, OF_NUTS, OF_SCANS, OF_TEMPERING, TYPES
from .density import ModelDensity, starting_point
from .gaps import has_valleys
from .pymc_call import StepRequest, step_request
from .sampler import Sampler
from .structure import Structure, is_continuous
from .tempering import STATISTICS

# PyMC's default of 1,000 draws is short, so this share of them should be effective.
_EFFECTIVE_SHARE = 0.5

# It makes up to this many draws in one call of the compiled loop, while they cost this little.
_MOST_AHEAD, _EVALUATIONS_AHEAD = 20, 2000

_UNSOUGHT = (
    f"{MIRROR} For this model pm.sample does not search for both, and its chains may agree on the "
    "wrong one. Unless your priors rule one out, give a ReconstructedTree to bd.sample(), which "
    "checks for this, or use condition='survival'."
)

_UNCROSSED = (
    "This model's prior has separate parts, as a mixture has, and NUTS may keep to one of them "
    "without any sign of it. Call bd.sample(), or pm.sample() without `nuts_sampler`."
)

_SEVERAL_MODES = (
    "The posterior of an event's age may have several modes, and NUTS may keep to one of them "
    "without any sign of it. Call bd.sample(), or pm.sample() without `nuts_sampler`."
)

_UNSEEN = (
    "This version of PyMC does not let pymc-birthdeath see the model in pm.sample. Unknown ages "
    "still get their step, but discrete and mixture priors do not, and may be sampled wrongly. Use "
    "bd.sample(), or upgrade pymc-birthdeath."
)

_answers: WeakKeyDictionary[Model, tuple[set | None, set]] = WeakKeyDictionary()


class EventStep(BlockedStep):
    """Samples a model with events at unknown ages, or with discrete or mixture priors.

    `pm.sample` chooses it by itself. It runs parallel tempering on the model's own log density,
    with reversible jumps, moves between the modes that a search has found, and NUTS for all that is
    smooth. Proposals are learned while tuning and then fixed, so the posterior is exact. It moves
    every variable of the model, also those that have another step as well.

    It takes `target_accept` and `max_treedepth` as `pm.NUTS` does.
    """

    name = "nuts"  # PyMC passes `target_accept` only to a step of this name.
    _state_class = StepMethodState
    _reports_all: ClassVar[bool] = True

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        model: Model | None = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
        rng: Any = None,
        **options: Any,
    ) -> None:
        model = modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.var_names = tuple(variable.name for variable in self.vars)
        self.rng = get_random_generator(rng)
        self._options = _nuts_options(options)
        self._process = os.getpid()
        self._usual_start, structure = starting_point(model), Structure(model)
        point = initial_point or self._usual_start
        self._prepare(ModelDensity(structure, point, compile_kwargs=compile_kwargs), point)
        if structure.may_have_mirror and not self._sampler.seeks_mirror:
            _warn(_UNSOUGHT)

        own = {model.values_to_rvs[x] for x in self.vars}
        self._has_all = own == set(model.free_RVs)
        slots = {x for scan in structure.scans for x in scan}
        names = OF_AGES * any(x in own - slots for x in structure.ages + structure.discrete)
        names += OF_SCANS * bool(own & slots)
        if self._reports_all:  # If all that is smooth has another step, that has these names.
            smooth = any(map(is_continuous, own - slots - set(structure.ages)))
            names += OF_TEMPERING + OF_NUTS * (smooth and self._sampler.uses_nuts)
        # PyMC refuses a statistic that another step has with another type.
        self._statistics = {x: (STATISTICS.index(x), TYPES.get(x, np.float64)) for x in names}
        types = {name: kind for name, (_, kind) in self._statistics.items()}
        types |= {"sweeps": int, "warning": SamplerWarning} if self._reports_all else {}
        self.stats_dtypes = [types]
        self.stats_dtypes_shapes: dict = {name: (kind, []) for name, kind in types.items()}
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self.tune = True
        self._chain: Chain | None = None
        self._ahead: list[tuple[PointType, list[float]]] = []
        self._last: PointType = {}
        self._alone, self._n_ahead = self._has_all, 1

    def set_rng(self, rng: Any) -> None:
        """A chain in another process begins with this in PyMC 5, and without `reset_tuning`."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain, as PyMC 6 asks."""
        self.set_rng(rng)

    def step(self, point: PointType) -> tuple[PointType, list[dict[str, Any]]]:
        if self._chain is None:
            density = self._sampler.density.refreshed(point)
            if density is not self._sampler.density or not self._sampler.has_present_data:
                self._prepare(density, point)
            start, usual = map(self._sampler.density.vector_of, (point, self._usual_start))
            if start.shape == usual.shape and np.allclose(start, usual):  # The user gave none.
                drawn = self._sampler.prior.scattered(self._sampler.log_density, self.rng)
                start = start if drawn is None else drawn
            self._chain = Chain(self._sampler, start, self.rng, _EFFECTIVE_SHARE)
            self._tuned = False
        elif not self._ahead or any(point[name] is not x for name, x in self._last.items()):
            self._follow(self._chain, point)
        doubt = None
        if not (self.tune or self._tuned):
            self._ahead = []
            doubt, self._tuned = " ".join(self._chain.stop_tuning()), True
        if not self._ahead:
            self._draw_ahead(self._chain)
        self._last, row = self._ahead.pop()
        statistics = {name: kind(row[index]) for name, (index, kind) in self._statistics.items()}
        if self._reports_all:
            statistics |= {"sweeps": self._chain.plan.sweeps, "warning": None}
        if doubt and self._reports_all and os.getpid() != self._process:
            statistics["warning"] = _Doubt(doubt)
        elif doubt:
            _warn(doubt)
        return point | self._last, [statistics]

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Claim the variables that this step serves, by the model that `pm.sample` was given.

        Where that model cannot be seen, it claims only the ages, and leaves the rest to PyMC.
        """
        if (request := step_request()) is None:
            _warn(_UNSEEN)
            taken = not has_grad and sets_abrupt_age(var)
        elif (taken := var in _claimed(request)) and (sampler := request.external_sampler):
            if not has_grad:
                raise ValueError(f"nuts_sampler={sampler!r} cannot sample this model. {ADVICE}")
            if sets_abrupt_age(var):  # In a cladogram, an event's age has a true gradient.
                _warn(_SEVERAL_MODES)
            taken = False
        return Competence.IDEAL if taken else Competence.INCOMPATIBLE

    def _follow(self, chain: Chain, point: PointType) -> None:
        """Go on from this point, if another step has moved it."""
        vector_of = self._sampler.density.vector_of
        if not np.array_equal(vector := vector_of(point), vector_of(self._last)):
            chain.replicas.points[0], self._ahead, self._alone = vector, [], False

    def _draw_ahead(self, chain: Chain) -> None:
        """Where no other step moves the point, several cheap draws cost little more than one."""
        number = self._n_ahead if self._alone else 1
        draws = chain.tune(number) if self.tune else chain.draw(number)
        evaluations = draws.statistic("evaluations").mean()
        self._n_ahead = int(np.clip(_EVALUATIONS_AHEAD // max(evaluations, 1), 1, _MOST_AHEAD))
        points = self._sampler.density.point_of(draws.points)
        for index, row in enumerate(draws.statistics.tolist()):
            self._ahead.insert(0, ({name: x[index, ...] for name, x in points.items()}, row))

    def _prepare(self, density: ModelDensity, point: PointType) -> None:
        start, number = density.vector_of(point), count_values(density.structure.model)
        self._sampler = Sampler(
            density,
            start,
            number,
            always_nuts=self._reports_all,
            may_have_mirror=density.structure.may_have_mirror,
            **self._options,
        )


class _NamedStep(EventStep):
    """A base for the steps given as `step=`, which have only their own variables' statistics."""

    _reports_all = False


class EventAgeStep(_NamedStep):
    """The sampler for events, to be passed as `step=` for the ages of abrupt events.

    Its statistic ``age_jumps`` counts the accepted moves that could go anywhere in an age's range.

    Examples
    --------
    >>> def step_for(model):
    ...     return bd.steps.EventAgeStep([model["shift_age"]], model=model)
    """

    name = "event_age"


class ScanStep(_NamedStep):
    """The sampler for events, to be passed as `step=` for the three variables of a scan.

    Its statistic ``event_jumps`` counts the events that were added or removed, and ``event_swaps``
    the swaps with a tempered chain.

    Examples
    --------
    >>> def step_for(model):
    ...     parts = "count", "slot_age", "slot_survival"
    ...     return bd.steps.ScanStep([model[f"event_{x}"] for x in parts], model=model)
    """

    name = "scan"


class _Doubt(str):
    """A warning in a chain's process, which is given where PyMC receives the draw."""

    def __reduce__(self) -> tuple:
        return _warn, (str(self),)


def _warn(words: str) -> None:
    warnings.warn(words, ConvergenceWarning, stacklevel=2)


def _nuts_options(options: dict[str, Any]) -> dict[str, Any]:
    """The others that `pm.NUTS` takes are about its own tuning, and have no effect here."""
    known = {
        name for kind in (NUTS, BaseHMC) for name in inspect.signature(kind.__init__).parameters
    }
    if unknown := options.keys() - known:
        raise TypeError(f"NUTS has no option {', '.join(sorted(unknown))}.")
    if not 0 < options.get("target_accept", 0.8) < 1:
        raise ValueError(
            f"target_accept must be between 0 and 1, not {options['target_accept']!r}."
        )
    return {name: options[name] for name in ("target_accept", "max_treedepth") if name in options}


def _claimed(request: StepRequest) -> set[TensorVariable]:
    """Claim the events' variables and all continuous ones, if any event still lacks a step."""
    model, assigned, external_sampler = request
    # PyMC asks about each variable in turn, with the same set.
    asked, found = _answers.get(model, (None, set()))
    if asked is not assigned:
        structure = Structure(model)
        structure.refuse_free_trees(assigned)
        events = {*structure.ages, *structure.discrete, *(x for y in structure.scans for x in y)}
        start = partial(starting_point, model)
        if not events and structure.linked and has_valleys(structure, start):
            if external_sampler:
                _warn(_UNCROSSED)
            else:
                events = set(structure.linked)
        waiting = any(model.rvs_to_values[x] not in assigned for x in events)
        found = {*events, *filter(is_continuous, model.free_RVs)} if waiting else set()
        _answers[model] = assigned, found
        if not events and structure.may_have_mirror:
            _warn(_UNSOUGHT)
    return found


# Of equally competent steps, PyMC takes the first.
if EventStep not in STEP_METHODS:
    STEP_METHODS.insert(0, EventStep)
