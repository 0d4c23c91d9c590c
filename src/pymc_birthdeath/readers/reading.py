"""Read dated trees from files, text and objects."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, Literal, TypedDict, Unpack, overload

from ..trees.dated_tree import DatedTree
from ..trees.errors import TreeError, plural
from ..trees.fossil_tree import FossilTree, Tree
from .age_table import read_ages, refuse_occurrences, refuse_species
from .building import Options, adopt_tree, build_tree, check_one_each, options_at
from .dating import DEFAULT_TOLERANCE
from .ete import ete_package, from_ete
from .findings import Finding
from .formats import Format, recognise
from .living import FossilOptions, YoungestAge
from .sample import Items, TreeSample, TreeStore, checked_sample
from .sources import as_source
from .tree_file import TreeFile


class _Keywords(TypedDict, total=False):
    index: int | None
    tolerance: float
    drop_early_tips: bool
    living: Iterable[str] | None
    youngest_age: YoungestAge


@overload
def read_tree(
    source: Any, *, fossils: Literal[False] = False, **options: Unpack[_Keywords]
) -> DatedTree: ...
@overload
def read_tree(
    source: Any, *, fossils: Literal[True], **options: Unpack[_Keywords]
) -> FossilTree: ...
@overload
def read_tree(source: Any, *, fossils: bool, **options: Unpack[_Keywords]) -> Tree: ...
def read_tree(
    source: Any,
    *,
    index: int | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    drop_early_tips: bool = False,
    fossils: bool = False,
    living: Iterable[str] | None = None,
    youngest_age: YoungestAge = None,
) -> Tree:
    """Read one dated tree, of living species or with fossils.

    Parameters
    ----------
    source : path, str, file, ete3.Tree, ete4.Tree, DatedTree, FossilTree or array_like
        Newick, NEXUS, a RevBayes trace or a table of node ages, as a file or as text, recognised
        by content and compressed or not. A ``DatedTree`` or ``FossilTree`` is returned as it is,
        except that ``fossils=True`` turns the first into the second.
    index : int, optional
        Which tree to take, counted from 0, or back from -1. Required if there are several.
    tolerance : float
        How far before the present a tip may end, as a fraction of the crown age. With fossils,
        this bounds the tips that are doubtful, and those that may be named as living.
    drop_early_tips : bool
        Remove the tips that end earlier than that, such as fossils, instead of refusing the tree.
    fossils : bool
        Keep the tips that end early as fossils. A tip of length 0, or a named node with one child,
        is then a sampled ancestor.
    living : iterable of str, optional
        The labels of all the living tips, which are put at age 0; ``[]`` says that there are none.
        By default the youngest tips are living, with a warning wherever that is in doubt.
    youngest_age : float, list of float or dict, optional
        The age of the youngest tip of a tree with no living tip. For the tree of an epidemic, give
        0 with ``living=[]``. Where the trees of a sample differ in it, give one for each tree of
        the source, or the known age of one tip, as in ``{"Aus_bus": 66}``.

    Returns
    -------
    DatedTree or FossilTree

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
    >>> read_tree("(((A:1,F:0):1,B:0.5):1,C:3);", fossils=True)
    <FossilTree: 2 living tips, 1 fossil tip, 1 sampled ancestor, crown age 3>
    >>> read_tree("((A:2,B:0.5):1,C:3);", fossils=True, youngest_age=66).fossil_ages
    array([66. , 66. , 67.5])
    """
    options = checked_options(tolerance, drop_early_tips, fossils, living, youngest_age)
    return one_tree(source, index, options)[0]


def one_tree(source: Any, index: int | None, options: Options) -> TreeSample:
    """`read_tree`, as a sample of one."""
    if index is not None and not _is_whole(index):
        raise TreeError(f"index must be a whole number, got {index!r}")
    most = None if index is None or index < 0 else index + 1
    store = _open(source, options, most)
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
    fossils: bool = False,
    living: Iterable[str] | None = None,
    youngest_age: YoungestAge = None,
) -> TreeSample:
    """Read a sample of dated trees, in the memory of one.

    Every selected tree is checked now, so errors and warnings come from this call, never later.

    Parameters
    ----------
    source
        Anything that :func:`read_tree` takes, or a list of trees: ours, ete3's or ete4's.
    burn_in : int or float
        How many trees to skip at the start, or below 1, what fraction of them (rounded down).
    thin : int
        Keep the first tree after the burn-in and every ``thin``-th from there.
    tolerance, drop_early_tips, fossils, living, youngest_age
        As in :func:`read_tree`.

    Returns
    -------
    TreeSample
        A sequence of :class:`DatedTree`, or of :class:`FossilTree`.

    Examples
    --------
    >>> trees = read_trees("(A:9,B:9); (A:1,B:1); (A:2,B:2); (A:3,B:3);", burn_in=0.25, thin=2)
    >>> [tree.crown_age for tree in trees]
    [1.0, 3.0]
    """
    options = checked_options(tolerance, drop_early_tips, fossils, living, youngest_age)
    store = _open(source, options)
    return checked_sample(store, thinned(range(len(store)), burn_in, thin, store.name))


def checked_options(
    tolerance: float, drop_early_tips: bool, fossils: bool, living: Any, youngest_age: YoungestAge
) -> Options:
    """The arguments of `read_tree` that say how a tree is dated."""
    if not (_is_number(tolerance) and 0 <= tolerance < math.inf):
        raise TreeError(f"tolerance must be a fraction of the crown age, got {tolerance!r}")
    known = FossilOptions.of(fossils, living, youngest_age)
    if known and drop_early_tips:
        raise TreeError(
            "Fossils are kept by fossils=True and removed by drop_early_tips=True. Give only one."
        )
    return float(tolerance), drop_early_tips, known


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

    def load(self, index: int) -> tuple[Tree, list[Finding]]:
        tree = self._items[index]
        if isinstance(tree, Tree):
            return adopt_tree(tree, *self._options), []
        try:
            branches, doubts = from_ete(tree)
            dated, findings = build_tree(branches, *options_at(self._options, index))
        except TreeError as error:
            where = f" at index {index}" if len(self) > 1 else ""
            package = ete_package(tree)
            note = " Note that ete3 takes a missing length for 1." if package == "ete3" else ""
            raise TreeError(f"{package} tree{where}: {error}{note}") from None
        return dated, doubts + findings


def _open(source: Any, options: Options, most: int | None = None) -> TreeStore:
    store = _store_of(source, options, None if options[2] and options[2].each_tree else most)
    check_one_each(options, store.name, len(store))
    return store


def _store_of(source: Any, options: Options, most: int | None) -> TreeStore:
    if isinstance(source, TreeSample):
        return _Objects("<trees>", source, options)
    if _is_tree(source):
        return _Objects("<tree>", [source], options)
    if isinstance(source, list | tuple) and source and all(map(_is_tree, source)):
        return _Objects("<trees>", list(source), options)
    if isinstance(source, list | tuple) or getattr(source, "ndim", None) == 1:
        _refuse_fossils("<ages>", options)
        if hasattr(source, "to_frame") and "node" not in str(getattr(source, "name", "")).lower():
            refuse_species([str(label) for label in getattr(source, "index", ())[:200]])
        return _Objects("<ages>", [DatedTree(source)], options)

    content = as_source(source)
    with content.placing_errors():
        kind = recognise(content)
    if kind is not Format.TABLE:
        return TreeFile(content, kind, options, most)
    refuse_occurrences(content)
    _refuse_fossils(content.name, options)
    tree, findings = read_ages(content)
    return _Objects(content.name, [tree], options, findings)


def _refuse_fossils(name: str, options: Options) -> None:
    if options[2]:
        raise TreeError(
            f"{name}: this is no tree in Newick or NEXUS, and a list or table of node ages cannot "
            "hold fossils. Make a tree from ages with "
            "bd.FossilTree(ages, fossil_ages=..., ancestor_ages=...)."
        )


def _is_tree(source: object) -> bool:
    return isinstance(source, Tree) or ete_package(source) is not None


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
