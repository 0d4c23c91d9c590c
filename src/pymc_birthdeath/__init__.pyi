from .modelling import BirthDeath as BirthDeath
from .modelling import CladeSampling as CladeSampling
from .modelling import CovariateRate as CovariateRate
from .modelling import DiversifiedSampling as DiversifiedSampling
from .modelling import ExponentialRate as ExponentialRate
from .modelling import MassExtinctions as MassExtinctions
from .modelling import NodeAge as NodeAge
from .modelling import Piecewise as Piecewise
from .modelling import PiecewiseLinear as PiecewiseLinear
from .modelling import RateFunction as RateFunction
from .modelling import ReconstructedTree as ReconstructedTree
from .modelling import TipCount as TipCount
from .trees import Covariate as Covariate
from .trees import DatedTree as DatedTree
from .trees import TreeError as TreeError
from .trees import TreeWarning as TreeWarning
from .trees import read_clade_counts as read_clade_counts
from .trees import read_covariate as read_covariate
from .trees import read_tree as read_tree
from .trees import read_trees as read_trees

__version__: str
