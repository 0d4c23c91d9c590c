"""Which of the living species are in the tree."""

from abc import ABC
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from ..trees import DatedTree
from .parameters import (
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    Parameter,
    as_parameter,
    as_vector,
    describe,
    is_known_to_be,
    known_value,
)
from .shapes import leading_axis, length
from .timeline import Timeline

NO_FOSSILS = (
    "Diversified and clade sampling cannot be combined with fossils. They say which of the living "
    "species' splits are missing, but a split that is missing for them may still lead to a fossil. "
    "Give sampling as the probability that a living species is in the tree."
)


class Scheme(ABC):  # noqa: B024
    """A way in which species go missing other than at random. This base has none missing.

    Calling a scheme's class with its `_tensors` gives the same scheme.
    """

    _signature: ClassVar[str] = ""
    _tensors: tuple[TensorVariable, ...] = ()

    @property
    def _is_batch(self) -> bool:
        cores = self._signature.split(",")[1:]
        return any(x.ndim > (core != "()") for x, core in zip(self._tensors, cores, strict=True))

    def _numbers(self) -> list[np.ndarray]:
        """The values of `_tensors`, or a ValueError if they are variables or make a batch."""
        values = [known_value(x) for x in self._tensors]
        if self._is_batch or any(value is None for value in values):
            raise ValueError(f"fit needs plain numbers in {self}. Build the model by hand.")
        return [np.asarray(value) for value in values]

    def _count_species(self, n_tips: int) -> float:
        """`_n_species` of a scheme that has `_numbers`."""
        return n_tips + sum(number for _, number in self._missing_terms(np.zeros(n_tips - 1))[0])

    def _missing_terms(self, ages: np.ndarray) -> tuple[list[tuple[float, float]], float]:
        """`_log_missing` of such a scheme: each age with its multiple of ln G, and a constant."""
        return [], 0.0

    def _n_species(self, n_tips: TensorVariable) -> TensorVariable:
        """The number of species that the process produced."""
        return n_tips

    def _n_ranked(self, n_tips: TensorVariable) -> TensorVariable:
        """The number of species among whose splits the tree's are the oldest."""
        return n_tips

    def _log_missing(self, timeline: Timeline, ages: TensorVariable) -> TensorVariable:
        """The log factor for the missing species, given all node ages on the last axis."""
        return pt.constant(np.float64(0))

    def _check_tree(self, n_tips: int, origin_age: float | None) -> None:  # noqa: B027
        """Raise a ValueError if the scheme cannot have given this tree."""

    def _check_ages(self, tree: DatedTree) -> None:  # noqa: B027
        """Refuse a tree whose node ages do not suit the scheme."""


class DiversifiedSampling(Scheme):
    r"""The tree holds the oldest splits of the clade: one species for each genus, say.

    With n tips of m species, the density under complete sampling is multiplied by
    :math:`\binom{m-1}{n-1} G(x_{\min})^{m-n}`, where :math:`x_{\min}` is the youngest node age.
    It then integrates to the probability of m species, and ``condition="tips"`` conditions on m.

    Parameters
    ----------
    n_species : int
        The number of living species in the clade, those in the tree included.

    Examples
    --------
    >>> process = bd.BirthDeath(0.2, 0.1, sampling=bd.DiversifiedSampling(n_species=630))
    """

    _signature = ",()"

    def __init__(self, n_species: Parameter) -> None:
        self.n_species = as_parameter(n_species, "n_species", COUNT)
        self._tensors = (self.n_species,)

    def __repr__(self) -> str:
        return f"DiversifiedSampling({describe(self.n_species)})"

    def _n_species(self, n_tips: TensorVariable) -> TensorVariable:
        return self.n_species

    _n_ranked = _n_species

    def _log_missing(self, timeline: Timeline, ages: TensorVariable) -> TensorVariable:
        n_tips = ages.shape[-1].astype("float64") + 1
        missing = pt.maximum(self.n_species - n_tips, 0.0)
        ways = pt.gammaln(n_tips + missing) - pt.gammaln(n_tips) - pt.gammaln(missing + 1)
        value = ways + missing * timeline.at(ages.min(axis=-1)).log_g
        return pt.switch(self.n_species >= n_tips, value, -np.inf)

    def _missing_terms(self, ages: np.ndarray) -> tuple[list[tuple[float, float]], float]:
        n_tips = len(ages) + 1
        missing = float(self._numbers()[0]) - n_tips
        ways = gammaln(n_tips + missing) - gammaln(n_tips) - gammaln(missing + 1)
        return [(ages[0], missing)], ways

    def _check_tree(self, n_tips: int, origin_age: float | None) -> None:
        known = known_value(self.n_species)
        if known is not None and known.min() < n_tips:
            raise ValueError(
                f"n_species is {known.min():g}, but the tree has {n_tips} tips. Give the number "
                "of all living species, those in the tree included."
            )

    def _check_ages(self, tree: DatedTree) -> None:
        if tree.ages[0] == 0 and not is_known_to_be(self.n_species, tree.n_tips):
            raise ValueError(
                "Diversified sampling takes every missing split to be younger than the youngest "
                "node, and this tree has a node of age 0. Prune one of the tips that it joins."
            )


