"""The distribution of a whole tree's node ages."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import maybe_resize
from pymc.logprob.abstract import _logprob
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from ..compat import draw_with
from ..limits import MOST_TIPS
from ..process import node_ages
from ..process.birth_death import BirthDeath, as_process
from ..process.conditions import Condition, Of, Start
from ..process.origin import as_tree, with_fossils
from ..process.parameters import (
    NOT_NEGATIVE,
    Domain,
    Parameter,
    as_parameter,
    is_known_to_be,
    known_value,
)
from ..process.sampling import Scheme
from ..process.shapes import length
from ..process.stepwise import op as stepwise
from ..process.timeline import Timeline
from ..process.tree_density import TreeDensity
from ..trees import DatedTree, FossilTree
from .base import (
    Parts,
    ProcessVariable,
    broadcast_observed,
    checked_parts,
    in_double_precision,
    is_meant,
    lowered,
    origin_from,
    split,
    steps_signature,
)
from .fossil_tree import FossilTreeVariable, ObservedFossils
from .repeats import AGES, SIZE, check_repeats

_TIPS = Domain(
    f"a whole number, 2 or more and at most {MOST_TIPS:,}",
    lambda x: (x >= 2) & (x <= MOST_TIPS) & (x % 1 <= 0),
)


@dataclass(frozen=True)
class TreeOptions:
    density: TreeDensity
    scheme: type[Scheme]
    steps_signature: str


class TreeVariable(ProcessVariable):
    name = "ReconstructedTree"
    extended_signature = f"[rng],[size],{Timeline.SIGNATURE},(),()->[rng],(n)"
    _print_name = ("ReconstructedTree", "\\operatorname{ReconstructedTree}")

    @classmethod
    def signature_for(cls, options: TreeOptions) -> str:
        further = options.scheme._signature + options.steps_signature
        return cls.extended_signature.replace("->", f"{further}->")

    def support_shape(self, parts: Parts) -> tuple[TensorVariable, ...]:
        return (parts.n_tips.astype("int64") - 1,)

    @classmethod
    def draw(
        cls, rng: Variable, size: TensorVariable, options: TreeOptions, *parameters: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        # Sorted uniform numbers are the running sums of exponential ones, over their total. The
        # splits that diversified sampling leaves out all fall into the first of them.
        means = _mean_gaps(size, options, parameters)
        rng, gaps = draw_with(pt.random.gamma, means, scale=1.0, rng=rng)
        return rng, _ages_from_gaps(gaps, options, parameters)


TREE_VARIABLES = TreeVariable, FossilTreeVariable


def _mean_gaps(size: TensorVariable, options: TreeOptions, parameters: Any) -> TensorVariable:
    n_tips, scheme = split(parameters).n_tips, split(parameters).scheme_tensors
    skipped = options.scheme(*scheme)._n_ranked(n_tips) - n_tips + pt.zeros(tuple(size))
    first = pt.eq(pt.arange(n_tips.astype("int64") - options.density.founders + 1), 0)
    return 1 + pt.shape_padright(first, skipped.ndim) * skipped


def _ages_from_gaps(gaps: TensorVariable, options: TreeOptions, parameters: Any) -> TensorVariable:
    timeline, origin, _ = split(parameters)
    sums = pt.cumsum(gaps, axis=0)
    ages = node_ages.quantile(timeline, sums[:-1] / sums[-1], origin)
    if options.density.start == "crown":
        ages = pt.concatenate([ages, (origin + pt.zeros_like(sums[-1]))[None]])
    return pt.moveaxis(ages, 0, -1)


@_logprob.register(TreeVariable)
def _logp(
    op: TreeVariable, values: Any, rng: Variable, size: TensorVariable, *parameters: Any, **_: Any
) -> TensorVariable:
    [ages] = values
    parts, density = checked_parts(parameters), op.options.density
    if isinstance(ages, SharedVariable) and ages.name:
        _check_data(ages)
    arguments = op.options.scheme(*parts.scheme_tensors), ages, parts.origin_age
    if ages.ndim == 1 and is_known_to_be(parts.n_tips, (length(ages) or 0) + 1):
        value = stepwise.log_density(density, *arguments, parts.steps)
        if value is not None:
            return maybe_resize(value, size)
    value = density.log(parts.timeline, *arguments)
    possible = (
        pt.eq(ages.shape[-1] + 1, parts.n_tips)
        & (ages[..., 0] >= 0)
        & (ages[..., 1:] >= ages[..., :-1]).all(axis=-1)
        & density.can_start(ages[..., -1], parts.origin_age)
    )
    return maybe_resize(pt.switch(possible, value, -np.inf), size)


@_support_point.register(TreeVariable)
def _typical_tree(
    op: TreeVariable, rv: TensorVariable, rng: Variable, size: TensorVariable, *parameters: Any
) -> TensorVariable:
    return _ages_from_gaps(_mean_gaps(size, op.options, parameters), op.options, parameters)


class ReconstructedTree(Continuous):
    r"""The node ages of a tree, under a birth-death process.

    Its value is the vector of all n - 1 ages, ascending, and its log density is that of
    `BirthDeath.log_density`. Predictive draws have a fixed length, so they are drawn *given the
    number of tips* and the origin, whatever the `condition`. `TipCount` predicts the number.

    For a `FossilTree`, the ages of the fossil tips and then of the sampled ancestors follow those
    of the branchings. PyMC cannot draw such a tree; `predictive_check` and `simulate` do.

    Parameters
    ----------
    name : str
    process : BirthDeath
    start : {"crown", "stem"}
    condition : {"survival", "tips", "none", "sampled", "living"}
    of : {"ages", "oriented_tree", "labeled_history"}
        As in `BirthDeath.log_density`.
    observed : DatedTree or FossilTree, optional
        Or, without fossils, a list of trees with equally many tips, which make a batch axis, or
        `pm.Data` that holds ascending ages.
    origin_age : scalar, optional
        The crown or stem age, where no observed tree gives it. A stem age may be a PyMC variable.
    n_tips : int, optional
        Only without `observed`, for prior predictive draws.
    compress : bool
        Sum over a few weighted ages in place of every node. With fixed event ages, the cost then
        does not grow with the tree. `check_accuracy` measures the difference.
    batch : bool
        Say that one clade is meant to count more than once, as for each of a batch of processes.

    Examples
    --------
    >>> tree = bd.example_tree("anoles")
    >>> with pm.Model():
    ...     process = bd.BirthDeath(speciation=pm.LogNormal("speciation", -1, 1))
    ...     ages = bd.ReconstructedTree("tree", process, observed=tree)
    """

    rv_type = TreeVariable
    rv_op = TreeVariable.rv_op

    def __new__(
        cls,
        name: str,
        process: BirthDeath,
        *,
        start: Start = "crown",
        observed: Any = None,
        origin_age: Parameter | None = None,
        n_tips: Parameter | None = None,
        batch: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        trees = observed if isinstance(observed, list | tuple) else [observed]
        if observed is not None and n_tips is not None:
            raise ValueError("An observed tree gives n_tips itself. Leave n_tips out.")
        leaves_fossils = isinstance(observed, DatedTree) and as_process(process)._has_fossils
        if isinstance(observed, FossilTree) or leaves_fossils:
            tree = with_fossils(observed)
            kwargs.update(start=start, observed=tree._all_ages, origin_age=origin_age)
            with in_double_precision():
                variable = ObservedFossils(name, process, tree, **kwargs)
        else:
            if observed is not None:
                observed, origin_age, n_tips = _observation(
                    observed, process, start, origin_age, is_meant(batch, kwargs)
                )
            kwargs.update(start=start, observed=observed, origin_age=origin_age, n_tips=n_tips)
            with in_double_precision():
                variable = super().__new__(cls, name, process, **kwargs)
        if isinstance(trees[0], DatedTree | FossilTree) and not batch:
            check_repeats(
                variable, trees, {AGES} if kwargs.get("condition") == "tips" else {AGES, SIZE}
            )
        return variable

    @classmethod
    def dist(
        cls,
        process: BirthDeath,
        *,
        n_tips: Parameter | None = None,
        origin_age: Parameter | None = None,
        start: Start = "crown",
        condition: Condition = "survival",
        of: Of = "ages",
        compress: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model, for `pm.draw` and `pm.logp`.

        Examples
        --------
        >>> ages = bd.ReconstructedTree.dist(bd.BirthDeath(0.3, 0.1), n_tips=5, origin_age=10)
        >>> pm.draw(ages, random_seed=1).shape
        (4,)
        """
        density = TreeDensity(start, condition, of, bool(compress))
        if as_process(process)._has_fossils:
            raise ValueError(
                "A process that leaves fossils needs one observed FossilTree, in a model. Outside "
                "one, process.log_density scores such a tree, and bd.simulate makes them."
            )
        if n_tips is None:
            raise ValueError("Give observed=tree, or n_tips and origin_age.")
        number = as_parameter(n_tips, "n_tips", _TIPS)
        if number.ndim:
            raise ValueError("n_tips must be one number: the trees of a batch are equally large.")
        known = known_value(number)
        parameters = lowered(process, origin_age, None if known is None else int(known), condition)
        scheme, steps = process._scheme, process._steps or ()
        parameters += [number, *scheme._tensors, *steps]
        options = TreeOptions(density, type(scheme), steps_signature(steps))
        return super().dist(parameters, options=options, **kwargs)


