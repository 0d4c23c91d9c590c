"""Two readings of one model: as PyMC variables, and as NumPy draws with the draws' axis last."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

_FAMILIES = {
    "Normal": lambda mu, sigma: stats.norm(mu, sigma),
    "LogNormal": lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)),
    "Uniform": lambda lower, upper: stats.uniform(lower, upper - lower),
    "Gamma": lambda alpha, beta: stats.gamma(alpha, scale=1 / beta),
    "Beta": stats.beta,
    "Bernoulli": stats.bernoulli,
    "Binomial": stats.binom,
    "DiscreteUniform": lambda lower, upper: stats.randint(lower, upper + 1),
}


class InPyMC:
    math = pt

    def draw(self, family, name, *parameters, shape=()):
        return getattr(pm, family)(name, *parameters, shape=shape)

    def choice(self, name, weights, shape=()):
        return pm.Categorical(name, weights, shape=shape)

    def weights(self, name, concentration):
        return pm.Dirichlet(name, concentration)

    def mixture(self, family, name, weights, parts, shape=()):
        components = [getattr(pm, family).dist(*x) for x in parts]
        # PyMC starts at the mean, and refuses to if that lies in a gap.
        start = np.full(shape, np.mean(parts[0])) if family == "Uniform" else None
        with warnings.catch_warnings(action="ignore"):  # Uniform parts have no common transform.
            return pm.Mixture(name, weights, components, shape=shape, initval=start)

    def truncated(self, family, name, parameters, lower, upper, shape=()):
        whole = getattr(pm, family).dist(*parameters)
        return pm.Truncated(name, whole, lower=lower, upper=upper, shape=shape)

    def ordered(self, name, mu, sigma, shape):
        start, transform = mu + sigma * np.linspace(-1, 1, *shape), pm.distributions.transforms
        return pm.Normal(name, mu, sigma, shape=shape, transform=transform.ordered, initval=start)

    def tabulated(self, name, points, heights, shape=()):
        return pm.Interpolated(name, points, heights, shape=shape)

    def potential(self, name, value):
        pm.Potential(name, value.sum())

    def pick(self, table, *indices):
        return pt.as_tensor(table)[indices]


class InNumPy:
    """`draws` has each variable by name, and `log_weights` the sum of the potentials."""

    math = np

    def __init__(self, number, rng):
        self.number, self.rng = number, rng
        self.draws, self.log_weights = {}, np.zeros(number)

    def draw(self, family, name, *parameters, shape=()):
        size = *shape, self.number
        return self._keep(name, _FAMILIES[family](*parameters).rvs(size, self.rng))

    def choice(self, name, weights, shape=()):
        return self._keep(name, self._classes(weights, shape))

    def weights(self, name, concentration):
        return self._keep(name, self.rng.dirichlet(concentration, self.number).T)

    def mixture(self, family, name, weights, parts, shape=()):
        parameters = np.moveaxis(np.array(parts)[self._classes(weights, shape)], -1, 0)
        return self.draw(family, name, *parameters, shape=shape)

    def truncated(self, family, name, parameters, lower, upper, shape=()):
        whole = _FAMILIES[family](*parameters)
        levels = self.rng.uniform(whole.cdf(lower), whole.cdf(upper), (*shape, self.number))
        return self._keep(name, whole.ppf(levels))

    def ordered(self, name, mu, sigma, shape):
        return self._keep(name, np.sort(self.rng.normal(mu, sigma, (*shape, self.number)), axis=0))

    def tabulated(self, name, points, heights, shape=()):
        fine = np.linspace(points[0], points[-1], 20_001)
        levels = np.cumsum(np.interp(fine, points, heights))
        drawn = self.rng.uniform(0, levels[-1], (*shape, self.number))
        return self._keep(name, np.interp(drawn, levels, fine))

    def potential(self, name, value):
        self.log_weights += value.reshape(-1, self.number).sum(axis=0)

    def pick(self, table, *indices):
        """A table that is random has the draws' axis too."""
        table = np.asarray(table)
        return table[(*indices, np.arange(self.number))[: table.ndim]]

    def _classes(self, weights, shape):
        levels = np.cumsum(np.reshape(weights, (len(weights), -1)), axis=0)
        drawn = self.rng.random((*shape, 1, self.number))
        return (drawn > levels[:-1]).sum(axis=-2)

    def _keep(self, name, values):
        self.draws[name] = values
        return values
