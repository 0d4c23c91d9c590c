"""Distributions as text, such as "Exponential(lam=10)". It is parsed, and never evaluated."""

import ast
import difflib
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.printing import str_for_dist
from pytensor.tensor import TensorVariable

from ..process.parameters import known_value

_LONGEST = 10_000

# These make an array of any size, or take code or a generator.
_REFUSED_KEYWORDS = {"shape", "size", "dims", "rng"}


def _named(*names: str) -> Callable[..., dict[str, Any]]:
    return lambda *values: dict(zip(names, values, strict=True))


# The public arguments of a family, from the parameters of its operation.
_FAMILIES: dict[str, Callable[..., dict[str, Any]]] = {
    "Beta": _named("alpha", "beta"),
    "Bernoulli": _named("p"),
    "Categorical": _named("p"),
    "DiscreteUniform": _named("lower", "upper"),
    "Exponential": lambda scale: {"lam": 1 / scale},
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "HalfCauchy": _named("beta"),
    "HalfNormal": lambda _, sigma: {"sigma": sigma},
    "InverseGamma": _named("alpha", "beta"),
    "LogNormal": _named("mu", "sigma"),
    "Normal": _named("mu", "sigma"),
    "Poisson": _named("mu"),
    "TruncatedNormal": _named("mu", "sigma", "lower", "upper"),
    "Uniform": _named("lower", "upper"),
}


def parse(text: str) -> Any:
    """A number, a list of numbers, or a PyMC distribution as from its `dist`."""
    try:
        node = ast.parse(text.strip() if len(text) <= _LONGEST else "", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(
            f"Cannot read {text[:60]!r} as a number or a distribution such as Exponential(lam=10)."
        ) from None
    return _value(node)


def as_text(variable: TensorVariable, style: str = "") -> str | None:
    """What `parse` makes this distribution from, or None for an unusual or hierarchical one."""
    op = variable.owner.op
    for family, arguments in _FAMILIES.items():
        if isinstance(op, getattr(pm, family).rv_type):
            values = [known_value(x) for x in _parameters(variable)]
            if any(x is None for x in values):
                return None
            numbers = [np.squeeze(x).astype(float) for x in values]  # type: ignore[arg-type]
            named = (f"{k}={_shown(x.tolist(), style)}" for k, x in arguments(*numbers).items())
            text = f"{family}({', '.join(named)})"
            again = [] if style else map(known_value, _parameters(parse(text)))
            same = (np.allclose(x, y, 1e-6, 0) for x, y in zip(numbers, again, strict=False))  # type: ignore[arg-type]
            return text if all(same) else None
    return None


def in_words(variable: TensorVariable, model: pm.Model | None = None) -> str:
    """Any distribution for a reader. Its parameters may name the model's variables."""
    if words := as_text(variable, ".4g"):
        return words
    options = {}
    if "named_vars" in inspect.signature(str_for_dist).parameters and model is not None:
        options["named_vars"] = set(model.named_vars.values())
    return str_for_dist(variable, **options).rpartition(" ~ ")[2]


def _parameters(variable: TensorVariable) -> list[TensorVariable]:
    return list(variable.owner.op.dist_params(variable.owner))


def _shown(value: Any, style: str) -> str:
    if isinstance(value, list):
        shown = [_shown(x, style) for x in value]
        return f"[{', '.join([*shown[:5], '...'] if style and len(shown) > 6 else shown)}]"
    return format(value, style)


def _value(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            return float(number) if abs(number) < 1e300 else math.inf
        case ast.Name(id="inf"):
            return math.inf
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if _number(right):
            return _number(left) / _number(right)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_value(item) for item in items]
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="pm"), attr=name)):
            return _distribution(name, node)
    raise ValueError(
        f"Cannot use {ast.unparse(node)[:60]!r} in a prior. It may hold only numbers, lists and "
        "PyMC's distributions, as in Truncated(Normal(mu=66, sigma=2), lower=0)."
    )


def _number(node: ast.expr) -> float:
    if not isinstance(value := _value(node), float):
        raise ValueError(f"{ast.unparse(node)[:60]!r} is not a number.")
    return value


def _distribution(name: str, call: ast.Call) -> TensorVariable:
    families = {x: getattr(pm, x) for x in pm.distributions.__all__}
    families = {k: x for k, x in families.items() if inspect.isclass(x) and hasattr(x, "dist")}
    if name not in families:
        close = difflib.get_close_matches(name.capitalize(), families, 1)
        raise ValueError(
            f"PyMC has no distribution {name!r}." + "".join(f" Is it {x}?" for x in close)
        )
    arguments, named = (
        [*map(_value, call.args)],
        {str(x.arg): _value(x.value) for x in call.keywords},
    )
    known = [x for x in inspect.signature(families[name].dist).parameters if "args" not in x]
    if unknown := [x for x in named if x not in known or x in _REFUSED_KEYWORDS]:
        raise ValueError(f"{name} has no parameter {unknown[0]!r}. It takes {', '.join(known)}.")
    # In PyMC 5, plain numbers that single precision can hold would stay in it.
    arguments = [_exact(x) for x in arguments]
    try:
        return families[name].dist(*arguments, **{k: _exact(x) for k, x in named.items()})
    except Exception as error:
        raise ValueError(f"Cannot make {ast.unparse(call)[:80]}: {error}") from None


def _exact(value: Any) -> Any:
    return np.float64(value) if isinstance(value, float) else value
