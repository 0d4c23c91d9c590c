"""A process as plain data that name its tensors, and the same process again from those."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from ..trees import Covariate
from .events import MassExtinctions, Timing
from .lowering import lower
from .parameters import present_value
from .rates import Constant, Piecewise, Rate, RateFunction
from .sampling import SCHEMES, Scheme, scheme_name
from .shapes import length
from .smooth_rates import CovariateRate, ExponentialRate, PiecewiseLinear, TabulatedRate

# It is given a word for a tensor and the tensor, and returns the name under which that is kept.
Keep = Callable[[str, Any], str]

# The last two are those of a process that leaves fossils.
RATE_NAMES = "speciation", "extinction", "fossilization", "removal"

# The rates that their attributes of these names build again.
_RATES: dict[str, tuple[type[Rate], tuple[str, ...]]] = {
    "exponential": (ExponentialRate, ("present", "slope", "floor")),
    "linear": (PiecewiseLinear, ("values", "ages")),
    "tabulated": (TabulatedRate, ("values", "ends")),
}


def plain_process(process: Any, oldest_age: TensorVariable | None, keep: Keep) -> dict[str, Any]:
    """A rate function is kept as its values where the density takes them, back to `oldest_age`.

    Without that age it is kept as its formula, which is not plain enough for a file.
    """

    def plain_rate(rate: Rate, name: str) -> dict[str, Any]:
        if isinstance(rate, Constant):
            return {"kind": "constant", "value": keep(name, rate.value)}
        if isinstance(rate, Piecewise):
            parts = [plain_rate(part, name) for part in rate._parts]
            values, timing = parts or keep(name, rate.values), _timing(rate._timing, name, keep)
            return {"kind": "piecewise", "values": values, **timing}
        if isinstance(rate, CovariateRate):
            names = "ages", "values", "base", "effect"
            return {
                "kind": "covariate",
                **({"source": rate.covariate} if oldest_age is None else {}),
                **{x: keep(f"{name}_{x}", getattr(rate, x)) for x in names},
            }
        for kind, (cls, fields) in _RATES.items():
            if isinstance(rate, cls):
                return {"kind": kind, **{x: keep(f"{name}_{x}", getattr(rate, x)) for x in fields}}
        if oldest_age is None and isinstance(rate, RateFunction):
            given = [keep(name, x) for x in rate._parameters]
            breaks = None if rate._listed is None else keep(name, rate._listed)
            return {"kind": "function", "formula": rate._formula, "given": given, "breaks": breaks}
        if oldest_age is None:
            return {"kind": "own", "rate": rate}
        grid = oldest_age, process.resolution, process.cuts(oldest_age)
        alone = lower(rate, Constant(0, name), None, pt.ones(()), *grid)
        return plain_rate(TabulatedRate(alone.speciation, alone.ends), name)

    plain: dict[str, Any] = {name: plain_rate(x, name) for name, x in process.rates.items()}
    if events := process.mass_extinctions:
        survival = keep("survival", events.survival + np.zeros(length(events.ages)))
        plain["mass_extinctions"] = {"survival": survival, **_timing(events._timing, "event", keep)}
    if isinstance(sampling := process.sampling, Scheme):
        plain["sampling"] = [
            scheme_name(sampling),
            *(keep("sampling", x) for x in sampling._tensors),
        ]
    else:
        plain["sampling"] = keep("sampling", sampling)
    for name, (own, age, oldest) in process.clades.items():
        span = None if oldest_age is None else pt.constant(np.float64(oldest))
        shift = {"process": plain_process(own, span, keep), "age": keep("shift", age)}
        plain.setdefault("clades", {})[name] = shift | {"oldest": oldest}
    return plain | {"resolution": process.resolution}


def arguments_from(plain: dict[str, Any], take: Callable[[str], Any]) -> dict[str, Any]:
    """Rebuild the arguments of a process. `take` gives the array or the tensor of a name."""

    def rate(x: dict[str, Any]) -> Any:
        if x["kind"] == "constant":
            return take(x["value"])
        if x["kind"] == "piecewise":
            values = (
                take(x["values"]) if isinstance(x["values"], str) else [*map(part, x["values"])]
            )
            return Piecewise(
                values, take(x["ages"]), duration=x["duration"] and take(x["duration"])
            )
        if x["kind"] == "covariate":
            points: Any = [present_value(pt.as_tensor(take(x[k]))) for k in ("ages", "values")]
            ages, rows = points[0], np.atleast_2d(points[1])
            curves = [Covariate(ages, row, standardize=False, extend=True) for row in rows]
            curve = curves if points[1].ndim > 1 else curves[0]
            found = CovariateRate(curve, take(x["base"]), take(x["effect"]), knots=len(ages))
            found.covariate = x.get("source", curve)
            return found
        if x["kind"] == "function":
            function = partial(x["formula"], [*map(take, x["given"])])
            return RateFunction(function, breaks=x["breaks"] and take(x["breaks"]))
        if x["kind"] == "own":
            return x["rate"]
        cls, fields = _RATES[x["kind"]]
        return cls(**{name: take(x[name]) for name in fields})

    def part(x: dict[str, Any]) -> Rate:
        return Constant(rate(x), "rate") if x["kind"] == "constant" else rate(x)

    events, sampling = plain.get("mass_extinctions"), plain["sampling"]
    if events is not None:
        duration = events["duration"] and take(events["duration"])
        events = MassExtinctions(take(events["ages"]), take(events["survival"]), duration=duration)
    if not isinstance(sampling, str):
        sampling = SCHEMES[sampling[0]](*map(take, sampling[1:]))
    return {
        **{name: rate(plain[name]) for name in RATE_NAMES if name in plain},
        "mass_extinctions": events,
        "sampling": take(sampling) if isinstance(sampling, str) else sampling,
        "resolution": plain["resolution"],
    }


def _timing(timing: Timing, name: str, keep: Keep) -> dict[str, Any]:
    duration = timing.duration
    if duration is not None:
        duration = keep(f"{name}_duration", duration + np.zeros(length(timing.ages)))
    return {"ages": keep(f"{name}_ages", timing.ages), "duration": duration}
