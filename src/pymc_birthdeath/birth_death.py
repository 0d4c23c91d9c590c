"""The birth-death process as users see it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from .likelihood.term import tree_log_density
from .process import counts, node_ages
from .process.clades import CladeShift
from .process.conditions import USUAL, Condition, CountCondition, Of, Start, count_founders
from .process.core import ARGUMENTS, NO_RATE, Process
from .process.events import MassExtinctions
from .process.logspace import is_log_zero
from .process.parameters import (
    COUNT,
    LEVEL,
    NOT_NEGATIVE,
    POSITIVE,
    REAL,
    Parameter,
    as_parameter,
    check_option,
    describe,
    is_known_to_be,
    known_value,
)
from .process.rates import Rate, RateLike
from .process.sampling import Scheme
from .process.timeline import Place, Timeline
from .trees.fossil_tree import Tree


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
        The probability r that such a sample ends its lineage: 0 for fossils, 1 for most epidemics.
    resolution : int
        For rates that change smoothly: integrate over this many times the usual number of steps.
        `check_accuracy` says whether that is needed.

    Examples
    --------
    >>> process = bd.BirthDeath(speciation=1.0, extinction=0.6)
    >>> print(process.survival_probability(2.0).eval().round(4))
    0.5476
    """

    speciation: Rate
    extinction: Rate
    mass_extinctions: MassExtinctions | None
    sampling: Any
    resolution: int

    # The pickles of the first release lack these.
    fossilization: Rate = NO_RATE
    removal: Rate = NO_RATE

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
        others = mass_extinctions, sampling, resolution, fossilization, removal
        self._hold(Process(speciation, extinction, *others))

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self).pop("_process", None)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        events = f", mass_extinctions={self.mass_extinctions}" if self.mass_extinctions else ""
        sampling = self.sampling if isinstance(self.sampling, Scheme) else describe(self.sampling)
        rates = ", ".join(f"{name}={rate}" for name, rate in self._process.rates.items())
        return f"BirthDeath({rates}{events}, sampling={sampling})"

    def log_density(
        self,
        tree: Tree,
        *,
        start: Start = "crown",
        condition: Condition = USUAL,
        of: Of = "ages",
        batch: bool = False,
        clades: Mapping[str, CladeShift] | None = None,
    ) -> TensorVariable:
        r"""The log density of a tree, summed over every node.

        With origin T, k founding lineages, n tips, and :math:`C = \prod λ e^R / F^2` over the
        n - k nodes below the origin, the density of the oriented tree is:

        ============== ==========================================================
        ``"none"``     :math:`C\, (e^{R(T)} / F(T)^2)^k`
        ``"survival"`` :math:`C / F(T)^k`
        ``"tips"``     :math:`C / G(T)^{n-k}`, from the crown divided by n - 1
        ============== ==========================================================

        With fossils, the manual's page on them has the density. For a `Cladogram` it is integrated
        over the ages, and is that of the labelled history unless they are all exact.

        Parameters
        ----------
        tree : DatedTree, FossilTree or Cladogram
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
        clades : dict, optional
            A `CladeShift` by name for each clade that has a process of its own. This process is
            then the backbone's, and the condition is about the backbone.

        Examples
        --------
        >>> tree = bd.DatedTree([3.0])
        >>> print(bd.BirthDeath(0.3, 0.1).log_density(tree).eval().round(4))
        -1.6069
        """
        options = {"start": start, "condition": condition, "of": of, "clades": clades}
        return tree_log_density(self._process, tree, batch, **options)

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
        timeline = self._process.timeline(oldest)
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

    @cached_property
    def _process(self) -> Process:
        """Build the process again, after unpickling or once an attribute has been set."""
        return self._hold(Process(**{name: getattr(self, name) for name in ARGUMENTS}))

    def _hold(self, process: Process) -> Process:
        vars(self).update(process.arguments, _process=process)
        process.holder = self
        return process

    def _up_to(self, origin_age: Parameter) -> tuple[Timeline, TensorVariable]:
        origin = as_parameter(origin_age, "origin_age", POSITIVE)
        return self._process.timeline(origin), origin

    def _at(self, age: Parameter, name: str = "age") -> Place:
        ages = as_parameter(age, name, NOT_NEGATIVE)
        return self._process.timeline(ages).at(ages)


def holder_of(process: Process) -> BirthDeath:
    """The user's own object for a process, or else a new one."""
    if process.holder is None:
        BirthDeath.__new__(BirthDeath)._hold(process)
    return process.holder


def _checked(place: Place, value: TensorVariable) -> TensorVariable:
    return place.timeline.where_valid(value, np.nan)


def _rate_at(rate: Rate, age: Parameter) -> TensorVariable:
    ages = as_parameter(age, "age", NOT_NEGATIVE)
    known = known_value(ages)
    if known is not None:
        rate._check_span(float(known.max(initial=0.0)))
    return rate._at(ages[..., None])[..., 0] + pt.zeros_like(ages)
