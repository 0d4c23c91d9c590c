"""A process with stepwise rates and abrupt events, as the vectors that a compiled loop takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from .core import Process
from .events import MassExtinctions, sort_ages
from .parameters import known_value
from .rates import Constant, Piecewise
from .shapes import length

_KINDS = "speciation", "extinction", "mass_extinctions", "fossilization"


class Steps(NamedTuple):
    """One such process. A constant rate is a scalar.

    Attributes
    ----------
    scalars
        The probability of sampling, and with fossils that of removal.
    sizes, ages
        For each of the `_KINDS`: the rates or the chances of survival, and the ages of the shifts
        or the events. The last kind is there only with fossils.
    """

    scalars: Sequence[TensorVariable]
    sizes: Sequence[TensorVariable]
    ages: Sequence[TensorVariable]

    @classmethod
    def of(cls, process: Process, with_fossils: bool) -> "Steps | None":
        """The steps of a process, or None for a batch and for any other kind of process."""
        ages = survival = pt.constant(np.zeros(0))
        if (events := process.mass_extinctions) is not None:
            ages, survival = events.ages, events.survival
            if length(survival) != length(ages):
                survival = survival + np.zeros(length(ages))
        strikes = None if events and events._timing.duration is not None else (survival, ages)
        kinds = [process.speciation._steps, process.extinction._steps, strikes]
        scalars = [process.sampling_probability]
        if with_fossils:
            if not isinstance(process.removal, Constant):
                return None
            scalars.append(process.removal.value)
            kinds.append(process.fossilization._steps)
        if any(kind is None for kind in kinds):
            return None
        steps = cls(scalars, *zip(*kinds, strict=True))
        return steps if steps.is_single else None

    @classmethod
    def from_tensors(cls, tensors: Sequence[TensorVariable]) -> "Steps":
        n_kinds = (len(tensors) + 2) // 3
        return cls(tensors[: -2 * n_kinds], tensors[-2 * n_kinds : -n_kinds], tensors[-n_kinds:])

    @property
    def tensors(self) -> tuple[TensorVariable, ...]:
        return *self.scalars, *self.sizes, *self.ages

    @property
    def is_single(self) -> bool:
        return not any(x.ndim for x in self.scalars) and all(x.ndim <= 1 for x in self.tensors)

    def known_ends(self) -> NDArray | None:
        """The ages of all events, unless they can change."""
        ages = [known_value(x) for x in self.ages]
        return None if any(x is None for x in ages) else np.hstack(ages)  # type: ignore[arg-type]

    def process(self) -> Process:
        """The process again, from these tensors."""
        parts: dict[str, Any] = {"sampling": self.scalars[0]}
        for name, sizes, ages in zip(_KINDS, self.sizes, self.ages, strict=False):
            if name == "mass_extinctions":
                parts[name] = MassExtinctions(ages, sizes)
            else:
                parts[name] = (
                    Piecewise(sizes, sort_ages(ages)) if sizes.ndim else Constant(sizes, name)
                )
        if len(self.scalars) > 1:
            parts["removal"] = Constant(self.scalars[1], "removal")
        return Process(0, 0).varied(**parts)
