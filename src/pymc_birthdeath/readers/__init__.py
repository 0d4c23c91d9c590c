"""Reading trees and tables from files, text and objects. Nothing here needs more than NumPy."""

from .clade_table import read_clade_counts
from .cladogram import read_cladogram, read_cladograms
from .covariate_table import read_covariate
from .group_table import CladeTable, read_clades
from .reading import read_tree, read_trees
from .sample import TreeSample

__all__ = [
    "CladeTable",
    "TreeSample",
    "read_clade_counts",
    "read_clades",
    "read_cladogram",
    "read_cladograms",
    "read_covariate",
    "read_tree",
    "read_trees",
]
