"""Every public name is documented, and is in the site's reference."""

import dataclasses
import inspect
import re
from functools import cached_property

import pymc as pm
import pytest
from example_setting import ROOT
from pymc.step_methods.compound import BlockedStep

import pymc_birthdeath as bd
from pymc_birthdeath.analysis.convergence import Convergence


def is_ours(value):
    return getattr(value, "__module__", "").startswith("pymc_birthdeath")


def exported(module=bd, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from exported(value, f"{name}.")
        else:
            yield prefix + name, value


NAMES = dict(exported())

# The classes that public functions return, though users never construct them.
RESULTS = {Convergence.__name__: Convergence}
for function in filter(inspect.isfunction, NAMES.values()):
    returned = inspect.signature(function).return_annotation
    for kind in getattr(returned, "__args__", [returned]):
        if inspect.isclass(kind) and is_ours(kind) and kind not in NAMES.values():
            RESULTS[kind.__name__] = kind

CLASSES = {name: value for name, value in NAMES.items() if inspect.isclass(value)} | RESULTS

# PyMC's protocols for a distribution and a step, which users reach through `pm.logp` and the like.
PROTOCOL = {"rv_op", "rv_type", "support_point", "logp", "logcdf", "icdf"}
PROTOCOL |= {"step", "competence", "reset_tuning", "set_rng", "setup_chain"}


def members():
    for name, kind in CLASSES.items():
        hidden = PROTOCOL if issubclass(kind, pm.Distribution | BlockedStep) else set()
        for base in filter(is_ours, kind.__mro__):
            for key, value in vars(base).items():
                is_code = inspect.isroutine(value) or isinstance(value, property | cached_property)
                if is_code and not key.startswith("_") and key not in hidden:
                    yield f"{name}.{key}", getattr(kind, key)


MEMBERS = dict(members())
EVERYTHING = NAMES | RESULTS | MEMBERS


def lacking(values, has_it):
    assert values
    return [name for name, value in values.items() if not has_it(value, value.__doc__ or "")]


def test_everything_has_a_docstring():
    def has_it(value, text):  # A dataclass without one is given its signature.
        return text.strip() and not text.startswith(f"{getattr(value, '__name__', None)}(")

    assert lacking(EVERYTHING, has_it) == []


def test_whatever_is_called_has_an_example_that_runs():
    called = {name: value for name, value in (NAMES | MEMBERS).items() if callable(value)}
    found = lacking(called, lambda _, text: ">>> " in text and "+SKIP" not in text)
    assert found == []


def test_fields_are_described():
    def has_it(kind, text):
        fields = [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
        return all(re.search(rf"\b{name}\b", text) for name in fields)

    records = {name: kind for name, kind in CLASSES.items() if dataclasses.is_dataclass(kind)}
    assert lacking(records, has_it) == []


@pytest.mark.parametrize("names", [bd.__all__, list(RESULTS)], ids=["exported", "results"])
def test_the_reference_lists_them(names):
    reference = (ROOT / "docs" / "site" / "api.rst").read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (?:\w+\.)*(\w+)", reference, re.MULTILINE)
    assert set(names) - set(listed) == set()
