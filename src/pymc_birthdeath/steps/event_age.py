"""The step that samples the ages of abrupt events."""

import inspect
from typing import Any, ClassVar

import numpy as np
from pymc import Model, modelcontext
from pymc.blocking import PointType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from ..process.abrupt import ADVICE, sets_abrupt_age
from .survey import Survey, prior_stations, profile
from .target import Target, Vector

# The tuning iterations at which the ages are surveyed. The first follows a search for the best
# mode, and waits until NUTS has shown the scale of the other parameters.
_SURVEY_AT = (40, 120, 300, 700)

_JUMPS_PER_AGE = 6
_RESTARTS_PER_AGE = 3

_SAMPLE = ("pymc.sampling.mcmc", "sample")


class EventAgeStep(BlockedStep):
    """Samples the ages of abrupt shifts and mass extinctions. `pm.sample` chooses it by itself.

    Each age gets a slice move, which follows the jumps of the density, and then Metropolis-Hastings
    jumps across its whole prior range. Most jumps also carry the other continuous parameters by
    the difference between their best fits at the two ages, so that the chain can reach modes with
    other rates. Proposals are learned while tuning and then fixed, so the posterior is exact.

    The sampler statistic ``age_jumps`` counts the accepted jumps.
    """

    name = "event_age"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"age_jumps": (int, [])}
    _state_class = StepMethodState

    def __init__(
        self,
        vars: list[TensorVariable],
        *,
        model: Model | None = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
        rng: Any = None,
    ) -> None:
        model = modelcontext(model)
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.var_names = tuple(variable.name for variable in self.vars)
        self.rng = get_random_generator(rng)
        point = initial_point or model.initial_point()
        self._target = Target(model, self.vars, point, compile_kwargs or {})
        self._stations = prior_stations(model, self.vars, point)
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self.tune = True
        self._history: list[Vector] = []
        self._surveys: list[Survey] = []

    def step(self, point: PointType) -> tuple[PointType, list[dict[str, int]]]:
        vector = self._target.read(point)
        if self.tune:
            vector = self._learn(vector)
        value, jumps = self._target(vector), 0
        for axis in range(self._target.n_ages):
            for attempt in range(_JUMPS_PER_AGE if self._surveys else 0):
                jumped = self._jump(vector, value, axis, carry_rest=attempt % 3 > 0)
                if jumped is not None:
                    (vector, value), jumps = jumped, jumps + 1
            vector, value = self._slice(vector, value, axis)
        return self._target.write(vector, point), [{"age_jumps": jumps}]

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        if has_grad or not var.dtype.startswith("float") or not sets_abrupt_age(var):
            return Competence.INCOMPATIBLE
        _refuse_external_sampler()
        return Competence.IDEAL

    def _jump(
        self, vector: Vector, value: float, axis: int, carry_rest: bool
    ) -> tuple[Vector, float] | None:
        survey = self._surveys[axis]
        here = survey.cell_of(vector[axis])
        if here is None:  # No jump leads here, so none may leave.
            return None
        proposal = vector.copy()
        there, proposal[axis] = survey.propose(self.rng)
        if carry_rest:  # A translation, so its Jacobian is 1, and the jump back undoes it.
            proposal[self._target.n_ages :] += survey.rest[there] - survey.rest[here]
        new_value = self._target(proposal)
        log_ratio = new_value - value + survey.log_density[here] - survey.log_density[there]
        return (proposal, new_value) if log_ratio > -self.rng.standard_exponential() else None

    def _slice(self, vector: Vector, value: float, axis: int) -> tuple[Vector, float]:
        """Neal's slice move by shrinkage alone, from a window whose width is drawn at random."""
        stations = self._stations[axis]
        width = (stations[-2] - stations[1]) * np.exp(self.rng.uniform(-4, 0.7))
        level = value - self.rng.standard_exponential()
        low = vector[axis] - width * self.rng.random()
        high = low + width
        proposal = vector.copy()
        for _ in range(100):
            proposal[axis] = self.rng.uniform(low, high)
            new_value = self._target(proposal)
            if new_value > level:
                return proposal, new_value
            if proposal[axis] < vector[axis]:
                low = proposal[axis]
            else:
                high = proposal[axis]
        return vector, value

    def _learn(self, vector: Vector) -> Vector:
        self._history.append(vector)
        iteration = len(self._history)
        if iteration in _SURVEY_AT:
            scale = np.std(self._history[iteration // 2 :], axis=0)
            scale[scale == 0] = 1
            if iteration == _SURVEY_AT[0]:
                vector = self._search(vector, scale)
            self._surveys = [
                Survey.around(self._target, vector, axis, stations, scale)
                for axis, stations in enumerate(self._stations)
            ]
        return vector

    def _search(self, vector: Vector, scale: Vector) -> Vector:
        """Look for a mode that several ages could reach only by moving at once."""
        target, n_ages = self._target, self._target.n_ages
        best, best_value = vector, target.optimise_rest(vector, scale, effort=40)[1]
        for _ in range(min(_RESTARTS_PER_AGE * (n_ages - 1), 8)):
            trial = vector.copy()
            trial[:n_ages] = [self.rng.choice(stations[1:-1]) for stations in self._stations]
            for axis in np.tile(self.rng.permutation(n_ages), 2):
                points, values = profile(target, trial, axis, self._stations[axis], scale)
                trial, value = points[values.argmax()], values.max()
            for axis in np.tile(np.arange(n_ages), 5):
                trial, value = self._slice(trial, value, axis)
            trial, value = target.optimise_rest(trial, scale, effort=40)
            if value > best_value:
                best, best_value = trial, value
        return best


def _refuse_external_sampler() -> None:
    """Give the advice that `pm.sample` lacks when it is about to refuse nutpie or NumPyro.

    PyMC tells a step method nothing of that choice, so this looks at the waiting call. Should it
    ever find nothing there, PyMC still refuses, in its own words.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == _SAMPLE:
            sampler = frame.f_locals.get("nuts_sampler")
            if sampler not in (None, "pymc"):
                raise ValueError(f"nuts_sampler={sampler!r} cannot sample this model. {ADVICE}")
            return
        frame = frame.f_back
