"""Priors that users write, each for a positive quantity that lies mostly between two bounds.

Each takes a backend, a name, the bounds, a shape, and the generator that makes its choices.
"""

import numpy as np


def plain(m, name, low, high, shape, rng):
    middle, spread = np.sqrt(low * high), np.log(high / low) / 4
    family, *parameters = [
        ("LogNormal", np.log(middle), spread),
        ("Gamma", spread**-2, spread**-2 / middle),
        ("Uniform", low, high),
    ][rng.integers(3)]
    return m.draw(family, name, *parameters, shape=shape)


def discrete_parent(m, name, low, high, shape, rng):
    places, width = _places(low, high, rng)
    weights = _weights(len(places), rng)
    if rng.random() < 0.3:
        weights = m.weights(f"{name}_weights", 2 * len(places) * np.sqrt(weights))
    which = m.choice(f"{name}_which", weights, shape if rng.random() < 0.4 else ())
    return _near(m, name, m.pick(places, which), width, shape, rng)


def two_parents(m, name, low, high, shape, rng):
    places = rng.permutation(np.geomspace(low, high, 4)).reshape(2, 2)
    first = m.draw("Bernoulli", f"{name}_first", 0.4)
    second = m.draw("Bernoulli", f"{name}_second", 0.1 + 0.8 * first)
    return _near(m, name, m.pick(places, first, second), np.log(high / low) / 60, shape, rng)


def counted_parent(m, name, low, high, shape, rng):
    family, *parameters = [("Binomial", 6, 0.4), ("DiscreteUniform", 0, 6)][rng.integers(2)]
    count = m.draw(family, f"{name}_steps", *parameters)
    return _near(m, name, low + (high - low) * count / 6, (1 - low / high) / 80, shape, rng)


def spike_and_slab(m, name, low, high, shape, rng):
    free, slab = m.draw("Bernoulli", f"{name}_free", 0.5, shape=shape), np.log(high / low) / 4
    spread = m.math.where(free > 0, slab, slab / 30)
    return m.draw("LogNormal", name, np.log(low * high) / 2, spread, shape=shape)


def switched(m, name, low, high, shape, rng):
    on = m.draw("Bernoulli", f"{name}_on", 0.4, shape=shape)
    return m.math.where(on > 0, plain(m, name, low, high, shape, rng), low)


def mixture(m, name, low, high, shape, rng):
    places, width = _places(low, high, rng)
    widths = width * rng.choice([0.5, 1, 2], len(places))
    family, *parameters = [
        ("Normal", places, places * widths),
        ("LogNormal", np.log(places), widths),
        ("Gamma", widths**-2, widths**-2 / places),
        ("Uniform", places * (1 - 2 * widths), places * (1 + 2 * widths)),
    ][rng.integers(4)]
    parts = list(zip(*parameters, strict=True))
    return m.mixture(family, name, _weights(len(places), rng), parts, shape)


def mixed_parent(m, name, low, high, shape, rng):
    places, width = _places(low, high, rng)
    parts = [(np.log(place), width) for place in places]
    centre = m.mixture("Normal", f"{name}_centre", _weights(len(places), rng), parts)
    return m.draw("LogNormal", name, centre, width, shape=shape)


def truncated(m, name, low, high, shape, rng):
    family, *parameters = [("Normal", low, high - low), ("LogNormal", np.log(high), 1)][
        rng.integers(2)
    ]
    return m.truncated(family, name, parameters, low, high, shape)


def ordered(m, name, low, high, shape, rng):
    logs = m.ordered(name, np.log(low * high) / 2, np.log(high / low) / 4, shape or (2,))
    return m.math.exp(logs if shape else logs[1])


def hierarchy(m, name, low, high, shape, rng):
    spread = np.log(high / low) / 6
    centre = m.draw("Normal", f"{name}_centre", np.log(low * high) / 2, spread)
    scale = m.draw("Gamma", f"{name}_scale", 12, 12 / spread)
    return m.draw("LogNormal", name, centre, scale, shape=shape)


def classes_of_a_hierarchy(m, name, low, high, shape, rng):
    places, width = _places(low, high, rng)
    which = m.choice(f"{name}_which", _weights(len(places), rng))
    centre = m.draw("Normal", f"{name}_centre", m.pick(np.log(places), which), width)
    return m.draw("LogNormal", name, centre, width, shape=shape)


def unknown_classes(m, name, low, high, shape, rng):
    spread = np.log(high / low) / 4
    centres = m.draw("Normal", f"{name}_centres", np.log(low * high) / 2, spread, shape=(2,))
    which = m.choice(f"{name}_which", np.array([0.3, 0.7]))
    return m.draw("LogNormal", name, m.pick(centres, which), spread / 4, shape=shape)


def linked(m, name, low, high, shape, rng):
    score = m.draw("Normal", name, 0.3, 1, shape=shape)
    share = [1 / (1 + m.math.exp(-score)), m.math.abs(score) / 2, score**2 / 4][rng.integers(3)]
    return low + (high - low) * share


def by_potential(m, name, low, high, shape, rng):
    value = m.draw("Uniform", name, low, high, shape=shape[:1] if np.prod(shape) < 3 else ())
    first, second = ((value - low - (high - low) * x) / (0.02 * (high - low)) for x in (0.15, 0.8))
    m.potential(f"{name}_belief", m.math.logaddexp(-(first**2) / 2, 1 - second**2 / 2))
    return value


def tabulated(m, name, low, high, shape, rng):
    points = low + (high - low) * np.array([0, 0.05, 0.1, 0.8, 0.9, 1])
    heights = np.array([1e-9, 1, 1e-9, 1e-9, rng.choice([0.05, 0.5]), 1e-9])
    return m.tabulated(name, points, heights)


UNUSUAL = [
    discrete_parent,
    discrete_parent,
    two_parents,
    counted_parent,
    spike_and_slab,
    switched,
    mixture,
    mixture,
    mixed_parent,
    truncated,
    ordered,
    hierarchy,
    classes_of_a_hierarchy,
    unknown_classes,
    linked,
    by_potential,
    tabulated,
]


def _places(low, high, rng):
    """Two to four of them, and a relative width that leaves deep gaps in between."""
    places = np.geomspace(low, high, rng.integers(2, 5))
    return places, np.log(places[1] / places[0]) / rng.choice([15, 30, 60])


def _weights(number, rng):
    weights = rng.choice([1, 1, 3, 0.05], number)
    return weights / weights.sum()


def _near(m, name, place, width, shape, rng):
    family, *parameters = [
        ("Normal", place, place * width),
        ("LogNormal", m.math.log(place), width),
        ("Uniform", place * (1 - 2 * width), place * (1 + 2 * width)),
    ][rng.integers(3)]
    return m.draw(family, name, *parameters, shape=shape)
