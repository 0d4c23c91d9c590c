"""What is fitted to each tree of a run: a ready-made model, or the model of a user's function."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from .._support.notices import without_input_warnings
from ..fitting.description import OWN
from ..fitting.identity import model_fingerprint
from ..fitting.own import OwnModel
from ..fitting.run import Run
from ..likelihood.origin import as_fitted, origin_of
from ..process.sampling import CladeSampling, plain_sampling
from ..ready_made.model import ReadyModel
from ..ready_made.plain_settings import checked_sampling, plain_settings, sampling_of, settings_from
from ..ready_made.replacements import PriorError
from ..ready_made.settings import Settings
from ..trees import CladeCounts
from ..trees.errors import plural
from ..trees.fossil_tree import Tree
from .task import FUNCTION, MODEL_HASH, ByValue


class ReadyRunModel:
    """A ready-made model. A position counts the trees that are left after burn-in and thinning."""

    def __init__(self, settings: Settings, sampling: Any, n_trees: int, retry: bool) -> None:
        self._settings = settings
        self._sampling, self._described = _sampling(sampling, n_trees, settings.fossils)
        # The plain form of a covariate is rounded, which would change the draws.
        self._parts = ByValue(
            {"covariate": settings.covariate, "priors": settings.priors, "retry": retry}
        )

    def settings(self, position: int, tree: Tree) -> dict[str, Any]:
        """Make the plan's settings. The first usable tree shows what is wrong for all."""
        plain = plain_settings(self._settings)
        if self._settings.priors:
            sampling = self.origin_and_sampling(position, tree)[1]
            own = {"sampling": sampling, "priors": self._settings.priors}
            try:
                with without_input_warnings():
                    ReadyModel(tree, settings_from(plain | own))
            except PriorError:
                raise
            except ValueError:
                pass  # It concerns this tree alone, and is recorded in its turn.
        return json.loads(json.dumps(plain | {"sampling": self._described}))

    def origin_and_sampling(self, position: int, tree: Tree) -> tuple[float, Any]:
        sampling = self._sampling[position] if isinstance(self._sampling, list) else self._sampling
        start = self._settings.start
        return origin_of(as_fitted(tree, start), start), plain_sampling(sampling_of(tree, sampling))

    def for_task(self, tree: Tree) -> tuple[ByValue, dict[str, Any]]:
        """The `parts` and the `header` of a tree's task."""
        return self._parts, {}


class OwnRunModel:
    """A user's function. Its models are built here too, so that no hash depends on a worker."""

    def __init__(self, function: Callable[[Tree], pm.Model], run: Run) -> None:
        self._function, self._run, self._parts = function, run, ByValue({FUNCTION: function})
        self._start, self._layout = "crown", dict[str, Any]()

    def settings(self, position: int, tree: Tree) -> dict[str, Any]:
        own = self._model(tree)
        self._run.check_for(own.model)
        description = own.describe()
        [facts], self._layout = description.trees, own.layout()
        self._start = facts.start
        return {
            "model": OWN,
            FUNCTION: getattr(self._function, "__name__", "function"),
            "start": facts.start,
            "condition": facts.condition,
            "sampling": "in the model",
            "has_fields": description.has_fields,
            **vars(self._run),
        }

    def origin_and_sampling(self, position: int, tree: Tree) -> tuple[float, Any]:
        """The axis ends at the crown where the model, and not the tree, has the stem age."""
        return (self._start == "stem" and tree.stem_age) or tree.crown_age, None

    def for_task(self, tree: Tree) -> tuple[ByValue, dict[str, Any]]:
        try:
            own = self._model(tree)
        except ValueError:
            raise
        except Exception as error:
            raise ValueError(f"The function raised {type(error).__name__}: {error}") from error
        if (layout := own.layout()) != self._layout:
            names = [x for x in {**layout, **self._layout} if layout.get(x) != self._layout.get(x)]
            raise ValueError(
                f"Its model differs from the first tree's in {', '.join(names)}, so the two cannot "
                "be pooled. Every tree needs the same variables, of the same shapes."
            )
        return self._parts, {MODEL_HASH: model_fingerprint(own.model)}

    def _model(self, tree: Tree) -> OwnModel:
        with without_input_warnings():
            own = OwnModel.from_function(self._function, tree)
        if (number := len(own.describe().trees)) > 1:
            raise ValueError(
                f"The function's model has {number} trees. Only models of one tree can be pooled."
            )
        return own


def _sampling(given: Any, n_trees: int, fossils: bool) -> tuple[Any, Any]:
    """The checked argument, and what the plan says of it."""
    if isinstance(given, CladeSampling) and not fossils:
        raise ValueError(
            "CladeSampling holds the clade ages of one tree. Name the clades by their tips, with "
            "sampling=bd.read_clade_counts(table), or give a list with a scheme for each tree."
        )
    if isinstance(given, CladeCounts) and not fossils:
        return given, "by clade"
    if not (isinstance(given, list | tuple) or (hasattr(given, "tolist") and np.ndim(given))):
        checked = checked_sampling(given, fossils)
        return checked, plain_sampling(checked)
    if len(given) != n_trees:
        raise ValueError(
            f"sampling has {plural(len(given), 'value')} for {plural(n_trees, 'tree')}. Give one "
            "for all, or one for each tree that is left after burn-in and thinning."
        )
    each = [x if isinstance(x, CladeCounts) else checked_sampling(x, fossils) for x in given]
    return each, "by tree"
