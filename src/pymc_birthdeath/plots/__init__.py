"""Plots in Matplotlib. Each draws on `ax`, by default the current axes, and returns it.

The present is on the right. The colours are Okabe and Ito's, which stay distinct in colour
blindness, and lines differ in style too.
"""

from .checks import fossils, lineages, predictive, prior_posterior
from .events import event_ages, event_support
from .phylogeny import tree
from .through_time import histories, rates

__all__ = [
    "event_ages",
    "event_support",
    "fossils",
    "histories",
    "lineages",
    "predictive",
    "prior_posterior",
    "rates",
    "tree",
]
