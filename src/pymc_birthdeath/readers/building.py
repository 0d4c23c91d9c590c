"""Make the kind of tree that the reader's options ask for."""

from typing import TypeAlias

from ..trees.dated_tree import from_topology
from ..trees.errors import TreeError, plural
from ..trees.fossil_tree import FossilTree, Tree, from_fossil_topology
from .dating import Branches, date_branches
from .findings import Finding
from .fossils import date_fossils
from .living import FossilOptions

# The tolerance, whether to drop early tips, and what is known of fossils. Released pickles of
# samples have only the first two.
Options: TypeAlias = tuple[float, bool, FossilOptions | None]


def build_tree(
    branches: Branches,
    tolerance: float,
    drop_early_tips: bool,
    fossils: FossilOptions | None = None,
) -> tuple[Tree, list[Finding]]:
    """Date a tree as it was written."""
    if fossils:
        return date_fossils(branches, tolerance, fossils)
    topology, stem_age, findings = date_branches(branches, tolerance, drop_early_tips)
    return from_topology(topology, stem_age), findings


def adopt_tree(
    tree: Tree, _tolerance: float = 0, _drop: bool = False, fossils: FossilOptions | None = None
) -> Tree:
    """Give a dated tree as it is, or as a `FossilTree` with no fossil if that kind is asked for."""
    if not fossils:
        return tree
    if fossils != FossilOptions(None, None):
        raise TreeError(
            f"This {type(tree).__name__} has its ages already, so living= and youngest_age= cannot "
            "apply. Give them when its file is read."
        )
    if isinstance(tree, FossilTree):
        return tree
    if tree._topology is None:
        return FossilTree(tree.ages, stem_age=tree.stem_age)
    return from_fossil_topology(tree._topology, tree._topology.n_children == 0, tree.stem_age)


def options_at(options: Options, index: int) -> Options:
    """The options for the tree at this place in its source."""
    if len(options) > 2 and options[2] and options[2].each_tree:
        return options[0], options[1], options[2].each_tree[index]
    return options


def check_one_each(options: Options, name: str, n_trees: int) -> None:
    """Refuse a list of youngest ages that is not as long as the source."""
    if options[2] and (number := len(options[2].each_tree)) not in (0, n_trees):
        raise TreeError(
            f"{name}: youngest_age has {plural(number, 'age')} for {plural(n_trees, 'tree')}. Give "
            "one for each tree, counted before any burn-in and thinning."
        )
