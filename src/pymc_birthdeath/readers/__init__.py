"""Reading trees and tables from files, text and objects. Nothing here needs more than NumPy."""

from .clade_table import read_clade_counts
from .cladogram import read_cladogram, read_cladograms
from .covariate_table import read_covariate
from .reading import read_tree, read_trees
from .sample import TreeSample

__all__ = [
    "TreeSample",
    "read_clade_counts",
    "read_cladogram",
    "read_cladograms",
    "read_covariate",
    "read_tree",
    "read_trees",
]
