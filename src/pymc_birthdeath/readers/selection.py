"""The trees of a source, read one at a time, so that a bad one does not stop the others."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ..trees.cladogram import Cladogram
from ..trees.errors import TreeError, plural
from ..trees.fossil_tree import Tree
from .building import adopt_tree, check_one_each, options_at
from .dating import DEFAULT_TOLERANCE
from .ete import ete_package
from .findings import Finding, Findings
from .living import YoungestAge
from .reading import _open, checked_options, thinned
from .sample import Items, TreeSample, TreeStore, checked_sample


@dataclass(frozen=True)
class Selection:
    """Trees that have been found but not yet parsed.

    Attributes
    ----------
    indices
        Their places in the source, counted before burn-in and thinning.
    many
        Whether the source is a collection, or a file of several trees, however few are selected.
    """

    store: TreeStore
    indices: range
    many: bool

    @classmethod
    def of(
        cls,
        source: Any,
        tolerance: float = DEFAULT_TOLERANCE,
        drop_early_tips: bool = False,
        *,
        fossils: bool = False,
        living: Iterable[str] | None = None,
        youngest_age: YoungestAge = None,
    ) -> "Selection":
        """From what `read_trees` takes, or a list of what `read_tree` takes."""
        if isinstance(source, Selection):
            return source
        options = checked_options(tolerance, drop_early_tips, fossils, living, youngest_age)
        if isinstance(source, Cladogram):
            return cls(_Cladograms("<cladogram>", [source]), range(1), False)
        if isinstance(source, list | tuple) and any(isinstance(x, Cladogram) for x in source):
            if not all(isinstance(x, Cladogram) for x in source):
                raise TreeError("Cladograms and dated trees cannot be pooled. Give only one kind.")
            return cls(_Cladograms("<cladograms>", source), range(len(source)), True)
        if isinstance(source, TreeSample):
            return cls(_Checked(source._store.name, source, options), source.indices, True)
        if isinstance(source, list | tuple) and any(map(_is_source, source)):
            store: TreeStore = _Sources("<trees>", source, options)
            check_one_each(options, store.name, len(source))
            return cls(store, range(len(source)), True)
        store = _open(source, options)
        return cls(store, range(len(store)), len(store) > 1)

    @property
    def file_name(self) -> str | None:
        """The name of the file, without its folder."""
        return os.path.basename(self.store.name) if os.path.isfile(self.store.name) else None

    @property
    def are_cladograms(self) -> bool:
        return isinstance(self.store, _Cladograms)

    def only_tree(self) -> Tree:
        """The tree of a source that is not `many`, with its warnings."""
        return checked_sample(self.store, self.indices)[0]

    def thinned(self, burn_in: float, thin: int) -> "Selection":
        """The trees that `read_trees` would keep."""
        if not self.indices:
            raise TreeError("There are no trees to fit: the sample is empty.")
        kept = thinned(self.indices, burn_in, thin, self.store.name)
        return Selection(self.store, kept, self.many)

    def survey(self) -> Iterator[tuple[int, Tree | None]]:
        """Each tree, or None if it cannot be read. At the end, one warning for each oddity."""
        findings = Findings(self.store.name, len(self.indices))
        findings.add(self.store.findings)
        for index in self.indices:
            try:
                tree, found = self.store.load(index)
            except TreeError:
                yield index, None
            else:
                findings.add(found, index)
                yield index, tree
        findings.warn()


class _Checked(Items):
    """A sample, which has given its warnings already and may hold its trees in memory."""

    def load(self, index: int) -> tuple[Tree, list[Finding]]:
        return adopt_tree(self._items[self._items.indices.index(index)], *self._options), []


class _Cladograms(Items):
    """Cladograms, which are taken as they are."""

    def load(self, index: int) -> tuple[Tree, list[Finding]]:
        return self._items[index], []


class _Sources(Items):
    """A list in which each item holds one tree."""

    def load(self, index: int) -> tuple[Tree, list[Finding]]:
        store = _open(self._items[index], options_at(self._options, index))
        if len(store) > 1:
            raise TreeError(
                f"{store.name}: holds {plural(len(store), 'tree')}, and each item of a list must "
                "hold one. Join samples with [*bd.read_trees(first), *bd.read_trees(second)]."
            )
        tree, found = store.load(0)
        store.close()
        return tree, [*store.findings, *found]


def _is_source(item: Any) -> bool:
    """Whether an item of a list is a tree or names one, rather than being a node age."""
    if isinstance(item, str):
        try:
            float(item)
        except ValueError:
            return True
    return isinstance(item, Tree | os.PathLike) or ete_package(item) is not None
