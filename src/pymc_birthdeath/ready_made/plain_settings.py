"""Settings as plain numbers and text, for files and for other processes."""

from dataclasses import fields
from typing import Any

from ..process.parameters import LEVEL, PROBABILITY, as_parameter, known_value
from ..process.sampling import NO_FOSSILS, SCHEMES, CladeSampling, Scheme, plain_sampling
from ..trees import CladeCounts, Covariate
from .settings import Settings, has_fossils


def sampling_of(tree: Any, sampling: Any) -> float | Scheme:
    """The `sampling` argument of `fit`, as it applies to one tree."""
    if isinstance(sampling, CladeCounts) and not has_fossils(tree):
        return CladeSampling(*sampling.resolve(tree))
    return checked_sampling(sampling, has_fossils(tree))


def checked_sampling(sampling: Any, fossils: bool) -> float | Scheme:
    """A scheme as it is, or a share of the species as a float."""
    if fossils and isinstance(sampling, Scheme | CladeCounts):
        raise ValueError(NO_FOSSILS)
    if isinstance(sampling, Scheme):
        return sampling
    known = known_value(as_parameter(sampling, "sampling", LEVEL if fossils else PROBABILITY))
    if known is None or known.ndim:
        raise ValueError(f"fit needs one number for sampling, not {sampling!r}.")
    return float(known)


def plain_settings(given: Settings) -> dict[str, Any]:
    """The settings in a form that JSON can hold."""
    plain = {field.name: getattr(given, field.name) for field in fields(given)}
    plain["sampling"] = plain_sampling(given.sampling)
    plain["priors"] = {prior.name: prior.plain for prior in given.priors} or None
    plain["fossils"] = given.fossils or None  # Runs from before these four must still resume.
    plain["affects"] = None if given.affects == ("speciation",) else given.affects
    plain["clades"] = given.clades or None
    if isinstance(given.covariate, Covariate):
        plain["covariate"] = _plain_covariate(given.covariate)
    elif given.covariate:
        plain["covariate"] = [[name, _plain_covariate(x)] for name, x in given.covariate.items()]
    return plain


def settings_from(plain: dict[str, Any]) -> Settings:
    """The reverse of `plain_settings`. The covariate and the priors may also be as they were."""
    settings = {**plain, "mass_extinctions": tuple(plain["mass_extinctions"])}
    if isinstance(sampling := plain["sampling"], dict):
        settings["sampling"] = SCHEMES[sampling["scheme"]](*sampling["arguments"])
    if isinstance(covariate := plain["covariate"], list):
        settings["covariate"] = {name: Covariate(**x) for name, x in covariate}
    elif isinstance(covariate, dict) and isinstance(covariate.get("ages"), list):
        settings["covariate"] = Covariate(**covariate)
    return Settings(**settings)


def _plain_covariate(covariate: Covariate) -> dict[str, Any]:
    return {
        "ages": covariate.ages.tolist(),
        "values": (covariate.values * covariate.scale + covariate.center).tolist(),
        "standardize": (covariate.center, covariate.scale) != (0, 1),
        "extend": covariate.extend,
    }
