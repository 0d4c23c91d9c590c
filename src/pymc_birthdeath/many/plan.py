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
from ..process.origin import origin_of
from ..process.sampling import CladeSampling
from ..readers.selection import Selection
from ..ready_made.plain_settings import (
    checked_sampling,
    plain_sampling,
    plain_settings,
    sampling_of,
)
from ..ready_made.settings import Settings
from ..trees import CladeCounts, DatedTree, TreeError
from ..trees.errors import first_few, plural
from .record import POOLED_DRAWS
from .task import PACKAGE, Task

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
        As from `plain_settings`. `random_seed` is the run's, and `sampling` may be in words.
    indices
        The places of the trees in their source.
    fingerprints
        For each tree a hash of its ages, origin and sampling, or None if it is unusable.
    edges
        The common age axis.
    source, notes
        The name of the file, and the warnings from reading it.
    """

    version: str
    settings: dict[str, Any]
    indices: list[int]
    fingerprints: list[str | None]
    edges: list[float]
    source: str | None = None
    notes: Sequence[str] = ()

    def with_seed(self, seed: int) -> "Plan":
        return replace(self, settings={**self.settings, "random_seed": seed})

    def seed_of(self, index: int) -> int:
        """It depends on the run's seed and the tree's place in its source, and on nothing else."""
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
            if value != then.get(name)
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
    """The trees and settings of one call of `fit`. It holds no tree, and reads each when asked."""

    def __init__(self, trees: Selection, settings: Settings, sampling: Any) -> None:
        self._trees, self._settings = trees, settings
        self._sampling, described = _sampling(sampling, len(trees.indices))
        self._plain = json.loads(json.dumps(plain_settings(settings) | {"sampling": described}))

    def plan(self) -> Plan:
        """Read every tree once."""
        fingerprints: list[str | None] = []
        origins = []
        for index, tree in self._trees.survey():
            fingerprints.append(None)
            if tree is not None:
                try:
                    origin, sampling = self._origin_and_sampling(index, tree)
                except ValueError:
                    continue  # `task` gives the error again, and then it is recorded.
                fingerprints[-1] = _fingerprint(tree, origin, sampling)
                origins.append(origin)
        indices = list(self._trees.indices)
        if not origins:
            try:
                self._origin_and_sampling(indices[0], self._trees.store.load(indices[0])[0])
            except ValueError as error:
                raise TreeError(f"None of the trees can be fitted. The first: {error}") from None
        edges = common_axis(min(origins), max(origins)).tolist()
        return Plan(
            version(PACKAGE), self._plain, indices, fingerprints, edges, self._trees.file_name
        )

    def task(self, plan: Plan, run: str, index: int) -> Task:
        """One tree's task, or a ValueError that says what is wrong with the tree."""
        tree = self._trees.store.load(index)[0]
        origin, sampling = self._origin_and_sampling(index, tree)
        if _fingerprint(tree, origin, sampling) != plan.fingerprints[self._position(index)]:
            raise TreeError("The tree has changed since the run began.")
        own = {"sampling": sampling, "random_seed": plan.seed_of(index)}
        return Task(
            run,
            index,
            DatedTree(tree.ages, stem_age=tree.stem_age),
            # The plain form of a covariate is rounded, which would change the draws.
            plan.settings | own | {"covariate": self._settings.covariate},
            np.array(plan.edges),
            max(_FEWEST_KEPT, math.ceil(POOLED_DRAWS / len(plan.indices))),
            plan.version,
        )

    def _origin_and_sampling(self, index: int, tree: DatedTree) -> tuple[float, Any]:
        sampling = self._sampling
        if isinstance(sampling, list):
            sampling = sampling[self._position(index)]
        return origin_of(tree, self._settings.start), plain_sampling(sampling_of(tree, sampling))

    def _position(self, index: int) -> int:
        return self._trees.indices.index(index)


def common_axis(youngest_origin: float, oldest_origin: float) -> NDArray:
    """Equal spans back to the oldest origin. The first are halved until every tree has several."""
    edges = np.linspace(0, oldest_origin, N_SPANS + 1)
    while edges[_FEWEST_SPANS] > youngest_origin:
        halved = np.linspace(0, edges[_FEWEST_SPANS], 2 * _FEWEST_SPANS + 1)
        edges = np.r_[halved, edges[_FEWEST_SPANS + 1 :]]
    return edges


def _sampling(given: Any, n_trees: int) -> tuple[Any, Any]:
    """The checked argument, and what the plan says of it."""
    if isinstance(given, CladeSampling):
        raise ValueError(
            "CladeSampling holds the clade ages of one tree. Name the clades by their tips, with "
            "sampling=bd.read_clade_counts(table), or give a list with a scheme for each tree."
        )
    if isinstance(given, CladeCounts):
        return given, "by clade"
    if not (isinstance(given, list | tuple) or (hasattr(given, "tolist") and np.ndim(given))):
        checked = checked_sampling(given)
        return checked, plain_sampling(checked)
    if len(given) != n_trees:
        raise ValueError(
            f"sampling has {plural(len(given), 'value')} for {plural(n_trees, 'tree')}. Give one "
            "for all, or one for each tree that is left after burn-in and thinning."
        )
    return [x if isinstance(x, CladeCounts) else checked_sampling(x) for x in given], "by tree"


def _fingerprint(tree: DatedTree, origin: float, sampling: Any) -> str:
    content = tree.ages.astype("<f8").tobytes() + json.dumps([origin, sampling]).encode()
    return hashlib.sha256(content).hexdigest()[:16]


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return f"{value['scheme']} {value['arguments']}"
    return repr(value)


def _which(indices: list[int]) -> str:
    listed = [*map(str, indices)]
    shown = listed if len(listed) <= 4 else [*listed[:2], "...", listed[-1]]
    return f"{plural(len(indices), 'tree')} (index {', '.join(shown)})"
