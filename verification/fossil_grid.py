"""Measure the error of the grids on which trees with fossils are simulated and predicted.

    python verification/fossil_grid.py

The expected numbers of lineages and of fossils through time are compared with those on a grid ten
times as fine as that of `simulate`. The error is the largest difference, over the largest value.
A grid of 16 cells must fail.
"""

import sys
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy.linalg import expm

import pymc_birthdeath as bd
from pymc_birthdeath.likelihood.fossil.replicates import _N_CELLS as CELLS_OF_CHECKS
from pymc_birthdeath.process.core import as_process
from pymc_birthdeath.process.evaluation import numpy_function
from pymc_birthdeath.simulation.fossil_rates import FossilRates
from pymc_birthdeath.simulation.fossil_trees import N_CELLS

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from fossil_agreement import ORIGIN, SCENARIOS, TRUE

AGES = (np.arange(997) + 0.5) / 997 * ORIGIN

# For each grid, its number of cells and the largest error allowed.
GRIDS = {"simulate": (N_CELLS, 1e-4), "predictive_check": (CELLS_OF_CHECKS, 5e-3)}
TOO_FEW_CELLS = 16


def expected_curves(process: bd.BirthDeath, n_cells: int) -> NDArray:
    """The mean numbers of lineages at `AGES`, and of older fossils, from one founder."""
    timeline = as_process(process).fossil_timeline(pt.constant(ORIGIN))
    tables = numpy_function([], [*timeline.living.tensors, *timeline.tensors])()
    rates = FossilRates.of([x[None] for x in tables], np.array([ORIGIN]), n_cells)
    edges = rates.ages[0]
    # The means of the lasting lineages, the lost ones and the fossils follow a linear equation.
    changes = np.zeros((len(edges) - 1, 3, 3))
    changes[:, 0, 0] = rates.extant_splits[0]
    changes[:, 1, 0] = 2 * rates.extinct_splits[0]
    changes[:, 1, 1] = rates.extinct_splits[0] - rates.endings[0]
    changes[:, 2, 0] = rates.ancestors[0]
    changes[:, 2, 1] = rates.ancestors[0] + rates.endings[0]
    means = [np.array([np.exp(rates.log_living[0, -1]), rates.extinct[0, -1], 0])]
    for step in expm(changes)[::-1]:
        means.append(step @ means[-1])
    older = edges.searchsorted(AGES)
    shares = (edges[older] - AGES) / (edges[older] - edges[older - 1])
    steps = expm(changes[older - 1] * shares[:, None, None])
    lasting, lost, fossils = np.einsum("aij,aj->ia", steps, np.array(means[::-1])[older])
    return np.array([lasting + lost, fossils])


def error(found: NDArray, finest: NDArray) -> float:
    return (np.abs(found - finest).max(axis=1) / finest.max(axis=1)).max()


def main() -> int:
    passed = True
    # Several scenarios have one process, under different conditions.
    for build, name in {x[-1]: name for name, x in reversed(SCENARIOS.items())}.items():
        process = build(TRUE)
        finest = expected_curves(process, 10 * N_CELLS)
        for grid, (n_cells, limit) in GRIDS.items():
            found = error(expected_curves(process, n_cells), finest)
            print(f"{name:18} {grid:17} {found:.1e}  {'ok' if found < limit else 'FAILED'}")
            passed &= found < limit
        coarse = error(expected_curves(process, TOO_FEW_CELLS), finest)
        rejected = coarse > GRIDS["simulate"][1]
        print(f"{name:18} {'too few cells':17} {coarse:.1e}  {'ok' if rejected else 'FAILED'}")
        passed &= rejected
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
