"""The likelihood of a dated tree of living species."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.tensor import TensorVariable

from ..._support.compat import draw_with
from ...limits import MOST_TIPS
from ...process.arrays import at_ages
from ...process.core import Process
from ...process.logspace import is_log_zero
from ...process.node_ages import quantile
from ...process.parameters import (
    NOT_NEGATIVE,
    POSITIVE,
    Domain,
    as_parameter,
    is_known_to_be,
    known_value,
    present_value,
)
from ...process.sampling import SCHEMES, CladeSampling, Scheme, scheme_name
from ...process.shapes import append, concatenate, leading_axis, length
from ...process.steps import Steps
from ...process.timeline import Place, Timeline
from ...trees import DatedTree, FossilTree, saved
from ..base import Inputs, Likelihood, UnsupportedError, Words
from ..compression import compressed, every_node
from ..origin import NO_ORIGIN, broadcast_observed, origin_from
from .loop import LivingLoop, SmoothLoop, fixed_ends
from .replicates import predict
from .table import tree_table

if TYPE_CHECKING:
    from ...analysis.process_draws import ProcessDraws

Ages = TypeVar("Ages", TensorVariable, np.ndarray)

_TIPS = Domain(
    f"a whole number, 2 or more and at most {MOST_TIPS:,}",
    lambda x: (x >= 2) & (x <= MOST_TIPS) & (x % 1 <= 0),
)


@dataclass(frozen=True)
class LivingLikelihood(Likelihood):
    """The likelihood of the n - 1 node ages, ascending, which may be data or a batch.

    Its further inputs are "n_tips", any sampling scheme under its name, and any "steps".
    """

    kind, tree_type, has_congruent_histories = "living", DatedTree, True
    words = Words(
        congruent_histories="which fit the tree exactly as well", citations=("gamma", "congruence")
    )
    to_arrays, from_arrays = staticmethod(saved.to_arrays), staticmethod(saved.from_arrays)
    predict = staticmethod(predict)

    @staticmethod
    def values(tree: DatedTree) -> NDArray:
        return tree.ages

    def tree_from(self, values: NDArray, stem_age: float | None = None) -> DatedTree:
        return DatedTree(values, stem_age=stem_age)

    def check(self, process: Process, tree: Any, origin_age: TensorVariable, fit: bool) -> None:
        process.check_against(tree.n_tips, origin_age)
        process.scheme._check_ages(tree)

    def recheck(self, process: Process, inputs: Inputs, values: TensorVariable) -> None:
        n_tips = present_value(*inputs.further["n_tips"])
        process.check_against(None if n_tips is None else int(n_tips), inputs.origin_age)

    def observe(
        self, process: Process, tree: Any, origin_age: Any, batch: bool
    ) -> tuple[Inputs, Any]:
        """Observe a tree, a list of equally large trees, or `pm.Data`."""
        if isinstance(tree, SharedVariable):
            _check_data(tree)
            if self.start == "crown" and origin_age is None:
                origin_age = tree[..., -1]
            return self.unobserved(process, tree.shape[-1] + 1, origin_age), tree
        several = isinstance(tree, list | tuple)
        trees = tuple(map(as_tree, tree if several else [tree]))
        if len(sizes := sorted({x.n_tips for x in trees})) != 1:
            raise ValueError(
                f"The trees of one ReconstructedTree must have equally many tips, not {sizes}. "
                "Give each tree a ReconstructedTree of its own; they can share a process or its "
                "parameters."
            )
        origin_age = origin_from(trees, self.start, origin_age)
        ages = np.array([x.ages for x in trees]) if several else tree.ages
        ages = broadcast_observed(ages, process, origin_age, batch or several, core_ndim=1)
        for each in trees:
            process.scheme._check_ages(each)
        return replace(self.unobserved(process, sizes[0], origin_age), trees=trees), ages

    def unobserved(self, process: Process, n_tips: Any, origin_age: Any) -> Inputs:
        """Check the arguments of `ReconstructedTree.dist`, and give its inputs."""
        if process.leaves_fossils:
            raise ValueError(
                "A process that leaves fossils needs one observed FossilTree, in a model. Outside "
                "one, process.log_density scores such a tree, and bd.simulate makes them."
            )
        if n_tips is None:
            raise ValueError("Give observed=tree, or n_tips and origin_age.")
        if (number := as_parameter(n_tips, "n_tips", _TIPS)).ndim:
            raise ValueError("n_tips must be one number: the trees of a batch are equally large.")
        if origin_age is None:
            raise ValueError(NO_ORIGIN)
        origin, known = as_parameter(origin_age, "origin_age", POSITIVE), known_value(number)
        process.check_against(None if known is None else int(known), origin)
        return self.lower(process, origin).adding(n_tips=[number])

    def lower(self, process: Process, origin_age: TensorVariable, cuts: Any = None) -> Inputs:
        steps, scheme = Steps.of(process, with_fossils=False), process.scheme
        named = {scheme_name(scheme): scheme._tensors} if scheme._tensors else {}
        inputs = super().lower(process, origin_age, cuts)
        return inputs.adding(**named, steps=steps and steps.tensors)

    def log_density(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        if isinstance(values, SharedVariable) and values.name:
            _check_data(values)
        ages = _ages_for_loop(inputs, values)
        found = None if ages is None else self.by_loop(inputs, ages, inputs.origin_age)
        return self._checked(inputs, values) if found is None else found

    def by_loop(
        self,
        inputs: Inputs,
        ages: NDArray,
        origin: TensorVariable,
        kind: type[LivingLoop] = LivingLoop,
    ) -> TensorVariable | None:
        """Build the log density of known ages by a compiled loop, if one can take the process."""
        scheme, steps = scheme_of(inputs), inputs.steps
        if steps is not None:
            table = pt.constant(tree_table(self, scheme, ages, steps.known_ends()))
            return kind.from_table(table, origin, steps, (self, scheme, ages))
        if (ends := fixed_ends(inputs.timeline, origin)) is None:
            return None
        table = pt.constant(tree_table(self, scheme, ages, ends))
        return SmoothLoop.from_timeline(table, origin, inputs.timeline, (self, scheme, ages))

    def expression(self, inputs: Inputs, values: TensorVariable) -> TensorVariable:
        return replace(self, compress=False)._checked(inputs, values)

    def draw(self, rng: Any, size: TensorVariable, inputs: Inputs) -> tuple[Any, TensorVariable]:
        """Sorted uniform numbers are the running sums of exponential ones, over their total.

        The splits that diversified sampling leaves out all fall into the first of those.
        """
        [n_tips], origin = inputs.further["n_tips"], inputs.origin_age
        skipped = scheme_of(inputs)._n_ranked(n_tips) - n_tips + pt.zeros(tuple(size))
        first = pt.eq(pt.arange(n_tips.astype("int64") - self.founders + 1), 0)
        gaps = 1 + pt.shape_padright(first, skipped.ndim) * skipped
        if rng is not None:
            rng, gaps = draw_with(pt.random.gamma, gaps, scale=1.0, rng=rng)
        sums = pt.cumsum(gaps, axis=0)
        ages = quantile(inputs.timeline, sums[:-1] / sums[-1], origin)
        if self.start == "crown":
            ages = pt.concatenate([ages, (origin + pt.zeros_like(sums[-1]))[None]])
        return rng, pt.moveaxis(ages, 0, -1)

    def _checked(self, inputs: Inputs, ages: TensorVariable) -> TensorVariable:
        """Build `log`, with -inf for ages that are no tree of this size and origin."""
        value = self.log(inputs.timeline, scheme_of(inputs), ages, inputs.origin_age)
        possible = (ages[..., 0] >= 0) & (ages[..., 1:] >= ages[..., :-1]).all(axis=-1)
        possible &= self.can_start(ages[..., -1], inputs.origin_age)
        for n_tips in inputs.further.get("n_tips", ()):
            possible &= pt.eq(ages.shape[-1] + 1, n_tips)
        return pt.switch(possible, value, -np.inf)

    @property
    def at_origin(self) -> tuple[int, int]:
        """The multiples of R and of ln F at the origin. The condition "tips" has one of ln G."""
        of_growth, of_f = {"none": (1, -2), "survival": (0, -1), "tips": (0, 0)}[self.condition]
        return self.founders * of_growth, self.founders * of_f

    def log(
        self, timeline: Timeline, scheme: Scheme, ages: TensorVariable, origin_age: TensorVariable
    ) -> TensorVariable:
        """Build the log density of all n - 1 ascending node ages, which lie on the last axis."""
        nodes = self.below_origin(ages)
        nodes, weights = compressed(timeline, nodes) if self.compress else every_node(nodes)
        n_tips = ages.shape[-1].astype("float64") + 1
        n_species = scheme._n_species(n_tips)

        # The origin goes through the same expressions as the nodes, with a weight of its own:
        # a second copy of them would take almost as long again to compile.
        points = concatenate([nodes, origin_age[..., None]])
        batch_ndim = max(timeline.batch_ndim, points.ndim - 1, n_species.ndim)
        place = timeline.at(leading_axis(points, batch_ndim))

        def weighted(of_nodes: float, of_origin: float) -> TensorVariable:
            return leading_axis(append(of_nodes * weights, of_origin), batch_ndim)

        of_growth, of_f = self.at_origin
        terms = weighted(1, 0) * place.log_speciation + weighted(1, of_growth) * place.log_growth
        terms += weighted(-2, of_f) * place.log_f
        if self.condition == "tips":
            # Where nothing can split, G is 0 and the nodes' own terms make the tree impossible.
            log_g = pt.switch(is_log_zero(place.log_g), 0.0, place.log_g)
            terms += weighted(0, 1) * (self.founders - n_species) * log_g
        value = terms.sum(axis=0)
        value += scheme._log_missing(timeline, ages)
        return timeline.log_probability(value + self.log_constant(n_tips, n_species))

    def below_origin(self, ages: Ages) -> Ages:
        """The ages of the nodes that the process gave rise to."""
        return ages[..., :-1] if self.start == "crown" else ages

    def log_constant(
        self, n_tips: Any, n_species: Any, log: Callable = pt.log, gammaln: Callable = pt.gammaln
    ) -> Any:
        """The terms that depend on nothing but these two numbers."""
        value = -log(n_species - 1) if (self.condition, self.start) == ("tips", "crown") else 0.0
        if self.of == "ages":
            value += gammaln(n_tips)
        elif self.of == "labeled_history":
            value += (n_tips - 1) * math.log(2) - gammaln(n_tips + 1)
        return value

    def can_start(self, oldest_node: Any, origin_age: TensorVariable) -> TensorVariable:
        """Whether a process with this origin can give a tree with that oldest node."""
        return (
            pt.eq(origin_age, oldest_node) if self.start == "crown" else origin_age >= oldest_node
        )

    def given(self, inputs: Inputs, value: Callable[[TensorVariable], Any]) -> dict[str, Any]:
        """The probability of uniform sampling is a parameter like any other, and may differ."""
        given, scheme = super().given(inputs, value), scheme_of(inputs)
        if isinstance(scheme, CladeSampling):
            ages, missing = map(value, scheme._tensors)
            if isinstance(ages, np.ndarray) and isinstance(missing, np.ndarray) and ages.ndim == 1:
                order = np.lexsort([missing, ages]) if missing.ndim == 1 else np.argsort(ages)
                ages, missing = ages[order], missing[..., order]
            return given | {"sampling": "by clade", "clade ages": ages, "missing species": missing}
        if self.condition == "tips":
            return given | {"sampling": "uniform or diversified"}
        if scheme._tensors:
            return given | {"sampling": "diversified", "number of species": value(*scheme._tensors)}
        return given | {"sampling": "uniform"}

    @staticmethod
    def prior_scales(tree: Any, origin_age: float, sampling: Any) -> tuple[float, None]:
        if not isinstance(sampling, Scheme):
            return tree.n_tips / sampling, None
        sampling._check_tree(tree.n_tips, origin_age)
        sampling._check_ages(tree)
        return sampling._count_species(tree.n_tips), None

    def tables(self, process: Process, tree: Any, ends: NDArray | None) -> dict[str, NDArray]:
        """Under tempering a smooth rate has none: that density holds the nodes."""
        if ends is None and not Steps.of(process, with_fossils=False):
            return {}
        return {"values": tree.ages, "loop": tree_table(self, process.scheme, tree.ages, ends)}

    def from_tables(self, inputs: Inputs, tables: Mapping[str, TensorVariable]) -> TensorVariable:
        if steps := inputs.steps:
            return LivingLoop.from_table(tables["loop"], inputs.origin_age, steps)
        return SmoothLoop.from_timeline(tables["loop"], inputs.origin_age, inputs.timeline)

    def term_labels(self, n_tips: int, uniform: bool) -> list[str]:
        founders = ["founder"] * self.founders * (self.condition != "tips")
        return ["node"] * (n_tips - self.founders) + founders if uniform else []

    def terms(self, drawn: "ProcessDraws") -> NDArray:
        """Each node's age is a draw with density F'/F².

        Each founder adds one that exceeds the origin, with probability 1/F(T), and given nothing
        its survival too. Given the tips, only the nodes count.
        """
        timeline = drawn.timeline()
        [terms] = at_ages(timeline, self.below_origin(drawn.tree().ages), _of_node)
        log_g, log_f, log_single = at_ages(timeline, drawn.origin_ages[:, None], _of_origin)
        if self.condition == "tips":
            return terms - log_g
        of_founder = log_single if self.condition == "none" else -log_f
        return np.hstack([terms, *[of_founder] * self.founders])

    def independent_nodes(self, drawn: "ProcessDraws") -> NDArray:
        if isinstance(drawn.process.sampling, Scheme):
            raise UnsupportedError(
                "A node cannot be left out under diversified or clade sampling: which nodes the "
                "tree has, and where its missing species lie, then depend on the nodes' own ages."
            )
        return self.below_origin(drawn.tree().ages)

    def lineages(self, drawn: "ProcessDraws") -> list[FossilTree]:
        if isinstance(drawn.process.sampling, Scheme):
            raise UnsupportedError(
                "Past diversity needs uniform sampling, under which every living species has the "
                "same chance of being in the tree. With diversified or clade sampling, whether a "
                "species is missing depends on its place in the tree, so the unseen species do not "
                "arise independently."
            )
        return [FossilTree(drawn.tree().ages)]

    def node_ages(self, tree: DatedTree) -> NDArray:
        return tree.ages


def as_tree(tree: Any) -> DatedTree:
    """The tree itself, or an error that says how to get one."""
    if isinstance(tree, FossilTree):
        raise TypeError(
            "This takes a tree of living species, not a FossilTree. A tree with fossils is "
            "observed by bd.ReconstructedTree(name, process, observed=tree), one at a time."
        )
    if not isinstance(tree, DatedTree):
        raise TypeError(
            f"Expected a DatedTree, not a {type(tree).__name__}. Get one from a file, Newick text "
            "or an ete tree with bd.read_tree(source), or from node ages with bd.DatedTree(ages)."
        )
    return tree


def scheme_of(inputs: Inputs) -> Scheme:
    named = (kind(*inputs.further[x]) for x, kind in SCHEMES.items() if x in inputs.further)
    return next(named, Scheme())


def _ages_for_loop(inputs: Inputs, values: TensorVariable) -> NDArray | None:
    """The node ages, if they and the scheme are known and the loop covers them."""
    ages, scheme, steps = known_value(values), scheme_of(inputs), inputs.steps
    if ages is None or any(known_value(x) is None for x in scheme._tensors):
        return None
    if (
        ages.ndim > 1
        or inputs.origin_age.ndim
        or (steps and not steps.is_single)
        or scheme._is_batch
    ):
        return None
    sizes = inputs.further.get("n_tips", ())
    if not all(is_known_to_be(x, (length(values) or 0) + 1) for x in sizes):
        return None
    if not (len(ages) and ages[0] >= 0 and np.all(ages[1:] >= ages[:-1])):
        return None
    youngest_origin = known_value(inputs.origin_age) or ages[-1]
    return None if any(x > youngest_origin for x, _ in scheme._missing_terms(ages)[0]) else ages


def _check_data(ages: SharedVariable) -> None:
    NOT_NEGATIVE.check(ages.get_value(), f"The ages in {ages.name!r}")
    if np.any(np.diff(ages.get_value()) < 0):
        raise ValueError(f"The ages in {ages.name!r} must ascend, as tree.ages do.")


def _of_node(place: Place) -> list[TensorVariable]:
    return [place.log_speciation + place.log_single]


def _of_origin(place: Place) -> list[TensorVariable]:
    return [place.log_g, place.log_f, place.log_single]
