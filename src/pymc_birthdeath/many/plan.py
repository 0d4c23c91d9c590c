"""Which trees are fitted, with which seeds, and on which age axis."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..analysis.rates import N_SPANS
from ..geology.scale import TimeScale
from ..likelihood.kinds import kind_of
from ..readers.selection import Selection
from ..trees import TreeError
from ..trees.errors import first_few, plural
from ..trees.fossil_tree import Tree
from .models import OwnRunModel, ReadyRunModel
from .record import POOLED_DRAWS, Record
from .task import FUNCTION, MODEL_HASH, PACKAGE, Task

# The youngest tree has at least this many spans of the axis.
_FEWEST_SPANS = 10

# More than a tree's share of the pooled draws is kept, for pooling only some of the trees.
_FEWEST_KEPT = 100


@dataclass(frozen=True)
class Plan:
    """All that determines a run's results, as plain data: the content of `many-trees.json`.

    Attributes
    ----------
    version
        That of the package.
    settings
        As from `plain_settings`. `random_seed` is the run's, and `sampling` may be in words. For
        a function they are its name, the `Run`, and what the report says of its first model.
    indices
        The places of the trees in their source.
    fingerprints
        For each tree a hash of its ages, origin and sampling, or None if it is unusable.
    edges
        The common age axis.
    source, notes
        The name of the file, and the warnings from reading it.
    time_scale
        The unit of the ages, if it was stated. Like those two, it has no bearing on the results.
    """

    version: str
    settings: dict[str, Any]
    indices: list[int]
    fingerprints: list[str | None]
    edges: list[float]
    source: str | None = None
    notes: Sequence[str] = ()
    time_scale: TimeScale | None = None

    @property
    def is_possible(self) -> bool:
        """Whether `Job.plan` could have made it."""
        edges = self.edges
        if not (len(edges) > N_SPANS and 0 < edges[_FEWEST_SPANS] < edges[-1] < math.inf):
            return False
        axis = common_axis(edges[_FEWEST_SPANS] * (1 + 1e-9), edges[-1])
        return (
            len(axis) == len(edges)
            and np.allclose(axis, edges, rtol=1e-12, atol=0)
            and len(set(self.indices)) == len(self.indices) == len(self.fingerprints)
        )

    def with_seed(self, seed: int) -> "Plan":
        return replace(self, settings={**self.settings, "random_seed": seed})

    def seed_of(self, index: int) -> int:
        """Derive a tree's seed from the run's and from its place in its source, and no more."""
        sequence = np.random.SeedSequence(self.settings["random_seed"], spawn_key=[index])
        return int(sequence.generate_state(1)[0] >> 1)

    def differences(self, earlier: "Plan") -> list[str]:
        """Why results of the two must not be mixed. A tree that was unusable may be repaired."""
        now, then = ({PACKAGE: plan.version, **plan.settings} for plan in (self, earlier))
        found = [
            f"the {name} differs"
            if name == "covariate"
            else f"{name} was {_shown(then.get(name))} and is now {_shown(value)}"
            for name, value in now.items()
            if value != then.get(name) and name != FUNCTION
        ]
        if self.indices != earlier.indices:
            return [*found, f"it has {_which(earlier.indices)}, not {_which(self.indices)}"]
        pairs = zip(self.indices, earlier.fingerprints, self.fingerprints, strict=True)
        changed = [str(index) for index, old, new in pairs if old not in (None, new)]
        if changed and not found:
            return [f"the ages or the sampling differ for the tree at index {first_few(changed)}"]
        if self.edges != earlier.edges and not found:
            return ["a repaired tree changes the common age axis"]
        return found


class Job:
    """The trees and the model of one call of `fit`. It reads each tree when that is needed."""

    def __init__(self, trees: Selection, model: OwnRunModel | ReadyRunModel) -> None:
        self._trees, self._model = trees, model

    def plan(self) -> Plan:
        """Read every tree once."""
        fingerprints: list[str | None] = []
        origins, settings, indices = [], None, list(self._trees.indices)
        for position, (_, tree) in enumerate(self._trees.survey()):
            fingerprints.append(None)
            if tree is None:
                continue
            try:
                origin, sampling = self._model.origin_and_sampling(position, tree)
            except ValueError:
                continue  # `task` gives the error again, and then it is recorded.
            if settings is None:  # Only now does the run know where a function's model starts.
                settings = self._model.settings(position, tree)
                origin, sampling = self._model.origin_and_sampling(position, tree)
            fingerprints[-1] = _fingerprint(tree, origin, sampling)
            origins.append(origin)
        if settings is None:
            try:
                self._model.origin_and_sampling(0, self._trees.store.load(indices[0])[0])
            except ValueError as error:
                raise TreeError(f"None of the trees can be fitted. The first: {error}") from None
        assert settings is not None
        edges = common_axis(min(origins), max(origins)).tolist()
        return Plan(version(PACKAGE), settings, indices, fingerprints, edges, self._trees.file_name)

    def task(self, plan: Plan, run: str, index: int) -> Task:
        """One tree's task, or a ValueError that says what is wrong with the tree."""
        tree, position = self._trees.store.load(index)[0], self._position(index)
        origin, sampling = self._model.origin_and_sampling(position, tree)
        if _fingerprint(tree, origin, sampling) != plan.fingerprints[position]:
            raise TreeError("The tree has changed since the run began.")
        return Task(
            run,
            index,
            tree,
            *self._model.for_task(tree),
            plan.settings | {"sampling": sampling, "random_seed": plan.seed_of(index)},
            np.array(plan.edges),
            max(_FEWEST_KEPT, math.ceil(POOLED_DRAWS / len(plan.indices))),
            plan.version,
        )

    def has_changed(self, index: int, record: Record) -> bool:
        """Whether the user's function now gives a tree another model than its record had."""
        if MODEL_HASH not in record.header:
            return False
        try:
            header = self._model.for_task(self._trees.store.load(index)[0])[1]
        except ValueError:
            return True
        return header.get(MODEL_HASH) != record.header[MODEL_HASH]

    def _position(self, index: int) -> int:
        return self._trees.indices.index(index)


def common_axis(youngest_origin: float, oldest_origin: float) -> NDArray:
    """Equal spans back to the oldest origin. The first are halved until every tree has several."""
    edges = np.linspace(0, oldest_origin, N_SPANS + 1)
    while edges[_FEWEST_SPANS] > youngest_origin:
        halved = np.linspace(0, edges[_FEWEST_SPANS], 2 * _FEWEST_SPANS + 1)
        edges = np.r_[halved, edges[_FEWEST_SPANS + 1 :]]
    return edges


def _fingerprint(tree: Tree, origin: float, sampling: Any) -> str:
    kind = kind_of(tree)
    plain = kind.for_tree(tree, start="stem", condition="none", of="ages").plain
    text = json.dumps([origin, sampling, plain]).encode()
    return hashlib.sha256(kind.identity(tree) + text).hexdigest()[:16]


def _shown(value: Any) -> str:
    if isinstance(value, dict) and "scheme" in value:
        return f"{value['scheme']} {value['arguments']}"
    return repr(value)


def _which(indices: list[int]) -> str:
    listed = [*map(str, indices)]
    shown = listed if len(listed) <= 4 else [*listed[:2], "...", listed[-1]]
    return f"{plural(len(indices), 'tree')} (index {', '.join(shown)})"
