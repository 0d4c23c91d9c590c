"""The data types: dated trees, covariates and clade counts. They need only NumPy."""

import sys
from typing import Any

from .clade_counts import CladeCounts
from .cladogram import Cladogram
from .covariate import Covariate
from .dated_tree import DatedTree
from .errors import TreeError, TreeWarning
from .fossil_tree import FossilTree

__all__ = [
    "CladeCounts",
    "Cladogram",
    "Covariate",
    "DatedTree",
    "FossilTree",
    "TreeError",
    "TreeWarning",
]


def __getattr__(name: str) -> Any:
    """Give the readers too, since released examples import them from here."""
    if name in ("TreeSample", "read_clade_counts", "read_covariate", "read_tree", "read_trees"):
        return getattr(sys.modules["pymc_birthdeath"], name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
