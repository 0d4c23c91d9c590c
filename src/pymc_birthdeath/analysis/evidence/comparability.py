"""Whether models give densities of the same thing, without which a Bayes factor means nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ...distributions.base import ProcessVariable, parts_of
from ...distributions.fossil_tree import FossilTreeVariable
from ...distributions.tip_count import TipCountVariable
from ...distributions.tree import TreeVariable
from ...process.parameters import UNCOMPILED
from ...process.sampling import CladeSampling, DiversifiedSampling

# What must agree, in the order in which it is checked, and why.
_REASONS = {
    "fossils": "The numbers of fossil tips and of sampled ancestors are part of the data.",
    "start": "From the crown, the crown age is given; from the stem, it is part of the data.",
    "condition": "Each condition takes something else as given, and leaves it out of the density.",
    "of": "These densities differ by a constant factor, which would pass for support.",
    "origin age": "The density is given that age.",
    "sampling": (
        "Diversified and clade sampling make the missing species part of the data. Only with "
        "condition='tips' are uniform and diversified sampling densities of the same ages."
    ),
    "number of species": "The missing species are part of the data.",
    "clade ages": "The missing species are part of the data.",
    "missing species": "The missing species are part of the data.",
}


@dataclass(frozen=True)
class _Observation:
    """An observed variable: its data, and what else is `given` that decides which density it is."""

    name: str
    kind: str
    data: NDArray
    given: dict[str, Any]


def check_comparable(models: Mapping[str, Model]) -> None:
    """Raise a ValueError that says how two of the models differ, and why that matters."""
    (first, ours), *others = ((name, _observations(name, model)) for name, model in models.items())
    for name, theirs in others:
        if difference := _difference(ours, theirs):
            raise ValueError(f"Cannot compare {first!r} with {name!r}: {difference}")


def _difference(ours: list[_Observation], theirs: list[_Observation]) -> str | None:
    kinds = [" + ".join(x.kind for x in side) for side in (ours, theirs)]
    if kinds[0] != kinds[1]:
        return (
            f"they observe different things ({kinds[0]}, against {kinds[1]}). Each model must give "
            "the density of the same data, through the same distributions."
        )
    for one, other in zip(ours, theirs, strict=True):
        if not _same(one.data, other.data):
            return (
                f"their data differ ({one.name!r} is {_show(one.data)}, against "
                f"{_show(other.data)}). Fit both to the same data, in the same time unit."
            )
        for name, reason in _REASONS.items():
            a, b = one.given.get(name), other.given.get(name)
            if not _same(a, b):
                return f"they differ in `{name}` ({_show(a)}, against {_show(b)}). {reason}"
    return None


def _observations(name: str, model: Model) -> list[_Observation]:
    """The observed variables, in an order that does not depend on their names."""
    if model.potentials:
        raise ValueError(
            f"Cannot compare {name!r}: its pm.Potential hides which data and which density it "
            "holds. Use an observed variable, such as bd.ReconstructedTree."
        )
    if not model.observed_RVs:
        raise ValueError(f"Cannot compare {name!r}: it observes no data.")
    found = [_observation(model, variable) for variable in model.observed_RVs]
    return sorted(found, key=lambda x: (x.kind, x.data.size, x.data.sum(), repr(x.given)))


def _observation(model: Model, variable: TensorVariable) -> _Observation:
    def value(x: TensorVariable) -> NDArray | str:
        unknown = not set(model.free_RVs).isdisjoint(ancestors([x]))
        return "unknown" if unknown else np.asarray(x.eval(mode=UNCOMPILED), dtype=float)

    op, data = variable.owner.op, np.asarray(value(model.rvs_to_values[variable]))
    if not isinstance(op, ProcessVariable):
        kind = "continuous data" if variable.dtype.startswith("float") else "discrete data"
        return _Observation(variable.name, kind, data, {})

    parts = parts_of(variable)
    given: dict[str, Any] = {"origin age": value(parts.origin_age)}
    if isinstance(op, TipCountVariable):
        given["start"] = "crown" if op.options.founders == 2 else "stem"
        given["condition"] = op.options.condition
    elif isinstance(op, FossilTreeVariable):
        given |= {
            x: getattr(op.options.density, x) for x in ("fossils", "start", "condition", "of")
        }
    elif isinstance(op, TreeVariable):
        density, scheme = op.options.density, op.options.scheme
        given.update(start=density.start, condition=density.condition, of=density.of)
        # The probability of uniform sampling is a parameter like any other.
        given["sampling"] = "uniform or diversified" if density.condition == "tips" else "uniform"
        if scheme is CladeSampling:
            ages, missing = map(value, parts.scheme_tensors)
            if isinstance(ages, np.ndarray) and isinstance(missing, np.ndarray) and ages.ndim == 1:
                order = np.lexsort([missing, ages]) if missing.ndim == 1 else np.argsort(ages)
                ages, missing = ages[order], missing[..., order]
            given.update({"sampling": "by clade", "clade ages": ages, "missing species": missing})
        elif scheme is DiversifiedSampling and density.condition != "tips":
            given.update(
                {"sampling": "diversified", "number of species": value(*parts.scheme_tensors)}
            )
    return _Observation(variable.name, type(op).name, data, given)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        a, b = a.squeeze(), b.squeeze()
        return a.shape == b.shape and np.allclose(
            a, b, rtol=1e-9, atol=1e-12 * abs(a).max(initial=0)
        )
    return type(a) is type(b) and a == b


def _show(x: Any) -> str:
    if not isinstance(x, np.ndarray):
        return str(x)
    if x.size == 1:
        return f"{x.item():.10g}"
    return f"{x.size:,} values with sum {x.sum():.10g}"
