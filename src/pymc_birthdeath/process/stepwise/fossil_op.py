"""The operation of `op`, for a tree with fossils."""

from typing import NamedTuple

import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...trees import FossilTree
from ..events import MassExtinctions
from ..fossil_density import FossilDensity
from ..lowering import lower_with_fossils
from ..rates import Constant, Rate
from . import fossil_kernel
from .fossil_table import fossil_table
from .op import Steps, StepwiseDensity, known_ages, rate_from


class FossilSteps(NamedTuple):
    """As `Steps`, with one probability of removal for all ages."""

    sampling: TensorVariable
    removal: TensorVariable
    speciation: TensorVariable
    extinction: TensorVariable
    survival: TensorVariable
    fossilization: TensorVariable
    speciation_ages: TensorVariable
    extinction_ages: TensorVariable
    event_ages: TensorVariable
    fossilization_ages: TensorVariable

    @classmethod
    def of(
        cls, rates: tuple[Rate, ...], events: MassExtinctions | None, sampling: TensorVariable
    ) -> "FossilSteps | None":
        """From the arguments of `lower_with_fossils`. None for any other kind of process."""
        speciation, extinction, fossilization, removal = rates
        steps, finds = Steps.of(speciation, extinction, events, sampling), fossilization._steps
        if steps is None or finds is None or not isinstance(removal, Constant):
            return None
        found = cls._make([sampling, removal.value, *steps[1:4], finds[0], *steps.ages, finds[1]])
        return found if found.is_single else None

    @property
    def is_single(self) -> bool:
        return self.sampling.ndim == self.removal.ndim == 0 and all(x.ndim <= 1 for x in self)

    @property
    def ages(self) -> tuple[TensorVariable, ...]:
        return self[-4:]

    def rates(self) -> list[Rate]:
        return [
            rate_from(self.speciation, self.speciation_ages),
            rate_from(self.extinction, self.extinction_ages),
            rate_from(self.fossilization, self.fossilization_ages),
            Constant(self.removal, "removal"),
        ]

    def known_ends(self) -> NDArray | None:
        return known_ages(self.ages)


class StepwiseFossilDensity(StepwiseDensity):
    """Its arguments are the origin age and the fields of `FossilSteps`."""

    fields, n_smooth, loop = FossilSteps, 7, staticmethod(fossil_kernel.evaluate)

    @staticmethod
    def expression(source: tuple, origin_age: TensorVariable, steps: FossilSteps) -> TensorVariable:  # type: ignore[override]
        density, tree = source
        events = MassExtinctions(steps.event_ages, steps.survival)
        timeline = lower_with_fossils(steps.rates(), events, steps.sampling, origin_age, 1)
        return density.log(timeline, tree, origin_age)


def log_density(
    density: FossilDensity, tree: FossilTree, origin_age: TensorVariable, steps: FossilSteps | None
) -> TensorVariable | None:
    """`density.log` as one operation, or None if that does not cover these arguments."""
    if steps is None or origin_age.ndim or not steps.is_single:
        return None
    table = pt.constant(fossil_table(density, tree, steps.known_ends()))
    return StepwiseFossilDensity.from_table(table, origin_age, steps, (density, tree))
