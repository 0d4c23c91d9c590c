"""The names under which the pickles of earlier releases look for what has moved since."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]

# For each former module, the present path of each name. "*" stands for all of a module.
_MOVED = {
    "notices": {"ConvergenceWarning": "_support.notices.ConvergenceWarning"},
    "packing": {"PackedModel": "results.PackedModel"},
    "distributions.fossil_tree": {
        "FossilTreeVariable": "distributions.tree.TreeVariable",
        "FossilOptions": "distributions.tree.TreeOptions",
    },
    "process.birth_death": {
        "BirthDeath": "birth_death.BirthDeath",
        "_from_recipe": "process.core._from_recipe",
    },
    "process.tree_density": {"TreeDensity": "likelihood.living.likelihood.LivingLikelihood"},
    "process.fossil_density": {"FossilDensity": "likelihood.fossil.likelihood.FossilLikelihood"},
    "process.stepwise": {},
    "process.stepwise.op": {"StepwiseDensity": "likelihood.living.loop.LivingLoop"},
    "process.stepwise.fossil_op": {"StepwiseFossilDensity": "likelihood.fossil.loop.FossilLoop"},
    "process.stepwise.fossil_panels": {"PanelDensity": "likelihood.fossil.panels.PanelLoop"},
    **{
        f"trees.{name}": {"*": f"readers.{name}.*"}
        for name in ("findings", "formats", "reading", "sample", "sources", "tree_file")
    },
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        paths = _MOVED[self.__name__.partition(".")[2]]
        if name.startswith("__") or not (path := paths.get(name) or paths.get("*")):
            raise AttributeError(name)
        module, _, present = path.replace("*", name).rpartition(".")
        return getattr(import_module(f"{_PACKAGE}.{module}"), present)


sys.modules.update({f"{_PACKAGE}.{x}": _FormerModule(f"{_PACKAGE}.{x}") for x in _MOVED})
