"""A slow twin of the process that shares none of its mathematics.

It integrates the backward equations for E, the chance that a lineage leaves no sampled descendant,
and for D, the chance that it leaves exactly one.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from scipy.integrate import solve_ivp

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.living.likelihood import LivingLikelihood
from pymc_birthdeath.process.core import as_process

UNCOMPILED = Mode(linker="py", optimizer=None)


def value(tensor):
    with np.errstate(all="ignore"):
        return tensor.eval(mode=UNCOMPILED)


def expression(process, tree, *, start="crown", condition="survival", of="ages"):
    """`process.log_density` as the PyTensor expression, which defines the compiled loop."""
    origin = pt.constant(np.float64(tree.crown_age if start == "crown" else tree.stem_age))
    density = LivingLikelihood(start, condition, of)
    return density.log(
        as_process(process).timeline(origin),
        as_process(process).scheme,
        pt.constant(tree.ages),
        origin,
    )


def steps(values, shift_ages):
    return lambda age: values[int(np.searchsorted(shift_ages, age))]


@dataclass
class Twin:
    speciation: object
    extinction: object
    breaks: list = field(default_factory=list)
    events: dict = field(default_factory=dict)
    sampling: float = 1.0

    def solve(self, age, z=0.0):
        """The generating function of the number of tips at z, and the log of its derivative."""
        state = np.array([1 - self.sampling * (1 - z), np.log(self.sampling)], dtype=complex)
        edges = sorted({0.0, age, *(b for b in [*self.breaks, *self.events] if 0 < b < age)})
        for young, old in pairwise(edges):
            survival = self.events.get(young, 1.0)
            state = np.array([1 - survival * (1 - state[0]), state[1] + np.log(survival)])

            def slope(at, y, young=young, old=old):
                at = min(max(at, np.nextafter(young, old)), np.nextafter(old, young))
                birth, death = self.speciation(at), self.extinction(at)
                return [(1 - y[0]) * (death - birth * y[0]), birth * (2 * y[0] - 1) - death]

            state = solve_ivp(slope, (young, old), state, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return state

    def extinction_probability(self, age):
        return self.solve(age)[0].real

    def counts(self, age, founders, size=32, radius=0.4):
        """P(N = 0), P(N = 1), ... as the Taylor coefficients of the generating function."""
        circle = radius * np.exp(2j * np.pi * np.arange(size) / size)
        values = np.array([self.solve(age, z)[0] for z in circle]) ** founders
        return np.fft.fft(values).real / size / radius ** np.arange(size)

    def log_density(self, ages):
        """The oriented tree from its crown, given survival."""
        *nodes, crown = ages
        extinct, log_single = self.solve(crown).real
        at_nodes = sum(np.log(self.speciation(x)) + self.solve(x)[1].real for x in nodes)
        return 2 * (log_single - np.log1p(-extinct)) + at_nodes


def random_stepwise(seed, span=10.0):
    """A process with shifts in both rates, mass extinctions and sampling, and its twin."""
    rng = np.random.default_rng(seed)
    birth_ages, death_ages, event_ages = (
        np.sort(rng.uniform(0, span, rng.integers(4))) for _ in range(3)
    )
    births = rng.uniform(0.5, 5, len(birth_ages) + 1) / span
    deaths = rng.choice([0, 1, 1, 1], len(death_ages) + 1) * rng.uniform(0, 5) / span
    survival = rng.uniform(0.05, 1, len(event_ages))
    sampling = rng.choice([1, rng.uniform(0.05, 1)])
    process = bd.BirthDeath(
        bd.Piecewise(births, birth_ages),
        bd.Piecewise(deaths, death_ages),
        mass_extinctions=bd.MassExtinctions(event_ages[::-1], survival[::-1]),
        sampling=sampling,
    )
    twin = Twin(
        steps(births, birth_ages),
        steps(deaths, death_ages),
        [*birth_ages, *death_ages],
        dict(zip(event_ages, survival, strict=True)),
        sampling,
    )
    return process, twin


def quadrature(twin, span, order=12):
    """Points and weights from 0 to the span, in pieces on which the twin is smooth."""
    breaks = [b for b in [*twin.breaks, *twin.events] if b < span]
    edges = np.union1d(np.linspace(0, span, 5), breaks)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()
