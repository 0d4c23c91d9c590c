"""The step that samples the ages of abrupt events."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pymc import Model, modelcontext
from pymc.blocking import PointType
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from ...process.abrupt import ADVICE, sets_abrupt_age
from .kernels import MOST_PARAMETERS, KernelEstimate
from .modes import ModeMixture
from .search import exchangeable_groups, find_modes
from .slicing import slice_move
from .survey import Proposal, Survey, prior_stations, with_young_tail
from .target import Target, Vector

# The tuning iterations at which the ages are surveyed. The first waits until NUTS has shown the
# scale of the other parameters.
_SURVEY_AT = (40, 120, 300, 700)

_ESTIMATE_EVERY = 100

_JUMPS_PER_AGE = 6
_MODE_JUMPS_PER_AGE = 2

_SAMPLE = ("pymc.sampling.mcmc", "sample")


class EventAgeStep(BlockedStep):
    """Samples the ages of abrupt shifts and mass extinctions. `pm.sample` chooses it by itself.

    Each age gets a slice move, which follows the jumps of the density, and then Metropolis-Hastings
    jumps across its whole prior range. Most jumps also carry the other continuous parameters from
    their fit at the old age to their fit at the new one, so that the chain can reach modes with
    other rates. Several ages also jump together, between the modes that a search has found. Where
    the other parameters are few, they also get independent proposals. Proposals are learned while
    tuning and then fixed, so the posterior is exact.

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
        self._mixture: ModeMixture | None = None
        self._kernels: KernelEstimate | None = None

    def step(self, point: PointType) -> tuple[PointType, list[dict[str, int]]]:
        vector = self._target.read(point)
        if self.tune:
            self._learn(vector)
        target, jumps = self._target, 0
        value = target(vector)
        for axis, stations in enumerate(self._stations):
            for propose in self._proposals(axis):
                if (proposed := propose(vector)) is None:
                    continue
                new_value = target(proposed[0])
                if new_value - value + proposed[1] > -self.rng.standard_exponential():
                    vector, value, jumps = proposed[0], new_value, jumps + 1
            vector, value = slice_move(target, vector, value, axis, stations, self.rng)
        if self._kernels is not None:
            vector, _ = self._kernels.move(target, vector, value, self.rng)
        return self._target.write(vector, point), [{"age_jumps": jumps}]

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        if has_grad or not var.dtype.startswith("float") or not sets_abrupt_age(var):
            return Competence.INCOMPATIBLE
        _refuse_external_sampler()
        return Competence.IDEAL

    def _proposals(self, axis: int) -> list[Callable[[Vector], Proposal]]:
        """The jumps to try in one age's turn."""
        if not self._surveys:
            return []
        kinds = [False, True, True] * (_JUMPS_PER_AGE // 3)
        jumps: list[Callable[[Vector], Proposal]] = [
            partial(self._surveys[axis].jump, axis=axis, carry_rest=carry, rng=self.rng)
            for carry in kinds
        ]
        if self._mixture is not None:
            jumps += [partial(self._mixture.propose, rng=self.rng)] * _MODE_JUMPS_PER_AGE
        return jumps

    def _learn(self, vector: Vector) -> None:
        self._history.append(vector)
        iteration, target = len(self._history), self._target
        n_rest = len(vector) - target.n_ages
        if iteration % _ESTIMATE_EVERY == 0 and 0 < n_rest <= MOST_PARAMETERS:
            self._kernels = KernelEstimate(np.array(self._history)[iteration // 3 :, -n_rest:])
        if iteration not in _SURVEY_AT:
            return
        scale = np.std(self._history[iteration // 2 :], axis=0)
        scale[~(scale > 1e-12)] = 1
        self._surveys = [
            Survey.around(target, vector, axis, stations, scale, flat_share=0.5, with_spreads=True)
            for axis, stations in enumerate(map(with_young_tail, self._stations))
        ]
        if target.n_ages == 1:
            return
        peaks = [target.optimise_rest(vector, scale, effort=40)[0]]
        if self._mixture is None:
            self._mixture = ModeMixture(target, self._stations, exchangeable_groups(target, vector))
            peaks += find_modes(target, vector, self._stations, scale, self.rng)
        self._mixture.add(peaks, scale)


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
