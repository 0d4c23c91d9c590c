"""The density of one tree under stepwise rates, with its gradient, as one compiled loop.

`table` packs a tree, `kernel` is the loop, and `op` puts it into a graph in place of the expression
of `tree_density`, which defines it. Trees with fossils have the same three, and `history` is what
both loops share. With fossils, `fossil_panels` brings smooth rates to the loop too.
"""

from . import clades  # noqa: F401  It registers its rewrite.
