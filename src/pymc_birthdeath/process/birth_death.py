"""The birth-death process as users see it."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias, get_args

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from ..limits import within_limit
from ..trees import FossilTree
from ..trees.fossil_tree import Tree, fossil_counts
from . import counts, node_ages
from .conditions import USUAL, Condition, CountCondition, Of, Start, count_founders
from .events import MassExtinctions
from .fossil_checks import refuse_impossible, warn_of_doubts
from .fossil_density import FossilDensity
from .fossil_timeline import FossilTimeline
from .grid import fitted_cuts
from .logspace import is_log_zero
from .lowering import lower, lower_with_fossils
from .origin import (
    any_tree,
    origin_of,
    warn_of_batch,
    warn_of_older_events,
    warn_of_older_priors,
    with_fossils,
)
from .parameters import (
    COUNT,
    LEVEL,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    REAL,
    Parameter,
    as_parameter,
    check_option,
    current_shape,
    describe,
    is_known_to_be,
    is_random,
    known_value,
    present_value,
    whole_number,
)
from .plain import RATE_NAMES, arguments_from, plain_process
from .rates import Constant, Rate, RateLike, as_probability, as_rate
from .recorded import Recipe, Recorded, record_of
from .sampling import NO_FOSSILS, Scheme
from .stepwise import fossil_op
from .stepwise import op as stepwise
from .stepwise.fossil_op import FossilSteps
from .stepwise.fossil_panels import fossil_log_density
from .timeline import Place, Timeline
from .tree_density import TreeDensity

Density: TypeAlias = TreeDensity | FossilDensity

_NONE = Constant(0, "rate")


class BirthDeath:
    r"""A birth-death process whose rates depend on time and are the same for all lineages.

    Time is age before the present. With speciation rate λ, extinction rate μ, sampling
    probability ρ, and mass extinctions at ages :math:`m_k` with survival :math:`s_k`, every
    quantity follows from

    .. math::

        R(a) &= \ln ρ + \int_0^a (λ - μ) + \sum_{m_k < a} \ln s_k, \\
        F(a) &= 1 + \int_0^a λ e^R, \qquad G = 1 - 1/F.

    Wherever a number is taken, so is a PyMC variable, and every method returns a PyTensor tensor.
    Arrays in place of scalars make a batch of processes, which broadcasts against a method's
    arguments as in NumPy. Where a variable is out of range, log densities are ``-inf`` and other
    quantities NaN.

    Parameters
    ----------
    speciation, extinction : scalar, rate or callable
        Rates per lineage and unit of the tree's time: a constant, a rate such as `Piecewise`, or
        a function from a tensor of ages to rates.
    mass_extinctions : MassExtinctions, optional
    sampling : scalar, DiversifiedSampling or CladeSampling
        The probability that a living species is in the tree, or another sampling scheme. With
        fossils it must be a probability, and 0 says that nobody has looked for living species.
    fossilization : scalar, rate or callable
        The rate ψ at which a lineage leaves a fossil that is in the tree. `log_density` takes the
        fossils into account. The other methods, `TipCount` and `NodeAge` are about the living tips.
    removal : scalar, rate or callable
        The probability r that such a find ends its lineage: 0 for fossils, 1 for most epidemics.
    resolution : int
        For rates that change smoothly: integrate over this many times the usual number of steps.
        `check_accuracy` says whether that is needed.

    Examples
    --------
    >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
    >>> print(process.survival_probability(2.0).eval().round(4))
    0.5476
    """

    _original: "BirthDeath | None" = None

    # The pickles of the first release lack these.
    fossilization: Rate = _NONE
    removal: Rate = _NONE

    def __init__(
        self,
        speciation: RateLike | Rate,
        extinction: RateLike | Rate = 0,
        *,
        mass_extinctions: MassExtinctions | None = None,
        sampling: Parameter | Scheme = 1,
        resolution: int = 1,
        fossilization: RateLike | Rate = 0,
        removal: RateLike | Rate = 0,
    ) -> None:
        if not isinstance(mass_extinctions, MassExtinctions | None):
            raise TypeError(
                "mass_extinctions must be a bd.MassExtinctions(ages, survival), "
                f"not {mass_extinctions!r}."
            )
        self.speciation = as_rate(speciation, "speciation")
        self.extinction = as_rate(extinction, "extinction")
        self.fossilization = as_rate(fossilization, "fossilization")
        self.removal = as_probability(removal, "removal")
        self.mass_extinctions = mass_extinctions
        self.sampling: Any = sampling
        if not isinstance(sampling, Scheme):
            chances = LEVEL if self._has_fossils else PROBABILITY
            self.sampling = as_parameter(sampling, "sampling", chances)
        elif self._has_fossils:
            raise ValueError(NO_FOSSILS)
        if mass_extinctions is not None:
            mass_extinctions._check_survival(self._has_fossils)
        self.resolution = whole_number(within_limit(resolution, "resolution"), "resolution", 1)

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments

    def __repr__(self) -> str:
        events = f", mass_extinctions={self.mass_extinctions}" if self.mass_extinctions else ""
        sampling = self.sampling if isinstance(self.sampling, Scheme) else describe(self.sampling)
        rates = ", ".join(f"{name}={getattr(self, name)}" for name in self._rate_names)
        return f"BirthDeath({rates}{events}, sampling={sampling})"

    def log_density(
        self,
        tree: Tree,
        *,
        start: Start = "crown",
        condition: Condition = USUAL,
        of: Of = "ages",
        batch: bool = False,
    ) -> TensorVariable:
        r"""The log density of a tree, summed over every node.

        With origin T, k founding lineages, n tips, and :math:`C = \prod λ e^R / F^2` over the
        n - k nodes below the origin, the density of the oriented tree is:

        ============== ==========================================================
        ``"none"``     :math:`C\, (e^{R(T)} / F(T)^2)^k`
        ``"survival"`` :math:`C / F(T)^k`
        ``"tips"``     :math:`C / G(T)^{n-k}`, from the crown divided by n - 1
        ============== ==========================================================

        With fossils, the manual's page on them has the density.

        Parameters
        ----------
        tree : DatedTree or FossilTree
        start : {"crown", "stem"}
            Two lineages at the crown age, or one at the stem age.
        condition : {"survival", "tips", "none", "sampled", "living"}
            Given that every founding lineage has living descendants in the tree, given the number
            of tips, or given nothing. With fossils, "tips" is refused, and the default is
            "sampled": every founding lineage has left a sample, living or not. "living" adds that
            one at least is living. Without fossils, those two are the same as "survival".
        of : {"ages", "oriented_tree", "labeled_history"}
            The oriented tree's density is multiplied by (n - 1)! for the ages, and by
            :math:`2^{n-1} / n!` for the labelled history.
        batch : bool
            Say that a batch of processes is meant, as for a mixture. In a model it is otherwise
            taken for a slip, since a potential would count the tree once for each.

        Examples
        --------
        >>> tree = bd.DatedTree([3.0])
        >>> print(bd.BirthDeath(0.3, 0.1).log_density(tree).eval().round(4))
        -1.6069
        """
        tree = any_tree(tree)
        origin = pt.constant(np.float64(origin_of(tree, start)))
        density: Density
        if isinstance(tree, FossilTree) or self._has_fossils:
            tree = with_fossils(tree)
            density = FossilDensity(start, condition, of, False, fossil_counts(tree))
            self._check_fossils(tree, density, origin, is_random(self._recipe.tensors))
            value = fossil_op.log_density(density, tree, origin, self._fossil_steps)
            if value is None:
                timeline = self._fossil_timeline(origin)
                value = fossil_log_density(density, tree, origin, timeline, self._suits_panels)
        else:
            density = TreeDensity(start, condition, of)
            self._check_against(tree.n_tips, origin)
            self._scheme._check_ages(tree)
            arguments = self._scheme, pt.constant(tree.ages), origin
            value = stepwise.log_density(density, *arguments, self._steps)
            if value is None:
                value = density.log(self._timeline(origin), *arguments)
        if value.ndim and not batch and is_random([value]):
            warn_of_batch(current_shape(self._timeline(origin).batch_zeros))
        return self._recorded(value, origin, (tree, density))

    def speciation_rate(self, age: Parameter) -> TensorVariable:
        """The speciation rate at an age.

        Examples
        --------
        >>> process = bd.BirthDeath(bd.Piecewise([0.2, 0.1], shift_ages=[30]))
        >>> print(process.speciation_rate([10, 50]).eval())
        [0.2 0.1]
        """
        return _rate_at(self.speciation, age)

    def extinction_rate(self, age: Parameter) -> TensorVariable:
        """The extinction rate at an age, mass extinctions apart.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.extinction_rate(10).eval())
        0.6
        """
        return _rate_at(self.extinction, age)

    def survival_probability(self, age: Parameter, *, lineages: Parameter = 1) -> TensorVariable:
        """The probability that any of the lineages alive at an age has sampled descendants.

        For one lineage it is :math:`S = e^R / F`, and for n it is :math:`1 - (1 - S)^n`.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.survival_probability(2.0, lineages=2).eval().round(4))
        0.7954
        """
        place = self._at(age)
        number = as_parameter(lineages, "lineages", COUNT)
        if is_known_to_be(number, 1):
            return _checked(place, pt.exp(place.log_survival))
        return _checked(place, -pt.expm1(number * place.log_extinction))

    def extinction_probability(self, age: Parameter, *, lineages: Parameter = 1) -> TensorVariable:
        """The probability :math:`(1 - S)^n` that n lineages leave no sampled descendants.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.extinction_probability(2.0).eval().round(4))
        0.4524
        """
        place = self._at(age)
        number = as_parameter(lineages, "lineages", COUNT)
        return _checked(place, pt.exp(number * place.log_extinction))

    def tip_count_probability(
        self,
        n_tips: Parameter,
        origin_age: Parameter,
        *,
        start: Start = "crown",
        condition: CountCondition = "survival",
    ) -> TensorVariable:
        """The probability of exactly `n_tips` sampled species. `TipCount` has its logarithm.

        Given survival it is :math:`G^{n-1} / F` from the stem and :math:`(n - 1) G^{n-2} / F^2`
        from the crown. With ``condition="none"`` either founding lineage may die out, or both.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.tip_count_probability(4, origin_age=2.0).eval().round(4))
        0.1033
        """
        origin = self._at(origin_age, "origin_age")
        number = as_parameter(n_tips, "n_tips", COUNT)
        value = counts.log_count_probability(origin, number, count_founders(start), condition)
        return _checked(origin, pt.exp(value))

    def expected_tips(
        self,
        origin_age: Parameter,
        *,
        start: Start = "crown",
        condition: CountCondition = "survival",
    ) -> TensorVariable:
        """The expected number of sampled species.

        For each founding lineage it is F given survival, and :math:`e^R` otherwise.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.expected_tips(2.0).eval().round(4))
        8.1277
        """
        check_option(condition, "condition", get_args(CountCondition))
        return self.expected_lineages(0.0, origin_age, start=start, condition=condition)

    def expected_lineages(
        self,
        age: Parameter,
        origin_age: Parameter,
        *,
        start: Start = "crown",
        condition: Condition = "survival",
        n_tips: Parameter | None = None,
    ) -> TensorVariable:
        """The expected number of lineages of the reconstructed tree at an age; 0 before its origin.

        With k founding lineages at origin T it is :math:`k F(T) / F(a)` given survival,
        :math:`k e^{R(T)} / F(a)` given nothing, and :math:`n - (n - k) G(a) / G(T)` given
        ``condition="tips"`` and `n_tips`.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.expected_lineages(1.0, origin_age=2.0).eval().round(4))
        3.6454
        """
        founders = count_founders(start)
        check_option(condition, "condition", ["survival", "tips", "none"])
        if (condition == "tips") != (n_tips is not None):
            raise ValueError("Give n_tips with condition='tips', and only then.")
        number = None if n_tips is None else as_parameter(n_tips, "n_tips", COUNT)
        ages = as_parameter(age, "age", NOT_NEGATIVE)
        oldest = as_parameter(origin_age, "origin_age", NOT_NEGATIVE)
        timeline = self._timeline(oldest)
        place, origin = timeline.at(pt.minimum(ages, oldest)), timeline.at(oldest)
        value = counts.expected_lineages(place, origin, founders, condition, number)
        return _checked(origin, pt.switch(ages > oldest, 0.0, value))

    def node_age_density(self, age: Parameter, origin_age: Parameter) -> TensorVariable:
        """The density :math:`λ e^R / (F^2 G(T))` of the age of a node below the origin T.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.node_age_density(1.0, origin_age=2.0).eval().round(4))
        0.3981
        """
        timeline, origin = self._up_to(origin_age)
        value = node_ages.log_density(timeline, as_parameter(age, "age", REAL), origin)
        return timeline.where_valid(pt.exp(value), np.nan)

    def node_age_cdf(self, age: Parameter, origin_age: Parameter) -> TensorVariable:
        """The probability :math:`G(a) / G(T)` that a node below the origin T is no older.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.node_age_cdf(1.0, origin_age=2.0).eval().round(4))
        0.7315
        """
        timeline, origin = self._up_to(origin_age)
        value = node_ages.log_cdf(timeline, as_parameter(age, "age", REAL), origin)
        undefined = is_log_zero(timeline.at(origin).log_g)
        return timeline.where_valid(pt.switch(undefined, np.nan, pt.exp(value)), np.nan)

    def node_age_quantile(self, level: Parameter, origin_age: Parameter) -> TensorVariable:
        """The age a at which `node_age_cdf`, :math:`G(a) / G(T)`, reaches the level.

        Examples
        --------
        >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
        >>> print(process.node_age_quantile(0.5, origin_age=2.0).eval().round(4))
        0.5418
        """
        timeline, origin = self._up_to(origin_age)
        value = node_ages.quantile(timeline, as_parameter(level, "level", LEVEL), origin)
        return timeline.where_valid(value, np.nan)

    @property
    def _scheme(self) -> Scheme:
        return self.sampling if isinstance(self.sampling, Scheme) else Scheme()

    @property
    def _gradual(self) -> bool:
        events = self.mass_extinctions
        spread = events is not None and events._timing.duration is not None
        return spread or any(rate._gradual for rate in self._rates)

    @property
    def _has_functions(self) -> bool:
        return any(rate._functions for rate in self._rates)

    @cached_property
    def _has_fossils(self) -> bool:
        finds = self.fossilization
        return not (isinstance(finds, Constant) and is_known_to_be(finds.value, 0))

    @property
    def _rate_names(self) -> tuple[str, ...]:
        """Those of its rates, and with fossils that of the removal, which is held as one."""
        return RATE_NAMES if self._has_fossils else RATE_NAMES[:2]

    @property
    def _rates(self) -> list[Rate]:
        return [getattr(self, name) for name in self._rate_names]

    @property
    def _arguments(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    def _with(self, **changes: Any) -> "BirthDeath":
        """A variation, which keeps the cuts of this process's grid."""
        arguments = self._arguments | changes
        changed = BirthDeath(**{k: x for k, x in arguments.items() if k != "resolution"})
        changed.resolution = arguments["resolution"]  # The check of accuracy may pass the limit.
        changed._original = self
        return changed

    def _abrupt(self) -> "BirthDeath":
        """The same process without durations."""
        events = self.mass_extinctions
        rates = {name: getattr(self, name)._abrupt() for name in self._rate_names}
        return self._with(**rates, mass_extinctions=events and events._abrupt())

    @property
    def _parts(self) -> tuple[Rate, Rate, MassExtinctions | None, TensorVariable]:
        kept = pt.constant(np.float64(1)) if isinstance(self.sampling, Scheme) else self.sampling
        return self.speciation, self.extinction, self.mass_extinctions, kept

    @property
    def _steps(self) -> stepwise.Steps | None:
        return None if self._has_fossils else stepwise.Steps.of(*self._parts)

    @property
    def _fossil_parts(self) -> tuple[tuple[Rate, ...], MassExtinctions | None, TensorVariable]:
        rates = self.speciation, self.extinction, self.fossilization, self.removal
        return rates, *self._parts[2:]

    @property
    def _fossil_steps(self) -> FossilSteps | None:
        return FossilSteps.of(*self._fossil_parts)

    @property
    def _suits_panels(self) -> bool:
        """Whether it has one removal, and no rate that jumps at an age which NUTS could move."""
        events = self.mass_extinctions
        spread = events._timing.breaks if events and events._timing.duration is not None else []
        fixed = all(present_value(x) is not None for x in spread)
        return fixed and isinstance(self.removal, Constant)

    def _timeline(self, oldest_age: TensorVariable, cuts: Any = None) -> Timeline:
        """That of the living sample, with the cuts that its rates need or with others."""
        if self._has_fossils:
            return self._fossil_timeline(oldest_age, cuts).living
        cuts = self._cuts(oldest_age) if cuts is None else cuts
        timeline = lower(*self._parts, oldest_age, self.resolution, cuts)
        return timeline.requiring(NOT_NEGATIVE.contains(oldest_age))

    def _fossil_timeline(self, oldest_age: TensorVariable, cuts: Any = None) -> FossilTimeline:
        cuts = self._cuts(oldest_age) if cuts is None else cuts
        timeline = lower_with_fossils(*self._fossil_parts, oldest_age, self.resolution, cuts)
        return timeline.requiring(NOT_NEGATIVE.contains(oldest_age))

    @property
    def _probed(self) -> list[tuple[Rate, Rate, MassExtinctions | None]]:
        """The smooth rates, in the pairs that a `Probe` takes."""
        pairs = [self._parts[:3]]
        if self._has_fossils:
            pairs += [(self.fossilization, _NONE, None), (_NONE, self.removal, None)]
        return [x for x in pairs if not (x[0]._stepwise and x[1]._stepwise)]

    def _cuts(self, oldest_age: TensorVariable) -> list[TensorVariable]:
        """Those that the rates need beside the usual grid. They are looked for once."""
        if self._original is not None:
            return self._original._cuts(oldest_age)
        if not self._probed:
            return []
        known = known_value(oldest_age)
        key = oldest_age if known is None else float(known.max(initial=0.0))
        if key not in self._found_cuts:
            found = (fitted_cuts(*x, oldest_age, self.resolution) for x in self._probed)
            self._found_cuts[key] = [vector for cuts in found for vector in cuts]
        return self._found_cuts[key]

    def _new_cuts(self, oldest_age: TensorVariable, in_use: TensorVariable) -> Any:
        """Once data have changed: the ends in use, and what the rate functions now need as well."""
        if not self._has_functions:
            return None
        found = (fitted_cuts(*x, oldest_age, self.resolution, in_use) for x in self._probed)
        return list(dict.fromkeys(vector for cuts in found for vector in cuts))

    @cached_property
    def _found_cuts(self) -> dict[Any, list[TensorVariable]]:
        return {}

    @cached_property
    def _recipe(self) -> Recipe:
        tensors: list[TensorVariable] = []

        def keep(name: str, tensor: Any) -> str:
            tensors.append(pt.as_tensor(tensor))
            return str(len(tensors) - 1)

        return Recipe(self, partial(_from_recipe, plain_process(self, None, keep)), tensors)

    def _recorded(
        self, value: TensorVariable, origin_age: TensorVariable, term: Any = None
    ) -> TensorVariable:
        """The value, by which any copy of its graph leads to its own copy of this process."""
        self._recipe.take_notes()
        return Recorded(self._recipe, term).record(value, origin_age, *self._recipe.tensors)

    def _up_to(self, origin_age: Parameter) -> tuple[Timeline, TensorVariable]:
        origin = as_parameter(origin_age, "origin_age", POSITIVE)
        return self._timeline(origin), origin

    def _at(self, age: Parameter, name: str = "age") -> Place:
        ages = as_parameter(age, name, NOT_NEGATIVE)
        return self._timeline(ages).at(ages)

    def _check_against(self, n_tips: int | None, origin_age: TensorVariable) -> None:
        """Refuse a sampling scheme that does not fit a tree, and warn of events before it."""
        present = present_value(origin_age)
        origin = None if present is None else float(present.max())
        if n_tips is not None:
            given = ((x, present_value(x)) for x in self._scheme._tensors)
            scheme = type(self._scheme)(*(x if value is None else value for x, value in given))
            scheme._check_tree(n_tips, origin)
        if origin is None:
            return
        events = [ages for rate in self._rates for ages in rate._shift_ages]
        if self.mass_extinctions is not None:
            events.append(self.mass_extinctions.ages)
        fixed = [ages.ravel() for ages in map(present_value, events) if ages is not None]
        warn_of_older_events([age for ages in fixed for age in ages], origin)
        for ages in dict.fromkeys(events):
            warn_of_older_priors(ages, origin)

    def _check_fossils(
        self,
        tree: FossilTree,
        density: FossilDensity,
        origin_age: TensorVariable,
        in_model: bool = True,
    ) -> None:
        """`_check_against` for such a tree. Only in a model is an impossible one an error."""
        if isinstance(self.sampling, Scheme):
            raise ValueError(NO_FOSSILS)
        if in_model:
            refuse_impossible(self, tree, density)
        self._check_against(None, origin_age)
        present = present_value(origin_age)
        span = tree._all_ages.max(initial=0.0) if present is None else present.max()
        warn_of_doubts(self, tree, density, float(span))


