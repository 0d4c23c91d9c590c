"""The data types: dated trees, covariates and clade counts. They need only NumPy."""

import importlib
import sys
import types
from typing import Any

from .clade_counts import CladeCounts
from .covariate import Covariate
from .dated_tree import DatedTree
from .errors import TreeError, TreeWarning
from .fossil_tree import FossilTree

__all__ = ["CladeCounts", "Covariate", "DatedTree", "FossilTree", "TreeError", "TreeWarning"]


def __getattr__(name: str) -> Any:
    """Give the readers too, since released examples import them from here."""
    if name in ("TreeSample", "read_clade_counts", "read_covariate", "read_tree", "read_trees"):
        return getattr(sys.modules["pymc_birthdeath"], name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


class _Moved(types.ModuleType):
    """A module that is now in `readers`, by the name that a released pickle of a sample gives."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__.replace(".trees.", ".readers.")), name)


for _name in ("findings", "formats", "reading", "sample", "sources", "tree_file"):
    sys.modules[f"{__name__}.{_name}"] = _Moved(f"{__name__}.{_name}")
