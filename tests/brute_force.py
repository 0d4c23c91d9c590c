"""Stepwise processes by the thousand, in NumPy and from Kendall's form of the density."""

import numpy as np
from scipy.special import exprel


def log_likelihood(ages, shift_ages, births, death, event_ages, survival, death_ages=None):
    """The oriented tree from its crown, given survival, for each row of parameters.

    `births` belong to the sorted `shift_ages`, youngest first. An event at the crown has no effect.
    Likewise `death`, if it has `death_ages`.
    """
    rows = np.arange(len(births))
    if death_ages is None:
        death, death_ages = death[:, None], np.empty((len(rows), 0))
    inner = shift_ages, death_ages, event_ages
    edges = np.sort(np.column_stack([0 * rows, *inner, 0 * rows + ages[-1]]))
    inverse, integral, total = np.ones((len(rows), 1)), np.zeros((len(rows), 1)), 0.0
    for young, old in zip(edges.T[:-1, :, None], edges.T[1:, :, None], strict=True):
        birth = births[rows, (young >= shift_ages).sum(axis=1)][:, None]
        hit = (young == event_ages) & (young < ages[-1])
        kept = np.where(hit, survival, 1.0).prod(axis=1, keepdims=True)
        inverse, integral = inverse / kept, integral - np.log(kept)
        span = np.clip(ages, young, old) - young  # The last age is the crown: the whole epoch.
        change = (death[rows, (young >= death_ages).sum(axis=1)][:, None] - birth) * span
        inverses = inverse * np.exp(change) + birth * span * exprel(change)
        integrals = integral + change
        terms = np.log(birth) + integrals - 2 * np.log(inverses)
        total += np.where((young < ages) & (ages <= old), terms, 0)[:, :-1].sum(axis=1)
        inverse, integral = inverses[:, -1:], integrals[:, -1:]
    return total + 2 * (integral - np.log(inverse))[:, 0]
