"""Dated trees and the tables that go with them. Nothing here needs more than NumPy."""

from .clade_counts import CladeCounts
from .clade_table import read_clade_counts
from .covariate import Covariate, read_covariate
from .dated_tree import DatedTree
from .errors import TreeError, TreeWarning
from .reading import read_tree, read_trees
from .sample import TreeSample

__all__ = [
    "CladeCounts",
    "Covariate",
    "DatedTree",
    "TreeError",
    "TreeSample",
    "TreeWarning",
    "read_clade_counts",
    "read_covariate",
    "read_tree",
    "read_trees",
]
