"""Plots in Matplotlib. Each draws on `ax`, by default the current axes, and returns it.

The present is on the right. The colours are Okabe and Ito's, which stay distinct in colour
blindness, and lines differ in style too.

A plot through time has the geological epochs and periods under it if the unit of its ages is known.
Its `time_unit` is as in `fit`. By default it is that of the fit from which the plot's data came.
False leaves the strip out.
"""

from .checks import fossils, lineages, predictive, prior_posterior
from .dating import node_ages
from .events import event_ages, event_support
from .geology import geological_time
from .past_diversity import diversity
from .phylogeny import tree
from .through_time import histories, rates
from .tree_rates import tree_rates

__all__ = [
    "diversity",
    "event_ages",
    "event_support",
    "fossils",
    "geological_time",
    "histories",
    "lineages",
    "node_ages",
    "predictive",
    "prior_posterior",
    "rates",
    "tree",
    "tree_rates",
]
