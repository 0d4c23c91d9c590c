"""A ready-made model of one tree."""

from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pymc import Model

from ..analysis.support import scans_of
from ..fitting.description import Description, TreeFacts
from ..modelling import ReconstructedTree
from ..notices import without_input_warnings
from ..process.abrupt import sets_abrupt_age
from ..process.fossil_density import FossilDensity
from ..process.origin import warn_of_older_events
from ..process.sampling import Scheme, plain_sampling
from ..sampling.density import starting_point
from ..sampling.gaps import has_valleys
from ..sampling.structure import Structure
from ..trees import FossilTree
from ..trees.fossil_tree import Tree, fossil_counts
from .covariates import by_name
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

    def __init__(self, tree: Tree, settings: Settings) -> None:
        self.tree, self.settings = tree, settings
        if isinstance(tree, FossilTree) != settings.fossils:
            raise ValueError(
                "Trees with and without fossils have different models, and cannot be pooled. For a "
                "tree in which none were found, use bd.FossilTree(tree.ages)."
            )
        self.scales = PriorScales.of(tree, settings)
        self.origin_age: float = self.scales.origin_age
        for name, covariate in by_name(settings.covariate).items():
            covariate._check_covers(self.origin_age, name)
        of_ages = (x for x in settings.priors if x.name.endswith(("shift_age", "extinction_age")))
        fixed = [x.given for x in of_ages if x.is_fixed]
        ages = np.concatenate(
            [settings.fixed_extinctions, settings.fixed_shifts, *fixed], axis=None
        )
        if not settings.fossils:  # Otherwise it is among the checks below.
            warn_of_older_events(ages, self.origin_age)
        priors = Priors(settings, self.scales)
        self._model, self.process = priors.model, priors.process
        if isinstance(tree, FossilTree):
            origin = pt.constant(np.float64(self.origin_age))
            self.process._check_fossils(tree, self.fossil_density, origin)
        self.has_events = any(map(sets_abrupt_age, priors.model.free_RVs))
        options = settings.start, settings.condition, plain_sampling(settings.sampling)
        uniform = not isinstance(settings.sampling, Scheme)
        self.description = Description(
            settings.model,
            [
                TreeFacts(
                    "tree", tree.n_tips, self.origin_age, *options, uniform, fossil_counts(tree)
                )
            ],
            priors.parameters,
            priors.others,
            scans_of(priors.model),
            settings.on_grid,
        )

    @property
    def fossil_density(self) -> FossilDensity:
        settings = self.settings
        fossils = fossil_counts(self.tree)
        return FossilDensity(settings.start, settings.condition, "ages", settings.compress, fossils)

    @cached_property
    def has_valleys(self) -> bool:
        """Whether a replaced prior has parts between which NUTS may not pass, as a mixture has."""
        start = partial(starting_point, self._model)
        return bool(self.settings.priors) and has_valleys(Structure(self._model), start)

    @property
    def has_template(self) -> bool:
        """A smooth rate has none with fossils or under tempering: that density holds the nodes."""
        if self.settings.fossils:
            return self.process._fossil_steps is not None
        return self.process._steps is not None or not (self.has_events or self.has_valleys)

    @property
    def prior_model(self) -> Model:
        """The model with its priors, which may not have its tree yet."""
        return self._model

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
