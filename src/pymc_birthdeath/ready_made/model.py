"""A ready-made model of one tree."""

import warnings
from functools import cached_property

from pymc import Model

from ..modelling import BirthDeath, ReconstructedTree
from ..notices import without_noise
from ..process.origin import warn_of_older_events
from ..trees import DatedTree, TreeWarning
from .descriptions import describe_parameters
from .priors import Priors
from .scales import TreeFacts
from .settings import Settings


class ReadyModel:
    """A tree and settings that fit each other. The PyMC model is built only when it is needed.

    Attributes
    ----------
    parameters
        Each parameter's meaning and prior in words.
    scans
        The priors with an unknown number of events.
    """

    def __init__(self, tree: DatedTree, settings: Settings) -> None:
        self.tree, self.settings = tree, settings
        self.facts = TreeFacts.of(tree, settings)
        self.origin_age: float = self.facts.origin_age
        if settings.covariate is not None:
            settings.covariate._check_covers(self.origin_age)
        warn_of_older_events(settings.fixed_extinctions, self.origin_age)
        self.parameters = describe_parameters(settings, self.facts)
        self.scans = self.facts.scans(settings)

    @property
    def model(self) -> Model:
        return self._built.model

    @property
    def process(self) -> BirthDeath:
        return self._built.process

    @cached_property
    def _built(self) -> Priors:
        settings = self.settings
        with without_noise():
            warnings.simplefilter("ignore", TreeWarning)  # They have been given.
            built = Priors(settings, self.facts)
            with built.model:
                ReconstructedTree(
                    "tree",
                    built.process,
                    start=settings.start,
                    condition=settings.condition,
                    compress=settings.compress,
                    observed=self.tree,
                )
        return built
