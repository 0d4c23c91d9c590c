"""A process as the compiled loops take it, and the buffer in which a graph hands it over.

The buffer holds the length of each argument, and then their values: the origin age, some other
scalars, the sizes of each kind of event, and the ages of each. Ages may come in any order. A loop
replaces them by the derivatives by them, as far as it has any.
"""

from typing import cast

import numpy as np
from numpy.typing import NDArray

from ..._support.caching import compiled

# ``history[kind, AGE]`` holds ascending ages and then infinities. ``history[kind, SIZE]`` holds the
# rate in each epoch, youngest first, or the chance of surviving each mass extinction. The last kind
# is there only with fossils.
History = NDArray[np.float64]
SPECIATION, EXTINCTION, MASS, FOSSILIZATION = cast(list[int], np.arange(4))
AGE, SIZE = cast(list[int], np.arange(2))


@compiled
def count_sizes(buffer: NDArray, n_scalars: int, n_kinds: int) -> int:
    """The number of rates and chances of survival, or -1 if they do not fit their ages."""
    total = 0
    for kind in range(n_kinds):
        if buffer[n_scalars + kind] != buffer[n_scalars + n_kinds + kind] + (kind != MASS):
            return -1
        total += int(buffer[n_scalars + kind])
    return total


@compiled
def unpack(buffer: NDArray, n_scalars: int, n_sizes: int, history: History) -> bool:
    """Fill the history, and say whether it is in range. Only with fossils may nothing survive."""
    n_kinds, valid = len(history), True
    first_size = 2 * (n_scalars + n_kinds)
    first_age = first_size + n_sizes
    for kind in range(n_kinds):
        length, n_ages = int(buffer[n_scalars + kind]), int(buffer[n_scalars + n_kinds + kind])
        for index in range(length):
            size = buffer[first_size + index]
            valid &= 0 <= size < np.inf
            valid &= kind != MASS or (size <= 1 and (size > 0 or n_kinds > FOSSILIZATION))
            history[kind, SIZE, index] = size
        for index in range(n_ages):
            age = buffer[first_age + index]
            valid &= 0 <= age < np.inf
            place = index
            while place and history[kind, AGE, place - 1] > age:
                history[kind, AGE, place] = history[kind, AGE, place - 1]
                place -= 1
            history[kind, AGE, place] = age
            if kind == MASS:  # Rates belong to the sorted ages, but a survival to its own event.
                place = _rank(buffer, first_age, n_ages, index)
                history[kind, SIZE, place] = buffer[first_size + index]
        history[kind, AGE, n_ages] = np.inf
        first_size, first_age = first_size + length, first_age + n_ages
    for index in range(n_sizes):
        buffer[2 * (n_scalars + n_kinds) + index] = 0
    return valid


@compiled
def pack(buffer: NDArray, n_scalars: int, n_sizes: int, derivatives: NDArray) -> None:
    """Put the derivatives by the sizes, which are by kind and as in the history, in the buffer."""
    n_kinds = len(derivatives)
    first_size = 2 * (n_scalars + n_kinds)
    first_age = first_size + n_sizes
    for kind in range(n_kinds):
        length, n_ages = int(buffer[n_scalars + kind]), int(buffer[n_scalars + n_kinds + kind])
        for index in range(length):
            place = _rank(buffer, first_age, n_ages, index) if kind == MASS else index
            buffer[first_size + index] = derivatives[kind, place]
        first_size, first_age = first_size + length, first_age + n_ages


@compiled
def pack_ages(
    buffer: NDArray, n_scalars: int, n_sizes: int, derivatives: NDArray, spare: NDArray
) -> None:
    """Do the same with the derivatives by the ages. This comes last, as `pack` needs the ages."""
    n_kinds = len(derivatives)
    first = 2 * (n_scalars + n_kinds) + n_sizes
    for kind in range(n_kinds):
        n_ages = int(buffer[n_scalars + n_kinds + kind])
        for index in range(n_ages):
            spare[index] = derivatives[kind, _rank(buffer, first, n_ages, index)]
        for index in range(n_ages):
            buffer[first + index] = spare[index]
        first += n_ages


@compiled
def _rank(buffer: NDArray, first: int, number: int, index: int) -> int:
    """The place of one of a number of ages, were they sorted."""
    age, rank = buffer[first + index], 0
    for other in range(number):
        rank += buffer[first + other] < age or (buffer[first + other] == age and other < index)
    return rank