class TreeTerm(NamedTuple):
    """A tree under a process, as one term of a model's log density."""

    process: BirthDeath
    tree: Tree
    density: Density
    origin_age: TensorVariable


def tree_term_of(variable: Variable) -> TreeTerm | None:
    """What a result of `BirthDeath.log_density` was made from."""
    if (node := record_of(variable)) is None or node.op.term is None:
        return None
    tree, density = node.op.term
    return TreeTerm(node.op.recipe.process(node.inputs[2:]), tree, density, node.inputs[1])


def recheck_term(variable: Variable) -> None:
    """Check the data of a result of `BirthDeath.log_density`, if they have changed."""
    if (node := record_of(variable)) is not None and node.op.term is not None:
        (tree, density), origin = node.op.term, node.inputs[1]
        if isinstance(tree, FossilTree):
            node.op.recheck(node, lambda process: process._check_fossils(tree, density, origin))
        else:
            node.op.recheck(node, lambda process: process._check_against(tree.n_tips, origin))


def _from_recipe(plain: dict[str, Any], tensors: Sequence[TensorVariable]) -> BirthDeath:
    return BirthDeath(**arguments_from(plain, lambda name: tensors[int(name)]))


def as_process(process: Any) -> BirthDeath:
    """The process itself, or a TypeError."""
    if not isinstance(process, BirthDeath):
        raise TypeError(f"process must be a bd.BirthDeath, not {process!r}.")
    return process


def _checked(place: Place, value: TensorVariable) -> TensorVariable:
    return place.timeline.where_valid(value, np.nan)


def _rate_at(rate: Rate, age: Parameter) -> TensorVariable:
    ages = as_parameter(age, "age", NOT_NEGATIVE)
    known = known_value(ages)
    if known is not None:
        rate._check_span(float(known.max(initial=0.0)))
    return rate._at(ages[..., None])[..., 0] + pt.zeros_like(ages)
