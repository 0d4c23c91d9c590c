"""The models that are calibrated, and how the trees of each come about."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import pymc_birthdeath as bd
from pymc_birthdeath.trees.base import topology_of

from .parts import (
    ORIGIN,
    Constant,
    Events,
    EventScan,
    Exponential,
    Field,
    Following,
    Part,
    Removal,
    Shifts,
    ShiftScan,
    Values,
)

# A process with more tips than this on average all but never leaves a tree that would be kept.
_HOPELESS = 200_000


@dataclass(frozen=True)
class Case:
    """The parts under their names in `BirthDeath`, and the options of `fit`.

    Attributes
    ----------
    sizes
        Only trees with this many samples are kept.
    by_events
        Whether trees are grown event by event. Where the prior allows enormous rates, or a very
        unlikely condition, that would not end, and `simulate` draws them instead.
    grown_given
        The condition of the trees, if it is not that of the fit, whose ranks must then be rejected.
    """

    parts: dict[str, Part]
    options: dict[str, Any] = field(default_factory=dict)
    replicates: int = 200
    sizes: tuple[int, int] = (2, 300)
    sampling: float = 0.7
    scheme: str = "uniform"
    by_events: bool = True
    grown_given: str | None = None

    def experiment(self, rng: Generator) -> tuple[Values, Any, Any]:
        """A truth, its tree, and the sampling that `fit` is told.

        A founder that fails the condition starts again with the *same* truth. A tree of the wrong
        size is dropped *with* its truth: a choice that looks only at the data changes no posterior.
        """
        while True:
            truth = {name: x for part in self.parts.values() for name, x in part.draw(rng).items()}
            built = {name: part.built(truth) for name, part in self.parts.items()}
            tree = self._grown(bd.BirthDeath(**built, sampling=self.sampling), rng)
            if tree is None:
                continue
            sampling: Any = self.sampling
            if self.scheme == "diversified":  # The oldest splits, for a quarter of the species.
                sampling = bd.DiversifiedSampling(tree.n_tips)
                tree = bd.DatedTree(tree.ages[-max(tree.n_tips // 4 - 1, 1) :])
            elif self.scheme == "clades":
                tree, sampling = _with_clades(tree, rng)
            if self.sizes[0] <= n_samples(tree) <= self.sizes[1]:
                return truth, tree, sampling

    def _grown(self, process: bd.BirthDeath, rng: Generator) -> Any:
        fossils, start = "fossilization" in self.parts, self.options.get("start", "crown")
        usual = "sampled" if fossils else "survival"
        condition = self.grown_given or self.options.get("condition", usual)
        origin: dict[str, Any] = {f"{start}_age": ORIGIN, "random_seed": rng}
        if condition == "tips":
            return bd.simulate(process, n_tips=int(rng.integers(5, 200)), **origin)[0]
        if not self.by_events:
            origin |= {"condition": condition} if fossils else {}
            try:
                return bd.simulate(process, max_tips=_HOPELESS, **origin)[0]
            except ValueError as error:
                if "max_tips" not in str(error):
                    raise
                return None
        [complete] = bd.simulate_complete(process, condition=condition, **origin)
        if not fossils and complete.is_sampled.sum() < 2:
            return None
        tree = complete.reconstructed()
        return tree if start == "stem" or np.isclose(tree.crown_age, ORIGIN) else None


def _with_clades(tree: bd.DatedTree, rng: Generator) -> tuple[bd.DatedTree, bd.CladeSampling]:
    """One clade in five keeps only one tip, and its number of species."""
    nodes = topology_of(tree, "a calibration")
    is_open, ages, stems, missing = {0}, [nodes.ages[0]], [], []
    for node, parent in enumerate(nodes.parents):
        if parent not in is_open:
            continue
        if nodes.n_children[node] and rng.random() > 0.2:
            is_open.add(node)
            ages.append(nodes.ages[node])
        else:
            stems.append(nodes.ages[parent])
            missing.append(nodes.n_tips_below[node] - 1)
    return bd.DatedTree(ages), bd.CladeSampling(stems, missing)


def n_samples(tree: Any) -> int:
    return tree.n_living + tree.n_fossils if isinstance(tree, bd.FossilTree) else tree.n_tips


def _rates(kind: Any = Constant, other: Any = Constant, centre: float = -0.8) -> dict[str, Part]:
    return {
        "speciation": kind("speciation", centre, 0.3 if kind is Constant else 0.5),
        "extinction": other("extinction", -1.8, 0.7),
    }


HEAT, SEA = bd.Covariate([0, 3, 7, 10], [1, 9, 4, 6]), bd.Covariate([0, 5, 10], [0, 70, 50])
COVARIATES = {"heat": HEAT, "sea": SEA}
horseshoe, walk = partial(Field, is_horseshoe=True), partial(Field, is_horseshoe=False)
scan, large = {"mass_extinctions": EventScan()}, {"sizes": (300, 1000), "replicates": 100}
fossils = _rates() | {"fossilization": Constant("fossilization", -2, 0.6)}
drawn = partial(Case, by_events=False, sizes=(10, 300))

CASES = {
    "yule": Case({"speciation": Constant("speciation", -1.2, 0.3)}, {"model": "yule"}),
    "constant": Case(_rates(), replicates=400),
    "stem": Case(_rates(), {"start": "stem"}),
    "given-tips": drawn(_rates(), {"condition": "tips"}),
    "given-nothing": Case(_rates(), {"condition": "none"}),
    "diversified": Case(_rates(), sampling=1, scheme="diversified", sizes=(4, 300)),
    "clades": Case(_rates(), sampling=1, scheme="clades", sizes=(4, 300)),
    "large": drawn(_rates(centre=-0.3), **large),
    "exponential": drawn(_rates(Exponential, centre=-1.2), {"model": "exponential"}),
    "covariate": drawn(
        _rates(partial(Following, effects={"effect": HEAT})),
        {"model": "covariate", "covariate": HEAT},
    ),
    "covariates": drawn(
        _rates(
            *(
                partial(
                    Following, effects={f"{prefix}_{name}": x for name, x in COVARIATES.items()}
                )
                for prefix in ("effect", "extinction_effect")
            )
        ),
        {"model": "covariate", "covariate": COVARIATES, "affects": "both"},
    ),
    "shift": drawn(_rates(partial(Shifts, number=1)), {"model": "shifts"}),
    "mass-extinction": Case(
        _rates(centre=-0.6) | {"mass_extinctions": Events(1)},
        {"mass_extinctions": "unknown"},
        sizes=(10, 300),
    ),
    "three-events": drawn(
        _rates(partial(Shifts, number=2), centre=-0.6) | {"mass_extinctions": Events(1)},
        {"model": "shifts", "shifts": 2, "mass_extinctions": "unknown"},
    ),
    "large-shifts": drawn(
        _rates(partial(Shifts, number=2), centre=-0.4), {"model": "shifts", "shifts": 2}, **large
    ),
    "horseshoe": drawn(_rates(horseshoe, horseshoe), {"model": "horseshoe"}),
    "large-horseshoe": drawn(_rates(horseshoe, horseshoe, -0.4), {"model": "horseshoe"}, **large),
    "random-walk": drawn(_rates(walk, walk), {"model": "random-walk"}),
    "rate-shifts": drawn(_rates(ShiftScan, ShiftScan), {"model": "rate-shifts"}),
    "scan": drawn(_rates(centre=-0.1) | scan, {"model": "mass-extinctions"}),
    "scan-shifts": drawn(
        _rates(ShiftScan, ShiftScan, -0.1) | scan,
        {"model": "mass-extinctions", "background": "shifts"},
    ),
    "scan-horseshoe": drawn(
        _rates(horseshoe, horseshoe, -0.1) | scan,
        {"model": "mass-extinctions", "background": "horseshoe"},
        replicates=100,
    ),
    "fossils": Case(fossils, replicates=400),
    "fossils-removal": Case(
        fossils | {"removal": Removal()}, {"condition": "living"}, by_events=False
    ),
    "fossils-horseshoe": drawn(
        _rates(horseshoe, horseshoe) | {"fossilization": horseshoe("fossilization", -2, 0.6)},
        {"model": "horseshoe"},
        replicates=100,
    ),
    "fossils-mass-extinction": Case(
        fossils | {"mass_extinctions": Events(1)}, {"mass_extinctions": "unknown"}, sizes=(10, 300)
    ),
}

# The preprint calls its crown density conditioned on survival, but it is conditioned on nothing.
CASES["wrong"] = replace(CASES["constant"], options={"condition": "none"}, grown_given="survival")
CASES["fossils-wrong"] = replace(
    CASES["fossils"], options={"condition": "none"}, grown_given="sampled"
)
