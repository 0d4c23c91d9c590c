"""The parameters of the ready-made models, and their priors, in words."""

from collections.abc import Iterator

from ..priors.fields import global_scale
from ..sampling.steps.slots import Slots
from .priors import RECORDED_SPANS, SPREAD, effect_scale
from .scales import TreeFacts
from .settings import Settings

# A parameter's name, its meaning and its prior.
Row = tuple[str, str, str]


def describe_parameters(settings: Settings, facts: TreeFacts) -> dict[str, tuple[str, str]]:
    """The meaning and the prior of each parameter that a fit reports."""
    rows = [*_rates(settings, facts), *_mass_extinctions(settings, facts)]
    return {name: (meaning, prior) for name, meaning, prior in rows}


def _rates(settings: Settings, facts: TreeFacts) -> Iterator[Row]:
    priors = {
        name: f"LogNormal(median {median:.3g}, sigma {SPREAD:g})"
        for name, median in facts.medians.items()
    }
    for name, prior in priors.items():
        if settings.on_grid:
            zeta = global_scale(settings.epochs, settings.slab, settings.rates == "horseshoe")
            yield (
                name,
                f"{name} rate in {settings.epochs} equal epochs, youngest first",
                f"{prior} at the present, then a {settings.rates} field with global scale "
                f"{zeta:.3g} and slab {settings.slab:g}",
            )
        elif settings.rates == "rate-shifts":
            meaning = f"{name} rate at the middles of {RECORDED_SPANS} equal spans, youngest first"
            yield name, meaning, f"{prior} between shifts, each independent"
            slots = facts.scans(settings)[f"{name}_shift"]
            yield slots.count, f"number of shifts of the {name} rate", _scan(settings, slots)
        elif name == "speciation":
            yield from _speciation(settings, facts, prior)
        elif settings.rates != "yule":
            yield name, "extinction rate", prior


def _speciation(settings: Settings, facts: TreeFacts, prior: str) -> Iterator[Row]:
    if settings.model == "exponential":
        yield "speciation", "speciation rate at the present", prior
        meaning = "change of the log speciation rate per unit of age; above 0 is a slowdown"
        yield "slope", meaning, f"Normal(0, sigma {SPREAD / facts.origin_age:.3g})"
    elif settings.shifts is not None:
        yield "speciation", "speciation rate, youngest epoch first", prior
        yield "shift_age", "age of each shift, youngest first", _unknown_ages(facts)
    elif (covariate := settings.covariate) is not None:
        yield "speciation", "speciation rate where the covariate is 0", prior
        meaning = (
            "change of the log speciation rate per unit of the covariate, which is "
            f"(value - {covariate.center:.4g}) / {covariate.scale:.4g}"
        )
        yield "effect", meaning, f"Normal(0, sigma {effect_scale(covariate):.3g})"
    else:
        yield "speciation", "speciation rate", prior


def _mass_extinctions(settings: Settings, facts: TreeFacts) -> Iterator[Row]:
    if settings.survival_prior is not None:
        slots = facts.scans(settings)["mass_extinction"]
        survival = "each with survival Beta({:g}, {:g})".format(*settings.survival_prior)
        yield slots.count, "number of mass extinctions", f"{_scan(settings, slots)}, {survival}"
    if "unknown" in settings.mass_extinctions:
        meaning = "age of each mass extinction of unknown age, youngest first"
        yield "mass_extinction_age", meaning, _unknown_ages(facts)
    if settings.mass_extinctions:
        ages = ", ".join(x if x == "unknown" else f"{x:g}" for x in settings.mass_extinctions)
        yield (
            "survival",
            f"chance of surviving each mass extinction (ages: {ages})",
            "Uniform(0, 1)",
        )


def _scan(settings: Settings, slots: Slots) -> str:
    young, old = slots.span
    return f"Poisson({settings.expected_events:g}), at ages Uniform({young:.6g}, {old:.6g})"


def _unknown_ages(facts: TreeFacts) -> str:
    return f"Uniform(0, {facts.origin_age:.6g}) each, then sorted"
