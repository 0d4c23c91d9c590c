"""The one place where a tree's likelihood is chosen, and where its saved form is read."""

import io
import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..process.core import Process
from ..process.parameters import POSITIVE, fixed_number
from ..trees import DatedTree, FossilTree, TreeWarning
from .base import KINDS, Likelihood
from .clades.likelihood import CladesLikelihood
from .cladogram import likelihood as _cladogram  # noqa: F401  It registers its kind.
from .fossil.likelihood import FossilLikelihood
from .living.likelihood import LivingLikelihood, as_tree


def is_tree(given: Any) -> bool:
    return any(isinstance(given, kind.tree_type) for kind in KINDS.values())


def kind_of(tree: Any) -> type[Likelihood]:
    """The likelihood of such trees, or a TypeError that says how to get a tree."""
    tree = tree if is_tree(tree) else as_tree(tree)
    return next(kind for kind in KINDS.values() if isinstance(tree, kind.tree_type))


def likelihood_for(
    process: Process, observed: Any, clades: Any = None, **options: Any
) -> tuple[Process, Likelihood, Any]:
    """The likelihood of what is observed, between the process and the data as it takes them."""
    if not (clades is None or (isinstance(clades, Mapping) and not clades)):
        return *CladesLikelihood.joining(process, observed, clades, **options), observed
    if isinstance(observed, DatedTree) and process.leaves_fossils:
        warnings.warn(
            "The process leaves fossils and the tree has none, which counts as a search that found "
            "none. If you mean that, pass bd.FossilTree(tree.ages). If not, read the tree with "
            "fossils=True, or leave out fossilization.",
            TreeWarning,
            stacklevel=3,
        )
        observed = FossilTree(observed.ages, stem_age=observed.stem_age)
    # Lists of trees, `pm.Data` and no data at all are for trees of living species.
    kind = kind_of(observed) if is_tree(observed) else LivingLikelihood
    return process, kind.for_tree(observed, **options), observed


def likelihood_from(plain: Mapping[str, Any]) -> Likelihood:
    """The reverse of `Likelihood.plain`. Formats 1 and 2 tell the kind by the entry "fossils"."""
    options = {name: x for name, x in plain.items() if x is not None}
    former = FossilLikelihood if "fossils" in options else LivingLikelihood
    return _kind_named(options.pop("kind", former.kind))(**options)


def span_of(tree: Any, oldest_age: float | None) -> float:
    """The oldest age that a prior was given, or else the tree's crown age."""
    kind_of(tree)
    if oldest_age is None:
        return tree.crown_age
    return fixed_number(oldest_age, "oldest_age", POSITIVE)


def pack_trees(groups: Sequence[Sequence[Any]]) -> NDArray:
    """Write lists of whole trees as the bytes of a NumPy .npz file, in which nothing is pickled."""
    kinds = [[kind_of(tree).kind for tree in trees] for trees in groups]
    arrays: dict[str, Any] = {"kinds": np.frombuffer(json.dumps(kinds).encode(), np.uint8)}
    for place, tree in enumerate(tree for trees in groups for tree in trees):
        arrays |= {f"{place}.{name}": x for name, x in kind_of(tree).to_arrays(tree).items()}
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return np.frombuffer(buffer.getvalue(), np.uint8)


def unpack_trees(content: NDArray) -> list[list[Any]]:
    """The reverse of `pack_trees`."""
    by_tree: dict[str, dict[str, NDArray]] = {}
    with np.load(io.BytesIO(content.tobytes())) as file:
        for key, array in file.items():
            by_tree.setdefault(key.partition(".")[0], {})[key.partition(".")[2]] = array
    kinds, arrays = json.loads(by_tree.pop("kinds")[""].tobytes()), iter(by_tree.values())
    return [[_kind_named(name).from_arrays(next(arrays)) for name in names] for names in kinds]


def _kind_named(name: str) -> type[Likelihood]:
    if name not in KINDS:
        raise ValueError(
            f"The fit has data of the kind {name!r}, which is not known here. Import the module "
            "that defines its likelihood, or upgrade pymc-birthdeath."
        )
    return KINDS[name]
