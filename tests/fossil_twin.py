"""A slow twin of the density with fossils, which integrates the non-linear backward equations."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from scipy.integrate import solve_ivp

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.fossil.likelihood import FossilLikelihood
from pymc_birthdeath.process.core import as_process

SMALL = bd.FossilTree(
    [0.4, 1.0, 2.0, 3.5, 4.0, 7.0, 10.0],
    fossil_ages=[0.7, 2.8, 5.5],
    ancestor_ages=[1.2, 4.4, 8.0],
    stem_age=12,
)


def expression(process, tree, *, start="crown", condition="sampled", of="ages", origin=None):
    """`process.log_density` as the PyTensor expression, which defines the compiled loop."""
    if origin is None:
        origin = pt.constant(np.float64(tree.crown_age if start == "crown" else tree.stem_age))
    density = FossilLikelihood.for_tree(tree, start=start, condition=condition, of=of)
    return density.log(as_process(process).fossil_timeline(origin), tree, origin)


@dataclass
class FossilTwin:
    """Each rate is a function of one age."""

    speciation: object
    extinction: object
    fossilization: object
    removal: object
    sampling: float
    breaks: list = field(default_factory=list)
    events: dict = field(default_factory=dict)

    def solve(self, ages):
        """By age: the chances of no sample and of no living one, and ln D."""
        edges = sorted({0.0, *ages, *(x for x in [*self.breaks, *self.events] if x < max(ages))})
        found = {0.0: np.array([1 - self.sampling, 1 - self.sampling, 0.0])}
        for young, old in pairwise(edges):
            survival, (none, dead, log_d) = self.events.get(young, 1.0), found[young]
            state = [1 - survival * (1 - none), 1 - survival * (1 - dead), log_d + np.log(survival)]

            def slope(at, y, young=young, old=old):
                at = min(max(at, np.nextafter(young, old)), np.nextafter(old, young))
                birth, death, find = (
                    self.speciation(at),
                    self.extinction(at),
                    self.fossilization(at),
                )
                return [
                    death - (birth + death + find) * y[0] + birth * y[0] ** 2,
                    (1 - y[1]) * (death + self.removal(at) * find - birth * y[1]),
                    birth * (2 * y[0] - 1) - death - find,
                ]

            solution = solve_ivp(slope, (young, old), state, "DOP853", rtol=1e-12, atol=1e-14)
            found[old] = solution.y[:, -1]
        return found

    def log_density(self, tree, condition):
        """That of the oriented tree, from its crown."""
        found = self.solve([*tree.ages, *tree.fossil_ages])
        none, dead, log_d = found[tree.crown_age]
        value = 2 * log_d + tree.n_living * np.log(self.sampling)
        value += sum(np.log(self.speciation(x)) + found[x][2] for x in tree.ages[:-1])
        for age in tree.fossil_ages:
            ending = self.removal(age) + (1 - self.removal(age)) * found[age][0]
            value += np.log(self.fossilization(age) * ending) - found[age][2]
        value += sum(
            np.log(self.fossilization(z) * (1 - self.removal(z))) for z in tree.ancestor_ages
        )
        chances = {
            "none": 1,
            "sampled": (1 - none) ** 2,
            "survival": (1 - dead) ** 2,
            "living": (1 - none) ** 2 - (dead - none) ** 2,
        }
        return value - np.log(chances[condition])
