"""A model as its samplers take it, and the way from their points back to its variables."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model
from pymc.blocking import PointType
from pytensor.compile.sharedvalue import SharedVariable

from ..analysis.evidence.density import JointDensity
from ..distributions.terms import count_values
from ..sampling.density import Coordinates, ModelDensity, starting_point
from ..sampling.draw_function import DrawFunction
from ..sampling.gaps import MANY_DRAWS, PriorMap, has_valleys
from ..sampling.sampler import Sampler
from ..sampling.schedule import FEW
from ..sampling.structure import Structure, is_continuous
from ..sampling.valleys import LogDensity, uncrossed_valleys
from .native import for_nutpie
from .omissions import Omissions


class CompiledModel:
    """A model whose density and other functions are each compiled when first needed.

    A subclass may serve many trees. It then has the shared vector that holds one of them, and a key
    under which the compiled code is kept on disk. With `starts_apart`, chains start anywhere in the
    prior, and otherwise near its centre.
    """

    data: SharedVariable | None = None

    # Those in which NUTS alone moves, where they are not PyMC's. Chains then start near.
    coordinates: Coordinates | None = None

    def __init__(self, model: Model, *, starts_apart: bool = False) -> None:
        self.model, self.starts_apart = model, starts_apart

    def key(self) -> Any:
        return None

    def start(self) -> PointType:
        return self._start

    def count_observations(self) -> int:
        return count_values(self.model)

    @property
    def has_events(self) -> bool:
        """Whether NUTS alone would not find the whole posterior."""
        structure, is_smooth = self._structure, all(map(is_continuous, self.model.free_RVs))
        return structure.has_events or bool(structure.gradual_ages) or not is_smooth

    @property
    def has_valleys(self) -> bool:
        """Whether a continuous prior has parts between which NUTS may not pass."""
        return has_valleys(self._structure, self.start)

    @property
    def may_have_mirror(self) -> bool:
        return self._structure.may_have_mirror

    @property
    def needs_tempering(self) -> bool:
        """Whether the model goes to the sampler for events, and not to NUTS alone."""
        if self.has_events or self.has_valleys:
            return True
        # The search for a mirrored mode needs a small model, and is slow with smooth rates.
        if self.may_have_mirror and self.density.size <= FEW and self.density.lengths:
            return True
        return bool(self._for_nuts.gradient) and self._for_nuts.lacks_gradient

    def for_nutpie(self) -> Any:
        """Build what `nutpie.sample` takes."""
        if self.coordinates is not None:
            centre = self._for_nuts.vector_of(self.start())
            return for_nutpie(self._for_nuts, partial(_near, centre))
        centre = self.density.vector_of(self.start())
        heights = self._heights(gradient=True)

        def start(seed: int) -> NDArray:
            rng = np.random.default_rng(seed)
            drawn = self._prior.scattered(heights, rng) if self.starts_apart else None
            return _near(centre, rng) if drawn is None else drawn

        start(0)  # The prior is drawn from here, and not in the threads of the chains.
        return for_nutpie(self.density, start)

    def values_of(self, points: NDArray) -> tuple[PointType, NDArray | float]:
        """The model's value variables, from nutpie's points by chain and draw.

        Also give by how much the log density in nutpie's coordinates exceeds the model's.
        """
        values = self.density.point_of(points)
        if self.coordinates is None:
            return values, 0.0
        flat = [
            values[x.name].reshape(-1, *values[x.name].shape[2:]) for x in self.model.value_vars
        ]
        new, log_jacobian = self.coordinates
        function = DrawFunction(self.model, [*new.values(), log_jacobian], unconstrained=True)
        *found, excess = (x.reshape(points.shape[:2]) for x in function(flat))
        return values | {x.name: y for x, y in zip(new, found, strict=True)}, excess

    def excess_density(self, values: PointType) -> NDArray | float:
        """By how much this model's log density exceeds that of the one which it stands for."""
        return 0.0

    def for_events(
        self, target_accept: float, valleys: dict[int, NDArray] | None = None
    ) -> Sampler:
        start, number = self.density.vector_of(self.start()), self.count_observations()
        known = self.starts_apart and not valleys
        return Sampler(
            self.density,
            start,
            number,
            target_accept=target_accept,
            may_have_mirror=self.may_have_mirror,
            prior=self._prior if known else PriorMap(self.density, start, valleys),
        )

    def uncrossed_valleys(self, values: PointType, by_tempering: bool) -> dict[int, NDArray]:
        """Find valleys of the posterior along its smooth coordinates, from a sampler's values."""
        density = self.density
        arrays = [values[self.model.rvs_to_values[x].name] for x in density.places]
        draws = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=2, dtype=float)
        heights = self._heights(gradient=not by_tempering)
        found = uncrossed_valleys(heights, draws, self._prior.points, density.n_smooth, MANY_DRAWS)
        # The sampler has dealt with the prior's own.
        known = [axis for gap in self._prior.gaps for axis in np.flatnonzero(gap.weights)]
        return {axis: x for axis, x in found.items() if axis not in known}

    def variables_of(self, values: PointType, missing: Omissions) -> dict[str, NDArray]:
        """The free and deterministic variables, from the sampler's values by chain and draw."""
        model = self.model
        arrays = [values[x.name] for x in model.value_vars]
        flat = [x.reshape(-1, *x.shape[2:]) for x in arrays]
        what = "its draws on their own scales, and has them on the sampler's"
        if (free := missing.attempt(what, lambda: self._free(flat), None)) is None:
            return values
        others = missing.attempt(
            "its deterministic variables", lambda: self._deterministics(free), []
        )
        pairs = zip(model.free_RVs + model.deterministics, free + others, strict=False)
        return {x.name: found.reshape(*arrays[0].shape[:2], *found.shape[1:]) for x, found in pairs}

    def joint_density(self) -> JointDensity:
        """The density of an evidence, by what the sampler has compiled wherever that serves."""
        by_gradient = self.coordinates is None and not self.needs_tempering
        return JointDensity(self.model, self.density, by_gradient)

    def _heights(self, gradient: bool) -> LogDensity:
        """The log density at rows of points, by the function that the sampler has compiled."""
        evaluate = self.density.evaluator(self.density.data(), gradient)
        return lambda points: np.fmax(evaluate(points)[:, :2].sum(axis=1), -np.inf)

    @cached_property
    def _prior(self) -> PriorMap:
        return PriorMap(self.density, self.density.vector_of(self.start()))

    @cached_property
    def _start(self) -> PointType:
        return starting_point(self.model)

    @cached_property
    def _structure(self) -> Structure:
        return Structure(self.model)

    @cached_property
    def density(self) -> ModelDensity:
        return self._density(None)

    @cached_property
    def _for_nuts(self) -> ModelDensity:
        return self.density if self.coordinates is None else self._density(self.coordinates)

    def _density(self, coordinates: Coordinates | None) -> ModelDensity:
        shapes = [x.shape for x in self.start().values()]
        key = self.key() and (self.key(), shapes, coordinates is None)
        return ModelDensity(
            self._structure,
            self.start(),
            events=self._structure.gradual_ages,
            data=[] if self.data is None else [self.data],
            key=key,
            coordinates=coordinates,
        )

    @cached_property
    def _free(self) -> DrawFunction:
        return DrawFunction(self.model, self.model.free_RVs, unconstrained=True)

    @cached_property
    def _deterministics(self) -> DrawFunction:
        return DrawFunction(self.model, self.model.deterministics)


def _near(centre: NDArray, seed: Any) -> NDArray:
    return centre + np.random.default_rng(seed).uniform(-1, 1, len(centre))
