"""What can happen to one lineage, read from the parts of a process as the user gave them.

Nothing here uses the timeline or the densities, so that complete trees are a check of those.
"""

import numpy as np
import pytensor.tensor as pt

from ..process.core import Process
from ..process.evaluation import numpy_function
from ..process.parameters import LEVEL, NOT_NEGATIVE, PROBABILITY, is_random
from ..trees.arrays import Floats, Indices

# Smooth rates are bounded in this many cells of time, by their largest value at a few points of
# each, with a margin. Every rate that is used is checked against its bound.
_CELLS = 256
_PROBES = np.linspace(1e-6, 1 - 1e-6, 9)
_MARGIN = 1.25


class Hazards:
    """The rates and events between an origin and the present.

    Attributes
    ----------
    event_ages, event_survival
        The abrupt mass extinctions, youngest first.
    mass_extinction_ages
        The ages of all mass extinctions, those with a duration included.
    edges, bounds
        Cells of age, and an upper bound on the sum of the three rates in each.
    """

    def __init__(self, process: Process, origin: pt.TensorVariable) -> None:
        events = process.mass_extinctions
        none = pt.constant(np.zeros(0))
        ages, survival = (none, none) if events is None else (events.ages, events.survival)
        duration = None if events is None else events._timing.duration
        parts = list(process.rates.values())
        age = pt.dvector("age")
        rates = [part._at(age) + 0 * age for part in parts]
        scalars: list[pt.TensorVariable] = [origin, process.sampling]
        vectors = [ages, survival, none if duration is None else duration]
        vectors += [vector for part in parts for vector in part._breaks]
        if is_random([*rates, *scalars, *vectors]):
            raise ValueError(
                "A complete tree needs numbers, not PyMC variables. Draw values with pm.draw and "
                "build the process from those."
            )
        if any(x.ndim > 0 for x in scalars) or any(x.ndim > 1 for x in [*rates, *vectors]):
            raise ValueError(
                "A complete tree needs one process and one age, not a batch. For a rate that "
                "changes with age, use bd.Piecewise(values, shift_ages)."
            )

        self._rates = numpy_function([age], rates)
        origin_age, sampling, ages, survival, durations, *breaks = numpy_function(
            [], [*scalars, *vectors]
        )()
        self.origin_age, self.sampling = float(origin_age), float(sampling)
        self.leaves_fossils = process.leaves_fossils
        chances = LEVEL if self.leaves_fossils else PROBABILITY
        chances.check(np.append(survival, sampling), "A survival or sampling probability")
        NOT_NEGATIVE.check(np.concatenate([ages, durations, [origin_age]]), "An age or duration")
        for part in parts:
            part._check_span(self.origin_age)

        survival = np.broadcast_to(survival, ages.shape)
        since_origin = np.argsort(ages)[: np.count_nonzero(ages < origin_age)]
        self.mass_extinction_ages = ages[since_origin]
        abrupt = since_origin if duration is None else since_origin[:0]
        self.event_ages, self.event_survival = ages[abrupt], survival[abrupt]
        self._spans = np.zeros((3, 0))
        if duration is not None:
            PROBABILITY.check(survival, "The survival of an event with a duration")
            young, old = ages - durations / 2, ages + durations / 2
            self._spans = np.array([young, old, -np.log(survival) / durations])

        self._stepwise = all(part._stepwise for part in parts)
        grid = np.linspace(0, origin_age, 2 if self._stepwise else _CELLS + 1)
        edges = np.concatenate([grid, *breaks, *self._spans[:2], self.event_ages])
        self.edges = np.unique(edges.clip(0, origin_age))
        shares = np.array([0.5]) if self._stepwise else _PROBES
        probes = self.edges[:-1, None] + np.diff(self.edges)[:, None] * shares
        probed = self._evaluate(probes.ravel()).reshape(-1, *probes.shape)
        self._means = probed.mean(axis=2)
        self.bounds = probed[:3].sum(axis=0).max(axis=1) * (1 if self._stepwise else _MARGIN)

    def rates(self, ages: Floats, cells: Indices) -> Floats:
        """Speciation, extinction, fossilization and removal (rows) at ages in the given cells."""
        if self._stepwise:
            return self._means[:, cells]
        rates = self._evaluate(ages)
        missed = ages[rates[:3].sum(axis=0) > self.bounds[cells]]
        if missed.size:
            raise ValueError(
                f"A rate has a narrow peak near age {missed[0]:g}, which the simulation would "
                "miss. Mark it with bd.RateFunction(function, breaks=[...])."
            )
        return rates

    def log_expected_tips(self) -> float:
        """Roughly, ln of the mean number of tips from one lineage, with the dead and fossils."""
        widths = np.diff(self.edges)
        births, deaths, fossils, removal = self._means
        change = (births - deaths - fossils * removal) * widths
        culled = np.zeros(len(widths))
        log_survival = np.log(np.maximum(self.event_survival, 1e-300))
        np.add.at(culled, self.edges.searchsorted(self.event_ages), log_survival)
        steps = change + culled
        log_lineages = steps[::-1].cumsum()[::-1] - steps
        size = np.maximum(np.abs(change), 1e-9)
        with np.errstate(divide="ignore"):
            gains = births + fossils * (1 - removal)
            log_births = np.log(gains * widths * -np.expm1(-size) / size)
        log_births += log_lineages + np.maximum(change, 0)
        return float(np.logaddexp.reduce(log_births, initial=0.0))

    def _evaluate(self, ages: Floats) -> Floats:
        rates = np.zeros((4, len(ages)))
        found = self._rates(ages)
        rates[: len(found)] = found
        for name, values in zip(("speciation", "extinction", "fossilization"), rates, strict=False):
            NOT_NEGATIVE.check(values, f"The {name} rate")
        LEVEL.check(rates[3], "The removal probability")
        young, old, extra = self._spans
        rates[1] += ((young < ages[:, None]) & (ages[:, None] <= old)) @ extra
        return rates
