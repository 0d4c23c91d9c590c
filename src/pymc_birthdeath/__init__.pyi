from .trees import DatedTree as DatedTree
from .trees import TreeError as TreeError
from .trees import TreeWarning as TreeWarning
from .trees import read_tree as read_tree
from .trees import read_trees as read_trees

__version__: str
