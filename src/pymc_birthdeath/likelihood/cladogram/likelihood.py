"""The likelihood of a cladogram: the chance of a tree whose ages lie in its ranges."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from ...process.conditions import Condition, condition_for
from ...process.core import Process
from ...process.fossil_timeline import FossilTimeline
from ...process.logspace import LOG_ZERO
from ...process.parameters import known_value, present_value
from ...process.rates import Constant
from ...process.sampling import Scheme
from ...process.steps import Steps
from ...trees import Cladogram, TreeError
from ...trees.arrays import count_below
from ...trees.calibrations import ROOT_TAIL, age_with_tail
from ...trees.datings import Datings
from ...trees.equal_rates import EqualRates, check_equal_rates
from ...trees.errors import plural
from ...trees.topology import Topology
from ..base import Inputs, Likelihood, UnsupportedError, Words
from ..fossil import checks
from ..fossil.likelihood import FossilLikelihood
from ..fossil.replicates import predict_from
from ..prediction import Prediction, Request
from .dating import draw_dating
from .loop import CladogramLoop, ContinuousLoop, GridLoop, steps_on_grid
from .table import cladogram_table, cuts_of

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws

# The check of accuracy, and the draws of dated trees, take a grid this many times as fine.
_FINER = 2

# The number of datings in which cautions are looked for.
_FOR_CAUTIONS = 300

_NO_SCHEME = (
    "Diversified and clade sampling depend on the ages of the nodes, so a cladogram needs one "
    "probability of sampling."
)


@dataclass(frozen=True)
class CladogramLikelihood(Likelihood):
    """The likelihood of a topology and its ranges. Its values are the bounds of every node's age.

    `fossils` is their number. Its further inputs are the "resolution", and either the "steps" or
    the `FossilTimeline.tensors` as "fossils".
    """

    fossils: int = 0

    kind, tree_type, tolerance, has_own_grid = "cladogram", Cladogram, 1e-3, True
    is_undated = True
    words = Words(
        "the models of extinction and of any fossilization",
        citations=("fossils",),
        origin_is="no older than",
    )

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
        arrays |= {f"density {node}": pieces for node, pieces in tree._densities.items()}
        return arrays | {"text": np.frombuffer(text.encode(), np.uint8)}

    @staticmethod
    def from_arrays(arrays: Mapping[str, NDArray]) -> Cladogram:
        labels, stem_age, ancestors = json.loads(arrays["text"].tobytes())
        nodes = Topology(arrays["parents"].astype(np.intp), np.zeros(len(labels)), tuple(labels))
        densities = {int(k.split()[1]): x for k, x in arrays.items() if k.startswith("density")}
        return Cladogram(nodes, arrays["ranges"], arrays["living"], stem_age, ancestors, densities)

    @classmethod
    def identity(cls, tree: Cladogram) -> bytes:
        return b"".join(x.tobytes() for x in cls.to_arrays(tree).values())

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
        self.lower(process, origin_age)  # It refuses what the loop cannot take.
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
        if not isinstance(process.removal, Constant):
            raise UnsupportedError(
                "A cladogram takes one probability of removal for all ages, since its loop has no "
                "other. Give a number or a variable."
            )
        timeline, steps = process.fossil_timeline(origin_age, cuts), Steps.of(process, True)
        if steps is None and timeline.living.batch_ndim:
            raise UnsupportedError(
                "A parameter is an array, and a cladogram takes one process, not a batch. For a "
                "rate that changes with age, use bd.Piecewise(values, shift_ages)."
            )
        # A smooth timeline has its resolution in its epochs, but the ages need it as well.
        further = {"resolution": [pt.constant(float(process.resolution))]}
        inputs = Inputs(timeline.living, origin_age, further)
        return inputs.adding(
            steps=steps and steps.tensors, fossils=None if steps else timeline.tensors
        )

    def lower_again(self, inputs: Inputs, process: Process, cuts: Any = None) -> Inputs:
        found = super().lower_again(inputs, process, cuts)
        return found.adding(resolution=inputs.further["resolution"])

    def expression(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        return self._on_grid(inputs, values, 1)

    def on_finer_grid(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        return self._on_grid(inputs, values, _FINER)

    def _on_grid(self, inputs: Inputs, values: TensorVariable, finer: int) -> TensorVariable:
        tree = self.observed_tree(inputs.trees, present_value(values))
        table, steps = self._table_and_steps(inputs, tree, finer)
        arguments = pt.constant(table), inputs.origin_age, steps, ()
        if inputs.steps is None:
            return inputs.timeline.log_probability(GridLoop.from_table(*arguments))
        is_exact = (tree._is_exact & ~tree._living)[self.start == "crown" :]
        return (CladogramLoop if is_exact.any() else ContinuousLoop).from_table(*arguments)

    def _table_and_steps(
        self, inputs: Inputs, tree: Cladogram, finer: int
    ) -> tuple[NDArray, Steps]:
        resolution = finer * float(np.asarray(known_value(*inputs.further["resolution"])))
        table = cladogram_table(self, tree, resolution)
        if inputs.steps is not None:
            return table, inputs.steps
        timeline = FossilTimeline(inputs.timeline, *inputs.further["fossils"])
        return table, steps_on_grid(timeline, tree, cuts_of(table))

    def given(self, inputs: Inputs, value: Callable[[TensorVariable], Any]) -> dict[str, Any]:
        [tree] = inputs.trees
        own = {"topology": 1.0 * tree._topology.parents, "ancestors": tree.ancestors}
        own["calibrations"] = np.concatenate([[], *tree._densities.values()], axis=None)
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
        """Smooth rates have none: their panels are cut at the tree's bounds."""
        is_stepwise = Steps.of(process, True) is not None
        return {"loop": cladogram_table(self, tree, process.resolution)} if is_stepwise else {}

    def from_tables(self, inputs: Inputs, tables: Mapping[str, TensorVariable]) -> TensorVariable:
        assert inputs.steps is not None
        return CladogramLoop.from_table(tables["loop"], inputs.origin_age, inputs.steps)

    def datings(self, drawn: "ProcessDraws", rng: np.random.Generator) -> Datings:
        [term] = drawn.terms
        tree = term.trees[0]
        table, steps = self._table_and_steps(term.inputs, tree, _FINER)
        tensors = [term.origin_age, *steps.tensors]
        by_draw = zip(*drawn.values(tensors, [x.ndim for x in tensors]), strict=True)
        ages, flags = zip(*(draw_dating(tree, table, list(x), rng) for x in by_draw), strict=True)
        return Datings(tree, np.array(ages), np.array(flags), term.process.leaves_fossils)

    def lineages(self, drawn: "ProcessDraws") -> list[Any]:
        return list(self.datings(drawn, np.random.default_rng(0)).as_fossil_trees())

    def predict(self, drawn: "ProcessDraws", request: Request) -> Prediction:
        trees: list[Any] = list(self.datings(drawn, request.rng).as_fossil_trees())
        return predict_from(self._of_dated_trees, drawn, request, trees)

    def n_to_predict(self, n_tips: int, most: int) -> int:
        return self._of_dated_trees.n_to_predict(n_tips, most)

    def cautions(self, drawn: Callable[[], "ProcessDraws"]) -> list[str]:
        """Say if the root presses against the age at which its density was cut off."""
        tree = (found := drawn()).terms[0].trees[0]
        if 0 not in tree._densities or tree._bounds[0, 1] < tree._ranges[0, 1]:
            return []
        ages = self.datings(found.thinned(_FOR_CAUTIONS), np.random.default_rng(0)).ages[:, 0]
        far = age_with_tail(tree._densities[0], 10 * ROOT_TAIL)
        if far == tree.crown_age or np.mean(ages > far) < 0.02:
            return []
        return [
            f"The rates and the other ranges put the root far out in the tail of its density, "
            f"which is cut off at {tree.crown_age:.4g}. Its age and the rates depend on that. "
            "Check the calibrations, or give the root a wider density."
        ]

    def equal_rates(self, drawn: "ProcessDraws") -> EqualRates:
        """Under the model, a dating from the posterior is a tree like any that it makes."""
        trees = self.datings(drawn.thinned(3), np.random.default_rng(0))
        checks = sorted(map(check_equal_rates, trees), key=lambda x: x.tail_probability)
        return replace(checks[len(checks) // 2], can_be_freed=False)

    def what_fossils_tell(self, drawn: "ProcessDraws") -> str:
        tree = drawn.terms[0].trees[0]
        is_known = tree._is_exact[tree._topology.n_children > 1].all() or not tree.ancestors
        lacks = is_known and not (tree._topology.n_children == 1).any()
        words = checks.what_fossils_tell(drawn, lacks_ancestors=bool(lacks))
        if not words or is_known:
            return words
        return words + (
            " A cladogram does not say which fossils are ancestors, so it tells histories apart "
            "less well than a dated tree."
        )

    def node_ages(self, tree: Cladogram) -> NDArray | None:
        return self.branching_ages(tree) if tree.n_living else None


def _typical(tree: Cladogram) -> Any:
    return Datings(tree, tree._typical_ages[None], np.zeros_like(tree._living)[None], True)[0]
