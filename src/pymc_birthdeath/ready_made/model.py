"""A ready-made model of one tree."""

from functools import cached_property

import numpy as np
from pymc import Model

from ..analysis.support import scans_of
from ..fitting.description import Description, TreeFacts
from ..modelling import ReconstructedTree
from ..notices import without_input_warnings
from ..process.abrupt import sets_abrupt_age
from ..process.origin import warn_of_older_events
from ..process.sampling import Scheme, plain_sampling
from ..trees import DatedTree
from .priors import Priors
from .scales import PriorScales
from .settings import Settings


class ReadyModel:
    """A tree and settings that fit each other.

    Attributes
    ----------
    has_events
        Whether the age of an abrupt event is unknown, so that NUTS alone will not do.
    """

    def __init__(self, tree: DatedTree, settings: Settings) -> None:
        self.tree, self.settings = tree, settings
        self.scales = PriorScales.of(tree, settings)
        self.origin_age: float = self.scales.origin_age
        if settings.covariate is not None:
            settings.covariate._check_covers(self.origin_age)
        fixed = [x.given for x in settings.priors if x.is_fixed and x.name.endswith("_age")]
        ages = np.concatenate(
            [settings.fixed_extinctions, settings.fixed_shifts, *fixed], axis=None
        )
        warn_of_older_events(ages, self.origin_age)
        priors = Priors(settings, self.scales)
        self._model, self.process = priors.model, priors.process
        self.has_events = any(map(sets_abrupt_age, priors.model.free_RVs))
        options = settings.start, settings.condition, plain_sampling(settings.sampling)
        uniform = not isinstance(settings.sampling, Scheme)
        self.description = Description(
            settings.model,
            [TreeFacts("tree", tree.n_tips, self.origin_age, *options, uniform)],
            priors.parameters,
            priors.others,
            scans_of(priors.model),
            settings.on_grid,
        )

    @property
    def has_template(self) -> bool:
        """Unknown ages beside a smooth rate have none: their density holds the nodes."""
        return not self.has_events or self.process._steps is not None

    @cached_property
    def model(self) -> Model:
        """The PyMC model. Adding the tree is slow, and most fits do without it."""
        with without_input_warnings(), self._model as model:
            ReconstructedTree(
                "tree",
                self.process,
                start=self.settings.start,
                condition=self.settings.condition,
                compress=self.settings.compress,
                observed=self.tree,
            )
        return model
