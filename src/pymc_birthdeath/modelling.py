"""The parts from which models are built.

The package takes them from here so that using any of them registers the step for event ages, which
a model needs even if its density is a `pm.Potential`.
"""

# ruff: noqa: F401
from .distributions.node_age import NodeAge
from .distributions.tip_count import TipCount
from .distributions.tree import ReconstructedTree
from .process.birth_death import BirthDeath
from .process.events import MassExtinctions
from .process.rates import Piecewise, RateFunction
from .process.sampling import CladeSampling, DiversifiedSampling
from .process.smooth_rates import CovariateRate, ExponentialRate, PiecewiseLinear
from .sampling import step
