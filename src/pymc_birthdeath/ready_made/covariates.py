"""The options of the model "covariate": its curves, and the rates that follow them."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ..readers import read_covariate
from ..trees import Covariate
from ..trees.covariate import in_time_unit

# One, or several by name.
Covariates: TypeAlias = Covariate | dict[str, Covariate]

# The parameter for the effect on each rate. That of a named covariate ends in the name.
EFFECTS = {
    "speciation": "effect",
    "extinction": "extinction_effect",
    "fossilization": "fossilization_effect",
}


def read_covariates(given: Any, **options: Any) -> Covariates:
    """From one source, a dict of them, or a list, whose items are named by file or by number.

    The `options` are those of `read_covariate`. Its `time_unit` also converts one that is read.
    """

    def read(source: Any) -> Covariate:
        if isinstance(source, Covariate):
            return in_time_unit(source, options.get("time_unit"))
        return read_covariate(source, **options)

    if isinstance(given, list | tuple):
        if len(given) == 1:
            return read_covariates(given[0], **options)
        pairs = [(_name(x, number), x) for number, x in enumerate(given, 1)]
    elif isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        return read(given)
    found: dict[str, Covariate] = {}
    for key, source in pairs:
        name = re.sub(r"\W+", "_", str(key)).strip("_")
        if not name or name in found:
            raise ValueError(
                f"Each covariate needs a name of its own, of letters or digits, and {key!r} is not "
                "one. Name them, as in covariate={'temperature': ..., 'sea_level': ...}."
            )
        found[name] = read(source)
    return found


def by_name(covariates: Covariates | None) -> dict[str, Covariate]:
    """A lone covariate has the empty name."""
    return {"": covariates} if isinstance(covariates, Covariate) else covariates or {}


def needed_covariates(covariates: Covariates | None) -> Covariates:
    if not covariates:
        raise ValueError("The model 'covariate' needs a covariate: a table of ages and values.")
    return covariates


def affected_rates(given: Any) -> tuple[str, ...]:
    """The names of the rates, in their usual order."""
    items = given if isinstance(given, list | tuple) else [given]
    names = [y for x in items for y in (("speciation", "extinction") if x == "both" else [x])]
    if not names or any(not isinstance(x, str) or x not in EFFECTS for x in names):
        raise ValueError(
            "affects must be 'speciation', 'extinction', 'both', with fossils 'fossilization', or "
            f"a list of these, not {given!r}."
        )
    return tuple(name for name in EFFECTS if name in names)


def _name(source: Any, number: int) -> str:
    if isinstance(source, os.PathLike) or (isinstance(source, str) and "\n" not in source):
        return Path(source).name.partition(".")[0]
    return str(number)
