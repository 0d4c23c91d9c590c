"""Dated trees and the tables that go with them. Nothing here needs more than NumPy."""

from .dated_tree import DatedTree
from .errors import TreeError, TreeWarning
from .reading import read_tree, read_trees

__all__ = ["DatedTree", "TreeError", "TreeWarning", "read_tree", "read_trees"]
