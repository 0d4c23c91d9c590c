"""The distribution of a whole tree's node ages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, _support_point
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from .._support.compat import draw_with
from ..birth_death import BirthDeath
from ..likelihood.base import Inputs, Likelihood
from ..likelihood.kinds import likelihood_for
from ..likelihood.living.likelihood import LivingLikelihood
from ..process.clades import CladeShift
from ..process.conditions import USUAL, Condition, Of, Start
from ..process.core import Process, as_process
from ..process.parameters import Parameter
from ..process.sampling import SCHEMES
from ..process.timeline import Timeline
from .base import (
    Groups,
    ProcessVariable,
    in_double_precision,
    is_meant,
    name_inputs,
    parameters_from,
)
from .repeats import AGES, SIZE, check_repeats

_NO_DRAWS = (
    "PyMC cannot draw this {}, since the numbers of its kinds of node vary. Leave the tree out of "
    "var_names. bd.predictive_check predicts such trees, and bd.simulate makes them."
)


@dataclass(frozen=True)
class TreeOptions:
    """The likelihood, and the names and the signature of its further inputs.

    `n_values` is the length of the value, unless the input "n_tips" gives it.
    """

    likelihood: Likelihood
    groups: Groups
    signature: str
    n_values: int | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state if "groups" in state else _from_version_0_1(**state))


class TreeVariable(ProcessVariable):
    name = "ReconstructedTree"
    # PyMC 5 reads the number of axes of a draw from the class, not from the instance.
    extended_signature = f"[rng],[size],{Timeline.SIGNATURE},()->[rng],(n)"
    _print_name = ("ReconstructedTree", "\\operatorname{ReconstructedTree}")

    @property
    def density(self) -> Likelihood:
        return self.options.likelihood

    @classmethod
    def signature_for(cls, options: TreeOptions) -> str:
        return cls.extended_signature.replace("->", f"{options.signature}->")

    def support_shape(self, inputs: Inputs) -> tuple[TensorVariable, ...]:
        if (number := self.options.n_values) is not None:
            return (pt.constant(np.int64(number)),)
        return (inputs.further["n_tips"][0].astype("int64") - 1,)

    @classmethod
    def draw(
        cls, rng: Variable, size: TensorVariable, options: TreeOptions, inputs: Inputs
    ) -> tuple[Variable, TensorVariable]:
        if options.n_values is None:
            return options.likelihood.draw(rng, size, inputs)
        rng, values = draw_with(pt.random.uniform, np.zeros(options.n_values), 1.0, rng=rng)
        reason = _NO_DRAWS.format(options.likelihood.tree_type.__name__)
        return rng, CheckAndRaise(NotImplementedError, reason)(values, (values < 0).any())


@_support_point.register(TreeVariable)
def _typical_tree(
    op: TreeVariable, rv: TensorVariable, rng: Variable, size: TensorVariable, *parameters: Any
) -> TensorVariable:
    return op.density.draw(None, size, name_inputs(parameters, op.groups))[1]


class _Tree(Continuous):
    """The distribution of any kind of tree, from inputs that have been checked."""

    rv_type = TreeVariable
    rv_op = TreeVariable.rv_op

    @classmethod
    def dist(
        cls, process: Process, likelihood: Likelihood, inputs: Inputs, values: Any, **kwargs: Any
    ) -> TensorVariable:
        groups = tuple((name, len(group)) for name, group in inputs.further.items())
        n_values = None if "n_tips" in inputs.further else len(values)
        options = TreeOptions(likelihood, groups, _signature(inputs), n_values)
        parameters = parameters_from(process, inputs, likelihood.condition)
        return super().dist(parameters, options=options, **kwargs)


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
    observed : DatedTree, FossilTree or Cladogram, optional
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
    clades : dict, optional
        As in `BirthDeath.log_density`. PyMC cannot draw such a tree either.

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
        clades: Mapping[str, CladeShift] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if observed is None and not clades:
            kwargs.update(start=start, origin_age=origin_age, n_tips=n_tips)
            with in_double_precision():
                return super().__new__(cls, name, process, **kwargs)
        if n_tips is not None:
            raise ValueError("An observed tree gives n_tips itself. Leave n_tips out.")
        checked, likelihood, observed = likelihood_for(
            as_process(process),
            observed,
            clades,
            start=start,
            condition=kwargs.pop("condition", USUAL),
            of=kwargs.pop("of", "ages"),
            compress=bool(kwargs.pop("compress", True)),
        )
        inputs, values = likelihood.observe(checked, observed, origin_age, is_meant(batch, kwargs))
        with in_double_precision():
            variable = _Tree(name, checked, likelihood, inputs, values, observed=values, **kwargs)
        if not batch:
            parts = {AGES} if likelihood.condition == "tips" else {AGES, SIZE}
            check_repeats(variable, inputs.trees, parts)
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
        likelihood = LivingLikelihood(start, condition, of, bool(compress))
        inputs = likelihood.unobserved(checked := as_process(process), n_tips, origin_age)
        return _Tree.dist(checked, likelihood, inputs, None, **kwargs)


def _signature(inputs: Inputs) -> str:
    """What the further inputs add to a variable's. Only a sampling scheme may have batch axes."""
    parts = []
    for name, group in inputs.further.items():
        axes = ([f"{name}_{k}_{axis}" for axis in range(x.ndim)] for k, x in enumerate(group))
        whole = "".join(f",({','.join(names)})" for names in axes)
        parts.append(SCHEMES[name]._signature if name in SCHEMES else whole)
    return "".join(parts)


def _from_version_0_1(
    density: Likelihood,
    steps_signature: str,
    scheme: Any = None,
    n_ages: int | None = None,
    suits_panels: bool = False,
) -> dict[str, Any]:
    """The options of a pickled model, whose inputs had no names."""
    signatures = {"fossils": ",(e,p),(e,p),(e,p),(e),()"} if scheme is None else {"n_tips": ",()"}
    signatures |= {
        x: kind._signature for x, kind in SCHEMES.items() if scheme and issubclass(scheme, kind)
    }
    signatures |= {"steps": steps_signature} if steps_signature else {}
    signatures |= {"panels": ""} if suits_panels else {}
    groups = tuple((name, signature.count("(")) for name, signature in signatures.items())
    return vars(TreeOptions(density, groups, "".join(signatures.values()), n_ages))
