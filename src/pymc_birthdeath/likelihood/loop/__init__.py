"""A tree's density under stepwise rates, with its gradient, as one compiled loop in a graph.

Each kind of data has a `table` that packs its tree, a `kernel`, and a subclass of `op`'s operation.
"""

from . import clades  # noqa: F401  It registers its rewrite.
