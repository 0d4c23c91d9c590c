"""The likelihood of a cladogram: the chance of a tree whose ages lie in its ranges."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.conditions import Condition, condition_for
from ...process.core import Process
from ...process.logspace import LOG_ZERO
from ...process.parameters import known_value, present_value
from ...process.sampling import Scheme
from ...process.steps import Steps
from ...trees import Cladogram, TreeError
from ...trees.arrays import count_below
from ...trees.errors import plural
from ...trees.fossil_tree import Tree
from ...trees.topology import Topology
from ..base import Inputs, Likelihood, UnsupportedError, Words
from ..fossil import checks
from ..fossil.likelihood import FossilLikelihood
from ..loop.op import StepwiseDensity
from . import kernel
from .dating import dated, draw_tree
from .table import N_NODES, cladogram_table

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws

# The check of accuracy, and the draws of dated trees, take a grid this many times as fine.
_FINER = 2

_NO_SCHEME = (
    "Diversified and clade sampling depend on the ages of the nodes, so a cladogram needs one "
    "probability of sampling."
)


class CladogramLoop(StepwiseDensity):
    """The loop of a cladogram, which has no expression."""

    loop, n_smooth = staticmethod(kernel.evaluate), 7

    @staticmethod
    def expression(source: tuple, origin_age: TensorVariable, steps: Steps) -> TensorVariable:
        raise NotImplementedError(
            "A cladogram's likelihood is a compiled loop, which JAX cannot run, and which has no "
            "second derivatives. Use bd.sample(), or pm.sample() without `nuts_sampler`."
        )

    @staticmethod
    def surrogate(table: NDArray, error: float) -> tuple[NDArray, float]:
        return np.zeros(0), table[N_NODES]


@dataclass(frozen=True)
class CladogramLikelihood(Likelihood):
    """The likelihood of a topology and its ranges. Its values are the bounds of every node's age.

    `fossils` is their number. Its further inputs are the "steps" and the "resolution".
    """

    fossils: int = 0

    kind, tree_type, tolerance = "cladogram", Cladogram, 1e-3
    words = Words(citations=("fossils",), origin_is="no older than")

    @classmethod
    def for_tree(cls, tree: Cladogram, **options: Any) -> Self:
        return cls(**options, fossils=tree.n_fossils)

    @staticmethod
    def checked_condition(condition: Condition) -> Condition:
        if condition == "tips":
            raise UnsupportedError(
                "A cladogram cannot be given its number of tips. Use condition='sampled', "
                "'survival', 'living' or 'none'."
            )
        return condition_for(condition, with_fossils=True)

    @staticmethod
    def values(tree: Cladogram) -> NDArray:
        return tree._bounds.ravel()

    @staticmethod
    def to_arrays(tree: Cladogram) -> dict[str, NDArray]:
        text = json.dumps([tree._topology.labels, tree.stem_age, tree.ancestors])
        arrays = {"parents": tree._topology.parents, "ranges": tree._ranges, "living": tree._living}
        return arrays | {"text": np.frombuffer(text.encode(), np.uint8)}

    @staticmethod
    def from_arrays(arrays: Mapping[str, NDArray]) -> Cladogram:
        labels, stem_age, ancestors = json.loads(arrays["text"].tobytes())
        nodes = Topology(arrays["parents"].astype(np.intp), np.zeros(len(labels)), tuple(labels))
        return Cladogram(nodes, arrays["ranges"], arrays["living"], stem_age, ancestors)

    def samples(self, n_tips: int) -> str:
        return f"a cladogram of {n_tips:,} tips with {plural(self.fossils, 'fossil')}"

    @property
    def at_origin(self) -> tuple[int, int, int]:
        return self._of_dated_trees.at_origin

    @property
    def _of_dated_trees(self) -> FossilLikelihood:
        return FossilLikelihood(self.start, self.condition, self.of)

    def log_constant(self, tree: Cladogram) -> float:
        """The terms that depend on the tree alone. The loop has the factor 2 of each branching.

        Only a tree whose ages are all exact has a density of its ages, or of an oriented tree.
        """
        if tree.n_living < self.at_origin[1]:
            return LOG_ZERO
        if tree._is_exact.all():
            return self._of_dated_trees.log_constant(_typical(tree)) - (tree.n_tips - 1) * math.log(
                2
            )
        if self.of == "oriented_tree":
            raise UnsupportedError("A cladogram is not oriented. Use of='labeled_history'.")
        return -math.lgamma(tree.n_living + tree.n_fossils + 1)

    def check(self, process: Process, tree: Any, origin_age: TensorVariable, fit: bool) -> None:
        if isinstance(process.sampling, Scheme):
            raise UnsupportedError(_NO_SCHEME)
        if self.start == "crown" and tree._crown:
            raise TreeError("A sampled ancestor is older than the crown. Use start='stem'.")
        if self.start == "stem" and known_value(origin_age) != tree.stem_age:
            raise UnsupportedError("A cladogram has its own stem age. Use tree.with_stem_age(age).")
        self.lower(process, origin_age)  # It refuses what has no steps.
        nodes = tree._topology
        is_fossil, parents = (nodes.n_children == 0) & ~tree._living, nodes.parents
        # Without extinction, a fossil must be the ancestor of a living tip.
        may = ~tree._is_exact[parents] & (count_below(parents, tree._living)[parents] > 0)
        may &= tree.ancestors & ((parents > 0) | (self.start == "stem"))
        n_ancestors, n_tips = int((nodes.n_children == 1).sum()), int((is_fossil & ~may).sum())
        counts = checks.Counts(tree.n_living, tree.n_fossils, n_ancestors, n_tips)
        for reason in checks.obstacles(process, counts, self) if fit else ():
            raise ValueError(reason)
        process.check_against(None, origin_age)

    def lower(self, process: Process, origin_age: TensorVariable, cuts: Any = None) -> Inputs:
        if (steps := Steps.of(process, with_fossils=True)) is None:
            raise UnsupportedError(
                "A cladogram takes one process with constant or stepwise rates, abrupt events and "
                "a constant removal. For a smooth rate, use bd.Piecewise with many epochs."
            )
        further = {"steps": steps.tensors, "resolution": [pt.constant(float(process.resolution))]}
        return Inputs(process.timeline(origin_age, cuts), origin_age, further)

    def expression(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        return self._on_grid(inputs, values, 1)

    def on_finer_grid(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        return self._on_grid(inputs, values, _FINER)

    def _on_grid(self, inputs: Inputs, values: TensorVariable, finer: int) -> TensorVariable:
        tree = self.observed_tree(inputs.trees, present_value(values))
        resolution = finer * float(np.asarray(known_value(*inputs.further["resolution"])))
        table = pt.constant(cladogram_table(self, tree, resolution))
        assert inputs.steps is not None
        return CladogramLoop.from_table(table, inputs.origin_age, inputs.steps, ())

    def given(self, inputs: Inputs, value: Callable[[TensorVariable], Any]) -> dict[str, Any]:
        [tree] = inputs.trees
        own = {"topology": 1.0 * tree._topology.parents, "ancestors": tree.ancestors}
        return super().given(inputs, value) | own

    @staticmethod
    def prior_scales(tree: Any, origin_age: float, sampling: Any) -> tuple[float, float | None]:
        """The scales are those of a typical dating, in which every fossil is a tip."""
        if isinstance(sampling, Scheme):
            raise UnsupportedError(_NO_SCHEME)
        typical = _typical(tree)
        top = origin_age if origin_age == tree.stem_age else typical.crown_age
        n_species, fossilization = FossilLikelihood.prior_scales(typical, top, sampling)
        return n_species, fossilization if tree.n_fossils else None

    @staticmethod
    def branching_ages(tree: Cladogram) -> NDArray:
        return _typical(tree).ages

    def tables(self, process: Process, tree: Any, ends: NDArray | None) -> dict[str, NDArray]:
        return {"loop": cladogram_table(self, tree, process.resolution)}

    def from_tables(self, inputs: Inputs, tables: Mapping[str, TensorVariable]) -> TensorVariable:
        assert inputs.steps is not None
        return CladogramLoop.from_table(tables["loop"], inputs.origin_age, inputs.steps)

    def dated_trees(self, drawn: "ProcessDraws", rng: np.random.Generator) -> list[Tree]:
        [term] = drawn.terms
        tree, steps = term.trees[0], self.lower(term.process, term.origin_age).steps
        assert steps is not None
        tensors = [term.origin_age, *steps.tensors]
        by_draw = zip(*drawn.values(tensors, [x.ndim for x in tensors]), strict=True)
        table = cladogram_table(self, tree, _FINER * term.process.resolution)
        return [draw_tree(tree, table, list(x), term.process.leaves_fossils, rng) for x in by_draw]

    def lineages(self, drawn: "ProcessDraws") -> Any:
        raise UnsupportedError("Past diversity needs a dated tree, and this is a cladogram.")

    def node_ages(self, tree: Cladogram) -> NDArray | None:
        return self.branching_ages(tree) if tree.n_living else None


def _typical(tree: Cladogram) -> Any:
    return dated(tree, tree._typical_ages, np.zeros_like(tree._living), with_fossils=True)
