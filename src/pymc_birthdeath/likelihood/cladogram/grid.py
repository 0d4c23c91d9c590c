"""The panels on which a cladogram's ages are integrated, and the process at their Gauss points.

Panels end at every bound and event, and are narrower where the process changes quickly. An exact
age has a panel of no width, an atom, whose first point has the weight 1. For the derivative by its
age, an event has a probe on either side: a panel that is too narrow to change the integral.

With S and E as in `fossil_timeline`, let D be the factor of a lineage from the present to an age:

    S' = ψE + (λE - μ) S        (ln D)' = λ - μ - ψ - 2λS

A change in S is carried to older ages in proportion to D, which gives the derivatives.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial
from numpy.typing import NDArray

from ..._support.caching import compiled
from ..loop.history import AGE, EXTINCTION, FOSSILIZATION, MASS, SIZE, SPECIATION, History
from . import table as layout
from .table import CUT_AGE, CUT_COLUMNS, HEADER, IS_ATOM, WIDEST

N_POINTS = 4
POINTS, WEIGHTS = (x / 2 for x in legendre.leggauss(N_POINTS))
POINTS += 0.5

# Row j has the coefficients of the polynomial that the weighted value at point j stands for.
BASIS = np.linalg.inv(polynomial.polyvander(POINTS, N_POINTS - 1)).T / WEIGHTS[:, None]

# By kind of panel, the share of the weighted value at point j that lies below point k. An atom's
# second point counts half of a tie, as the limit of two narrow and equal ranges does.
BELOW = np.zeros((2, N_POINTS, N_POINTS))
BELOW[0] = polynomial.polyval(POINTS, polynomial.polyint(BASIS.T)).T
BELOW[1, 0], BELOW[1, 1] = 1.0, 0.5

# The columns of `Grid.panels`. The first four count the younger events of each kind.
PANEL_COLUMNS, _N_KINDS = 7, 4
YOUNG, WIDTH, PROBE = range(_N_KINDS, PANEL_COLUMNS)

# `PROBE` is 0, or says which side of an event a probe is on. Its width is a share of its cut's age.
BEFORE, AFTER, _PROBE_WIDTH = 1, 2, 1e-18

# `Grid.states` has S, E and D over its value at the panel's young end.
SAMPLED, UNSAMPLED, RATIO = range(3)

# In one panel, the process changes by about e to this power at most.
_LARGEST_CHANGE = 1.0

# Survival counts as at least this, so that D can divide.
LEAST_SURVIVAL = 1e-300


class Grid(NamedTuple):
    """The panels, youngest first.

    Attributes
    ----------
    states : (2, panel, point, 3)
        The process at each point and then at the old end: for all samples, and for living ones.
    places : (cut, 2)
        The first panel at or above each cut, and the first above it.
    """

    panels: NDArray[np.float64]
    states: NDArray[np.float64]
    places: NDArray[np.int64]


@compiled
def lay_out(
    table: NDArray,
    history: History,
    sampling: float,
    removal: float,
    fineness: float,
    probing: bool,
    room: int,
    grid: Grid,
) -> int:
    """Fill the grid, and return the number of panels, or -1 if over `room` are not probes."""
    panels, states, places = grid
    births = deaths = fossils = events = index = probe = 0
    age, sampled, unsampled, reciprocal_f = 0.0, sampling, 1 - sampling, 1.0
    living, dead, next_event = sampled, unsampled, _next_event(history, 0, 0, 0, 0)
    for cut in range(len(places)):
        row = table[HEADER + CUT_COLUMNS * cut :]
        while True:
            is_atom = age >= row[CUT_AGE]
            places[cut, 0] = places[cut, 1] = index
            if is_atom and not row[IS_ATOM]:
                break
            # What lies exactly on an event is on its younger side.
            is_due = not is_atom and next_event <= age
            probe = (AFTER if probe == BEFORE else BEFORE) if is_due and probing else 0
            room += probe > 0
            if index == room:
                return -1
            if is_due and probe != BEFORE:
                while history[SPECIATION, AGE, births] <= age:
                    births += 1
                while history[EXTINCTION, AGE, deaths] <= age:
                    deaths += 1
                while history[FOSSILIZATION, AGE, fossils] <= age:
                    fossils += 1
                while history[MASS, AGE, events] <= age:
                    survival, events = history[MASS, SIZE, events], events + 1
                    sampled, unsampled = survival * sampled, unsampled + (1 - survival) * sampled
                    living, dead = survival * living, dead + (1 - survival) * living
                next_event = _next_event(history, births, deaths, events, fossils)
            panel, old = panels[index], age if is_atom or probe else min(row[CUT_AGE], next_event)
            panel[SPECIATION], panel[EXTINCTION] = births, deaths
            panel[MASS], panel[FOSSILIZATION] = events, fossils
            birth, death, fossil = rates_in(history, panel)
            root = math.sqrt((birth - death + fossil) ** 2 + 4 * death * fossil)
            if old > age:
                # The nodes of the longest path are spread about as λS/F is.
                crowding = table[layout.DEPTH] * birth * sampled * reciprocal_f
                speed = (root + birth * sampled) / _LARGEST_CHANGE
                speed = max(speed, crowding / layout.NODES_IN_PANEL, 1 / row[WIDEST])
                if age < age + 1.000001 / (fineness * speed) < old:
                    old = age + 1 / (fineness * speed)
            width = _PROBE_WIDTH * row[CUT_AGE] if probe else old - age
            panel[YOUNG], panel[WIDTH], panel[PROBE] = age, width, probe
            size = _fill(birth, death, fossil, sampled, unsampled, width, states[0, index])
            sampled = states[0, index, N_POINTS, SAMPLED]
            unsampled = states[0, index, N_POINTS, UNSAMPLED]
            reciprocal_f *= math.exp(-(birth - death - fossil + root) * width / 2) / size
            if table[layout.OF_LIVING]:
                _fill(birth, death + removal * fossil, 0.0, living, dead, width, states[1, index])
                living = states[1, index, N_POINTS, SAMPLED]
                dead = states[1, index, N_POINTS, UNSAMPLED]
            age, index = old, index + 1
            if is_atom:
                places[cut, 1] = index
                break
    return index


@compiled
def _next_event(history: History, births: int, deaths: int, events: int, fossils: int) -> float:
    """The age of the youngest event after these numbers of each kind."""
    first = min(history[SPECIATION, AGE, births], history[EXTINCTION, AGE, deaths])
    return min(first, history[MASS, AGE, events], history[FOSSILIZATION, AGE, fossils])


@compiled
def rates_in(history: History, panel: NDArray) -> tuple[float, float, float]:
    """λ, μ and ψ in a panel."""
    birth = history[SPECIATION, SIZE, int(panel[SPECIATION])]
    death = history[EXTINCTION, SIZE, int(panel[EXTINCTION])]
    return birth, death, history[FOSSILIZATION, SIZE, int(panel[FOSSILIZATION])]


@compiled
def _fill(
    birth: float,
    death: float,
    fossil: float,
    sampled: float,
    unsampled: float,
    width: float,
    states: NDArray,
) -> float:
    """Fill a panel's states by the closed form of the fossils' loop. Return U + V at its end."""
    half, size = (birth - death + fossil) / 2, 1.0
    root = math.sqrt(half * half + death * fossil)
    larger = root + abs(half)
    smaller = death * fossil / larger if larger else 0.0
    plus, minus = (larger, smaller) if half >= 0 else (smaller, larger)
    for point in range(N_POINTS + 1):
        offset = width * POINTS[point] if point < N_POINTS else width
        change = min(2 * root * offset, 600.0)
        fall = -math.expm1(-change)
        decay = 1 - fall if change < 2 else math.exp(-change)
        span = fall / (2 * root) if change else offset
        first = decay * sampled + span * (plus * sampled + fossil * unsampled)
        second = decay * unsampled + span * (death * sampled + minus * unsampled)
        size = first + second
        states[point, SAMPLED], states[point, UNSAMPLED] = first / size, second / size
        states[point, RATIO] = decay / size / size
    return size


@compiled
def pull_back(
    history: History,
    panels: NDArray,
    states: NDArray,
    sampling: float,
    by_state: NDArray,
    by_rate: NDArray,
    by_size: NDArray,
) -> float:
    """From derivatives by S and by ln D at each point, find those by the rates of each panel.

    Those by the chances of survival are added to `by_size`. Return that by the sampling.
    """
    by_sampled = lineages = 0.0
    for index in range(len(panels) - 1, -1, -1):
        panel, state, given = panels[index], states[index], by_state[index]
        birth = history[SPECIATION, SIZE, int(panel[SPECIATION])]
        by_sampled *= state[N_POINTS, RATIO]
        by_birth = by_death = by_fossil = 0.0
        for point in range(N_POINTS):
            weight, number = panel[WIDTH] * WEIGHTS[point], lineages
            for other in range(N_POINTS):
                number += BELOW[0, other, point] * given[other, RATIO]
            given[point, SAMPLED] -= 2 * birth * weight * number
            given[point, SAMPLED] *= state[point, RATIO]
            by_birth += weight * number * (1 - 2 * state[point, SAMPLED])
            by_death -= weight * number
            by_fossil -= weight * number
        for point in range(N_POINTS):
            local = by_sampled
            for other in range(N_POINTS):
                local += BELOW[0, other, point] * given[other, SAMPLED]
            local *= panel[WIDTH] * WEIGHTS[point] / state[point, RATIO]
            by_birth += local * state[point, SAMPLED] * state[point, UNSAMPLED]
            by_death -= local * state[point, SAMPLED]
            by_fossil += local * state[point, UNSAMPLED]
        by_rate[index, 0], by_rate[index, 1], by_rate[index, 2] = by_birth, by_death, by_fossil
        for point in range(N_POINTS):
            by_sampled += given[point, SAMPLED]
            lineages += given[point, RATIO]

        first = int(panels[index - 1, MASS]) if index else 0
        for event in range(int(panel[MASS]) - 1, first - 1, -1):
            before = states[index - 1, N_POINTS, SAMPLED] if index else sampling
            for earlier in range(first, event):
                before *= history[MASS, SIZE, earlier]
            survival = history[MASS, SIZE, event]
            by_size[MASS, event] += by_sampled * before + (lineages / survival if survival else 0.0)
            by_sampled *= survival
    return by_sampled
