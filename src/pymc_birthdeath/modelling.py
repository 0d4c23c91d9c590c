"""The parts from which models are built."""

# ruff: noqa: F401
from .birth_death import BirthDeath
from .distributions.node_age import NodeAge
from .distributions.tip_count import TipCount
from .distributions.tree import ReconstructedTree
from .process.events import MassExtinctions
from .process.rates import Piecewise, RateFunction
from .process.sampling import CladeSampling, DiversifiedSampling
from .process.smooth_rates import CovariateRate, ExponentialRate, PiecewiseLinear