def _check_data(ages: SharedVariable) -> None:
    NOT_NEGATIVE.check(ages.get_value(), f"The ages in {ages.name!r}")
    if np.any(np.diff(ages.get_value()) < 0):
        raise ValueError(f"The ages in {ages.name!r} must ascend, as tree.ages do.")


def _observation(
    observed: Any, process: BirthDeath, start: Start, origin_age: Parameter | None, batch: bool
) -> tuple[Any, Parameter, Parameter]:
    """The observed ages with their batch shape, the origin age and the number of tips."""
    if isinstance(observed, SharedVariable):
        _check_data(observed)
        if start == "crown" and origin_age is None:
            origin_age = observed[..., -1]
        return observed, origin_age, observed.shape[-1] + 1

    several = isinstance(observed, list | tuple)
    trees: list[DatedTree] = [as_tree(tree) for tree in (observed if several else [observed])]
    sizes = sorted({tree.n_tips for tree in trees})
    if len(sizes) != 1:
        raise ValueError(
            f"The trees of one ReconstructedTree must have equally many tips, not {sizes}. Give "
            "each tree a ReconstructedTree of its own; they can share a process or its parameters."
        )
    origin_age = origin_from(trees, start, origin_age)
    ages = np.array([tree.ages for tree in trees]) if several else trees[0].ages
    ages = broadcast_observed(ages, process, origin_age, batch or several, core_ndim=1)
    for tree in trees:
        process._scheme._check_ages(tree)
    return ages, origin_age, sizes[0]
