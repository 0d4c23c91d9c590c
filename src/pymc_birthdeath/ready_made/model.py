"""A ready-made model of one tree."""

import warnings
from functools import cached_property
from typing import Literal

from pymc import Model

from ..analysis.support import scans_of
from ..modelling import ReconstructedTree
from ..notices import without_noise
from ..process.abrupt import sets_abrupt_age
from ..process.origin import warn_of_older_events
from ..trees import DatedTree, TreeWarning
from .priors import Priors
from .scales import PriorScales
from .settings import Settings


class ReadyModel:
    """A tree and settings that fit each other.

    Attributes
    ----------
    parameters
        Each parameter's meaning and prior in words.
    scans
        The priors with an unknown number of events, by name.
    sampler
        NUTS alone will not do where the age of an abrupt event is unknown.
    """

    def __init__(self, tree: DatedTree, settings: Settings) -> None:
        self.tree, self.settings = tree, settings
        self.scales = PriorScales.of(tree, settings)
        self.origin_age: float = self.scales.origin_age
        if settings.covariate is not None:
            settings.covariate._check_covers(self.origin_age)
        warn_of_older_events(settings.fixed_extinctions, self.origin_age)
        priors = Priors(settings, self.scales)
        self._model, self.process, self.parameters = priors.model, priors.process, priors.parameters
        self.scans = scans_of(priors.model)
        self.sampler: Literal["nutpie", "tempering", "pymc"] = "nutpie"
        if any(map(sets_abrupt_age, priors.model.free_RVs)):
            self.sampler = "tempering" if all(x.tempered for x in settings.entries) else "pymc"

    @cached_property
    def model(self) -> Model:
        """The PyMC model. Adding the tree is slow, and most fits do without it."""
        with without_noise(), self._model as model:
            warnings.simplefilter("ignore", TreeWarning)  # They have been given.
            ReconstructedTree(
                "tree",
                self.process,
                start=self.settings.start,
                condition=self.settings.condition,
                compress=self.settings.compress,
                observed=self.tree,
            )
        return model
