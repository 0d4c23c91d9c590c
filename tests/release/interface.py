"""The package's public names, signatures and command-line flags, as plain data."""

import dataclasses
import importlib
import inspect
from functools import cached_property

import click

from pymc_birthdeath.cli import main

# The reference shows these without arguments: users are given them, and never construct them.
RETURNED = {"CladeCounts", "CompleteTree", "Fit", "PooledFit", "TreeSample"}
SPECIAL = {"__getitem__", "__iter__", "__len__"}


def resolve(path):
    """The object at a dotted path below the package."""
    module, _, name = f"pymc_birthdeath.{path}".rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """The name, the kind and the default of each."""
    return [
        [x.name, x.kind.name, "required" if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def describe(path):
    """The parameters of a function, or those of a class's constructor and members."""
    value = resolve(path)
    if not inspect.isclass(value):
        return {"()": parameters(value)}
    found = {}
    for base in value.__mro__:
        if not base.__module__.startswith("pymc_birthdeath"):
            found[f"is a {base.__name__}"] = []
            continue
        for name, member in vars(base).items():
            if name.startswith("_") and name not in SPECIAL:
                continue
            if isinstance(member, property | cached_property):
                found[name] = []
            elif inspect.isroutine(member):
                found[name] = parameters(getattr(value, name))
    if dataclasses.is_dataclass(value):
        found |= {x.name: [] for x in dataclasses.fields(value) if not x.name.startswith("_")}
    if not (path in RETURNED or path.startswith("analysis.") or issubclass(value, Exception)):
        found["()"] = parameters(value)
    return found


def commands():
    """For each command's flags and arguments, what they take."""
    return {
        name: {" ".join(x.opts + x.secondary_opts): _flag(x) for x in command.params}
        for name, command in {"": main, **main.commands}.items()
    }


def _flag(parameter):
    info = parameter.to_info_dict()
    kind = {key: value for key, value in info["type"].items() if key in ("name", "min", "max")}
    return {
        **{key: info[key] for key in ("required", "nargs", "multiple", "default")},
        **kind,
        "choices": list(parameter.type.choices) if isinstance(parameter.type, click.Choice) else [],
    }
