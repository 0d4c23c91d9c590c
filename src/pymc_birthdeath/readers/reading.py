"""Read dated trees from files, text and objects."""

import math
import numbers
from typing import Any

from ..trees.dated_tree import DatedTree, from_topology
from ..trees.errors import TreeError, plural
from .age_table import read_ages, refuse_species
from .dating import DEFAULT_TOLERANCE, date_branches
from .ete import ete_package, from_ete
from .findings import Finding
from .formats import Format, recognise
from .sample import Items, TreeSample, TreeStore, checked_sample
from .sources import as_source
from .tree_file import TreeFile


def read_tree(
    source: Any,
    *,
    index: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    drop_early_tips: bool = False,
) -> DatedTree:
    """Read one dated tree.

    Parameters
    ----------
    source : path, str, file, ete3.Tree, ete4.Tree, DatedTree or array_like
        Newick, NEXUS, a RevBayes trace or a table of node ages, as a file or as text, recognised
        by content and compressed or not. A ``DatedTree`` is returned as it is.
    index : int, optional
        Which tree to take, counted from 0, or back from -1. Required if there are several.
    tolerance : float
        How far before the present a tip may end, as a fraction of the crown age.
    drop_early_tips : bool
        Remove the tips that end earlier than that, such as fossils, instead of refusing the tree.

    Returns
    -------
    DatedTree

    Raises
    ------
    TreeError
        If the source is not a dated tree. The message gives the place and the cause.

    Warns
    -----
    TreeWarning
        Once for each oddity, such as polytomies or tips that end slightly early.

    Examples
    --------
    >>> read_tree("((A:1,B:1):1,C:2):0.5;")
    <DatedTree: 3 tips, crown age 2, stem age 2.5>
    """
    return one_tree(source, index, tolerance, drop_early_tips)[0]


def one_tree(source: Any, index: int | None, tolerance: float, drop_early_tips: bool) -> TreeSample:
    """`read_tree`, as a sample of one."""
    if index is not None and not _is_whole(index):
        raise TreeError(f"index must be a whole number, got {index!r}")
    most = None if index is None or index < 0 else index + 1
    store = _open(source, tolerance, drop_early_tips, most)
    count = len(store)
    if index is None and count > 1:
        raise TreeError(
            f"{store.name}: holds {count:,} trees. Choose one with index= (from 0 to {count - 1}; "
            "the first is often a chain's random start), or read them all with read_trees."
        )
    position = index or 0
    if not -count <= position < count:
        raise TreeError(
            f"{store.name}: there is no index {index} in its {plural(count, 'tree')}. "
            f"Give one from 0 to {count - 1}."
        )
    return checked_sample(store, range(position % count, position % count + 1))


def read_trees(
    source: Any,
    *,
    burn_in: float = 0,
    thin: int = 1,
    tolerance: float = DEFAULT_TOLERANCE,
    drop_early_tips: bool = False,
) -> TreeSample:
    """Read a sample of dated trees, in the memory of one.

    Every selected tree is checked now, so errors and warnings come from this call, never later.

    Parameters
    ----------
    source
        Anything that :func:`read_tree` takes, or a list of ``DatedTree``, ete3 or ete4 trees.
    burn_in : int or float
        How many trees to skip at the start, or below 1, what fraction of them (rounded down).
    thin : int
        Keep the first tree after the burn-in and every ``thin``-th from there.
    tolerance, drop_early_tips
        As in :func:`read_tree`.

    Returns
    -------
    TreeSample
        A sequence of :class:`DatedTree`.

    Examples
    --------
    >>> trees = read_trees("(A:9,B:9); (A:1,B:1); (A:2,B:2); (A:3,B:3);", burn_in=0.25, thin=2)
    >>> [tree.crown_age for tree in trees]
    [1.0, 3.0]
    """
    store = _open(source, tolerance, drop_early_tips)
    return checked_sample(store, thinned(range(len(store)), burn_in, thin, store.name))


def thinned(indices: range, burn_in: float, thin: int, name: str) -> range:
    """The places of the trees that are kept, of those in the source with this name."""
    if not _is_whole(thin) or thin < 1:
        raise TreeError(f"thin must be a whole number of at least 1, got {thin!r}")
    if not (_is_number(burn_in) and burn_in >= 0 and (burn_in < 1 or _is_whole(burn_in))):
        raise TreeError(
            "burn_in must be a whole number of trees (an int) or a fraction below 1, such as "
            f"0.25 for 25%, got {burn_in!r}"
        )
    # Rounding first keeps 0.29 of 100 trees at 29.
    skipped = int(round(burn_in * len(indices), 6) if burn_in < 1 else burn_in)
    if skipped >= len(indices):
        raise TreeError(
            f"{name}: burn_in={burn_in} leaves none of its {plural(len(indices), 'tree')}. "
            "Give a number of trees, not of generations, or a fraction below 1."
        )
    return indices[skipped::thin]


class _Objects(Items):
    """Trees that are in memory already."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Released pickles have the items under another name."""
        self.__dict__.update({"_items": state.pop("_trees", None)} | state)

    def load(self, index: int) -> tuple[DatedTree, list[Finding]]:
        tree = self._items[index]
        if isinstance(tree, DatedTree):
            return tree, []
        try:
            branches, doubts = from_ete(tree)
            topology, stem_age, findings = date_branches(branches, *self._options)
        except TreeError as error:
            where = f" at index {index}" if len(self) > 1 else ""
            package = ete_package(tree)
            note = " Note that ete3 takes a missing length for 1." if package == "ete3" else ""
            raise TreeError(f"{package} tree{where}: {error}{note}") from None
        return from_topology(topology, stem_age), doubts + findings


def _open(
    source: Any, tolerance: float, drop_early_tips: bool, most: int | None = None
) -> TreeStore:
    if not (_is_number(tolerance) and 0 <= tolerance < math.inf):
        raise TreeError(f"tolerance must be a fraction of the crown age, got {tolerance!r}")
    options = float(tolerance), drop_early_tips
    if isinstance(source, TreeSample):
        return _Objects("<trees>", source, options)
    if _is_tree(source):
        return _Objects("<tree>", [source], options)
    if isinstance(source, list | tuple) and source and all(map(_is_tree, source)):
        return _Objects("<trees>", list(source), options)
    if isinstance(source, list | tuple) or getattr(source, "ndim", None) == 1:
        if hasattr(source, "to_frame") and "node" not in str(getattr(source, "name", "")).lower():
            refuse_species([str(label) for label in getattr(source, "index", ())[:200]])
        return _Objects("<ages>", [DatedTree(source)], options)

    content = as_source(source)
    with content.placing_errors():
        kind = recognise(content)
    if kind is not Format.TABLE:
        return TreeFile(content, kind, *options, most)
    tree, findings = read_ages(content)
    return _Objects(content.name, [tree], options, findings)


def _is_tree(source: object) -> bool:
    return isinstance(source, DatedTree) or ete_package(source) is not None


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
