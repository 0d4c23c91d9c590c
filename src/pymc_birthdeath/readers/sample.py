"""Many trees from one source, held in memory only while they are few."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar, overload

from ..trees.errors import plural
from ..trees.fossil_tree import Tree
from .findings import Cause, Finding, Findings

# Trees are kept while their tips, and some more for each tree's overhead, fit this budget.
_KEPT_TIPS = 50_000
_TIPS_PER_TREE = 10

_Kind = TypeVar("_Kind", bound=Tree)


class TreeStore(Protocol):
    """Anything from which trees can be loaded by their index."""

    name: str
    findings: list[Finding]

    def __len__(self) -> int: ...
    def load(self, index: int) -> tuple[Tree, list[Finding]]: ...
    def close(self) -> None: ...


class Items:
    """A base for a store that holds a sequence, with any options for dating its trees."""

    def __init__(
        self, name: str, items: Any, options: Any = (), findings: Sequence[Finding] = ()
    ) -> None:
        self.name, self._items, self._options, self.findings = name, items, options, list(findings)

    def __len__(self) -> int:
        return len(self._items)

    def close(self) -> None:
        pass


class TreeSample(Sequence[_Kind]):
    """The trees that :func:`read_trees` selected: a sequence to measure, index, slice or loop over.

    A large sample reads each tree from its file again when asked, so it takes the memory of one
    tree. Use ``list(sample)`` to hold them all.

    Examples
    --------
    >>> sample = bd.read_trees("(A:1,B:1); (A:2,B:2); (A:3,B:3);")
    >>> [tree.crown_age for tree in sample[1:]]
    [2.0, 3.0]
    """

    _notes: Sequence[str] = ()
    _tips: Mapping[Cause, set[str]] = {}

    def __init__(self, store: TreeStore, indices: range, kept: dict[int, _Kind]) -> None:
        self._store, self._indices, self._kept = store, indices, kept

    @property
    def indices(self) -> range:
        """Each tree's place in the source, counted from 0 before burn-in and thinning."""
        return self._indices

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, position: int) -> _Kind: ...
    @overload
    def __getitem__(self, position: slice) -> "TreeSample[_Kind]": ...
    def __getitem__(self, position: int | slice) -> Any:
        if isinstance(position, slice):
            return TreeSample(self._store, self._indices[position], self._kept)
        if not -len(self) <= position < len(self):
            raise IndexError(f"there is no tree {position} among {plural(len(self), 'tree')}")
        index = self._indices[position]
        return self._kept.get(index) or self._store.load(index)[0]

    def __iter__(self) -> Iterator[_Kind]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        return f"<TreeSample: {plural(len(self), 'tree')} from {self._store.name}>"


def checked_sample(store: TreeStore, indices: range) -> TreeSample:
    """Load every selected tree once, so that errors and warnings come before any analysis."""
    findings = Findings(store.name, len(indices))
    findings.add(store.findings)
    kept, budget = {}, _KEPT_TIPS
    for index in indices:
        tree, found = store.load(index)
        findings.add(found, index)
        budget -= tree.n_tips + _TIPS_PER_TREE
        if budget >= 0 or len(indices) == 1:
            kept[index] = tree
    store.close()
    findings.warn()
    sample = TreeSample(store, indices, kept)
    sample._notes, sample._tips = findings.notes, findings.tips
    return sample
