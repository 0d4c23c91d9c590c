"""What a tree's record keeps for later analyses: the tree, its processes and all of its events."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pymc import Model

from ..analysis.draws import by_chain, posterior_of
from ..analysis.evidence.estimate import Evidence
from ..fitting.description import slots_from
from ..fitting.record import FitRecord
from ..fitting.samplers import dataset
from ..fitting.stored import StoredProcesses
from ..geology.units import TimeUnit
from ..likelihood.kinds import pack_trees, unpack_trees
from ..priors.slots import Slots
from .record import Record

# The processes of about this many draws are kept: a tree's share of the pool, within these bounds.
_FEWEST_PROCESSES, _MOST_PROCESSES = 200, 1000

LACKING = (
    "This run was saved by version 0.1.0, which kept only summaries of each tree. So it lacks the "
    "evidence, predictive checks, past diversity, the rates of each draw, and spans other than its "
    "own. For those, repeat the run in another folder."
)


@dataclass(frozen=True)
class KeptTree:
    """One tree with some draws of its process. The functions of `analysis` take it as a fit."""

    processes: StoredProcesses
    time_unit: TimeUnit | None = None

    @classmethod
    def of(cls, record: Record, time_unit: TimeUnit | None) -> "KeptTree":
        if (plain := _entry(record, "processes")) is None:
            raise ValueError(f"Tree {record.header['index']} lacks its processes. See its notes.")
        arrays, bare = record.arrays, Model(model=None)
        drawn, fixed = ({x: arrays[f"process_{x}"] for x in plain[y]} for y in ("drawn", "fixed"))
        merged = xr.merge([dataset(drawn, bare), dataset(fixed, bare, ())])
        return cls(
            StoredProcesses(plain["layout"], merged, unpack_trees(arrays["tree"])), time_unit
        )

    def known_terms(self) -> tuple:
        return self.processes.draws_like(self.processes.arrays), *self.processes.stand_in


def pack_processes(fit: FitRecord, n_kept: int) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Make the header's entry and the arrays for `KeptTree`."""
    wanted = np.clip(n_kept, _FEWEST_PROCESSES, _MOST_PROCESSES)
    posterior = posterior_of(fit.idata)
    step = math.ceil(posterior.sizes["chain"] * posterior.sizes["draw"] / wanted)
    if fit.portable and fit.portable.processes:
        stored = fit.portable.processes.thinned(step)
    else:
        stored = StoredProcesses.of(fit.model, posterior.thin(draw=step))
    drawn = [str(name) for name, x in stored.arrays.items() if "draw" in x.dims]
    fixed = [str(name) for name in stored.arrays if name not in drawn]
    arrays = {f"process_{name}": x.values for name, x in stored.arrays.items()}
    plain = {"layout": stored.layout, "drawn": drawn, "fixed": fixed}
    return plain, arrays | {"tree": pack_trees(stored.trees)}


def pack_slots(posterior: xr.Dataset, slots: Slots) -> dict[str, NDArray]:
    """Keep a scan's counts, and the ages of the events in use, of every draw."""
    counts, ages = by_chain(posterior, [slots.count, slots.ages])
    used = np.arange(slots.most) < counts[..., None]
    return {slots.count: counts.astype(np.uint16), slots.ages: ages[used].astype(np.float32)}


def unpack_slots(record: Record, name: str) -> tuple[xr.Dataset, Slots]:
    """The reverse of `pack_slots`. The sizes are not kept, and are NaN."""
    slots = slots_from(_entry(record, "slots")[name])
    counts = record.arrays[slots.count].astype(int)
    ages = np.full((*counts.shape, slots.most), np.nan)
    ages[np.arange(slots.most) < counts[..., None]] = record.arrays[slots.ages]
    arrays = {slots.count: counts, slots.ages: ages, slots.sizes: np.full_like(ages, np.nan)}
    return dataset(arrays, Model(model=None)), slots


def evidence_in(record: Record) -> tuple[Evidence, list[dict[str, Any]] | None]:
    """A tree's evidence, and the `plain_observations` of its model."""
    estimate, error, problems = _entry(record, "evidence")
    numbers = math.nan if estimate is None else estimate, math.inf if error is None else error
    return Evidence(*numbers, tuple(problems)), record.header["observed"]


def _entry(record: Record, name: str) -> Any:
    if name not in record.header:
        raise ValueError(LACKING)
    return record.header[name]
