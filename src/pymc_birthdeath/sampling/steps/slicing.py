"""A slice move for one age, which needs no gradient and so follows the jumps of the density."""

import numpy as np

from .target import Target, Vector


def slice_move(
    target: Target,
    vector: Vector,
    value: float,
    axis: int,
    stations: Vector,
    rng: np.random.Generator,
) -> tuple[Vector, float]:
    """Neal's move by shrinkage alone, from a window of random width, up to the prior's range."""
    width = (stations[-2] - stations[1]) * np.exp(rng.uniform(-4, 0.7))
    level = value - rng.standard_exponential()
    low = vector[axis] - width * rng.random()
    high = low + width
    proposal = vector.copy()
    for _ in range(100):
        proposal[axis] = rng.uniform(low, high)
        new_value = target(proposal)
        if new_value > level:
            return proposal, new_value
        if proposal[axis] < vector[axis]:
            low = proposal[axis]
        else:
            high = proposal[axis]
    return vector, value
