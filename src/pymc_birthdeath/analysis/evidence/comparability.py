"""Whether models give densities of the same thing, without which a Bayes factor means nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from ...distributions.base import ProcessVariable, term_of_variable
from ...process.parameters import UNCOMPILED

# What must agree, in the order in which it is checked, and why.
_REASONS = {
    "kind": "They are densities of different kinds of data.",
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
    _check({name: _observations(name, model) for name, model in models.items()})


def plain_observations(model: Model) -> list[dict[str, Any]]:
    """Describe in text what a model observes, so that it can be compared once it is gone."""
    return [
        vars(x) | {"data": _show(x.data), "given": {k: _show(y) for k, y in x.given.items()}}
        for x in _observations("the model", model)
    ]


def check_plain(described: Mapping[str, list[dict[str, Any]] | None]) -> None:
    """Apply `check_comparable` to `plain_observations`. None is for a model with a potential."""
    found = {}
    for name, each in described.items():
        if each is None:
            raise _hidden(name)
        found[name] = [_Observation(**x) for x in each]
    if found:
        _check(found)


def _hidden(name: str) -> ValueError:
    return ValueError(
        f"Cannot compare {name!r}: its pm.Potential hides which data and which density it holds. "
        "Use an observed variable, such as bd.ReconstructedTree."
    )


def _check(observations: Mapping[str, list[_Observation]]) -> None:
    (first, ours), *others = observations.items()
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
        for name in {**_REASONS, **one.given}:
            a, b, reason = one.given.get(name), other.given.get(name), _REASONS.get(name, "")
            if not _same(a, b):
                return f"they differ in `{name}` ({_show(a)}, against {_show(b)}). {reason}"
    return None


def _observations(name: str, model: Model) -> list[_Observation]:
    """The observed variables, in an order that does not depend on their names."""
    if model.potentials:
        raise _hidden(name)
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

    term = term_of_variable(model, variable)
    given = {"origin age": value(term.origin_age), **term.density.given(term.inputs, value)}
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
