"""The ready-made models. Each is one entry: its options, its variables and its words.

Importing this does not load PyMC, so that `birthdeath fit --help` can list the models at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..birth_death import BirthDeath
    from .priors import Priors

Build = Callable[["Priors"], "BirthDeath"]


@dataclass(frozen=True)
class Entry:
    """One model.

    Attributes
    ----------
    build
        Adds the model's variables, each with its meaning, and returns their process.
    options
        The settings that only some models take, with their defaults.
    """

    description: str
    build: Build
    options: Mapping[str, Any]


MODELS: dict[str, Entry] = {}

# What the rates do between the mass extinctions of a scan, and the model that does the same.
BACKGROUNDS = {"constant": "constant", "shifts": "rate-shifts", "horseshoe": "horseshoe"}


def _entry(name: str, description: str, **options: Any) -> Callable[[Build], Build]:
    def register(build: Build) -> Build:
        MODELS[name] = Entry(description, build, options)
        return build

    return register


@_entry("yule", "A constant speciation rate and no extinction.")
def _yule(priors: "Priors") -> "BirthDeath":
    extinction = priors.fixed("extinction", 0.0)
    return priors.birth_death(priors.rate("speciation"), extinction)


@_entry("constant", "Constant speciation and extinction rates.")
def _constant(priors: "Priors") -> "BirthDeath":
    return priors.birth_death(priors.rate("speciation"), priors.rate("extinction"))


@_entry("exponential", "Speciation changes exponentially with age; extinction is constant.")
def _exponential(priors: "Priors") -> "BirthDeath":
    from ..process.smooth_rates import ExponentialRate

    present = priors.rate("speciation", "speciation rate at the present")
    meaning = "change of the log speciation rate per unit of age; above 0 is a slowdown"
    slope = priors.normal("slope", priors.spread / priors.scales.origin_age, meaning)
    return priors.birth_death(ExponentialRate(present, slope), priors.rate("extinction"))


@_entry(
    "shifts",
    "Speciation shifts abruptly, at known or unknown ages; extinction is constant.",
    shifts=1,
)
def _shifts(priors: "Priors") -> "BirthDeath":
    from ..process.rates import Piecewise

    shifts = priors.options["shifts"]
    listed: Any = ["unknown"] * shifts if isinstance(shifts, int) else shifts
    rates = priors.rate("speciation", "speciation rate, youngest epoch first", len(listed) + 1)
    which = "shift" if isinstance(shifts, int) else "shift of unknown age"
    ages = priors.ages("shift_age", "shift", listed, f"age of each {which}, youngest first")
    return priors.birth_death(Piecewise(rates, ages), priors.rate("extinction"))


@_entry(
    "covariate",
    "Speciation, extinction or both depend exponentially on covariates.",
    covariate=None,
    affects="speciation",
)
def _covariate(priors: "Priors") -> "BirthDeath":
    affected = priors.options["affects"]
    rates = [
        priors.following(name) if name in affected else priors.rate(name)
        for name in priors.scales.medians
    ]
    return priors.birth_death(*rates)


@_entry(
    "horseshoe",
    "Both rates are mostly level, but may jump between any two epochs.",
    epochs=20,
    slab=2,
)
def _horseshoe(priors: "Priors") -> "BirthDeath":
    return priors.birth_death(*priors.fields("horseshoe"))


@_entry("random-walk", "Both rates drift from epoch to epoch.", epochs=20, slab=2)
def _random_walk(priors: "Priors") -> "BirthDeath":
    return priors.birth_death(*priors.fields("random-walk"))


@_entry(
    "rate-shifts",
    "Both rates shift an unknown number of times, at unknown ages.",
    expected_events=2,
)
def _rate_shifts(priors: "Priors") -> "BirthDeath":
    return priors.birth_death(*map(priors.shifting, priors.scales.medians))


@_entry(
    "mass-extinctions",
    "An unknown number of mass extinctions, at unknown ages.",
    background="constant",
    expected_events=2,
    survival_prior=(5, 95),
)
def _mass_extinctions(priors: "Priors") -> "BirthDeath":
    rates = MODELS[BACKGROUNDS[priors.options["background"]]].build(priors)
    return priors.birth_death(
        rates.speciation, rates.extinction, rates.fossilization, scan=priors.extinction_scan()
    )