class CladeSampling(Scheme):
    r"""Known numbers of species are missing from clades of known age.

    The density under complete sampling is multiplied by :math:`\prod_c G(a_c)^{m_c}`: each missing
    species split off at some age below that of its clade. ``condition="tips"`` conditions on the
    number of all species. `CladeCounts.resolve` gives both arguments from a table of named clades.

    A clade with one tip takes that tip's stem age. The factor is then exact, as it turns the
    chance :math:`P_1` that the lineage leaves one species into the chance :math:`P_1 G^m` of m + 1.

    Parameters
    ----------
    ages : vector
        The crown age of each clade, or its stem age if it has one tip.
    missing : vector
        The number of each clade's species that are *not* in the tree.

    Examples
    --------
    >>> sampling = bd.CladeSampling(ages=[12.5, 30.1], missing=[4, 21])
    """

    _signature = ",(c),(c)"

    def __init__(self, ages: Parameter, missing: Parameter) -> None:
        self.ages = as_vector(ages, "clade ages", POSITIVE)
        self.missing = as_vector(missing, "missing", COUNT, length(self.ages))
        if length(self.missing) != length(self.ages):
            raise ValueError(
                f"missing has {length(self.missing)} counts for {length(self.ages)} clade ages."
            )
        self._tensors = (self.ages, self.missing)

    def __repr__(self) -> str:
        return f"CladeSampling(ages={describe(self.ages)}, missing={describe(self.missing)})"

    def _n_species(self, n_tips: TensorVariable) -> TensorVariable:
        return n_tips + self.missing.sum(axis=-1)

    def _log_missing(self, timeline: Timeline, ages: TensorVariable) -> TensorVariable:
        batch_ndim = max(timeline.batch_ndim, self.ages.ndim - 1, self.missing.ndim - 1)
        log_g = timeline.at(leading_axis(self.ages, batch_ndim)).log_g
        value = (leading_axis(self.missing, batch_ndim) * log_g).sum(axis=0)
        valid = (POSITIVE.contains(self.ages) & NOT_NEGATIVE.contains(self.missing)).all(axis=-1)
        return pt.switch(valid, value, -np.inf)

    def _missing_terms(self, ages: np.ndarray) -> tuple[list[tuple[float, float]], float]:
        return list(zip(*self._numbers(), strict=True)), 0.0

    def _check_tree(self, n_tips: int, origin_age: float | None) -> None:
        known = known_value(self.ages)
        if known is not None and origin_age is not None and np.any(known > origin_age):
            raise ValueError(
                f"A clade of age {known.max():.10g} is older than the origin of the tree, "
                f"{origin_age:.10g}. Are both in the same time unit?"
            )


SCHEMES: dict[str, type[Scheme]] = {"diversified": DiversifiedSampling, "clades": CladeSampling}


def scheme_name(sampling: Scheme) -> str:
    """Find a scheme's key in `SCHEMES`."""
    [name] = [name for name, kind in SCHEMES.items() if isinstance(sampling, kind)]
    return name


def plain_sampling(sampling: float | Scheme) -> Any:
    """A number, or a scheme's name and arguments."""
    if not isinstance(sampling, Scheme):
        return sampling
    return {"scheme": scheme_name(sampling), "arguments": [x.tolist() for x in sampling._numbers()]}
