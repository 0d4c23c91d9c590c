"""A ready-made model of one tree."""

from functools import cached_property, partial

import numpy as np
from pymc import Model

from .._support.notices import without_input_warnings
from ..analysis.support import scans_of
from ..birth_death import holder_of
from ..distributions.tree import ReconstructedTree
from ..fitting.description import Description, TreeFacts
from ..likelihood.origin import as_fitted
from ..likelihood.term import Term
from ..process.abrupt import sets_abrupt_age
from ..process.clades import CladeShift
from ..process.evaluation import numpy_function
from ..process.sampling import plain_sampling
from ..sampling.density import starting_point
from ..sampling.gaps import has_valleys
from ..sampling.structure import Structure
from ..trees.fossil_tree import Tree
from .covariates import by_name
from .priors import Priors
from .scales import PriorScales
from .settings import Settings


class ReadyModel:
    """A tree and settings that fit each other.

    Attributes
    ----------
    term
        The tree under the process.
    prior_model, stand_in
        The model without its tree, and that with the term. A fit is analysed by these.
    has_events
        Whether the age of an abrupt event is unknown, so that NUTS alone will not do.
    """

    def __init__(self, tree: Tree, settings: Settings) -> None:
        tree = as_fitted(tree, settings.start, warn=True)
        self.tree, self.settings = tree, settings
        likelihood = settings.likelihood_for(tree)
        self.scales = PriorScales.of(tree, settings)
        self.origin_age: float = self.scales.origin_age
        for name, covariate in by_name(settings.covariate).items():
            covariate._check_covers(self.origin_age, name)
        priors = Priors(settings, self.scales)
        self.prior_model, self.process = priors.model, priors.process
        self.term = term = Term.of_tree("tree", priors.whole, likelihood, tree)
        self.stand_in = priors.model, [term]
        likelihood.check(term.process, tree, term.origin_age, True)
        self.has_events = any(map(sets_abrupt_age, priors.model.free_RVs))
        self.description = Description(
            settings.model,
            [TreeFacts.of("tree", term, self.origin_age, plain_sampling(settings.sampling))],
            priors.parameters,
            priors.others,
            scans_of(priors.model),
            settings.on_grid,
        )

    @cached_property
    def has_valleys(self) -> bool:
        """Whether a replaced prior has parts between which NUTS may not pass, as a mixture has."""
        start = partial(starting_point, self.prior_model)
        return bool(self.settings.priors) and has_valleys(Structure(self.prior_model), start)

    @cached_property
    def tables(self) -> dict[str, np.ndarray]:
        """The tree as the data of a `Template`, or nothing if the model must hold it itself."""
        term, ends = self.term, None
        if not self.has_events and (term.inputs.steps or not self.has_valleys):
            [ends] = numpy_function([], [term.inputs.timeline.ends])()
        return term.likelihood.tables(term.process, self.tree, ends)

    @cached_property
    def model(self) -> Model:
        """The PyMC model. Adding the tree is slow, and most fits do without it."""
        with without_input_warnings(), self.prior_model as model:
            tips = {clade.name: clade.tips for clade in self.settings.clades}
            shifts = self.term.process.clades.items()
            ReconstructedTree(
                "tree",
                self.process,
                start=self.settings.start,
                condition=self.settings.condition,
                compress=self.settings.compress,
                observed=self.tree,
                clades={k: CladeShift(tips[k], holder_of(x.process), x.age) for k, x in shifts},
            )
        return model
